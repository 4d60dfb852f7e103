"""A problem's formulas as trees, and its states as arrays. An array of states is [states, points].

The solvers always maximise: with goal: minimise, the payoff and the reward change sign here, and answers change back.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from fbr_core.basics.arrays import Array, chunks
from fbr_core.basics.errors import InputError
from fbr_core.engine.jets import Carry, Jet
from fbr_core.formulas.language.derivatives import Jets
from fbr_core.formulas.language.tree import Node, apply, evaluate
from fbr_core.formulas.problems.choosing import Chooser
from fbr_core.formulas.problems.contract import Contract
from fbr_core.formulas.problems.controls import Controls
from fbr_core.formulas.problems.dynamics import Dynamics
from fbr_core.formulas.problems.generator import Generator
from fbr_core.formulas.problems.keys import FormulaKeys
from fbr_core.formulas.problems.names import Names
from fbr_core.formulas.problems.objective import Local
from fbr_core.formulas.problems.parts import StateKeys
from fbr_core.formulas.problems.values import MAX_STATES

# A control so many times its neutral value is no guide.
SPENDTHRIFT = 1e4
# Points are taken so many numbers at a time, which stay in the cache.
CHUNK_NUMBERS = 2**15
# The step of a difference between two gradients, as a share of the state.
DIFFERENCE = 1e-6

# From times and states to a function's jet, with its gradient as the slope.
Gradient = Callable[[Array, Array], Jet]


def _divisor(node: Node) -> Node | None:
    if node.op == "pow" and node.args[1].constant and np.any(node.args[1].value < 0):
        return node.args[0]
    return node.args[1] if node.op == "div" and not node.args[1].constant else None


def _extent(names: Names, name: str, one: StateKeys) -> Array:
    """[4, elements]: a state's bounds, and its range."""
    key, starts = f"states.{name}", names.starts[name].values
    low = -math.inf if one.above is None else names.number(f"{key}.above", one.above)
    high = math.inf if one.below is None else names.number(f"{key}.below", one.below)
    ends = None if one.range is None else names.numbers(f"{key}.range", one.range)
    if low >= high:
        raise InputError(f"{key}: above = {low:g} must be less than below = {high:g}: the state lies between them")
    if ends is not None and ends[0] > ends[1]:
        raise InputError(
            f"{key}.range: should be the lowest and the highest value, as in [80, 120], got {ends.tolist()}"
        )
    for word, values in (("start", starts), ("range", () if ends is None else ends)):
        for value in (value for value in values if not low <= value <= high):
            bound = f"above: {low:g}" if value < low else f"below: {high:g}"
            raise InputError(f"{key}: {word} has {value:g}, which is outside the state's bound, {bound}")
    return np.array(np.broadcast_arrays(low, high, *((starts, starts) if ends is None else ends), starts)[:4])


