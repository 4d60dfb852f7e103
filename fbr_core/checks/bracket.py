"""Bounds on the value from a model's own residual, in any number of dimensions.

Let s be the first time that the model stops, and let all terms be discounted. By Ito's formula,

    v >= f - E int_0^s G[f]^+ dt - E (f - g)^+ at s         the model's own rule is one way to stop
    v <= f + E int_0^T G[f]^- dt + E sup (g - f)^+          no rule earns more than a supermartingale above g

In the contact form f >= g, with equality where it stops, so only the integrals remain. A path is looked at once in
each of `LOOKS` equal spans, at a random moment, which has no bias. A stop between two looks is missed, which only adds
to the first integral.
"""

from typing import NamedTuple

import numpy as np

from fbr_core.arrays import Array, chunks
from fbr_core.neural.model import Model
from fbr_core.points import Points

LOOKS = 24
BLOCK_PATHS = 512
STANDARD_ERRORS = 4.0
# Covers the steps' error in the law of a reverting drift, which is a few per cent of the residual at most.
MARGIN = 1.1
# The closed forms hold to this share of wealth.
QUADRATURE_ERROR = 1e-8


class Bracket(NamedTuple):
    """`width` is high - low in the problem's measure of error."""

    low: Array
    high: Array
    width: Array


class Survey(NamedTuple):
    """What the paths from one start met: how far v may lie below and above f, and the relative residual."""

    below: float
    above: float
    residual_rms: float
    residual_max: float
    convex: bool


def _block(model: Model, time: float, z: float, start: Array, count: int, random: np.random.Generator) -> Array:
    """For each path: the two sides, the relative residual's mean square and largest size, and any concavity."""
    dual, problem, contact = model.dual, model.problem, model.settings.network.form == "contact"
    span = (problem.T - time) / LOOKS
    # Residuals are in proportion to a power of Y, so paths are drawn under that weight. A supremum cannot be.
    tilt, substeps = dual.leading_power * contact, int(np.clip(np.ceil(span * dual.drift.speed), 1, 12))
    moments = time + span * (np.arange(LOOKS)[:, None] + random.random((LOOKS, count)))
    moments = moments if contact else np.vstack([moments, np.full(count, problem.T)])
    m, now, log_y, log_weight = np.tile(start, (count, 1)), np.full(count, time), np.full(count, z), np.zeros(count)
    states = []
    for moment in moments:
        dt = np.maximum(moment - now, 1e-14)[:, None] / substeps
        for step in range(substeps):
            noise = np.sqrt(dt) * random.standard_normal(m.shape)
            shock = noise - tilt * m * dt
            log_weight = log_weight + np.sum((noise**2 - shock**2) / (2 * dt), axis=1)
            m, change = dual.drift.step(now[:, None] + step * dt, m, dt, shock)
            log_y = log_y + change
        now = moment
        states.append((m, log_y, np.exp(log_weight - problem.beta * (now - time))))
    all_m, all_z, weight = (np.concatenate(column) for column in zip(*states, strict=True))
    here, tau = model.given(all_m), dual.tau(moments.ravel())
    operator, gap = here.inequality(tau, all_z)
    relative = np.minimum(dual.L * operator, gap) / here.dual.primal_size(tau, all_z)
    stops = (gap <= 0 if contact else gap <= dual.L * operator) | (tau == 0)
    operator, gap, weight, stops, relative = (
        one.reshape(moments.shape) for one in (operator, gap, weight, stops, relative)
    )
    waiting, flow = np.cumsum(stops, axis=0) == 0, (weight * operator * dual.pace * span)[:LOOKS]
    below = np.sum(waiting[:LOOKS] * np.maximum(flow, 0), axis=0) + np.max(stops * weight * np.maximum(gap, 0), axis=0)
    above = np.sum(np.maximum(-flow, 0), axis=0) + np.max(weight * np.maximum(-gap, 0), axis=0)
    # Convexity is looked at once on each path.
    rows = np.arange(count) % LOOKS * count + np.arange(count)
    at = here.for_rows(rows).dual_value(tau[rows], all_z[rows])
    return np.array(
        [below, above, np.mean(relative**2, axis=0), np.abs(relative).max(axis=0), at.curvature <= at.slope]
    )


def survey(model: Model, time: float, z: float, m: Array, paths: int, seed: int) -> Survey:
    if time == model.problem.T or model.needs_no_network:
        return Survey(0.0, 0.0, 0.0, 0.0, True)
    blocks = enumerate(chunks(paths, BLOCK_PATHS))
    found = np.hstack(
        [_block(model, time, z, m, part.stop - part.start, np.random.default_rng([seed, i])) for i, part in blocks]
    )
    found = np.where(np.isnan(found), np.inf, found)
    with np.errstate(invalid="ignore", over="ignore"):
        sides = MARGIN * (found[:2].mean(axis=1) + STANDARD_ERRORS * found[:2].std(axis=1, ddof=1) / np.sqrt(paths))
    below, above = np.nan_to_num(sides, nan=np.inf, posinf=np.inf)
    return Survey(
        float(below), float(above), float(np.sqrt(found[2].mean())), float(found[3].max()), not found[4].any()
    )


def survey_points(model: Model, points: Points, paths: int, seed: int) -> list[Survey]:
    """`model` is given the points' drift."""
    starts = zip(points.time.ravel(), np.log(points.dual.ravel()), strict=True)
    return [survey(model, time, z, model.dual.m, paths, seed) for time, z in starts]


def bracket_from(model: Model, points: Points, surveys: list[Survey]) -> Bracket:
    """From the dual to the value, which is a minimum over y. It may lie at another y, which lowers the low side."""
    time, wealth, value, y = (one.ravel() for one in (points.time, points.wealth, points.value, points.dual))
    dual, scale = model.dual, model.dual.error_scale(time, wealth, value, y)
    below, above = np.array(surveys)[:, :2].T + QUADRATURE_ERROR * scale
    tau = dual.tau(time)
    at = model.dual_value(tau, np.log(y))
    if model.settings.network.form != "contact":
        below = below + at.stop * np.maximum(at.value - dual.payoff(tau, np.log(y)).value, 0)
    # An error of this size can change over one layer's width at the fastest.
    slope = (below + above) / np.clip(np.sqrt(2 * tau), 1e-3, 0.5)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        low = value - below - slope**2 / (2 * np.maximum(at.curvature - at.slope, 0))
    return enclose(model, points, low, value + above)


def enclose(model: Model, points: Points, low: Array, high: Array) -> Bracket:
    """Stopping now and never stopping are both plans, so the value is no lower than either.

    The bracket always holds the model's own value too, so that its width bounds that value's error.
    """
    time, wealth = points.time.ravel(), points.wealth.ravel()
    scale = np.abs(model.dual.error_scale(time, wealth, points.value.ravel(), points.dual.ravel()))
    for wait in [None] if model.dual.endless else [None, model.problem.T - time]:
        low = np.fmax(low, model.stopping_after(time, wealth, wait).value - QUADRATURE_ERROR * scale)
    low = np.minimum(low, points.value.ravel())
    return Bracket(low, high, (high - low) / scale)


def bracket(model: Model, points: Points, paths: int, seed: int) -> Bracket:
    return bracket_from(model, points, survey_points(model, points, paths, seed))
