"""What a user asks of a solution, validated and flattened."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fbr_core.basics.arrays import Array
from fbr_core.basics.errors import InputError
from fbr_core.basics.inputs import as_numbers
from fbr_core.portfolio.problems.drift import MovingDrift
from fbr_core.portfolio.problems.labels import in_order_of
from fbr_core.portfolio.problems.problem import PortfolioProblem


class Query(NamedTuple):
    """`m` is one vector of Sharpe ratios, or a row for each point. `shape` is that of the answers."""

    shape: tuple[int, ...]
    time: Array
    wealth: Array
    m: Array


def sharpe_ratios(problem: PortfolioProblem, drift: ArrayLike) -> Array:
    """Of a user's drifts, along a last axis. One number stands for every stock."""
    count = problem.stock_count
    try:
        mu = as_numbers(in_order_of(drift, problem.stocks, "drift") if count > 1 and problem.stocks else drift, "drift")
    except ValueError as error:
        raise InputError(str(error)) from None
    mu = mu[..., None] if mu.ndim == 0 or (count == 1 and mu.shape[-1] != 1) else mu
    if mu.shape[-1] not in (1, count) or not np.isfinite(mu).all():
        raise InputError(f"drift needs a finite number for each of the {count} stocks, got {drift!r:.80}")
    mu = np.broadcast_to(mu, (*mu.shape[:-1], count))
    if isinstance(problem.drift, MovingDrift):
        return problem.drift.state(mu)
    if not np.allclose(mu, problem.per_stock("mu"), rtol=1e-6, atol=0):
        raise InputError("this problem's drift is constant, so it cannot be given another; change problem.mu")
    return problem.drift.start


def read_query(problem: PortfolioProblem, time: ArrayLike, wealth: ArrayLike, m: Array) -> Query:
    """Raises `InputError` unless the three broadcast, the times are in [0, T] and the wealth is feasible."""
    time, wealth = as_numbers(time, "time"), as_numbers(wealth, "wealth")
    try:
        time, wealth, _ = np.broadcast_arrays(time, wealth, m[..., 0])
    except ValueError:
        drifts = f" and drifts of {m.shape[:-1]}" if m.ndim > 1 else ""
        raise InputError(
            f"shapes must match, but got times of {time.shape}, wealth of {wealth.shape}{drifts}"
        ) from None
    if m.ndim > 1:
        m = np.broadcast_to(m, (*time.shape, m.shape[-1])).reshape(time.size, m.shape[-1])
    query = Query(time.shape, problem.valid_times(time.ravel()), wealth.flatten(), m)
    problem.require_feasible(query.time, query.wealth)
    return query
