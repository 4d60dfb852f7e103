"""The functions that `fbr_core` exports, and the families of problems behind them.

Torch and Matplotlib are imported only by the functions that need them.
"""

import base64
import logging
import os
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import date
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol, TypedDict, Unpack, overload

from numpy.typing import ArrayLike

from fbr_core.basics.errors import AccuracyWarning, InputError
from fbr_core.basics.inputs import as_count, as_flag, as_number, as_numbers, usual_floating_point
from fbr_core.basics.problem import Problem
from fbr_core.basics.progress import working
from fbr_core.basics.solution import Solution
from fbr_core.basics.source import source_digest
from fbr_core.basics.where import Where
from fbr_core.formulas import family as formulas
from fbr_core.formulas.problem import FormulaProblem
from fbr_core.formulas.results.checked import StateCheck
from fbr_core.formulas.results.outlook import StateOutlook
from fbr_core.formulas.results.paths import Paths
from fbr_core.formulas.results.solution import FormulaSolution
from fbr_core.portfolio import family as portfolio
from fbr_core.portfolio.answers.solution import PortfolioSolution
from fbr_core.portfolio.checks.outlook import Outlook
from fbr_core.portfolio.problems.problem import PortfolioProblem
from fbr_core.recipes import as_changes, resolve
from fbr_core.scoring.interface import Reference, Scoring
from fbr_core.scoring.methods import SOLVER_CALLS, NoStudy
from fbr_core.scoring.score import Score
from fbr_core.scoring.stored import read_reference, write_reference
from fbr_core.settings import Settings

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from fbr_core.engine.model_file import Model, Stored
    from fbr_core.engine.task import Task
    from fbr_core.engine.training import Trainer
    from fbr_core.formulas.books.calibration import Calibration
    from fbr_core.formulas.methods.problem import TorchProblem
    from fbr_core.formulas.networks.shared.coverage import FormulaModel
    from fbr_core.portfolio.checks.trust import CheckResult
    from fbr_core.portfolio.neural.model import PortfolioModel

log = logging.getLogger(__name__)


class Family(Protocol):
    """What the module `family` in each family's folder offers."""

    def why_no_grid(self, settings: Settings) -> str | None: ...
    def solve(self, method: str, settings: Settings) -> Solution: ...
    def vetted(self, model: Any, settings: Settings) -> Any: ...
    def scoring(self) -> Scoring: ...
    def task(self, settings: Settings) -> "Task": ...
    def model(self, stored: "Stored") -> Any: ...
    def check(self, model: Any, where: Where, paths: int | None) -> Any: ...
    def outlook(self, solution: Any, where: Where, paths: int | None, seed: int) -> Any: ...
    def plot(self, cases: dict[str, Any], where: Where) -> "Figure": ...


# Years from now; or a day, if the problem has `today`.
Time = float | str | date
# Settings by their dotted keys.
Changes = Mapping[str, object] | None
# No trial has this seed.
JUDGE_SEED = 2**31
FAMILIES: dict[str, Family] = {"portfolio": portfolio, "formulas": formulas}


class _Training(TypedDict, total=False):
    seed: int
    wealth: ArrayLike | None
    settings: Changes
    device: str


class _Asking(TypedDict, total=False):
    paths: int | None
    time: Time
    drift: ArrayLike | None
    state: Mapping[str, ArrayLike] | None


class _Checking(_Asking, total=False):
    wealth: ArrayLike | None


class _Looking(_Asking, total=False):
    seed: int
    retired: bool


def family_of(problem: Problem) -> Family:
    return FAMILIES[problem.family]


def scoring_of(problem: Problem) -> Scoring:
    return family_of(problem).scoring()


def start_training(settings: Settings, seed: int, device: str = "cpu") -> "Trainer":
    from fbr_core.engine.training import Trainer

    return Trainer(family_of(settings.problem).task(settings), seed, device)


def model_from_bytes(content: bytes, name: str) -> Any:
    from fbr_core.engine.model_file import unpack_model

    stored = unpack_model(content, name)
    return family_of(stored.settings.problem).model(stored)


def _reference(settings: Settings) -> Reference:
    scoring = scoring_of(settings.problem)
    if not family_of(settings.problem).why_no_grid(settings):
        return scoring.reference(settings, None)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # The study has given the problem's cautions.
        model = train(settings.problem, seed=JUDGE_SEED, wealth=settings.wealth or None)
    reference = scoring.reference(settings, model)
    stored = base64.b64encode(model.to_bytes()).decode()
    return replace(reference, judge="a network of the accurate recipe", model=stored)


