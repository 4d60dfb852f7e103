"""A *transition* is anything that changes the state at once. All have the same keys, and differ in their trigger.

    event     on dates              barrier   on touching a level
    jump      at random times       action    by choice, as stopping is

Where `when` holds, it pays `pay`, and then ends the problem or goes on from `set`. `outcomes` carries that out.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from fbr_core.basics.arrays import Array
from fbr_core.basics.errors import InputError
from fbr_core.formulas.language.curves import Curve
from fbr_core.formulas.language.tree import TIME, Node, apply, joined, number, state, substituted
from fbr_core.formulas.model.controls import Control, combinations, read_control
from fbr_core.formulas.model.draws import Draw, Draws, read_draw
from fbr_core.formulas.model.keys import FormulaKeys
from fbr_core.formulas.model.names import Formula, Names, Role
from fbr_core.formulas.model.parts import ActionKeys, BarrierKeys, DrawKeys, EventKeys, JumpKeys, TransitionKeys
from fbr_core.formulas.model.schedules import Schedule, read_schedule
from fbr_core.formulas.model.values import DateKeys

ALWAYS = number(1.0)
ANY_TIME = Schedule(np.empty(0), 0.0)
MAX_TRANSITIONS, MAX_ALL_DATES, MAX_OPTIONS = 1000, 200_000, 10_000


class OnDates(NamedTuple):
    schedule: Schedule


class OnTouching(NamedTuple):
    leaf: Node
    low: float
    high: float
    reflect: bool


class AtRandom(NamedTuple):
    rate: Node
    compensate: bool


class ByChoice(NamedTuple):
    """`side` is 1 for the holder, and -1 for the opponent."""

    schedule: Schedule
    side: int = 1


Trigger = TypeVar("Trigger", OnDates, OnTouching, AtRandom, ByChoice)


@dataclass(frozen=True, eq=False)
class Transition(Generic[Trigger]):
    """`sets` pairs a state with its new value. Its `draws` or its `amounts` have rows below the states and controls."""

    key: str
    trigger: Trigger
    pay: Node
    end: bool
    when: Node = ALWAYS
    sets: tuple[tuple[Node, Node], ...] = ()
    draws: Draws = Draws([], [])  # noqa: RUF009
    amounts: tuple[Control, ...] = ()

    @property
    def name(self) -> str:
        return self.key.rpartition(".")[2]

    @cached_property
    def formulas(self) -> list[Node]:
        return [self.when, self.pay, *(new for _, new in self.sets)]

    @cached_property
    def moved(self) -> frozenset[int]:
        """The rows of the states that it changes."""
        return frozenset() if self.end else frozenset().union(*(leaf.reads for leaf, _ in self.sets))

    @cached_property
    def timed(self) -> bool:
        limits: list[Node] = [end for one in self.amounts for end in (one.low, one.high)]
        return any(one.timed for one in [*self.formulas, *limits])

    def typical(self, formula: Node) -> Node:
        """With its draws at their medians and its amounts at moderate values, so it holds only time and states."""
        for one in self.amounts:
            formula = substituted(formula, one.leaf, one.neutral)
        return self.draws.at(formula, np.zeros(self.draws.count))


Event = Transition[OnDates]
Barrier = Transition[OnTouching]
Jump = Transition[AtRandom]
Action = Transition[ByChoice]
AnyTransition = Event | Barrier | Jump | Action


class Option(NamedTuple):
    """An action with one combination of its listed amounts."""

    action: Action
    amounts: Array

    @property
    def label(self) -> str:
        amounts = ", ".join(
            f"{one.name}={value:g}" for one, value in zip(self.action.amounts, self.amounts, strict=True)
        )
        return f"{self.action.name}({amounts})" if amounts else self.action.name


class TransitionReader:
    """From keys to transitions. All money gets the problem's `sign`."""

    def __init__(self, names: Names, sign: float) -> None:
        self._names = names
        self._sign = sign

    def schedule(self, key: str, given: DateKeys) -> Schedule:
        return read_schedule(key, given, self._names.T, self._names.calendar, self._names.numbers)

    def _draws(self, key: str, given: dict[str, DrawKeys]) -> dict[str, Draw]:
        rows = self._names.free_row + np.cumsum([0, *(one.size or 1 for one in given.values())])
        return {
            name: read_draw(self._names, f"{key}.draw.{name}", one, int(row))
            for (name, one), row in zip(given.items(), rows, strict=False)
        }

    def _read(
        self, key: str, keys: TransitionKeys, trigger: Trigger, own: dict[str, Node], draws: dict[str, Draw]
    ) -> Transition[Trigger]:
        """`own` has the names that only this transition knows, beside those of its draws."""
        names, own = self._names, own | {name: one.formula for name, one in draws.items()}
        sets = []
        for name, new in keys.set.items():
            leaf = names.state_named(f"{key}.set", name)
            sets.append((leaf, names.formula(f"{key}.set.{name}", new, leaf.size, own)))
        when = ALWAYS if keys.when is None else names.formula(f"{key}.when", keys.when, own=own)
        pay = names.formula(f"{key}.pay", keys.pay, own=own) * self._sign
        found = Transition(key, trigger, pay, keys.end, when, tuple(sets))
        return replace(found, draws=Draws(list(draws.values()), found.formulas))

    def _for_each_date(self, key: str, schedule: Schedule, amounts: Array) -> Node:
        dates = schedule.dates if schedule.listed is None else schedule.listed
        # A rule's dates end at T, so it may have fewer than there are amounts.
        if len(amounts) < len(dates) or (len(amounts) > len(dates) and schedule.listed is not None):
            raise InputError(f"{key}: this has {len(amounts)} numbers, for {len(dates)} dates")
        if len(dates) < 2:
            return number(amounts[0] if len(dates) else 0.0)
        between = np.append(dates[0] - 1, (dates[1:] + dates[:-1]) / 2)
        return apply(Curve((between,), amounts[: len(dates)], steps=True), TIME)

    def _dated_names(self, key: str, keys: EventKeys | ActionKeys, schedule: Schedule) -> dict[str, Node]:
        found = {}
        for name, given in keys.with_.items():
            amounts = np.atleast_1d(self._names.numbers(f"{key}.with.{name}", given))
            found[name] = self._for_each_date(f"{key}.with.{name}", schedule, amounts)
        return found

    def event(self, key: str, keys: EventKeys) -> Event:
        if isinstance(keys.at, dict) and keys.at.keys() == {"from"}:
            raise InputError(
                f"{key}.at: from needs every or count beside it; for one date, write at: {keys.at['from']}"
            )
        schedule = self.schedule(f"{key}.at", keys.at)
        own = self._dated_names(key, keys, schedule)
        return self._read(key, keys, OnDates(schedule), own, self._draws(key, keys.draw))

    def barrier(self, key: str, keys: BarrierKeys) -> Barrier:
        leaf = self._names.state_named("barriers", key.partition(".")[2])
        if leaf.value >= self._names.continuous:
            raise InputError(f"{key}: a discrete state has no barrier; give `end: true` to what changes it")
        low = -math.inf if keys.low is None else self._names.number(f"{key}.low", keys.low)
        high = math.inf if keys.high is None else self._names.number(f"{key}.high", keys.high)
        if low >= high:
            raise InputError(f"{key}: low = {low:g} must be less than high = {high:g}")
        found = self._read(key, keys, OnTouching(leaf, low, high, keys.reflect), {}, {})
        return replace(found, end=keys.end or not (keys.set or keys.reflect))

    def jump(self, key: str, keys: JumpKeys) -> Jump:
        rate = self._names.formula(f"{key}.rate", keys.rate)
        found = self._read(key, keys, AtRandom(rate, keys.compensate), {}, self._draws(key, keys.draw))
        if found.when.has_states:
            return found
        return replace(found, trigger=AtRandom(apply("if", found.when, rate, 0.0), keys.compensate), when=ALWAYS)

    def action(self, key: str, keys: ActionKeys) -> Action:
        schedule = ANY_TIME if keys.at is None else self.schedule(f"{key}.at", keys.at)
        own, amounts = self._dated_names(key, keys, schedule), []
        for row, (name, one) in enumerate(keys.choose.items()):
            if one.size:
                raise InputError(f"{key}.choose.{name}: an amount is one number; give each a name of its own")
            own[name] = state(self._names.free_row + row)
            amounts.append(read_control(self._names, f"{key}.choose.{name}", one, own[name], row))
        if (options := math.prod(len(one.values) for one in amounts if one.values is not None)) > MAX_OPTIONS:
            raise InputError(f"{key}.choose: these are {options:,} choices, and the limit is {MAX_OPTIONS:,}")
        found = self._read(key, keys, ByChoice(schedule, 1 if keys.by == "holder" else -1), own, {})
        return replace(found, amounts=tuple(amounts))


