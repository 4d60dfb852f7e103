"""The accurate recipe against known answers, random markets and DeepXDE."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np

import fbr_core
from benchmarks.deepxde_peer import DeepXdeSolution
from benchmarks.timing import Row
from fbr_core.checks.residual import ResidualField
from fbr_core.neural.model import Model
from tests.markets import CASES, holding_error, random_markets


def _timed_training(*arguments: Any, **options: Any) -> tuple[Model, float]:
    start = time.perf_counter()
    return fbr_core.train(*arguments, **options), time.perf_counter() - start


def _ten_points(case: str) -> Any:
    known = CASES[case][1]
    return type(known)(
        **{name: column[(known.time == 0) & (known.wealth > 1.05)] for name, column in vars(known).items()}
    )


def _errors(solution: fbr_core.Solution, known: Any) -> tuple[float, float, int]:
    points = solution.evaluate(known.time, known.wealth)
    wrong = int((points.stop != known.stop).sum())
    return float(np.abs(points.value / known.value - 1).mean()), float(holding_error(points, known).mean()), wrong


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
    for problem, known in list(CASES.values())[2:]:
        model, spent = _timed_training(problem, wealth=known.wealth)
        rows.append((*_errors(model, known), spent))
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


def deepxde() -> Iterator[Row]:
    problem, known = CASES["power"][0], _ten_points("power")
    fbr_core.train(settings={"optimiser.steps": 1})
    runs = [_timed_training(problem, seed=seed) for seed in range(3)]
    ours, spent = np.median([(_errors(model, known)[0], spent) for model, spent in runs], axis=0)
    for seconds, seeds in ((spent, 3), (60.0, 1)):
        theirs = np.median([_errors(DeepXdeSolution(problem, seconds, seed), known)[0] for seed in range(seeds)])
        yield (
            f"DeepXDE for {seconds:.1f} s, {seeds} seeds",
            f"{theirs:.1e}: {theirs / ours:.0f} times our {ours:.1e} in {spent:.1f} s",
        )