class System:
    """`bounds`, `range` and `barriers` are [2, states]. `formulas` has every tree by its key.

    In `formulas`, `discount` and `reward`, and wherever no controls are given, each control is at its neutral value.
    """

    def __init__(self, keys: FormulaKeys) -> None:
        self.names = names = Names(keys)
        self.T = names.T
        self.endless = math.isinf(self.T)
        self.sign = 1.0 if keys.goal == "maximise" else -1.0
        self.start = np.concatenate([np.empty(0), *(one.values for one in names.starts.values())])
        self.count = len(self.start)
        if not 1 <= self.count <= MAX_STATES:
            raise InputError(f"states: a problem needs from 1 to {MAX_STATES} states, got {self.count}")
        if self.endless and self.count > 1:
            raise InputError(f"T = inf needs one state, and there are {self.count}; give a finite T")
        self.bounds, self.range = np.split(np.hstack([_extent(names, *one) for one in keys.states.items()]), 2)
        self.labels, self.place = names.labels, names.place
        self.controls = Controls(keys, names, self.count)
        self.dynamics = Dynamics(keys, names, self.count, self.sign)
        self.states, self.mixing = self.dynamics.states, self.dynamics.mixing
        self.discount, self.reward = map(self.controls.at_neutral, (self.dynamics.discount, self.dynamics.reward))
        self.contract = Contract(keys, names, self.sign)
        self.payoff = self.contract.payoff
        # What gives the scale of money: the payoff, or with none, what is paid at T.
        self.paid = self.payoff if self.contract.has_payoff else self.contract.terminal
        self.barriers = self.contract.levels(self.count)
        self._require_within_the_barriers()
        self.formulas = {key: self.controls.at_neutral(node) for key, node in names.formulas.items()}
        if self.controls:
            self.chooser = Chooser(self.dynamics, self.controls, self.start, self.bounds, self.T)

    def _require_within_the_barriers(self) -> None:
        """A range that reaches beyond a barrier ends there."""
        for side, i in np.argwhere([self.start < self.barriers[0], self.start > self.barriers[1]]):
            label, level = self.labels[i], f"{('low', 'high')[side]}: {self.barriers[side, i]:g}"
            raise InputError(
                f"barriers.{label.partition('[')[0]}: the start, {label} = {self.start[i]:g}, is beyond the barrier "
                f"{level}, so the problem has already ended"
            )
        self.range = np.clip(self.range, *self.barriers)

    @property
    def hull(self) -> Array:
        """[2, states]: the ranges, widened to hold the start."""
        return np.array([np.minimum(self.range[0], self.start), np.maximum(self.range[1], self.start)])

    def _rows(self, time: Array | float, states: Array, controls: Array | None) -> Array:
        if not self.controls:
            return states
        controls = self.controls.neutral(time, states) if controls is None else controls
        return np.concatenate([np.broadcast_to(states, (self.count, *controls.shape[1:])), controls])

    def motion(self, time: Array | float, states: Array, controls: Array | None = None) -> tuple[Array, Array]:
        """Each state's drift and volatility."""
        drift, volatility = self.dynamics.motion(time, self._rows(time, states, controls))
        return drift, self.mixing.total(volatility)

    def rates(self, time: Array | float, states: Array, controls: Array | None = None) -> Array:
        """The discount and the reward."""
        rows = self._rows(time, states, controls)
        return np.array([evaluate(one, time, rows) for one in (self.dynamics.discount, self.dynamics.reward)])

    def generator(self, time: Array | float, states: Array, controls: Array | None = None) -> Generator:
        return self.dynamics.generator(time, self._rows(time, states, controls))

    def jets(self, time: Array, states: Array, carry: Carry, line: Array | None = None) -> Jets:
        """`line` is the direction of a slope or a curvature: the same at every point, or one for each.

        For jets that follow the motion, the controls take its place.
        """
        if carry is Carry.MOTION:
            drift, volatility = self.dynamics.motion(time, self._rows(time, states, line))
            owners = None if self.mixing.one_each else self.mixing.owners
            return Jets(time, states, volatility * 0.5**0.5, self.mixing.root, drift, clock=True, owners=owners)
        still = np.zeros_like(states)
        if carry is Carry.TIME:
            return Jets(time, states, still, np.ones((self.count, 1)), still, clock=True)
        if carry is Carry.GRADIENT:
            return Jets(time, states, still + 1, np.eye(self.count), still, clock=False)
        scale = still if line is None else still + line.reshape(self.count, -1)
        return Jets(time, states, scale, np.ones((self.count, 1)), still, clock=False)

    @cached_property
    def at_the_end(self) -> Node:
        """The value at T, where one may stop at any time and there are no events."""
        terminal = self.contract.terminal
        return terminal if terminal is self.paid else apply("max", self.payoff, terminal)

    def local(self, function: Gradient, time: Array, states: Array, share: float = DIFFERENCE) -> Local:
        """What the best control depends on. The bends are differences of the gradient, over this share of a state."""
        here, shaken = function(time, states), self.chooser.objective.shaken
        bends, size = np.empty((len(shaken), *states.shape)), np.abs(self.hull).max(axis=0)
        for bend, i in zip(bends, shaken, strict=True):
            room = np.abs(states[i] - self.bounds[:, i, None]).min(axis=0)
            step = share * np.minimum(np.abs(states[i]) + 0.01 * (size[i] or 1.0), room)
            moved = states.copy()
            moved[i] += step
            bend[:] = (function(time, moved).slope - here.slope) / step
        return Local(here.value, here.slope, bends)

    def best_if_any(self, node: Node, time: Array, states: Array, when: Array | None = None) -> Array:
        """The best controls if this formula, taken at the times `when`, were the value. NaN where there are none."""

        def function(time: Array, states: Array) -> Jet:
            return self.jets(time, states, Carry.GRADIENT).of(node)

        with np.errstate(all="ignore"):
            return self.chooser.best(time, states, self.local(function, time if when is None else when, states))

    def best_for(self, node: Node, time: Array, states: Array, when: Array | None = None) -> Array:
        """The same, with the neutral controls where there are none."""
        best = self.best_if_any(node, time, states, when)
        return np.where(np.isnan(best), self.controls.neutral(time, states), best)

    def short_sighted(self, time: Array, states: Array) -> Array:
        """The policy of someone who thinks that the end has come."""
        last = np.zeros_like(time) if self.endless else np.full_like(time, self.T)
        best = self.best_for(self.at_the_end, time, states, last)
        if self.at_the_end.has_states:
            return best
        # With nothing to save for, spending more always does better, and a search for the best only ends far out.
        neutral = self.controls.neutral(time, states)
        return np.where(np.abs(best) > SPENDTHRIFT * (1 + np.abs(neutral)), neutral, best)

    def waiting_cost(self, time: Array, states: Array) -> Array:
        """G[payoff]: what it costs a year to put off stopping. One can rightly stop only where it is not negative."""
        costs = [np.empty(0)]
        for rows in chunks(len(time), CHUNK_NUMBERS // self.count):
            there = time[rows], states[:, rows]
            controls = self.best_for(self.payoff, *there) if self.controls else None
            payoff = self.jets(*there, Carry.MOTION, controls).of(self.payoff)
            costs.append(self.generator(*there, controls).of(payoff.value, payoff.heat))
        return np.concatenate(costs)

    def before_the_end(self, time: Any) -> Any:
        """Only the payoff is needed at T itself, where a drift such as a bridge's is infinite."""
        return np.minimum(time, self.T * (1 - 1e-12))

    def not_finite(self, key: str, time: float, state: Array) -> InputError:
        if doubts := self.names.doubts.get(key):
            return InputError(f"{key}: {doubts[0]}")
        crossed = [one.name for one in self.states if (state * (self.start > 0) < 0)[one.rows].any()]
        advice = "If a state cannot go there, give it a bound with above or below"
        if crossed:
            advice = f"If {crossed[0]} never falls below 0, give it `above: 0`"
        when = f", t = {time:.4g}" if self.formulas[key].timed else ""
        return InputError(
            f"{key}: this formula is not finite at {self.place(state)}{when},"
            f" where the state can go. {advice}; or else the value may be infinite"
        )

    def require_finite(self, time: Array | float, states: Array) -> None:
        """Raises `InputError`, with the key and the place, if a formula is not finite at one of these points."""
        times, known = np.broadcast_to(time, states.shape[1:]), np.isfinite(states).all(axis=0)
        for key, node in self.formulas.items():
            if key.startswith(("events.", "barriers.")):  # These are needed only on their dates, or at their levels.
                continue
            when = self.T if key == "terminal" else times if key == "payoff" else self.before_the_end(times)
            values = evaluate(node, when, states)
            for i in np.flatnonzero(known & ~np.isfinite(np.atleast_2d(values)).all(axis=0)):
                raise self.not_finite(key, times[i], states[:, i])

    def require_no_pole(self, time: Array, states: Array) -> None:
        """The same, where a divisor has both signs at these points, so that paths pass through its 0."""
        for key, node in self.formulas.items():
            if key.startswith(("events.", "barriers.")):
                continue
            for divisor in filter(None, map(_divisor, node.order)):
                for values in np.atleast_2d(evaluate(divisor, self.before_the_end(time), states)):
                    if values.min() < 0 < values.max():
                        nearest = np.abs(values).argmin()
                        raise self.not_finite(key, time[nearest], states[:, nearest])
