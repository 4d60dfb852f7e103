"""Any estimate of the continuation value on a problem's dates, and from that what a state is worth there."""

from abc import ABC, abstractmethod
from bisect import bisect_right
from copy import copy
from functools import partial
from itertools import pairwise
from typing import Self

import numpy as np

from fbr_core.basics.arrays import Array
from fbr_core.formulas.dated.periods import Period, Worth
from fbr_core.formulas.language.tree import evaluate
from fbr_core.formulas.problems.problem import FormulaProblem


class DatedValue(ABC):
    """Dates are numbered from 0, and period k begins on date k. `exact` says which periods one step crosses exactly."""

    def __init__(self, problem: FormulaProblem, exact: Array, steps: int = 0) -> None:
        self.motion = problem.motion
        self.system = self.motion.system
        self.dates: list[float] = problem.dates().tolist()
        self.periods = [
            Period(self.motion, start, end, bool(is_exact), steps)
            for (start, end), is_exact in zip(pairwise(self.dates), exact, strict=True)
        ]

    def finer(self, factor: int) -> Self:
        """With so many times the steps, where those are not exact."""
        twin = copy(self)
        twin.periods = [Period(self.motion, one.start, one.end, one.exact, factor * one.steps) for one in self.periods]
        return twin

    def period_from(self, time: float, like: float | None = None) -> tuple[int, Period]:
        """The next date, and the rest of the period until then. It is stepped as the rest from the time `like` is."""
        date = bisect_right(self.dates, time)
        return date, self.periods[date - 1].rest(time, like)

    @abstractmethod
    def _continuation(self, date: int, states: Array) -> Array:
        """As `waiting`, on a date before T."""

    def _after_events(self, date: int, states: Array) -> tuple[Array, Array | float]:
        """The states that the date's events leave, and what those pay."""
        time = self.dates[date]
        if not (events := self.motion.timeline.events.get(time)):
            return states, 0.0
        moved, paid, _ = self.system.contract.jump(events, time, states)
        return self.motion.bounds.inside(moved), paid

    def waiting(self, date: int, states: Array) -> Array:
        """The continuation value: that just before the date's events, for whoever has not stopped."""
        if self.dates[date] < self.system.T:
            return self._continuation(date, states)
        moved, paid = self._after_events(date, states)
        return paid + evaluate(self.system.contract.terminal, self.system.T, moved)

    def stopping(self, date: int, states: Array) -> Array:
        """The payoff, which is minus infinity if one may not stop."""
        if self.motion.timeline.may_stop(self.dates[date]):
            return evaluate(self.system.payoff, self.dates[date], states)
        return np.full(states.shape[1], -np.inf)

    def _worth(self, date: int, states: Array) -> Array:
        return np.maximum(self.stopping(date, states), self.waiting(date, states))

    def worth(self, date: int) -> Worth:
        return partial(self._worth, date)

    def work(self, time: float = 0.0) -> float:
        """What one inner sample costs on every date after this time, in steps. Valuing its end takes as long as two."""
        periods = [one for one in self.periods if one.end > time]
        return sum(one.work(checked=True) + 2 * (1 if one.exact else 3) for one in periods) / 3
