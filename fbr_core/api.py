"""The functions that `fbr_core` exports, and the families of problems behind them.

Torch and Matplotlib are imported only by the functions that need them.
"""

import base64
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

from numpy.typing import ArrayLike

from fbr_core.basics.errors import AccuracyWarning, InputError
from fbr_core.basics.inputs import as_count, as_flag, as_number, as_numbers, usual_floating_point
from fbr_core.basics.problem import StatedProblem
from fbr_core.basics.where import Where
from fbr_core.formulas import family as formulas
from fbr_core.formulas.answers.solution import FormulaSolution
from fbr_core.portfolio import family as portfolio
from fbr_core.portfolio.answers.solution import Solution
from fbr_core.recipes import as_changes, resolve
from fbr_core.scoring.interface import Reference, Scoring
from fbr_core.settings import Settings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from fbr_core.engine.model_file import Stored
    from fbr_core.engine.task import Task
    from fbr_core.engine.training import Trainer


class Family(Protocol):
    """What the module `family` in each family's folder offers."""

    def why_no_grid(self, settings: Settings) -> str | None: ...
    def solve(self, method: str, settings: Settings) -> Any: ...
    def vetted(self, model: Any, settings: Settings) -> Any: ...
    def scoring(self) -> Scoring: ...
    def task(self, settings: Settings) -> "Task": ...
    def model(self, stored: "Stored") -> Any: ...
    def check(self, model: Any, where: Where, paths: int | None) -> Any: ...
    def outlook(self, solution: Any, where: Where, paths: int | None, seed: int) -> Any: ...
    def plot(self, cases: dict[str, Any], where: Where) -> "Figure": ...


# No trial has this seed.
JUDGE_SEED = 2**31
FAMILIES: dict[str, Family] = {"portfolio": portfolio, "formulas": formulas}
Solution.register(FormulaSolution)  # type: ignore[type-abstract]


def family_of(problem: StatedProblem) -> Family:
    return FAMILIES[problem.family]


def scoring_of(problem: StatedProblem) -> Scoring:
    return family_of(problem).scoring()


def start_training(settings: Settings, seed: int, device: str = "cpu") -> "Trainer":
    from fbr_core.engine.training import Trainer

    return Trainer(family_of(settings.problem).task(settings), seed, device)


def model_from_bytes(content: bytes, name: str) -> Any:
    from fbr_core.engine.model_file import unpack_model

    stored = unpack_model(content, name)
    return family_of(stored.settings.problem).model(stored)


def judge_of(settings: Settings) -> Reference:
    """The grid where one exists, and else a model of the accurate recipe."""
    scoring = scoring_of(settings.problem)
    if not family_of(settings.problem).why_no_grid(settings):
        return scoring.reference(settings, None)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # The study has given the problem's cautions.
        model = train(settings.problem, seed=JUDGE_SEED, wealth=settings.wealth or None)
    reference = scoring.reference(settings, model)
    stored = base64.b64encode(model.to_bytes()).decode()
    return replace(reference, judge="a network of the accurate recipe", model=stored)


def _caution(problem: StatedProblem) -> None:
    for caution in problem.cautions():
        warnings.warn(caution, stacklevel=4)


@usual_floating_point()
def solve(
    problem: StatedProblem | None = None, method: str = "fd", *, settings: Mapping[str, Any] | None = None
) -> Solution:
    """Solve without a network, by `fd`, `btm`, `gca` or the closed-form `baseline`. `settings` has dotted keys.

    `fd` checks each answer of the other methods, which give a `RuntimeWarning` where they are off.
    """
    resolved = resolve("quick", settings, problem)
    _caution(resolved.problem)
    return family_of(resolved.problem).solve(method, resolved)


@usual_floating_point()
def train(
    problem: StatedProblem | None = None,
    recipe: str = "accurate",
    *,
    seed: int = 0,
    wealth: ArrayLike | None = None,
    settings: Mapping[str, Any] | None = None,
    device: str = "cpu",
) -> Any:
    """Train a network that covers the range of `wealth`, or of the states. Raises `SolverError` if it diverges."""
    from fbr_core.engine.devices import own_modes

    changes = as_changes(settings) | ({} if wealth is None else {"wealth": as_numbers(wealth, "wealth").ravel()})
    resolved = resolve(recipe, changes, problem)
    _caution(resolved.problem)
    with own_modes():
        trainer = start_training(resolved, seed, device)
        while not trainer.finished:
            trainer.step()
        trainer.losses()
        for warning in trainer.warnings():
            warnings.warn(warning, AccuracyWarning, stacklevel=3)
        return trainer.model()


def load(path: str | Path) -> Any:
    """Open a model file. Raises `InputError`, naming the file, if it is missing, damaged or from a newer release."""
    from fbr_core.engine.devices import own_modes
    from fbr_core.engine.model_file import read_model

    with own_modes():
        stored = read_model(path)
        return family_of(stored.settings.problem).model(stored)


@usual_floating_point()
def check(
    model: Any,
    *,
    paths: int | None = None,
    time: float = 0.0,
    drift: ArrayLike | None = None,
    state: Mapping[str, ArrayLike] | None = None,
    wealth: ArrayLike | None = None,
) -> Any:
    """How far a model can be trusted, with no reference. `paths` is per point; 0 skips the simulations.

    By default there are 2,000. A model on fixed dates has true bounds, for which it chooses the paths; 0 takes few.

    It also takes a retirement plan with `leverage` or `pension_start`, which is checked at `wealth`.
    """
    from fbr_core.engine.model_file import Trained

    if not (isinstance(model, Trained) or getattr(model, "can_be_checked", False)):
        raise InputError(
            "check needs a model from train or load, or a solved retirement with leverage or pension_start; got "
            f"{type(model).__name__}"
        )
    where = Where(as_number(time, "time"), wealth, drift, state)
    return _family_of_solution(model).check(model, where, None if paths is None else as_count(paths, "paths", 0, 10**7))


def _family_of_solution(solution: object) -> Family:
    if not isinstance(solution, Solution):
        raise InputError(f"expected a solution from solve, train or load, got {type(solution).__name__}")
    return family_of(solution.problem)


@usual_floating_point()
def outlook(
    solution: Solution,
    wealth: float | None = None,
    *,
    time: float = 0.0,
    drift: ArrayLike | None = None,
    state: Mapping[str, ArrayLike] | None = None,
    paths: int | None = None,
    seed: int = 0,
    retired: bool = False,
) -> Any:
    """What following the plan is like from this start: when one stops, and how wealth or the states develop."""
    family = _family_of_solution(solution)
    where = Where(as_number(time, "time"), wealth, drift, state, as_flag(retired, "retired") or None)
    count = None if paths is None else as_count(paths, "paths", 2, 10**6)
    return family.outlook(solution, where, count, as_count(seed, "seed", 0, 2**63 - 1))


@usual_floating_point()
def plot(
    solutions: Solution | Mapping[str, Solution],
    *,
    wealth: float | None = None,
    time: float = 0.0,
    drift: ArrayLike | None = None,
    state: Mapping[str, ArrayLike] | None = None,
) -> "Figure":
    """When to stop, what the plan is worth or holds, and the outlook. A mapping overlays its named cases."""
    cases = {str(name): one for name, one in solutions.items()} if isinstance(solutions, Mapping) else {"": solutions}
    family, *others = map(_family_of_solution, cases.values() or [None])
    if any(other is not family for other in others):
        raise InputError("one plot cannot overlay a problem of kind: stopping with one of another kind")
    return family.plot(cases, Where(as_number(time, "time"), wealth, drift, state))
