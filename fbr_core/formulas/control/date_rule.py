"""The value just before a date, from the value just after it. Grids, networks and answers all use this one rule.

On one date the order is: the choice to stop, at most one action of the holder, at most one of the opponent, the events
in the file's order, and at T `terminal`. An action that may be taken at any time does not use up that turn.
"""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fbr_core.basics.arrays import Array, Indices
from fbr_core.formulas.control.amounts import AmountSearch, Values
from fbr_core.formulas.language.tree import evaluate
from fbr_core.formulas.model.outcomes import Outcomes
from fbr_core.formulas.model.timeline import Timeline
from fbr_core.formulas.model.transitions import Action

# What is chosen at a point. The problem's actions follow, in their order. A barrier leaves no choice.
AT_A_BARRIER, WAIT, STOP, FIRST_ACTION = -1, 0, 1, 2
# An action is taken only if it gains more than this share of the value.
ROUNDING = 1e-10


class Decision(NamedTuple):
    """`amounts` is [the most that any action has, points], and NaN where there is none."""

    value: Array
    choice: Indices
    amounts: Array


@dataclass(frozen=True)
class DateRule:
    """`after` is the value once all of this date has happened.

    `nodes` guide the search for an amount, and `fineness` is that of the quadrature over draws. Actions at any time
    count only with `in_a_row`, which is how many may follow each other. One that ends the problem may always follow.
    """

    outcomes: Outcomes
    timeline: Timeline
    date: float
    after: Values
    nodes: list[Array] = field(default_factory=list)
    fineness: float = 4.0
    in_a_row: int | None = None

    def before_events(self, time: Array, states: Array, first: int = 0) -> Array:
        events = self.timeline.events.get(self.date, ())
        if first == len(events):
            return self.after(time, states)
        # Quadratures within each other multiply their points.
        fineness = self.fineness / max(sum(one.draws.count > 0 for one in events), 1) ** 2
        total = np.zeros(len(time))
        for weights, found in self.outcomes.over_draws(events[first], self.date, states, fineness):
            value, now = found.paid, np.full(len(found.paid), self.date)
            if found.alive.all():
                value = value + self.before_events(now, found.states, first + 1)
            else:
                value[found.alive] += self.before_events(now[found.alive], found.states[:, found.alive], first + 1)
            total += value if len(weights) == 1 == weights[0] else weights @ value.reshape(len(weights), -1)
        return total

    def _actions(self, side: int) -> list[Action]:
        at_any_time = [] if self.in_a_row is None else self.timeline.free_actions(self.date)
        at_any_time = [one for one in at_any_time if self.in_a_row or one.end]
        return [one for one in (*self.timeline.actions.get(self.date, ()), *at_any_time) if one.trigger.side == side]

    @np.errstate(invalid="ignore")
    def turn(self, side: int, time: Array, states: Array) -> Decision:
        """That of the holder, whose side is 1, or of the opponent."""
        rest = partial(self._value_of_turn, -1) if side > 0 else self.before_events
        actions = self.outcomes.system.transitions.actions
        value, choice = rest(time, states), np.full(len(time), WAIT)
        amounts = np.full((max((len(one.amounts) for one in actions), default=0), len(time)), np.nan)
        for one in self._actions(side):
            is_free = math.isfinite(one.trigger.schedule.free_from)
            after = replace(self, in_a_row=self.in_a_row - 1).value if is_free and self.in_a_row else rest
            found = AmountSearch(self.outcomes, one, after, self.nodes).best(time, states)
            better = found.gain > side * value + ROUNDING * np.abs(value)
            value = np.where(better, side * found.gain, value)
            choice[better] = FIRST_ACTION + actions.index(one)
            amounts[: len(found.amounts), better] = found.amounts[:, better]
        return Decision(value, choice, amounts)

    def _value_of_turn(self, side: int, time: Array, states: Array) -> Array:
        if self._actions(side):
            return self.turn(side, time, states).value
        return self._value_of_turn(-1, time, states) if side > 0 else self.before_events(time, states)

    def continuation(self, time: Array, states: Array) -> Array:
        """The continuation value: that for whoever has chosen not to stop."""
        return self._value_of_turn(1, time, states)

    def value(self, time: Array, states: Array) -> Array:
        value = self.continuation(time, states)
        if self.timeline.may_stop(self.date):
            return np.maximum(value, evaluate(self.outcomes.system.payoff, self.date, states))
        return value
