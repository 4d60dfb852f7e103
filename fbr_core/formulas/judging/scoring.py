"""Problems in formulas as a study scores them.

What is scored is the trained function itself, not its maximum with the payoff, so that all methods are treated alike.
"""

import base64
import warnings
from collections.abc import Iterator
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from fbr_core.basics.arrays import Array
from fbr_core.basics.errors import AccuracyWarning, InputError, SolverError
from fbr_core.basics.schema import brief
from fbr_core.engine.bracket import Spread, one_by_one
from fbr_core.formulas.answers.judged import Judged
from fbr_core.formulas.answers.points import scored_states
from fbr_core.formulas.answers.solution import FormulaSolution
from fbr_core.formulas.judging.line_map import boundary_error, line_map, map_ends, map_times
from fbr_core.formulas.judging.regret import AnyTimeReferee, DatedReferee, Referee
from fbr_core.formulas.problems.motion import Motion
from fbr_core.formulas.problems.problem import FormulaProblem
from fbr_core.formulas.reference.grid import grid_of
from fbr_core.scoring.interface import Errors, Exhibit, Profile, Reference, Scoring
from fbr_core.scoring.methods import MethodKit
from fbr_core.scoring.simulation import Simulation
from fbr_core.settings import ReferenceSettings, Settings

if TYPE_CHECKING:
    from fbr_core.basics.drawing import Picture

# Regret is measured against the value at the start, or against this share of its mean size if that is more.
LEAST_SIZE = 0.01


def _has_a_map(problem: FormulaProblem) -> bool:
    return problem.state_count == 1 and len(map_times(problem.motion)) > 0


def _points(motion: Motion) -> tuple[Array, Array]:
    states = motion.bounds.inside(scored_states(motion.system))
    return np.zeros(states.shape[1]), states


@lru_cache(8)
def _referee(problem: FormulaProblem, options: ReferenceSettings, stored: str) -> Referee:
    """A worker keeps it from seed to seed."""
    from fbr_core.engine.model_file import unpack_model
    from fbr_core.formulas.models import model_of

    judge: FormulaSolution
    if stored:
        judge = model_of(unpack_model(base64.b64decode(stored), "the judge"))
    else:
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):  # The reference has them.
            judge = grid_of(Settings(problem=problem, reference=options))
    sizes = np.abs(judge.values(*_points(judge.motion)))
    return (DatedReferee if problem.dated else AnyTimeReferee)(judge, max(sizes[0], LEAST_SIZE * sizes.mean()) or 1.0)


def _error_of_the_controls(model: Judged, right: Profile) -> Errors:
    """As a slope's, over the points at which the judge goes on."""
    going = right.get("going", ())
    if not (model.steers and any(going)):
        return {}
    time, states = (one[..., going] for one in _points(model.motion))
    wanted = np.array(right["controls"])[:, going]
    misses = np.linalg.norm(model.policy(time, states) - wanted, axis=1)
    sizes = np.linalg.norm(wanted, axis=1)
    # A control that is all but 0 everywhere is measured against its neutral value.
    neutral = np.linalg.norm(model.system.controls.neutral(time, states), axis=1)
    sizes = np.where(sizes > 1e-3 * neutral, sizes, np.where(neutral > 0, neutral, 1.0))
    return {"control_error": float(np.max(misses / sizes))}


def _errors_at_the_points(model: Judged, right: Profile) -> Errors:
    """A derivative that is 0 everywhere is measured against a thousandth of the size that the value suggests."""
    if model.smoothness < 0:
        return _error_of_the_controls(model, right)
    found, size = model.unclipped(*_points(model.motion)), np.abs(right["value"]).mean() or 1.0
    errors = {"value_error": float(np.abs(found.value - right["value"]).mean() / size)}
    for order, name in enumerate(("slope", "curvature")[: model.smoothness], 1):
        wanted, least = np.array(right[f"{name}s"]), 1e-3 * size / model.motion.bounds.scale**order
        misses = np.linalg.norm(getattr(found, f"{name}s") - wanted, axis=1)
        errors[f"{name}_error"] = float(np.max(misses / np.maximum(np.linalg.norm(wanted, axis=1), least)))
    if not np.isfinite(list(errors.values())).all():
        raise SolverError("the trained function or a derivative of it is not finite at a scored point")
    return errors | _error_of_the_controls(model, right)


