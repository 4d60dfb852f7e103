"""The fitted value of waiting on each date, and from that what a state is worth there."""

from bisect import bisect_right
from copy import copy
from functools import partial
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from fbr_core.basics.arrays import Array, chunks
from fbr_core.engine.network import Network
from fbr_core.formulas.dated.inputs import DatedScales, Inputs
from fbr_core.formulas.dated.periods import Period, Worth
from fbr_core.formulas.language.tree import evaluate
from fbr_core.settings import Settings

CHUNK_POINTS = 4096


class Fits:
    """Dates are numbered from 0, and period k begins on date k. Each date but the first and the last has a network."""

    def __init__(self, settings: Settings, scales: DatedScales, parameters: Tensor) -> None:
        problem = settings.problem
        self.motion = problem.motion
        self.system = self.motion.system
        self.dates: list[float] = problem.dates().tolist()
        self.inputs = Inputs(problem)
        self.periods = [
            Period(self.motion, start, end, bool(exact), settings.checks.steps)
            for (start, end), exact in zip(pairwise(self.dates), scales.exact, strict=True)
        ]
        self._scales = scales
        self._network = Network(settings.network, problem)
        self._count = problem.network_count
        self.take(parameters)

    def take(self, parameters: Tensor) -> None:
        """Means take most of the time, and single precision is as good for them."""
        self._weights = parameters.cpu().float().reshape(self._count, -1)

    def finer(self, factor: int) -> "Fits":
        """With so many times the steps, where those are not exact."""
        twin = copy(self)
        twin.periods = [Period(self.motion, one.start, one.end, one.exact, factor * one.steps) for one in self.periods]
        return twin

    def date_of(self, network: int) -> int:
        """The networks are in the order in which they are fitted, which is backwards."""
        return len(self.dates) - 2 - network

    def period_from(self, time: float, like: float | None = None) -> tuple[int, Period]:
        """The next date, and the rest of the period until then. It is stepped as the rest from the time `like` is."""
        date = bisect_right(self.dates, time)
        return date, self.periods[date - 1].rest(time, like)

    def fitted(self, date: int, states: Array) -> Array:
        """The value just after the date's events."""
        layers, values = self._network.layers(self._weights[self.date_of(date)]), np.empty(states.shape[1])
        for rows in chunks(len(values), CHUNK_POINTS):
            inputs, base, size = self.inputs.shown(self._scales, self.dates[date], states[:, rows])
            output = self._network.forward(layers, torch.from_numpy(inputs.astype(np.float32).T)[None])[0]
            values[rows] = base + size * output[0].numpy()
        return values

    def waiting(self, date: int, states: Array) -> Array:
        """The value just before them, for whoever has not stopped."""
        time, contract, paid = self.dates[date], self.system.contract, 0.0
        if events := self.motion.timeline.events.get(time):
            moved, paid, _ = contract.jump(events, time, states)
            states = self.motion.bounds.inside(moved)
        return paid + (
            evaluate(contract.terminal, time, states) if time == self.system.T else self.fitted(date, states)
        )

    def stopping(self, date: int, states: Array) -> Array:
        """The payoff, which is minus infinity if one may not stop."""
        if self.motion.timeline.may_stop(self.dates[date]):
            return evaluate(self.system.payoff, self.dates[date], states)
        return np.full(states.shape[1], -np.inf)

    def _worth(self, date: int, states: Array) -> Array:
        return np.maximum(self.stopping(date, states), self.waiting(date, states))

    def worth(self, date: int) -> Worth:
        return partial(self._worth, date)
