"""Mixed optimal stopping and control: what to hold, what to spend, and when to stop or retire.

The names below are the public interface. Submodules are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from fbr_core.api import (
    calibrate,
    check,
    load,
    outlook,
    plot,
    score,
    simulate,
    solve,
    solve_cases,
    torch_problem,
    train,
)
from fbr_core.basics.errors import AccuracyWarning, InputError, SolverError
from fbr_core.basics.problem import Problem
from fbr_core.basics.solution import Solution
from fbr_core.formulas.problem import FormulaProblem
from fbr_core.formulas.results.checked import StateCheck
from fbr_core.formulas.results.outlook import StateOutlook
from fbr_core.formulas.results.paths import Paths
from fbr_core.formulas.results.points import StatePoints
from fbr_core.formulas.results.regions import Region
from fbr_core.formulas.results.solution import FormulaSolution
from fbr_core.portfolio.answers.points import Points
from fbr_core.portfolio.answers.solution import PortfolioSolution
from fbr_core.portfolio.checks.outlook import Outlook
from fbr_core.portfolio.problems.problem import PortfolioProblem
from fbr_core.scoring.score import Score

# These need torch or pandas, so each is imported when it is first asked for.
_LATE = {
    "Calibration": "formulas.books.calibration",
    "CheckResult": "portfolio.checks.trust",
    "FormulaModel": "formulas.networks.shared.coverage",
    "PortfolioModel": "portfolio.neural.model",
    "Model": "engine.model_file",
}

if TYPE_CHECKING:
    from fbr_core.engine.model_file import Model
    from fbr_core.formulas.books.calibration import Calibration
    from fbr_core.formulas.networks.shared.coverage import FormulaModel
    from fbr_core.portfolio.checks.trust import CheckResult
    from fbr_core.portfolio.neural.model import PortfolioModel
else:

    def __getattr__(name: str) -> type:
        if name not in _LATE:
            raise AttributeError(f"module 'fbr_core' has no attribute {name!r}")
        return getattr(import_module(f"fbr_core.{_LATE[name]}"), name)


__all__ = [
    "AccuracyWarning",
    "Calibration",
    "CheckResult",
    "FormulaModel",
    "FormulaProblem",
    "FormulaSolution",
    "InputError",
    "Model",
    "Outlook",
    "Paths",
    "Points",
    "PortfolioModel",
    "PortfolioProblem",
    "PortfolioSolution",
    "Problem",
    "Region",
    "Score",
    "Solution",
    "SolverError",
    "StateCheck",
    "StateOutlook",
    "StatePoints",
    "calibrate",
    "check",
    "load",
    "outlook",
    "plot",
    "score",
    "simulate",
    "solve",
    "solve_cases",
    "torch_problem",
    "train",
]
