"""The continuation value on each date, as the networks have fitted it."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from fbr_core.basics.arrays import Array, chunks
from fbr_core.engine.network import Network
from fbr_core.formulas.control.date_rule import DateRule
from fbr_core.formulas.networks.bermudan.inputs import BermudanScales, Inputs
from fbr_core.formulas.networks.bermudan.values import ROUGH, BermudanValue
from fbr_core.settings import Settings

CHUNK_POINTS = 4096
FIRST_SAMPLES = 2**13


class Fits(BermudanValue):
    """Each date but the first and the last has a network."""

    def __init__(self, settings: Settings, scales: BermudanScales, parameters: Tensor) -> None:
        problem = settings.problem
        super().__init__(problem, scales.exact, settings.checks.steps)
        self.inputs = Inputs(problem)
        self._scales = scales
        self._network = Network(settings.network, problem)
        self._count = problem.network_count
        self.take(parameters)

    def take(self, parameters: Tensor) -> None:
        """Means take most of the time, and single precision is as good for them."""
        self._weights = parameters.cpu().float().reshape(self._count, -1)

    def date_of(self, network: int) -> int:
        """The networks are in the order in which they are fitted, which is backwards."""
        return len(self.dates) - 2 - network

    def fitted(self, date: int, states: Array) -> Array:
        """The value just after the date's events."""
        layers, values = self._network.layers(self._weights[self.date_of(date)]), np.empty(states.shape[1])
        for rows in chunks(len(values), CHUNK_POINTS):
            inputs, base, size = self.inputs.shown(self._scales, self.dates[date], states[:, rows])
            output = self._network.forward(layers, torch.from_numpy(inputs.astype(np.float32).T)[None])[0]
            values[rows] = base + size * output[0].numpy()
        return values

    def _just_after(self, time: float, _: Array, states: Array) -> Array:
        if time in self.dates[1:]:
            return self.fitted(self.dates.index(time), states)
        # Time 0 has no network, and few states.
        distinct, positions = np.unique(states, axis=1, return_inverse=True)
        date, period = self.period_from(time)
        return period.mean(distinct, self.worth(date), FIRST_SAMPLES, 0).value[positions]

    def rule(self, time: float) -> DateRule:
        if time == self.system.T:
            return self.last_rule()
        return DateRule(
            self.scheme.outcomes, self.scheme.timeline, time, partial(self._just_after, time), fineness=ROUGH / 2
        )
