"""The bracket around a model's value: paths of the dual for the engine's integrals, and the way back to wealth."""

from functools import partial
from typing import NamedTuple

import numpy as np

from fbr_core.basics.arrays import Array
from fbr_core.engine.bracket import LOOKS, Survey, Trail, look_times, survey_paths
from fbr_core.portfolio.answers.points import Points
from fbr_core.portfolio.neural.model import PortfolioModel
from fbr_core.portfolio.problems.drift import DualPaths

# The closed forms hold to this share of wealth.
QUADRATURE_ERROR = 1e-8


class Bracket(NamedTuple):
    """`width` is high - low in the problem's measure of error."""

    low: Array
    high: Array
    width: Array


def _follow(
    model: PortfolioModel, time: float, z: float, start: Array, count: int, random: np.random.Generator
) -> Trail:
    dual, problem, contact = model.dual, model.problem, model.settings.network.form == "contact"
    span = (problem.T - time) / LOOKS
    # Residuals are in proportion to a power of Y, so paths are drawn under that weight. A supremum cannot be.
    tilt, substeps = dual.leading_power * contact, int(np.clip(np.ceil(span * dual.drift.speed), 1, 12))
    moments = time + span * look_times(count, random)
    moments = moments if contact else np.vstack([moments, np.full(count, problem.T)])
    paths, now = DualPaths(np.tile(start, (count, 1)), np.full(count, z)), np.full(count, time)
    states = []
    for moment in moments:
        dt = np.maximum(moment - now, 1e-14)[:, None] / substeps
        paths = dual.drift.walk(paths, now[:, None], dt, random, steps=substeps, tilt=tilt)
        now = moment
        states.append((paths.m, paths.z, np.exp(paths.log_weight - problem.beta * (now - time))))
    all_m, all_z, weight = (np.concatenate(column) for column in zip(*states, strict=True))
    here, tau = model.given(all_m), dual.tau(moments.ravel())
    operator, gap = here.inequality(tau, all_z)
    relative = np.minimum(dual.L * operator, gap) / here.dual.primal_size(tau, all_z)
    stops = (gap <= 0 if contact else gap <= dual.L * operator) | (tau == 0)
    operator, gap, weight, stops, relative = (
        one.reshape(moments.shape) for one in (operator, gap, weight, stops, relative)
    )
    # Convexity is looked at once on each path.
    rows = np.arange(count) % LOOKS * count + np.arange(count)
    at = here.for_rows(rows).dual_value(tau[rows], all_z[rows])
    flow = (weight * operator * dual.pace * span)[:LOOKS]
    return Trail(flow, weight * gap, stops.astype(bool), relative, at.curvature <= at.slope)


def survey(model: PortfolioModel, time: float, z: float, m: Array, paths: int, seed: int) -> Survey:
    if time == model.problem.T or model.needs_no_network:
        return Survey(0.0, 0.0, 0.0, 0.0, True)
    return survey_paths(partial(_follow, model, time, z, m), paths, seed)


def survey_points(model: PortfolioModel, points: Points, paths: int, seed: int) -> list[Survey]:
    """`model` is given the points' drift."""
    starts = zip(points.time.ravel(), np.log(points.dual.ravel()), strict=True)
    return [survey(model, time, z, model.dual.m, paths, seed) for time, z in starts]


def bracket_from(model: PortfolioModel, points: Points, surveys: list[Survey]) -> Bracket:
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


def enclose(model: PortfolioModel, points: Points, low: Array, high: Array) -> Bracket:
    """Stopping now and never stopping are both plans, so the value is no lower than either.

    The bracket always holds the model's own value too, so that its width bounds that value's error.
    """
    time, wealth = points.time.ravel(), points.wealth.ravel()
    scale = np.abs(model.dual.error_scale(time, wealth, points.value.ravel(), points.dual.ravel()))
    for wait in [None] if model.dual.endless else [None, model.problem.T - time]:
        low = np.fmax(low, model.stopping_after(time, wealth, wait).value - QUADRATURE_ERROR * scale)
    low = np.minimum(low, points.value.ravel())
    return Bracket(low, high, (high - low) / scale)


def bracket(model: PortfolioModel, points: Points, paths: int, seed: int) -> Bracket:
    return bracket_from(model, points, survey_points(model, points, paths, seed))
