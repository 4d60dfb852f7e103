"""The accurate recipe against known answers, random markets and DeepXDE."""

import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import fbr_core
from benchmarks.deepxde_peer import DeepXdeSolution
from benchmarks.timing import Row, seconds
from fbr_core.portfolio.checks.residual import ResidualField
from fbr_core.portfolio.neural.model import PortfolioModel as Model
from tests.markets import CASES, holding_error, random_markets
from tests.problems import CONSTANT, known, random_problems, value_errors, worst_errors


def _timed_training(*arguments: Any, **options: Any) -> tuple[Model, float]:
    start = time.perf_counter()
    return fbr_core.train(*arguments, **options), time.perf_counter() - start


def _ten_points(case: str) -> Any:
    right = CASES[case][1]
    return type(right)(
        **{name: column[(right.time == 0) & (right.wealth > 1.05)] for name, column in vars(right).items()}
    )


def _errors(solution: fbr_core.Solution, right: Any) -> tuple[float, float, int]:
    points = solution.evaluate(right.time, right.wealth)
    wrong = int((points.stop != right.stop).sum())
    return float(np.abs(points.value / right.value - 1).mean()), float(holding_error(points, right).mean()), wrong


def paper_markets() -> Iterator[Row]:
    fbr_core.train(settings={"optimiser.steps": 1})
    for case in ("power", "non_hara"):
        runs = [_timed_training(CASES[case][0], seed=seed) for seed in range(5)]
        value, holding, _ = np.array([_errors(model, _ten_points(case)) for model, _ in runs]).T
        figures = f"value {np.median(value):.1e} (worst seed {value.max():.1e}), holding {np.median(holding):.1e}"
        yield f"{case}, median of 5 seeds", f"{figures}, {np.median([spent for _, spent in runs]):.1f} s"


def _worst(label: str, rows: list[tuple[float, ...]]) -> Row:
    value, holding, wrong, spent = np.array(rows).T
    figures = f"value {value.max():.1e} (median {np.median(value):.1e}), holding {holding.max():.1e}"
    return f"{label}, the worst", f"{figures}, {wrong.sum():.0f} wrong stop calls, {spent.max():.0f} s"


def other_markets() -> Iterator[Row]:
    rows: list[tuple[float, ...]] = []
    for problem, right in list(CASES.values())[2:]:
        model, spent = _timed_training(problem, wealth=right.wealth)
        rows.append((*_errors(model, right), spent))
    yield _worst(f"{len(rows)} other known cases", rows)
    rows, ratios, below = [], [], 0
    for problem in random_markets(20):
        truth = fbr_core.solve(problem).evaluate([[0], [problem.T / 2]], problem.default_wealth())
        model, spent = _timed_training(problem)
        rows.append((*_errors(model, truth), spent))
        points = model.evaluate(truth.time, truth.wealth)
        estimate, error = ResidualField(model).value_error(points), np.abs(points.value / truth.value - 1)
        ratios.append(estimate.max() / error.max())
        below += int((estimate < error).sum())
    yield _worst("20 random markets", rows)
    spread = f"{min(ratios):.1f} to {max(ratios):.0f} times, median {np.median(ratios):.0f}"
    yield "largest estimate over largest error, by market", f"{spread}; below the error at {below} of 400 points"


def _against(problem: fbr_core.Problem, solution: fbr_core.Solution, right: Any, spent: float) -> tuple[float, ...]:
    return *worst_errors(problem, solution.evaluate(right.time, right.wealth), right), spent


def _worst_of(label: str, rows: list[tuple[float, ...]]) -> Row:
    value, holdings, spending, wrong, spent = np.array(rows).T
    figures = f"value {value.max():.1e}, holdings {holdings.max():.1e}, consumption {spending.max():.1e}"
    return f"{label}, the worst", f"{figures}, {wrong.sum():.0f} wrong stop calls, {spent.max():.2g} s"


def beyond_the_paper() -> Iterator[Row]:
    fbr_core.train(settings={"optimiser.steps": 1}), fbr_core.solve().evaluate(0, 1.3)
    by_grid, by_network, ratios, below = [], [], [], 0
    for problem, right in map(known, CONSTANT):
        by_grid.append(_against(problem, fbr_core.solve(problem), right, seconds(partial(fbr_core.solve, problem))))
        by_network.append(
            _against(problem, (found := _timed_training(problem, wealth=right.wealth))[0], right, found[1])
        )
    yield _worst_of("9 known problems by fd", by_grid)
    yield _worst_of("the same by accurate", by_network)
    rows = []
    for problem, wealth in random_problems(30):
        right = fbr_core.solve(problem).evaluate([[0], [problem.T / 2]], wealth)
        model, spent = _timed_training(problem, wealth=wealth)
        rows.append(_against(problem, model, right, spent))
        points = model.evaluate(right.time, right.wealth)
        estimate, error = ResidualField(model).value_error(points), value_errors(problem, points, right)
        ratios.append(estimate.max() / error.max())
        below += int((estimate < error).sum())
    yield _worst_of("30 random problems", rows)
    yield (
        "largest estimate over largest error",
        f"median {np.median(ratios):.0f}; below the error at {below} of 480 points",
    )


def deepxde() -> Iterator[Row]:
    problem, right = CASES["power"][0], _ten_points("power")
    fbr_core.train(settings={"optimiser.steps": 1})
    runs = [_timed_training(problem, seed=seed) for seed in range(3)]
    ours, spent = np.median([(_errors(model, right)[0], spent) for model, spent in runs], axis=0)
    for budget, seeds in ((spent, 3), (60.0, 1)):
        theirs = np.median([_errors(DeepXdeSolution(problem, budget, seed), right)[0] for seed in range(seeds)])
        yield (
            f"DeepXDE for {budget:.1f} s, {seeds} seeds",
            f"{theirs:.1e}: {theirs / ours:.0f} times our {ours:.1e} in {spent:.1f} s",
        )
