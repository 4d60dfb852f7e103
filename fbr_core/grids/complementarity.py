"""What all grids share: their nodes and levels, BDF2, and one level of a linear complementarity problem."""

import numpy as np

from fbr_core.basics.arrays import Array, Mask
from fbr_core.basics.compiled import compiled
from fbr_core.basics.memory import require_memory

# To hold a node at a given value, give it this rate, and that times the value as its source.
HELD = 1e100
# The obstacle where there is none.
NO_OBSTACLE = -1e200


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


@compiled(fastmath={"contract"}, error_model="numpy")
def solve_level(lower: Array, upper: Array, leak: Array, load: Array, obstacle: Array, p: Array, stop: Mask) -> bool:
    """leak p = lower (p[i-1] - p) + upper (p[i+1] - p) + load, unless the obstacle is higher.

    Policy iteration makes it exact for any shape of stopping region, and `stop` enters as its guess. No pivot is a
    difference, so a tiny leak is not lost to rounding (Grassmann, Taksar and Heyman, Operations Research 33, 1985).
    """
    size = len(p)
    ratio = np.empty(size)
    for _ in range(2 * size):
        lost = part = 0.0
        for i in range(size):
            if stop[i]:
                ratio[i], lost, part = 0.0, 1.0, obstacle[i]
            else:
                leaking = leak[i] + lower[i] * lost
                pivot = 1 / (leaking + upper[i])
                ratio[i], lost, part = upper[i] * pivot, leaking * pivot, (load[i] + lower[i] * part) * pivot
            p[i] = part
        for i in range(size - 2, -1, -1):
            p[i] = part = p[i] + ratio[i] * part
        settled = True
        for i in range(size):
            if stop[i]:
                around = lower[i] * p[max(i - 1, 0)] + upper[i] * p[min(i + 1, size - 1)]
                switch = (load[i] + around) / (leak[i] + lower[i] + upper[i]) > obstacle[i] + 1e-14 * abs(obstacle[i])
            else:
                switch = p[i] < obstacle[i] - 1e-14 * abs(obstacle[i])
            if switch:
                stop[i], settled = not stop[i], False
        if settled:
            return True
    return False


@compiled()
def bdf2(tau: Array, n: int) -> tuple[float, float, float]:
    """(a, b, c), such that p_tau at level n is a p[n] - b p[n-1] - c p[n-2]: BDF2, after two Euler steps."""
    step = tau[n] - tau[n - 1]
    growth = step / (tau[n - 1] - tau[n - 2]) if n > 2 else 0.0
    older = growth * growth / (1 + growth)
    return (1 + growth - older) / step, (1 + growth) / step, -older / step
