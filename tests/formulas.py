"""Problems in formulas with known answers, and seeded random ones. The benchmarks use them too."""

import json

import numpy as np

from fbr_core import Problem
from fbr_core.api import start_training
from tests.markets import DATA

GROUPS = ("formula", "date", "control", "transition")
FILES = {name: json.loads((DATA / f"{name}_values.json").read_text()) for name in GROUPS}
KNOWN = {name: case for group in GROUPS for name, case in FILES[group].items()}
ONE_STATE = ("put", "exit", "spread_sale", "sequential_test", "invest")
ONE_STATE_CONTRACTS = (
    *("bermudan_put", "dividend_call", "cash_dividends", "up_and_out"),
    *("american_barrier", "curves", "staff_option", "callable_bond"),
)
STOCK = {"start": 100, "drift": "(r - q) * S", "volatility": "sigma * S", "above": 0}


def known(name, **changes):
    return Problem(**KNOWN[name]["problem"] | changes)


def option(payoff="max(K - S, 0)", stock=None, constants=None, **keys):
    """On one stock, with any keys changed."""
    usual = {"constants": {"K": 100, "r": 0.05, "q": 0, "sigma": 0.2} | (constants or {}), "discount": "r"}
    return Problem(kind="stopping", payoff=payoff, **usual | {"states": {"S": STOCK | (stock or {})}} | keys)


def errors(solution, name):
    """Relative errors as docs/formulas.md defines them. `value` leaves out the known answer's own error."""
    case, found = KNOWN[name], {}
    points = [solution.evaluate(0, point["state"]) for point in case["points"]]
    right = np.array([point["value"] for point in case["points"]])
    misses = np.abs([point.value for point in points] - right)
    found["raw"] = misses.max() / np.abs(right).mean()
    found["value"] = max(misses.max() - case["error"], 0) / np.abs(right).mean()
    for group in ("slopes", "curvatures"):
        for state in case["points"][0].get(group, {}):
            right = np.array([point[group][state] for point in case["points"]])
            miss = np.linalg.norm([getattr(point, group)[state] for point in points] - right) / np.linalg.norm(right)
            found[group] = max(found.get(group, 0), miss)
    steered = [(point, one["controls"]) for point, one in zip(points, case["points"], strict=True) if "controls" in one]
    for name in steered[0][1] if steered else ():
        mine, right = np.array([(point.controls[name], own[name]) for point, own in steered]).swapaxes(0, 1)
        miss = np.linalg.norm(mine - right) / (np.linalg.norm(right) or 1.0)
        found["controls"] = max(found.get("controls", 0), miss)
    if case.get("boundaries"):
        found["boundaries"] = np.abs(solution.boundaries(0) / case["boundaries"] - 1).max()
    return found


