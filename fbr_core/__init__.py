"""Mixed optimal stopping and control: how much stock to hold, and when to stop investing.

The names below are the public interface. Submodules are internal.
"""

from fbr_core.api import check, load, solve, train
from fbr_core.errors import InputError, SolverError
from fbr_core.problem import Problem
from fbr_core.solution import Points, Solution

__all__ = ["InputError", "Points", "Problem", "Solution", "SolverError", "check", "load", "solve", "train"]
