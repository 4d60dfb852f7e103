"""The reference methods by name."""

import warnings
from functools import partial

from fbr_core.basics.errors import AccuracyWarning, InputError
from fbr_core.basics.schema import unknown_name
from fbr_core.portfolio.answers.solution import PortfolioSolution
from fbr_core.portfolio.duals.dual import Dual
from fbr_core.portfolio.problems.problem import PortfolioProblem
from fbr_core.portfolio.reference.baseline import Baseline, Riskless
from fbr_core.portfolio.reference.drift_grid import DriftGrid, has_grid
from fbr_core.portfolio.reference.finite_difference import FiniteDifference
from fbr_core.portfolio.reference.gca import Gca, MonteCarloGca
from fbr_core.portfolio.reference.perpetual import Perpetual
from fbr_core.portfolio.reference.tree import Tree
from fbr_core.portfolio.reference.vetting import Vet
from fbr_core.portfolio.wealth.solution import WealthGrid
from fbr_core.settings import ReferenceSettings, Settings

METHODS = ("fd", "btm", "gca", "baseline")


def closed_form(problem: PortfolioProblem) -> PortfolioSolution | None:
    """With no premium for risk, or no last date, the answer is exact and every method gives it."""
    dual = Dual(problem)
    return Riskless(problem) if dual.riskless else Perpetual(problem) if dual.endless else None


def reference_solution(method: str, settings: Settings) -> PortfolioSolution:
    problem, options = settings.problem, settings.reference
    if not isinstance(method, str) or method not in METHODS:
        raise unknown_name("method", method, METHODS)
    if key := problem.solved_in_wealth:
        if method != "fd":
            raise InputError(f"{method} works in the dual, which cannot take {key}; use fd")
        return WealthGrid(problem, options)
    if exact := closed_form(problem):
        return exact
    if problem.drift.moves and method != "baseline":
        if method != "fd":
            raise InputError(f"{method} needs a constant drift; use fd, or train a network")
        usual = ReferenceSettings()
        return DriftGrid(problem, (options.fd_nodes / usual.fd_nodes, options.fd_steps / usual.fd_steps))
    if method == "gca":
        simulated = options.gca_valuation == "monte_carlo"
        return MonteCarloGca(problem, options.gca_a, options.gca_paths) if simulated else Gca(problem, options.gca_a)
    if method == "btm":
        return Tree(problem, options.btm_steps)
    return Baseline(problem) if method == "baseline" else FiniteDifference(problem, options.fd_nodes, options.fd_steps)


def vetted(solution: PortfolioSolution, method: str, settings: Settings) -> PortfolioSolution:
    """The same solution, which now warns where `fd` disagrees with it. `method` may also be `model`."""
    options = settings.reference
    noise = f", valued on only {options.gca_paths:,} random paths" if options.gca_valuation == "monte_carlo" else ""
    causes = {
        "btm": f"The tree's {options.btm_steps:,} steps are too coarse for this market; raise reference.btm_steps",
        "gca": f"Its boundary is only an approximation{noise}; use fd",
        "baseline": "It only compares stopping now with never stopping; use fd",
        "model": "It is not trained well enough for that; train it longer, or with the accurate recipe",
    }
    dual = solution.dual
    if method == "baseline" and not has_grid(settings.problem):
        warnings.warn(
            f"the baseline is only a lower bound, and no grid can check it here. {causes[method].partition(';')[0]}",
            AccuracyWarning,
            stacklevel=2,
        )
    # A model of a moving drift has its bracket instead.
    elif method in causes and not (dual.riskless or dual.endless or (dual.drift.moves and method == "model")):
        name = f"the {method}" if method in ("baseline", "model") else method
        Vet(solution, partial(reference_solution, "fd", settings), name, causes[method])
    return solution
