"""Finding and reading search spaces and problem files."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fbr_core.errors import InputError
from fbr_core.problems.problem import Problem
from fbr_core.recipes import RECIPES
from fbr_core.schema import unknown_name
from search_spaces.space import Space
from search_spaces.yaml_input import read_mapping


def shipped() -> dict[str, Path]:
    return {path.stem: path for path in sorted(Path(__file__).parent.glob("*.yaml"))}


def load_space(name: str) -> tuple[str, Space]:
    """The study's name and its space, from a shipped name or a YAML path."""
    path = shipped().get(name, Path(name))
    if not path.suffix and len(path.parts) < 2 and not path.is_file():
        raise unknown_name("search space", name, shipped())
    values = read_mapping(path)
    try:
        space = Space(**values)
        for recipe in space.by_recipe.keys() - RECIPES.keys():
            raise unknown_name("recipe", recipe, RECIPES)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return path.stem, space


def load_problem(path: Path, changes: Mapping[str, Any] | None = None) -> Problem:
    """The file's problem with some keys changed. They are judged together: either may be incomplete alone."""
    values = read_mapping(path)
    try:
        return Problem(**values | dict(changes or {}))
    except InputError as error:
        raise InputError(f"{path}{', with --set' * bool(changes)}: {error}") from None
