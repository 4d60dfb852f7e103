"""The plan from the grid in wealth, extrapolated from two grids."""

import math
from contextlib import suppress
from copy import copy
from typing import NamedTuple

import numpy as np

from fbr_core.basics.arrays import Array, Mask
from fbr_core.basics.errors import InputError, SolverError
from fbr_core.basics.roots import changes
from fbr_core.grids.complementarity import clustered_grid
from fbr_core.grids.richardson import error_of_two, extrapolated, refined, warn_of_coarseness
from fbr_core.portfolio.answers.points import Answers
from fbr_core.portfolio.answers.solution import PortfolioSolution, Transform
from fbr_core.portfolio.duals.dual import DualValue
from fbr_core.portfolio.problems.problem import PortfolioProblem
from fbr_core.portfolio.wealth.frontier import frontier_of, premium_and_variance, shares_at
from fbr_core.portfolio.wealth.tables import Life, Tables
from fbr_core.settings import ReferenceSettings

# Of the coarser grid: cells, and steps for each stretch of life.
CELLS, STEPS = 1100, 250
# In years of income: the nodes are even below the first, densest at the second, and reach the third.
BOTTOM, DENSEST, TOP = 5e-3, 40.0, 1e6
# Answers beyond this need another grid.
COVERED = 1e4
# Above the first estimate of the value's error, it solves once more with twice the nodes and steps. Above the second,
# it warns.
REFINE_ABOVE, WARN_ABOVE = 2e-4, 3e-4
# The same for the spending at a point that is asked about, for which it solves at most so many times a question.
LOOK_CLOSER_ABOVE, WARN_OF_SPENDING_ABOVE, MOST_LOOKS = 1e-3, 3e-3, 4
# One closer look serves the points whose wealth, and whose time until the next date, are within these factors.
ALIKE_IN_WEALTH, ALIKE_IN_TIME = 30, 4


class Rule(NamedTuple):
    """At some points, in the problem's own money. `aversion` is -x V_xx / V_x, for the wealth x above the floor."""

    value: Array
    y: Array
    spending: Array
    aversion: Array
    stop: Mask


