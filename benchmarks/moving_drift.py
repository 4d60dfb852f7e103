"""Networks with an unknown or moving drift: against known answers, grids and peers, and what a step costs."""

import resource
import time
from collections.abc import Iterator
from functools import cache, partial
from typing import Any

import numpy as np

import fbr_core
from benchmarks.drift_peers import least_squares_values, plain_dgm_values
from benchmarks.steps import step_rows
from benchmarks.timing import Row
from fbr_core import PortfolioProblem
from fbr_core.api import start_training
from fbr_core.basics.arrays import Array
from fbr_core.portfolio.neural.model import PortfolioModel as Model
from fbr_core.recipes import resolve
from search_spaces.loader import load_problem
from tests.bessel import bessel_points
from tests.markets import DATA
from tests.problems import (
    MOVING,
    RETIREMENT,
    known,
    one_deviation_away,
    random_moving_problems,
    random_stocks,
    value_errors,
    worst_errors,
)

PREFERENCES = {key: value for key, value in RETIREMENT.items() if key not in ("mu", "sigma")}
RANDOM_PROBLEMS = 20
FINER_GRID = {"reference.fd_nodes": 6000, "reference.fd_steps": 1100}


def _finer(problem: PortfolioProblem) -> fbr_core.PortfolioSolution:
    return fbr_core.solve(problem, settings=FINER_GRID)


def _trained(problem: PortfolioProblem, **options: Any) -> tuple[Model, float]:
    start = time.process_time()
    return fbr_core.train(problem, **options), time.process_time() - start


def known_drifts() -> Iterator[Row]:
    for name in MOVING:
        problem, right = known(name)
        rows = []
        for seed in range(1 if "revert" in name else 3):
            model, spent = _trained(problem, wealth=right.wealth, seed=seed)
            rows.append((*worst_errors(problem, model.evaluate(0, right.wealth), right), spent))
        value, holdings, _, wrong, times = np.array(rows).T
        figures = f"value {np.median(value):.1e} (worst seed {value.max():.1e}), holdings {holdings.max():.1e}"
        yield name, f"{figures}, {wrong.sum():.0f} wrong stop calls, {times.max():.0f} s"
        if "revert" in name:
            by_grid = fbr_core.solve(problem).evaluate(0, right.wealth)
            errors = worst_errors(problem, model.evaluate(0, right.wealth), by_grid)
            bracket = fbr_core.check(model, paths=0).bracket_width
            yield "  against fd", f"value {errors.value:.1e}, holdings {errors.holdings:.1e}; bracket {bracket:.1e}"


def learning_market(count: int) -> PortfolioProblem:
    """Correlated stocks, each with an uncertainty of its own."""
    random = np.random.default_rng(count)
    stocks = random_stocks(random, count, 0.02, 0.45)
    return PortfolioProblem(**PREFERENCES | stocks, mu_uncertainty=stocks["sigma"] * random.uniform(0.03, 0.12, count))


def reverting_market(count: int) -> PortfolioProblem:
    random = np.random.default_rng(count)
    stocks = random_stocks(random, count, 0.02, 0.4)
    speeds = {"mu_reversion": np.geomspace(0.1, 1, count), "mu_response": random.uniform(-0.15, -0.03, count)}
    return PortfolioProblem(**PREFERENCES | stocks | speeds, mu_long_run=stocks["mu"] + random.normal(0, 0.005, count))


def large_markets() -> Iterator[Row]:
    real = PortfolioProblem(**load_problem(DATA / "twenty_stocks.yaml", PREFERENCES).model_dump())
    model, spent = _trained(real)
    errors = worst_errors(real, *(one.evaluate(0, real.default_wealth()) for one in (model, fbr_core.solve(real))))
    width = fbr_core.check(model, paths=0).bracket_width
    yield (
        "20 real stocks against the grid",
        f"value {errors.value:.1e}, holdings {errors.holdings:.1e}, bracket {width:.1e}, {spent:.0f} s",
    )
    for label, problem in (("5 reverting stocks", reverting_market(5)), ("50 learning stocks", learning_market(50))):
        start = time.process_time()
        width = fbr_core.check(fbr_core.train(problem), paths=0).bracket_width
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        yield (
            label,
            f"bracket {width:.1e}, {time.process_time() - start:.0f} s with the check; peak so far {peak:.1f} GB",
        )


