"""A problem's formulas as trees, and its states as arrays. An array of states is [states, points].

The solvers always maximise: with goal: minimise, the payoff and the reward change sign here, and answers change back.
"""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from fbr_core.basics.arrays import Array
from fbr_core.basics.errors import InputError
from fbr_core.engine.jets import Carry
from fbr_core.formulas.language.derivatives import Jets
from fbr_core.formulas.language.tree import Node, apply, evaluate, number
from fbr_core.formulas.model.controls import Controls
from fbr_core.formulas.model.dynamics import Dynamics
from fbr_core.formulas.model.generator import Generator
from fbr_core.formulas.model.keys import FormulaKeys
from fbr_core.formulas.model.names import Formula, Names, Role
from fbr_core.formulas.model.parts import StateKeys
from fbr_core.formulas.model.transitions import Transitions

# The payoff where there is none, so that one never stops.
NO_PAYOFF = number(-math.inf)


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
    """`bounds`, `range` and `walls` are [2, states]. The first `continuous` states move, and the rest are discrete.

    In `formulas`, `discount` and `reward`, and wherever no controls are given, each control is at its neutral value.
    """

    def __init__(self, keys: FormulaKeys) -> None:
        self.names = names = Names(keys)
        self.T = names.T
        self.perpetual = math.isinf(self.T)
        self.sign = 1.0 if keys.goal == "maximise" else -1.0
        self.start = np.concatenate([one.values for one in names.starts.values()])
        self.count = len(self.start)
        self.continuous = names.continuous
        self.discrete = names.discrete
        if self.perpetual and self.continuous > 2:
            raise InputError(f"T = inf needs one state or two, and there are {self.continuous}; give a finite T")
        extents = np.hstack([_extent(names, name, keys.states[name]) for name in names.starts])
        self.labels, self.place = names.labels, names.place
        self.controls = Controls(keys, names, self.count)
        self.transitions = Transitions(keys, names, self.sign)
        self.dynamics = Dynamics(keys, names, self.count, self.sign, self.transitions)
        self.states, self.mixing = self.dynamics.states, self.dynamics.mixing
        self.discount, self.reward = map(self.controls.at_neutral, (self.dynamics.discount, self.dynamics.reward))
        self.can_stop = self.transitions.stop is not None
        self.payoff = self.transitions.stop.pay if self.transitions.stop else NO_PAYOFF
        self.terminal = self._terminal(keys)
        # What gives the scale of money: the payoff, or with none, what is paid at T.
        self.paid = self.payoff if self.can_stop else self.terminal
        self.walls = self.transitions.walls(self.count)
        self.bounds = extents[:2]
        self.range = np.clip(extents[2:], *self.walls)
        self.formulas = [one._replace(node=self.controls.at_neutral(one.node)) for one in self._formulas(keys)]

    def _terminal(self, keys: FormulaKeys) -> Node:
        if keys.terminal is None:
            return self.payoff if self.can_stop else number(0.0)
        if self.perpetual:
            raise InputError(
                "terminal: this needs a last date, and T is inf; give a finite T, or leave out terminal. With no "
                "payoff either, one goes on for ever"
            )
        return self.names.formula("terminal", keys.terminal) * self.sign

    def _formulas(self, keys: FormulaKeys) -> Iterator[Formula]:
        for one in self.controls.each:
            limits = (end for end in (one.low, one.high) if not end.constant)
            yield from (Formula(f"controls.{one.name}.between", end, Role.LIMIT) for end in limits)
        yield from self.dynamics.formulas()
        if self.can_stop:
            yield Formula("payoff", self.payoff, Role.PAYOFF)
        if keys.terminal is not None:
            yield Formula("terminal", self.terminal, Role.TERMINAL)
        yield from self.transitions.formulas(self.labels)

    def steps_in(self, formulas: list[Node]) -> bool:
        """Does one of them jump as a continuous state moves?"""
        parts = (one for formula in formulas for one in formula.order if one.steps)
        return any(min(one.reads, default=self.continuous) < self.continuous for one in parts)

    @cached_property
    def has_steps(self) -> bool:
        """Can the value on a date jump as a continuous state moves?"""
        moves = any(map(self.transitions.moves_continuously, self.transitions.each))
        return self.steps_in([one.node for one in self.formulas]) or (
            moves and bool(self.transitions.barriers or self.transitions.actions)
        )

    def in_role(self, *roles: Role) -> list[Node]:
        return [one.node for one in self.formulas if one.role in roles]

    @property
    def hull(self) -> Array:
        """[2, states]: the ranges, widened to hold the start."""
        start = np.clip(self.start, *self.walls)
        return np.array([np.minimum(self.range[0], start), np.maximum(self.range[1], start)])

    def _rows(self, time: Array | float, states: Array, controls: Array | None) -> Array:
        if not self.controls:
            return states
        controls = self.controls.neutral(time, states) if controls is None else controls
        rows = np.empty((self.count + len(controls), *controls.shape[1:]))
        rows[: self.count], rows[self.count :] = states, controls
        return rows

    def coefficients(self, time: Array | float, states: Array, controls: Array | None = None) -> tuple[Array, Array]:
        """Each state's drift and volatility."""
        drift, volatility = self.dynamics.coefficients(time, self._rows(time, states, controls))
        return drift, self.mixing.total(volatility)

    def rates(self, time: Array | float, states: Array, controls: Array | None = None) -> Array:
        """The discount and the reward."""
        rows = self._rows(time, states, controls)
        return np.array([evaluate(one, time, rows) for one in (self.dynamics.discount, self.dynamics.reward)])

    def generator(self, time: Array | float, states: Array, controls: Array | None = None) -> Generator:
        return self.dynamics.generator(time, self._rows(time, states, controls))

    def safest_controls(self, time: Array, states: Array, side: int, i: int) -> Array:
        """Those that best keep state i from this side: 0 if they drive its noise, and else one of their extremes."""
        owner = next(one for one in self.states if i < one.rows.stop)
        noisy = frozenset().union(*(noise.volatility.reads for noise in owner.noises))
        lowest, highest = self.controls.extremes(time, states)
        safest = self.controls.neutral(time, states)
        for row in range(self.controls.count):
            if self.count + row in noisy:
                safest[row] = np.clip(0.0, lowest[row], highest[row])
            elif self.count + row in owner.drift.reads:
                drifts = []
                for extreme in (lowest, highest):
                    safest[row] = extreme[row]
                    drifts.append((1 - 2 * side) * self.coefficients(time, states, safest)[0][i])
                safest[row] = np.where(drifts[0] >= drifts[1], lowest[row], highest[row])
        return safest

    def jets(self, time: Array, states: Array, carry: Carry, line: Array | None = None) -> Jets:
        """`line` is the direction of a slope or a curvature: the same at every point, or one for each.

        For jets that follow the motion, the controls take its place.
        """
        if carry is Carry.MOTION:
            drift, volatility = self.dynamics.coefficients(time, self._rows(time, states, line))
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
        terminal = self.terminal
        return terminal if terminal is self.paid else apply("max", self.payoff, terminal)

    def before_the_end(self, time: Array | float) -> Array:
        """Only the payoff is needed at T itself, where a drift such as a bridge's is infinite."""
        return np.asarray(np.minimum(time, self.T * (1 - 1e-12)))

    def not_finite(self, formula: Formula, time: float, state: Array) -> InputError:
        key = formula.key
        if doubts := self.names.doubts.get(key):
            return InputError(f"{key}: {doubts[0]}")
        crossed = [one.name for one in self.states if (state * (self.start > 0) < 0)[one.rows].any()]
        advice = "If a state cannot go there, give it a bound with above or below"
        if crossed:
            advice = f"If {crossed[0]} never falls below 0, give it `above: 0`"
        when = f", t = {time:.4g}" if formula.node.timed else ""
        return InputError(
            f"{key}: this formula is not finite at {self.place(state)}{when},"
            f" where the state can go. {advice}; or else the value may be infinite"
        )

    @cached_property
    def _everywhere(self) -> list[Formula]:
        """Those of a transition are needed only where it happens."""
        return [one for one in self.formulas if one.role not in (Role.ON_DATES, Role.SUDDEN)]

    def require_finite(self, time: Array | float, states: Array) -> None:
        """Raises `InputError`, with the key and the place, if a formula is not finite at one of these points."""
        times, known = np.broadcast_to(time, states.shape[1:]), np.isfinite(states).all(axis=0)
        by_role = {Role.TERMINAL: np.full(len(times), self.T), Role.PAYOFF: times}
        for formula in self._everywhere:
            values = evaluate(formula.node, by_role.get(formula.role, self.before_the_end(times)), states)
            for i in np.flatnonzero(known & ~np.isfinite(np.atleast_2d(values)).all(axis=0)):
                raise self.not_finite(formula, times[i], states[:, i])

    def require_no_pole(self, time: Array, states: Array) -> None:
        """The same, where a divisor has both signs at these points, so that paths pass through its 0."""
        for formula in (one for one in self._everywhere if all(part.op != "if" for part in one.node.order)):
            for divisor in filter(None, map(_divisor, formula.node.order)):
                if any(part.steps for part in divisor.order) or max(divisor.reads, default=0) >= self.continuous:
                    continue  # It can change its sign without passing 0.
                for values in np.atleast_2d(evaluate(divisor, self.before_the_end(time), states)):
                    if values.min() < 0 < values.max():
                        nearest = np.abs(values).argmin()
                        raise self.not_finite(formula, time[nearest], states[:, nearest])
