"""Problems beyond the paper: known answers, seeded random ones, and how errors are measured on them.

problem_values.json comes from solvers written apart from this product. As a share of wealth, its values hold to 2e-6
with a constant drift, 5e-6 with learning and 5e-5 with mean reversion; holdings to 0.5 %, and the rest to 1e-3.
"""

import itertools
import json
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from fbr_core import InputError, Problem, solve
from tests.markets import DATA

KNOWN = json.loads((DATA / "problem_values.json").read_text())
MOVING = [name for name, case in KNOWN.items() if any(key.startswith("mu_") for key in case["problem"])]
CONSTANT = [name for name in KNOWN if name not in MOVING]
RETIREMENT = KNOWN["retire_leisure"]["problem"]


def known(name):
    rows = KNOWN[name]["points"]
    columns = {"time": 0.0, "consumption": None} | {key: np.array([row[key] for row in rows]) for key in rows[0]}
    return Problem(**KNOWN[name]["problem"]), SimpleNamespace(**columns)


class Errors(NamedTuple):
    value: float
    holdings: float
    consumption: float
    wrong_calls: int


def value_errors(problem, points, right):
    """As the share of wealth that each is worth."""
    return np.abs(points.value - right.value) / (right.dual * (right.wealth - problem.floor(right.time)))


def worst_errors(problem, points, right):
    length = np.linalg.norm(right.holdings, axis=-1)
    holdings = np.linalg.norm(points.holdings - right.holdings, axis=-1) / np.where(length > 0, length, 1)
    spending = 0 if right.consumption is None else np.abs(points.consumption / right.consumption - 1).max()
    wrong = int((points.stop != right.stop).sum())
    return Errors(value_errors(problem, points, right).max(), holdings.max(), spending, wrong)


def random_stocks(random, count, r, theta):
    """Correlated through two factors, with Sharpe ratios of length `theta`."""
    sigma, loadings = random.uniform(0.12, 0.4, count), random.normal(0.4, 0.4, (count, 2))
    covariance = loadings @ loadings.T + np.eye(count)
    correlation = covariance / np.sqrt(np.outer(*[covariance.diagonal()] * 2))
    sharpe = random.normal(1, 0.7, count)
    mu = r + sigma * (np.linalg.cholesky(correlation) @ sharpe) * theta / np.linalg.norm(sharpe)
    return {"mu": mu, "sigma": sigma, "correlation": correlation, "r": r}


def random_keys(seed, stocks=(1, 1, 2, 5, 20, 50)):
    """Retirement for even seeds. Risk aversion from 0.5 to 10, T from 0.25 to 45, and incomes from 1 to 200,000."""
    random = np.random.default_rng([1910, seed])

    def spread(low, high):
        return np.exp(random.uniform(np.log(low), np.log(high)))

    keys = random_stocks(random, random.choice(stocks), random.uniform(-0.015, 0.05), random.uniform(0.1, 0.6))
    gamma, money = 0.0 if random.random() < 0.15 else 1 - spread(0.5, 10), spread(1, 200_000)
    keys |= {"gamma": gamma, "T": spread(0.25, 45) if random.random() < 0.5 else random.uniform(15, 45)}
    if seed % 2:
        return keys | {"beta": spread(0.02, 0.3), "K": money}
    keys |= {"kind": "retirement", "beta": random.uniform(0.01, 0.07), "lifetime": keys["T"] + random.uniform(5, 35)}
    keys |= {"income": money, "pension": money * random.choice([0, random.uniform(0.1, 0.6)])}
    costs = (
        {"leisure": random.uniform(1.2, 2.5)},
        {"disutility": random.uniform(0.2, 1) * (2 * money) ** (gamma - 1) * money},
    )
    return keys | [costs[0], costs[1], costs[0] | costs[1]][random.integers(3)]


def wealth_around(solution):
    """Wealth on both sides of the first boundary, if there is one at a likely wealth."""
    problem, edges = solution.problem, solution.boundaries()
    least = float(problem.stopping_floor(problem.T / 2))
    if len(edges) and 0.01 < (edges[0] - least) / problem.objective.unit < 1000:
        return least + (edges[0] - least) * np.array([0.05, 0.15, 0.3, 0.5, 0.7, 0.87, 1.2, 2])


def random_problems(count):
    """The first random problems with a free boundary, of each kind in turn, with wealth on both sides of it."""
    found = []
    for seed in itertools.count():
        if seed % 2 == len(found) % 2:
            try:
                problem = Problem(**random_keys(seed) | {"short_selling": seed % 5 > 0})
            except InputError:
                continue
            rough = solve(problem, settings={"reference.fd_nodes": 400, "reference.fd_steps": 60})
            found += [] if (wealth := wealth_around(rough)) is None else [(problem, wealth)]
        if len(found) == count:
            return found


def random_moving_keys(seed):
    """Learning on any number of stocks, or mean reversion on one, so that a grid exists. Both kinds, in turn."""
    random = np.random.default_rng([2711, seed])
    reverts = seed % 4 > 1
    keys = random_keys(seed, (1,) if reverts else (1, 3, 8, 20))
    keys["T"] = min(keys["T"], 8.0) if seed % 2 else keys["T"]
    if not reverts:
        return keys | {"mu_history": random.uniform(25, 150)}
    sigma, long_run = keys["sigma"][0], keys["mu"][0] + random.normal(0, 0.01)
    response = random.uniform(-0.2, 0.05) * min(1.0, 0.25 / sigma)
    return keys | {"mu_reversion": random.uniform(0.1, 0.6), "mu_long_run": long_run, "mu_response": response}


def random_moving_problems(count):
    """Each with its grid and wealth on both sides of its boundary."""
    found = 0
    for seed in itertools.count():
        if found == count:
            return
        if seed % 4 == found % 4:
            try:
                problem = Problem(**random_moving_keys(seed))
            except InputError:
                continue
            rough = solve(problem, settings={"reference.fd_nodes": 150, "reference.fd_steps": 100})
            if (wealth := wealth_around(rough)) is not None:
                found += 1
                yield problem, wealth


def one_deviation_away(problem, time):
    """Each stock's drift, one deviation above its mean at this time."""
    drift = problem.drift
    mean, covariance = drift.law(time)
    return problem.r + drift.root @ mean + np.sqrt((drift.root @ covariance @ drift.root.T).diagonal())
