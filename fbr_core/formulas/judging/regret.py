"""Regret: the value that is lost by following a rule from the start, over the size of the value.

Plain simulation would drown it in noise. With the judge's value v and the discount factor D, it is the mean of terms
that are never negative:

    D (v - payoff) where the rule stops  +  the integral of D G[payoff] dt while it waits and the judge stops

On fixed dates the integral is a sum, over the dates on which it waits, of D (v - the value of waiting).
With controls, paths follow the contestant's own, and the integral of D G[v] under those is added.
So a rule cannot gain by seeing a path's future, or by claiming a value.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple, Self

import numpy as np

from fbr_core.basics.arrays import Array, Mask
from fbr_core.formulas.answers.solution import FormulaSolution
from fbr_core.formulas.language.tree import evaluate
from fbr_core.formulas.problems.controls import Policy
from fbr_core.formulas.problems.walker import Walker

# A rule is asked at so many even times, and at some of them in each call.
TIMES = 200
TIMES_IN_A_CALL = 10
STEPS_FOR_EACH_CHANGE = 24
# Every rule meets the same blocks of paths, in the same order. Block 0 is a small one, for the points of a curve.
SEED = 2**33
ROUGH_PATHS = 256
BLOCK_PATHS = 4096
MOST_BLOCKS = 16
STEERED_PATHS, STEERED_BLOCKS = 1024, 8
# Blocks are added until the standard error is this share of the regret, unless the regret is too small to matter.
PRECISION = 0.04
SMALL = 1e-3
BISECTIONS = 16
# The slopes beside a kink are taken over this share of a step.
PROBE = 0.1

Rule = Callable[[Array, Array], Mask]


class Regret(NamedTuple):
    mean: float
    standard_error: float


class _Stretch(NamedTuple):
    """A block's paths at some times. `states` and `following`, a time later, are [states, times, paths]."""

    time: Array
    states: Array
    following: Array
    discount: Array
    # What the controls of each step cost a year, beside the judge's.
    steering: Array


class Referee(ABC):
    """Measures rules against one judge. It keeps what waiting costs on its paths, which is the same for every rule."""

    block_paths = BLOCK_PATHS
    most_blocks = MOST_BLOCKS

    def __init__(self, judge: FormulaSolution, size: float, policy: Policy | None = None) -> None:
        self._policy = policy
        self._judge = judge
        self._system = judge.system
        self._size = size
        self._costs: dict[tuple[int, int], Array] = {}

    def following(self, policy: Policy) -> Self:
        """One whose paths follow this policy. No other contestant shares them, so it takes fewer."""
        own = type(self)(self._judge, self._size, policy)
        own.block_paths, own.most_blocks = STEERED_PATHS, STEERED_BLOCKS
        return own

    def _walker(self, block: int, count: int) -> Walker:
        start = self._judge.motion.bounds.inside(self._system.start[:, None]).repeat(count, axis=1)
        return Walker(
            self._judge.motion, 0.0, start, np.random.default_rng([SEED, block]), accounts=True, policy=self._policy
        )

    @abstractmethod
    def _losses(self, rule: Rule, block: int, count: int) -> Array:
        """For each path of a block."""

    def rough_regret(self, rule: Rule) -> float:
        return float(self._losses(rule, 0, ROUGH_PATHS).mean())

    def regret(self, rule: Rule) -> Regret:
        lost = np.empty(0)
        for block in range(1, self.most_blocks + 1):
            lost = np.append(lost, self._losses(rule, block, self.block_paths))
            mean, error = float(lost.mean()), float(lost.std(ddof=1) / len(lost) ** 0.5)
            if error <= PRECISION * mean or mean + 2 * error < SMALL:
                break
        return Regret(mean, error)


