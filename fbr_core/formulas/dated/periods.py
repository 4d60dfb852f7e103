"""A *period* lies between two dates. The value of waiting at its start is a mean over the ways it can go."""

from collections.abc import Callable
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fbr_core.basics.arrays import Array, chunks
from fbr_core.formulas.dated.noise import bridge, even_shocks
from fbr_core.formulas.problems.motion import Motion
from fbr_core.formulas.problems.walker import Walker

CHUNK_NUMBERS, LEAST_CHUNK_POINTS = 2**16, 2048
# The longest steps are so many in the time in which the motion changes much.
STEPS_FOR_EACH_CHANGE, MOST_STEPS = 4.0, 32
# Steps are exact if cutting them in four changes no path by more than this share.
EXACT = 1e-9

# From the states at a period's end to what they are worth.
Worth = Callable[[Array], Array]


class Mean(NamedTuple):
    """`step_error` is what halving the steps changed, if that was asked for, and else 0."""

    value: Array
    step_error: Array


def _with_shorter_steps(times: Array, split: int) -> Array:
    return np.interp(np.arange(split * (len(times) - 1) + 1) / split, np.arange(len(times)), times)


class Period:
    """From just after the events at `start` to just before the choice at `end`.

    Where its steps are not `exact`, a mean is extrapolated from steps of two lengths, on the same Brownian paths.
    """

    def __init__(self, motion: Motion, start: float, end: float, exact: bool, steps: int = 0) -> None:
        self._motion = motion
        self.start = start
        self.end = end
        self.exact = exact
        turns = motion.timeline.turns
        cuts = [start, *turns[(turns > start) & (turns < end)], end]
        self.steps = 1 if exact else steps or motion.step_count(end - start, STEPS_FOR_EACH_CHANGE, 1, MOST_STEPS)
        legs = [
            np.linspace(a, b, max(round(self.steps * (b - a) / (end - start)), 1) + 1)[1:] for a, b in pairwise(cuts)
        ]
        self._times = np.concatenate([[start], *legs])

    def rest(self, time: float, like: float | None = None) -> "Period":
        """From a later time. With `like`, it has the steps of the rest from then, of which the first leg is shorter."""
        if time == self.start:
            return self
        rest = Period(self._motion, time if like is None else like, self.end, self.exact, self.steps)
        cuts = self._motion.timeline.cuts
        turn = cuts[cuts > rest.start][0]
        rest._times = np.maximum(rest._times, np.interp(rest._times, [rest.start, turn], [time, turn]))
        rest.start = time
        return rest

    @cached_property
    def _bridges(self) -> dict[int, Array]:
        return {split: bridge(_with_shorter_steps(self._times, split)) for split in ((1,) if self.exact else (2, 4))}

    def work(self, checked: bool) -> int:
        """The steps that each point of a mean takes."""
        return (len(self._times) - 1) * sum(self._splits(checked))

    def _splits(self, checked: bool) -> tuple[int, ...]:
        return (1,) if self.exact else (1, 2, 4) if checked else (1, 2)

    def _walked(self, states: Array, shocks: Array, split: int) -> Walker:
        """`shocks` is [short steps, sources, paths], and neighbours among them make one step."""
        times = _with_shorter_steps(self._times, split)
        if (joined := len(shocks) // (len(times) - 1)) > 1:
            shocks = shocks.reshape(-1, joined, *shocks.shape[1:]).sum(axis=1) / joined**0.5
        by_step = iter(shocks)
        walker = Walker(self._motion, self.start, states, lambda _: next(by_step), accounts=True, events=False)
        for time in times[1:].tolist():
            walker.step(time)
        return walker

    def _shocks(self, random: np.random.Generator, sets: int, count: int, split: int) -> Array:
        """The sources of risk that move the states most come last, and get the first dimensions."""
        sources, matrix = self._motion.system.mixing.sources, self._bridges[split]
        shocks = even_shocks(random, len(matrix) * sources, sets, count).reshape(len(matrix), -1)
        return (matrix @ shocks if len(matrix) > 1 else shocks).reshape(len(matrix), sources, -1)[:, ::-1]

    def mean(
        self, states: Array, worth: Worth, count: int, random: np.random.Generator | int, checked: bool = False
    ) -> Mean:
        """Of the reward and of what the end is worth, discounted, over `count` ways from each of the states.

        With a seed in place of a generator, every state meets the same shocks.
        """
        splits, points = self._splits(checked), states.shape[1]
        size = max(CHUNK_NUMBERS // len(states), LEAST_CHUNK_POINTS) // count or 1
        means = np.empty((len(splits), points))
        if isinstance(random, int):
            shared = np.tile(self._shocks(np.random.default_rng(random), 1, count, splits[-1]), min(size, points))
        for rows in chunks(points, size):
            sets = rows.stop - rows.start
            shocks = (
                shared[..., : sets * count]
                if isinstance(random, int)
                else self._shocks(random, sets, count, splits[-1])
            )
            for level, split in enumerate(splits):
                walker = self._walked(states[:, rows], shocks, split)
                gains = walker.earned + walker.discount * worth(walker.states)
                means[level, rows] = gains.reshape(sets, count).mean(axis=1)
        if self.exact:
            return Mean(means[0], np.zeros(points))
        # The steps' error is of first order.
        extrapolated = 2 * means[1:] - means[:-1]
        return Mean(extrapolated[-1], extrapolated[-1] - extrapolated[0])

    def takes_one_step(self, states: Array) -> bool:
        """Do paths from these states end in the same place, with the same accounts, however they are stepped?"""
        shape = (4 * (len(self._times) - 1), self._motion.system.mixing.sources, states.shape[1])
        shocks = np.random.default_rng(0).standard_normal(shape)
        long, short = (self._walked(states, shocks, split) for split in (1, 4))
        pairs = ((long.states, short.states), (long.discount, short.discount), (long.earned, short.earned))
        return all(np.all(np.abs(a - b) <= EXACT * np.abs(b).max(axis=-1, keepdims=True)) for a, b in pairs)

    def follow(self, walker: Walker) -> None:
        """Take real paths to its end."""
        walker.walk(self.end, 1 if self.exact else 4 * self.steps)
