"""Problems with controls whose answers are known in another way. The benchmarks use them too."""

import numpy as np
from scipy.integrate import solve_ivp

import fbr_core
from fbr_core import Problem
from fbr_core.formulas.networks.continuous.model import ContinuousModel
from tests.formulas import KNOWN, known

BY_GRID = ("paper_power", "butterfly", "venture", "annuity", "trading_costs")
UTILITIES = {"power": "surplus^gamma / gamma", "non_hara": "4 * h^3 / 3 + 2 * h"}


def merton(between=(-5, 5), **keys):
    """Its value is 2 sqrt(X) exp(0.04 T) when the best share, 2, is allowed."""
    state = {"start": 1, "drift": "(0.04 + 0.04 * a) * X", "volatility": "0.2 * a * X", "above": 0, "range": [0.7, 1.4]}
    usual = {"states": {"X": state}, "controls": {"a": {"between": between}}, "terminal": "2 * sqrt(X)"}
    return Problem(kind="stopping", **usual | keys)


def random_market(index):
    u = np.random.default_rng([27, index]).uniform
    r, sigma = u(0.01, 0.08), u(0.15, 0.4)
    market = {"r": r, "sigma": sigma, "mu": r + sigma * u(0.1, 0.35) * (1 if index % 4 else -1), "beta": u(0.05, 0.2)}
    utility = {"utility": "non_hara"} if index % 2 else {"gamma": u(0.3, 0.6)}
    return Problem(**market, **utility, T=u(0.5, 3), K=1)


def primal(dual):
    """The paper's problem, typed with a control, with the floor that turns its state into wealth."""
    constants = {name: getattr(dual, name) for name in ("mu", "r", "sigma", "beta", "K")}
    keys = KNOWN["paper_power"]["problem"]
    definitions = keys["definitions"]
    if dual.utility == "power":
        constants["gamma"] = dual.gamma
    else:
        definitions = definitions | {"h": "sqrt((sqrt(1 + 4 * surplus) - 1) / 2)"}
    state = keys["states"]["C"] | {"range": [0.2, 2]}
    changes = {"constants": constants, "definitions": definitions, "T": dual.T, "states": {"C": state}}
    changes |= {"controls": {"share": {"between": [-50, 50]}}, "payoff": UTILITIES[dual.utility]}
    return known("paper_power", **changes), dual.K * np.exp(-dual.r * dual.T)


def against_the_dual(dual):
    """The largest error in value, and on how many decisions the two differ, away from a boundary."""
    problem, floor = primal(dual)
    right, wealth = fbr_core.solve(dual), floor + np.linspace(0.2, 2, 19)
    wanted, found = right.evaluate(0, wealth), fbr_core.solve(problem).evaluate(0, {"C": wealth - floor})
    away = (np.abs(wealth[:, None] - right.boundaries(0)) > 0.01).all(axis=1)
    error = np.abs(found.value - wanted.value).max() / wanted.value.mean()
    return error, int((found.stop != wanted.stop)[away].sum())


def linear_quadratic(u):
    """Steering towards 0 at a quadratic cost. The value is p |X|^2 + c, by Riccati's equation."""
    size, T, pull, noise, q, g = int(u(2, 7)), u(0.5, 2), u(-0.5, 0.3), u(0.3, 1), u(0.2, 2), u(0.2, 2)
    state = {"start": 1, "size": size, "drift": f"{pull} * X + a", "volatility": noise}
    keys = {"states": {"X": state}, "controls": {"a": {"size": size}}, "goal": "minimise", "T": T}
    problem = Problem(kind="stopping", reward=f"{q} * sum(X^2) + sum(a^2)", terminal=f"{g} * sum(X^2)", **keys)

    def rates(_, y):
        return [q + 2 * pull * y[0] - y[0] ** 2, size * noise**2 * y[0]]

    p, c = solve_ivp(rates, (0, T), [g, 0], rtol=1e-11, atol=1e-12).y[:, -1]
    return problem, p * size + c


def random_controlled(index):
    """Five kinds in turn, each with its value at the start."""
    u = np.random.default_rng([28, index]).uniform
    if index % 5 > 2:
        return linear_quadratic(u)
    stock = {"start": 1, "drift": "0.03 * S", "volatility": "sigma * S", "above": 0}
    problem = [
        lambda: known("venture", T=u(2, 8), constants={"cost": u(4, 12), "sigma": u(0.2, 0.5)}),
        lambda: known("annuity", T=u(2, 10), constants={"mu": u(0.08, 0.11), "r": 0.03, "sigma": 0.25, "gamma": -1}),
        lambda: merton(
            states={"S": stock}, controls={"sigma": {"between": [u(0.1, 0.2), u(0.25, 0.4)]}}, terminal="sin(3 * S) + 2"
        ),
    ][index % 5]()
    if index % 5 == 1:
        problem = Problem(**problem.keys_after({"states.X.start": 2}))
    return problem, float(fbr_core.solve(problem).evaluate(0).value)


class Clumsy(ContinuousModel):
    """A model whose controls are half of the best ones."""

    def policy(self, time, states):
        return np.clip(super().policy(time, states) / 2, *self.system.controls.limits(time, states))


def spoiled_models(model):
    noise = model.parameters.new_tensor(np.random.default_rng(0).normal(size=len(model.parameters)))
    return {
        "noisy weights": ContinuousModel(model.settings, model.scales, model.parameters + 0.03 * noise, model.training),
        "half the control": Clumsy(model.settings, model.scales, model.parameters, model.training),
    }
