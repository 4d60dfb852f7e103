"""Solving on one grid: first the retiree from the end of life back, and then the worker, who may become one."""

import math
from itertools import pairwise

import numpy as np

from fbr_core.basics.arrays import Array, Indices
from fbr_core.grids.complementarity import require_grid_memory, time_levels
from fbr_core.grids.line_table import FAR, LineTable
from fbr_core.portfolio.problems.objective import annuity
from fbr_core.portfolio.problems.problem import PortfolioProblem
from fbr_core.portfolio.wealth.equation import Phase, best_terms
from fbr_core.portfolio.wealth.frontier import Frontier
from fbr_core.portfolio.wealth.newton import march_by_newton

# A stretch with no end is marched, in growing steps, until nothing changes.
ENDLESS_LEVELS = np.append(0, np.geomspace(1e-2, 1e6, 200))


class Life:
    """What changes with time, for a worker and for a retiree. Money is in units of income."""

    def __init__(self, problem: PortfolioProblem) -> None:
        self.problem, self.unit, self.end = problem, problem.objective.unit, problem.objective.end
        # Dates at which the equation changes.
        self.dates = sorted({0.0, min(problem.pension_start, self.end), problem.T, self.end})
        cost: float = problem.disutility * self.unit**-problem.gamma
        # V must keep the sign of U. Where the cost of work could change that, it is counted as if one worked until
        # T, and retiring gives back the rest.
        self.prepaid, self._running = (cost, 0.0) if problem.gamma >= 0 or cost < 0 else (0.0, cost)

    def annuity(self, time: Array | float) -> Array:
        return annuity(self.problem.beta, self.end - time)

    def floor(self, time: Array | float, retired: bool) -> Array:
        return (self.problem.stopping_floor if retired else self.problem.floor)(time) / self.unit

    def refund(self, time: Array | float) -> Array:
        return self.prepaid * annuity(self.problem.beta, self.problem.T - time)

    def phase(self, time: float, retired: bool) -> Phase:
        """From this time until the next of `dates`."""
        problem = self.problem
        pension = problem.pension * (time >= problem.pension_start)
        pay = pension if retired else problem.income
        pay -= 0.0 if problem.leverage is not None else max(pay, pension)
        leisure, cost = (problem.leisure, 0.0) if retired else (1.0, self._running)
        return Phase(problem.gamma, problem.beta, problem.r, pay / self.unit, leisure, cost)

    def retiring(self, times: Array, nodes: Array, retiree: Array) -> Array:
        """The worker's obstacle, from the retiree's W on the same nodes above their own floor: a row for each time."""
        gamma, years, refund = self.problem.gamma, self.annuity(times)[:, None], self.refund(times)[:, None]
        own = nodes + (self.floor(times, retired=False) - self.floor(times, retired=True))[:, None]
        worth = np.array([np.interp(x, nodes, row, left=0.0) for x, row in zip(own, retiree, strict=True)])
        if not self.prepaid:
            return worth
        with np.errstate(all="ignore"):
            level = np.maximum((worth / years) ** gamma + gamma * refund / years, 0.0)
            refunded = (own >= 0) * years * level ** (1 / gamma) if gamma else worth * np.exp(refund / years)
        return np.where(refund == 0, worth, refunded)

    @property
    def work_costs_nothing(self) -> bool:
        return (
            self.problem.leisure <= 1 and self.problem.disutility <= 0 and self.problem.income >= self.problem.pension
        )


class Tables:
    """W for each stretch between two of the life's dates, from the time `begin` on."""

    def __init__(self, life: Life, frontier: Frontier, nodes: Array, steps: int, begin: float = 0.0) -> None:
        require_grid_memory(6 * len(nodes) * steps)
        self._life, self._frontier, self.nodes = life, frontier, nodes
        self._dates = [begin, *(date for date in life.dates if date > begin)]
        self._tables: dict[tuple[float, bool], LineTable] = {}
        retiree = worker = life.problem.leisure * (nodes + (life.annuity(0.0) if math.isinf(life.end) else 0.0))
        for start, end in reversed(list(pairwise(self._dates))):
            levels = ENDLESS_LEVELS if math.isinf(end) else time_levels(end - start, steps)
            times = np.full_like(levels, start) if math.isinf(end) else np.maximum(end - levels, start)
            retired = self._solve(start, True, levels, times, retiree, np.zeros((len(levels), len(nodes))))
            retiree = retired[-1]
            if start >= life.problem.T:
                worker = retiree
                continue
            obstacle = life.retiring(times, nodes, retired)
            worker = self._solve(start, False, levels, times, worker, obstacle * (not life.work_costs_nothing))[-1]

    def _solve(self, start: float, retired: bool, levels: Array, times: Array, first: Array, obstacle: Array) -> Array:
        phase, annuities, (knots, moments, _) = (
            self._life.phase(start, retired),
            self._life.annuity(times),
            self._frontier,
        )
        values = np.vstack([first, obstacle[1:]])

        def choose(level: int, rows: Array) -> Array:
            return best_terms(phase, annuities[level], knots, moments, self.nodes, rows)

        def gap(level: Indices, stencil: Indices) -> Array:
            return kept[level[:, None], stencil] - obstacle[rows][level[:, None], stencil]

        stopped = march_by_newton(levels, self.nodes, choose, values) & (obstacle > 0)
        stopped[:, 0] = np.where(values[:, 0] > 1e-50, stopped[:, 0], stopped[:, 1])
        rows = [-1] * 3 if levels is ENDLESS_LEVELS else slice(None)
        kept, levels = values[rows], time_levels(1.0, 2) if levels is ENDLESS_LEVELS else levels
        self._tables[start, retired] = LineTable(levels, self.nodes, kept, stopped[rows], gap)
        return values

    def read(self, time: Array, x: Array, retired: bool) -> Array:
        """Rows for W, W_x, W_xx and the distance to where one retires, at `x` above the floor."""
        found = np.tile([[0.0], [0.0], [0.0], [FAR]], len(x))
        for start, end in pairwise(self._dates):
            if (here := (time >= start) & (time < end)).any():
                left = np.ones(here.sum()) if math.isinf(end) else end - time[here]
                found[:, here] = self._tables[start, retired].read(left, x[here])
        return found
