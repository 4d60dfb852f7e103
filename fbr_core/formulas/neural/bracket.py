"""The bracket around a model's value: paths of the states, for the engine's integrals."""

from functools import partial

import numpy as np

from fbr_core.basics.arrays import Array
from fbr_core.engine.bracket import LOOKS, Survey, Trail, look_times, survey_paths
from fbr_core.engine.jets import Carry
from fbr_core.formulas.language.tree import evaluate
from fbr_core.formulas.neural.model import Seeing
from fbr_core.formulas.problems.walker import Walker

STEPS_FOR_EACH_CHANGE = 12


def _follow(model: Seeing, time: float, starts: Array, count: int, random: np.random.Generator) -> Trail:
    """The paths take turns among the `starts`."""
    system, motion, span = model.system, model.motion, (model.system.T - time) / LOOKS
    moments, steps = time + span * look_times(count, random), motion.step_count(span, STEPS_FOR_EACH_CHANGE, 1, 40)
    moments = moments if model.exact_at_the_end else np.vstack([moments, np.full(count, system.T)])
    walker = Walker(motion, time, starts[:, np.arange(count) % starts.shape[1]], random, accounts=True)
    visited, weights = [], []
    for moment in moments:
        walker.walk(moment, steps)
        visited.append(walker.states)
        weights.append(walker.discount)
    seen, weight = model.see(moments.ravel(), np.hstack(visited), Carry.MOTION), np.array(weights)
    operator, gap, missed = (one.reshape(moments.shape) for one in (seen.operator, seen.gap, seen.missed))
    if not model.exact_at_the_end:  # There f is set beside the value at T, which may be above the payoff.
        final = seen.value[-count:] - evaluate(system.at_the_end, system.T, walker.states)
        gap = np.vstack([gap[:-1], final])
    stops, residual = seen.stop.reshape(moments.shape) | (moments == system.T), system.T * operator
    residual = np.where(stops, np.minimum(residual, gap), residual)
    flow, missed = ((weight * one * span)[:LOOKS] for one in (operator, missed))
    return Trail(flow, weight * gap, stops, residual, np.zeros(count, bool), missed)


def survey(model: Seeing, time: float, starts: Array, paths: int, seed: int) -> Survey:
    """Of the mean over `starts`, [states, points]. The residual is G[f] T, in money."""
    with np.errstate(all="ignore"):
        return survey_paths(partial(_follow, model, time, starts), paths, seed)
