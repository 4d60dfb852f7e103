"""The check of a model on fixed dates: its two bounds at each point, with their sampling error."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from fbr_core.basics.arrays import Array, chunks
from fbr_core.engine.bracket import DEFAULT_SEED, POOR_VALUE_ERROR, STANDARD_ERRORS, Spread, poor_model_warning
from fbr_core.formulas.language.tree import evaluate
from fbr_core.formulas.networks.bermudan.bounds import Tally, tally
from fbr_core.formulas.networks.bermudan.model import BermudanModel
from fbr_core.formulas.networks.shared.rare_paths import WARNING, rare_paths_carry_the_value
from fbr_core.formulas.results.checked import CheckedState, StateCheck, as_the_user_counts, where_to_check
from fbr_core.formulas.results.points import named_state

# The inner samples in each mean. With few states, or with jumps, more inner samples gain more than more paths do.
FEW_STATES, SAMPLES_WITH_FEW, SAMPLES_WITH_JUMPS, SAMPLES_WITH_MANY = 3, 2048, 1024, 512
# If the least paths would take over so many times a check's work, the inner samples are halved, down to this number.
OVERRUN, LEAST_SAMPLES = 2, 64
BLOCK_PATHS = 1024
# Unless it is told how many, a check takes the paths that this width needs.
AIM = 1.8e-4
# One inner sample over one period is a unit of work, and one more for every so many states. Transitions add to it.
STATES_A_UNIT = 20
# The table of normal shocks and single precision leave this share of the value open.
LEAST_WIDTH = 2e-6
AT_95 = float(ndtri(0.975))


class CheckEffort(NamedTuple):
    """It takes `least_paths` at each point, and more while its `work` allows. Steps are `finer` than in training."""

    least_paths: int
    work: float
    finer: int
    fewer_samples: int


# The usual one takes a few minutes on one core.
USUAL, QUICK = CheckEffort(768, 4e8, 2, 1), CheckEffort(256, 2.5e7, 1, 4)


@dataclass(frozen=True)
class BoundedState(CheckedState):
    """`value` is the model's, or the nearer end of the bracket if that lies outside it.

    `lower` and `upper` are the two bounds as the paths estimate them. The bracket adds their sampling error and
    `step_bias`, and `interval` is the same at 95 %.
    """

    lower: float
    upper: float
    standard_error: float
    step_bias: float
    interval: list[float]


@dataclass(frozen=True)
class BoundsCheck(StateCheck):
    """Each bracket holds the true value with the chance `confidence`. `interval_width` is the largest at 95 %.

    The residual is the misfit of the networks along a path.
    """

    confidence: float
    interval_width: float


def _samples(model: BermudanModel, effort: CheckEffort) -> int:
    with_many = SAMPLES_WITH_JUMPS if model.system.transitions.jumps else SAMPLES_WITH_MANY
    usual = SAMPLES_WITH_FEW if model.system.count <= FEW_STATES else with_many
    return model.fits.affordable(usual // effort.fewer_samples)


def block_tally(
    model: BermudanModel, effort: CheckEffort, time: float, start: Array, paths: int, seed: list[int]
) -> Tally:
    fits, random = model.fits.finer(effort.finer), np.random.default_rng(seed)
    with np.errstate(all="ignore"):
        return tally(fits, time, start[:, None], paths, random, _samples(model, effort))


def _affordable_paths(model: BermudanModel, effort: CheckEffort, time: float) -> float:
    units = model.fits.finer(effort.finer).work(time)
    units *= (4 if model.system.transitions.jumps else 1) * (4 if model.fits.options else 1)
    return effort.work / (_samples(model, effort) * units * (1 + model.system.count / STATES_A_UNIT))


def _within_its_work(model: BermudanModel, effort: CheckEffort, time: float, points: int) -> CheckEffort:
    """With fewer inner samples in each mean, where short steps would make even the least paths too dear."""
    while (
        OVERRUN * _affordable_paths(model, effort, time) < points * effort.least_paths
        and _samples(model, effort) > LEAST_SAMPLES
    ):
        effort = effort._replace(fewer_samples=2 * effort.fewer_samples)
    return effort


def _needed_paths(found: list[Tally], scale: float) -> float:
    """For the aim, or until the sampling error is less than what no paths can narrow."""
    fixed = max(float(np.ptp(one.bounds(0.0))) for one in found)
    deviation = max(one.standard_errors[:2].sum() * one.paths**0.5 for one in found)
    return float(np.nan_to_num(STANDARD_ERRORS * deviation / max(AIM * scale - fixed, fixed, 1e-100)) ** 2)


def _tallies(
    model: BermudanModel, time: float, states: Array, paths: int | None, scale: float, spread: Spread
) -> list[Tally]:
    """For each point. Memory does not grow with the paths, which come in blocks."""
    effort = _within_its_work(model, QUICK if paths == 0 else USUAL, time, states.shape[1])
    seed = (model.settings.checks.seeds or [DEFAULT_SEED])[0]

    def simulated(count: int, turn: int) -> list[Tally]:
        blocks = [part.stop - part.start for part in chunks(count, BLOCK_PATHS)]
        calls = [(effort, time, one, size, [seed, turn, i]) for one in states.T for i, size in enumerate(blocks)]
        found = spread(block_tally, model, calls)
        return [reduce(Tally.joined, found[rows]) for rows in chunks(len(found), len(blocks))]

    if paths:
        return simulated(max(paths, QUICK.least_paths), 0)
    found = simulated(effort.least_paths, 0)
    wanted = int(min(_needed_paths(found, scale), _affordable_paths(model, effort, time) / states.shape[1]))
    more = wanted - effort.least_paths
    return list(map(Tally.joined, found, simulated(more, 1))) if more > 0 else found


def _point(
    model: BermudanModel, state: Array, value: float, stopping: float, found: Tally, scale: float
) -> BoundedState:
    """The paths bound the continuation value. `stopping` is what one could have in its place."""
    system = model.system

    def bounds(errors: float) -> Array:
        continuation = found.bounds(errors) + LEAST_WIDTH * scale * np.array([-1, 1])
        return np.maximum(continuation if np.isfinite(continuation).all() else [-np.inf, np.inf], stopping)

    low, high = bounds(STANDARD_ERRORS)
    least, shown, most = as_the_user_counts(system, np.array([low, np.clip(value, low, high), high]))
    lower, upper = as_the_user_counts(system, np.maximum(found.estimates, stopping))
    return BoundedState(
        state=named_state(system, state),
        value=shown,
        value_low=least,
        value_high=most,
        error_estimate=float(np.nan_to_num(max(high - value, value - low) / scale, nan=np.inf, posinf=np.inf)),
        control_check=None,
        lower=lower,
        upper=upper,
        standard_error=float(found.standard_errors[:2].max()),
        step_bias=found.step_bias,
        interval=as_the_user_counts(system, bounds(AT_95)),
    )


def _warnings(model: BermudanModel, points: list[BoundedState], scale: float) -> list[str]:
    """What the paths leave open is no fault of the model, so only an error beyond that counts."""
    open_ = [2 * (STANDARD_ERRORS * point.standard_error + point.step_bias) / scale for point in points]
    if all(point.error_estimate - own <= POOR_VALUE_ERROR for point, own in zip(points, open_, strict=True)):
        return []
    return poor_model_warning(max(point.error_estimate for point in points), model.settings)


def check_bounds(
    model: BermudanModel, time: float, state: Mapping[str, ArrayLike] | None, paths: int | None, spread: Spread
) -> BoundsCheck:
    """`paths` is for each point. With None it chooses them, and with 0 it is quick."""
    time, asked = where_to_check(model.scheme, time, state)
    states, now = model.scheme.bounds.inside(asked), np.full(asked.shape[1], time)
    values = model.covering(now, states).claimed(now, states)
    scale = float(np.abs(values).mean()) or 1.0
    found = _tallies(model, time, states, paths, scale, spread)
    if unbounded := rare_paths_carry_the_value(model.scheme, time, states):
        found = [one._replace(means=one.means + np.array([-np.inf, np.inf, 0, 0])) for one in found]
    stopping = np.where(model.scheme.timeline.may_stop(time), evaluate(model.system.payoff, now, states), -np.inf)
    points = [_point(model, *one, scale) for one in zip(asked.T, values, stopping, found, strict=True)]
    return BoundsCheck(
        residual_rms=float(np.sqrt(np.mean([one.misfit**2 for one in found]))) / scale,
        residual_max=max(one.worst for one in found) / scale,
        error_estimate=max(point.error_estimate for point in points),
        bracket_width=max(point.value_high - point.value_low for point in points) / scale,
        paths=found[0].paths,
        points=list(points),
        warnings=[WARNING] if unbounded else _warnings(model, points, scale),
        confidence=float(2 * ndtr(STANDARD_ERRORS) - 1),
        interval_width=max(point.interval[1] - point.interval[0] for point in points) / scale,
    )
