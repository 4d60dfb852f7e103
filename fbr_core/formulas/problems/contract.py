"""When one may stop, and what else happens: events on dates, barriers, and what one gets at T.

On one date the order is: the choice to stop, then the events in the file's order, and then at T `terminal`.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fbr_core.basics.arrays import Array, Mask
from fbr_core.basics.errors import InputError
from fbr_core.formulas.language.tree import Node, evaluate, number
from fbr_core.formulas.problems.keys import FormulaKeys
from fbr_core.formulas.problems.names import Names, require_rising
from fbr_core.formulas.problems.values import MAX_DATES

# Dates that differ by less than this share of T are one date.
SAME_DATE = 1e-10
# The payoff where there is none, so that one never stops.
NO_PAYOFF = number(-math.inf)


class Event(NamedTuple):
    """`sets` pairs a state with its new value."""

    name: str
    dates: Array
    sets: list[tuple[Node, Node]]
    pay: Node


class Barrier(NamedTuple):
    name: str
    leaf: Node
    low: float
    high: float
    pay: Node


class Jump(NamedTuple):
    """The states after some events, what those paid, and which points they did not send to a barrier."""

    states: Array
    paid: Array
    alive: Mask


def _even_dates(key: str, rule: dict[str, float], last: float) -> Array:
    count, every = rule.get("count"), rule.get("every")
    if count is not None and (count < 1 or abs(count - round(count)) > 1e-9 * count):
        raise InputError(f"{key}.count: should be a whole number of at least 1, got {count:g}")
    if every is not None and not 0 < every <= last * (1 + SAME_DATE):
        raise InputError(f"{key}.every: should be above 0 and at most T = {last:g}, got {every:g}")
    spacing = every or last / round(count or 1)
    if last / spacing > MAX_DATES + 0.5:
        raise InputError(f"{key}: this makes {last / spacing:,.0f} dates, and the limit is {MAX_DATES:,}")
    found: Array = spacing * np.arange(1, math.floor(last / spacing * (1 + SAME_DATE)) + 1, dtype=float)
    if not len(later := found[found >= rule.get("from", 0.0) - SAME_DATE * last]):
        raise InputError(f"{key}: none of these dates is on or after from = {rule['from']:g}")
    return later


def _require_within(key: str, dates: Array, last: float) -> None:
    for date in dates[(dates < -SAME_DATE * last) | (dates > last * (1 + SAME_DATE))]:
        cause = "lies in the past" if date < 0 else f"is past the last date, T = {last:.10g}"
        raise InputError(f"{key}: the date {date:.10g} {cause}")


def _read_dates(names: Names, key: str, given: Any) -> Array:
    if not isinstance(given, dict):
        dates = np.atleast_1d(names.numbers(key, given))
        _require_within(key, dates, names.T)
        require_rising(key, dates, "dates")
        return np.clip(dates, 0, names.T)
    rule = {name: names.number(f"{key}.{name}", one) for name, one in given.items()}
    _require_within(f"{key}.from", np.array([rule.get("from", 0.0)]), names.T)
    if rule.keys() == {"from"}:
        return np.clip([rule["from"]], 0, names.T)
    return np.minimum(_even_dates(key, rule, names.T), names.T)


def _require_no_dates(keys: FormulaKeys) -> None:
    if keys.terminal is not None:
        raise InputError(
            "terminal: this needs a last date, and T is inf; give a finite T, or leave out terminal. With no payoff "
            "either, one goes on for ever"
        )
    for key in ("exercise", "events"):
        if getattr(keys, key) not in ("any", {}):
            raise InputError(f"{key}: this needs a last date, and T is inf; give a finite T")


class Contract:
    """One may stop on the `exercise` dates, and at any time from `free_from` on. All money has the problem's `sign`."""

    def __init__(self, keys: FormulaKeys, names: Names, sign: float) -> None:
        self._names = names
        self._sign = sign
        if math.isinf(names.T):
            _require_no_dates(keys)
        self.has_payoff = keys.payoff is not None
        self.payoff = self._money("payoff", keys.payoff) if self.has_payoff else NO_PAYOFF
        if keys.terminal is not None:
            self.terminal = self._money("terminal", keys.terminal)
        else:
            self.terminal = self.payoff if self.has_payoff else number(0.0)
        self.exercise = np.empty(0)
        self.free_from = 0.0 if self.has_payoff else math.inf
        if isinstance(keys.exercise, dict) and keys.exercise.keys() == {"from"}:
            (self.free_from,) = _read_dates(names, "exercise", keys.exercise)
        elif keys.exercise != "any":
            self.exercise, self.free_from = _read_dates(names, "exercise", keys.exercise), math.inf
        self.events = [self._event(name, one.at, one.set, one.pay) for name, one in keys.events.items()]
        self.barriers = [self._barrier(name, one.low, one.high, one.pay) for name, one in keys.barriers.items()]

    def _money(self, key: str, formula: str | float) -> Node:
        return self._names.formula(key, formula) * self._sign

    def _event(self, name: str, at: Any, sets: dict[str, Any], pay: str | float) -> Event:
        key = f"events.{name}"
        if isinstance(at, dict) and at.keys() == {"from"}:
            raise InputError(f"{key}.at: from needs every or count beside it; for one date, write at: {at['from']}")
        leaves = {state: self._names.state_named(f"{key}.set", state) for state in sets}
        new = [
            (leaf, self._names.formula(f"{key}.set.{state}", sets[state], leaf.size)) for state, leaf in leaves.items()
        ]
        return Event(name, _read_dates(self._names, f"{key}.at", at), new, self._money(f"{key}.pay", pay))

    def _barrier(self, name: str, low: Any, high: Any, pay: str | float) -> Barrier:
        key = f"barriers.{name}"
        leaf = self._names.state_named("barriers", name)
        low = -math.inf if low is None else self._names.number(f"{key}.low", low)
        high = math.inf if high is None else self._names.number(f"{key}.high", high)
        if low >= high:
            raise InputError(f"{key}: low = {low:g} must be less than high = {high:g}")
        return Barrier(name, leaf, low, high, self._money(f"{key}.pay", pay))

    def levels(self, count: int) -> Array:
        """[2, states]: each state's barriers, which are infinite where it has none."""
        levels = np.repeat([[-np.inf], [np.inf]], count, axis=1)
        for one in self.barriers:
            levels[0, one.leaf.rows], levels[1, one.leaf.rows] = one.low, one.high
        return levels

    def at_barriers(self, time: Array | float, states: Array) -> tuple[Mask, Array]:
        """Which points touch a barrier or lie beyond one, and what the first such barrier pays them."""
        touched, paid = np.zeros(states.shape[1], dtype=bool), np.zeros(states.shape[1])
        for one in self.barriers:
            own = np.atleast_2d(states[one.leaf.rows])
            new = ((own <= one.low) | (own >= one.high)).any(axis=0) & ~touched
            paid = np.where(new, evaluate(one.pay, time, states), paid)
            touched |= new
        return touched, paid

    def jump(self, events: Sequence[Event], time: float, states: Array) -> Jump:
        """Each event sees the states that the one before it has left."""
        paid, alive = np.zeros(states.shape[1]), np.ones(states.shape[1], dtype=bool)
        for event in events:
            paid = paid + np.where(alive, evaluate(event.pay, time, states), 0.0)
            if not event.sets:
                continue
            before, states = states, states.copy()
            for leaf, formula in event.sets:
                states[leaf.rows] = np.where(alive, evaluate(formula, time, before), before[leaf.rows])
            if self.barriers:
                touched, rebate = self.at_barriers(time, states)
                paid = paid + np.where(alive & touched, rebate, 0.0)
                alive = alive & ~touched
        return Jump(states, paid, alive)
