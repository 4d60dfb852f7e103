"""Finding and reading search spaces and problem files."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fbr_core.basics.errors import InputError
from fbr_core.basics.files import local_path
from fbr_core.basics.problem import PUBLISHED, Problem, describe_files, read_problem_keys, stated_keys, with_changes
from fbr_core.basics.schema import unknown_name
from fbr_core.basics.text import naming
from fbr_core.basics.yaml_input import read_mapping
from fbr_core.recipes import RECIPES
from fbr_core.scoring.published import published_in
from search_spaces.space import Space


def shipped() -> dict[str, Path]:
    return {path.stem: path for path in sorted(Path(__file__).parent.glob("*.yaml"))}


def shipped_problems() -> dict[str, Path]:
    return {path.stem: path for path in sorted(Path(__file__).parent.glob("problems/*.yaml"))}


def problem_path(given: str | Path, folder: Path = Path()) -> Path:
    """The file of that name, or else the shipped problem."""
    path, names = folder / local_path(given), shipped_problems()
    if path.is_file() or local_path(given).suffix or len(local_path(given).parts) != 1:
        return path
    if str(given) not in names:
        raise InputError(f"there is no file {given}, and {unknown_name('shipped problem', str(given), names)}")
    return names[str(given)]


def load_space(name: str) -> tuple[str, Space]:
    """The study's name and its space, from a shipped name or a YAML path."""
    path = shipped().get(name, Path(name))
    if not path.suffix and len(path.parts) < 2 and not path.is_file():
        raise unknown_name("search space", name, shipped())
    values = read_mapping(path)
    with naming(path):
        values["problems"] = read_problems(values.get("problems") or {}, path.parent)
        space = Space(**values)
        for recipe in space.by_recipe.keys() - RECIPES.keys():
            raise unknown_name("recipe", recipe, RECIPES)
    return path.stem, space


def read_problems(given: object, folder: Path = Path()) -> dict[str, dict[str, Any]]:
    """From a list of files, which are named by their stems, or from a mapping of names to files or to keys.

    The name of a shipped problem stands for its file.
    """
    files = [given] if isinstance(given, str) else given
    if isinstance(files, list) and all(isinstance(one, str | Path) for one in files):
        given = {Path(one).stem: one for one in files}
        if len(given) < len(files):
            raise InputError("problems are named by their files, and two of these files have the same name; rename one")
    if not isinstance(given, dict) or not all(isinstance(one, str | Path | dict) for one in given.values()):
        raise InputError("problems: should list files, or map each name to a file or to the keys of a problem")
    return {name: _problem_keys(name, one, folder) for name, one in given.items()}


def _problem_keys(name: str, given: str | Path | dict[str, object], folder: Path) -> dict[str, Any]:
    """Checked and in full, with the published value if there is one."""
    source = f"problems.{name}" if isinstance(given, dict) else problem_path(given, folder)
    keys = given if isinstance(given, dict) else read_mapping(source)
    with naming(source):
        problem = Problem(**stated_keys(keys))
        with naming(PUBLISHED):
            published = published_in(keys)
    return problem.model_dump(mode="json") | ({PUBLISHED: published.model_dump()} if published else {})


def load_problem(path: Path | None, changes: Mapping[str, object] | None = None, market: Path | None = None) -> Problem:
    """The files' problem with some keys changed. They are judged together: each may be incomplete alone."""
    values = read_problem_keys(path and problem_path(path), market)
    with naming(describe_files(path, market) + (", with --set" if changes else "")):
        return Problem(**with_changes(values, changes or {}))
