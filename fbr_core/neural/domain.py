"""The z interval on which a network is trained. It follows from the problem and the wealth range alone."""

import numpy as np

from fbr_core.dual import Dual
from fbr_core.reference.baseline import NeverStop
from fbr_core.settings import Settings
from fbr_core.solution import paper_interval

# The paper evaluates on the inner two thirds of its domain.
INNER_SHARE = 2 / 3


def _dual_points(settings: Settings, times: np.ndarray) -> np.ndarray:
    """z of the lowest and the highest wealth, if one never stops. It is infinite where the wealth is infeasible."""
    problem, wealth = settings.problem, settings.wealth_points()
    time, wealth = np.broadcast_arrays(times[:, None], np.array([wealth.min(), wealth.max()]))
    z, feasible = np.full(time.shape, np.inf), wealth > problem.floor(time)
    # For r < 0, never stopping needs more wealth than the problem does, so its floor is swapped for the problem's.
    shifted = wealth - problem.floor(time) + problem.K * np.exp(-problem.r * (problem.T - time))
    z[feasible] = np.log(NeverStop(problem).evaluate(time[feasible], shifted[feasible]).dual)
    return z


def training_interval(settings: Settings) -> tuple[float, float]:
    """`fixed` is the paper's interval, `cover` widens it to hold the wealth range, and `auto` is derived.

    The solution equals the far field except near the roots of G[g]. So `auto` is the hull of those neighbourhoods
    that the wealth range can meet at any time, and it is empty if there are none.
    """
    options = settings.domain
    low, high = paper_interval(settings.problem, options.c_z)
    if options.rule == "fixed":
        return low, high
    if options.rule == "cover":
        z, margin = _dual_points(settings, np.zeros(1)), options.c_z * (1 - INNER_SHARE)
        return min(low, float(z.min()) - margin), max(high, float(z.max()) + margin)
    dual, z = Dual(settings.problem), _dual_points(settings, np.linspace(0, settings.problem.T, 9))
    below, above = dual.reach(options.deviations)
    met = (dual.roots + above > z.min()) & (dual.roots - below < z.max())
    if not met.any():
        return 0.0, 0.0
    if np.ptp(dual.roots) < below + above:
        met[:] = True
    return float(dual.roots[met][0] - below), float(dual.roots[met][-1] + above)