def _beyond(problem: PortfolioProblem, right: fbr_core.Points, checked: Any) -> Array:
    """How far the right value lies outside the bracket at each point; negative inside."""
    low, high = np.array([(one.value_low, one.value_high) for one in checked.points]).T
    return np.maximum(low - right.value, right.value - high) / (right.dual * (right.wealth - problem.floor(right.time)))


def random_drifts() -> Iterator[Row]:
    """Where the default grid lies outside a bracket, a sharper reference shows which of the two is at fault."""
    rows, by_default, by_sharper = [], [], []
    for index, (problem, wealth) in enumerate(random_moving_problems(RANDOM_PROBLEMS)):
        grid, (model, spent) = fbr_core.solve(problem), _trained(problem, wealth=wealth)
        finer = cache(partial(_finer, problem))
        for when, drift in ((0.0, None), (problem.T / 2, one_deviation_away(problem, problem.T / 2))):
            checked = fbr_core.check(model, paths=0, time=when, drift=drift)
            amounts = [one.wealth for one in checked.points]
            ours, right = (one.evaluate(when, amounts, drift=drift) for one in (model, grid))
            rows.append((error := value_errors(problem, ours, right).max(), checked.bracket_width, spent))
            by_default.append(beyond := _beyond(problem, right, checked))
            if beyond.max() > 0 and problem.mu_history:
                right = bessel_points(problem, ours, drift, steps=2000)
            elif beyond.max() > 0:
                right = finer().evaluate(when, amounts, drift=drift)
            by_sharper.append(still := _beyond(problem, right, checked))
            yield (
                f"  {index}: {problem.kind}, {problem.stock_count} stocks, t = {when:.3g}",
                f"value {error:.1e}, bracket {checked.bracket_width:.1e}, grid beyond it by {beyond.max():.1e}, "
                f"a sharper one by {still.max():.1e}, {spent:.0f} s",
            )
    error, width, times = np.array(rows).T
    yield (
        f"{RANDOM_PROBLEMS} random problems, the worst",
        f"value {error.max():.1e} (median {np.median(error):.1e}), bracket {width.max():.1e}, {times.max():.0f} s",
    )
    for label, parts in (("the grid's value outside the bracket", by_default), ("  a sharper one's", by_sharper)):
        beyond = np.concatenate(parts)
        yield label, f"at {np.sum(beyond > 0)} of {len(beyond)} points, by {max(beyond.max(), 0):.1e} at most"
    yield "largest width over largest error", f"median {np.median(width / error):.1f}"


def step_cost() -> Iterator[Row]:
    changes = {"sampling.resample_every": 1000}
    settings = {f"{count} stocks": resolve("accurate", changes, learning_market(count)) for count in (5, 10, 20, 50)}
    return step_rows({size: start_training(one, 0) for size, one in settings.items()})


def drift_peers() -> Iterator[Row]:
    problem, right = known("retire_learn_20_uneven")
    fbr_core.train(problem, settings={"optimiser.steps": 1})
    model, spent = _trained(problem, wealth=right.wealth)
    scale = right.dual * (right.wealth - problem.floor(0.0))
    ours = np.max(np.abs(model.evaluate(0, right.wealth).value - right.value) / scale)
    for name, peer in (
        ("plain DGM", partial(plain_dgm_values, model.settings)),
        ("least-squares Monte Carlo", partial(least_squares_values, problem)),
    ):
        theirs = np.median(
            [np.max(np.abs(peer(right.wealth, right.dual, spent, seed) - right.value) / scale) for seed in range(3)]
        )
        yield f"{name}, median of 3 seeds", f"{theirs:.1e}: {theirs / ours:.0f} times our {ours:.1e} in {spent:.0f} s"