def random_problem(index):
    """Ten kinds in turn, of which the last four have two states."""
    u = np.random.default_rng([16, index]).uniform
    unit, rates = 10 ** u(-2, 6), {"r": u(0.01, 0.1), "q": u(0.02, 0.1), "sigma": u(0.15, 0.45)}
    constants, T = rates | {"K": unit}, u(0.25, 3)
    stock = {"start": unit, "range": [0.85 * unit, 1.15 * unit]}
    variance = {"start": 0.05, "drift": f"{u(1, 4)} * (0.06 - v)", "volatility": f"{u(0.3, 1)} * sqrt(v)", "above": 0}
    other = {key: str(value).replace("S", "B") for key, value in STOCK.items()} | {"start": unit * u(0.9, 1.1)}
    spread = {"start": 0, "drift": f"{u(0.5, 5)} * (0.1 - X)", "volatility": u(0.2, 0.6), "range": [-0.2, 0.2]}
    belief = {"start": 0.5, "volatility": f"{u(0.7, 1.5)} * p * (1 - p)", "above": 0, "below": 1, "range": [0.3, 0.7]}
    rate = {"start": 0.04, "drift": f"{u(0.3, 2)} * (0.05 - R)", "volatility": u(0.005, 0.02)}
    own, tied = STOCK | stock, u(-0.7, 0.7)
    keys = [
        {"constants": constants | {"r": u(-0.02, -0.005), "q": u(-0.08, -0.04)}},
        {"payoff": "abs(S - K)"},
        {
            "stock": stock | {"volatility": "sigma * (1 + 0.3 * sin(3 * t)) * sqrt(K * S)"},
            "discount": "r * (1 + t / T)",
        },
        {"payoff": f"{u(0.2, 1)} * K", "reward": "S - K", "T": 3 * T},
        {"payoff": "X - 0.02", "states": {"X": spread}, "discount": "r + 0.1 * X^2"},
        {"payoff": f"min({u(5, 12)} * p, 8 * (1 - p))", "states": {"p": belief}, "reward": 1, "goal": "minimise"},
        {"states": {"S": own | {"volatility": "sqrt(v) * S"}, "v": variance}, "correlation": tied, "T": T / 2},
        {"payoff": "max(S - B - 0.05 * K, 0)", "states": {"S": own, "B": other}, "correlation": tied},
        {"payoff": "max(K - min(S, B), 0)", "states": {"S": own, "B": other}, "correlation": tied},
        {"states": {"S": own | {"drift": "R * S"}, "R": rate}, "discount": "R", "correlation": tied},
    ][index % 10]
    return option(**{"stock": stock, "constants": constants, "T": T} | keys)


def reducible_problem(index):
    """A problem of 5 to 30 states, and the equal problem of one state. Three kinds in turn."""
    random = np.random.default_rng([17, index])
    n, u = int(random.integers(5, 31)), random.uniform
    loads, weights = u(0.2, 0.9, n), random.dirichlet(np.full(n, 3.0))
    correlation = np.outer(loads, loads) + np.diag(1 - loads**2)
    sigma, q, r, start = u(0.15, 0.45, n), u(0, 0.06, n), u(0.02, 0.08), u(0.8, 1.2, n)
    shared = {"kind": "stopping", "T": u(0.5, 2), "discount": r}
    constants = {"w": weights.tolist(), "sigma": sigma.tolist(), "mu": (r - q).tolist()}

    def mean_of(w):
        """The geometric mean with these weights, as a stock of its own: start, drift and volatility."""
        variance = (w * sigma) @ correlation @ (w * sigma)
        return np.exp(w @ np.log(start)), w @ (r - q - sigma**2 / 2) + variance / 2, variance**0.5

    def as_stock(name, w):
        first, drift, volatility = mean_of(w)
        return {"start": first, "drift": f"{drift} * {name}", "volatility": f"{volatility} * {name}", "above": 0}

    states = {"S": {"start": start.tolist(), "drift": "mu * S", "volatility": "sigma * S", "above": 0}}
    many = {"payoff": "max(1 - exp(sum(w * log(S))), 0)"}
    few = {"payoff": "max(1 - A, 0)", "states": {"A": as_stock("A", weights)}}
    if index % 3 == 1:
        speed, cost = u(0.5, 3), u(0.01, 0.05)
        states = {"S": {"start": (start - 1).tolist(), "drift": f"{speed} * (mu - S)", "volatility": "sigma"}}
        spread = {"start": weights @ (start - 1), "drift": f"{speed} * ({weights @ (r - q)} - A)"}
        many = {"payoff": "sum(w * S)", "reward": f"-{cost} * (1 + sum(w * S)^2)"}
        few = {
            "payoff": "A",
            "reward": f"-{cost} * (1 + A^2)",
            "states": {"A": spread | {"volatility": mean_of(weights)[2]}},
        }
    elif index % 3 == 2:
        first, second = (weights * part / (weights @ part) for part in (np.arange(n) % 2, 1 - np.arange(n) % 2))
        constants |= {"w": first.tolist(), "u": second.tolist()}
        many = {"payoff": "max(exp(sum(w * log(S))) - exp(sum(u * log(S))), 0)"}
        # In units of the second mean it has one state, where the grid is exact enough to judge such a bracket.
        (start_a, drift_a, _), (start_b, drift_b, _) = mean_of(first), mean_of(second)
        ratio = {
            "start": start_a,
            "drift": f"{drift_a - drift_b} * A",
            "volatility": f"{mean_of(first - second)[2]} * A",
        }
        few = {"payoff": f"max(A - {start_b}, 0)", "states": {"A": ratio}, "discount": r - drift_b}
    large = Problem(**shared, **many, constants=constants, states=states, correlation=correlation.tolist())
    return large, Problem(**shared | few)


