"""One time step of an obstacle problem in (k, z), by alternating directions.

The scheme is the modified one of Craig and Sneyd. Each of its solves along z takes the obstacle exactly, by Brennan
and Schwartz's sweep from either end. Arrays are [k, z]. The two ends in z hold given values, and the two in k see only
the drift.
"""

import numpy as np

from fbr_core.arrays import Array
from fbr_core.compiled import compiled

# The least implicitness that is stable when, as here, one noise drives both directions.
THETA = 1 / 3


def stencils(nodes: Array) -> tuple[Array, Array]:
    """The weights of the node before, the node and the node after, for the first and the second derivative."""
    before, after = np.diff(nodes)[:-1], np.diff(nodes)[1:]
    span = before + after
    first = np.array([-after / (before * span), (after - before) / (before * after), before / (after * span)])
    second = 2 * np.array([1 / (before * span), -1 / (before * after), 1 / (after * span)])
    return np.pad(first, ((0, 0), (1, 1))), np.pad(second, ((0, 0), (1, 1)))


@compiled(fastmath={"contract"}, error_model="numpy")
def _apply(p: Array, along_z: Array, along_k: Array, slope: Array, cross: Array, out: Array) -> None:
    """The mixed term, the z terms and the k terms. `along_z` is [3, k, z], `along_k` and `cross` are [3, k]."""
    rows, columns = p.shape
    for j in range(rows):
        low, here, high = p[max(j - 1, 0)], p[j], p[min(j + 1, rows - 1)]
        c0, c1, c2, k0, k1, k2 = cross[0, j], cross[1, j], cross[2, j], along_k[0, j], along_k[1, j], along_k[2, j]
        for i in range(1, columns - 1):
            out[0, j, i] = (
                slope[0, i] * (c0 * low[i - 1] + c1 * here[i - 1] + c2 * high[i - 1])
                + slope[1, i] * (c0 * low[i] + c1 * here[i] + c2 * high[i])
                + slope[2, i] * (c0 * low[i + 1] + c1 * here[i + 1] + c2 * high[i + 1])
            )
        for i in range(1, columns - 1):
            out[1, j, i] = along_z[0, j, i] * here[i - 1] + along_z[1, j, i] * here[i] + along_z[2, j, i] * here[i + 1]
        for i in range(1, columns - 1):
            out[2, j, i] = k0 * low[i] + k1 * here[i] + k2 * high[i]


@compiled(fastmath={"contract"}, error_model="numpy")
def _solve_along_k(p: Array, along_k: Array, dt: float) -> None:
    """In place: p becomes (1 - dt along_k)^-1 p."""
    rows, columns = p.shape
    ratios = np.zeros(rows + 1)
    for j in range(rows):
        lower = dt * along_k[0, j]
        pivot = 1 / (1 - dt * along_k[1, j] - lower * ratios[j])
        ratios[j + 1], before, here = dt * along_k[2, j] * pivot, p[max(j - 1, 0)], p[j]
        for i in range(1, columns - 1):
            here[i] = (here[i] + lower * before[i]) * pivot
    for j in range(rows - 2, -1, -1):
        here, after = p[j], p[j + 1]
        for i in range(1, columns - 1):
            here[i] += ratios[j + 1] * after[i]


@compiled(fastmath={"contract"}, error_model="numpy")
def _solve_along_z(load: Array, obstacle: Array, along_z: Array, dt: float, p: Array, push: Array) -> None:
    """The least p above the obstacle with (1 - dt along_z) p = load + push, where `push` is not negative.

    A sweep is exact where the obstacle is met only behind it, and too low elsewhere, so the higher of the two counts.
    """
    rows, columns = p.shape
    last, ratio, part = columns - 1, np.zeros((2, columns)), np.empty((2, columns))
    for j in range(rows):
        below, middle, above, own, floor, out = along_z[0, j], along_z[1, j], along_z[2, j], load[j], obstacle[j], p[j]
        part[0, 0], part[1, last] = own[0], own[last]
        for i in range(1, last):
            back = last - i
            first = 1 / (1 - dt * (middle[i] + below[i] * ratio[0, i - 1]))
            second = 1 / (1 - dt * (middle[back] + above[back] * ratio[1, back + 1]))
            ratio[0, i], part[0, i] = dt * above[i] * first, (own[i] + dt * below[i] * part[0, i - 1]) * first
            ratio[1, back] = dt * below[back] * second
            part[1, back] = (own[back] + dt * above[back] * part[1, back + 1]) * second
        part[0, last], part[1, 0] = own[last], own[0]
        for i in range(1, last):
            back = last - i
            part[0, back] = max(part[0, back] + ratio[0, back] * part[0, back + 1], floor[back])
            part[1, i] = max(part[1, i] + ratio[1, i] * part[1, i - 1], floor[i])
        for i in range(columns):
            out[i] = max(part[0, i], part[1, i])
        for i in range(1, last):
            excess = out[i] - dt * (below[i] * out[i - 1] + middle[i] * out[i] + above[i] * out[i + 1]) - own[i]
            push[j, i] = max(excess, 0.0) if out[i] == floor[i] else 0.0


def advance(
    p: Array, force: Array, obstacle: Array, along_z: Array, along_k: Array, slope: Array, cross: Array, dt: float
) -> Array:
    """The next level. `force` is what holds p above the obstacle, and is changed in place."""
    old, new, result, push = np.zeros((3, *p.shape)), np.zeros((3, *p.shape)), np.empty_like(p), dt * force
    _apply(p, along_z, along_k, slope, cross, old)
    start = p + dt * (old[0] + old[1] + (1 - THETA) * old[2])
    for stage in range(2):
        if stage:
            _apply(result - p, along_z, along_k, slope, cross, new)
            start += dt * (new[0] / 2 + (0.5 - THETA) * (new[1] + new[2]))
        # The solve along k sees the last known force, which the solve along z then replaces.
        load = start + push
        _solve_along_k(load, along_k, THETA * dt)
        load -= push + THETA * dt * old[1]
        load[:, [0, -1]] = np.maximum(obstacle[:, [0, -1]], 0)
        _solve_along_z(load, obstacle, along_z, THETA * dt, result, push)
    force[:] = push / dt
    return result
