"""One state and no last date: a single level, on a domain so wide that its ends make no difference."""

import numpy as np

from fbr_core.basics.arrays import Array, Mask
from fbr_core.basics.errors import InputError
from fbr_core.formulas.problems.timeline import Stage
from fbr_core.formulas.reference.line import Line
from fbr_core.formulas.reference.sheet import Layout
from fbr_core.formulas.reference.steering import Steering
from fbr_core.grids.complementarity import solve_level, time_levels
from fbr_core.grids.control import better_terms
from fbr_core.grids.line import HELD, costs_to_wait, weigh_neighbours, with_derivatives
from fbr_core.grids.line_table import LineTable

# With no discount, never stopping has no value of its own, so it is given this rate for each of the problem's spans.
LEAST_RATE = 1e-13
MOST_ITERATIONS, SETTLED = 200, 1e-9
# Steps of the warm-up grow by this factor: from the first of these multiples of the problem's span to the last.
STEP_GROWTH, FIRST_STEP, LAST_STEP = 1.3, 1e-3, 10.0
INFINITE = (
    "with T = inf the value is infinite, or comes from too far in the future to compute: waiting ever longer keeps "
    "adding to it; raise the discount, or give a finite T"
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

    def _hold_open_ends(self, weights: Array, true_rate: Array, rate: Array, source: Array, floor: Array) -> None:
        """An end that no neighbour informs, or that has no discount, keeps the value of staying there for ever.

        With no discount that is the payoff, if there is one. `weights` has the sum of each node's two weights. The
        result is written into `rate` and `source`.
        """
        is_open = ~self.layout.motion.bounds.touches[:, 0] & ~self.barred[0]
        for end, inwards in np.array([[1, 1], [-2, -1]])[is_open]:
            if weights[end] < 1e-9 * weights[end + inwards] or rate[end] <= 0:
                stops = true_rate[end - inwards] <= 0 and self.system.contract.has_payoff
                kept = floor[end] if stops else source[end] / rate[end]
                rate[end] = HELD
                source[end] = HELD * kept

    def _solve(self, terms: Array, payoff: Array, stop: Mask) -> tuple[Array, Mask]:
        """`stop` has a spare node beyond each end. It enters as a guess, and leaves as where the payoff is touched."""
        (nodes,) = self.nodes
        variance, drift, true_rate, true_source = terms
        left, right, added = np.zeros((3, len(nodes) + 2))
        weigh_neighbours(nodes, variance, drift, left, right, added)
        rate, source, floor = (np.pad(one, 1) for one in (true_rate + self._least_rate, true_source, payoff))
        self._hold_open_ends(left + right, true_rate, rate, source, floor)
        values = floor.copy()
        values[[0, -1]] = 0.0
        if not (solve_level(left, right, rate, source, floor, values, stop) and np.isfinite(values).all()):
            raise InputError(INFINITE)
        stopped = np.zeros(len(nodes), dtype=bool)
        costs_to_wait(left, right, true_rate, true_source, floor, stop, stopped)
        return values[1:-1], stopped

    def _warmed_up(self, steering: Steering, payoff: Array, stop: Mask) -> Array:
        """The value after ever longer steps back in time, from the payoff or from 0.

        Policy iteration needs a start under which the value is finite, and the first policy may be none.
        """
        (nodes,), bounds = self.nodes, self.layout.motion.bounds
        values = payoff if self.system.contract.has_payoff else np.zeros_like(payoff)
        step = FIRST_STEP * bounds.span
        variance, drift, rate, source = steering.terms(0)
        while step < LAST_STEP * bounds.span:
            values = self._solve(np.array([variance, drift, rate + 1 / step, source + values / step]), payoff, stop)[0]
            variance, drift, rate, source = steering.choose(0, with_derivatives(nodes, values))
            step *= STEP_GROWTH
        return values

    def _with_controls(self, payoff: Array, stop: Mask) -> tuple[Array, Mask]:
        """Policy iteration. It ends when each node that paths usually meet has settled."""
        (nodes,) = self.nodes
        steering = Steering(self.layout, nodes, np.zeros(1), self.terms)
        values = self._warmed_up(steering, payoff, stop)
        usual = self.layout.axes[0].within(nodes, 1)
        terms = steering.terms(0)
        for _ in range(MOST_ITERATIONS):
            before = values
            terms = better_terms(nodes, steering.choose(0, with_derivatives(nodes, values)), terms, values)
            values, stopped = self._solve(terms, payoff, stop)
            sizes = np.abs(values[usual])
            if (np.abs(values - before)[usual] <= SETTLED * np.maximum(sizes, np.median(sizes))).all():
                steering.require_a_best_control()
                return values, stopped
        steering.require_a_best_control()
        raise InputError(INFINITE)

    def _enter(self, stage: Stage, level: Array, wants_table: bool) -> tuple[Array, LineTable | None]:
        (nodes,), payoff = self.nodes, self.obstacle(stage, np.zeros(1))
        stop = np.full(len(nodes) + 2, self.system.contract.has_payoff)
        if self._guess:
            stop[1:-1] = np.interp(nodes, self._guess.nodes, self._guess.stopped[0].astype(float)) > 0.5
        if self.system.controls:
            values, stopped = self._with_controls(payoff[0], stop)
        else:
            values, stopped = self._solve(np.vstack(self._steady_terms), payoff[0], stop)
        table = self.readable(time_levels(1.0, 2), np.tile(values, (3, 1)), np.tile(stopped, (3, 1)), payoff)
        self.boundaries = table.edges_at(-1)
        return values, table

    def _read(self, table: LineTable, left: Array, points: Array) -> Array:
        return super()._read(table, np.ones(len(left)), points)
