"""A market's drifts, volatilities and correlations from its past prices."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fbr_core.arrays import Array
from fbr_core.errors import InputError

DAYS_A_YEAR = 365.25


@dataclass(frozen=True)
class Estimate:
    years: float
    mu: Array
    sigma: Array
    correlation: Array


def estimate_market(names: Sequence[str], prices: Array, days: float) -> Estimate:
    """From a row of prices for each date, over `days` from first to last. Raises `InputError` if they cannot tell.

    The covariance is that of the log returns, times their number a year. mu is the log growth plus sigma^2 / 2.
    """
    if len(prices) < len(names) + 2:
        raise InputError(
            f"only {len(prices)} dates have a price for every stock, "
            f"and {len(names)} stocks need at least {len(names) + 2}"
        )
    returns, years = np.diff(np.log(prices), axis=0), days / DAYS_A_YEAR
    covariance = np.atleast_2d(np.cov(returns, rowvar=False)) * len(returns) / years
    sigma = np.sqrt(covariance.diagonal())
    if sigma.min() < 1e-6:
        raise InputError(
            f"the price of {names[sigma.argmin()]} carries no risk, so it is cash and not a stock; drop it"
        )
    correlation = covariance / np.outer(sigma, sigma)
    for first, second in np.argwhere(np.triu(np.abs(correlation), 1) > 1 - 1e-6):
        raise InputError(f"{names[first]} and {names[second]} move exactly alike, so one is a duplicate; keep one")
    sizes, mixes = np.linalg.eigh(correlation)
    if sizes[0] < 1e-8:
        involved = [names[i] for i in np.argsort(-np.abs(mixes[:, 0]))[:3]]
        raise InputError(f"a mix of {', '.join(involved)} and perhaps others carries no risk; drop one of them")
    return Estimate(years, returns.sum(axis=0) / years + sigma**2 / 2, sigma, correlation)
