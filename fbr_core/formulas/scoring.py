"""Problems in formulas as a study scores them.

What is scored is the trained function itself, not its maximum with the payoff, so that all methods are treated alike.
"""

import warnings
from typing import Any

import numpy as np

from fbr_core.basics.arrays import Array
from fbr_core.basics.errors import AccuracyWarning, InputError, SolverError
from fbr_core.basics.schema import brief
from fbr_core.engine.jets import Carry
from fbr_core.formulas.answers.points import scored_states
from fbr_core.formulas.problems.problem import FormulaProblem
from fbr_core.formulas.reference.choice import grid_of
from fbr_core.scoring.interface import Reference, Scoring
from fbr_core.scoring.simulation import Simulation
from fbr_core.settings import Settings


def _points(problem: FormulaProblem) -> tuple[Array, Array]:
    states = problem.motion.bounds.inside(scored_states(problem.motion.system))
    return np.zeros(states.shape[1]), states


class FormulaScoring(Scoring[Any]):
    measures = ("value_error", "slope_error", "curvature_error")
    checks = ("control",)
    derivatives = "Slope and curvature are the first and second derivatives of the value."

    def require_scorable(self, settings: Settings) -> None:
        settings.problem.require_a_last_date()
        if settings.network.form == "contact":
            settings.problem.pieces()
        if settings.checks.protocol != "corrected":
            raise InputError("checks.protocol: the paper's protocol covers investment only")

    def always_bracketed(self, settings: Settings) -> bool:
        return settings.problem.state_count > 2

    def for_a_users_method(self, settings: Settings) -> Any:
        from fbr_core.formulas.neural.outside import OutsideModel, TorchProblem

        return TorchProblem, OutsideModel

    def reference(self, settings: Settings) -> Reference:
        if self.always_bracketed(settings):
            return Reference()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", AccuracyWarning)
            right = grid_of(settings).read(*_points(settings.problem))
        profile = {name: getattr(right, name).tolist() for name in ("value", "slopes", "curvatures")}
        cautions = [str(warning.message) for warning in caught if warning.category is AccuracyWarning]
        return Reference(profile, {}, cautions)

    def values(self, model: Any) -> list[float]:
        return model.see(*_points(model.problem), Carry.VALUE).value.tolist()

    def quick_errors(self, model: Any, reference: Reference) -> dict[str, float]:
        """A derivative that is 0 everywhere is measured against a thousandth of the size that the value suggests."""
        profile = reference.profile or {}
        found, size = model.unclipped(*_points(model.problem)), np.abs(profile["value"]).mean() or 1.0
        errors = {"value_error": float(np.abs(found.value - profile["value"]).mean() / size)}
        for order, name in enumerate(("slope", "curvature"), 1):
            right, least = np.array(profile[f"{name}s"]), 1e-3 * size / model.motion.bounds.scale**order
            misses = np.linalg.norm(getattr(found, f"{name}s") - right, axis=1)
            errors[f"{name}_error"] = float(np.max(misses / np.maximum(np.linalg.norm(right, axis=1), least)))
        if not np.isfinite(list(errors.values())).all():
            raise SolverError("the trained function or a derivative of it is not finite at a scored point")
        return errors

    def all_errors(self, model: Any, reference: Reference) -> tuple[dict[str, Any], dict[str, Any]]:
        return self.quick_errors(model, reference), {}

    def bracket_width(self, model: Any, spread: Any) -> float:
        from fbr_core.formulas.neural.checks import check_model

        return check_model(model, 0.0, None, 0, spread).bracket_width

    def simulate(self, model: Any, protocol: str, seed: int) -> Simulation:
        """The control check alone, from the start: what the model's own rule earns, less what the model claims."""
        from fbr_core.formulas.neural.second_opinion import follow_rule, step_count

        paths, claimed = model.settings.checks.paths, self.values(model)
        mean, error = follow_rule(model, 0.0, _points(model.problem)[1][:, :1], paths, step_count(model, 0.0), seed)
        if not np.isfinite(mean):
            raise SolverError("the simulation met values that are not finite")
        means, deviations = np.reshape([mean - claimed[0], error * paths**0.5], (2, 1, 1)) / (
            np.abs(claimed).mean() or 1.0
        )
        return Simulation(paths, 0, 0, means.tolist(), deviations.tolist(), means.tolist(), deviations.tolist())

    def words(self, settings: Settings) -> list[str]:
        return [f"payoff {brief(settings.problem.payoff)}"]

    def phrase(self, settings: Settings) -> str:
        return f"a stopping problem with {self.words(settings)[0]}"