class AnyTimeReferee(Referee):
    def _steering_cost(self, walker: Walker) -> Array:
        if walker.controls is None:
            return np.zeros(len(walker))
        there = np.full(len(walker), walker.time), walker.states
        return self._system.chooser.loss(*there, self._judge.local(*there), walker.controls)

    def _stretches(self, block: int, count: int) -> Iterator[_Stretch]:
        motion, times = self._judge.motion, np.linspace(0, self._system.T, TIMES + 1)
        walker = self._walker(block, count)
        for first in range(0, TIMES, TIMES_IN_A_CALL):
            states, discounts, steering = [walker.states], [], []
            for time in times[first + 1 : first + 1 + TIMES_IN_A_CALL]:
                discounts.append(walker.discount)
                steering.append(self._steering_cost(walker))
                walker.walk(time, motion.step_count(times[1], STEPS_FOR_EACH_CHANGE))
                states.append(walker.states)
            visited = np.stack(states, axis=1)
            now = times[first : first + len(discounts), None].repeat(count, axis=1)
            yield _Stretch(now, visited[:, :-1], visited[:, 1:], np.array(discounts), np.array(steering))

    def _gap(self, time: Array, states: Array) -> Array:
        return np.maximum(self._judge.values(time, states) - evaluate(self._system.payoff, time, states), 0)

    def _lost_on_peaks(self, time: Array, states: Array, following: Array) -> Array:
        """Where the judge stops on a kink that bends down, as at a cap, v has a kink too, and G[v] is infinite there.

        A step across it loses the jump in v's slope times how far the step goes beyond (Tanaka's formula).
        """
        payoff, lost = self._system.payoff, np.zeros(len(time))

        def is_beyond(rows: Mask | slice, places: Array) -> Mask:
            return evaluate(payoff, time[rows], places, states[:, rows]) > evaluate(payoff, time[rows], places)

        crossed = is_beyond(slice(None), following)
        if not crossed.any():
            return lost
        before, kink = states[:, crossed], following[:, crossed]
        for _ in range(BISECTIONS):
            middle = (before + kink) / 2
            beyond = is_beyond(crossed, middle)
            before, kink = np.where(beyond, before, middle), np.where(beyond, middle, kink)
        now, shift = time[crossed], PROBE * (following[:, crossed] - kink)
        back, on, ahead = (self._judge.values(now, kink + side * shift) for side in (-1, 0, 1))
        jump = np.maximum(2 * on - back - ahead, 0) / PROBE
        lost[crossed] = jump * (self._gap(now, kink) < 0.01 * jump.mean())
        return lost

    def _waiting_costs(self, stretch: _Stretch) -> Array:
        """[times, paths]: what is lost by waiting until the next time, discounted."""
        time = stretch.time.ravel()
        states, following = (one.reshape(len(one), -1) for one in (stretch.states, stretch.following))
        cost = stretch.steering.ravel() * self._system.T / TIMES
        if self._system.contract.has_payoff:
            waiting = np.fmax(self._system.waiting_cost(time, states), 0) * self._system.T / TIMES
            costly = waiting > 0
            waiting[costly] *= self._judge.stops(time[costly], states[:, costly])
            cost += waiting + self._lost_on_peaks(time, states, following)
        return (stretch.discount * cost.reshape(stretch.time.shape)).astype(np.float32)

    def _losses(self, rule: Rule, block: int, count: int) -> Array:
        lost, going = np.zeros(count), np.arange(count)
        for number, stretch in enumerate(self._stretches(block, count)):
            if (block, number) not in self._costs:
                self._costs[block, number] = self._waiting_costs(stretch)
            time, states = stretch.time[:, going], stretch.states[..., going]
            stops = rule(time.ravel(), states.reshape(len(states), -1)).reshape(time.shape)
            waits = np.cumsum(stops, axis=0) == 0
            lost[going] += np.sum(waits * self._costs[block, number][:, going], axis=0)
            ended = np.flatnonzero(~waits[-1])
            if len(ended):
                when = stops.argmax(axis=0)[ended]
                gap = self._gap(time[when, ended], states[:, when, ended])
                lost[going[ended]] += stretch.discount[when, going[ended]] * gap
            going = going[waits[-1]]
            if not len(going):
                break
        return lost / self._size


class DatedReferee(Referee):
    """A rule is asked on the exercise dates before T."""

    def _losses(self, rule: Rule, block: int, count: int) -> Array:
        judge, motion = self._judge, self._judge.motion
        walker, lost, going = self._walker(block, count), np.zeros(count), np.ones(count, dtype=bool)
        for number, date in enumerate(motion.timeline.exercise[motion.timeline.exercise < self._system.T].tolist()):
            walker.walk(date, motion.step_count(date - float(walker.time), STEPS_FOR_EACH_CHANGE))
            now = np.full(count, date)
            if (block, number) not in self._costs:
                advantage = evaluate(self._system.payoff, now, walker.states) - judge.waiting(now, walker.states)
                self._costs[block, number] = (walker.discount * advantage).astype(np.float32)
            stops, advantage = rule(now[going], walker.states[:, going]), self._costs[block, number][going]
            lost[going] += np.maximum(np.where(stops, -advantage, advantage), 0)
            going[going] = ~stops
        return lost / self._size
