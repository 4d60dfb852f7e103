"""A coordinate for each state in which it spreads evenly: a logarithm beside a bound, and else the state itself."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit

from fbr_core.basics.arrays import Array, Mask


@dataclass(frozen=True)
class Charts:
    """y = log(x - low) - log(high - x), without the term of an infinite end, and y = x if both are infinite.

    `low` and `high` are [states, 1]. Each lies on its bound, or beyond it if the state can touch that bound.
    """

    low: Array
    high: Array

    @property
    def plain(self) -> Mask:
        return np.isinf(self.low) & np.isinf(self.high)

    @cached_property
    def _all_like_stocks(self) -> bool:
        """That is the usual case, and its short way saves most of the time of a step."""
        return bool(np.all((self.low == 0) & np.isinf(self.high)))

    def row(self, index: int | slice) -> "Charts":
        return Charts(self.low[index], self.high[index])

    def place(self, states: Array) -> Array:
        if self._all_like_stocks:
            return np.log(states)
        above = np.log(np.where(np.isinf(self.low), 1.0, states - self.low))
        below = np.log(np.where(np.isinf(self.high), 1.0, self.high - states))
        return np.where(self.plain, states, above - below)

    def state(self, place: Array) -> Array:
        with np.errstate(all="ignore"):
            if self._all_like_stocks:
                return np.exp(place)
            one_sided = np.where(np.isinf(self.high), self.low + np.exp(place), self.high - np.exp(-place))
            if np.isfinite(width := self.high - self.low).any():
                one_sided = np.where(np.isfinite(width), self.low + width * expit(place), one_sided)
        return np.where(self.plain, place, one_sided)

    def derivatives(self, states: Array) -> tuple[Array, Array]:
        """The first and second of y."""
        above, below = 1 / (states - self.low), 1 / (self.high - states)
        return above + below + self.plain, below**2 - above**2
