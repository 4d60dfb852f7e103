"""Problems in formulas as a study scores them.

What is scored is the trained function itself, not its maximum with the payoff, so that all methods are treated alike.
"""

import base64
import math
import time as clock
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import lru_cache
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from fbr_core.basics.arrays import Array, Indices
from fbr_core.basics.errors import AccuracyWarning, InputError, SolverError
from fbr_core.basics.schema import brief
from fbr_core.engine.bracket import Spread, one_by_one
from fbr_core.formulas.fd.adaptive import FiniteDifferences, grid_of
from fbr_core.formulas.model.controls import Policy
from fbr_core.formulas.problem import FormulaProblem
from fbr_core.formulas.results.judged import Judged
from fbr_core.formulas.results.points import scored_states
from fbr_core.formulas.results.solution import FormulaSolution
from fbr_core.formulas.scoring import any_time
from fbr_core.formulas.scoring.line_map import boundary_error, line_map, map_ends, map_times
from fbr_core.formulas.scoring.scorecard import Card, Rule, SampleMean, Scorecard
from fbr_core.formulas.simulation.scheme import Scheme
from fbr_core.scoring.interface import Errors, Exhibit, Profile, Reference, Scoring
from fbr_core.scoring.methods import MethodKit
from fbr_core.scoring.simulation import Simulation
from fbr_core.settings import ReferenceSettings, Settings

if TYPE_CHECKING:
    from fbr_core.basics.drawing import Picture

# Regret is measured against the value at the start, or against this share of its mean size if that is more.
LEAST_SIZE = 0.01
# What answering costs a network is timed on so many points.
TIMED_POINTS = 4096
# On fixed dates ours answer by compiled kernels. The baselines, in plain torch, take about so many times as long.
PLAIN_TORCH = 2.0

Answered = TypeVar("Answered")


def _has_a_map(problem: FormulaProblem) -> bool:
    return problem.system.count == 1 and not problem.actions and len(map_times(problem.scheme)) > 0


def _points(scheme: Scheme) -> tuple[Array, Array]:
    states = scheme.bounds.inside(scored_states(scheme.system))
    return np.zeros(states.shape[1]), states


