"""How the Sharpe ratios m move:  dm = A (mbar - m) dt + Lam(t) dW,  dz = (beta - r - |m|^2 / 2) dt - m . dW.

Arrays of m have a row for each point. A constant drift is the case with one source of risk, and A = Lam = 0.
"""

from abc import ABC, abstractmethod
from functools import cache
from typing import NamedTuple

import numpy as np

from fbr_core.basics.arrays import Array
from fbr_core.portfolio.problems.keys import ProblemKeys
from fbr_core.portfolio.problems.market import Market

_gauss = cache(np.polynomial.legendre.leggauss)


class Step(NamedTuple):
    m: Array
    z_change: Array


class DualPaths(NamedTuple):
    """`log_weight` undoes the tilt under which they were drawn."""

    m: Array
    z: Array
    log_weight: Array | float = 0.0


class Drift:
    """A constant drift. `start` is today's m, and `root` turns m into mu - r."""

    moves = False
    # The fastest rate, a year, at which the law of m changes.
    speed = 0.0

    def __init__(self, keys: ProblemKeys, market: Market) -> None:
        self.beta, self.r, self.T = keys.beta, keys.r, keys.T
        self.start, self.root = np.array([market.theta]), market.root

    @property
    def typical_variance(self) -> float:
        """|m|^2, on average until T."""
        return float(self.start @ self.start)

    def step(self, time: Array | float, m: Array, dt: Array | float, shock: Array) -> Step:
        """Over `dt` years, in which W moves by `shock`. `time` and `dt` are numbers or columns."""
        return Step(m, self._z_change(dt, (m * (m * dt / 2 + shock)).sum(axis=1)))

    def walk(
        self,
        paths: DualPaths,
        time: Array | float,
        dt: Array | float,
        random: np.random.Generator,
        *,
        steps: int = 1,
        tilt: Array | float = 0.0,
        wider: float = 1.0,
    ) -> DualPaths:
        """So many steps on, with `wider` times the real noise. With a `tilt`, paths lean as that power of Y does."""
        m, z, log_weight = paths
        for step in range(steps):
            noise = wider * np.sqrt(dt) * random.standard_normal(m.shape)
            shock = noise - tilt * m * dt
            log_weight = log_weight + np.sum((noise**2 - shock**2) / (2 * dt), axis=1)
            m, change = self.step(time + step * dt, m, dt, shock)
            z = z + change
        return DualPaths(m, z, log_weight)

    def _z_change(self, dt: Array | float, fall: Array) -> Array:
        return (self.beta - self.r) * np.ravel(dt) - fall


class MovingDrift(Drift, ABC):
    """`turn` maps m to the Sharpe ratios in the Cholesky basis, which, unlike m's own, is the same on any machine."""

    moves = True
    turn: Array

    @abstractmethod
    def pull(self, m: Array) -> Array:
        """A (mbar - m)"""

    @abstractmethod
    def through_noise(self, time: Array, gradient: Array) -> Array:
        """Lam' gradient, along the last axis. `time` is a column."""

    @abstractmethod
    def noise_trace(self, time: Array, matrix: Array) -> Array:
        """trace(Lam Lam' matrix) at each time of a column."""

    @abstractmethod
    def law(self, time: float) -> tuple[Array, Array]:
        """The mean and covariance of m at this time, seen from today."""

    @abstractmethod
    def excess(self, q: float, time: Array, m: Array, years: Array, weights: Array) -> tuple[Array, Array]:
        """sum_k weights_k (F_k - 1) and its gradient in m, where F_k = E[exp(-beta u) (Y_u / y)^q] at u = years_k."""

    @abstractmethod
    def stays_finite(self, q: float, years: float) -> bool:
        """Is F finite for so long?"""

    @abstractmethod
    def summaries(self) -> list[tuple[Array, Array]]:
        """(Q, b) of three forms m' Q m + b . m that say, beyond |m|^2, how |m|^2 will move. Each is of its size."""

    @property
    def typical_variance(self) -> float:
        laws = [self.law(time) for time in self.T * (np.arange(8) + 0.5) / 8]
        return max(float(np.mean([mean @ mean + covariance.trace() for mean, covariance in laws])), 1e-6)

    def state(self, mu: Array) -> Array:
        """m for these drifts, along the last axis."""
        return (mu - self.r) @ np.linalg.inv(self.root).T

    def nodes(self, years: Array, count: int) -> tuple[Array, Array]:
        """A Gauss rule on (0, years), a row for each, whose nodes crowd into the first 1 / speed years."""
        x, w = _gauss(count)
        length = np.log1p(self.speed * years)[:, None]
        nodes = np.expm1(length * (x + 1) / 2) / self.speed
        return nodes, length * w / 2 * (nodes + 1 / self.speed)
