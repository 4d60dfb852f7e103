"""The scorecard on fixed dates, and the upper bound that a method's own value gives.

What is lost is the discounted distance between the payoff and the judge's continuation value, summed over the dates on
which the rule and the judge disagree. What is earned has the judge's martingale taken off, which `dated.bounds` makes.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np

from fbr_core.basics.arrays import Array
from fbr_core.formulas.answers.solution import FormulaSolution, Values
from fbr_core.formulas.dated.bounds import along_paths
from fbr_core.formulas.dated.checks import STATES_A_UNIT
from fbr_core.formulas.dated.measuring import exact_periods
from fbr_core.formulas.dated.values import DatedValue
from fbr_core.formulas.judging.scorecard import (
    ROUGH_PATHS,
    SEED,
    Card,
    Estimate,
    Rule,
    Scorecard,
    Visit,
    shared_walker,
)
from fbr_core.formulas.language.tree import evaluate
from fbr_core.formulas.problems.problem import FormulaProblem

BLOCKS = 2
# There are so many paths in all, unless they would then take over so much work, with one inner sample on each date.
MOST_PATHS, PATH_WORK = 2**16, 1.5e6
# The work for the judge's martingale, which is made once, and for that of each method.
JUDGES_WORK, METHODS_WORK = 4e7, 4e6
# The inner samples for each conditional expectation in those, and the least paths for an upper bound.
LEAST_WAYS, METHODS_WAYS, LEAST_UPPER_PATHS = 16, 256, 128


@lru_cache(8)
def _exact(problem: FormulaProblem) -> Array:
    return exact_periods(problem, np.random.default_rng(0))


class _Given(DatedValue):
    """The continuation value is a function of time and the states."""

    def __init__(self, problem: FormulaProblem, function: Values) -> None:
        super().__init__(problem, _exact(problem))
        self._function = function

    def _continuation(self, date: int, states: Array) -> Array:
        return self._function(np.full(states.shape[1], self.dates[date]), states)

    def may_stop(self, date: int) -> bool:
        return self.dates[date] < self.system.T and bool(self.motion.timeline.may_stop(self.dates[date]))

    def path_work(self) -> float:
        return self.work() * (1 + self.system.count / STATES_A_UNIT)

    def block_sizes(self) -> list[int]:
        paths = np.clip(PATH_WORK / self.path_work(), 4096, MOST_PATHS)
        return [ROUGH_PATHS, *[int(paths) // BLOCKS] * BLOCKS]


def _power_of_two(most: float) -> int:
    return max(2 ** int(np.log2(max(most, 1))), LEAST_WAYS)


def _card(judged: _Given, block: int, count: int, ways: int, start_value: float) -> Card:
    walker = shared_walker(judged.motion, block, count)
    choices = []
    if judged.may_stop(0):
        start = walker.states[:, :1]
        payoff, waiting = (one(0, start).repeat(count) for one in (judged.stopping, judged.waiting))
        choices.append((payoff - waiting, payoff))
    for now in along_paths(judged, walker, np.random.default_rng([SEED, block, 1]), ways):
        earned = now.gain - now.martingale + now.step_error / 3
        if judged.may_stop(now.date):
            choices.append((now.gain - now.claimed, earned))
    lost, so_far = [], np.zeros(count)
    for advantage, _ in choices:
        lost.append(so_far + np.maximum(-advantage, 0))
        so_far = so_far + np.maximum(advantage, 0)
    by_time = [*(own for _, own in choices), earned]
    return Card.of([*lost, so_far], [own - start_value for own in by_time])


def make_cards(judge: FormulaSolution, start_value: float) -> list[Card]:
    judged = _Given(judge.problem, judge.waiting)
    sizes = judged.block_sizes()
    ways = _power_of_two(min(JUDGES_WORK / (sum(sizes) * judged.path_work()), METHODS_WAYS))
    return [_card(judged, block, count, ways, start_value) for block, count in enumerate(sizes)]


class DatedScorecard(Scorecard):
    def __init__(self, problem: FormulaProblem, cards: Sequence[Card]) -> None:
        self._dates = _Given(problem, lambda time, _: np.zeros(len(time)))
        self.sizes = self._dates.block_sizes()
        self._cards = cards

    def _visits(self, number: int) -> Iterator[Visit]:
        dates = self._dates
        walker = shared_walker(dates.motion, number, self.sizes[number])
        for date, period in enumerate(dates.periods):
            if dates.may_stop(date):
                yield Visit(np.array([dates.dates[date]]), walker.states[:, None])
            period.follow(walker)

    def block(self, number: int) -> tuple[Card, Iterator[Visit]]:
        return self._cards[number], self._visits(number)


def duality_gap(problem: FormulaProblem, value: Values, rule: Rule) -> Estimate:
    """By how much the dual upper bound from this value lies above what this rule earns (Andersen and Broadie, 2004).

    On each path it is the greatest gain less the value's martingale, over the same where the rule stops. That is never
    negative, and varies far less than the bound itself.
    """
    own = _Given(problem, value)
    ways = _power_of_two(min(METHODS_WORK / (LEAST_UPPER_PATHS * own.path_work()), METHODS_WAYS))
    count = int(np.clip(METHODS_WORK / (ways * own.path_work()), LEAST_UPPER_PATHS, 4096))
    walker = shared_walker(own.motion, BLOCKS + 1, count)
    start = walker.states[:, :1]
    best, taken = np.full(count, -np.inf), np.full(count, np.nan)
    if own.may_stop(0):
        best[:] = evaluate(own.system.payoff, 0.0, start)
        taken = best.copy() if rule(np.zeros(1), start)[0] else taken
    for now in along_paths(own, walker, np.random.default_rng([SEED, BLOCKS + 1, 1]), ways):
        hedged, stops = now.gain - now.martingale, np.isnan(taken)
        if own.dates[now.date] < own.system.T:
            stops &= own.may_stop(now.date) and rule(np.full(count, own.dates[now.date]), walker.states)
        best = np.maximum(best, hedged)
        taken[stops] = hedged[stops]
    return Estimate.of(best - taken)