class FormulaScoring(Scoring[Judged]):
    checks = ("control",)
    derivatives = "Slope and curvature are the first and second derivatives of the value."

    def measures(self, settings: Settings) -> tuple[str, ...]:
        problem = settings.problem
        measures = ["value_error", "slope_error", "curvature_error"]
        if problem.controls:
            measures.append("control_error")
        if problem.controls or problem.payoff is not None:
            measures += ["regret", "boundary_error"] if _has_a_map(problem) else ["regret"]
        return tuple(measures)

    def require_scorable(self, settings: Settings) -> None:
        settings.problem.require_trainable()
        if settings.network.form == "contact" and not settings.problem.dated:
            settings.problem.pieces()
        if settings.checks.protocol != "corrected":
            raise InputError("checks.protocol: the paper's protocol covers investment only")

    def always_bracketed(self, settings: Settings) -> bool:
        return settings.problem.why_no_grid is not None

    def why_no_judge(self, settings: Settings) -> str | None:
        if settings.problem.dated:
            return None
        try:
            settings.problem.pieces()
        except InputError as error:
            return str(error)
        return None

    def why_left_out(self, settings: Settings) -> str | None:
        if settings.problem.dated and settings.network.form == "plain":
            return "DGM and FBR-DGM need stopping at any time, and this problem has fixed dates"
        return None

    def method_kit(self) -> MethodKit[Judged]:
        from fbr_core.formulas.methods.model import FormulaKit

        return FormulaKit()

    def reference(self, settings: Settings, judge: Judged | None) -> Reference:
        points = _points(settings.problem.motion)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", AccuracyWarning)
            if isinstance(judge, FormulaSolution):
                solution, error = judge, self.bracket_width(judge, one_by_one)
            else:
                solution = grid = grid_of(settings)
                error = grid.error_estimate
            right = solution.read(*points)
        profile = {name: getattr(right, name).tolist() for name in ("value", "slopes", "curvatures")}
        if solution.system.controls:
            profile |= {"controls": solution.policy(*points).tolist(), "going": (~right.stop).tolist()}
        if _has_a_map(settings.problem):
            profile |= line_map(solution.motion, map_ends(solution), solution.stops, solution.values)
        cautions = [str(warning.message) for warning in caught if warning.category is AccuracyWarning]
        return Reference(profile, {}, cautions, "a grid", error)

    def query(self, model: Judged) -> int:
        time, states = _points(model.motion)
        if model.system.controls:
            model.policy(time, states)
        return len(model.stops(time, states) if model.smoothness < 0 else model.claimed(time, states))

    def _referee(self, model: Judged, reference: Reference) -> Referee:
        referee = _referee(model.settings.problem, model.settings.reference, reference.model)
        return referee.following(model.policy) if model.system.controls else referee

    def quick_errors(self, model: Judged, reference: Reference, with_rule: bool = False) -> Errors:
        errors = _errors_at_the_points(model, reference.profile or {})
        with_rule = with_rule and "regret" in self.measures(model.settings)
        return errors | ({"regret": self._referee(model, reference).rough_regret(model.stops)} if with_rule else {})

    def all_errors(self, model: Judged, reference: Reference) -> tuple[Errors, Profile]:
        right = reference.profile or {}
        errors = _errors_at_the_points(model, right)
        if "regret" in self.measures(model.settings):
            errors["regret"], errors["regret_standard_error"] = self._referee(model, reference).regret(model.stops)
        if "map_state" not in right:
            return errors, {}
        ends = np.array(right["map_state"])[[0, -1]]
        mine = line_map(model.motion, ends, model.stops, model.claimed if model.smoothness >= 0 else None)
        return errors | {"boundary_error": boundary_error(model.motion, mine, right)}, mine

    def late_errors(self, model: Judged, reference: Reference) -> Errors:
        return self.quick_errors(model, reference)

    def bracket_width(self, model: Judged, spread: Spread) -> float:
        from fbr_core.formulas.models import checked

        return checked(model, 0.0, None, 0, spread).bracket_width

    def simulate(self, model: Judged, protocol: str, seed: int) -> Simulation | None:
        """The control check alone, from the start: what the model's own rule earns, less what the model claims."""
        from fbr_core.formulas.models import earned_by_its_rule

        paths, (time, states) = model.settings.checks.paths, _points(model.motion)
        if not (earned := earned_by_its_rule(model, states[:, :1], paths, seed)):
            return None
        claimed, (mean, error) = model.claimed(time, states), earned
        if not np.isfinite(mean):
            raise SolverError("the simulation met values that are not finite")
        size = float(np.abs(claimed).mean()) or 1.0
        means, deviations = [[float(mean - claimed[0]) / size]], [[error * paths**0.5 / size]]
        return Simulation(paths, 0, 0, means, deviations, means, deviations)

    def words(self, settings: Settings) -> list[str]:
        key = "terminal" if settings.problem.payoff is None else "payoff"
        return [f"{key} {brief(getattr(settings.problem, key))}"]

    def phrase(self, settings: Settings) -> str:
        return f"a stopping problem with {self.words(settings)[0]}"

    def pictures(self, exhibit: Exhibit, suffix: str) -> Iterator["Picture"]:
        from fbr_core.formulas.judging.figures import pictures

        return pictures(exhibit, suffix)
