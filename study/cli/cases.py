"""What `fbr solve` and `fbr plot` answer from: one solution, or one for each value of `--vary`."""

import json
import math
import re
import shlex
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path
from typing import Annotated, Any

import typer

import fbr_core
from fbr_core.api import family_of
from fbr_core.basics.errors import AccuracyWarning, InputError, SolverError
from fbr_core.basics.problem import dotted
from fbr_core.basics.schema import first_difference
from fbr_core.settings import Settings
from study.cli.options import Sources, read_value, say_cautions, split_at_commas
from study.cli.terminal import say

MAX_CASES = 1000

MethodOption = Annotated[str | None, typer.Option(help="fd (the default), btm, gca or baseline.")]
ModelOption = Annotated[Path | None, typer.Option(metavar="FILE", help="Answer from a trained model.")]
VaryOption = Annotated[
    list[str] | None, typer.Option(metavar="KEY=A,B,C", help="A case for each value of a setting. May be repeated.")
]


@dataclass(frozen=True)
class Question:
    """What `fbr solve` is asked. `states` has an entry for each `--at`."""

    times: list[float]
    wealth: list[float] | None
    drift: list[float] | None
    states: list[dict[str, Any]]
    outlook: bool
    retired: bool


@dataclass(frozen=True)
class Case:
    """`varied` has each key of `--vary` with this case's value."""

    varied: dict[str, Any]
    method: str
    settings: Settings
    solution: fbr_core.Solution


@dataclass(frozen=True)
class Answer:
    """All that is printed of a case. It keeps no solution, which may be large.

    `data` is for JSON and `rows` for tables. `sentences` say, for each time, where the boundaries lie.
    """

    varied: dict[str, Any]
    problem: Any
    data: dict[str, Any]
    rows: list[dict[str, Any]]
    boundaries_of_rows: list[list[float]]
    sentences: dict[float, str]
    warnings: list[str]

    @property
    def label(self) -> str:
        return label_of(self.varied)


def label_of(varied: dict[str, object]) -> str:
    return ", ".join(f"{key.removeprefix('problem.')} = {shown(value)}" for key, value in varied.items())


def shown(value: object) -> str:
    return f"{value:,.10g}" if isinstance(value, float) else "null" if value is None else str(value)


def _settings_for_model(own: Settings, sources: Sources) -> Settings:
    """The default wealth points if the model covers them, or else its own. Its problem may be restated, not changed."""
    chosen: dict[str, object] = {"scoring.transform": "root"}
    if own.wealth:
        usual, covered = own.problem.default_wealth(), own.wealth_points()
        if covered.min() <= usual.min() * (1 + 1e-12) and covered.max() >= usual.max() * (1 - 1e-12):
            chosen["wealth"] = []
    if restated := sources.stated_problem():
        chosen |= dotted(restated.model_dump(), "problem.")
    settings, stored = own.replace(chosen | sources.changes), own.flat()
    for key, value in settings.flat().items():
        if key not in ("wealth", "scoring.transform") and value != stored.get(key):
            key, there, here = first_difference(key, stored.get(key), value)
            raise InputError(f"this model was trained with {key} = {there}, not {here}; train another")
    return settings


def _variations(vary: list[str] | None, changes: dict[str, object]) -> list[dict[str, Any]]:
    """Every combination of the keys' values. The last key changes fastest."""
    by_key: dict[str, list[object]] = {}
    for given in vary or []:
        key, _, text = (part.strip() for part in given.partition("="))
        values = list(map(read_value, split_at_commas(text)))
        if not all(values):
            raise InputError(f"--vary needs KEY=A,B,C, such as problem.beta=0.08,0.1; got {given!r}")
        if key in changes or key in by_key:
            raise InputError(f"{key} is given by both --{'set' if key in changes else 'vary'} and --vary; keep one")
        by_key[key] = values
    if (count := math.prod(map(len, by_key.values()))) > MAX_CASES:
        raise InputError(f"--vary makes {count:,} cases, and the limit is {MAX_CASES:,}")
    return [dict(zip(by_key, values, strict=True)) for values in product(*by_key.values())]


@contextmanager
def naming_the_case(varied: dict[str, object]) -> Iterator[None]:
    """Each warning and each error in the block says which case it is about."""
    if not varied:
        yield
        return
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", AccuracyWarning)
            yield
    except (InputError, SolverError) as error:
        raise type(error)(f"with {label_of(varied)}, {error}") from None
    finally:
        for message in dict.fromkeys(str(one.message) for one in caught):
            say(f"warning: with {label_of(varied)}, {message}")


def _as_typed(value: object) -> str:
    if not isinstance(value, list):
        return str(value)
    items = (
        json.dumps(item) if isinstance(item, str) and not re.fullmatch(r"[\w.+%-]+", item) else _as_typed(item)
        for item in value
    )
    return f"[{', '.join(items)}]"


def _as_stated(settings: Settings, key: str, typed: object) -> Any:
    """The value of a key that the flat settings lack, since it has its default or holds other keys."""
    own = getattr(settings.problem, key.removeprefix("problem."), typed)
    return own if isinstance(own, float | int | str | None) else typed


def _needs_a_network(why: str, sources: Sources, wealth: list[float] | None) -> InputError:
    files = {"--problem": sources.problem, "--market": sources.market}
    words = ["fbr", "train", *(word for option, path in files.items() if path for word in (option, str(path)))]
    for key, value in sources.changes.items():
        words += ["--set", f"{key}={_as_typed(value)}"]
    words += [word for amount in wealth or [] for word in ("--wealth", repr(amount).removesuffix(".0"))]
    return InputError(
        f"{why}, but a network can. Run "
        f"`{shlex.join(words)} --output model.safetensors`, and then ask again with `--model model.safetensors`"
    )


def read_cases(
    method: str | None, model: Path | None, sources: Sources, vary: list[str] | None, wealth: list[float] | None
) -> list[Callable[[], Case]]:
    """For each case, a function that solves it. All cases are validated before any is solved.

    `wealth` is only checked against `--set wealth`: whether it is feasible depends on the time that is asked for.
    """
    if wealth and "wealth" in sources.changes:
        raise InputError("give the wealth points by --wealth or by --set wealth, not both")
    if model:
        if method or vary:
            other = "--method" if method else "--vary"
            raise InputError(
                f"give {other} or --model, not both: a model answers the one problem that it was trained on"
            )
        loaded = fbr_core.load(model)
        settings = _settings_for_model(loaded.settings, sources)
        return [partial(Case, {}, "model", settings, family_of(settings.problem).vetted(loaded, settings))]
    name, variations = (method or "fd").lower(), _variations(vary, sources.changes)
    resolved = []
    for varied in variations:
        with naming_the_case(varied):
            resolved.append(sources.adding(varied).settings("quick"))
    for varied, one in zip(variations, resolved, strict=True):
        if name == "fd" and (why := family_of(one.problem).why_no_grid(one)):
            raise _needs_a_network(why, sources.adding(varied), wealth)
    say_cautions(*resolved)

    def solved(varied: dict[str, object], one: Settings) -> Case:
        flat = one.flat()
        typed = {key: flat.get(key, _as_stated(one, key, value)) for key, value in varied.items()}
        with naming_the_case(typed):
            return Case(typed, name, one, family_of(one.problem).solve(name, one))

    return [partial(solved, *pair) for pair in zip(variations, resolved, strict=True)]
