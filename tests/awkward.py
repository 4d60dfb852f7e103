"""Seeded random problems that are hard for a grid, each with a closed form. The benchmarks use them too."""

import re
import warnings
from typing import NamedTuple

import numpy as np
from scipy.integrate import quad
from scipy.stats import norm

import fbr_core
from fbr_core import Problem

TOLERANCES = {1: 1e-4, 2: 5e-4}
UNTRUSTED = 0.25


class Case(NamedTuple):
    keys: dict
    state: dict
    right: np.ndarray
    time: float = 0.0


def black(forward, strike, deviation):
    high = np.log(forward / strike) / deviation + deviation / 2
    return forward * norm.cdf(high) - strike * norm.cdf(high - deviation)


def bachelier(mean, deviation):
    return mean * norm.cdf(mean / deviation) + deviation * norm.pdf(mean / deviation)


def stock(drift, volatility, start=100.0, name="S", **more):
    return {name: {"start": start, "drift": f"({drift}) * {name}", "volatility": f"({volatility}) * {name}", **more}}


def pulse(u, T):
    """A formula in t whose integral is 1, in one of four shapes."""
    width = T * 10 ** u(-5, -2)
    at = u(0.1, 0.9) * T
    return [
        f"max(1 - abs(t - {at}) / {width}, 0) / {width}",
        f"exp(-((t - {at}) / {width})^2) / {width * np.pi**0.5}",
        f"(tanh((t - {at}) * {9 / width}) - tanh((t - {at + width}) * {9 / width})) / {2 * width}",
        f"1 / (1 + ((t - {at}) / {width})^2) / {width * (np.arctan((T - at) / width) + np.arctan(at / width))}",
    ][int(u(0, 4))]


def burst_of_variance(u):
    T, r, sigma, extra, S = u(0.3, 10), u(0, 0.08), u(0.1, 0.4), u(0.05, 0.3), np.array([85.0, 100, 120])
    states = stock(r, f"sqrt({sigma**2} + {extra**2} * ({pulse(u, T)}))", range=[80, 120])
    right = np.exp(-r * T) * black(S * np.exp(r * T), 100, (sigma**2 * T + extra**2) ** 0.5)
    return Case({"T": T, "states": states, "discount": r, "payoff": "max(S - 100, 0)"}, {"S": S}, right)


def short_payment(u):
    T, sigma, paid = u(0.5, 30), u(0.3, 3), u(0.2, 5)
    keys = {"T": T, "states": {"X": {"start": 0, "volatility": sigma}}, "payoff": "max(X, 0)"}
    return Case(keys | {"reward": f"{paid} * ({pulse(u, T)})"}, {}, bachelier(0, sigma * T**0.5) + paid)


def burst_of_interest(u):
    T, sigma, total = u(0.5, 5), u(0.1, 0.4), u(0.02, 0.3)
    rate = f"{total} * ({pulse(u, T)})"
    right = np.exp(-total) * black(100 * np.exp(total), 105, sigma * T**0.5)
    return Case({"T": T, "states": stock(rate, sigma), "discount": rate, "payoff": "max(S - 105, 0)"}, {}, right)


def narrow_tent(u):
    """One stops on the peak alone, so the value is the chance of reaching it, and what is left at T."""
    T, sigma = u(0.2, 5), u(0.2, 20)
    deviation = sigma * T**0.5
    peak, width = u(0.1, 2) * deviation, deviation * 10 ** u(-3.5, -1)

    def at_the_end(x):
        return (1 - (peak - x) / width) * (norm.pdf(x, 0, deviation) - norm.pdf(x, 2 * peak, deviation))

    right = 2 * norm.cdf(-peak / deviation) + quad(at_the_end, peak - width, peak)[0]
    states = {"X": {"start": 0, "volatility": sigma}}
    return Case({"T": T, "states": states, "payoff": f"max(1 - abs(X - {peak}) / {width}, 0)"}, {}, right)


def narrow_bump(u):
    T, sigma, drift = u(0.2, 5), u(0.2, 20), u(-1, 1)
    deviation = sigma * T**0.5
    peak, width = drift * T + u(-1.5, 1.5) * deviation, deviation * 10 ** u(-3.5, -1)
    right = width * np.pi**0.5 * norm.pdf(peak, drift * T, (deviation**2 + width**2 / 2) ** 0.5)
    states = {"X": {"start": 0, "drift": drift, "volatility": sigma}}
    return Case({"T": T, "states": states, "terminal": f"exp(-((X - ({peak})) / {width})^2)"}, {}, right)


def wide_range(u):
    T, sigma, strike = 10 ** u(-2.5, 0), u(1, 10), u(20, 500)
    X = strike + sigma * T**0.5 * np.array([-1, 0, u(0, 2)])
    states = {"X": {"start": 10, "volatility": sigma, "range": [0, strike * 10 ** u(0.5, 3)]}}
    return Case(
        {"T": T, "states": states, "payoff": f"max(X - {strike}, 0)"}, {"X": X}, bachelier(X - strike, sigma * T**0.5)
    )


def strong_drift(u):
    T, sigma = u(0.3, 3), u(0.2, 2)
    drift, X = sigma * 10 ** u(0.5, 2.7), np.array([-1.0, 0, 1])
    strike = drift * T + u(-1, 1) * sigma * T**0.5
    states = {"X": {"start": 0, "drift": drift, "volatility": sigma, "range": [-1, 1]}}
    right = bachelier(X + drift * T - strike, sigma * T**0.5)
    return Case({"T": T, "states": states, "payoff": f"max(X - {strike}, 0)"}, {"X": X}, right)