@lru_cache(2)
def _grid(problem: FormulaProblem, options: ReferenceSettings) -> tuple[FiniteDifferences, list[str]]:
    """With its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        grid = grid_of(Settings(problem=problem, reference=options))
    return grid, [str(warning.message) for warning in caught if warning.category is AccuracyWarning]


def _judge(settings: Settings, reference: Reference) -> FormulaSolution:
    from fbr_core.engine.model_file import unpack_model
    from fbr_core.formulas.networks.models import model_of

    if reference.model:
        return model_of(unpack_model(base64.b64decode(reference.model), "the judge"))
    return _grid(settings.problem, settings.reference)[0]


def _by_its_bounds(judge: Judged) -> tuple[Array, float]:
    """On fixed dates: the middle of the 95 % interval at each scored point, and the error of that, as a share.

    The error is at least the duality gap, which is the most that the judge's own rule can lose.
    """
    from fbr_core.formulas.networks.bermudan.checks import BoundedState
    from fbr_core.formulas.networks.models import checked

    points = [one for one in checked(judge, 0.0, None, None).points if isinstance(one, BoundedState)]
    middles = judge.system.sign * np.array([np.mean(one.interval) for one in points])
    error = max(max(np.ptp(one.interval) / 2, one.upper - one.lower) for one in points)
    if not np.isfinite(error):
        raise SolverError("rare paths carry much of this problem's value, so no judge can be made for it")
    return middles, float(error / (np.abs(middles).mean() or 1.0))


def _start_value(reference: Reference) -> float:
    return float((reference.profile or {})["value"][0])


def _size(reference: Reference) -> float:
    sizes = np.abs((reference.profile or {})["value"])
    return float(max(sizes[0], LEAST_SIZE * sizes.mean()) or 1.0)


def _scorecard(settings: Settings, reference: Reference, policy: Policy) -> Scorecard:
    problem = settings.problem
    if problem.controls:
        return any_time.ControlledScorecard(_judge(settings, reference), _start_value(reference), policy)
    blocks = range(len(reference.tables) // len(Card._fields))
    cards = [Card(*(reference.tables[f"{field}/{block}"] for field in Card._fields)) for block in blocks]
    if problem.bermudan:
        from fbr_core.formulas.scoring.on_dates import BermudanScorecard

        return BermudanScorecard(problem, cards)
    return any_time.AnyTimeScorecard(problem.scheme, cards)


def _with_actions(
    settings: Settings, reference: Reference, rule: Rule, acting: Callable[[Array, Array], Indices], rough: bool
) -> tuple[SampleMean, SampleMean]:
    from fbr_core.formulas.scoring.on_dates import following_its_actions

    return following_its_actions(_judge(settings, reference), rule, acting, rough)


class _Stopwatch:
    """Adds up the CPU time in the calls of some functions."""

    def __init__(self) -> None:
        self.seconds = 0.0

    def timed(self, function: Callable[[Array, Array], Answered]) -> Callable[[Array, Array], Answered]:
        def call(time: Array, states: Array) -> Answered:
            start = clock.thread_time()
            answer = function(time, states)
            self.seconds += clock.thread_time() - start
            return answer

        return call


def _errors_on_paths(model: Judged, reference: Reference) -> Errors:
    """The regret and the bounds. With goal: minimise, what a rule earns is the upper bound of the cost."""
    problem, watch = model.settings.problem, _Stopwatch()
    rule, acting = watch.timed(model.stops), watch.timed(model.acting)
    if problem.actions:
        lost, earned = _with_actions(model.settings, reference, rule, acting, rough=False)
        bounds = [earned]
    else:
        lost, earned = _scorecard(model.settings, reference, watch.timed(model.policy)).follow(rule)
        bounds = [SampleMean(_start_value(reference) + earned.mean, earned.standard_error)]
    if problem.bermudan and model.smoothness >= 0:
        from fbr_core.formulas.scoring.on_dates import duality_gap

        gap = duality_gap(problem, watch.timed(model.claimed), rule, acting)
        bounds.append(SampleMean(bounds[0].mean + gap.mean, math.hypot(earned.standard_error, gap.standard_error)))
    if not np.isfinite([lost, *bounds]).all():
        raise SolverError("following its rule or its controls leads to values that are not finite")
    sign, size = model.system.sign, _size(reference)
    errors = {"regret": lost.mean / size, "regret_standard_error": lost.standard_error / size}
    for side, bound in zip(("lower", "upper") if sign > 0 else ("upper", "lower"), bounds, strict=False):
        errors |= {f"{side}_bound": sign * bound.mean, f"{side}_bound_se": bound.standard_error}
    return errors | {"answer_seconds": watch.seconds}


def _error_of_the_controls(model: Judged, right: Profile) -> Errors:
    """As a slope's, over the points at which the judge goes on."""
    going = right.get("going", ())
    if not (model.steers and any(going)):
        return {}
    time, states = (one[..., going] for one in _points(model.scheme))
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
    found, size = model.unclipped(*_points(model.scheme)), np.abs(right["value"]).mean() or 1.0
    errors = {"value_error": float(np.abs(found.value - right["value"]).mean() / size)}
    for order, name in enumerate(("slope", "curvature")[: model.smoothness], 1):
        wanted, least = np.array(right[f"{name}s"]), 1e-3 * size / model.scheme.bounds.scale**order
        misses = np.linalg.norm(getattr(found, f"{name}s") - wanted, axis=1)
        misses[model.system.discrete.rows] = 0.0
        errors[f"{name}_error"] = float(np.max(misses / np.maximum(np.linalg.norm(wanted, axis=1), least)))
    if not np.isfinite(list(errors.values())).all():
        raise SolverError("the trained function or a derivative of it is not finite at a scored point")
    return errors | _error_of_the_controls(model, right)


