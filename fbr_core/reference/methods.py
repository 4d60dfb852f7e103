"""The reference methods by name."""

from fbr_core.reference.baseline import Baseline
from fbr_core.reference.finite_difference import FiniteDifference
from fbr_core.reference.gca import Gca, MonteCarloGca
from fbr_core.reference.tree import Tree
from fbr_core.schema import unknown_name
from fbr_core.settings import Settings
from fbr_core.solution import Solution

METHODS = ("fd", "btm", "gca", "baseline")


def reference_solution(method: str, settings: Settings) -> Solution:
    problem, options = settings.problem, settings.reference
    match method:
        case "fd":
            return FiniteDifference(problem, options.fd_nodes, options.fd_steps)
        case "btm":
            return Tree(problem, options.btm_steps)
        case "gca" if options.gca_valuation == "integral":
            return Gca(problem, options.gca_a)
        case "gca":
            return MonteCarloGca(problem, options.gca_a, options.gca_paths)
        case "baseline":
            return Baseline(problem)
    raise unknown_name("method", method, METHODS)
