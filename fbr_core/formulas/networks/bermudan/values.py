"""Any estimate of the continuation value on a problem's dates, and from that what a state is worth there."""

import math
from abc import ABC, abstractmethod
from bisect import bisect_right
from copy import copy
from functools import cached_property, partial
from itertools import pairwise
from typing import Self

import numpy as np

from fbr_core.basics.arrays import Array
from fbr_core.formulas.control.date_rule import DateRule
from fbr_core.formulas.language.tree import evaluate
from fbr_core.formulas.networks.bermudan.periods import Period, Worth
from fbr_core.formulas.networks.bermudan.scenarios import branch
from fbr_core.formulas.problem import FormulaProblem
from fbr_core.formulas.simulation.noise import Noise
from fbr_core.formulas.simulation.simulator import Simulator

# The fineness of the quadrature over an event's draws. It is only part of an estimate, so the bounds do not rest on it.
ROUGH = 1.0
# An inner sample that draws more numbers than this is dear, and a mean then takes fewer.
SAMPLE_NUMBERS, LEAST_SAMPLES = 128, 16


class BermudanValue(ABC):
    """Dates are numbered from 0, and period k begins on date k. `exact` says which periods one step crosses exactly."""

    def __init__(self, problem: FormulaProblem, exact: Array, steps: int = 0) -> None:
        self.scheme = problem.scheme
        self.system = self.scheme.system
        self.options = self.system.transitions.options
        self.dates: list[float] = problem.dates().tolist()
        self.periods = [
            Period(self.scheme, start, end, bool(is_exact), steps)
            for (start, end), is_exact in zip(pairwise(self.dates), exact, strict=True)
        ]

    def finer(self, factor: int) -> Self:
        """With so many times the steps, where those are not exact."""
        twin = copy(self)
        twin.periods = [Period(self.scheme, one.start, one.end, one.exact, factor * one.steps) for one in self.periods]
        return twin

    def period_from(self, time: float, like: float | None = None) -> tuple[int, Period]:
        """The next date, and the rest of the period until then. It is stepped as the rest from the time `like` is."""
        date = bisect_right(self.dates, time)
        return date, self.periods[date - 1].rest(time, like)

    @abstractmethod
    def rule(self, time: float) -> DateRule:
        """That of a date, by this estimate of the value after it."""

    def continuation(self, date: int, states: Array) -> Array:
        """The continuation value: that just before the date's actions and events, for whoever has not stopped."""
        return self.rule(self.dates[date]).continuation(np.full(states.shape[1], self.dates[date]), states)

    def last_rule(self) -> DateRule:
        terminal = partial(evaluate, self.system.terminal)
        return DateRule(self.scheme.outcomes, self.scheme.timeline, self.system.T, terminal, fineness=ROUGH)

    def draws_on(self, time: float) -> bool:
        return any(one.draws.count for one in self.scheme.timeline.events.get(time, ()))

    def options_on(self, time: float) -> list[int]:
        """The numbers of those that this date offers."""
        offered = self.scheme.timeline.actions.get(time, ())
        return [number for number, one in enumerate(self.options, 1) if one.action in offered]

    def of_each_option(self, time: float, states: Array) -> Array:
        """[1 + options, points]: the value of taking it, which is minus infinity where one cannot."""
        now, after = np.full(states.shape[1], time), self.rule(time).before_events
        found = np.full((1 + len(self.options), len(now)), -np.inf)
        found[0] = after(now, states)
        for number in self.options_on(time):
            action, amounts = self.options[number - 1]
            moved, paid, alive, happens = self.scheme.outcomes.of(
                action, time, states, amounts[:, None].repeat(len(now), axis=1)
            )
            paid[happens & alive] += after(now[happens & alive], moved[:, happens & alive])
            found[number, happens] = paid[happens]
        return found

    @cached_property
    def scenarios(self) -> float:
        """How many a path has on a date, on average. Raises `InputError` if there are too many."""
        start = self.scheme.bounds.inside(self.system.start[:, None]).repeat(4, axis=1)
        simulator, counts = (
            Simulator(self.scheme, 0.0, start, Noise(np.random.default_rng(0), shared=True), accounts=True),
            [],
        )
        for period in self.periods if self.options else ():
            branch(simulator, self.options, self.options_on(period.start))
            counts.append(len(simulator) / start.shape[1] * (1 + len(self.options_on(period.end)) / 2))
            period.follow(simulator)
        return float(np.mean(counts or 1.0))

    @property
    def dates_a_period(self) -> float:
        """With those of events that have no network."""
        return (len(self.scheme.timeline.cuts) - 1) / len(self.periods)

    def stopping(self, date: int, states: Array) -> Array:
        """The payoff, which is minus infinity if one may not stop."""
        if self.scheme.timeline.may_stop(self.dates[date]):
            return evaluate(self.system.payoff, self.dates[date], states)
        return np.full(states.shape[1], -np.inf)

    def _worth(self, date: int, states: Array) -> Array:
        return np.maximum(self.stopping(date, states), self.continuation(date, states))

    def worth(self, date: int) -> Worth:
        return partial(self._worth, date)

    def affordable(self, samples: int) -> int:
        """So many inner samples; or fewer, where each takes many states through many steps."""
        numbers = np.mean([one.work(checked=False) for one in self.periods]) * self.system.continuous
        halvings = max(math.ceil(math.log2(numbers / SAMPLE_NUMBERS)), 0)
        return max(samples >> halvings, LEAST_SAMPLES)

    def work(self, time: float = 0.0) -> float:
        """What one inner sample costs on every date after this time, in units of three steps.

        Valuing its end takes as long as two steps, and so does a date of events on the way.
        """
        periods = [one for one in self.periods if one.end > time]
        steps = sum(one.work(checked=True) + 2 * (1 if one.exact else 3) for one in periods)
        on_the_way = [date for date in self.scheme.timeline.events if date > time and date not in self.dates]
        return (steps + 2 * len(on_the_way)) / 3 * self.scenarios