class FormulaScoring(Scoring[Judged]):
    checks = ("control",)

    def measures(self, settings: Settings) -> tuple[str, ...]:
        problem = settings.problem
        measures = ["value_error", "slope_error", "curvature_error"]
        if problem.controls:
            measures.append("control_error")
        if problem.controls or problem.actions or problem.payoff is not None:
            measures += ["regret", "boundary_error"] if _has_a_map(problem) else ["regret"]
        return tuple(measures)

    def require_scorable(self, settings: Settings) -> None:
        settings.problem.require_trainable()
        if settings.checks.protocol != "corrected":
            raise InputError("checks.protocol: the paper's protocol covers investment only")

    def always_bracketed(self, settings: Settings) -> bool:
        return settings.problem.why_no_grid is not None

    def why_no_judge(self, settings: Settings) -> str | None:
        if settings.problem.bermudan:
            return None
        try:
            settings.problem.pieces()
        except InputError as error:
            return str(error)
        return None

    def why_left_out(self, settings: Settings) -> str | None:
        if settings.problem.bermudan and settings.network.form == "plain":
            return "DGM and FBR-DGM need stopping at any time, and this problem has fixed dates"
        return self.why_no_judge(settings) if settings.network.form == "contact" else None

    def takes_methods(self) -> bool:
        return True

    def method_kit(self) -> MethodKit[Judged]:
        from fbr_core.formulas.methods.model import FormulaKit

        return FormulaKit()

    def reference(self, settings: Settings, judge: Judged | None) -> Reference:
        points = _points(settings.problem.scheme)
        solution: FormulaSolution
        if isinstance(judge, FormulaSolution):
            solution, right, cautions = judge, judge.read(*points), []
            if settings.problem.bermudan:
                right.value[:], error = _by_its_bounds(judge)
            else:
                error = self.bracket_width(judge, one_by_one)
        else:
            grid, cautions = _grid(settings.problem, settings.reference)
            solution, right, error = grid, grid.read(*points), grid.error_estimate
        profile = {name: getattr(right, name).tolist() for name in ("value", "slopes", "curvatures")}
        if solution.system.controls:
            profile |= {"controls": solution.policy(*points).tolist(), "going": (~right.stop).tolist()}
        if _has_a_map(settings.problem):
            profile |= line_map(solution.scheme, map_ends(solution), solution.stops, solution.values)
        return Reference(profile, {}, cautions, "a grid", error)

    def value_at_the_start(self, settings: Settings, reference: Reference) -> float | None:
        return settings.problem.scheme.system.sign * _start_value(reference) if reference.profile else None

    def has_tables(self, settings: Settings) -> bool:
        return "regret" in self.measures(settings) and not (settings.problem.controls or settings.problem.actions)

    def with_tables(self, settings: Settings, reference: Reference) -> Reference:
        from fbr_core.formulas.scoring import on_dates

        kind = on_dates if settings.problem.bermudan else any_time
        cards = kind.make_cards(_judge(settings, reference), _start_value(reference))
        tables = {f"{name}/{block}": one for block, card in enumerate(cards) for name, one in card._asdict().items()}
        return replace(reference, tables=tables)

    def seconds_for_a_point(self, model: Judged) -> float:
        from fbr_core.formulas.methods.model import sample_points

        time, states = sample_points(model.scheme, TIMED_POINTS)
        time = np.full_like(time, np.sort(time)[len(time) // 2])
        question = (
            model.policy if model.system.controls else model.acting if model.system.transitions.actions else model.stops
        )
        times = []
        for _ in range(3):  # The first loads the kernels.
            watch = _Stopwatch()
            watch.timed(question)(time, states)
            times.append(watch.seconds / TIMED_POINTS)
        return min(times) * (PLAIN_TORCH if model.settings.problem.bermudan else 1.0)

    def query(self, model: Judged) -> int:
        time, states = _points(model.scheme)
        if model.system.controls:
            model.policy(time, states)
        return len(model.stops(time, states) if model.smoothness < 0 else model.claimed(time, states))

    def quick_errors(self, model: Judged, reference: Reference, with_rule: bool = False) -> Errors:
        errors = _errors_at_the_points(model, reference.profile or {})
        if with_rule and model.settings.problem.actions:
            errors["regret"] = _with_actions(model.settings, reference, model.stops, model.acting, rough=True)[
                0
            ].mean / _size(reference)
        elif with_rule and "regret" in self.measures(model.settings):
            lost = _scorecard(model.settings, reference, model.policy).rough_loss(model.stops)
            errors["regret"] = lost / _size(reference)
        return errors

    def all_errors(self, model: Judged, reference: Reference) -> tuple[Errors, Profile]:
        right = reference.profile or {}
        errors = _errors_at_the_points(model, right)
        if "regret" in self.measures(model.settings):
            errors |= _errors_on_paths(model, reference)
        if "map_state" not in right:
            return errors, {}
        ends = np.array(right["map_state"])[[0, -1]]
        mine = line_map(model.scheme, ends, model.stops, model.claimed if model.smoothness >= 0 else None)
        return errors | {"boundary_error": boundary_error(model.scheme, mine, right)}, mine

    def late_errors(self, model: Judged, reference: Reference) -> Errors:
        return self.quick_errors(model, reference)

    def bracket_width(self, model: Judged, spread: Spread) -> float:
        from fbr_core.formulas.networks.models import checked

        return checked(model, 0.0, None, 0, spread).bracket_width

    def simulate(self, model: Judged, protocol: str, seed: int) -> Simulation | None:
        """The control check alone, from the start: what the model's own rule earns, less what the model claims."""
        from fbr_core.formulas.networks.models import earned_by_its_rule

        paths, (time, states) = model.settings.checks.paths, _points(model.scheme)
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
        from fbr_core.formulas.scoring.figures import pictures

        return pictures(exhibit, suffix)
