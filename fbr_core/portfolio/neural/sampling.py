"""Where the loss is evaluated. Every draw comes from the generator that is passed in."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from fbr_core.basics.arrays import Array, Indices
from fbr_core.engine.sampling import unit_numbers
from fbr_core.portfolio.neural.forms import Form
from fbr_core.settings import SamplingSettings

# The share of `layer` points that is placed around the roots of G[g], and their spread in layer widths.
LAYER_SHARE = 0.6
LAYER_SPREAD = 1.5


class DualPlaces(NamedTuple):
    """`m` has a row for each point, or is None with a constant drift."""

    tau: Array
    z: Array
    m: Array | None = None

    def take(self, rows: Indices | slice) -> "DualPlaces":
        return DualPlaces(self.tau[rows], self.z[rows], None if self.m is None else self.m[rows])


class Sampler:
    def __init__(self, options: SamplingSettings, form: Form, interval: tuple[float, float]) -> None:
        self._options, self._form = options, form
        self._low, self._high = interval
        roots = form.dual.roots
        self._roots = roots[(roots > self._low) & (roots < self._high)]

    def unit(self, random: np.random.Generator, count: int, dimensions: int = 1) -> Array:
        return unit_numbers(self._options.sobol, random, count, dimensions)

    def uniform_z(self, unit: Array) -> Array:
        return self._low + (self._high - self._low) * unit

    def normal_z(self, unit: Array) -> Array:
        """The paper's truncated normal: the domain's edges lie three deviations from its centre."""
        return self._truncated_normal(unit, (self._low + self._high) / 2, (self._high - self._low) / 6)

    def _truncated_normal(self, unit: Array, centre: Array | float, deviation: Array | float) -> Array:
        first, last = ndtr((self._low - centre) / deviation), ndtr((self._high - centre) / deviation)
        return centre + deviation * ndtri(first + (last - first) * unit)

    def states(self, random: np.random.Generator, tau: Array) -> Array | None:
        return None

    def interior(self, random: np.random.Generator, count: int) -> DualPlaces:
        """`layer` leans towards small tau and the roots of G[g], where boundaries start."""
        time, place, choice = self.unit(random, count, 3)
        horizon = self._form.dual.L
        if self._options.distribution == "paper":
            return DualPlaces(horizon * (1 - time), self.normal_z(place))
        tau, z = horizon * (1 - time) ** 1.5, self.uniform_z(place)
        if len(self._roots):
            near = choice < LAYER_SHARE
            centre = self._roots[(choice[near] / LAYER_SHARE * len(self._roots)).astype(int)]
            z[near] = self._truncated_normal(place[near], centre, LAYER_SPREAD * self._form.layer_width(tau[near]))
        return DualPlaces(tau, z)
