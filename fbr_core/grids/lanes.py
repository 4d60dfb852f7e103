"""Backward steps on one state, for many obstacle problems at once. Each problem is a *lane*.

    p_tau = lower (p[i-1] - p[i]) + upper (p[i+1] - p[i]) - rate p + source,   unless the obstacle is higher

A tridiagonal sweep is one long chain of divisions. So arrays are [node, lane], and the compiler turns the innermost
loop into vector instructions. The steps are BDF2's. The obstacle is taken inside the sweep (Brennan and Schwartz,
Journal of Finance 32, 1977), which is exact if it is met only at the end where the substitution begins. Each step
checks that, and a lane that fails takes policy iteration.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from fbr_core.basics.arrays import Array, Indices, Mask, chunks
from fbr_core.basics.compiled import compiled
from fbr_core.basics.errors import SolverError
from fbr_core.grids.complementarity import HELD, NO_OBSTACLE, bdf2, solve_level
from fbr_core.grids.upwind import minmod

# So many lanes keep the processor busy, and stay in its cache.
LANES = 16
# While the sweep fails in every lane, as when one stops on both sides, it is tried only once in so many steps.
RETRY = 8

_compile = compiled(fastmath={"contract"}, error_model="numpy", nogil=True)


class Lanes(NamedTuple):
    """Each is [levels, nodes, lanes], or has one level if it does not change with time."""

    lower: Array
    upper: Array
    added: Array
    rate: Array
    source: Array
    obstacle: Array


@compiled(inline="always", error_model="numpy")
def _curvature(nodes: Array, p: Array, i: int, lane: int) -> float:
    back = (p[i, lane] - p[i - 1, lane]) / (nodes[i, lane] - nodes[i - 1, lane])
    ahead = (p[i + 1, lane] - p[i, lane]) / (nodes[i + 1, lane] - nodes[i, lane])
    return 2 * (ahead - back) / (nodes[i + 1, lane] - nodes[i - 1, lane])


@_compile
def _correct(nodes: Array, added: Array, upwinded: Indices, known: Array, load: Array) -> None:
    """The deferred correction that `upwind` describes."""
    for i in upwinded:
        j = min(max(i, 2), len(nodes) - 3)
        for lane in range(load.shape[1]):
            below, here = _curvature(nodes, known, j - 1, lane), _curvature(nodes, known, j, lane)
            load[i, lane] -= added[i, lane] / 2 * minmod(below, here, _curvature(nodes, known, j + 1, lane))


@_compile
def _sweep_one(
    behind: Array, ahead: Array, rate: Array, own: float, load: Array, floor: Array, ratio: Array, p: Array
) -> float:
    """`_sweep` for a single lane, whose chain stays in the registers. A view may run in either direction."""
    share = part = 0.0
    for i in range(len(p)):
        pivot = 1 / (own + rate[i] + behind[i] + ahead[i] - behind[i] * share)
        ratio[i] = share = ahead[i] * pivot
        p[i] = part = (load[i] + behind[i] * part) * pivot
    free = wrong = value = 0.0
    for i in range(len(p) - 1, -1, -1):
        value = p[i] + ratio[i] * value
        wrong = max(wrong, min(floor[i] - value, free))
        free = max(free, value - floor[i])
        p[i] = value = max(value, floor[i])
    return wrong


@_compile
def _sweep(
    behind: Array, ahead: Array, rate: Array, own: Array, load: Array, floor: Array, step: int, ratio: Array, p: Array
) -> Array:
    """Eliminate in the direction of `step`, and substitute back with the obstacle.

    Returns for each lane by how much the obstacle was met after it had been left, which is 0 if the sweep is exact.
    """
    size, lanes = p.shape
    free, wrong = np.zeros(lanes), np.zeros(lanes)
    if lanes == 1:
        wrong[0] = _sweep_one(
            behind[::step, 0],
            ahead[::step, 0],
            rate[::step, 0],
            own[0],
            load[::step, 0],
            floor[::step, 0],
            ratio[:, 0],
            p[::step, 0],
        )
        return wrong
    first, last = (0, size - 1) if step > 0 else (size - 1, 0)
    shares, carried = np.zeros(lanes), np.zeros(lanes)
    for i in range(first, last + step, step):
        for lane in range(lanes):
            back = behind[i, lane]
            pivot = 1 / (own[lane] + rate[i, lane] + back + ahead[i, lane] - back * shares[lane])
            ratio[i, lane] = shares[lane] = ahead[i, lane] * pivot
            p[i, lane] = carried[lane] = (load[i, lane] + back * carried[lane]) * pivot
    for i in range(last, first - step, -step):
        for lane in range(lanes):
            value, lowest = p[i, lane] + ratio[i, lane] * carried[lane], floor[i, lane]
            wrong[lane] = max(wrong[lane], min(lowest - value, free[lane]))
            free[lane] = max(free[lane], value - lowest)
            p[i, lane] = carried[lane] = max(value, lowest)
    return wrong


@_compile
def mark_stops(lower: Array, upper: Array, rate: Array, gain: Array, floor: Array, p: Array, stops: Mask) -> None:
    """Of the nodes that touch the obstacle, those where waiting would cost more than rounding.

    Elsewhere waiting is as good, as with a worthless option. `gain` is the source less the obstacle's rise with tau.
    """
    last = len(p) - 1
    for i in range(last + 1):
        if p[i] <= floor[i]:
            cost = lower[i] * (floor[i] - floor[max(i - 1, 0)]) + upper[i] * (floor[i] - floor[min(i + 1, last)])
            stops[i] = cost + rate[i] * floor[i] - gain[i] > 1e-14 * (lower[i] + upper[i]) * abs(floor[i])
    for end, beside in ((0, 1), (last, last - 1)):
        stops[end] = stops[beside] if rate[end] >= HELD else stops[end]


@_compile
def _at(field: Array, n: int) -> Array:
    return field[min(n, len(field) - 1)]


@_compile
def _march(tau: Array, nodes: Array, terms: Lanes, first: Array, stride: int, kept: Array, stops: Mask) -> bool:
    """`tau` is [levels, lanes]. Every `stride`-th level goes into `kept`, and into `stops` unless that is empty."""
    size, lanes = first.shape
    older, last, new = first.copy(), first.copy(), np.empty_like(first)
    load, ratio, factors = np.empty_like(first), np.empty_like(first), np.empty((3, lanes))
    guess, guessed_at, upwinded = np.zeros((lanes, size), dtype=np.bool_), np.zeros(lanes), np.empty(0, dtype=np.intp)
    rounding = np.array([1e-13 * abs(first[size // 2, lane]) + 1e-100 for lane in range(lanes)])
    step = -1
    for n in range(1, len(tau)):
        lower, upper, added, rate = _at(terms.lower, n), _at(terms.upper, n), _at(terms.added, n), _at(terms.rate, n)
        source, floor = _at(terms.source, n), _at(terms.obstacle, n)
        for lane in range(lanes):
            factors[0, lane], factors[1, lane], factors[2, lane] = bdf2(tau[:, lane], n)
        own, of_last, of_older = factors[0], factors[1], factors[2]
        if lanes == 1:
            for i in range(size):
                load[i, 0] = of_last[0] * last[i, 0] + of_older[0] * older[i, 0] + source[i, 0]
        else:
            for i in range(size):
                for lane in range(lanes):
                    load[i, lane] = of_last[lane] * last[i, lane] + of_older[lane] * older[i, lane] + source[i, lane]
        if n == 1 or len(terms.added) > 1:
            upwinded = np.flatnonzero(added.ravel()) // lanes
            upwinded = upwinded[np.diff(np.append(-1, upwinded)) > 0]
        _correct(nodes, added, upwinded, last, load)
        failed = np.arange(lanes)
        is_hopeless = n > 2 and guessed_at.min() == n - 1 and n % RETRY > 0
        for attempt in range(0 if is_hopeless else 2):
            behind, ahead = (lower, upper) if step > 0 else (upper, lower)
            failed = np.flatnonzero(_sweep(behind, ahead, rate, own, load, floor, step, ratio, new) > rounding)
            if 2 * len(failed) <= lanes or (n > 2 and guessed_at.max() == n - 1):
                break
            step = step if attempt else -step
        for failure in failed:
            lane = int(failure)
            guess[lane] &= guessed_at[lane] == n - 1
            guessed_at[lane] = n
            shift, p = rate[:, lane] + own[lane], np.empty(size)
            if not solve_level(
                lower[:, lane].copy(),
                upper[:, lane].copy(),
                shift,
                load[:, lane].copy(),
                floor[:, lane].copy(),
                p,
                guess[lane],
            ):
                return False
            new[:, lane] = p
        if n % stride == 0:
            if stops.size and floor[size // 2, 0] > NO_OBSTACLE:
                for lane in range(lanes):
                    gain = source[:, lane]
                    if len(terms.obstacle) > 1:
                        gain = gain - (floor[:, lane] - terms.obstacle[n - 1, :, lane]) / (
                            tau[n, lane] - tau[n - 1, lane]
                        )
                    mark_stops(
                        lower[:, lane],
                        upper[:, lane],
                        rate[:, lane],
                        gain,
                        floor[:, lane],
                        new[:, lane],
                        stops[lane, n // stride],
                    )
            for lane in range(lanes):
                for i in range(size):
                    kept[lane, n // stride, i] = new[i, lane]
        older, last, new = last, new, older
    return True


def _block(part: slice, lanes: int, array: Array) -> Array:
    whole = np.broadcast_to(array, (*array.shape[:-1], lanes)) if array.shape[-1] < lanes else array
    return np.require(whole[..., part], float, ["C", "W"])


def march(
    tau: Array, nodes: Array, terms: Lanes, first: Array, stride: int = 1, marks: bool = True
) -> tuple[Array, Mask]:
    """p on every `stride`-th level from its `first`, and if it `marks` them, where one stops: [lanes, levels, nodes].

    `tau` is [levels, lanes], and `nodes` and `first` are [nodes, lanes]. Any array may have one lane for all.
    """
    size, lanes = first.shape
    kept = np.empty((lanes, (len(tau) - 1) // stride + 1, size))
    stops = np.zeros(kept.shape if marks else (lanes, 0, 0), dtype=bool)
    kept[:, 0] = first.T
    for part in chunks(lanes, LANES):
        own = partial(_block, part, lanes)
        if not _march(own(tau), own(nodes), Lanes(*map(own, terms)), own(first), stride, kept[part], stops[part]):
            raise SolverError("the finite-difference solver did not settle on where to stop")
    stops[:, :1] = stops[:, 1:2]
    return kept, stops


def last_level(tau: Array, nodes: Array, terms: Lanes, first: Array) -> Array:
    """As `march`, where every array is contiguous and has all its lanes. Returns [nodes, lanes]."""
    kept = np.empty((first.shape[1], 2, len(first)))
    if not _march(tau, nodes, terms, first, len(tau) - 1, kept, np.zeros((0, 0, 0), dtype=bool)):
        raise SolverError("the finite-difference solver did not settle on where to stop")
    return np.ascontiguousarray(kept[:, 1].T)


def solve_obstacle(
    tau: Array, lower: Array, upper: Array, rate: Array, source: Array, obstacle: Array
) -> tuple[Array, Mask]:
    """One lane, whose ends keep max(obstacle, 0). `obstacle` is [levels, nodes], and begins with the initial value."""
    rate, source = rate.copy(), np.atleast_2d(source).copy()
    rate[[0, -1]] = HELD
    source[:, [0, -1]] = 0.0
    terms = Lanes(*(np.atleast_2d(one)[..., None] for one in (lower, upper, 0 * lower, rate, source, obstacle)))
    values, stops = march(tau[:, None], np.zeros((len(rate), 1)), terms, obstacle[0, :, None])
    if not np.isfinite(values[0, -1]).all():
        raise SolverError("the finite-difference solver did not settle on finite values")
    return values[0], stops[0]
