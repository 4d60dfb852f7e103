"""One time step of an obstacle problem in (z, k), by an alternating direction implicit (ADI) scheme.

The scheme is the modified one of Craig and Sneyd (in 't Hout and Welfert, Applied Numerical Mathematics 59, 2009).
Each of its solves along z takes the obstacle exactly, by Brennan and Schwartz's sweep from either end. Arrays
are [z, k], so that those sweeps run for all k at once. The two ends in z hold given values, and the two
in k see only the drift.
"""

from typing import NamedTuple

import numpy as np

from fbr_core.basics.arrays import Array
from fbr_core.basics.compiled import compiled

# The least implicitness that is stable when, as here, one noise drives both directions.
THETA = 1 / 3
# Lines that a solve along k takes together, so that no sweep waits for its own last result.
LINES = 8

_compile = compiled(fastmath={"contract"}, error_model="numpy")


class AlongZ(NamedTuple):
    """The z terms weigh three neighbouring nodes by first[:, z] by_first[z, k] + second[:, z] by_second[z, k].

    Here and for the k terms, a field that does not change with z may have just one row.
    """

    first: Array
    second: Array
    by_first: Array
    by_second: Array


def stencils(nodes: Array) -> tuple[Array, Array]:
    """The weights of the node before, the node and the node after, for the first and the second derivative."""
    before, after = np.diff(nodes)[:-1], np.diff(nodes)[1:]
    span = before + after
    first = np.array([-after / (before * span), (after - before) / (before * after), before / (after * span)])
    second = 2 * np.array([1 / (before * span), -1 / (before * after), 1 / (after * span)])
    return np.pad(first, ((0, 0), (1, 1))), np.pad(second, ((0, 0), (1, 1)))


@compiled(inline="always")
def _row(field: Array, i: int) -> Array:
    return field[min(i, len(field) - 1)]


@_compile
def _add_across(line: Array, weights: Array, share: float, out: Array) -> None:
    """Add `share` of a three-point stencil along k."""
    last = len(line) - 1
    out[0] += share * (weights[1, 0] * line[0] + weights[2, 0] * line[1])
    for j in range(last - 1):
        out[j + 1] += share * (
            weights[0, j + 1] * line[j] + weights[1, j + 1] * line[j + 1] + weights[2, j + 1] * line[j + 2]
        )
    out[last] += share * (weights[0, last] * line[last - 1] + weights[1, last] * line[last])


@_compile
def _add_terms(
    p: Array, along_z: AlongZ, along_k: Array, slope: Array, cross: Array, shares: Array, total: Array, in_z: Array
) -> None:
    """Add the mixed, z and k terms of p to `total`, each times its share. The z terms are also left in `in_z`."""
    firsts, seconds, by_first, by_second = along_z
    p_z = np.empty(p.shape[1])
    for i in range(1, len(p) - 1):
        low, here, high, own, out = p[i - 1], p[i], p[i + 1], in_z[i], total[i]
        a0, a1, a2 = firsts[0, i], firsts[1, i], firsts[2, i]
        b0, b1, b2 = seconds[0, i], seconds[1, i], seconds[2, i]
        weight, variance, row = _row(by_first, i), _row(by_second, i), min(i, len(along_k) - 1)
        s0, s1, s2, share = slope[0, i], slope[1, i], slope[2, i], shares[1]
        for j in range(len(here)):
            p_z[j] = s0 * low[j] + s1 * here[j] + s2 * high[j]
        for j in range(len(here)):
            bend = b0 * low[j] + b1 * here[j] + b2 * high[j]
            own[j] = weight[j] * (a0 * low[j] + a1 * here[j] + a2 * high[j]) + variance[j] * bend
        for j in range(len(here)):
            out[j] += share * own[j]
        _add_across(p_z, cross[row], shares[0], out)
        _add_across(here, along_k[row], shares[2], out)


@_compile
def _solve_along_k(start: Array, push: Array, in_z: Array, along_k: Array, dt: float, load: Array) -> None:
    """The load of the solve along z. This one sees the last known push, which that one then replaces."""
    rows, columns = start.shape
    ratios, pivots, lowers = np.zeros((columns + 1, LINES)), np.zeros((columns, LINES)), np.zeros((columns, LINES))
    lines = np.zeros((columns + 2, LINES))
    for first in range(0, rows, LINES):
        count = min(LINES, rows - first)
        for j in range(columns if first == 0 or len(along_k) > 1 else 0):
            for b in range(LINES):
                row = min(first + b, len(along_k) - 1)
                lowers[j, b] = dt * along_k[row, 0, j]
                pivots[j, b] = 1 / (1 - dt * along_k[row, 1, j] - lowers[j, b] * ratios[j, b])
                ratios[j + 1, b] = dt * along_k[row, 2, j] * pivots[j, b]
        for b in range(count):
            own, extra = start[first + b], push[first + b]
            for j in range(columns):
                lines[j + 1, b] = own[j] + extra[j]
        for j in range(columns):
            for b in range(LINES):
                lines[j + 1, b] = (lines[j + 1, b] + lowers[j, b] * lines[j, b]) * pivots[j, b]
        for back in range(columns):
            j = columns - back
            for b in range(LINES):
                lines[j, b] += ratios[j, b] * lines[j + 1, b]
        for b in range(count):
            out, extra, own = load[first + b], push[first + b], in_z[first + b]
            for j in range(columns):
                out[j] = lines[j + 1, b] - extra[j] - dt * own[j]


