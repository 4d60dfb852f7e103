"""Options that several commands share."""

import os
import re
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer

from fbr_core.basics.days import is_day, require_no_unclear_day
from fbr_core.basics.errors import InputError
from fbr_core.basics.files import local_path
from fbr_core.basics.problem import Problem
from fbr_core.basics.schema import finite_number, read_number
from fbr_core.basics.yaml_input import parse
from fbr_core.recipes import resolve
from fbr_core.settings import Settings
from search_spaces.loader import load_problem
from study.cli.terminal import say

SetOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a setting, as in problem.beta=0.08; null clears it."),
]
ProblemOption = Annotated[
    Path | None, typer.Option(metavar="FILE", help="A problem file, or a name from `fbr problems`.")
]
MarketOption = Annotated[
    Path | None, typer.Option(metavar="FILE", help="A file from `fbr market`. It replaces the problem's stocks.")
]
DriftOption = Annotated[
    str | None, typer.Option(metavar="D,D,...", help="Each stock's current drift, or its estimate. Default: mu.")
]
AT_HELP = "For kind: stopping, the states, as in S=9,v=0.25. One that is left out is at its start."
AtOption = Annotated[str | None, typer.Option(metavar="NAME=X,...", help=AT_HELP)]
TIME_HELP = "Years from now, or a day if the problem has `today`."
TimeOption = Annotated[str, typer.Option(metavar="YEARS", help=TIME_HELP)]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON only.")]


def read_value(text: str) -> Any:
    return parse(text) if text.startswith(("[", "{")) else text


def split_at_commas(text: str) -> list[str]:
    """At those outside brackets and quotes."""
    parts, depth = [""], 0
    for piece in re.findall(r"\"[^\"]*\"|.", text, re.DOTALL):
        depth += (piece in "([{") - (piece in ")]}")
        if piece == "," and not depth:
            parts.append("")
        else:
            parts[-1] += piece
    return [part.strip() for part in parts]


def _number_or_name(value: object) -> float | str:
    """A discrete state's values may have names."""
    is_a_name = isinstance(value, str) and value.isidentifier() and value.lower() not in ("nan", "inf", "infinity")
    return str(value) if is_a_name else finite_number(value)


def read_time(text: str, problem: Problem) -> float:
    """From `--time`."""
    try:
        require_no_unclear_day(text)
        return problem.calendar.years(text) if is_day(text) else float(read_number(text))
    except ValueError as error:
        raise InputError(f"--time: {error}") from None


def read_state(text: str | None) -> dict[str, Any] | None:
    """From `--at`."""
    if text is None:
        return None
    state: dict[str, object] = {}
    for part in split_at_commas(text):
        name, equals, typed = (one.strip() for one in part.partition("="))
        if not equals or name in state:
            raise InputError(
                f"--at needs NAME=VALUE once for each state, as in S=9,v=0.25 or 'S=[90, 110]'; got {text!r}"
            )
        try:
            value = read_value(typed)
            state[name] = list(map(_number_or_name, value)) if isinstance(value, list) else _number_or_name(value)
        except ValueError as error:
            raise InputError(f"--at {name}: {error}") from None
    return state


def read_assignments(assignments: list[str] | None) -> dict[str, Any]:
    changes: dict[str, object] = {}
    for assignment in assignments or []:
        key, equals, value = (part.strip() for part in assignment.partition("="))
        if not equals:
            raise InputError(f"--set needs KEY=VALUE, got {assignment!r}")
        if key in changes:
            raise InputError(f"--set gives {key} twice; keep one")
        changes[key] = read_value(value)
    return changes


def read_drift(text: str | None) -> list[float] | None:
    try:
        return None if text is None else [read_number(part) for part in text.strip("[] ").split(",")]
    except ValueError as error:
        raise InputError(f"--drift: {error}") from None


class Sources(NamedTuple):
    """Where a command's problem and settings come from: two optional files, and the values of `--set`."""

    problem: Path | None
    market: Path | None
    changes: dict[str, Any]

    def adding(self, changes: dict[str, object]) -> "Sources":
        return self._replace(changes=self.changes | changes)

    def stated_problem(self) -> Problem | None:
        """That of the files, with the changes that concern it."""
        own = {key.removeprefix("problem."): one for key, one in self.changes.items() if key.startswith("problem.")}
        return load_problem(self.problem, own, self.market) if self.problem or self.market else None

    def settings(self, recipe: str, wealth: list[float] | None = None) -> Settings:
        if wealth and "wealth" in self.changes:
            raise InputError("give the wealth points by --wealth or by --set wealth, not both")
        return resolve(recipe, self.changes | ({"wealth": wealth} if wealth else {}), self.stated_problem())


def say_cautions(*settings: Settings) -> None:
    for caution in dict.fromkeys(caution for one in settings for caution in one.problem.cautions()):
        say(f"warning: {caution}")


def writable(path: Path, what: str) -> Path:
    """Raises `InputError` now, before the work is done, unless a file can be written there."""
    path = local_path(path)
    folder = next((parent for parent in path.absolute().parents if parent.exists()), path)
    if path.is_dir() or not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"cannot write {what} to {path}: name a file in a folder that can be written")
    return path
