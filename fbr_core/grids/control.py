"""An obstacle problem with a control, on one state: p_tau = the best over the control of an equation that is linear.

    p_tau = variance p_xx / 2 + drift p_x - rate p + source,   unless the obstacle is higher

Each implicit step alternates between choosing the control for the present p, and solving for p with that control.
"""

from collections.abc import Callable

import numpy as np

from fbr_core.basics.arrays import Array, Mask
from fbr_core.basics.compiled import compiled
from fbr_core.basics.errors import SolverError
from fbr_core.grids.complementarity import backward_step, solve_level
from fbr_core.grids.line import with_derivatives

# A level is done when an iteration changes p by less than this share. Near a kink the control can flip for ever
# between choices that are as good as each other, so after many iterations a larger change is accepted.
SETTLED, NEARLY_SETTLED, MOST_ITERATIONS = 1e-6, 1e-2, 40

# From a level's number and rows for p, p_x and p_xx: rows for the best control's variance, drift, rate and source.
Chooser = Callable[[int, Array], Array]


@compiled(error_model="numpy")
def _improve(
    nodes: Array, terms: Array, own: float, past: Array, bend: Array, obstacle: Array, p: Array, stop: Mask
) -> float:
    """Solve with one control, and return the largest relative change. `stop` has a spare node beyond each end.

    Where drift dominates a cell, diffusion is raised to keep the weights positive. That would make the scheme first
    order, so it is taken out again at the last level's curvature `bend`, wherever that is smooth.
    """
    size = len(p)
    left, right, shift, load, floor, new = np.zeros((6, size + 2))
    for i in range(size):
        variance, drift, rate, source = terms[0, i], terms[1, i], terms[2, i], terms[3, i]
        if i == 0:
            right[1] = max(drift, 0.0) / (nodes[1] - nodes[0])
        elif i == size - 1:
            left[size] = max(-drift, 0.0) / (nodes[i] - nodes[i - 1])
        else:
            before, after = nodes[i] - nodes[i - 1], nodes[i + 1] - nodes[i]
            diffusion = max(variance, -drift * before, drift * after)
            left[i + 1] = (diffusion - drift * after) / (before * (before + after))
            right[i + 1] = (diffusion + drift * before) / (after * (before + after))
            low, high = min(bend[i - 1], bend[i], bend[i + 1]), max(bend[i - 1], bend[i], bend[i + 1])
            source -= (diffusion - variance) / 2 * (max(low, 0.0) + min(high, 0.0))
        shift[i + 1], load[i + 1], floor[i + 1] = own + rate, past[i] + source, obstacle[i]
    solve_level(left, right, shift, load, floor, new, stop)
    change = 0.0
    for i in range(size):
        # An iterate that is far off must not overshoot through 0.
        value = max(new[i + 1], p[i] / 4) if new[i + 1] < p[i] and i else new[i + 1]
        change, p[i] = max(change, abs(value - p[i]) / (abs(value) + abs(p[1]) + 1e-300)), value
    return change if np.isfinite(new).all() else np.inf


def march_with_control(tau: Array, nodes: Array, choose: Chooser, p: Array) -> Mask:
    """For a p that is not negative. Returns where it touches the obstacle.

    The first row of `p` is the initial value. Each other enters as the obstacle and leaves as the solution. At the two
    ends there is no diffusion, and only a drift that points inwards counts.
    """
    stopped, stop = np.zeros(p.shape, dtype=bool), np.zeros(len(nodes) + 2, dtype=bool)
    for n in range(1, len(tau)):
        (own, past), bend, obstacle = backward_step(tau, p, n), with_derivatives(nodes, p[n - 1])[2], p[n].copy()
        # In a steep fall, as beside a corner, the older level would pull p below 0.
        past = np.maximum(past, own * p[n - 1] / 4)
        p[n] = np.maximum(2 * p[n - 1] - p[n - 2], p[n - 1] / 2) if n > 8 else p[n - 1]
        for _ in range(MOST_ITERATIONS):
            terms = choose(n, with_derivatives(nodes, p[n]))
            if (change := _improve(nodes, terms, own, past, bend, obstacle, p[n], stop)) < SETTLED:
                break
        if not change < NEARLY_SETTLED:
            raise SolverError("the finite-difference solver did not settle on a best control")
        stopped[n] = stop[1:-1]
    stopped[0] = stopped[1]
    return stopped