def random_dated_problem(index):
    """A problem on fixed dates, and the same or an equal one for the grid. Ten kinds in turn."""
    random = np.random.default_rng([26, index])
    u, kind = random.uniform, index % 10
    unit, T = 10 ** u(-1, 4), u(0.5, 3)
    dates = np.sort(u(0.05, 0.95, random.integers(2, 7)) * T).tolist()
    if kind > 7:
        many, few = reducible_problem(3 * index + 2 * (kind - 8))
        exercise = {"exercise": [date * many.T / T for date in dates]}
        return Problem(**many.model_dump() | exercise), Problem(**few.model_dump() | exercise)
    constants = {"K": unit, "r": u(0.01, 0.1), "q": u(0, 0.1), "sigma": u(0.15, 0.45)}
    own = STOCK | {"start": unit * u(0.9, 1.1)}
    other = {"start": unit, "drift": "r * B", "volatility": f"{u(0.15, 0.5)} * B"}
    rate = {"start": 0.04, "drift": f"{u(0.3, 2)} * (0.05 - R)", "volatility": u(0.005, 0.02)}
    surface = {"at": [[0, T], [0.5 * unit, unit, 2 * unit]], "values": u(0.15, 0.4, (2, 3)).tolist()}
    fixing = {"at": [*dates, T], "set": {"A": f"A + S / {len(dates) + 1}"}}
    keys = [
        {"events": {"dividend": {"at": u(0.1, 0.9) * T, "set": {"S": "max(S - 0.03 * K, 0.5 * S)"}}}},
        {"payoff": "min(max(S - K, 0), 0.3 * K)", "exercise": [0, *dates]},
        {"states": {"S": own | {"volatility": "vol(t, S) * S"}}, "curves": {"vol": surface}},
        {"payoff": f"{u(0.05, 0.3)} * K", "reward": "S - K", "terminal": 0},
        {
            **{"states": {"R": rate}, "discount": "R", "goal": "minimise", "payoff": "1.03 * K", "terminal": "K"},
            "events": {"coupon": {"at": [*dates, T], "pay": f"{0.055 * T / (len(dates) + 1)} * K"}},
        },
        {"payoff": "max(min(S, B) - K, 0)", "states": {"S": own, "B": other}, "correlation": u(-0.5, 0.8)},
        {"states": {"S": own | {"drift": "R * S"}, "R": rate}, "discount": "R", "correlation": u(-0.7, 0.7)},
        {
            **{"payoff": None, "exercise": None, "terminal": "max(A - K, 0)", "events": {"fixing": fixing}},
            "states": {"S": own, "A": {"start": 0, "volatility": 0}},
        },
    ][kind]
    problem = option(**{"constants": constants, "T": T, "exercise": dates, "states": {"S": own}} | keys)
    return problem, problem


def resumes_to_the_same_weights(settings, after):
    """Does a fresh trainer, given the state of another after so many steps, end where that one does?"""
    whole, resumed = start_training(settings, 0), start_training(settings, 0)
    for _ in range(after):
        whole.step()
    resumed.restore(whole.state())
    for trainer in (whole, resumed):
        while not trainer.finished:
            trainer.step()
    return whole.parameters.equal(resumed.parameters) and whole.model().parameters.equal(resumed.model().parameters)


def spoiled(model, size):
    """A model on fixed dates, with noise of this size on its weights."""
    noise = model.parameters.new_tensor(np.random.default_rng(0).normal(size=len(model.parameters)))
    return type(model)(model.settings, model.scales, model.parameters + size * noise, model.training)