@_compile
def _sweep(load: Array, obstacle: Array, along_z: AlongZ, dt: float, step: int, ratio: Array, p: Array) -> None:
    """Eliminate in the direction of `step`, and substitute back with the obstacle."""
    firsts, seconds, by_first, by_second = along_z
    last = len(p) - 1
    first, end = (0, last) if step > 0 else (last, 0)
    for i in (first, end):
        ratio[i], p[i] = 0.0, np.maximum(obstacle[i], 0)
    for i in range(first + step, end, step):
        a0, a1, a2 = dt * firsts[1 - step, i], dt * firsts[1, i], dt * firsts[1 + step, i]
        b0, b1, b2 = dt * seconds[1 - step, i], dt * seconds[1, i], dt * seconds[1 + step, i]
        own, known, part, last_ratio, new_ratio = load[i], p[i - step], p[i], ratio[i - step], ratio[i]
        weight, variance = _row(by_first, i), _row(by_second, i)
        for j in range(len(own)):
            behind = a0 * weight[j] + b0 * variance[j]
            pivot = 1 / (1 - a1 * weight[j] - b1 * variance[j] - behind * last_ratio[j])
            new_ratio[j], part[j] = (a2 * weight[j] + b2 * variance[j]) * pivot, (own[j] + behind * known[j]) * pivot
    for i in range(end - step, first, -step):
        part, known, new_ratio, floor = p[i], p[i + step], ratio[i], obstacle[i]
        for j in range(len(part)):
            part[j] = max(part[j] + new_ratio[j] * known[j], floor[j])


@_compile
def _solve_along_z(
    load: Array, obstacle: Array, along_z: AlongZ, dt: float, work: Array, p: Array, push: Array
) -> None:
    """The least p above the obstacle with (1 - dt along_z) p = load + push, where `push` is not negative.

    A sweep is exact where the obstacle is met only behind it, and too low elsewhere, so the higher of the two counts.
    """
    firsts, seconds, by_first, by_second = along_z
    _sweep(load, obstacle, along_z, dt, 1, work[0], p)
    _sweep(load, obstacle, along_z, dt, -1, work[0], work[1])
    for i in range(len(p) - 1):
        high, other = p[i + 1], work[1, i + 1]
        for j in range(len(high)):
            high[j] = max(high[j], other[j])
        if i:
            low, here, own, floor, out = p[i - 1], p[i], load[i], obstacle[i], push[i]
            a0, a1, a2 = dt * firsts[0, i], dt * firsts[1, i], dt * firsts[2, i]
            weight, variance = _row(by_first, i), _row(by_second, i)
            b0, b1, b2 = dt * seconds[0, i], dt * seconds[1, i], dt * seconds[2, i]
            for j in range(len(here)):
                bend = b0 * low[j] + b1 * here[j] + b2 * high[j]
                excess = here[j] - own[j] - weight[j] * (a0 * low[j] + a1 * here[j] + a2 * high[j]) - variance[j] * bend
                out[j] = max(excess, 0.0) * (here[j] == floor[j])


class PlaneTerms(NamedTuple):
    """`along_k` and `cross` are [z, 3, k]: the weights of the k terms, and of the mixed term's derivative in k."""

    along_z: AlongZ
    along_k: Array
    cross: Array
    source: Array | None = None


class AdiStepper:
    """Holds p, which starts at 0, and the force that keeps it above the obstacle. `slope` is the stencil of p_z."""

    def __init__(self, force: Array, slope: Array) -> None:
        self.p, self._slope = np.zeros(force.shape), slope
        self._push, self._last_dt, self._work = np.array(force, order="C"), 1.0, np.zeros((6, *force.shape))

    def advance(self, obstacle: Array, plane: PlaneTerms, dt: float) -> None:
        along_z, along_k, cross, source = plane
        start, load, in_z, result = self._work[:4]
        spare, terms = self._work[4:], (along_z, along_k, self._slope, cross)

        def solve(out: Array) -> None:
            _solve_along_k(start, self._push, in_z, along_k, THETA * dt, load)
            _solve_along_z(load, obstacle, along_z, THETA * dt, spare, out, self._push)

        self._push *= dt / self._last_dt
        start[:], self._last_dt = self.p if source is None else self.p + dt * source, dt
        _add_terms(self.p, *terms, dt * np.array([1, 1, 1 - THETA]), start, in_z)
        solve(result)
        result -= self.p
        _add_terms(result, *terms, dt * np.array([0.5, 0.5 - THETA, 0.5 - THETA]), start, spare[0])
        solve(self.p)
