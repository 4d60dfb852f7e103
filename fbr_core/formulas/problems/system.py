"""A problem's formulas as trees, and its states as arrays. An array of states is [states, points].

The solvers always maximise: with goal: minimise, the payoff and the reward change sign here, and answers change back.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fbr_core.basics.arrays import Array, chunks
from fbr_core.basics.correlation import correlation_matrix
from fbr_core.basics.errors import InputError
from fbr_core.basics.text import naming
from fbr_core.engine.jets import Carry, Jet
from fbr_core.formulas.language.derivatives import Jets
from fbr_core.formulas.language.parser import parse
from fbr_core.formulas.language.tree import TIME, Node, evaluate, number
from fbr_core.formulas.problems.keys import FormulaKeys

# Points are taken so many numbers at a time, which stay in the cache.
CHUNK_NUMBERS = 2**15


class State(NamedTuple):
    """One name, which is a number or a vector. `rows` are its places among all the states."""

    name: str
    leaf: Node
    rows: slice
    drift: Node
    volatility: Node


def _root(keys: FormulaKeys) -> Array:
    """R with R R' the correlation."""
    sizes, directions = np.linalg.eigh(correlation_matrix(keys.correlation, keys.state_count, "state"))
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


class System:
    def __init__(self, keys: FormulaKeys) -> None:
        self.T, self.count, self.sign = keys.T, keys.state_count, 1.0 if keys.goal == "maximise" else -1.0
        self.endless, self.root = math.isinf(keys.T), _root(keys)
        firsts = np.cumsum([0, *(one.length or 1 for one in keys.states.values())]).tolist()
        leaves = {
            name: Node("state", value=firsts[i], size=one.length) for i, (name, one) in enumerate(keys.states.items())
        }
        self._names = leaves | {name: number(value) for name, value in keys.constants.items()}
        self._names |= {"t": TIME, "T": TIME if self.endless else number(keys.T)}
        self.formulas: dict[str, Node] = {}
        self.states = [
            State(
                name,
                leaves[name],
                slice(*firsts[i : i + 2]),
                self._read(f"states.{name}.drift", one.drift, one.length),
                self._read(f"states.{name}.volatility", one.volatility, one.length),
            )
            for i, (name, one) in enumerate(keys.states.items())
        ]
        self.discount = self._read("discount", keys.discount)
        self.reward, self.payoff = (self._read(key, getattr(keys, key)) * self.sign for key in ("reward", "payoff"))
        self.labels = [
            f"{one.name}[{i}]" if one.leaf.size else one.name for one in self.states for i in range(one.leaf.size or 1)
        ]
        each = [(start, one) for one in keys.states.values() for start in one.starts]
        self.start = np.array([start for start, _ in each])
        # [2, states]: the bounds, and the range of interest.
        self.bounds = np.array([one.bounds for _, one in each]).T
        self.range = np.array([one.range or (start, start) for start, one in each]).T

    def _read(self, key: str, formula: str | float, length: int = 0) -> Node:
        with naming(key):
            node = parse(formula, self._names) if isinstance(formula, str) else number(formula)
            if node.size and not length:
                raise InputError(
                    f"this is a vector of {node.size} where one number is needed; take its mean, sum, max or min, or "
                    "an element, as in S[0]"
                )
            if node.size not in (0, length):
                raise InputError(f"lists of unequal length: this has {node.size} elements, and the state has {length}")
            if node.timed and self.endless:
                raise InputError("with T = inf, no formula may use t or T; give a finite T")
        self.formulas[key] = node
        return node

    @property
    def hull(self) -> Array:
        """[2, states]: the ranges, widened to hold the start."""
        return np.array([np.minimum(self.range[0], self.start), np.maximum(self.range[1], self.start)])

    def motion(self, time: Array | float, states: Array) -> tuple[Array, Array]:
        """Each state's drift and volatility."""
        drift, volatility = np.empty_like(states), np.empty_like(states)
        for one in self.states:
            drift[one.rows] = evaluate(one.drift, time, states)
            volatility[one.rows] = evaluate(one.volatility, time, states)
        return drift, volatility

    def jets(self, time: Array, states: Array, carry: Carry, line: Array | None = None) -> Jets:
        """`line` is the direction of a slope or a curvature: the same at every point, or one for each."""
        if carry is Carry.MOTION:
            drift, volatility = self.motion(time, states)
            return Jets(time, states, volatility * 0.5**0.5, self.root, drift, clock=True)
        still = np.zeros_like(states)
        if carry is Carry.GRADIENT:
            return Jets(time, states, still + 1, np.eye(self.count), still, clock=False)
        scale = still if line is None else still + line.reshape(self.count, -1)
        return Jets(time, states, scale, np.ones((self.count, 1)), still, clock=False)

    def operator(self, jets: Jets, states: Array, function: Jet) -> Array:
        """G of a function, from its jets along the motion."""
        discount, reward = (evaluate(one, jets.time.value, states) for one in (self.discount, self.reward))
        return function.heat + discount * function.value - reward

    def waiting_cost(self, time: Array, states: Array) -> Array:
        """G[payoff]: what it costs a year to put off stopping. One can rightly stop only where it is not negative."""
        costs = [np.empty(0)]
        for rows in chunks(len(time), CHUNK_NUMBERS // self.count):
            jets = self.jets(time[rows], states[:, rows], Carry.MOTION)
            costs.append(self.operator(jets, states[:, rows], jets.of(self.payoff)))
        return np.concatenate(costs)

    def place(self, state: Array, most: int = 4) -> str:
        """One point, for a message."""
        shown = [f"{label} = {value:.6g}" for label, value in zip(self.labels, state, strict=True)]
        return ", ".join(shown[:most]) + ", ..." * (len(shown) > most)

    def before_the_end(self, time: Any) -> Any:
        """Only the payoff is needed at T itself, where a drift such as a bridge's is infinite."""
        return np.minimum(time, self.T * (1 - 1e-12))

    def _not_finite(self, key: str, time: float, state: Array) -> InputError:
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
            values = evaluate(node, times if key == "payoff" else self.before_the_end(times), states)
            for i in np.flatnonzero(known & ~np.isfinite(np.atleast_2d(values)).all(axis=0)):
                raise self._not_finite(key, times[i], states[:, i])

    def require_no_pole(self, time: Array, states: Array) -> None:
        """The same, where a divisor has both signs at these points, so that paths pass through its 0."""
        for key, node in self.formulas.items():
            for divisor in filter(None, map(_divisor, node.order)):
                for values in np.atleast_2d(evaluate(divisor, self.before_the_end(time), states)):
                    if values.min() < 0 < values.max():
                        nearest = np.abs(values).argmin()
                        raise self._not_finite(key, time[nearest], states[:, nearest])
