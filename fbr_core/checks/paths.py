"""One block of simulated paths for the two self-consistency checks.

Both follow the dual process Y, stop by the solution's rule and collect exp(-beta t) U(X - K). The wealth check reads
X = -v_z / y off the solution, and trades only the step that crosses a boundary. The control check grows X by trading
the solution's holding throughout, so it is a feasible strategy, and its mean is a lower bound on the true value.
"""

from typing import NamedTuple

import numpy as np

from fbr_core.arrays import Array, Indices, Mask
from fbr_core.dual import DualValue
from fbr_core.solution import Solution


class Outcome(NamedTuple):
    """Rows are the wealth check and the control check. `hedge` has mean zero and follows `utility` closely."""

    utility: Array
    hedge: Array
    left_domain: Mask
    below_floor: Mask


class Paths:
    """Paths from dual points `z` and wealth `wealth`. Path i of every starting point shares its shocks."""

    def __init__(self, solution: Solution, z: Array, wealth: Array, count: int, steps: int) -> None:
        self._solution, self._problem, self._steps, self._count = solution, solution.problem, steps, count
        self._dt = self._problem.T / steps
        self._z, self._wealth = np.repeat(z, count), np.repeat(wealth, count)
        size = len(self._z)
        self._open = np.ones((2, size), dtype=bool)
        self._outcome = Outcome(np.zeros((2, size)), np.zeros((2, size)), np.zeros(size, bool), np.zeros(size, bool))

    def _look(self, step: int, live: Indices) -> tuple[DualValue, Array]:
        z = self._z[live]
        self._outcome.left_domain[live] |= self._solution.outside(z)
        tau = np.full_like(z, self._solution.dual.L * (1 - step / self._steps))
        return self._solution.dual_value(tau, z), np.exp(z)

    def _close(self, check: int, step: int, paths: Indices, surplus: Array) -> None:
        utility = self._problem.preferences.value(np.maximum(surplus, 0))
        self._outcome.utility[check, paths] = np.exp(-self._problem.beta * step * self._dt) * utility
        self._open[check, paths] = False

    def _move(self, random: np.random.Generator, live: Indices) -> Array:
        """Step Y exactly, and return the Brownian increments."""
        problem, dt = self._problem, self._dt
        shock = np.sqrt(dt) * random.standard_normal(self._count)[live % self._count]
        self._z[live] += (problem.beta - problem.r - problem.theta**2 / 2) * dt - problem.theta * shock
        return shock

    def corrected(self, random: np.random.Generator) -> Outcome:
        """Test for stopping from t = 0, and trade over each step on what is known at its start."""
        problem, dt = self._problem, self._dt
        # The cash to set aside, beyond the floor, so that wealth is feasible after the next step. It is 0 for r >= 0.
        reserve = problem.K * np.expm1(max(-problem.r, 0.0) * dt)
        # Wealth above the floor after a step's trading: from the solution's wealth, and from the strategy's own.
        traded = np.tile(self._wealth - problem.floor(0.0), (2, 1))
        for step in range(self._steps + 1):
            live = np.flatnonzero(self._open.any(axis=0))
            if not len(live):
                break
            (at, y), last = self._look(step, live), step == self._steps
            shortfall = problem.K - problem.floor(problem.T * (step / self._steps))
            surplus, read_off = traded[:, live] - shortfall, -at.slope / y - problem.K
            # -v_z / y has a kink on a boundary, and reading it beyond would bias the check by sqrt(dt).
            crossed = at.stop & (surplus[0] > 0) & (not last)
            surplus[0] = np.where(crossed, surplus[0], read_off)
            cushion = surplus + shortfall - reserve
            stop = (at.stop & (surplus > 0)) | last
            stop[1] |= cushion[1] < 0
            for check, ending in enumerate(stop & self._open[:, live]):
                self._close(check, step, live[ending], surplus[check, ending])
            # Where trading has fallen behind the solution's wealth, the holding shrinks with the cushion.
            cushion = np.maximum(cushion, 0)
            basis = np.maximum(cushion, np.maximum(read_off + shortfall - reserve, 1e-100))
            exposure = np.where(cushion > 0, problem.sigma * self._solution.holding(at, y) / basis, 0)
            shock = self._move(random, live)
            growth = (problem.r + exposure * (problem.theta - exposure / 2)) * dt + exposure * shock
            traded[:, live] = cushion * np.exp(growth)
            # Ito's formula for V(t, X) to second order, with V_x = y and V_xx sigma pi = -theta y.
            martingale = np.exp(-problem.beta * step * dt) * y * (shock - problem.theta * (shock**2 - dt) / 2)
            self._outcome.hedge[:, live] += self._open[:, live] * exposure * cushion * martingale
        return self._outcome

    def as_printed(self, random: np.random.Generator) -> Outcome:
        """The paper's Algorithms 3 and 4. Their holding looks one step ahead, so there is no valid hedge."""
        problem, dt, solution = self._problem, self._dt, self._solution
        surplus = self._wealth - problem.K
        for step in range(1, self._steps + 1):
            live = np.flatnonzero(self._open[0])
            if not len(live):
                break
            shock = self._move(random, live)
            at, y = self._look(step, live)
            stop = (at.value <= solution.dual.payoff(self._z[live]).value) | (step == self._steps)
            read_off = (-at.slope / y - problem.K)[stop]
            self._outcome.below_floor[live[stop]] = read_off < 0
            self._close(0, step, live[stop], read_off)
            self._close(1, step, live[stop], surplus[live[stop]])
            # A surplus that has underflowed stays at zero, and one step cannot multiply it past floating point.
            before = np.maximum(surplus[live], 1e-100 * problem.K)
            exposure = problem.sigma * solution.holding(at, y) / before
            drift = problem.r * (1 + problem.K / before) + exposure * (problem.theta - exposure / 2)
            surplus[live] = before * np.exp(np.minimum(drift * dt + exposure * shock, 100))
        return self._outcome
