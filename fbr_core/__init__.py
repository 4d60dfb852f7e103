"""Mixed optimal stopping and control: what to hold, what to spend, and when to stop or retire.

The names below are the public interface. Submodules are internal.
"""

from fbr_core.api import check, load, outlook, plot, score, solve, torch_problem, train
from fbr_core.basics.errors import InputError, SolverError
from fbr_core.portfolio.answers.points import Points
from fbr_core.basics.solution import Solution
from fbr_core.basics.problem import Problem

__all__ = [
    "InputError",
    "Points",
    "Problem",
    "Solution",
    "SolverError",
    "check",
    "load",
    "outlook",
    "plot",
    "score",
    "solve",
    "torch_problem",
    "train",
]
