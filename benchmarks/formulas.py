"""Problems in formulas: the grids and the network against known answers, and the bracket against the grids."""

import resource
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

import fbr_core
from benchmarks.steps import step_rows
from benchmarks.timing import Row, best_times
from fbr_core.api import start_training
from fbr_core.recipes import resolve
from tests.awkward import KINDS, Case, attempt
from tests.formulas import KNOWN, ONE_STATE, errors, known, random_problem, reducible_problem

CONVERGED = {"reference.fd_nodes": 12_000, "reference.fd_steps": 1600}
# What others give for the same problems, with the source.
PUBLISHED = {
    **{
        f"geometric_{n}": "the benchmark of Sirignano and Spiliopoulos (2018), which equals a problem in one state"
        for n in (3, 20, 100)
    },
    "basket_2": "3.13955 (Kovalov, Linetsky and Marcozzi, 2007)",
    "basket_5": "2.77193 (Kovalov, Linetsky and Marcozzi, 2007)",
    "best_of_five": "26.138 to 26.174 with nine dates only (Becker, Cheridito and Jentzen, 2019)",
}


def _listed(found: dict[str, float]) -> str:
    return ", ".join(f"{'value' if key == 'raw' else key} {one:.1e}" for key, one in found.items() if key != "value")


def formula_grids(names: Sequence[str] = (*ONE_STATE, "heston", "best_of_two")) -> Iterator[Row]:
    for name in names:
        (spent,) = best_times(lambda name=name: fbr_core.solve(known(name)), repeats=1)  # type: ignore[misc]
        yield name, f"{_listed(errors(fbr_core.solve(known(name)), name))}; {spent:.2f} s"


def _trained(problem: Any, seed: int = 0) -> tuple[Any, float]:
    start = time.process_time()
    return fbr_core.train(problem, seed=seed), time.process_time() - start


def _second_opinion(checked: Any) -> str:
    one = checked.points[0].control_check
    verdict = "consistent" if all(point.control_check.consistent for point in checked.points) else "NOT consistent"
    return f"second opinion {one.difference:+.0e} +/- {one.standard_error:.0e}, {verdict}"


def networks(names: Sequence[str], seeds: Sequence[int] = range(3)) -> Iterator[Row]:
    """Medians over the seeds."""
    for name in names:
        runs = []
        for seed in seeds:
            model, spent = _trained(known(name), seed)
            checked = fbr_core.check(model, paths=1000 * (seed == seeds[-1]))
            found = errors(model, name) if KNOWN[name].get("points") else {}
            runs.append(found | {"bracket": checked.bracket_width, "seconds": spent})
        middle = {key: float(np.median([run[key] for run in runs])) for key in runs[0]}
        spent, start = middle.pop("seconds"), checked.points[0]
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        yield name, f"{_listed(middle)}; {spent:.0f} s; {peak:.1f} GB so far"
        yield (
            "  the last seed, at the start",
            f"{start.value_low:.9g} to {start.value_high:.9g}; {_second_opinion(checked)}",
        )
        if name in PUBLISHED:
            yield "  published", PUBLISHED[name]


def formula_networks() -> Iterator[Row]:
    return networks([*ONE_STATE[:4], "heston", "best_of_two"])


def many_states() -> Iterator[Row]:
    families = {"geometric": (3, 20, 100), "basket": (2, 5), "uneven": (20, 50)}
    return networks([*(f"{name}_{size}" for name, sizes in families.items() for size in sizes), "best_of_five"])


def against_grids(cases: Sequence[tuple[Any, Any]]) -> Iterator[Row]:
    """Each case is a problem, and the same or an equal one for the grid."""
    ratios, missed = [], 0
    for i, (problem, small) in enumerate(cases):
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            (model, spent), grid = _trained(problem), fbr_core.solve(small, settings=CONVERGED)
        checked = fbr_core.check(model, paths=500 * (problem is not small))
        right = np.array([grid.evaluate(0, one.state if problem is small else {}).value for one in checked.points])
        low, value, high = np.array([[one.value_low, one.value, one.value_high] for one in checked.points]).T
        error, outside = (
            one.max() / np.abs(right).mean() for one in (np.abs(value - right), np.maximum(low - right, right - high))
        )
        ratios.append(checked.bracket_width / max(error, 1e-12))
        missed += outside > 0
        where = f"OUTSIDE by {outside:.1e}" if outside > 0 else "inside"
        opinion = f"; {_second_opinion(checked)}" if checked.paths else ""
        yield (
            f"{i}: {problem.state_count} states, {str(problem.payoff)[:30]}",
            f"error {error:.1e}, bracket {checked.bracket_width:.1e}, {where}; {spent:.0f} s{opinion}",
        )
    yield "all", f"{missed} of {len(cases)} outside; median width over error {np.median(ratios):.1f}"


def random_formulas() -> Iterator[Row]:
    return against_grids([(problem, problem) for problem in map(random_problem, range(30))])


def reducible_formulas() -> Iterator[Row]:
    return against_grids(list(map(reducible_problem, range(10))))


def formula_step_cost() -> Iterator[Row]:
    counts, changes = (5, 20, 50, 100), {"sampling.resample_every": 1000}
    problems = [
        known("geometric_20", states={"S": KNOWN["geometric_20"]["problem"]["states"]["S"] | {"size": n}})
        for n in counts
    ]
    return step_rows(
        {f"{one.state_count} states": start_training(resolve("accurate", changes, one), 0) for one in problems}
    )


def awkward_grids(count: int = 300, kinds: Sequence[Callable[..., Case]] = KINDS) -> Iterator[Row]:
    outcomes = [attempt(index, kinds) for index in range(count)]
    for index, one in enumerate(outcomes):
        if not one.honest or one.claimed is not None:
            yield f"{index}: {one.kind}", f"error {one.error:.1e}, warned of {one.claimed}"
    silent = [one for one in outcomes if one.claimed is None]
    yield "off by over 3 times the tolerance or the warning", str(sum(not one.honest for one in outcomes))
    yield "with no warning", f"{len(silent)}, at most {max(one.error / one.tolerance for one in silent):.2f} tolerances"
