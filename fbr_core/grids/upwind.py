"""Differences along one axis, and the monotone weights of variance p_xx / 2 + drift p_x.

Central differences are used wherever their weights are not negative, and elsewhere the upwind one (Wang and Forsyth,
SIAM Journal on Numerical Analysis 46, 2008). That adds a variance, which would make the scheme first order. So it is
taken out again at a known level's curvature, under the minmod limiter: a deferred correction.

At the two ends there is no diffusion, and only a drift that points inwards counts.
"""

from typing import NamedTuple

import numpy as np

from fbr_core.basics.arrays import Array
from fbr_core.basics.compiled import compiled

_compile = compiled(error_model="numpy")


class Weights(NamedTuple):
    """Of p[i - 1] - p[i] and of p[i + 1] - p[i], with the variance that upwinding has `added`."""

    lower: Array
    upper: Array
    added: Array


def spacings(nodes: Array) -> tuple[Array, Array]:
    """Along the first axis: the distance to the node before and to the node after, which is 0 where there is none."""
    steps, nothing = np.diff(nodes, axis=0), np.zeros_like(nodes[:1])
    return np.concatenate([nothing, steps]), np.concatenate([steps, nothing])


@_compile
def _weigh(before: Array, after: Array, variance: Array, drift: Array, found: Array) -> None:
    """`variance` and `drift` have a row for each time."""
    for row in range(len(variance)):
        for i in range(len(before)):
            back, ahead, pull = before[i], after[i], drift[row, i]
            own = variance[row, i] if back * ahead > 0 else 0.0
            diffusion = max(own, -pull * back, pull * ahead)
            share = 1 / (back + ahead)
            found[0, row, i] = (diffusion - pull * ahead) * share / back if back > 0 else 0.0
            found[1, row, i] = (diffusion + pull * back) * share / ahead if ahead > 0 else 0.0
            found[2, row, i] = diffusion - own


def weights(before: Array, after: Array, variance: Array | float, drift: Array | float) -> Weights:
    """The variance and the drift may have one more axis in front."""
    shape = np.broadcast(before, variance, drift).shape
    given = np.empty((2, *shape))
    given[0], given[1] = variance, drift
    variances, drifts = given.reshape(2, -1, before.size)
    found = np.empty((3, *variances.shape))
    _weigh(before.ravel(), after.ravel(), variances, drifts, found)
    return Weights(*found.reshape(3, *shape))


@compiled(inline="always")
def minmod(first: float, second: float, third: float) -> float:
    """The least in size, or 0 unless all have one sign."""
    return max(min(first, second, third), 0.0) + min(max(first, second, third), 0.0)


class Differences(NamedTuple):
    """`down` and `up` are p[i - 1] - p[i] and p[i + 1] - p[i]. An end has a one-sided slope and no curvature."""

    down: Array
    up: Array
    slope: Array
    curvature: Array
    limited: Array


@_compile
def _differences(nodes: Array, p: Array) -> Array:
    """`p` is [lines, nodes]."""
    found, last = np.zeros((5, *p.shape)), len(nodes) - 1
    for line in range(len(p)):
        down, up, slope, curvature, limited = (
            found[0, line],
            found[1, line],
            found[2, line],
            found[3, line],
            found[4, line],
        )
        for i in range(last):
            up[i] = p[line, i + 1] - p[line, i]
            down[i + 1] = -up[i]
        for i in range(1, last):
            before, after = nodes[i] - nodes[i - 1], nodes[i + 1] - nodes[i]
            back, ahead = -down[i] / before, up[i] / after
            slope[i] = (back * after + ahead * before) / (before + after)
            curvature[i] = 2 * (ahead - back) / (before + after)
        slope[0] = up[0] / (nodes[1] - nodes[0])
        slope[last] = -down[last] / (nodes[last] - nodes[last - 1])
        for i in range(last + 1):
            j = min(max(i, 2), last - 2)
            limited[i] = minmod(curvature[j - 1], curvature[j], curvature[j + 1])
    return found


def differences(nodes: Array, p: Array, axis: int = -1) -> Differences:
    """Along one axis of p. Each comes back flat."""
    lines = p.swapaxes(axis, -1)
    found = _differences(nodes, np.ascontiguousarray(lines).reshape(-1, len(nodes))).reshape(5, *lines.shape)
    return Differences(*found.swapaxes(axis if axis < 0 else axis + 1, -1).reshape(5, -1))
