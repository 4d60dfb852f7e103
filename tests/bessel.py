"""A sharper judge than `fd` for a drift that is learned with `mu_history`, at a few points.

With h the years of returns seen so far, xi = h m is a Brownian motion under the pricing measure, and Y is a function of
h and |xi|. So each starting y gives a stopping problem in |xi| alone, whose grid can be very fine.
"""

from dataclasses import replace

import numpy as np
from scipy.interpolate import RectBivariateSpline

from fbr_core.grids.complementarity import clustered_grid, time_levels
from fbr_core.grids.lanes import solve_obstacle
from fbr_core.portfolio.duals.moving_dual import MovingDual


def _radial_weights(radius, stocks):
    """Half the Laplacian, by finite volumes."""
    faces = (radius[1:] + radius[:-1]) / 2
    flux = np.where(faces > 0, np.abs(faces) ** (stocks - 1), 0) / (2 * np.diff(radius))
    volumes = np.diff(np.maximum(faces, 0) ** stocks) / stocks
    return np.pad(flux[:-1] / volumes, 1), np.pad(flux[1:] / volumes, 1)


def _gain_factors(dual, left, k):
    """Those of g - e at [level, node]. They are smooth and costly, so they are read from splines."""
    times, ks = time_levels(left[-1], 100), np.linspace(k.min(), k.max(), 300)
    rows = dual.given(np.outer(ks, np.eye(dual.problem.stock_count)[0]))
    tables = np.stack([rows.gain_factors(np.full(len(ks), dual.pace * one)) for one in times], axis=1)
    splines = [RectBivariateSpline(times, ks, table, kx=5, ky=5) for table in tables]
    return np.array([[spline(one, row)[0] for one, row in zip(left, k, strict=True)] for spline in splines])


def _premiums(dual, time, m, duals, steps):
    problem, stocks = dual.problem, len(m)
    years, seen = problem.T - time, problem.mu_history + time
    start = seen * np.linalg.norm(m)
    reach = (8 + np.sqrt(stocks)) * np.sqrt(years) + 2 * (1 - dual.q.min()) * years * start / seen
    faces = clustered_grid(max(start - reach, 0), start + reach, np.array([start]), np.sqrt(years), 2 * steps + 1)
    radius = (faces[1:] + faces[:-1]) / 2
    radius = np.insert(radius, 0, 2 * faces[0] - radius[0])

    left = time_levels(years, steps)
    h = (seen + years - left)[:, None]
    rise = (problem.beta - problem.r) * (h - seen) + (stocks * np.log(h / seen) - radius**2 / h + start**2 / seen) / 2
    gains = _gain_factors(dual, left, radius / h) * dual.powers(rise) * np.exp(-rise)

    weights, near, found = _radial_weights(radius, stocks), np.argsort(np.abs(radius - start))[:4], []
    for y in duals:
        table, _ = solve_obstacle(left, *weights, 0 * radius + problem.r, 0 * radius, np.tensordot(y**dual.q, gains, 1))
        found.append(np.polyfit(radius[near] - start, table[-1, near], 3)[-1])
    return np.array(found)


def bessel_points(problem, points, drift=None, steps=1000):
    """`points`, all at one time, with the right values. They are taken at the given y, whose error counts squared."""
    dual, time, y = MovingDual(problem), float(points.time[0]), points.dual
    m = np.linalg.solve(dual.drift.root, np.atleast_1d(problem.mu if drift is None else drift) - problem.r)
    rough, close = (_premiums(dual, time, m, y, count) for count in (steps, 2 * steps))
    at = dual.tau(points.time), np.log(y)
    waiting = dual.given(m).never_stop(*at).value + close + (close - rough) / 3
    return replace(points, value=np.maximum(waiting, dual.given(m).payoff(*at).value) + y * points.wealth)