class Transitions:
    """The one list, `each`, and its parts. `stop` is the action of stopping, which is not among the `actions`."""

    def __init__(self, keys: FormulaKeys, names: Names, sign: float) -> None:
        if (count := len(keys.events) + len(keys.barriers) + len(keys.jumps) + len(keys.actions)) > MAX_TRANSITIONS:
            raise InputError(
                f"there are {count:,} events, barriers, jumps and actions; the limit is {MAX_TRANSITIONS:,}"
            )
        reader, self._continuous = TransitionReader(names, sign), names.continuous
        self.stop: Action | None = None
        if keys.payoff is not None:
            schedule = ANY_TIME if keys.exercise == "any" else reader.schedule("exercise", keys.exercise)
            self.stop = Transition("stop", ByChoice(schedule), names.formula("payoff", keys.payoff) * sign, end=True)
        self.events: list[Event] = []
        self.actions: list[Action] = []
        for name, event in keys.events.items():
            self.events.append(reader.event(f"events.{name}", event))
            self._require_few_dates()
        for name, action in keys.actions.items():
            self.actions.append(reader.action(f"actions.{name}", action))
            self._require_few_dates()
        self.barriers = [reader.barrier(f"barriers.{name}", one) for name, one in keys.barriers.items()]
        self.jumps = [reader.jump(f"jumps.{name}", one) for name, one in keys.jumps.items()]
        self.choices = [*filter(None, [self.stop]), *self.actions]
        self.each: list[AnyTransition] = [*self.choices, *self.events, *self.barriers, *self.jumps]

    def _require_few_dates(self) -> None:
        dated: list[Event | Action] = [*self.events, *self.actions]
        if sum(len(one.trigger.schedule.dates) for one in dated) > MAX_ALL_DATES:
            raise InputError(f"the events and actions pass the limit of {MAX_ALL_DATES:,} dates in all")

    @cached_property
    def options(self) -> list[Option]:
        """They are numbered from 1, and 0 is to do nothing."""
        return [Option(one, amounts) for one in self.actions for amounts in combinations(one.amounts).T]

    @property
    def are_plain(self) -> bool:
        """Is there no more than stopping, barriers, and events that always happen in one way?"""
        has_more = any(one.when is not ALWAYS or one.end or one.draws.count for one in self.events)
        return not (has_more or self.jumps or self.actions)

    def moves_continuously(self, one: AnyTransition) -> bool:
        """Does it set a continuous state?"""
        return min(one.moved, default=self._continuous) < self._continuous

    def any_moves_continuously(self, *groups: Iterable[AnyTransition]) -> bool:
        return any(self.moves_continuously(one) for group in groups for one in group)

    def walls(self, count: int) -> Array:
        """[2, states]: the barriers beyond which a state never stays, which are infinite where there is none."""
        levels = np.repeat([[-np.inf], [np.inf]], count, axis=1)
        for one in self.barriers:
            leaf, low, high, reflect = one.trigger
            if one.when is ALWAYS and (one.end or reflect or leaf.reads <= one.moved):
                levels[0, leaf.rows], levels[1, leaf.rows] = low, high
        return levels

    def compensation(self, leaf: Node) -> Node | None:
        """The mean change a year that the compensated jumps give this state."""
        changes = [
            one.trigger.rate
            * one.draws.mean(new - leaf if one.when is ALWAYS else apply("if", one.when, new - leaf, 0.0))
            for one in self.jumps
            for own, new in one.sets
            if own is leaf and one.trigger.compensate
        ]
        return joined("add", changes) if changes else None

    def formulas(self, labels: list[str]) -> list[Formula]:
        """Of all but stopping."""
        found = []
        for one in (one for one in self.each if one is not self.stop):
            is_dated = isinstance(one.trigger, OnDates | ByChoice) and math.isinf(one.trigger.schedule.free_from)
            role = Role.ON_DATES if is_dated else Role.SUDDEN
            parts = {"when": one.when, "pay": one.pay} | {f"set.{labels[leaf.value]}": new for leaf, new in one.sets}
            found += [Formula(f"{one.key}.{part}", one.typical(node), role) for part, node in parts.items()]
        return found + [Formula(f"{one.key}.rate", one.trigger.rate, Role.COEFFICIENT) for one in self.jumps]
