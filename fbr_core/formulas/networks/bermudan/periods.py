"""A *period* lies between two dates. The continuation value at its start is a mean over inner samples."""

from collections.abc import Callable
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fbr_core.basics.arrays import Array, Indices, chunks
from fbr_core.formulas.networks.bermudan.noise import JUMPING, bridge, digital_shifts, even_shocks, with_more_jumps
from fbr_core.formulas.simulation.noise import GivenNoise
from fbr_core.formulas.simulation.scheme import Scheme
from fbr_core.formulas.simulation.simulator import Hazard, Simulator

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


class _Numbers(NamedTuple):
    """`shocks` is [short steps, sources, paths]. What is needed beyond the `first_jump` comes from the `seed`."""

    shocks: Array
    first_jump: Array
    seed: int
    weights: Array | float = 1.0


def _with_shorter_steps(times: Array, split: int) -> Array:
    return np.interp(np.arange(split * (len(times) - 1) + 1) / split, np.arange(len(times)), times)


class Period:
    """From just after the events at `start` to just before the choice at `end`.

    Where its steps are not `exact`, a mean is extrapolated from steps of two lengths, on the same Brownian paths.
    """

    def __init__(self, scheme: Scheme, start: float, end: float, exact: bool, steps: int = 0) -> None:
        self._scheme = scheme
        self.start = start
        self.end = end
        self.exact = exact
        self.draws_at_its_start = any(one.draws.count for one in scheme.timeline.events.get(start, ()))
        self._jump_numbers = scheme.jump_numbers if scheme.system.transitions.jumps else 0
        turns = scheme.timeline.turns
        cuts = [start, *turns[(turns > start) & (turns < end)], end]
        self.steps = 1 if exact else steps or scheme.step_count(end - start, STEPS_FOR_EACH_CHANGE, 1, MOST_STEPS)
        legs = [
            np.linspace(a, b, max(round(self.steps * (b - a) / (end - start)), 1) + 1)[1:] for a, b in pairwise(cuts)
        ]
        self._times = np.concatenate([[start], *legs])

    def rest(self, time: float, like: float | None = None) -> "Period":
        """From a later time. With `like`, it has the steps of the rest from then, of which the first leg is shorter."""
        if time == self.start:
            return self
        rest = Period(self._scheme, time if like is None else like, self.end, self.exact, self.steps)
        cuts = self._scheme.timeline.cuts
        turn = cuts[cuts > rest.start][0]
        rest._times = np.maximum(rest._times, np.interp(rest._times, [rest.start, turn], [time, turn]))
        rest.start = time
        return rest

    @cached_property
    def _bridges(self) -> dict[int, Array]:
        return {split: bridge(_with_shorter_steps(self._times, split)) for split in ((1,) if self.exact else (2, 4))}

    @cached_property
    def _jump_chance(self) -> float:
        """About that of a jump within it. A poor guess adds noise to a mean, but no bias."""
        rates = sum(self._scheme.bounds.probe(one.trigger.rate).max() for one in self._scheme.system.transitions.jumps)
        return float(-np.expm1(-rates * (self.end - self.start)))

    def work(self, checked: bool) -> int:
        """The steps that each point of a mean takes."""
        return (len(self._times) - 1) * sum(self._splits(checked))

    def _splits(self, checked: bool) -> tuple[int, ...]:
        return (1,) if self.exact else (1, 2, 4) if checked else (1, 2)

    def _walked(
        self, states: Array, noise: _Numbers, split: int, before_events: bool = False, hazard: Hazard | None = None
    ) -> Simulator:
        """Neighbours among the short steps of the `noise` make one step."""
        times, shocks = _with_shorter_steps(self._times, split), noise.shocks
        if (joined := len(shocks) // (len(times) - 1)) > 1:
            shocks = shocks.reshape(-1, joined, *shocks.shape[1:]).sum(axis=1) / joined**0.5
        if draws := before_events and self.draws_at_its_start:
            states = states.repeat(shocks.shape[-1] // states.shape[1], axis=1)
        given = GivenNoise(noise.seed, shocks, noise.first_jump)
        simulator = Simulator(self._scheme, self.start, states, given, accounts=True, hazard=hazard)
        if not draws:
            simulator.pass_events()
        for time in times[1:].tolist():
            simulator.step(time)
        return simulator

    def _numbers(self, shifts: Indices, count: int, split: int, favours_jumps: bool) -> _Numbers:
        """The strongest source of risk comes last, and gets the first dimension. A jump gets the next."""
        sources, matrix, jump = self._scheme.system.mixing.sources, self._bridges[split], self._jump_numbers
        normals = even_shocks(shifts, count).reshape(len(shifts), -1)
        first_jump, weights = normals[1 : 1 + jump].copy(), np.ones(1)
        if favours_jumps and 0 < self._jump_chance < JUMPING / 2:
            first_jump[0], weights = with_more_jumps(first_jump[0], self._jump_chance)
        normals[jump] = normals[0]
        shocks = normals[jump:].reshape(len(matrix), -1)
        if len(matrix) > 1:
            # Stocks take many steps much faster in single precision, which is enough for a mean.
            precision = np.float32 if self._scheme.has_plain_stocks else np.float64
            shocks = matrix.astype(precision) @ shocks.astype(precision, copy=False)
        shocks = shocks.reshape(len(matrix), sources, -1)[:, ::-1]
        return _Numbers(shocks, first_jump, int(shifts[0, 0]), weights)

    def mean(
        self,
        states: Array,
        worth: Worth,
        count: int,
        random: np.random.Generator | int,
        checked: bool = False,
        sharing: Indices | None = None,
        before_events: bool = False,
    ) -> Mean:
        """Of all that is paid and of what the end is worth, discounted, over `count` inner samples from each state.

        States with the same number in `sharing` meet the same shocks, and with a seed in place of a generator, all do.
        With `before_events`, events at the start that draw are still to come.
        """
        splits, points = self._splits(checked), states.shape[1]
        dimensions = len(self._bridges[splits[-1]]) * self._scheme.system.mixing.sources + self._jump_numbers
        size = max(CHUNK_NUMBERS // len(states), LEAST_CHUNK_POINTS * (8 if self._jump_numbers else 1)) // count or 1
        means = np.empty((len(splits), points))
        # A seed stands for a model's answer, which must stay as the release that stored the model gave it.
        favours_jumps = not isinstance(random, int)
        if isinstance(random, int):
            random, sharing = np.random.default_rng(random), np.zeros(points, dtype=np.intp)
        shared = None if sharing is None else digital_shifts(random, dimensions, sharing.max(initial=0) + 1)[:, sharing]
        for rows in chunks(points, size):
            sets = rows.stop - rows.start
            shifts = digital_shifts(random, dimensions, sets) if shared is None else shared[:, rows]
            noise = self._numbers(shifts, count, splits[-1], favours_jumps)
            for level, split in enumerate(splits):
                simulator = self._walked(states[:, rows], noise, split, before_events)
                gains = simulator.earned + simulator.discount * worth(simulator.states)
                means[level, rows] = (noise.weights * gains).reshape(sets, count).mean(axis=1)
        if self.exact:
            return Mean(means[0], np.zeros(points))
        # The steps' error is of first order.
        extrapolated = 2 * means[1:] - means[:-1]
        return Mean(extrapolated[-1], extrapolated[-1] - extrapolated[0])

    def takes_one_step(self, states: Array) -> bool:
        """Do paths from these states end in the same place, with the same accounts, however they are stepped?"""
        shape = (4 * (len(self._times) - 1), self._scheme.system.mixing.sources, states.shape[1])
        system = self._scheme.system
        rates = [part for one in system.transitions.jumps for part in (one.trigger.rate, one.when)]
        if any(one.timed or one.reads & set(range(system.continuous)) for one in rates):
            return False
        noise = _Numbers(np.random.default_rng(0).standard_normal(shape), np.zeros((self._jump_numbers, shape[2])), 0)
        long, short = (self._walked(states, noise, split, hazard=lambda _, rate, __: 0 * rate) for split in (1, 4))
        pairs = ((long.states, short.states), (long.discount, short.discount), (long.earned, short.earned))
        return all(np.all(np.abs(a - b) <= EXACT * np.abs(b).max(axis=-1, keepdims=True)) for a, b in pairs)

    def follow(self, simulator: Simulator) -> None:
        """Take real paths to its end."""
        simulator.walk(self.end, 1 if self.exact else 4 * self.steps)
