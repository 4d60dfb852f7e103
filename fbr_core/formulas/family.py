"""Problems in formulas, as `api` asks for them. Torch and Matplotlib are imported only where they are needed."""

from typing import TYPE_CHECKING

from fbr_core.basics.arrays import Array
from fbr_core.basics.errors import InputError
from fbr_core.basics.inputs import as_number
from fbr_core.basics.schema import brief
from fbr_core.basics.where import Where
from fbr_core.formulas.results.outlook import StateOutlook, simulate_outlook
from fbr_core.formulas.results.paths import Paths, simulate_paths
from fbr_core.formulas.results.points import read_query
from fbr_core.formulas.results.solution import FormulaSolution
from fbr_core.scoring.interface import Scoring
from fbr_core.settings import Settings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from fbr_core.engine.model_file import Stored
    from fbr_core.engine.task import Task
    from fbr_core.formulas.books.pricing import Book
    from fbr_core.formulas.results.checked import StateCheck
    from fbr_core.formulas.results.judged import Judged

ONLY_STATES = "a problem of kind: stopping is asked about by its states"


def why_no_grid(settings: Settings) -> str | None:
    return settings.problem.why_no_grid


def _require_a_grid(settings: Settings) -> None:
    if why := why_no_grid(settings):
        raise InputError(f"{why}, but a network can; use fbr_core.train")


def solve(method: str, settings: Settings) -> FormulaSolution:
    from fbr_core.formulas.books.quick import QuickSolution
    from fbr_core.formulas.fd.adaptive import grid_of

    if not isinstance(method, str) or method != "fd":
        raise InputError(
            f"a problem of kind: stopping is solved by fd or by training a network, not by {brief(method)}"
        )
    _require_a_grid(settings)
    if settings.reference.tolerance and settings.problem.system.count == 1:
        return QuickSolution(settings.problem, settings.reference)
    return grid_of(settings)


def book(settings: Settings, time: object) -> "Book":
    from fbr_core.formulas.books.pricing import Book

    _require_a_grid(settings)
    return Book(settings.problem, settings.reference, as_number(settings.problem.calendar.as_years(time), "time"))


def vetted(model: "Judged", settings: Settings) -> "Judged":
    """Such a model has its bracket instead."""
    return model


def scoring() -> Scoring:
    from fbr_core.formulas.scoring.scoring import FormulaScoring

    return FormulaScoring()


def task(settings: Settings) -> "Task":
    from fbr_core.formulas.networks.bermudan.task import BermudanTask
    from fbr_core.formulas.networks.continuous.task import FormulaTask

    settings.problem.require_trainable()
    if why := scoring().why_left_out(settings):
        raise InputError(f"{why}; use the recipe accurate")
    return BermudanTask(settings) if settings.problem.bermudan else FormulaTask(settings)


def model(stored: "Stored") -> "Judged":
    from fbr_core.formulas.networks.models import model_of

    return model_of(stored)


def check(model: "Judged", where: Where, paths: int | None) -> "StateCheck":
    from fbr_core.formulas.networks.models import checked

    where.require_none("wealth", "drift", because=ONLY_STATES)
    return checked(model, where.time, where.state, paths)


def _one_start(solution: FormulaSolution, where: Where) -> tuple[float, Array]:
    where.require_none("wealth", "drift", "retired", because=ONLY_STATES)
    _, time, states = read_query(solution.scheme, where.time, where.state)
    if len(time) != 1:
        raise InputError(f"give one state to start from, not {len(time)}")
    return float(time[0]), states[:, 0]


def outlook(solution: FormulaSolution, where: Where, paths: int | None, seed: int) -> StateOutlook:
    usual = 10_000 if solution.system.count < 3 else 2000
    return simulate_outlook(solution, *_one_start(solution, where), paths or usual, seed)


def simulate(solution: FormulaSolution, where: Where, paths: int, seed: int, years: float | None) -> Paths:
    return simulate_paths(solution, *_one_start(solution, where), paths, seed, years)


def plot(cases: dict[str, FormulaSolution], where: Where) -> "Figure":
    from fbr_core.formulas.plots.figure import PlottedCase, draw_cases

    return draw_cases([PlottedCase(name, one, *_one_start(one, where)) for name, one in cases.items()])
