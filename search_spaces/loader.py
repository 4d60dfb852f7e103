"""Finding and reading search spaces and problem files."""

from pathlib import Path

from fbr_core.errors import InputError
from fbr_core.problem import Problem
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


def load_problem(path: Path) -> Problem:
    values = read_mapping(path)
    try:
        return Problem(**values)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
