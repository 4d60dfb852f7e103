"""What is done to one level of many lanes, [nodes, lanes]: stopping on a date, and reading the answer."""

from enum import IntEnum

import numpy as np

from fbr_core.basics.arrays import Array, Mask
from fbr_core.basics.compiled import compiled

STENCIL = 6

_compile = compiled(error_model="numpy", nogil=True)


class Read(IntEnum):
    """The rows of `read_lanes`. `DOUBT` is an error that comes from an exercise boundary close by."""

    VALUE = 0
    SLOPE = 1
    CURVATURE = 2
    STOP = 3
    DOUBT = 4
    BOUNDARY = 5
    SECOND_BOUNDARY = 6


@_compile
def exercise(nodes: Array, payoff: Array, level: Array) -> None:
    """The level becomes the larger of itself and the payoff.

    A sum over nodes is off at a kink by a term of Euler and Maclaurin's, which depends on where in its cell the kink
    lies. That term is taken out, so the error falls evenly and can be extrapolated.
    """
    gain = payoff - level
    level[:] = np.maximum(level, payoff)
    for i in range(1, len(nodes) - 2):
        for lane in range(nodes.shape[1]):
            here, ahead = gain[i, lane], gain[i + 1, lane]
            if here * ahead < 0 and payoff[i, lane] * payoff[i + 1, lane] != 0:
                share = here / (here - ahead)
                excess = abs(here - ahead) * (share * (1 - share) / 2 - 1 / 12)
                level[i, lane] -= (1 - share) * excess
                level[i + 1, lane] -= share * excess


@_compile
def _polynomial(nodes: Array, values: Array, x: float) -> tuple[float, float, float]:
    """The value, the slope and the curvature of the one through these points, in Newton's form."""
    terms = values.copy()
    for order in range(1, len(nodes)):
        for i in range(len(nodes) - 1, order - 1, -1):
            terms[i] = (terms[i] - terms[i - 1]) / (nodes[i] - nodes[i - order])
    value = slope = curvature = 0.0
    for i in range(len(nodes) - 1, -1, -1):
        curvature = curvature * (x - nodes[i]) + 2 * slope
        slope = slope * (x - nodes[i]) + value
        value = value * (x - nodes[i]) + terms[i]
    return value, slope, curvature


@_compile
def _boundary(nodes: Array, gap: Array, waiting: int, inwards: int) -> float:
    """With smooth pasting, the root of the gap to the obstacle is linear. `waiting` is the first node that waits."""
    near, far = waiting + inwards, waiting + 3 * inwards
    if not (0 <= far < len(nodes) and 0 < gap[near] < gap[far]):
        return (nodes[waiting] + nodes[waiting - inwards]) / 2
    return nodes[near] - (nodes[far] - nodes[near]) / (np.sqrt(gap[far] / gap[near]) - 1)


@_compile
def _read_lane(nodes: Array, p: Array, gap: Array, stops: Mask, x: float, found: Array) -> None:
    size = len(nodes)
    cell = min(max(int(np.searchsorted(nodes, x)) - 1, 0), size - 2)
    first = min(max(cell - STENCIL // 2 + 1, 0), size - STENCIL)
    found[3], found[4], found[5:], boundaries = stops[cell], 0.0, np.nan, 0
    for i in range(STENCIL, size - STENCIL):
        if stops[i] != stops[i + 1]:
            waiting, inwards = (i + 1, 1) if stops[i] else (i, -1)
            place = _boundary(nodes, gap, waiting, inwards)
            if boundaries < 2:
                found[5 + boundaries] = place
            boundaries += 1
            if abs(i - cell) < STENCIL // 2:  # The curvature jumps there, so the stencil keeps to the side that waits.
                first = waiting if inwards > 0 else waiting - STENCIL + 1
                found[3] = inwards * (x - place) <= 0
                found[4] = abs(gap[waiting + inwards] - 2 * gap[waiting]) / (10 + 20 * abs(i - cell))
    found[0], found[1], found[2] = _polynomial(nodes[first : first + STENCIL], p[first : first + STENCIL], x)


@_compile
def read_lanes(nodes: Array, level: Array, obstacle: Array, places: Array) -> Array:
    """[`Read`, lanes], at one place in each. Nobody stops for nothing."""
    found = np.empty((nodes.shape[1], 7))
    for lane in range(nodes.shape[1]):
        gap = level[:, lane] - obstacle[:, lane]
        stops = (gap <= 0) & (obstacle[:, lane] != 0)
        _read_lane(nodes[:, lane].copy(), level[:, lane].copy(), gap, stops, places[lane], found[lane])
    return found.T
