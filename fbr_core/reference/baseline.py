"""The closed-form baseline: the better of stopping now and never stopping."""

import numpy as np

from fbr_core.arrays import Array, Mask
from fbr_core.dual import DualValue
from fbr_core.solution import Solution, Transform


class NeverStop(Solution):
    def _dual_value(self, tau: Array, z: Array) -> DualValue:
        return self.dual.never_stop(tau, z)


class Baseline(Solution):
    """V = max(U(x - K), the value of never stopping).

    Both are strategies, so this is a lower bound. The maximum is taken in wealth: the transform of max(g, e) would
    give its concave hull, which neither strategy earns.
    """

    def _dual_value(self, tau: Array, z: Array) -> DualValue:
        return self.dual.far_field(tau, z)

    def _answer(self, time: Array, wealth: Array, transform: Transform) -> tuple[Array, Array, Array, Mask]:
        problem = self.problem
        value, y, holding = np.zeros((3, len(time)))
        # For r < 0, cash shrinks, and wealth just above K cannot wait until T.
        stop = wealth <= problem.K * np.exp(-problem.r * (problem.T - time))
        can = ~stop
        value[can], y[can], holding[can], stop[can] = NeverStop(problem)._answer(time[can], wealth[can], transform)
        utility, surplus = problem.preferences, wealth - problem.K
        stop |= (surplus > 0) & (utility.value(np.abs(surplus)) >= value)
        value[stop], y[stop], holding[stop] = (
            utility.value(surplus[stop]),
            np.exp(utility.log_marginal(surplus[stop])),
            0,
        )
        return value, y, holding, stop

    def wealth_at(self, tau: float, z: Array) -> Array:
        return -self.dual.payoff(z).slope * np.exp(-z)

    def _stops(self, tau: float, z: Array) -> Mask:
        wealth = np.maximum(self.wealth_at(tau, z), self.problem.K * (1 + 1e-12))
        return self._answer(np.full_like(z, self.problem.T * (1 - tau / self.dual.L)), wealth, "root")[3]
