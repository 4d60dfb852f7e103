"""Newton's method for the equation in wealth, which is not linear for any one control, and holds only above 0.

Each implicit step alternates between making the equation linear about the present value, and solving that.
"""

from collections.abc import Callable

import numpy as np

from fbr_core.basics.arrays import Array, Mask
from fbr_core.basics.errors import SolverError
from fbr_core.grids.complementarity import bdf2, solve_level
from fbr_core.grids.upwind import differences, spacings, weights

# A level is done when an iteration changes it by less than this share. Near a kink the control can flip for ever
# between choices that are as good as each other, so after many iterations a larger change is accepted.
SETTLED, NEARLY_SETTLED, MOST_ITERATIONS = 1e-6, 1e-2, 40

# From a level's number and rows for p, p_x and p_xx: rows for the variance, the drift, the rate and the source.
Linearised = Callable[[int, Array], Array]


def _take(new: Array, p: Array) -> float:
    """Write it into `p`, and return the largest relative change. An iterate must not overshoot through 0."""
    new[1:] = np.where(new < p, np.maximum(new, p / 4), new)[1:]
    change = np.max(np.abs(new - p) / (np.abs(new) + abs(p[1]) + 1e-300))
    p[:] = new
    return float(change)


def march_by_newton(tau: Array, nodes: Array, linearised: Linearised, p: Array) -> Mask:
    """Returns where one stops. The first row of `p` is the initial value. Each other enters as the obstacle, and leaves
    as the solution.
    """
    stopped, stop, cells = np.zeros(p.shape, dtype=bool), np.zeros(len(nodes), dtype=bool), spacings(nodes)
    for n in range(1, len(tau)):
        own, of_last, of_older = bdf2(tau, n)
        # In a steep fall, as beside a corner, the older level would pull p below 0.
        past = np.maximum(of_last * p[n - 1] + of_older * p[max(n - 2, 0)], own * p[n - 1] / 4)
        floor, limited = p[n].copy(), differences(nodes, p[n - 1]).limited
        limited[:2] = limited[-2:] = 0.0  # Such a p can be singular at an end.
        p[n] = np.maximum(2 * p[n - 1] - p[n - 2], p[n - 1] / 2) if n > 8 else p[n - 1]
        for _ in range(MOST_ITERATIONS):
            found, new = differences(nodes, p[n]), np.empty(len(nodes))
            variance, drift, rate, source = linearised(n, np.array([p[n], found.slope, found.curvature]))
            lower, upper, added = weights(*cells, variance, drift)
            solve_level(lower, upper, own + rate, past + source - added / 2 * limited, floor, new, stop)
            if (change := _take(new, p[n])) < SETTLED:
                break
        if not change < NEARLY_SETTLED:
            raise SolverError("the finite-difference solver did not settle on a best control")
        stopped[n] = stop
    stopped[0] = stopped[1]
    return stopped
