"""The operator of the HJB (Hamilton-Jacobi-Bellman) equation, which is made of the diffusion's generator.

    G[f] = -f_t - drift . f_x - trace(covariance f_xx) / 2 + discount f - reward

Grids take its coefficients from here, and networks and users' methods its value.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fbr_core.basics.arrays import Array, Indices


@dataclass(frozen=True, eq=False)
class Mixing:
    """How the independent sources of risk reach the states.

    A state's noise is the sum of its *exposures*. Exposure e belongs to the state `owners[e]`, and is a volatility
    times row e of `root` of the sources. Without `shocks`, each state has one, and `root` is that of the correlation.
    """

    root: Array
    owners: Indices

    @property
    def sources(self) -> int:
        return self.root.shape[1]

    @cached_property
    def one_each(self) -> bool:
        return len(self.owners) == self.owners[-1] + 1

    @cached_property
    def correlation(self) -> Array:
        """Of the exposures."""
        return self.root @ self.root.T

    @cached_property
    def _membership(self) -> Array:
        return (np.arange(self.owners[-1] + 1)[:, None] == self.owners).astype(float)

    def by_state(self, parts: Array) -> Array:
        """Sums over the first axis, from exposures to states."""
        return parts if self.one_each else np.tensordot(self._membership, parts, 1)

    def total(self, volatility: Array) -> Array:
        """Each state's volatility. A state's exposures are independent of each other."""
        return volatility if self.one_each else np.sqrt(self.by_state(volatility**2))


class Generator(NamedTuple):
    """At some points. `volatility` has a row for each exposure."""

    drift: Array
    volatility: Array
    mixing: Mixing
    discount: Array
    reward: Array

    def covariance(self) -> Array:
        """[states, states, points]"""
        mixing = self.mixing
        correlation = mixing.correlation.reshape(*mixing.correlation.shape, *[1] * (self.drift.ndim - 1))
        of_exposures = correlation * self.volatility[:, None] * self.volatility
        return mixing.by_state(mixing.by_state(of_exposures).swapaxes(0, 1))

    def moves(self, shocks: Array) -> Array:
        """By how much the states move when the sources do so by `shocks`."""
        return self.mixing.by_state(self.volatility * (self.mixing.root @ shocks))

    def risks(self, slopes: Array) -> Array:
        """By how much a function with these slopes moves with each source."""
        return self.mixing.root.T @ (self.volatility * slopes[self.mixing.owners])

    def pde(self, time_slope: Array | float, slopes: Array, second_order: Array) -> Array:
        """Minus the expected change of f a year, from f_t, its gradient, and trace(covariance f_xx)."""
        return -time_slope - np.sum(self.drift * slopes, axis=0) - second_order / 2

    def of(self, value: Array, pde: Array) -> Array:
        """G[f]."""
        return pde + self.discount * value - self.reward

    def time_slope(self, value: Array, slopes: Array, hessian: Array) -> Array:
        """The f_t with which G[f] = 0."""
        return self.of(value, self.pde(0.0, slopes, np.sum(self.covariance() * hessian, axis=(0, 1))))