def quiet_stock(u):
    T, r, sigma = u(2, 30), u(0.02, 0.1), 10 ** u(-3, -1.5)
    strike = 100 * np.exp(r * T + u(-1.5, 1.5) * sigma * T**0.5)
    right = np.exp(-r * T) * black(100 * np.exp(r * T), strike, sigma * T**0.5)
    return Case(
        {"T": T, "states": stock(r, sigma, range=[80, 120]), "discount": r, "payoff": f"max(S - {strike}, 0)"},
        {},
        right,
    )


def near_the_end(u):
    T, r, sigma = u(1, 50), u(0, 0.08), u(0.1, 0.5)
    left = T * 10 ** u(-7, -2)
    S = 100 * np.exp(sigma * left**0.5 * np.array([u(-2, 0), 0, u(0, 2)]))
    right = np.exp(-r * left) * black(S * np.exp(r * left), 100, sigma * left**0.5)
    keys = {"T": T, "states": stock(r, sigma, range=[80, 120]), "discount": r, "payoff": "max(S - 100, 0)"}
    return Case(keys, {"S": S}, right, T - left)


def steep_step(u):
    T, sigma = u(0.2, 3), u(0.1, 0.5)
    strike = 100 * np.exp(u(-1, 1) * sigma * T**0.5)
    right = norm.cdf(np.log(100 / strike) / (sigma * T**0.5) - sigma * T**0.5 / 2)
    return Case(
        {"T": T, "states": stock(0, sigma), "terminal": f"(1 + tanh((S - {strike}) * {10 ** u(1.5, 5)})) / 2"},
        {},
        right,
    )


def reverting_from_afar(u):
    T, speed, sigma, start = u(0.2, 2), u(0.5, 5), u(0.1, 1), 10 ** u(0, 2)
    mean, deviation = start * np.exp(-speed * T), sigma * ((1 - np.exp(-2 * speed * T)) / (2 * speed)) ** 0.5
    strike = mean + u(-1, 1) * deviation
    states = {"X": {"start": start, "drift": f"-{speed} * X", "volatility": sigma}}
    return Case(
        {"T": T, "states": states, "terminal": f"max(X - ({strike}), 0)"}, {}, bachelier(mean - strike, deviation)
    )


def tied_stocks(u):
    T, r, first = u(0.3, 3), u(0, 0.06), u(0.15, 0.4)
    second, tie = first * (1 if u() < 0.5 else u(0.7, 1.3)), (1 - 10 ** u(-4, -1.3)) * (1 if u() < 0.75 else -1)
    deviation = ((first**2 + second**2 - 2 * tie * first * second) * T) ** 0.5
    states = stock(r, first, name="A", range=[80, 120]) | stock(r, second, name="B")
    keys = {"T": T, "states": states, "correlation": tie, "discount": r, "payoff": "max(A - B, 0)"}
    return Case(keys, {}, black(100, 100, deviation))


def late_average(u):
    r, sigma, left = u(0, 0.08), u(0.1, 0.4), 10 ** u(-2, 0)
    mean, deviation = (r - sigma**2 / 2) * left**2 / 2, sigma * (left**3 / 3) ** 0.5
    states = stock(r, sigma, range=[80, 120]) | {"I": {"start": 0, "drift": "log(S / 100)", "volatility": 0}}
    right = np.exp(-r * left) * black(100 * np.exp(mean + deviation**2 / 2), 100, deviation)
    return Case({"states": states, "discount": r, "terminal": "max(100 * exp(I) - 100, 0)"}, {}, right, 1 - left)


def two_strong_drifts(u):
    T, tie, first, second = u(0.3, 2), u(-0.8, 0.8), 10 ** u(0.3, 2), -(10 ** u(0.3, 2))
    states = {name: {"start": 0, "drift": drift, "volatility": 1} for name, drift in (("X", first), ("Y", second))}
    keys = {"T": T, "states": states, "correlation": tie, "payoff": f"max(X - Y - {(first - second) * T}, 0)"}
    return Case(keys, {}, bachelier(0, ((2 - 2 * tie) * T) ** 0.5))


ONE_STATE = (
    *(burst_of_variance, short_payment, burst_of_interest, narrow_tent, narrow_bump, wide_range, strong_drift),
    *(quiet_stock, near_the_end, steep_step, reverting_from_afar),
)
KINDS = (*ONE_STATE, tied_stocks, late_average, two_strong_drifts)


class Outcome(NamedTuple):
    """`claimed` is the error that a warning admits: None with no warning, and infinite if it cannot be trusted."""

    kind: str
    error: float
    claimed: float | None
    tolerance: float

    @property
    def honest(self):
        """A value that is said not to be trusted must still be roughly right."""
        return self.error <= min(3 * (self.claimed or self.tolerance), UNTRUSTED)


def claimed_error(caught):
    """The largest error that these warnings admit, or None. Only the grid's own words about its values count."""
    texts = [str(one.message) for one in caught if one.category is fbr_core.AccuracyWarning]
    shares = [float(found[1]) / 100 for text in texts if (found := re.search(r"off by about (\S+) %", text))]
    return max(shares + [np.inf for text in texts if "cannot be trusted" in text], default=None)


def attempt(index, kinds=KINDS):
    kind = kinds[index % len(kinds)]
    case = kind(np.random.default_rng([24, index]).uniform)
    problem = Problem(kind="stopping", **case.keys)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        value = fbr_core.solve(problem).evaluate(case.time, case.state).value
    claimed = claimed_error(caught)
    error = float(np.abs(value - case.right).max() / np.abs(case.right).mean())
    return Outcome(kind.__name__, error, claimed, TOLERANCES[problem.state_count])
