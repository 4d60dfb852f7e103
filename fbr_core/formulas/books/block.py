"""One grid for a block of cases, each in a lane of its own, with its own nodes and dates."""

from collections.abc import Callable
from functools import partial

import numpy as np

from fbr_core.basics.arrays import Array, Indices, Mask
from fbr_core.formulas.books.calendars import Period
from fbr_core.formulas.books.lifted import STATE, LiftedProblem, at
from fbr_core.formulas.fd.mesh import KINK_POINTS, rank_one_lattice
from fbr_core.formulas.language.tree import Node
from fbr_core.grids.complementarity import HELD, NO_OBSTACLE, time_levels
from fbr_core.grids.kinks import kinked_nodes
from fbr_core.grids.lane_levels import exercise, read_lanes
from fbr_core.grids.lanes import Lanes, last_level
from fbr_core.grids.tricubic import interpolate
from fbr_core.grids.upwind import spacings, weights

# From states and the lanes to which they belong, to values.
ByLane = Callable[[Array, Indices], Array]
OFFSETS = rank_one_lattice(KINK_POINTS, 1).T


class Block:
    """`nodes` is [nodes, lanes], `cases` [rows, lanes] and `cuts` [stages + 1, lanes]."""

    def __init__(self, lifted: LiftedProblem, cases: Array, nodes: Array, held: Mask, cuts: Array) -> None:
        self._lifted, self._cases, self._held, self._cuts = lifted, cases, held, cuts
        self._nodes = np.ascontiguousarray(nodes)
        self._lines = np.ascontiguousarray(nodes.T)
        self._before, self._after = spacings(self._nodes)
        self._no_obstacle = np.full((1, *nodes.shape), NO_OBSTACLE)
        self._is_timed = any(one.timed for one in lifted.running)
        self._steady = self._terms(np.zeros((1, 1, 1)))

    def _field(self, node: Node, times: Array) -> Array:
        """[levels, nodes, lanes], with one level if it does not change with time."""
        field = np.empty((len(times) if node.timed else 1, *self._nodes.shape))
        field[:] = at(node, times, self._nodes, self._cases)
        return field

    def _terms(self, times: Array) -> Lanes:
        lifted = self._lifted
        drift, volatility, rate, source = (self._field(one, times) for one in (*lifted.coefficients, lifted.reward))
        lower, upper, added = weights(self._before, self._after, volatility**2, drift)
        if self._held.any():
            paid = self._field(lifted.wall.pay, times)
            source = source + 0 * paid
            for end, lanes in zip((0, -1), self._held, strict=True):
                rate[:, end, lanes] = HELD
                source[:, end, lanes] = HELD * paid[:, end, lanes]
        obstacle = self._field(lifted.payoff, times) if lifted.payoff else self._no_obstacle
        return Lanes(lower, upper, added, rate, source, obstacle)

    def _with_kinks_averaged(self, function: ByLane, may_have_kinks: bool) -> Array:
        """As `Mesh.with_kinks_averaged`."""
        level = np.empty_like(self._nodes)
        level[:] = function(self._nodes, np.arange(len(self._lines)))
        if may_have_kinks:
            lanes, nodes = np.argwhere(kinked_nodes(self._lines, np.ascontiguousarray(level.T))).T
            widths = np.where(OFFSETS < 0, self._before[nodes, lanes], self._after[nodes, lanes])
            values = function(self._nodes[nodes, lanes] + OFFSETS * widths / 2, lanes)
            level[nodes, lanes] = np.sum(widths * values, axis=0) / widths.sum(axis=0)
        return level

    def _interpolated(self, level: Array, states: Array, lanes: Indices) -> Array:
        layers, flat = np.ascontiguousarray(level.T)[..., None], states.T.ravel()
        found = interpolate(self._lines, np.zeros(1), layers, lanes.repeat(len(states)), flat, flat)
        return found.reshape(states.T.shape).T

    def _terminal(self, states: Array, lanes: Indices) -> Array:
        return at(self._lifted.terminal, self._cuts[-1, lanes], states, self._cases[:, lanes]) + 0 * states

    def _before_events(self, period: Period, date: Array, after: ByLane, states: Array, lanes: Indices) -> Array:
        paid, cases = np.zeros(states.shape), self._cases[:, lanes]
        for event in (self._lifted.events[i] for i in period.events):
            paid += at(event.pay, date[lanes], states, cases)
            for _, new in event.sets:
                states = at(new, date[lanes], states, cases) + 0 * states
                states = np.clip(states, *self._lifted.bounds.inner[:, 0, 0])
        return paid + after(states, lanes)

    def _before_a_date(self, period: Period, date: Array, level: Array | None, was_free: bool) -> Array:
        """The order on a date is that of `DateRule`: the choice to stop, and then the events."""
        lifted, is_last = self._lifted, level is None
        if level is None or period.events:
            after = self._terminal if level is None else partial(self._interpolated, level)
            is_kinked = is_last or any(one.kinked for i in period.events for one in lifted.events[i].formulas)
            level = self._with_kinks_averaged(partial(self._before_events, period, date, after), is_kinked)
        is_met = not period.events and (lifted.terminal is lifted.payoff if is_last else was_free)
        if period.may_stop and lifted.payoff and (lifted.payoff.timed or not is_met):
            payoff = self._field(lifted.payoff, date[None, None]) if lifted.payoff.timed else self._steady.obstacle
            exercise(self._nodes, payoff[0], level)
        return level

    def solve(self, periods: tuple[Period, ...], split: int) -> Array:
        """At the start of each lane, the rows of `read_lanes`."""
        level, was_free, terms = None, False, self._steady
        shares = {count: time_levels(1.0, count * split)[:, None] for count in {one.steps for one in periods}}
        for period, start, end in zip(periods[::-1], self._cuts[-2::-1], self._cuts[:0:-1], strict=True):
            level = self._before_a_date(period, end, level, was_free)
            left, terms = shares[period.steps] * (end - start), self._steady
            if self._is_timed:
                margin = 1e-9 * (end - start)
                terms = self._terms(np.clip(end - left, start + margin, end - margin)[:, None])
            if not period.free:
                terms = terms._replace(obstacle=self._no_obstacle)
            level, was_free = last_level(left, self._nodes, terms, level), period.free
        return read_lanes(self._nodes, level, terms.obstacle[-1], self._cases[STATE].copy())
