"""Investment and retirement as a study scores them."""

import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from fbr_core.basics.errors import AccuracyWarning, InputError, SolverError
from fbr_core.engine.bracket import Spread, one_by_one
from fbr_core.portfolio.checks import errors, simulation
from fbr_core.portfolio.checks.errors import Profile
from fbr_core.portfolio.checks.published import published_figures
from fbr_core.portfolio.problems.problem import PortfolioProblem
from fbr_core.portfolio.reference.methods import reference_solution
from fbr_core.scoring.interface import Errors, Exhibit, Published, Reference, Scoring
from fbr_core.scoring.simulation import Simulation
from fbr_core.settings import Settings

if TYPE_CHECKING:
    from fbr_core.basics.drawing import Picture
    from fbr_core.portfolio.neural.model import PortfolioModel


def _own_error(settings: Settings, right: Profile) -> float:
    """How far the values lie from those of a grid with half the nodes and steps."""
    options = settings.reference
    halved = {"reference.fd_nodes": max(options.fd_nodes // 2, 50), "reference.fd_steps": max(options.fd_steps // 2, 5)}
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        values = reference_solution("fd", settings.replace(halved)).evaluate(0.0, right.wealth).value
    return errors.score_values(values.tolist(), right)["value_error"]


def _values(model: "PortfolioModel") -> list[float]:
    return errors.scored_points(model, model.settings).value.tolist()


def _score_method(method: str, settings: Settings, right: Profile) -> dict[str, Any]:
    try:
        solution, wealth = reference_solution(method, settings), settings.wealth_points()
        start = time.perf_counter()
        values = solution.evaluate(0.0, wealth).value.tolist()
        scores = {"value": values, "query_seconds": (time.perf_counter() - start) / len(wealth)}
        if settings.reference.gca_valuation == "monte_carlo":
            return scores | errors.score_values(values, right)  # Simulating a whole map would take minutes.
        return scores | errors.score(errors.profile(solution, settings), right)
    except (InputError, SolverError) as error:
        if method == "baseline":
            raise
        return {"refused": str(error)}


class PortfolioScoring(Scoring["PortfolioModel"]):
    checks = simulation.CHECKS
    has_domain = True
    derivative_names = ("v_z", "v_zz")
    untrained: ClassVar[dict[str, str]] = {
        "baseline": "closed-form baseline",
        "gca": "GCA",
        "gca_monte_carlo": "GCA by Monte Carlo",
    }

    def measures(self, settings: Settings) -> tuple[str, ...]:
        return "value_error", "slope_error", "curvature_error", "holding_map_error", "holding_error", "boundary_error"

    def require_scorable(self, settings: Settings) -> None:
        settings.problem.require_a_dual()
        if settings.checks.protocol != "corrected":
            simulation.require_papers_problem(settings.problem, settings.wealth_points())

    def always_bracketed(self, settings: Settings) -> bool:
        return settings.problem.drift_moves

    def reference(self, settings: Settings, judge: "PortfolioModel | None") -> Reference:
        if judge:
            return Reference(asdict(errors.profile(judge, settings)), error=self.bracket_width(judge, one_by_one))
        settings = settings.replace({"scoring.transform": "root"})
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", AccuracyWarning)
            right = errors.reference_profile(settings)
        cautions = [str(warning.message) for warning in caught if warning.category is AccuracyWarning]
        methods = {
            name: _score_method(method, settings.replace({"reference.gca_valuation": valuation}), right)
            for name, method, valuation in (
                ("baseline", "baseline", "integral"),
                ("gca", "gca", "integral"),
                ("gca_monte_carlo", "gca", "monte_carlo"),
            )
        }
        name = "a binomial tree" if settings.scoring.reference == "btm" else "a grid"
        return Reference(asdict(right), methods, cautions, name, _own_error(settings, right))

    def query(self, model: "PortfolioModel") -> int:
        return len(_values(model))

    def quick_errors(self, model: "PortfolioModel", reference: Reference, with_rule: bool = False) -> Errors:
        right = Profile.of(reference)
        found = errors.score_derivatives(*errors.derivatives(model, model.settings), right)
        # Early in training there may be no dual point for some wealth, and so no error to plot.
        with suppress(SolverError, InputError):
            found["value_error"] = errors.score_values(_values(model), right)["value_error"]
        return found

    def all_errors(self, model: "PortfolioModel", reference: Reference) -> tuple[Errors, dict[str, Any]]:
        right, answers = Profile.of(reference), errors.profile(model, model.settings)
        if not np.isfinite([answers.value, answers.holding]).all():
            raise SolverError("the trained model gives values that are not finite")
        inner = errors.inner_value_error(model, model.settings, right)
        return errors.score(answers, right) | {"inner_value_error": inner}, asdict(answers)

    def bracket_width(self, model: "PortfolioModel", spread: Spread) -> float:
        from fbr_core.portfolio.checks.trust import check_model
        from fbr_core.portfolio.neural.bracket import survey

        def surveyor(model: Any, points: Any, paths: int, seed: int) -> Any:
            starts = zip(points.time.tolist(), np.log(points.dual).tolist(), strict=True)
            return spread(survey, model, [(time, z, model.dual.m, paths, seed) for time, z in starts])

        return check_model(model, 0, surveyor=surveyor).bracket_width

    def simulate(self, model: "PortfolioModel", protocol: str, seed: int) -> Simulation:
        settings = model.settings
        return simulation.simulate(model, settings.wealth_points(), settings.checks, seed, protocol == "paper")

    def words(self, settings: Settings) -> list[str]:
        """The utility, and then each key that differs from the paper's. A list is only counted."""
        problem = settings.problem
        usual, keys = PortfolioProblem(utility=problem.utility).model_dump(), problem.model_dump()
        changed = {
            key: value
            for key, value in keys.items()
            if value != usual.get(key, PortfolioProblem.model_fields[key].default)
        }
        own = [f"{key} = {value:g}" for key, value in changed.items() if isinstance(value, float)]
        own = [word for word in own if not word.startswith("mu_")]
        stocks = []
        if problem.drift_moves:
            stocks.append("an unknown drift" if problem.mu_reversion is None else "a reverting drift")
        if problem.stock_count > 1:
            stocks.append(f"{problem.stock_count} stocks")
        if not problem.short_selling:
            stocks.append("no short selling")
        if problem.objective.spends:
            return [problem.kind, *stocks, f"gamma = {problem.gamma:g}", f"T = {problem.T:g}"]
        return ["non-HARA" if problem.utility == "non_hara" else "power" if problem.gamma else "log", *stocks, *own]

    def phrase(self, settings: Settings) -> str:
        problem = settings.problem
        first, *rest = self.words(settings)
        if problem.objective.spends:
            return f"a retirement problem ({', '.join(rest)})"
        return f"{first} utility with {', '.join(rest)}" if rest else f"the paper's problem with {first} utility"

    def lacks_measures(self, errors: Errors, settings: Settings) -> bool:
        lacks_inner = settings.scoring.transform == "grid" and errors["inner_value_error"] is None
        return errors["slope_error"] is None or lacks_inner

    def missing_measures(self, model: "PortfolioModel", profile: dict[str, Any], reference: Reference) -> Errors:
        right = Profile.of(reference)
        slope, curvature = errors.derivatives(model, model.settings)
        found = errors.score(replace(Profile(**profile), slope=slope, curvature=curvature), right)
        missing = {name: found[name] for name in ("slope_error", "curvature_error", "holding_map_error")}
        return missing | {"inner_value_error": errors.inner_value_error(model, model.settings, right)}

    def published(self, settings: Settings) -> Published | None:
        return published_figures(settings)

    def overview_pictures(self, exhibits: Sequence[Exhibit]) -> Iterator["Picture"]:
        from fbr_core.portfolio.plots.study import overview_pictures

        return overview_pictures(exhibits)

    def pictures(self, exhibit: Exhibit, suffix: str) -> Iterator["Picture"]:
        from fbr_core.portfolio.plots.study import pictures

        return pictures(exhibit, suffix)
