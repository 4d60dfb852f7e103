"""A coordinate for each state in which it spreads evenly: a logarithm beside a bound, and else the state itself."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit

from fbr_core.basics.arrays import Array, Mask

# The least that single precision holds.
LEAST_RATIO = np.finfo(np.float32).tiny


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

    @cached_property
    def _stocks(self) -> int:
        """How many come first that are like stocks, if all the others are plain, as discrete states are. Else 0."""
        like_stocks = ((self.low == 0) & np.isinf(self.high)).ravel()
        count = int(like_stocks.sum())
        return count if like_stocks[:count].all() and self.plain.ravel()[count:].all() else 0

    def row(self, index: int | slice) -> "Charts":
        return Charts(self.low[index], self.high[index])

    def place(self, states: Array) -> Array:
        if self._all_like_stocks:
            return np.log(states)
        if stocks := self._stocks:
            return np.concatenate([np.log(states[:stocks]), states[stocks:]])
        above = np.log(np.where(np.isinf(self.low), 1.0, states - self.low))
        below = np.log(np.where(np.isinf(self.high), 1.0, self.high - states))
        return np.where(self.plain, states, above - below)

    def state(self, place: Array) -> Array:
        with np.errstate(all="ignore"):
            if self._all_like_stocks:
                return np.exp(place)
            if stocks := self._stocks:
                return np.concatenate([np.exp(place[:stocks]), place[stocks:]])
            one_sided = np.where(np.isinf(self.high), self.low + np.exp(place), self.high - np.exp(-place))
            if np.isfinite(width := self.high - self.low).any():
                one_sided = np.where(np.isfinite(width), self.low + width * expit(place), one_sided)
        return np.where(self.plain, place, one_sided)

    def mixed_places(self, mixtures: Array, states: Array, usual: Array) -> Array:
        """mixtures @ place(states). A stock's distance from its `usual` value has single precision, for speed."""
        if not self._all_like_stocks:
            return mixtures @ self.place(states)
        ratios = (states * (1 / usual[:, None])).astype(np.float32)
        np.log(np.maximum(ratios, LEAST_RATIO, out=ratios), out=ratios)
        return mixtures.astype(np.float32) @ ratios + mixtures @ np.log(usual[:, None])

    def branched(self, centres: Array, spreads: Array, noise: Array) -> Array:
        """The states at `centres` plus `spreads` times the noise, which is [states, centres, branches].

        With several branches, a stock's share of the noise has only single precision, which is quicker.
        """
        if not self._all_like_stocks or noise.shape[-1] == 1:
            places = spreads[..., None] * noise
            places += centres[..., None]
            return self.state(places.reshape(len(noise), -1))
        growth = noise.astype(np.float32)
        growth *= spreads.astype(np.float32)[..., None]
        states = np.exp(growth, out=growth).astype(float)
        states *= self.state(centres)[..., None]
        return states.reshape(len(noise), -1)

    def derivatives(self, states: Array) -> tuple[Array, Array]:
        """The first and second of y."""
        above, below = 1 / (states - self.low), 1 / (self.high - states)
        return above + below + self.plain, below**2 - above**2
