"""The bracket around a model's value: paths of the states, for the engine's integrals."""

from functools import partial

import numpy as np

from fbr_core.basics.arrays import Array
from fbr_core.engine.bracket import LOOKS, Survey, Trail, look_times, survey_paths
from fbr_core.engine.jets import Carry
from fbr_core.formulas.language.tree import evaluate
from fbr_core.formulas.neural.model import Seeing
from fbr_core.formulas.neural.sampling import disturbed_policy
from fbr_core.formulas.problems.walker import Walker

STEPS_FOR_EACH_CHANGE = 12
# If the model has no best control at more than this share of the points, nothing bounds the value from above.
RARELY = 0.005


def _follow(
    model: Seeing, time: float, starts: Array, disturbed: bool, count: int, random: np.random.Generator
) -> Trail:
    """The paths take turns among the `starts`."""
    system, motion, span = model.system, model.motion, (model.system.T - time) / LOOKS
    moments, steps = time + span * look_times(count, random), motion.step_count(span, STEPS_FOR_EACH_CHANGE, 1, 40)
    moments = moments if model.exact_at_the_end else np.vstack([moments, np.full(count, system.T)])
    policy = disturbed_policy(motion, model.best_policy, random, np.ones(count)) if disturbed else model.policy
    walker = Walker(motion, time, starts[:, np.arange(count) % starts.shape[1]], random, accounts=True, policy=policy)
    visited, weights, chosen = [], [], []
    for moment in moments:
        walker.walk(moment, steps)
        visited.append(walker.states)
        weights.append(walker.discount)
        if not disturbed and walker.controls is not None:
            chosen.append(walker.controls)
    time_seen, states_seen, weight = moments.ravel(), np.hstack(visited), np.array(weights)
    # The low side rests on the model's own controls, and the high side on the best ones.
    controls = model.best_controls(time_seen, states_seen) if disturbed else np.hstack(chosen) if chosen else None
    unbounded = controls is not None and np.isnan(controls).any(axis=0).mean() > RARELY
    controls = None if controls is None else motion.or_first(controls, time_seen, states_seen)
    seen = model.see(time_seen, states_seen, Carry.MOTION, controls)
    operator, gap, missed = (one.reshape(moments.shape) for one in (seen.operator, seen.gap, seen.missed))
    if not model.exact_at_the_end:  # There f is set beside the value at T, which may be above the payoff.
        final = seen.value[-count:] - evaluate(system.at_the_end, system.T, walker.states)
        gap = np.vstack([gap[:-1], final])
    stops, residual = seen.stop.reshape(moments.shape) | (moments == system.T), system.T * operator
    residual = np.where(stops, np.minimum(residual, gap), residual)
    flow, missed = ((weight * one * span)[:LOOKS] for one in (operator, missed))
    flow = np.full_like(flow, -np.inf) if unbounded else flow
    return Trail(flow, weight * gap, stops, residual, np.zeros(count, bool), missed)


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
