"""The least value of a quadratic within limits, at many points. It need not be convex. Where there is none, NaN."""

from itertools import product

import numpy as np

from fbr_core.basics.arrays import Array, Mask
from fbr_core.basics.compiled import compiled

MOST_SWEEPS, SETTLED = 3000, 1e-9
# With so few controls, a quadratic that is not convex is descended from every corner.
FEW = 4


@compiled(error_model="numpy")
def _on_a_line(slope: float, curvature: float, here: float, low: float, high: float) -> float:
    """If it is flat, one stays here."""
    if np.isnan(slope + curvature):
        return np.nan
    if curvature > 0:
        return min(max(here - slope / curvature, low), high)
    if curvature == 0:
        best = here if slope == 0 else low if slope > 0 else high
    elif np.isinf(low) or np.isinf(high):
        best = np.inf
    else:
        best = low if slope + curvature * ((low + high) / 2 - here) > 0 else high
    return best if np.isfinite(best) else np.nan


@compiled(error_model="numpy")
def least_of_each(slopes: Array, curvatures: Array, here: Array, low: Array, high: Array) -> Array:
    """For controls that do not act on each other. Every array is [controls, points]."""
    best = np.empty_like(here)
    for i in range(here.shape[0]):
        for j in range(here.shape[1]):
            best[i, j] = _on_a_line(slopes[i, j], curvatures[i, j], here[i, j], low[i, j], high[i, j])
    return best


@compiled(error_model="numpy")
def _descend(slopes: Array, hessian: Array, here: Array, low: Array, high: Array, best: Array) -> float:
    """One control at a time, from `best` and in place. Returns the change in value from `here`."""
    count, now = len(here), slopes.copy()
    for i in range(count):
        now += hessian[i] * (best[i] - here[i])
    for _ in range(MOST_SWEEPS):
        largest = 0.0
        for i in range(count):
            new = _on_a_line(now[i], hessian[i, i], best[i], low[i], high[i])
            if np.isnan(new):
                best[i] = new
                return -np.inf
            move, best[i] = new - best[i], new
            for k in range(count):
                now[k] += hessian[i, k] * move
            largest = max(largest, abs(move))
        if largest <= SETTLED * np.abs(best).max():
            break
    return np.sum((slopes + now) * (best - here)) / 2


@compiled(error_model="numpy")
def _least(
    slopes: Array, hessians: Array, here: Array, low: Array, high: Array, best: Array, convex: Mask, corners: Mask
) -> None:
    for j in range(len(here)):
        least = _descend(slopes[j], hessians[j], here[j], low[j], high[j], best[j])
        if convex[j]:
            continue
        for corner in corners:
            ends = np.where(corner, high[j], low[j])
            other = np.where(np.isfinite(ends), ends, here[j])
            change = _descend(slopes[j], hessians[j], here[j], low[j], high[j], other)
            if change < least:
                least = change
                best[j] = other


def least_together(slopes: Array, hessian: Array, here: Array, low: Array, high: Array) -> Array:
    """`hessian` is [controls, controls, points]."""
    slopes, hessians, here, low, high = (np.ascontiguousarray(one.T) for one in (slopes, hessian, here, low, high))
    sizes, directions = np.linalg.eigh(np.nan_to_num(hessians))
    convex = sizes[:, 0] > 1e-12 * sizes[:, -1]
    along = np.einsum("pij,pi->pj", directions, slopes) / np.where(convex[:, None], sizes, np.inf)
    best = np.clip(here - np.einsum("pij,pj->pi", directions, along), low, high)
    count = here.shape[1]
    corners = list(product((False, True), repeat=count)) if count <= FEW else [[False] * count, [True] * count]
    _least(slopes, hessians, here, low, high, best, convex, np.array(corners))
    return np.where(np.abs(best) < 1e9 * (1 + np.abs(here)), best, np.nan).T
