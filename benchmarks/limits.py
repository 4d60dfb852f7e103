"""Retirement solved in wealth: against known answers, against the dual, and with many stocks."""

import json
from collections.abc import Iterator
from functools import partial

import numpy as np

import fbr_core
from benchmarks.timing import Row, best_times
from fbr_core.portfolio.wealth.solution import WealthGrid
from fbr_core.settings import ReferenceSettings
from tests.markets import DATA
from tests.problems import random_keys, random_stocks


def retirement_limits() -> Iterator[Row]:
    cases = json.loads((DATA / "limit_values.json").read_text())
    for name, case in cases.items():
        right = {key: np.array([point[key] for point in case["points"]]) for key in case["points"][0]}
        problem = fbr_core.PortfolioProblem(**case["problem"])
        plan, (spent,) = fbr_core.solve(problem), best_times(partial(fbr_core.solve, problem), repeats=2)
        found, norm = plan.evaluate(0, right["wealth"]), partial(np.linalg.norm, axis=1)
        errors = {
            "value": (found.value - right["value"]) / right["dual"] / (right["wealth"] + problem.income),
            "boundary": plan.boundaries(0) / case["boundary"] - 1,
            "spending": found.consumption / right["consumption"] - 1,
            "holdings": norm(found.holdings - right["holdings"]) / norm(right["holdings"]),
        }
        yield name, f"{', '.join(f'{key} {np.abs(one).max():.1e}' for key, one in errors.items())}; {spent:.2f} s"
    misses = []
    for seed in range(0, 40, 2):
        problem = fbr_core.PortfolioProblem(**random_keys(seed) | {"short_selling": seed % 5 > 0})
        time, wealth = np.array([[0], [problem.T / 2]]), problem.default_wealth()
        mine, dual = (
            one.evaluate(time, wealth) for one in (WealthGrid(problem, ReferenceSettings()), fbr_core.solve(problem))
        )
        misses.append(np.abs((mine.value - dual.value) / dual.dual / (wealth - problem.floor(time))).max())
    yield (
        "20 random problems with no limit, against the dual",
        f"worst {max(misses):.1e}, median {np.median(misses):.1e}",
    )
    keys = cases["pension_at_67"]["problem"]
    many = keys | random_stocks(np.random.default_rng(0), 200, keys["r"], 0.5)
    one, all_of_them = best_times(
        *(lambda own=own: fbr_core.solve(fbr_core.PortfolioProblem(**own)) for own in (keys, many)), repeats=3
    )
    yield "200 stocks against one", f"{all_of_them / one:.2f} times the time"
