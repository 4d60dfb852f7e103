"""The bracket around a model's value: paths of the states, for the engine's integrals."""

from functools import partial
from typing import NamedTuple

import numpy as np

from fbr_core.basics.arrays import Array
from fbr_core.engine.bracket import LOOKS, Survey, Trail, look_times, survey_paths
from fbr_core.engine.jets import Carry
from fbr_core.formulas.language.tree import evaluate
from fbr_core.formulas.networks.continuous.model import Seeing
from fbr_core.formulas.networks.shared.sampling import disturbed_policy
from fbr_core.formulas.simulation.simulator import Simulator

STEPS_FOR_EACH_CHANGE = 12
# If the model has no best control at more than this share of the points, nothing bounds the value from above.
RARELY = 0.005


class _Visits(NamedTuple):
    """Where paths are at each look. `time` and `discount` are [looks, paths], and the rest is [rows, looks x paths]."""

    time: Array
    discount: Array
    states: Array
    controls: Array | None


def _visit(
    model: Seeing, time: float, starts: Array, disturbed: bool, count: int, random: np.random.Generator
) -> _Visits:
    """The paths take turns among the `starts`."""
    scheme, last = model.scheme, model.system.T
    span = (last - time) / LOOKS
    moments = time + span * look_times(count, random)
    if not model.exact_at_the_end:
        moments = np.vstack([moments, np.full(count, last)])
    policy = disturbed_policy(scheme, model.best_policy, random, np.ones(count)) if disturbed else model.policy
    simulator = Simulator(
        scheme, time, starts[:, np.arange(count) % starts.shape[1]], random, accounts=True, policy=policy
    )
    steps = scheme.step_count(span, STEPS_FOR_EACH_CHANGE, 1, 40)
    states, discounts, controls = [], [], []
    for moment in moments:
        simulator.walk(moment, steps)
        states.append(simulator.states)
        discounts.append(simulator.discount)
        if not disturbed and simulator.controls is not None:
            controls.append(simulator.controls)
    return _Visits(moments, np.array(discounts), np.hstack(states), np.hstack(controls) if controls else None)


def _follow(
    model: Seeing, time: float, starts: Array, disturbed: bool, count: int, random: np.random.Generator
) -> Trail:
    system = model.system
    moments, discount, states, controls = _visit(model, time, starts, disturbed, count, random)
    # The low side rests on the model's own controls, and the high side on the best ones.
    if disturbed:
        controls = model.best_controls(moments.ravel(), states)
    unbounded = False
    if controls is not None:
        unbounded = np.isnan(controls).any(axis=0).mean() > RARELY
        controls = model.scheme.or_initial(controls, moments.ravel(), states)
    seen = model.see(moments.ravel(), states, Carry.MOTION, controls)
    operator, gap, missed = (one.reshape(moments.shape) for one in (seen.operator, seen.gap, seen.missed))
    if not model.exact_at_the_end:  # There f is set beside the value at T, which may be above the payoff.
        final = seen.value[-count:] - evaluate(system.at_the_end, system.T, states[:, -count:])
        gap = np.vstack([gap[:-1], final])
    stops = seen.stop.reshape(moments.shape) | (moments == system.T)
    residual = np.where(stops, np.minimum(system.T * operator, gap), system.T * operator)
    span = (system.T - time) / LOOKS
    flow, missed = ((discount * one * span)[:LOOKS] for one in (operator, missed))
    if unbounded:
        flow = np.full_like(flow, -np.inf)
    return Trail(flow, discount * gap, stops, residual, np.zeros(count, bool), missed)


def survey(model: Seeing, time: float, starts: Array, paths: int, seed: int, closely: bool = True) -> Survey:
    """Of the mean over `starts`, [states, points]. The residual is G[f] T, in money.

    With controls, the high side is the greatest over all policies, which no simulation can try. It is estimated by
    the larger of two: along the model's own policy, and, if `closely`, along disturbed ones.
    """
    with np.errstate(all="ignore"):
        own = survey_paths(partial(_follow, model, time, starts, False), paths, seed)
        if not (model.system.controls and closely):
            return own
        other = survey_paths(partial(_follow, model, time, starts, True), max(paths // 2, 2), seed + 1)
    return own._replace(above=max(own.above, other.above))