class WealthGrid(PortfolioSolution):
    """`error_estimate` is what extrapolation changed at t = 0, as a share of wealth. The error is mostly far less."""

    can_be_checked = True

    def __init__(self, problem: PortfolioProblem, options: ReferenceSettings) -> None:
        super().__init__(problem)
        self.life, self.frontier, self.retired = Life(problem), frontier_of(problem), False
        self._require_finite_value()
        usual = ReferenceSettings()
        self._fineness = np.array([options.fd_nodes / usual.fd_nodes, options.fd_steps / usual.fd_steps])
        # Whoever asks for a coarser grid wants it to be quick.
        self._adapts = bool((self._fineness >= 1).all())
        self._solve(1.0)
        retries = int((self._fineness == 1).all())
        refined(self, WealthGrid._solve_more_finely, lambda plan: plan.error_estimate, REFINE_ABOVE, retries)
        if self.error_estimate > WARN_ABOVE:
            warn_of_coarseness("values", self.error_estimate, unit=" of wealth")

    def _require_finite_value(self) -> None:
        problem = self.problem
        premium, variance = premium_and_variance(self.frontier, np.array([1 - problem.gamma]))[:, 0]
        growth = problem.r + premium - (1 - problem.gamma) * variance / 2
        if math.isinf(self.life.end) and problem.beta <= max(problem.gamma * growth, 0):
            raise InputError(
                f"with lifetime = inf, beta = {problem.beta:g} discounts too little for this market and gamma; raise "
                "beta, or give a finite lifetime"
            )

    def _two_grids(self, bottom: float, densest: float, begin: float) -> list[Tables]:
        """The nodes are even below `bottom`, and most of the rest lie within a factor of 30 of `densest`."""
        cells, steps = np.maximum(np.round(self._fineness * (CELLS, STEPS)), 8).astype(int)
        top, centre = np.arcsinh(self._reach * TOP / bottom), np.log(densest / bottom)
        ruler = clustered_grid(0.0, top, np.array([centre]), 3.5, 2 * cells + 1)
        nodes = bottom * np.sinh(np.append(0, ruler[1:]))
        return [Tables(self.life, self.frontier, nodes[:: 2 // split].copy(), split * steps, begin) for split in (1, 2)]

    def _solve(self, reach: float) -> None:
        """For `reach` times the usual wealth."""
        self._reach = reach
        self._tables = self._two_grids(BOTTOM, DENSEST, 0.0)
        wealth = self.life.unit * (np.geomspace(0.1, 200, 40) + self.life.floor(0.0, self.retired))
        self.error_estimate = float(self.errors(np.zeros_like(wealth), wealth).max())

    def _solve_more_finely(self) -> "WealthGrid":
        self._fineness = 2 * self._fineness
        self._solve(self._reach)
        return self

    def _closer_look(self, time: Array, x: Array) -> "WealthGrid":
        """A plan that spends its nodes around these amounts above the floor, and its steps on what follows them."""
        twin, least = copy(self), max(x.min(), 1e-9)
        twin._tables = self._two_grids(min(BOTTOM, least / 100), np.sqrt(least * max(x.max(), least)), time.min())
        return twin

    def _stop_calls(self, time: Array, wealth: Array) -> Mask:
        stop = (time >= self.problem.T) | self.retired
        stop[~stop] = self.stops(time[~stop], self.above_floor(time[~stop], wealth[~stop], False))
        return stop

    def errors(self, time: Array, wealth: Array) -> Array:
        """What extrapolation changes, as a share of the wealth above the floor plus a year's income."""
        stop, found = self._stop_calls(time, wealth), np.empty_like(wealth)
        for retired, rows in ((True, stop), (False, ~stop)):
            x = self.above_floor(time[rows], wealth[rows], retired)
            coarse, fine = (one.read(time[rows], x, retired) for one in self._tables)
            found[rows] = error_of_two(coarse[0], fine[0]) / np.abs(fine[1] * (x + 1))
        return found

    def retiree(self) -> "WealthGrid":
        twin = copy(self)
        twin.problem, twin.retired = self.problem.after_retiring(), True
        return twin

    def _dual_value(self, tau: Array, z: Array) -> DualValue:
        raise InputError("a plan that is solved in wealth has no dual")

    def above_floor(self, time: Array | float, wealth: Array, retired: bool) -> Array:
        return np.maximum(wealth / self.life.unit - self.life.floor(time, retired), 0.0)

    def _require_covered(self, time: Array, wealth: Array) -> None:
        if (reach := wealth.max(initial=0) / self.life.unit / COVERED) > self._reach:
            self._solve(10 * reach)

    def rule(self, time: Array, x: Array, retired: bool, closely: bool = True) -> Rule:
        """At `x` years of income above the floor. A worker's rule holds only where they should work on."""
        life, gamma, fine = self.life, self.problem.gamma, self._tables[1]
        # Beyond the nodes, where only simulated paths go, W is in proportion to wealth.
        inside = np.minimum(x, fine.nodes[-10])
        rows, beyond = fine.read(time, inside, retired), np.maximum(x / fine.nodes[-10], 1)
        if closely:
            coarse = self._tables[0].read(time, inside, retired)
            rows[:3] = np.where(coarse[3] > 0, extrapolated(coarse[:3], rows[:3]), rows[:3])
        worth = np.maximum(rows[0], 1e-30)
        slope, years = np.maximum(rows[1], 1e-8 * worth / (1 + inside)), life.annuity(time)
        w, leisure = life.unit * beyond * worth / years, life.problem.leisure if retired else 1.0
        spending = w / leisure * (slope / leisure) ** (1 / (gamma - 1))
        for i in np.flatnonzero(x == 0):
            spending[i] = min(spending[i], life.unit * max(life.phase(time[i], retired).pay, 1e-30))
        with np.errstate(over="ignore"):
            value = years * life.problem.preferences.value(w) - (0 if retired else life.refund(time) * life.unit**gamma)
            y = leisure**gamma * spending ** (gamma - 1)
        return Rule(value, y, spending, inside * ((1 - gamma) * slope / worth - rows[2] / slope), rows[3] <= 0)

    def stops(self, time: Array, x: Array) -> Mask:
        fine = self._tables[1]
        can = x + self.life.floor(time, False) >= self.life.floor(time, True)
        return can & (fine.read(time, np.clip(x, 0, fine.nodes[-10]), False)[3] <= 0)

    def _answer(self, time: Array, wealth: Array, transform: Transform) -> Answers:
        if transform != "root":
            raise InputError("the grid transform needs the dual, and this problem is solved in wealth")
        answers, errors = self._read(time, wealth)
        x = self._above_own_floor(time, wealth, answers.stop)
        tried = np.zeros(len(time), dtype=bool)
        for _ in range(MOST_LOOKS * self._adapts):
            if not len(poor := np.flatnonzero((errors > LOOK_CLOSER_ABOVE) & ~tried)):
                break
            rows = poor[self._alike(time[poor], x[poor], errors[poor].argmax())]
            tried[rows] = True
            with suppress(SolverError):  # The first answer stands, with its warning.
                closer, own = self._closer_look(time[rows], x[rows])._read(time[rows], wealth[rows])
                better = own < errors[rows]
                answers.put(rows[better], closer.take(better))
                errors[rows[better]] = own[better]
        if self._adapts and errors.max(initial=0) > WARN_OF_SPENDING_ABOVE:
            worst = errors.argmax()
            warn_of_coarseness(f"the spending at wealth {wealth[worst]:g} and time {time[worst]:g}", errors[worst])
        return answers

    def _alike(self, time: Array, x: Array, first: np.intp) -> Mask:
        dates = np.array(self.life.dates)
        stretch = np.minimum(np.searchsorted(dates, time, side="right"), len(dates) - 1)
        left = np.minimum(dates[stretch] - time, 1e9)

        def within(values: Array, factor: float) -> Mask:
            return (values <= factor * values[first]) & (factor * values >= values[first])

        return (stretch == stretch[first]) & within(x, ALIKE_IN_WEALTH) & within(left, ALIKE_IN_TIME)

    def _above_own_floor(self, time: Array, wealth: Array, stop: Mask) -> Array:
        return np.where(stop, self.above_floor(time, wealth, True), self.above_floor(time, wealth, False))

    def _read(self, time: Array, wealth: Array) -> tuple[Answers, Array]:
        """With the error of each point's spending, as a share. Spending follows the slope, which is off soonest."""
        answers, errors, stop = Answers.empty(len(time)), np.zeros(len(time)), self._stop_calls(time, wealth)
        for retired, rows in ((True, stop), (False, ~stop)):
            x = self.above_floor(time[rows], wealth[rows], retired)
            value, y, spending, aversion, _ = self.rule(time[rows], x, retired)
            # Beside a corner the error is of first order, so all of the two grids' difference counts, not a third.
            errors[rows] = 3 * np.abs(self.rule(time[rows], x, retired, closely=False).spending / spending - 1)
            with np.errstate(divide="ignore"):  # Where the value is linear, the risk tolerance is infinite.
                answers.put(rows, Answers(value, y, x * self.life.unit / np.where(x > 0, aversion, 1), stop[rows]))
        return answers, errors

    def _holdings(self, time: Array, wealth: Array, answers: Answers) -> tuple[Array, None]:
        x = self.life.unit * self._above_own_floor(time, wealth, answers.stop)
        return x[:, None] * shares_at(self.frontier, x / np.where(x > 0, answers.tolerance, 1)) + 0.0, None

    def _consumption(self, answers: Answers) -> Array:
        gamma = self.problem.gamma
        return (answers.y / np.where(answers.stop, self.problem.leisure**gamma, 1)) ** (1 / (gamma - 1))

    def _boundaries(self, time: float) -> Array:
        """Where the distance to the stopping region passes 0, between two nodes."""
        fine = self._tables[1]
        if self.retired:
            return np.empty(0)
        nodes = fine.nodes[fine.nodes < COVERED * self._reach]
        now = min(time, self.problem.T * (1 - 1e-9))
        found = changes(lambda _, x: self.stops(np.full_like(x, now), x), nodes)
        return self.life.unit * (np.where(found.before, found.low, found.high) + self.life.floor(time, False))
