"""The market, the horizon and the wealth floor."""

from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from fbr_core.arrays import Array
from fbr_core.errors import InputError
from fbr_core.schema import Schema
from fbr_core.utility import NonHara, Power

SMALLEST_SHARPE_RATIO = 1e-4
# exp() overflows at 709, and the solvers square and multiply such numbers.
LARGEST_EXPONENT = 250


class Problem(Schema):
    """Maximise E[exp(-beta t) U(X_t - K)] over the holding and a stopping time t <= T.

    The stock has drift `mu` and volatility `sigma`, and cash earns `r`. `gamma` is the exponent of power utility.
    The defaults are Example 1 of the paper.
    """

    utility: Literal["power", "non_hara"] = "power"
    mu: float = 0.1
    r: float = 0.05
    sigma: float = Field(default=0.3, gt=0)
    beta: float = Field(default=0.1, ge=0)
    K: float = Field(default=1.0, ge=1e-15, le=1e15)
    T: float = Field(default=1.0, ge=1e-6, le=1000)
    gamma: float = Field(default=0.5, gt=0, lt=1)

    @model_validator(mode="after")
    def _solvable(self) -> Self:
        if abs(self.theta) < SMALLEST_SHARPE_RATIO:
            raise ValueError(
                f"mu = {self.mu:g} equals r = {self.r:g}, or nearly: the dual equation divides by the Sharpe ratio "
                f"(mu - r) / sigma, whose size must be at least {SMALLEST_SHARPE_RATIO:g}"
            )
        power = max(1.0, *(-q for _, q in self.preferences.dual_terms))
        spread = power * abs(self.theta) * self.T**0.5
        drift = (power + 1) * (self.beta + abs(self.r)) * self.T
        if spread > LARGEST_EXPONENT or 2 * spread * spread + 7 * spread + drift > LARGEST_EXPONENT:
            raise ValueError(
                f"values in this market overflow floating point (Sharpe ratio {self.theta:.3g}, T = {self.T:g}, dual "
                f"exponent {-power:.3g}); check that mu, r, sigma and beta are fractions (0.05, not 5), or lower T "
                "or gamma"
            )
        return self

    @property
    def theta(self) -> float:
        """The Sharpe ratio."""
        return (self.mu - self.r) / self.sigma

    @property
    def preferences(self) -> Power | NonHara:
        return Power(self.gamma) if self.utility == "power" else NonHara()

    def default_wealth(self) -> Array:
        """K times 1.1, 1.2, ..., 2.0."""
        return self.K * np.arange(11, 21) / 10

    def floor(self, time: Array | float) -> Array:
        """Wealth must exceed this: for r > 0, interest alone carries it to K by T."""
        return self.K * np.exp(-max(self.r, 0.0) * (self.T - np.asarray(time)))

    def require_feasible(self, time: Array, wealth: Array) -> None:
        """Raise `InputError` at the first time outside [0, T] or wealth that is not above the floor."""
        bad = ~((time >= 0) & (time <= self.T))
        if bad.any():
            raise InputError(f"time {time[bad][0]:g} is outside [0, T] = [0, {self.T:g}]")
        floor = self.floor(time)
        bad = ~((wealth > floor) & np.isfinite(wealth))
        if bad.any():
            raise InputError(
                f"wealth {wealth[bad][0]:g} is infeasible at time {time[bad][0]:g}: "
                f"it must be finite and above {floor[bad][0]:.8g}"
            )
