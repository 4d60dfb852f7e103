"""The two utilities. Each has a dual that is a sum of powers, sum_j c_j y^q_j."""

from dataclasses import dataclass

import numpy as np

from fbr_core.arrays import Array


@dataclass(frozen=True)
class Power:
    """U(x) = x^gamma / gamma."""

    gamma: float

    @property
    def dual_terms(self) -> list[tuple[float, float]]:
        return [((1 - self.gamma) / self.gamma, self.gamma / (self.gamma - 1))]

    def value(self, x: Array) -> Array:
        return x**self.gamma / self.gamma

    def log_marginal(self, x: Array) -> Array:
        return (self.gamma - 1) * np.log(x)


@dataclass(frozen=True)
class NonHara:
    """U(x) = H^-3 / 3 + H^-1 + x H, where H = U'(x) and H^2 = (1 + sqrt(1 + 4x)) / (2x)."""

    @property
    def dual_terms(self) -> list[tuple[float, float]]:
        return [(1 / 3, -3.0), (1.0, -1.0)]

    def value(self, x: Array) -> Array:
        # With u = 1 / H, x = u^4 + u^2 and U = 4 u^3 / 3 + 2 u, which is exact at x = 0.
        u = np.sqrt(self._inverse_square_marginal(x))
        return 4 / 3 * u**3 + 2 * u

    def log_marginal(self, x: Array) -> Array:
        return -0.5 * np.log(self._inverse_square_marginal(x))

    @staticmethod
    def _inverse_square_marginal(x: Array) -> Array:
        return 2 * x / (1 + np.sqrt(1 + 4 * x))
