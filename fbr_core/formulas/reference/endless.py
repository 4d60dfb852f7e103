"""One state and no last date: a single level, on a domain so wide that its ends make no difference."""

import numpy as np

from fbr_core.basics.arrays import Array
from fbr_core.basics.errors import InputError
from fbr_core.formulas.problems.timeline import Stage
from fbr_core.formulas.reference.line import Line
from fbr_core.formulas.reference.sheet import Layout
from fbr_core.grids.complementarity import solve_level, time_levels
from fbr_core.grids.line import HELD, costs_to_wait, weigh_neighbours
from fbr_core.grids.line_table import LineTable

# With no discount, never stopping has no value of its own, so it is given this rate for each of the problem's spans.
LEAST_RATE = 1e-13
INFINITE = (
    "with T = inf the value is infinite, or too large to compute: waiting ever longer keeps adding to it; "
    "raise the discount, or give a finite T"
)


class Endless(Line):
    """A boundary moves by one node in each iteration, so a `guess` from another grid saves most of them."""

    def __init__(
        self, layout: Layout, nodes: list[Array], guess: "Endless | None" = None, least_rate: float = LEAST_RATE
    ) -> None:
        self._guess = guess.table(0) if guess else None
        self._least_rate = least_rate / layout.motion.bounds.span
        super().__init__(layout, nodes, steps=2)

    def _last_level(self) -> Array:
        return np.zeros(self.shape)

    def _enter(self, stage: Stage, level: Array, wants_table: bool) -> tuple[Array, LineTable | None]:
        """One stops at an end of the domain, unless that is a barrier or a bound which the state can touch."""
        (nodes,), payoff = self.nodes, self.obstacle(stage, np.zeros(1))
        variance, drift, true_rate, true_source = (one[0] for one in self._steady_terms)
        left, right, added = np.zeros((3, len(nodes) + 2))
        weigh_neighbours(nodes, variance, drift, left, right, added)
        rate, source, floor = (np.pad(one, 1) for one in (true_rate + self._least_rate, true_source, payoff[0]))
        for end, inwards in np.array([[1, 1], [-2, -1]])[~self.layout.motion.bounds.touches[:, 0] & ~self.barred[0]]:
            own = end - inwards
            if (left + right)[end] < 1e-9 * (left + right)[end + inwards] or rate[end] <= 0:
                kept = source[end] / rate[end] if true_rate[own] > 0 else floor[end]
                rate[end], source[end] = HELD, HELD * kept
        values, stop = floor.copy(), np.ones(len(floor), dtype=bool)
        values[[0, -1]] = 0.0
        if self._guess:
            stop[1:-1] = np.interp(nodes, self._guess.nodes, self._guess.stopped[0].astype(float)) > 0.5
        if not (solve_level(left, right, rate, source, floor, values, stop) and np.isfinite(values).all()):
            raise InputError(INFINITE)
        stopped = np.zeros(len(nodes), dtype=bool)
        costs_to_wait(left, right, true_rate, true_source, floor, stop, stopped)
        table = self.readable(time_levels(1.0, 2), np.tile(values[1:-1], (3, 1)), np.tile(stopped, (3, 1)), payoff)
        self.boundaries = table.edges_at(-1)
        return values[1:-1], table

    def _read(self, table: LineTable, left: Array, points: Array) -> Array:
        return super()._read(table, np.ones(len(left)), points)
