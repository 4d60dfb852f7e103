"""A problem's formulas as trees, and its states as arrays. An array of states is [states, points].

The solvers always maximise: with goal: minimise, the payoff and the reward change sign here, and answers change back.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fbr_core.basics.arrays import Array, chunks
from fbr_core.basics.correlation import correlation_matrix
from fbr_core.basics.errors import InputError
from fbr_core.engine.jets import Carry
from fbr_core.formulas.language.derivatives import Jets
from fbr_core.formulas.language.tree import Node, apply, evaluate
from fbr_core.formulas.problems.contract import Contract
from fbr_core.formulas.problems.generator import Generator
from fbr_core.formulas.problems.keys import FormulaKeys
from fbr_core.formulas.problems.names import Names
from fbr_core.formulas.problems.parts import StateKeys
from fbr_core.formulas.problems.values import MAX_STATES

# Points are taken so many numbers at a time, which stay in the cache.
CHUNK_NUMBERS = 2**15


class State(NamedTuple):
    """One name, which is a number or a vector. `rows` are its places among all the states."""

    name: str
    leaf: Node
    rows: slice
    drift: Node
    volatility: Node


def _root(correlation: Array, count: int) -> Array:
    """R with R R' the correlation."""
    if correlation.ndim and correlation.shape != (count, count):
        raise InputError(f"correlation has {len(correlation)} rows, for {count} states")
    sizes, directions = np.linalg.eigh(correlation_matrix(correlation, count, "state"))
    if sizes[0] < -1e-8:
        raise InputError(
            f"correlation is not positive semi-definite (smallest eigenvalue {sizes[0]:.2g}): no states can move like"
            " that"
        )
    return directions * np.sqrt(np.maximum(sizes, 0))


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
    """`bounds`, `range` and `barriers` are [2, states]. `formulas` has every tree by its key."""

    def __init__(self, keys: FormulaKeys) -> None:
        self.names = names = Names(keys)
        self.formulas = names.formulas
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
        self.root = _root(names.numbers("correlation", keys.correlation), self.count)
        self.states = [self._state(name, one) for name, one in keys.states.items()]
        self.labels = [
            f"{one.name}[{i}]" if one.leaf.size else one.name for one in self.states for i in range(one.leaf.size or 1)
        ]
        self.discount = names.formula("discount", keys.discount)
        self.reward = names.formula("reward", keys.reward) * self.sign
        self.contract = Contract(keys, names, self.sign)
        self.payoff = self.contract.payoff
        # What gives the scale of money: the payoff, or with none, what is paid at T.
        self.paid = self.payoff if self.contract.has_payoff else self.contract.terminal
        self.barriers = self.contract.levels(self.count)
        self._require_within_the_barriers()

    def _state(self, name: str, one: StateKeys) -> State:
        leaf = self.names.starts[name].leaf
        drift = self.names.formula(f"states.{name}.drift", one.drift, leaf.size)
        volatility = self.names.formula(f"states.{name}.volatility", one.volatility, leaf.size)
        return State(name, leaf, slice(leaf.value, leaf.value + (leaf.size or 1)), drift, volatility)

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

    def motion(self, time: Array | float, states: Array) -> tuple[Array, Array]:
        """Each state's drift and volatility."""
        drift, volatility = np.empty((2, self.count, *np.broadcast_shapes(np.shape(time), states.shape[1:])))
        for one in self.states:
            drift[one.rows] = evaluate(one.drift, time, states)
            volatility[one.rows] = evaluate(one.volatility, time, states)
        return drift, volatility

    def generator(self, time: Array | float, states: Array) -> Generator:
        discount, reward = (evaluate(one, time, states) for one in (self.discount, self.reward))
        return Generator(*self.motion(time, states), self.root, discount, reward)

    def jets(self, time: Array, states: Array, carry: Carry, line: Array | None = None) -> Jets:
        """`line` is the direction of a slope or a curvature: the same at every point, or one for each."""
        if carry is Carry.MOTION:
            drift, volatility = self.motion(time, states)
            return Jets(time, states, volatility * 0.5**0.5, self.root, drift, clock=True)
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

    def waiting_cost(self, time: Array, states: Array) -> Array:
        """G[payoff]: what it costs a year to put off stopping. One can rightly stop only where it is not negative."""
        costs = [np.empty(0)]
        for rows in chunks(len(time), CHUNK_NUMBERS // self.count):
            jets = self.jets(time[rows], states[:, rows], Carry.MOTION)
            payoff = jets.of(self.payoff)
            costs.append(self.generator(time[rows], states[:, rows]).of(payoff.value, payoff.heat))
        return np.concatenate(costs)

    def place(self, state: Array, most: int = 4) -> str:
        """One point, for a message."""
        shown = [f"{label} = {value:.6g}" for label, value in zip(self.labels, state, strict=True)]
        return ", ".join(shown[:most]) + ", ..." * (len(shown) > most)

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
        return InputError(
            f"{key}: this formula is not finite at {self.place(state)}{f', t = {time:.4g}' * self.formulas[key].timed},"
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
