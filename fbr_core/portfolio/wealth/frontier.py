"""The best shares of wealth in the stocks, for each relative risk aversion a = -x V_xx / V_x.

They maximise (mu - r) . p - a p' Cov p / 2 within the limit. For a > 0 they are piecewise linear in 1 / a. For a <= 0,
where the value is not concave, the best is a corner: all that is allowed in one stock.
"""

from typing import NamedTuple

import numpy as np

from fbr_core.basics.arrays import Array
from fbr_core.basics.compiled import compiled
from fbr_core.basics.errors import SolverError
from fbr_core.portfolio.problems.problem import PortfolioProblem

# With no limit, the volatility of wealth is kept below this multiple of Merton's, or of 1. No solution comes near it.
MOST_VOLATILITY = 20.0
# Stocks that are alike would enter the path at the same moment. Their premiums are told apart by this share.
TIE_BREAK = 1e-9


class Frontier(NamedTuple):
    """`shares` has a row for each of the path's `knots`, which are values of 1 / a, and then one for each corner.

    `moments` has rows for their premium, their variance, and their covariance with the next knot.
    """

    knots: Array
    moments: Array
    shares: Array


@compiled(inline="always", error_model="numpy")
def best_shares(knots: Array, moments: Array, aversion: float) -> tuple[int, float, float, float]:
    """A row of the shares, how far one goes on towards the next row, and the premium and variance there."""
    if aversion * knots[-1] > 1:
        row = min(int(np.searchsorted(knots, 1 / aversion, side="right")), len(knots) - 1) - 1
        on = (1 / aversion - knots[row]) / (knots[row + 1] - knots[row])
        variance = (1 - on) ** 2 * moments[1, row] + 2 * on * (1 - on) * moments[2, row] + on**2 * moments[1, row + 1]
        return row, on, (1 - on) * moments[0, row] + on * moments[0, row + 1], variance
    best = len(knots) - 1
    for row in range(len(knots), moments.shape[1] if aversion < 0 else 0):
        if moments[0, row] - moments[0, best] > aversion * (moments[1, row] - moments[1, best]) / 2:
            best = row
    return best, 0.0, moments[0, best], moments[1, best]


@compiled()
def _chosen(knots: Array, moments: Array, aversion: Array) -> Array:
    found = np.empty((4, len(aversion)))
    for i in range(len(aversion)):
        found[0, i], found[1, i], found[2, i], found[3, i] = best_shares(knots, moments, aversion[i])
    return found


def premium_and_variance(frontier: Frontier, aversion: Array) -> Array:
    return _chosen(frontier.knots, frontier.moments, aversion)[2:]


def shares_at(frontier: Frontier, aversion: Array) -> Array:
    """A row for each risk aversion."""
    row, on, _, _ = _chosen(frontier.knots, frontier.moments, aversion)
    first, second = (frontier.shares[np.minimum(row.astype(int) + i, len(frontier.shares) - 1)] for i in (0, 1))
    return first + on[:, None] * (second - first)


def _lasso_path(premium: Array, covariance: Array, short_selling: bool) -> list[Array]:
    """At each of its knots, the q that minimises q' Cov q / 2 - premium . q + price |q|_1, as the price falls to 0."""
    count, path = len(premium), []
    signs, price, last = np.zeros(count), np.inf, -1
    for _ in range(20 * count + 2):
        held = np.flatnonzero(signs)
        # Until the next knot, q = free - price step.
        free, step = np.zeros((2, count))
        free[held], step[held] = np.linalg.solve(covariance[np.ix_(held, held)], np.c_[premium, signs][held]).T
        left, lean = premium - covariance @ free, covariance @ step
        with np.errstate(all="ignore"):
            # The prices at which each stock would be bought, sold short, or dropped.
            events = np.array([left / (1 - lean), -left / (1 + lean), free / step])
            possible = [(signs == 0) & (lean < 1), (signs == 0) & (lean > -1) & short_selling, signs * step < 0]
        events = np.where(np.array(possible) & (events > 0), np.minimum(events, price), 0.0)
        events[:, last] *= (events[:, last] < price * (1 - 1e-13)) | (last < 0)
        kind, last = map(int, np.unravel_index(events.argmax(), events.shape))
        price = events[kind, last]
        path += [free - price * step] * bool(len(held))
        if not price:
            return path
        signs[last] = (1, -1, 0)[kind]
    raise SolverError("the best holdings within the limit were not found; some stocks may be nearly the same")


def _within_the_limit(problem: PortfolioProblem, premium: Array, covariance: Array) -> tuple[list[float], list[Array]]:
    limit, count = problem.leverage or 0.0, len(premium)
    apart = premium * (1 + TIE_BREAK * np.arange(count) / count)
    knots, shares = [0.0], [np.zeros(count)]
    for q in reversed(_lasso_path(apart, covariance, problem.short_selling) if limit else []):
        q = q if problem.short_selling else np.maximum(q, 0)
        if (size := np.abs(q).sum()) and limit / size > knots[-1]:
            knots.append(limit / size)
            shares.append(limit * q / size)
    corners = limit * np.where((premium < 0) & problem.short_selling, -1.0, 1.0)
    # A corner can only be best if no other has both a higher premium and a higher variance.
    order = np.argsort(-corners * premium)
    variances = np.diag(covariance)[order]
    return knots, shares + list(np.diag(corners)[order[variances >= np.maximum.accumulate(variances)]])


def frontier_of(problem: PortfolioProblem) -> Frontier:
    market, premium = problem.market, problem.per_stock("mu") - problem.r
    if problem.leverage is None:
        furthest = MOST_VOLATILITY * max(1 / (1 - problem.gamma), 1 / max(abs(market.theta), 1e-6))
        knots, rows = [0.0, furthest], [0 * market.weights, furthest * market.weights]
    else:
        knots, rows = _within_the_limit(problem, premium, market.root @ market.root.T)
    shares = np.array(rows)
    risks = shares @ market.root
    moments = [shares @ premium, np.sum(risks**2, axis=1), np.sum(risks * np.roll(risks, -1, axis=0), axis=1)]
    return Frontier(np.array(knots), np.array(moments), shares)
