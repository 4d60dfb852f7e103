"""The scorecard on fixed dates, and the upper bound that a method's own value gives.

What is lost is the discounted distance between the payoff and the judge's continuation value, summed over the dates on
which the rule and the judge disagree. What is earned has the judge's martingale taken off, which `bounds` makes.

Actions change the paths, so with those the judge has to look at each contestant's own.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from fbr_core.basics.arrays import Array
from fbr_core.formulas.control.amounts import Values
from fbr_core.formulas.control.date_rule import DateRule
from fbr_core.formulas.networks.bermudan.bounds import Acting, PathBounds, along_paths, final_gain
from fbr_core.formulas.networks.bermudan.checks import STATES_A_UNIT
from fbr_core.formulas.networks.bermudan.measuring import exact_periods
from fbr_core.formulas.networks.bermudan.values import BermudanValue
from fbr_core.formulas.problem import FormulaProblem
from fbr_core.formulas.results.solution import FormulaSolution
from fbr_core.formulas.scoring.scorecard import (
    ROUGH_PATHS,
    SEED,
    Card,
    Rule,
    SampleMean,
    Scorecard,
    Visit,
    shared_simulator,
)

BLOCKS = 2
# There are so many paths in all, unless they would then take over so much work, with one inner sample on each date.
MOST_PATHS, PATH_WORK = 2**16, 1.5e6
# The work for the judge's martingale, which is made once, and for that of each method.
JUDGES_WORK, METHODS_WORK = 4e7, 4e6
# The inner samples for each conditional expectation in those, and the least paths for an upper bound.
LEAST_SAMPLES, METHODS_SAMPLES, LEAST_UPPER_PATHS = 16, 256, 128
ACTING_SAMPLES = 32


@lru_cache(8)
def _exact(problem: FormulaProblem) -> Array:
    return exact_periods(problem, np.random.default_rng(0))


class _Given(BermudanValue):
    """The continuation value is a function of time and the states. A `judge` also knows the value of each action."""

    def __init__(self, problem: FormulaProblem, function: Values, judge: FormulaSolution | None = None) -> None:
        super().__init__(problem, _exact(problem))
        self._function = function
        self._judge = judge

    def rule(self, time: float) -> DateRule:
        if time == self.system.T:
            return self.last_rule()
        return (
            self._judge.date_rule(time) if self._judge else replace(self.last_rule(), date=time, after=self._function)
        )

    def continuation(self, date: int, states: Array) -> Array:
        if self.dates[date] == self.system.T:
            return super().continuation(date, states)
        return self._function(np.full(states.shape[1], self.dates[date]), states)

    def may_stop(self, date: int) -> bool:
        return self.dates[date] < self.system.T and bool(self.scheme.timeline.may_stop(self.dates[date]))

    def path_work(self) -> float:
        return self.work() * (1 + self.system.count / STATES_A_UNIT)

    def block_sizes(self) -> list[int]:
        paths = np.clip(PATH_WORK / self.path_work(), 4096, MOST_PATHS)
        return [ROUGH_PATHS, *[int(paths) // BLOCKS] * BLOCKS]


def _power_of_two(most: float) -> int:
    return max(2 ** int(np.log2(max(most, 1))), LEAST_SAMPLES)


def _card(judged: _Given, block: int, count: int, samples: int, start_value: float) -> Card:
    simulator = shared_simulator(judged.scheme, block, count)
    choices = []
    if judged.may_stop(0):
        start = simulator.states[:, :1]
        payoff, continuation = (one(0, start).repeat(count) for one in (judged.stopping, judged.continuation))
        choices.append((payoff - continuation, payoff))
    random, step_error = np.random.default_rng([SEED, block, 1]), np.zeros(count)
    for now in along_paths(judged, simulator, random, samples):
        step_error = step_error + now.step_error
        if judged.may_stop(now.date):
            choices.append((now.gain - now.claimed, now.gain + step_error / 3))
    earned = (
        np.where(now.gain >= now.claimed, now.gain, final_gain(judged, simulator, random, samples)) + step_error / 3
    )
    lost, so_far = [], np.zeros(count)
    for advantage, _ in choices:
        lost.append(so_far + np.maximum(-advantage, 0))
        so_far = so_far + np.maximum(advantage, 0)
    by_time = [*(own for _, own in choices), earned]
    return Card.of([*lost, so_far], [own - start_value for own in by_time])


def make_cards(judge: FormulaSolution, start_value: float) -> list[Card]:
    judged = _Given(judge.problem, judge.continuation)
    sizes = judged.block_sizes()
    samples = _power_of_two(min(JUDGES_WORK / (sum(sizes) * judged.path_work()), METHODS_SAMPLES))
    return [_card(judged, block, count, samples, start_value) for block, count in enumerate(sizes)]


class BermudanScorecard(Scorecard):
    def __init__(self, problem: FormulaProblem, cards: Sequence[Card]) -> None:
        self._dates = _Given(problem, lambda time, _: np.zeros(len(time)))
        self.sizes = self._dates.block_sizes()
        self._cards = cards

    def _visits(self, number: int) -> Iterator[Visit]:
        dates = self._dates
        simulator = shared_simulator(dates.scheme, number, self.sizes[number])
        for date, period in enumerate(dates.periods):
            if dates.may_stop(date):
                yield Visit(np.array([dates.dates[date]]), simulator.states[:, None])
            period.follow(simulator)

    def block(self, number: int) -> tuple[Card, Iterator[Visit]]:
        return self._cards[number], self._visits(number)


def following_its_actions(
    judge: FormulaSolution, rule: Rule, acting: Acting, rough: bool
) -> tuple[SampleMean, SampleMean]:
    """What a policy with actions loses, and what it earns."""
    judged = _Given(judge.problem, judge.continuation, judge)
    work = judged.path_work() / judged.scenarios
    count = ROUGH_PATHS if rough else int(np.clip(METHODS_WORK / (ACTING_SAMPLES * work), ROUGH_PATHS, MOST_PATHS))
    found = PathBounds(judged, shared_simulator(judged.scheme, 1, count), rule, acting, every_way=False)
    found.run(np.random.default_rng([SEED, 1, 1]), 2 if rough else ACTING_SAMPLES, may_stop_now=True)
    return SampleMean.of(found.lost), SampleMean.of(found.lower + found.step_error / 3)


def duality_gap(problem: FormulaProblem, value: Values, rule: Rule, acting: Acting) -> SampleMean:
    """By how much the dual upper bound from this value lies above what this rule earns (Andersen and Broadie, 2004).

    On each path it is the greatest gain less the value's martingale, over the same where the rule stops. That is never
    negative, and varies far less than the bound itself.
    """
    own = _Given(problem, value)
    samples = _power_of_two(min(METHODS_WORK / (LEAST_UPPER_PATHS * own.path_work()), METHODS_SAMPLES))
    count = int(np.clip(METHODS_WORK / (samples * own.path_work()), LEAST_UPPER_PATHS, 4096))
    found = PathBounds(own, shared_simulator(own.scheme, BLOCKS + 1, count), rule, acting)
    found.run(np.random.default_rng([SEED, BLOCKS + 1, 1]), samples, may_stop_now=True)
    return SampleMean.of(found.upper - found.lower)
