"""Finite differences for min(G[p] - source, p - obstacle) = 0 on any grid, with no assumed boundary shape."""

from typing import NamedTuple

import numpy as np

from fbr_core.basics.arrays import Array, Mask
from fbr_core.basics.compiled import compiled
from fbr_core.basics.errors import SolverError
from fbr_core.basics.memory import require_memory


def clustered_grid(low: float, high: float, centres: Array, width: Array | float, count: int) -> Array:
    """Nodes whose spacing is even within `width` of a centre and grows with the distance beyond.

    `width` is one number, or one for each centre.
    """
    first, last = np.arcsinh((low - centres) / width), np.arcsinh((high - centres) / width)
    width = np.reshape(width, (-1, 1))
    fine = np.sort((centres[:, None] + width * np.sinh(np.linspace(first, last, 8 * count, axis=1))).ravel())
    position = np.arcsinh((fine - centres[:, None]) / width).sum(axis=0)
    return np.interp(np.linspace(position[0], position[-1], count), position, fine)


def require_grid_memory(cells: float) -> None:
    """Each cell holds a value and a stop call."""
    require_memory(9 * cells, "this grid", "lower reference.fd_nodes or reference.fd_steps")


def time_levels(horizon: float, steps: int) -> Array:
    """Even in sqrt(tau), as free boundaries move."""
    return horizon * np.linspace(0, 1, steps + 1) ** 2


class Terms(NamedTuple):
    """p_tau = left (p[i-1] - p[i]) + right (p[i+1] - p[i]) - rate p + source, where one does not stop.

    Each is [levels, nodes], or has one row if it does not change with time.
    """

    left: Array
    right: Array
    rate: Array
    source: Array


def neighbour_weights(z: Array, variance: Array | float, drift: Array | float) -> tuple[Array, Array]:
    """Of variance p_zz / 2 + drift p_z, for the inner nodes.

    Where drift dominates a cell, diffusion is raised just enough to keep both weights from turning negative.
    """
    before, after = np.diff(z)[:-1], np.diff(z)[1:]
    diffusion = np.maximum(variance, np.maximum(-drift * before, drift * after))
    left = (diffusion - drift * after) / (before * (before + after))
    return left, (diffusion + drift * before) / (after * (before + after))


@compiled(fastmath={"contract"}, error_model="numpy")
def solve_level(left: Array, right: Array, shift: Array, load: Array, obstacle: Array, p: Array, stop: Array) -> bool:
    """One implicit step by policy iteration, which is exact for any shape of stopping region.

    `stop` enters as the guess from the last level. The two end values of `p` are given.
    """
    size = len(p)
    ratio, partial = np.zeros(size), np.empty(size)
    for _ in range(2 * size):
        partial[0] = p[0]
        for i in range(1, size - 1):
            if stop[i]:
                ratio[i], partial[i] = 0.0, obstacle[i]
            else:
                pivot = 1 / (shift[i] + left[i] + right[i] - left[i] * ratio[i - 1])
                ratio[i], partial[i] = right[i] * pivot, (load[i] + left[i] * partial[i - 1]) * pivot
        for i in range(size - 2, 0, -1):
            p[i] = partial[i] + ratio[i] * p[i + 1]
        settled = True
        for i in range(1, size - 1):
            if stop[i]:
                diagonal = shift[i] + left[i] + right[i]
                waiting = (load[i] + left[i] * p[i - 1] + right[i] * p[i + 1]) / diagonal
                switch = waiting > obstacle[i] + 1e-14 * abs(obstacle[i])
            else:
                switch = p[i] < obstacle[i] - 1e-14 * abs(obstacle[i])
            if switch:
                stop[i], settled = not stop[i], False
        if settled:
            return True
    return False


@compiled()
def backward_step(tau: Array, p: Array, n: int) -> tuple[float, Array]:
    """(a, b), such that p_tau at level n is a p - b: variable-step BDF2, after two Euler steps."""
    step = tau[n] - tau[n - 1]
    growth = step / (tau[n - 1] - tau[n - 2]) if n > 2 else 0.0
    older = growth * growth / (1 + growth)
    return (1 + growth - older) / step, ((1 + growth) * p[n - 1] - older * p[max(n - 2, 0)]) / step


@compiled()
def _march(tau: Array, terms: Terms, p: Array, stop: Array) -> bool:
    left, right, rate, source = terms
    for n in range(1, len(tau)):
        own, past = backward_step(tau, p, n)
        load = past + source[min(n, len(source) - 1)]
        obstacle, row = p[n].copy(), min(n, len(left) - 1)
        p[n, 0], p[n, -1] = max(obstacle[0], 0.0), max(obstacle[-1], 0.0)
        stop[n] = stop[n - 1]
        shift = own + rate[min(n, len(rate) - 1)]
        if not solve_level(left[row], right[row], shift, load, obstacle, p[n], stop[n]):
            return False
        stop[n, 0], stop[n, -1] = stop[n, 1], stop[n, -2]
    stop[0] = stop[1]
    return True


def march(tau: Array, terms: Terms, p: Array, guess: Mask | bool) -> Mask:
    """Implicit steps through all levels. Returns where p touches the obstacle, of which `guess` is a start.

    The first row of `p` is the initial value. Each other enters as the obstacle and leaves as the solution, which is
    max(obstacle, 0) at both ends.
    """
    stop = np.zeros(p.shape, dtype=bool)
    stop[0] = guess
    if not (_march(tau, Terms(*map(np.ascontiguousarray, terms)), p, stop) and np.isfinite(p[-1]).all()):
        raise SolverError("the finite-difference solver did not settle on finite values")
    return stop


def solve_obstacle(
    tau: Array, z: Array, kappa: float, rho: float, obstacle: Array, source: Array | None = None
) -> tuple[Array, Mask]:
    """`march` for G[p] = p_tau - p_zz + kappa p_z + rho p. Returns p[level, node], which overwrites `obstacle`."""
    left, right = (np.pad(one, 1)[None] for one in neighbour_weights(z, 2.0, -kappa))
    terms = Terms(left, right, np.full_like(left, rho), np.zeros_like(left) if source is None else source)
    return obstacle, march(tau, terms, obstacle, obstacle[1] > 0)
