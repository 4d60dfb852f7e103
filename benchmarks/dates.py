"""Fixed dates with many states: the bounds beside published intervals and grids."""

import resource
import time
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

import fbr_core
from benchmarks.timing import Row, best_times
from fbr_core.api import start_training
from fbr_core.recipes import resolve
from tests.formulas import KNOWN, known, random_dated_problem, spoiled
from tests.mixes import dated_mix

NAMES = ("best_of_2", "best_of_5", "best_of_20", "best_of_100", "best_of_10_uneven", "geometric_30", "heston_bermudan")


def _right(name: str) -> list[float]:
    """At the start: the published interval, or the known value twice."""
    case = KNOWN[name]
    starts = [one["value"] for one in case["points"] if one["state"] in ({}, {"S": 100})]
    return case.get("interval") or 2 * starts


def bounds_on_dates(names: Sequence[str] = NAMES, seeds: Sequence[int] = range(3)) -> Iterator[Row]:
    """The seed with the median width, and the median time."""
    for name in names:
        runs, (low, high) = [], _right(name)
        for seed in seeds:
            start = time.process_time()
            checked = fbr_core.check(fbr_core.train(known(name), seed=seed))
            runs.append((checked, time.process_time() - start))
        checked = sorted((one for one, _ in runs), key=lambda one: one.bracket_width)[len(runs) // 2]
        overlaps = sum(one.points[0].value_low <= high and low <= one.points[0].value_high for one, _ in runs)
        point, peak = checked.points[0], resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        yield (
            name,
            f"95 %: {point.interval[0]:.4f} to {point.interval[1]:.4f}, width {checked.interval_width:.1e}; "
            f"bracket {checked.bracket_width:.1e}; {np.median([spent for _, spent in runs]):.0f} s; {peak:.1f} GB so "
            f"far; {overlaps} of {len(runs)} brackets meet {low:g} to {high:g}",
        )


def random_dated(indices: Sequence[int] = range(40)) -> Iterator[Row]:
    missed = 0
    for index in indices:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            problem, small = random_dated_problem(index)
            model, right = fbr_core.train(problem), float(fbr_core.solve(small).evaluate(0).value)
            cut_off = fbr_core.train(problem, settings={"optimiser.steps": 2})
        models = {"trained": model, "cut off": cut_off, "spoiled": spoiled(model, 0.05)}
        checks = {name: fbr_core.check(one, paths=256) for name, one in models.items()}
        held = {name: one.points[0].value_low <= right <= one.points[0].value_high for name, one in checks.items()}
        missed += len(held) - sum(held.values())
        widths = [f"{name} {one.bracket_width:.1e}{'' if held[name] else ' OUTSIDE'}" for name, one in checks.items()]
        error = abs(float(model.evaluate(0).value) / right - 1)
        yield f"{index}: {problem.state_count} states", f"error {error:.1e}; widths: {', '.join(widths)}"
    yield "all", f"{missed} of {3 * len(indices)} brackets miss the grid's value"


def transitions_on_dates() -> Iterator[Row]:
    return bounds_on_dates(
        ["crash_10_dates", "storm_10_dates", "swing_20", "reverse_convertible_2", "reverse_convertible_30"]
    )


def random_transitions(indices: Sequence[int] = range(30)) -> Iterator[Row]:
    """Small networks, briefly trained, since the bounds must hold whatever the fit."""
    missed, brief = 0, {"network.width": 10, "sampling.interior": 1000, "optimiser.steps": 60}
    for index in indices:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            problem = dated_mix(index)
            model, right = fbr_core.train(problem, settings=brief), fbr_core.solve(problem).evaluate().value
        points = [fbr_core.check(one, paths=0).points[0] for one in (model, spoiled(model, 0.05))]
        missed += sum(not one.value_low <= right <= one.value_high for one in points)
        yield (
            str(index),
            f"{right:.5f} in " + " and ".join(f"[{one.value_low:.5f}, {one.value_high:.5f}]" for one in points),
        )
    yield "all", f"{missed} of {2 * len(indices)} brackets miss the grid's value"


def _one_sweep(dates: int, states: int) -> None:
    stocks = KNOWN["best_of_5"]["problem"]["states"]["S"] | {"size": states}
    problem = known("best_of_5", states={"S": stocks}, exercise={"count": dates})
    trainer: Any = start_training(resolve("accurate", {"optimiser.bracket": 0}, problem), 0)
    while trainer._turn.sweep == 0:
        trainer.step()


def cost_of_a_fit() -> Iterator[Row]:
    usual, *others = best_times(*(lambda n=n: _one_sweep(*n) for n in ((10, 10), (100, 10), (10, 100))), repeats=1)
    for label, spent in zip(("100 dates", "100 states"), others, strict=True):
        yield f"{label}, against 10 dates and 10 states", f"{spent / usual:.1f} times the time"
