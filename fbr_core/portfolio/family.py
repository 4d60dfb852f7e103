"""Investment and retirement, as `api` asks for them. Torch and Matplotlib are imported only where they are needed."""

from typing import TYPE_CHECKING

from fbr_core.basics.errors import InputError
from fbr_core.basics.inputs import as_number, as_numbers
from fbr_core.basics.where import Where
from fbr_core.portfolio.answers.solution import PortfolioSolution
from fbr_core.scoring.interface import Scoring
from fbr_core.settings import Settings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from fbr_core.engine.model_file import Stored
    from fbr_core.engine.task import Task
    from fbr_core.portfolio.checks.outlook import Outlook
    from fbr_core.portfolio.checks.trust import CheckResult
    from fbr_core.portfolio.neural.model import PortfolioModel
    from fbr_core.portfolio.wealth.solution import WealthGrid

NO_STATES = "only a problem of kind: stopping has states; give wealth"


def why_no_grid(settings: Settings) -> str | None:
    from fbr_core.portfolio.reference.drift_grid import has_grid

    return None if has_grid(settings.problem) else "no grid can follow several drifts that each move in their own way"


def solve(method: str, settings: Settings) -> PortfolioSolution:
    from fbr_core.portfolio.reference import methods

    return methods.vetted(methods.reference_solution(method, settings), method, settings)


def vetted(model: "PortfolioModel", settings: Settings) -> PortfolioSolution:
    """The same model, which now warns where the grid disagrees with it."""
    from fbr_core.portfolio.reference import methods

    return methods.vetted(model, "model", settings)


def scoring() -> Scoring:
    from fbr_core.portfolio.checks.scoring import PortfolioScoring

    return PortfolioScoring()


def task(settings: Settings) -> "Task":
    from fbr_core.portfolio.neural.task import task_of

    settings.problem.require_a_dual()
    return task_of(settings)


def model(stored: "Stored") -> "PortfolioModel":
    from fbr_core.portfolio.neural.model import PortfolioModel

    low, high = stored.header["interval"]
    return PortfolioModel(stored.settings, (low, high), stored.parameters, stored.training)


def check(model: "PortfolioModel | WealthGrid", where: Where, paths: int | None) -> "CheckResult":
    from fbr_core.engine.bracket import USUAL_PATHS
    from fbr_core.portfolio.checks.following import check_plan
    from fbr_core.portfolio.checks.trust import check_model
    from fbr_core.portfolio.wealth.solution import WealthGrid

    where.require_none("state", because=NO_STATES)
    paths = USUAL_PATHS if paths is None else paths
    if isinstance(model, WealthGrid):
        wealth = model.problem.default_wealth() if where.wealth is None else as_numbers(where.wealth, "wealth").ravel()
        if not len(wealth):
            raise InputError("there is no wealth to check")
        return check_plan(model.starting_at(where.time, where.drift), paths, where.time, wealth)
    where.require_none("wealth", because="a model is checked at the wealth that it was trained for")
    return check_model(model, paths, where.time, where.drift)


def outlook(solution: PortfolioSolution, where: Where, paths: int | None, seed: int) -> "Outlook":
    from fbr_core.portfolio.checks.outlook import simulate_outlook, usual_paths

    where.require_none("state", because=NO_STATES)
    if where.wealth is None:
        raise InputError("an outlook needs the wealth from which it starts")
    solution = solution.retiree() if where.retired else solution
    start, wealth = solution.starting_at(where.time, where.drift), as_number(where.wealth, "wealth")
    return simulate_outlook(start, where.time, wealth, paths or usual_paths(solution), seed)


def plot(cases: dict[str, PortfolioSolution], where: Where) -> "Figure":
    from fbr_core.portfolio.plots.plan import draw_plan

    where.require_none("state", because=NO_STATES)
    starts = {name: one.starting_at(where.time, where.drift) for name, one in cases.items()}
    return draw_plan(starts, where.time, None if where.wealth is None else as_number(where.wealth, "wealth"))
