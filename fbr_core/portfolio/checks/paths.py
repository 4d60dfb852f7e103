"""One block of simulated paths for the two self-consistency checks.

Both follow the dual process Y, stop by the solution's rule and add up the discounted utility. The wealth check reads
X = -v_z / y off the solution, and trades only the step that crosses a boundary. The control check earns, spends and
trades the solution's holdings throughout, so it is a feasible strategy, and its mean is a lower bound on the value.
"""

from typing import NamedTuple

import numpy as np

from fbr_core.basics.arrays import Array, Indices, Mask
from fbr_core.portfolio.answers.solution import PortfolioSolution
from fbr_core.portfolio.duals.dual import DualValue
from fbr_core.portfolio.problems.objective import annuity


class Outcome(NamedTuple):
    """Rows are the wealth check and the control check. `hedge` has mean zero and follows `utility` closely."""

    utility: Array
    hedge: Array
    left_domain: Mask
    below_floor: Mask


def _dot(first: Array, second: Array) -> Array:
    return first[:, 0] * second[:, 0] if first.shape[1] == 1 else np.einsum("pn,pn->p", first, second)


class Paths:
    """Paths from dual points `z` and wealth `wealth`. Path i of every starting point shares its shocks."""

    def __init__(
        self, solution: PortfolioSolution, z: Array, wealth: Array, count: int, steps: int, start: float, end: float
    ) -> None:
        """From time `start`, with the drift that `solution` is given, until `end`."""
        self._solution, self._problem, self._steps, self._count = solution, solution.problem, steps, count
        self._objective, self._theta = solution.dual.objective, solution.problem.theta
        self._times, self._dt = np.linspace(start, end, steps + 1), (end - start) / steps
        self._z, self._wealth = np.repeat(z, count), np.repeat(wealth, count)
        size = len(self._z)
        self._floors, self._needed = self._problem.floor(self._times), self._problem.stopping_floor(self._times)
        self._m = np.tile(solution.dual.m, (size, 1))
        self._open = np.ones((2, size), dtype=bool)
        self._outcome = Outcome(np.zeros((2, size)), np.zeros((2, size)), np.zeros(size, bool), np.zeros(size, bool))

    def _time(self, step: int) -> float:
        return float(self._times[step])

    def _discount(self, step: int) -> float:
        return float(np.exp(-self._problem.beta * step * self._dt))

    def _look(self, step: int, live: Indices) -> tuple[DualValue, Array]:
        z = self._z[live]
        self._outcome.left_domain[live] |= self._solution.outside(z)
        return self._at(live).dual_value(self._tau(step, z), z), np.exp(z)

    def _at(self, paths: Indices) -> PortfolioSolution:
        return self._solution.given(self._m[paths]) if self._solution.dual.drift.moves else self._solution

    def _tau(self, step: int, like: Array) -> Array:
        return np.full_like(like, self._solution.dual.tau(self._time(step)))

    def _collect(self, check: int, step: int, paths: Indices, worth: Array) -> None:
        self._outcome.utility[check, paths] += self._discount(step) * worth
        self._open[check, paths] = False

    def _close(self, check: int, step: int, paths: Indices, surplus: Array) -> None:
        """Stop with this much above the floor for stopping."""
        time = np.full_like(surplus, self._time(step))
        if not self._objective.spends:
            worth = self._objective.preferences.value(np.maximum(surplus, 0))
        elif self._time(step) < self._objective.end:
            worth = self._at(paths).stopping_after(time, surplus + self._needed[step]).value
        else:
            worth = np.zeros_like(surplus)
        self._collect(check, step, paths, worth)

    def _move(self, random: np.random.Generator, step: int, live: Indices) -> Array:
        """Step Y and the drift, and return the Brownian increments, a column for each source of risk."""
        shock = np.sqrt(self._dt) * random.standard_normal((self._count, self._m.shape[1]))[live % self._count]
        self._m[live], change = self._solution.dual.drift.step(self._time(step), self._m[live], self._dt, shock)
        self._z[live] += change
        return shock

    def _reserves(self) -> Array:
        """The cash to set aside at each step, beyond the floor, so that wealth is feasible after it. Mostly it is 0."""
        r, floors = self._problem.r, self._floors
        reserves = floors[1:] * np.exp(-r * self._dt) - self._objective.before[-1] * annuity(r, self._dt) - floors[:-1]
        return np.append(np.where(reserves > 1e-12 * self._objective.unit * self._times[-1], reserves, 0.0), 0.0)

    def _spend(self, step: int, live: Indices, spent: Array, growth: Array) -> Array:
        """The discounted utility of a step over which spending starts at `spent` a year, and grows by `growth`."""
        dt, value, beta = self._dt, self._objective.preferences.value, self._problem.beta
        # Closed paths have no cushion, and their utility is not used.
        spent = np.where(self._open[:, live], spent, self._objective.unit)
        flow = (value(spent) + np.exp(-beta * dt) * value(spent * np.exp(growth))) * dt / 2
        flow += self._objective.before[self._objective.q == 0].sum() * annuity(beta, dt)
        return self._open[:, live] * self._discount(step) * flow

    def corrected(self, random: np.random.Generator) -> Outcome:
        """Test for stopping from t = 0, and trade over each step on what is known at its start."""
        problem, dual, dt = self._problem, self._solution.dual, self._dt
        # Wealth above the floor after a step's trading: from the solution's wealth, and from the strategy's own.
        traded = np.tile(self._wealth - self._floors[0], (2, 1))
        reserves = self._reserves()
        for step in range(self._steps + 1):
            live, time = np.flatnonzero(self._open.any(axis=0)), self._time(step)
            if not len(live):
                break
            (at, y), last, reserve = self._look(step, live), step == self._steps, reserves[step]
            needed, shortfall = self._needed[step], self._needed[step] - self._floors[step]
            surplus, read_off = traded[:, live] - shortfall, -at.slope / y - needed
            # -v_z / y has a kink on a boundary, and reading it beyond would bias the check by sqrt(dt).
            crossed = at.stop & (surplus[0] > 0) & (not last)
            surplus[0] = np.where(crossed, surplus[0], read_off)
            cushion = surplus + shortfall - reserve
            stop = (at.stop & (surplus > 0)) | (time >= problem.T)
            stop[1] |= cushion[1] < 0
            for check, ending in enumerate(stop & self._open[:, live]):
                if ending.any():
                    self._close(check, step, live[ending], surplus[check, ending])
            if last:
                # With no last date, a path that is still open is worth what the solution says, to first order.
                for check, ending in enumerate(self._open[:, live]):
                    self._collect(check, step, live[ending], (at.value + y * (surplus[check] + needed))[ending])
                break
            # Where trading has fallen behind the solution's wealth, holdings and spending shrink with the cushion.
            cushion, aimed = np.maximum(cushion, 0), np.maximum(read_off + shortfall - reserve, 1e-100)
            basis = aimed if self._objective.spends else np.maximum(cushion, aimed)
            z, m, per_cushion = self._z[live], self._m[live], (cushion > 0) / basis
            plain, hedge, news = self._at(live).exposures(self._tau(step, z), z, (at.curvature - at.slope) / y, at.stop)
            rate = dual.consumption(z, np.zeros(len(live), bool)) / aimed if self._objective.spends else 0.0
            shock, risk = self._move(random, step, live), plain + hedge
            gain, premium, variance = (per_cushion * _dot(risk, other) for other in (shock, m, risk))
            growth = (problem.r + premium - per_cushion * variance / 2) * dt + gain
            if self._objective.spends:
                # A share of the cushion is set apart at the start of the step, stays invested, and is spent evenly.
                share = np.minimum(rate * dt, 1 - 1e-12)
                self._outcome.utility[:, live] += self._spend(step, live, share * cushion / dt, growth)
                growth = growth + np.log1p(-share)
            traded[:, live] = cushion * np.exp(growth)
            # Ito's formula for V to second order in wealth, with V_x = y and V_xx S' pi = -m y, and to first in m.
            martingale = y * cushion * (gain - (gain * _dot(m, shock) - premium * dt) / 2) + _dot(news, shock)
            if self._objective.spends:
                # A plan that has strayed from the solution's wealth values money more, or less.
                marginal, unit = self._objective.preferences.log_marginal, self._objective.unit
                martingale *= np.exp(marginal(unit * np.maximum(cushion / aimed, 1e-3)) - dual.centre)
            self._outcome.hedge[:, live] += self._open[:, live] * self._discount(step) * martingale
        return self._outcome

    def as_printed(self, random: np.random.Generator) -> Outcome:
        """The paper's Algorithms 3 and 4. Their holding looks one step ahead, so there is no valid hedge."""
        problem, dt, dual, theta = self._problem, self._dt, self._solution.dual, self._theta
        surplus = self._wealth - problem.K
        for step in range(1, self._steps + 1):
            live = np.flatnonzero(self._open[0])
            if not len(live):
                break
            shock = self._move(random, step - 1, live)[:, 0]
            at, y = self._look(step, live)
            stop = (at.value <= dual.payoff(np.zeros_like(y), self._z[live]).value) | (step == self._steps)
            read_off = (-at.slope / y - problem.K)[stop]
            self._outcome.below_floor[live[stop]] = read_off < 0
            self._close(0, step, live[stop], read_off)
            self._close(1, step, live[stop], surplus[live[stop]])
            # A surplus that has underflowed stays at zero, and one step cannot multiply it past floating point.
            before = np.maximum(surplus[live], 1e-100 * problem.K)
            exposure = theta * (at.curvature - at.slope) / y / before
            drift = problem.r * (1 + problem.K / before) + exposure * (theta - exposure / 2)
            surplus[live] = before * np.exp(np.minimum(drift * dt + exposure * shock, 100))
        return self._outcome
