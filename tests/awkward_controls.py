"""Seeded random problems with one state and controls, in closed form, on which the first policy is a poor guide."""

import numpy as np
from scipy.integrate import solve_ivp

from tests.awkward import Case


def regulator(u, T=None):
    """Steering at a quadratic cost: a state that may run away by itself, in any unit, with a strong or a weak pull."""
    growth, unit, price, rate = u(-1, 2), 10 ** u(-2, 3), 10 ** u(-3, 1), u(0.02, 0.3)
    noise, T = unit * 10 ** u(-1, 0.3), T or 10 ** u(0, 1.3)
    state = {"start": unit, "drift": f"{growth} * X + a", "volatility": noise}
    keys = {"states": {"X": state}, "controls": {"a": {}}, "goal": "minimise", "discount": rate, "T": T}
    keys["reward"] = f"X^2 + {price} * a^2"
    if T == "inf":
        p = price * (growth - rate / 2 + np.sqrt((growth - rate / 2) ** 2 + 1 / price))
        return Case(keys, {}, p * (unit**2 + noise**2 / rate))

    def rates(_, y):
        return [1 + (2 * growth - rate) * y[0] - y[0] ** 2 / price, y[0] - rate * y[1]]

    p, c = solve_ivp(rates, (0, T), [0, 0], rtol=1e-11, atol=1e-13).y[:, -1]
    return Case(keys | {"terminal": 0}, {}, p * unit**2 + c * noise**2)


def regulator_for_ever(u):
    return regulator(u, "inf")


def saver(u, T=None):
    """Merton's spending and investing, with any aversion to risk."""
    gamma, wealth, r, sharpe = u(-4, 0.5), 10 ** u(0, 5), u(0.01, 0.04), u(0.1, 0.3)
    rate, T = u(0.08, 0.12), T or u(2, 15)
    spending = (rate - gamma * (r + sharpe**2 / (2 - 2 * gamma))) / (1 - gamma)
    state = {"start": wealth, "drift": f"({r} + {sharpe} * a - c) * X", "volatility": "a * X", "above": 0}
    keys = {"states": {"X": state}, "controls": {"a": {}, "c": {"between": [0, None]}}, "discount": rate, "T": T}
    keys["reward"] = f"(c * X)^({gamma}) / ({gamma})"
    if T == "inf":
        return Case(keys, {}, spending ** (gamma - 1) * wealth**gamma / gamma)
    years = 1 / spending + (1 - 1 / spending) * np.exp(-spending * T)
    return Case(keys | {"terminal": f"X^({gamma}) / ({gamma})"}, {}, years ** (1 - gamma) * wealth**gamma / gamma)


def saver_for_ever(u):
    return saver(u, "inf")


KINDS = (regulator, regulator_for_ever, saver_for_ever, saver)
