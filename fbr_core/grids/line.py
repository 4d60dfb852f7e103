"""Implicit steps on one state, for p_tau = variance p_xx / 2 + drift p_x - rate p + source above an obstacle.

At the two ends there is no diffusion, and only a drift that points inwards counts. To hold an end at a given value,
give it the rate `HELD` and that times the value as its source.
"""

import numpy as np

from fbr_core.basics.arrays import Array, Mask
from fbr_core.basics.compiled import compiled
from fbr_core.basics.errors import SolverError
from fbr_core.grids.complementarity import backward_step, solve_level

HELD = 1e100
# The obstacle where there is none.
NO_OBSTACLE = -1e200

_compile = compiled(error_model="numpy")


@_compile
def with_derivatives(nodes: Array, p: Array) -> Array:
    """Rows for p and two derivatives. At an end, the slope is one-sided and the curvature 0."""
    rows = np.zeros((3, len(p)))
    rows[0] = p
    for i in range(1, len(p) - 1):
        before, after = nodes[i] - nodes[i - 1], nodes[i + 1] - nodes[i]
        back, ahead = (p[i] - p[i - 1]) / before, (p[i + 1] - p[i]) / after
        rows[1, i] = (back * after + ahead * before) / (before + after)
        rows[2, i] = 2 * (ahead - back) / (before + after)
    rows[1, 0], rows[1, -1] = (p[1] - p[0]) / (nodes[1] - nodes[0]), (p[-1] - p[-2]) / (nodes[-1] - nodes[-2])
    return rows


@_compile
def weigh_neighbours(nodes: Array, variance: Array, drift: Array, left: Array, right: Array, added: Array) -> None:
    """Into arrays with a spare node beyond each end, to which nothing is tied.

    Where drift dominates a cell, a variance is `added` that keeps both weights from turning negative.
    """
    last = len(nodes) - 1
    for i in range(1, last):
        before, after = nodes[i] - nodes[i - 1], nodes[i + 1] - nodes[i]
        diffusion = max(variance[i], -drift[i] * before, drift[i] * after)
        left[i + 1] = (diffusion - drift[i] * after) / (before * (before + after))
        right[i + 1] = (diffusion + drift[i] * before) / (after * (before + after))
        added[i + 1] = diffusion - variance[i]
    first_cell, last_cell = nodes[1] - nodes[0], nodes[last] - nodes[last - 1]
    right[1], left[last + 1] = max(drift[0], 0.0) / first_cell, max(-drift[last], 0.0) / last_cell
    added[1], added[last + 1] = right[1] * first_cell**2, left[last + 1] * last_cell**2


@_compile
def take_out_added(nodes: Array, added: Array, known: Array, load: Array) -> None:
    """The added variance would make the scheme first order. So it is taken out again at a `known` level's curvature,
    wherever that is smooth.
    """
    last = len(nodes) - 1
    if added.max() > 0:
        bend = with_derivatives(nodes, known)[2]
        for i in range(last + 1):
            j = min(max(i, 2), last - 2)
            low, high = min(bend[j - 1], bend[j], bend[j + 1]), max(bend[j - 1], bend[j], bend[j + 1])
            load[i + 1] -= added[i + 1] / 2 * (max(low, 0.0) + min(high, 0.0))


@_compile
def costs_to_wait(left: Array, right: Array, rate: Array, gain: Array, floor: Array, stop: Mask, out: Mask) -> None:
    """Of the nodes that touch the obstacle, those where waiting would cost more than rounding.

    Elsewhere waiting is as good, as with a worthless option. `gain` is the source less the obstacle's rise with tau.
    """
    for i in range(len(out)):
        j = i + 1
        cost = left[j] * (floor[j] - floor[j - 1]) + right[j] * (floor[j] - floor[j + 1]) + rate[i] * floor[j] - gain[i]
        out[i] = stop[j] and cost > 1e-14 * (left[j] + right[j]) * abs(floor[j])
    for end, beside in ((0, 1), (len(out) - 1, len(out) - 2)):
        out[end] = out[beside] if rate[end] == HELD else out[end]


@_compile
def _march(
    tau: Array,
    nodes: Array,
    variance: Array,
    drift: Array,
    rate: Array,
    source: Array,
    obstacle: Array,
    p: Array,
    stopped: Mask,
) -> bool:
    size = len(nodes)
    left, right, added, shift, load, floor, new = np.zeros((7, size + 2))
    stop = np.zeros(size + 2, dtype=np.bool_)
    for n in range(1, len(tau)):
        row, level = min(n, len(rate) - 1), min(n, len(obstacle) - 1)
        if n == 1 or row:
            weigh_neighbours(nodes, variance[row], drift[row], left, right, added)
        own, past = backward_step(tau, p, n)
        for i in range(size):
            shift[i + 1], load[i + 1], floor[i + 1] = own + rate[row, i], past[i] + source[row, i], obstacle[level, i]
        take_out_added(nodes, added, p[n - 1], load)
        if not solve_level(left, right, shift, load, floor, new, stop):
            return False
        p[n] = new[1:-1]
        if floor[1] > NO_OBSTACLE:
            gain = source[row]
            if level:
                gain = gain - (obstacle[n] - obstacle[n - 1]) / (tau[n] - tau[n - 1])
            costs_to_wait(left, right, rate[row], gain, floor, stop, stopped[n])
    stopped[0] = stopped[1]
    return True


def march_line(tau: Array, nodes: Array, terms: list[Array], obstacle: Array, first: Array) -> tuple[Array, Mask]:
    """p at every level, from its `first`, and where one stops.

    `terms` are the variance, the drift, the rate and the source. They and the obstacle are [levels, nodes], or have one
    row if they do not change with time.
    """
    p, stopped = np.empty((len(tau), len(nodes))), np.zeros((len(tau), len(nodes)), dtype=bool)
    p[0] = first
    if not (_march(tau, nodes, *terms, obstacle, p, stopped) and np.isfinite(p[-1]).all()):
        raise SolverError("the finite-difference solver did not settle on finite values")
    return p, stopped


@_compile
def larger_of(nodes: Array, first: Array, second: Array) -> Array:
    """Of two smooth functions, as [nodes, lines], in a way that does not depend on where in a cell they cross.

    The nodes beside a crossing get what the trapezoid rule would lose there, less its mean over the cell. Without that,
    the error would not fall evenly as cells are halved, and could not be extrapolated.
    """
    larger = np.maximum(first, second)
    for i in range(1, len(nodes) - 2):
        for j in range(first.shape[1]):
            here, there = first[i, j] - second[i, j], first[i + 1, j] - second[i + 1, j]
            if (here > 0) != (there > 0):
                share = here / (here - there)
                lost = abs(here - there) * (nodes[i + 1] - nodes[i]) * (share * share - share + 1 / 6)
                larger[i, j] += (1 - share) * lost / (nodes[i + 1] - nodes[i - 1])
                larger[i + 1, j] += share * lost / (nodes[i + 2] - nodes[i])
    return larger
