"""Markets with known answers, and seeded random ones.

reference_values.csv comes from an independent, extrapolated finite-difference solver. Its values hold to a relative
2e-7, its marginal values to 1e-5 and its holdings to 1e-3.
"""

import csv
import itertools
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from fbr_core import PortfolioProblem, Problem
from fbr_core.portfolio.duals.dual import Dual
from fbr_core.portfolio.reference.finite_difference import FiniteDifference

DATA = Path(__file__).parent / "data"


def _reference_cases():
    with open(DATA / "reference_values.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    cases = {}
    for name in dict.fromkeys(row["case"] for row in rows):
        own = [row for row in rows if row["case"] == name]
        columns = ("time", "wealth", "value", "dual", "holding", "stop")
        problem = Problem(**{key: own[0][key] for key in PortfolioProblem.model_fields if key in own[0]})
        cases[name] = problem, SimpleNamespace(**{key: np.array([float(row[key]) for row in own]) for key in columns})
    return cases


CASES = _reference_cases()


def random_market(seed):
    """Either sign of the excess return and of the rate, both utilities, and horizons from months to a decade."""
    random = np.random.default_rng([2505, seed])
    r, sigma = random.uniform(-0.02, 0.08), random.uniform(0.12, 0.5)
    return Problem(
        utility=random.choice(["power", "non_hara"]).item(),
        mu=r + sigma * random.uniform(0.05, 0.55) * random.choice([1, 1, 1, -1]),
        r=r,
        sigma=sigma,
        beta=random.uniform(0.02, 0.35),
        K=random.choice([1.0, 1.0, 0.1, 100.0, 500_000.0]),
        T=np.exp(random.uniform(np.log(0.25), np.log(10))),
        gamma=random.uniform(0.1, 0.8),
    )


def random_markets(count):
    """The first random markets with a free boundary among the default wealth points, at t = 0 or T / 2.

    In the others the closed form is nearly the answer, and they would flatter a solver.
    """
    markets = []
    for problem in map(random_market, itertools.count()):
        if len(Dual(problem).roots):
            rough = FiniteDifference(problem, 200, 20)
            stop = rough.evaluate([[0], [problem.T / 2]], problem.default_wealth()).stop
            markets += [problem] if stop.any() and not stop.all() else []
        if len(markets) == count:
            return markets


def holding_error(answer, reference):
    waiting = ~np.asarray(reference.stop, dtype=bool)
    return np.abs(answer.holding[waiting] / reference.holding[waiting] - 1) if waiting.any() else np.zeros(1)
