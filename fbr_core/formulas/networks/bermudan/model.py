"""The networks of all dates as a solution."""

from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from fbr_core.basics.arrays import Array, Indices, Mask
from fbr_core.engine.model_file import TrainingRecord
from fbr_core.formulas.networks.bermudan.fits import Fits
from fbr_core.formulas.networks.bermudan.inputs import BermudanScales
from fbr_core.formulas.networks.shared.coverage import FormulaModel
from fbr_core.formulas.results.judged import Judged
from fbr_core.formulas.results.points import Reading
from fbr_core.settings import Settings

# The inner samples in a mean: for a value that is asked for, for each of its differences, and for one of many.
VALUE_SAMPLES, DIFFERENCE_SAMPLES, ROUGH_SAMPLES = 2**15, 2**12, 2**10
# A value takes several such means, which together draw about so many numbers.
VALUE_NUMBERS, MOST_MEANS = 2**23, 8
# A difference spans this share of the noise over the rest of the period, or of the time left in it.
DIFFERENCE = 0.1
FEW_POINTS = 64


class BermudanModel(FormulaModel, Judged):
    """On a date its network answers. At any other time the answer is a mean over the rest of the period."""

    event_difference = 0.05
    fineness = 1.0

    def __init__(
        self, settings: Settings, scales: BermudanScales, parameters: Tensor, training: TrainingRecord
    ) -> None:
        super().__init__(settings.problem, scales)
        self.settings = settings
        self.scales = scales
        self.parameters = parameters
        self.training = training
        self.file_format = 5 if settings.problem.needs_format_5 else 4
        self.fits = Fits(settings, scales, parameters)

    def _own_header(self) -> dict[str, Any]:
        return {"scales": self.scales.header(), "order": list(self.settings.flat())}

    def _mean(self, time: float, states: Array, samples: int, seed: int = 0, like: float | None = None) -> Array:
        date, period = self.fits.period_from(time, like)
        # A mean's shocks must fit in memory, however many steps it takes.
        most = max(VALUE_NUMBERS // (len(states) * period.work(checked=False)), 64)
        return period.mean(states, self.fits.worth(date), min(samples, 2 ** int(np.log2(most))), seed).value

    def _at(self, time: float, states: Array, samples: int) -> Array:
        if time in self.fits.dates[1:]:
            return self.fits.fitted(self.fits.dates.index(time), states)
        return self._mean(time, states, samples)

    def _values(self, time: Array, states: Array) -> Array:
        values = np.empty(len(time))
        for now in np.unique(time).tolist():
            values[time == now] = self._at(now, states[:, time == now], ROUGH_SAMPLES)
        return values

    def _close_value(self, time: float, states: Array) -> Array:
        if time in self.fits.dates[1:]:
            return self._at(time, states, 0)
        numbers = VALUE_SAMPLES * len(states) * self.fits.period_from(time)[1].work(checked=False)
        count = np.clip(4 * VALUE_NUMBERS // numbers, 1, MOST_MEANS if time == 0 else 1)
        return np.mean([self._mean(time, states, VALUE_SAMPLES, seed) for seed in range(count)], axis=0)

    def _time_slope(self, time: float, states: Array) -> Array:
        turns = self.scheme.timeline.cuts
        step = DIFFERENCE * (turns[turns > time][0] - time)
        now, soon, later = (
            self._mean(time + count * step, states, DIFFERENCE_SAMPLES, like=time) for count in range(3)
        )
        return (4 * soon - 3 * now - later) / (2 * step)

    def _read(self, time: Array, states: Array) -> Reading:
        """Derivatives are differences of means that share their shocks."""
        found = Reading.empty(*states.shape)
        for now in np.unique(time).tolist():
            here = states[:, time == now]
            left = self.fits.period_from(now)[1].end - now
            steps = self.difference_steps(here, DIFFERENCE * (left / self.system.T) ** 0.5)
            slopes, curvatures = self.differences(partial(self._mean, now, samples=DIFFERENCE_SAMPLES), here, steps)
            own = Reading(
                self._close_value(now, here), slopes, curvatures, self._time_slope(now, here), found.choice[time == now]
            )
            found.put(time == now, own)
        return found

    def stops_within(self, time: Array, states: Array) -> Mask:
        return np.zeros(len(time), dtype=bool)

    def close_values(self, time: Array, states: Array) -> Array:
        if len(time) > FEW_POINTS:
            return self._values(time, states)
        return np.array([self._close_value(now, one[:, None])[0] for now, one in zip(time, states.T, strict=True)])

    def claimed(self, time: Array, states: Array) -> Array:
        return self.values(time, states, self.close_values)

    def acting(self, time: Array, states: Array) -> Indices:
        return self.fits.of_each_option(float(time[0]), states).argmax(axis=0)

    def unclipped(self, time: Array, states: Array) -> Reading:
        return self.read(time, states)