def _seconds_for_a_point(settings: Settings, reference: Reference) -> float:
    """A network takes as long to answer before it is trained as after."""
    scoring = scoring_of(settings.problem)
    if reference.model:
        return scoring.seconds_for_a_point(model_from_bytes(base64.b64decode(reference.model), "the judge"))
    recipe = "quick" if scoring.why_no_judge(settings) else "accurate"
    few_points = resolve(recipe, {"sampling.interior": 64}, settings.problem)
    return scoring.seconds_for_a_point(start_training(few_points, JUDGE_SEED).model())


def is_ready_to_score(settings: Settings, reference: Reference) -> bool:
    scoring = scoring_of(settings.problem)
    is_timed = reference.seconds_for_a_point is not None or not scoring.takes_methods()
    return is_timed and bool(reference.tables or not scoring.has_tables(settings))


@usual_floating_point()
def judge_of(settings: Settings, so_far: Reference | None = None, ready_to_score: bool = True) -> Reference:
    """The grid where one exists, and else a model of the accurate recipe. A judge that exists `so_far` is kept."""
    scoring, reference = scoring_of(settings.problem), so_far or _reference(settings)
    if ready_to_score and scoring.has_tables(settings):
        reference = scoring.with_tables(settings, reference)
    if ready_to_score and scoring.takes_methods():
        reference = replace(reference, seconds_for_a_point=_seconds_for_a_point(settings, reference))
    return reference


@lru_cache(4)
def cached_judge(settings: Settings, stated: str) -> Reference:
    """From the user's cache, in which each state of our code has a folder. `stated` is the problem as JSON."""
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    folder = home / "fbr-dgm" / source_digest([Path(__file__).parent])
    reference = read_reference(folder, settings, scoring_of(settings.problem).has_tables(settings))
    if reference is None:
        minutes = ", which can take minutes" if family_of(settings.problem).why_no_grid(settings) else ""
        log.info(f"Making the judge of this problem{minutes}. It is kept in {folder}.")
        reference = judge_of(settings)
        with suppress(OSError):  # With no place for it, each process makes its own.
            write_reference(folder, settings, reference)
    return reference


def settings_for_methods(problem: Problem, changes: Mapping[str, object] | None = None) -> Settings:
    """Raises `InputError` unless a method can be trained and scored on this problem."""
    if not isinstance(problem, Problem):
        raise InputError(f"expected a Problem, got {type(problem).__name__}; Problem.read opens a file")
    settings = resolve("quick", {"scoring.reference": "fd", **(changes or {})}, problem)
    scoring = scoring_of(settings.problem)
    if not scoring.takes_methods():
        raise InputError("a method of your own needs a problem in formulas, of kind: stopping")
    scoring.require_scorable(settings)
    return settings


def _caution(problem: Problem) -> None:
    for caution in problem.cautions():
        warnings.warn(caution, stacklevel=4)


@overload
def solve(problem: FormulaProblem, method: str = ..., *, settings: Changes = ...) -> FormulaSolution: ...
@overload
def solve(
    problem: PortfolioProblem | None = ..., method: str = ..., *, settings: Changes = ...
) -> PortfolioSolution: ...
@overload
def solve(problem: Problem, method: str = ..., *, settings: Changes = ...) -> Solution: ...
@usual_floating_point()
def solve(problem: Problem | None = None, method: str = "fd", *, settings: Changes = None) -> Solution:
    """Solve without a network, by `fd`, `btm`, `gca` or the closed-form `baseline`. `settings` has dotted keys.

    `fd` checks each answer of the other methods, which give a `RuntimeWarning` where they are off.
    """
    SOLVER_CALLS["solve"] += 1
    resolved = resolve("quick", settings, problem)
    _caution(resolved.problem)
    return family_of(resolved.problem).solve(method, resolved)


@overload
def train(problem: FormulaProblem, recipe: str = ..., **options: Unpack[_Training]) -> "FormulaModel": ...
@overload
def train(
    problem: PortfolioProblem | None = ..., recipe: str = ..., **options: Unpack[_Training]
) -> "PortfolioModel": ...
@overload
def train(problem: Problem, recipe: str = ..., **options: Unpack[_Training]) -> "Model": ...
@usual_floating_point()
def train(
    problem: Problem | None = None,
    recipe: str = "accurate",
    *,
    seed: int = 0,
    wealth: ArrayLike | None = None,
    settings: Changes = None,
    device: str = "cpu",
) -> "Model":
    """Train a network that covers the range of `wealth`, or of the states. Raises `SolverError` if it diverges."""
    from fbr_core.engine.devices import own_modes

    SOLVER_CALLS["train"] += 1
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


