"""The generator: the expected change of a function a year that comes from the states' motion, less discounting.

    G[f] = -f_t - drift . f_x - trace(covariance f_xx) / 2 + discount f - reward

Grids take its coefficients from here, and networks and users' methods its value.
"""

from typing import NamedTuple

import numpy as np

from fbr_core.basics.arrays import Array


class Generator(NamedTuple):
    """At some points. State i takes `volatility[i]` times row i of `root` of the independent sources of risk."""

    drift: Array
    volatility: Array
    root: Array
    discount: Array
    reward: Array

    def covariance(self) -> Array:
        """[states, states, points]"""
        correlation = (self.root @ self.root.T).reshape(*[len(self.root)] * 2, *[1] * (self.drift.ndim - 1))
        return correlation * self.volatility[:, None] * self.volatility

    def heat(self, rise: Array | float, slopes: Array, bend: Array) -> Array:
        """Minus the expected change of f a year, from f_t, its gradient, and trace(covariance f_xx)."""
        return -rise - np.sum(self.drift * slopes, axis=0) - bend / 2

    def of(self, value: Array, heat: Array) -> Array:
        """G[f]."""
        return heat + self.discount * value - self.reward

    def rise(self, value: Array, slopes: Array, hessian: Array) -> Array:
        """The f_t with which G[f] = 0."""
        return self.of(value, self.heat(0.0, slopes, np.sum(self.covariance() * hessian, axis=(0, 1))))
