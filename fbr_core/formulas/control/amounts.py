"""The best amounts for an action: the intervention operator of impulse control,

    M[v](x) = the best over the amounts of  pay(x, amounts) + v(set(x, amounts))

Amounts from a list are all tried. One from a range is tried at values that spread its result over a grid, and then
more and more closely around the best.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fbr_core.basics.arrays import Array, Mask, chunks
from fbr_core.formulas.language.tree import evaluate
from fbr_core.formulas.model.controls import Control, combinations
from fbr_core.formulas.model.outcomes import CHUNK_POINTS, Outcome, Outcomes
from fbr_core.formulas.model.transitions import Action

TARGETS, EVEN_TRIES = 33, 9
ZOOMS, TRIES_IN_A_ZOOM = 6, 6
# Of amounts that do equally well, the largest payment wins, by this share of it. So singular control goes all the way.
PREFERENCE = 2e-7

# From times and states to values.
Values = Callable[[Array, Array], Array]


class Choice(NamedTuple):
    """`gain` is M[v] as whoever chooses sees it: the opponent's has the other sign. It is -inf where there is none."""

    gain: Array
    amounts: Array


class AmountSearch:
    """`after` is v, and `nodes` are those of a grid along each continuous state.

    With `must_move`, an amount from a range moves the state by a cell at least. Otherwise doing next to nothing would
    be an action, and any v would equal M[v].
    """

    def __init__(
        self, outcomes: Outcomes, action: Action, after: Values, nodes: list[Array], must_move: bool = False
    ) -> None:
        self._outcomes = outcomes
        self._action = action
        self._after = after
        self._nodes = nodes
        self._ranges = [one for one in action.amounts if one.values is None]
        self._must_move = must_move and not action.end

    def _cells(self, axis: int, places: Array) -> Array:
        return np.interp(places, self._nodes[axis], np.arange(len(self._nodes[axis])))

    def _is_a_real_move(self, states: Array, found: Outcome) -> Mask:
        """It stays on the grid, too, since a loop of actions could otherwise live on extrapolation."""
        count = len(self._nodes)
        moves = (found.states[count:] != states[count:]).any(axis=0) | (not self._ranges)
        inside = np.ones_like(moves)
        for axis, nodes in enumerate(self._nodes):
            slack = 1e-6 * (nodes[[1, -1]] - nodes[[0, -2]])
            inside &= (found.states[axis] >= nodes[0] - slack[0]) & (found.states[axis] <= nodes[-1] + slack[1])
            if self._ranges:
                moves |= np.abs(self._cells(axis, found.states[axis]) - self._cells(axis, states[axis])) > 0.999
        return (moves & inside) | ~found.alive

    def _gains(self, time: Array, states: Array, tries: Array) -> tuple[Array, Array]:
        """`tries` is [amounts, tries, points]. Returns the gain and the payment, as [tries, points]."""
        count, found = tries.shape[1], np.full((2, *tries.shape[1:]), -np.inf)
        for part in chunks(count, max(CHUNK_POINTS // max(len(time), 1), 1)):
            repeats = part.stop - part.start
            now, here = np.tile(time, repeats), np.tile(states, repeats)
            outcome = self._outcomes.of(self._action, now, here, tries[:, part].reshape(len(tries), len(now)))
            allowed = outcome.happens & self._is_a_real_move(here, outcome) if self._must_move else outcome.happens
            value, goes_on = outcome.paid.copy(), allowed & outcome.alive
            if goes_on.any():
                value[goes_on] += self._after(now[goes_on], outcome.states[:, goes_on])
            found[0, part] = np.where(allowed, self._action.trigger.side * value, -np.inf).reshape(repeats, -1)
            found[1, part] = outcome.paid.reshape(repeats, -1)
        return found[0], found[1]

    def _first_tries(self, time: Array, states: Array, amounts: Array, one: Control) -> Array:
        """[tries, points]. The result is taken to be linear in the amount, which only decides where to look first."""
        low, high, middle = (evaluate(limit, time, states) for limit in (one.low, one.high, one.neutral))
        width = np.where(np.isinf(high - low), 1.0, high - low)
        evenly = middle + np.linspace(-0.5, 0.5, EVEN_TRIES)[:, None] * width
        tries = [evenly, low[None], high[None]]
        if np.isinf(high - low).any():
            sizes = np.geomspace(1e-6, 1e9, 16)[:, None] * np.ones_like(low)
            tries += [sizes, -sizes]
        results = []
        for amount in (middle, middle + width / 4):
            amounts[one.rows] = amount
            results.append(self._outcomes.new_states(self._action, time, states, amounts))
        for axis in (axis for axis in range(len(self._nodes)) if axis in self._action.moved):
            nodes, slope = self._nodes[axis], (results[1][axis] - results[0][axis]) / (width / 4)
            spread = np.linspace(0, len(nodes) - 1, TARGETS)[:, None] + np.zeros(len(time))
            beside = self._cells(axis, states[axis]) + np.array([[-1.0], [0.0], [1.0]])
            targets = np.interp(np.vstack([spread, beside]), np.arange(len(nodes)), nodes)
            tries.append(middle + (targets - results[0][axis]) / slope)
        found = np.clip(np.vstack(tries), low, high)
        return np.where(np.isfinite(found) & (low <= high), found, np.where(low <= high, middle, np.nan))

    def _along(self, time: Array, states: Array, amounts: Array, one: Control) -> Choice:
        """The best value of one amount, with the others as they are."""
        tries, points = np.sort(self._first_tries(time, states, amounts.copy(), one), axis=0), np.arange(len(time))
        for _ in range(ZOOMS + 1):
            every = amounts[:, None].repeat(len(tries), axis=1)
            every[one.rows] = tries
            gains, paid = self._gains(time, states, every)
            index = (gains + PREFERENCE * np.abs(paid)).argmax(axis=0)
            best = tries[index, points]
            below = np.where(tries < best, tries, tries[0]).max(axis=0)
            above = np.where(tries > best, tries, tries[-1]).min(axis=0)
            shares = np.linspace(0, 1, TRIES_IN_A_ZOOM // 2 + 1)[:, None]
            tries = np.vstack([below + shares[:-1] * (best - below), best + shares * (above - best)])
        return Choice(gains[index, points], every[:, index, points])

    def _with_these_listed(self, time: Array, states: Array, listed: Array) -> Choice:
        amounts = listed[:, None].repeat(len(time), axis=1)
        for one in self._ranges:
            amounts[one.rows] = evaluate(one.neutral, time, states)
        for one in self._ranges * (1 if len(self._ranges) == 1 else 4):
            gain, amounts = self._along(time, states, amounts, one)
        return Choice(gain, amounts)

    def _where_it_may_be_taken(self, time: Array, states: Array) -> Choice:
        listed, points = combinations(self._action.amounts), np.arange(len(time))
        if self._ranges:
            gains, amounts = map(
                np.array, zip(*(self._with_these_listed(time, states, one) for one in listed.T), strict=True)
            )
            index = gains.argmax(axis=0)
            return Choice(gains[index, points], amounts[index, :, points].T)
        gains = self._gains(time, states, np.broadcast_to(listed[..., None], (*listed.shape, len(time))))[0]
        index = gains.argmax(axis=0)
        return Choice(gains[index, points], listed[:, index])

    @np.errstate(all="ignore")
    def best(self, time: Array | float, states: Array) -> Choice:
        time = np.broadcast_to(time, states.shape[1])
        if (rows := self._outcomes.may_happen(self._action, time, states)).all():
            return self._where_it_may_be_taken(time, states)
        found = Choice(np.full(len(time), -np.inf), np.zeros((len(self._action.amounts), len(time))))
        if rows.any():
            found.gain[rows], found.amounts[:, rows] = self._where_it_may_be_taken(time[rows], states[:, rows])
        return found