def load(path: str | Path) -> "Model":
    """Open a model file. Raises `InputError`, naming the file, if it is missing, damaged or from a newer release."""
    from fbr_core.engine.devices import own_modes
    from fbr_core.engine.model_file import read_model

    with own_modes():
        stored = read_model(path)
        return family_of(stored.settings.problem).model(stored)


@overload
def check(model: FormulaSolution, **options: Unpack[_Checking]) -> StateCheck: ...
@overload
def check(model: PortfolioSolution, **options: Unpack[_Checking]) -> "CheckResult": ...
@overload
def check(model: Solution, **options: Unpack[_Checking]) -> "CheckResult | StateCheck": ...
@usual_floating_point()
def check(
    model: Solution,
    *,
    paths: int | None = None,
    time: Time = 0.0,
    drift: ArrayLike | None = None,
    state: Mapping[str, ArrayLike] | None = None,
    wealth: ArrayLike | None = None,
) -> "CheckResult | StateCheck":
    """How far a model can be trusted, with no reference. `paths` is per point; 0 skips the simulations.

    By default there are 2,000. A model on fixed dates has true bounds, for which it chooses the paths; 0 takes few.

    It also takes a retirement plan with `leverage` or `pension_start`, which is checked at `wealth`.
    """
    from fbr_core.engine.model_file import Model

    if not (isinstance(model, Model) or getattr(model, "can_be_checked", False)):
        raise InputError(
            "check needs a model from train or load, or a solved retirement with leverage or pension_start; got "
            f"{type(model).__name__}"
        )
    where = Where(_years(model, time), wealth, drift, state)
    return _family_of_solution(model).check(model, where, None if paths is None else as_count(paths, "paths", 0, 10**7))


def _family_of_solution(solution: object) -> Family:
    if not isinstance(solution, Solution):
        raise InputError(f"expected a solution from solve, train or load, got {type(solution).__name__}")
    return family_of(solution.problem)


def _years(solution: Solution, time: Time) -> float:
    return as_number(solution.problem.calendar.as_years(time), "time")


@overload
def outlook(solution: FormulaSolution, wealth: float | None = ..., **options: Unpack[_Looking]) -> StateOutlook: ...
@overload
def outlook(solution: PortfolioSolution, wealth: float | None = ..., **options: Unpack[_Looking]) -> Outlook: ...
@overload
def outlook(solution: Solution, wealth: float | None = ..., **options: Unpack[_Looking]) -> Outlook | StateOutlook: ...
@usual_floating_point()
@working("simulating")
def outlook(
    solution: Solution,
    wealth: float | None = None,
    *,
    time: Time = 0.0,
    drift: ArrayLike | None = None,
    state: Mapping[str, ArrayLike] | None = None,
    paths: int | None = None,
    seed: int = 0,
    retired: bool = False,
) -> Outlook | StateOutlook:
    """What following the plan is like from this start: when one stops, and how wealth or the states develop."""
    family = _family_of_solution(solution)
    where = Where(_years(solution, time), wealth, drift, state, as_flag(retired, "retired") or None)
    count = None if paths is None else as_count(paths, "paths", 2, 10**6)
    return family.outlook(solution, where, count, as_count(seed, "seed", 0, 2**63 - 1))


@usual_floating_point()
@working("simulating")
def simulate(
    solution: Solution,
    *,
    paths: int = 100,
    seed: int = 0,
    years: float | None = None,
    time: Time = 0.0,
    state: Mapping[str, ArrayLike] | None = None,
) -> Paths:
    """Paths that follow the policy of a problem in formulas, for so many `years` or to the end."""
    _family_of_solution(solution)
    if not isinstance(solution, FormulaSolution):
        raise InputError("simulate needs a problem in formulas, of kind: stopping; for a plan, ask for its outlook")
    counts = as_count(paths, "paths", 1, 10**6), as_count(seed, "seed", 0, 2**63 - 1)
    where = Where(_years(solution, time), None, None, state)
    return formulas.simulate(solution, where, *counts, None if years is None else as_number(years, "years"))


def _book_settings(problem: Problem, tolerance: float | None, settings: Changes) -> Settings:
    if not isinstance(problem, FormulaProblem):
        raise InputError("cases need a problem in formulas, of kind: stopping; Problem.read opens a file")
    chosen = {} if tolerance is None else {"reference.tolerance": tolerance}
    resolved = resolve("quick", as_changes(settings) | chosen, problem)
    _caution(resolved.problem)
    return resolved


