"""How the states move over one step of time."""

import math

import numpy as np
from scipy.special import exprel, gammaincinv, ndtr

from fbr_core.basics.arrays import Array
from fbr_core.formulas.problems.bounds import Bounds
from fbr_core.formulas.problems.system import System
from fbr_core.formulas.problems.timeline import Timeline


class Motion:
    """Steps are taken in the charts, where they are exact for a stock and for a state that reverts at a fixed speed."""

    def __init__(self, system: System, bounds: Bounds) -> None:
        self.system = system
        self.bounds = bounds
        self.charts = bounds.charts
        self.timeline = Timeline(system)
        self._touching = bounds.touching
        self._pull, self.speed = self._rates()

    def in_charts(self, time: Array | float, states: Array) -> tuple[Array, Array]:
        """The drift and the volatility of y; or of the state itself if it can touch a bound."""
        drift, volatility = self.system.motion(time, states)
        first, second = self.charts.derivatives(states)
        first, second = np.where(self._touching, 1.0, first), np.where(self._touching, 0.0, second)
        return first * drift + second * volatility**2 / 2, first * volatility

    def _rates(self) -> tuple[Array, float]:
        """How fast each state reverts, and how fast any coefficient changes along a path."""
        bounds, count = self.bounds, self.system.count
        time, states = bounds.probe_times, bounds.inside(bounds.probes)
        unit = np.where(self._touching, 1.0, self.charts.derivatives(states)[0])
        drift, volatility = self.in_charts(time, states)
        pull, speed = np.zeros((count, 1)), np.full(count, float(any(n.timed for n in self.system.formulas.values())))
        speed *= 2 / bounds.span
        for i in range(count):
            moved, shift = states.copy(), 1e-6 * min(bounds.scale[i], np.ptp(bounds.ends[:, i]))
            moved[i] += shift
            new_drift, new_volatility = self.in_charts(time, moved)
            pull[i] = max(-np.nanmedian((new_drift - drift)[i] / (shift * unit[i])), 0.0)
            # In each state's own scale, for one scale of state i.
            turn = bounds.scale[i] / shift / (bounds.scale[:, None] * unit)
            change = np.abs(turn * (new_drift - drift)) + (turn * (new_volatility - volatility)) ** 2
            speed += np.nanmedian(change, axis=1)
        return np.nan_to_num(pull), float(np.nan_to_num(speed).max())

    def step_count(self, years: float, fineness: float, least: int = 1, most: int = 2000) -> int:
        """So that `fineness` steps are taken in the time in which the coefficients change much."""
        return int(np.clip(math.ceil(years * self.speed * fineness), least, most))

    def shocks(self, random: np.random.Generator, count: int) -> Array:
        """Independent standard normals, one for each source of risk."""
        return random.standard_normal((self.system.count, count))

    def step(
        self,
        time: Array | float,
        states: Array,
        dt: Array | float,
        shocks: Array,
        wider: float = 1.0,
        drifting: bool = True,
    ) -> Array:
        """With `wider` times the real noise."""
        drift, volatility = self.in_charts(time + dt / 2, states)
        move = drifting * drift * dt * exprel(-self._pull * dt)
        spread, noise = wider * volatility * np.sqrt(dt * exprel(-2 * self._pull * dt)), self.system.root @ shocks
        moved = self.charts.state(self.charts.place(states) + move + spread * noise)
        if self._touching.any():
            # From the bound itself, all of a step's noise comes after the drift has moved the state off it.
            halfway = self.in_charts(time + dt / 2, self.bounds.inside(states + self._touching * move / 2))[1]
            spread = wider * halfway * np.sqrt(dt * exprel(-2 * self._pull * dt))
            moved = np.where(self._touching, self._beside_a_bound(states, move, spread, noise), moved)
        return self.bounds.inside(moved)

    def _beside_a_bound(self, states: Array, move: Array, spread: Array, noise: Array) -> Array:
        """The distance from the nearer bound, with the step's mean and variance.

        It is lognormal, but gamma near the bound: a lognormal would hardly ever come as close as the state does, and
        neither training nor the bracket would see what the model does there.
        """
        low, high = self.bounds.ends[..., None]
        with np.errstate(all="ignore"):
            inwards = np.where(states - low <= high - states, 1.0, -1.0)
            distance = np.minimum(states - low, high - states)
            mean = np.maximum(distance + inwards * move, 0.05 * distance)
            width = inwards * np.sign(spread) * np.sqrt(np.log1p((spread / mean) ** 2))
            new, shape = mean * np.exp(width * noise - width**2 / 2), (mean / spread) ** 2
            near = self._touching & (shape < 8) & (shape > 0)
            chance = ndtr(np.sign(width[near]) * noise[near])
            new[near] = mean[near] / shape[near] * gammaincinv(shape[near], chance)
            new = np.minimum(new, mean + 8 * np.abs(spread))
            return states + inwards * (new - distance)
