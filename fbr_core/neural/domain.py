"""The z interval on which a network is trained. It follows from the problem and the wealth range alone."""

import numpy as np

from fbr_core.dual import Dual
from fbr_core.reference.baseline import FixedDate
from fbr_core.settings import Settings

# The paper evaluates on the inner two thirds of its domain.
INNER_SHARE = 2 / 3


def _dual_points(settings: Settings, times: np.ndarray) -> np.ndarray:
    """z of the lowest and the highest wealth, if one never stops. It is infinite where the wealth is infeasible."""
    problem, wealth = settings.problem, settings.wealth_points()
    time, wealth = np.broadcast_arrays(times[:, None], np.array([wealth.min(), wealth.max()]))
    z, feasible = np.full(time.shape, np.inf), wealth > problem.floor(time)
    # Never stopping may need more wealth than the problem does, so its floor is swapped for the problem's.
    shifted = wealth - problem.floor(time) + problem.floor_if_waiting(time, problem.T - time)
    z[feasible] = np.log(FixedDate(problem, problem.T).evaluate(time[feasible], shifted[feasible]).dual)
    return z


def training_interval(settings: Settings) -> tuple[float, float]:
    """`fixed` is the paper's interval, `cover` widens it to hold the wealth range, and `auto` is derived.

    The solution equals the far field except near the roots of G[g]. So `auto` is the hull of those neighbourhoods
    that the wealth range can meet at any time, and it is empty if there are none, or the answer is a closed form.
    """
    options, dual = settings.domain, Dual(settings.problem)
    if dual.riskless or dual.endless:
        return 0.0, 0.0
    low, high = dual.paper_interval(options.c_z)
    if options.rule == "fixed":
        return low, high
    if options.rule == "cover":
        z, margin = _dual_points(settings, np.zeros(1)), options.c_z * (1 - INNER_SHARE)
        return min(low, float(z.min()) - margin), max(high, float(z.max()) + margin)
    # At the end of a life, any wealth is infinitely much.
    last = 1 - 1e-6 * (dual.objective.spends and dual.objective.end == settings.problem.T)
    z = _dual_points(settings, np.linspace(0, last * settings.problem.T, 9))
    below, above = dual.reach(options.deviations)
    met = (dual.roots + above > z.min()) & (dual.roots - below < z.max())
    if not met.any():
        return 0.0, 0.0
    if np.ptp(dual.roots) < below + above:
        met[:] = True
    return float(dual.roots[met][0] - below), float(dual.roots[met][-1] + above)