@usual_floating_point()
@working("solving")
def solve_cases(
    problem: Problem,
    cases: "pd.DataFrame | Mapping[str, ArrayLike]",
    *,
    greeks: Sequence[str] | None = None,
    implied: Mapping[str, str] | None = None,
    tolerance: float | None = None,
    time: Time = 0.0,
    settings: Changes = None,
) -> "pd.DataFrame":
    """Solve one problem for each row of a table. A column named after a constant, T or a state replaces that.

    `greeks` names constants in which to differentiate the value. `implied`, as in {"sigma": "mid"}, finds the constant
    at which the value equals a column. `tolerance` is the error to accept, as a share of the value: 1e-5 by default.
    A row that cannot be solved is blank, with its cause in the column `message`.
    """
    from fbr_core.formulas.books.cases import solve_table

    SOLVER_CALLS["solve"] += 1
    book = formulas.book(_book_settings(problem, tolerance, settings), time)
    return solve_table(book, cases, () if greeks is None else greeks, implied or {})


@usual_floating_point()
@working("calibrating")
def calibrate(
    problem: Problem,
    cases: "pd.DataFrame | Mapping[str, ArrayLike]",
    *,
    free: Sequence[str],
    target: str,
    tolerance: float | None = None,
    settings: Changes = None,
) -> "Calibration":
    """The `free` constants with which the cases' values best fit the column `target`, from the problem's own."""
    from fbr_core.formulas.books.calibration import fit

    return fit(formulas.book(_book_settings(problem, tolerance, settings), 0.0), cases, free, str(target))


@usual_floating_point()
@working("drawing")
def plot(
    solutions: Solution | Mapping[str, Solution],
    *,
    wealth: float | None = None,
    time: Time = 0.0,
    drift: ArrayLike | None = None,
    state: Mapping[str, ArrayLike] | None = None,
) -> "Figure":
    """When to stop, what the plan is worth or holds, and the outlook. A mapping overlays its named cases."""
    cases = {str(name): one for name, one in solutions.items()} if isinstance(solutions, Mapping) else {"": solutions}
    family, *others = map(_family_of_solution, cases.values() or [None])
    if any(other is not family for other in others):
        raise InputError("one plot cannot overlay a problem of kind: stopping with one of another kind")
    return family.plot(cases, Where(_years(next(iter(cases.values())), time), wealth, drift, state))


def torch_problem(
    problem: Problem, *, seed: int = 0, seconds: float | None = None, device: str = "cpu"
) -> "TorchProblem":
    """What a study hands to a method's `train`: the problem's formulas and paths, in torch.

    `seed` fixes the paths, and leaves torch's own generator alone. `seconds` is a time budget that starts now, which
    the problem's `progress` and `schedule` follow. Raises `InputError` unless the problem is in formulas.
    """
    from fbr_core.formulas.methods.problem import TorchProblem

    if seconds is not None and not as_number(seconds, "seconds") > 0:
        raise InputError(f"seconds must be above 0, got {seconds}")
    settings = settings_for_methods(problem)
    return TorchProblem(settings, as_count(seed, "seed", 0, 2**63 - 1), device, NoStudy(seconds, device))


def score(answer: object, problem: Problem, *, device: str = "cpu") -> Score:
    """Measure an answer as a study would: its regret, its bounds on the value, and its errors.

    `answer` is what a method's `train` returns, or a model from `train`. The first call for a problem makes its judge,
    which is kept in ~/.cache/fbr-dgm. With more than two states that can take minutes. Raises `SolverError`, with the
    cause, if the answer has a wrong shape or is not finite.
    """
    from fbr_core.engine.model_file import Model

    SOLVER_CALLS["score"] += 1
    with usual_floating_point():
        settings, scoring = settings_for_methods(problem), scoring_of(problem)
        if not isinstance(answer, Model):
            kit = scoring.method_kit()
            answer = kit.model(settings, kit.reply(settings, answer, device))
        elif answer.settings.problem.model_dump_json() != problem.model_dump_json():
            raise InputError("this model was trained for another problem")
        reference = cached_judge(settings, problem.model_dump_json())
        for caution in reference.cautions:
            warnings.warn(f"the judge warns that {caution}", AccuracyWarning, stacklevel=2)
        return Score(**scoring.all_errors(answer, reference)[0], judge_error=reference.error)
