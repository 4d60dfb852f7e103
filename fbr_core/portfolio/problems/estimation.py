"""A market's drifts, volatilities and correlations from its past prices."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import fdtrc

from fbr_core.basics.arrays import Array
from fbr_core.basics.errors import InputError

DAYS_A_YEAR = 365.25
# A volatility below the first is that of cash. So is one below the second, if rounding explains it or it never falls.
CASH_VOLATILITY, LOW_VOLATILITY = 0.002, 0.03
# A variance within this factor of what rounding the prices would cause is no risk.
ROUNDING_FACTOR = 3.0


@dataclass(frozen=True)
class MarketEstimate:
    """From `count` returns over `years`."""

    years: float
    count: int
    mu: Array
    sigma: Array
    correlation: Array

    def chance_by_noise(self, theta: float) -> float:
        """How often stocks that earn just the interest rate show a Sharpe ratio this high: Hotelling's test."""
        stocks, spare = len(self.mu), self.count - len(self.mu)
        return float(fdtrc(stocks, spare, theta**2 * self.years * spare / (stocks * (self.count - 1))))

    def true_square(self, theta: float) -> float:
        """An unbiased estimate of the true squared Sharpe ratio, from the sample's own. It can be negative.

        Noise in the covariance inflates the square by (n - 1) / (n - stocks - 2), and noise in the drifts adds
        stocks / years to it.
        """
        stocks = len(self.mu)
        return theta**2 * max(self.count - stocks - 2, 0) / (self.count - 1) - stocks / self.years


def price_step(prices: Array) -> float:
    """The unit to which the prices were rounded, such as 0.01 for cents. It is 0 if they show none."""
    for step in 10.0 ** -np.arange(7):
        if np.abs(prices / step - np.round(prices / step)).max() < 1e-4:
            return float(step)
    return 0.0


def _require_risks(names: Sequence[str], correlation: Array, noise: Array, count: int) -> None:
    """`noise` is the share of each stock's variance that rounding explains."""
    apart = 2 * (1 - np.abs(correlation))
    alike = apart < np.clip(ROUNDING_FACTOR * (noise + noise[:, None]), 2e-6, 0.1)
    for first, second in np.argwhere(np.triu(alike, 1)):
        raise InputError(
            f"{names[first]} and {names[second]} move exactly alike, but for rounding, so one is a duplicate; keep one"
        )
    sizes, mixes = np.linalg.eigh(correlation)
    # With few returns for each stock, chance alone shrinks the smallest variance by this factor.
    shrunk = (1 - np.sqrt(len(names) / count)) ** 2
    if sizes[0] < max(1e-8, shrunk * min(ROUNDING_FACTOR * noise @ mixes[:, 0] ** 2, 0.01)):
        involved = [names[i] for i in np.argsort(-np.abs(mixes[:, 0]))[:3]]
        raise InputError(f"a mix of {', '.join(involved)} and perhaps others carries no risk; drop one of them")


def estimate_market(names: Sequence[str], prices: Array, days: float) -> MarketEstimate:
    """From a row of prices for each date, over `days` from first to last. Raises `InputError` if they cannot tell.

    The covariance is that of the log returns, times their number a year. mu is the log growth plus sigma^2 / 2.
    """
    if len(prices) < len(names) + 2:
        raise InputError(
            f"only {len(prices)} dates have a price for every stock, "
            f"and {len(names)} stocks need at least {len(names) + 2}"
        )
    count, years = len(prices) - 1, days / DAYS_A_YEAR
    returns, rounding = np.empty((len(names), count)), np.empty(len(names))
    for i, own in enumerate(prices.T):
        returns[i] = np.diff(np.log(own))
        # Each of a return's two prices has a rounding error that is uniform over one step.
        rounding[i] = price_step(own) ** 2 / 6 * np.mean(own**-2.0) * count / years
    growth, never_falls = returns.sum(axis=1), (returns.min(axis=1) >= 0) & (count > 20)
    returns -= growth[:, None] / count
    covariance = returns @ returns.T / (count - 1) * count / years
    sigma = np.sqrt(covariance.diagonal())
    explained = never_falls | (sigma**2 < ROUNDING_FACTOR * rounding)
    for i in np.flatnonzero(sigma < np.where(explained, LOW_VOLATILITY, CASH_VOLATILITY)).tolist():
        raise InputError(
            f"the price of {names[i]} carries no risk to speak of (a volatility of {sigma[i]:.2%}), so it is cash and "
            "not a stock; drop it, and give its return as the interest rate r"
        )
    correlation = covariance / np.outer(sigma, sigma)
    _require_risks(names, correlation, rounding / sigma**2, count)
    return MarketEstimate(years, count, growth / years + sigma**2 / 2, sigma, correlation)
