"""Errors of a solution against a reference. All errors are fractions."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fbr_core.arrays import Array
from fbr_core.errors import InputError
from fbr_core.reference.methods import reference_solution
from fbr_core.settings import Settings
from fbr_core.solution import Solution

MAP_TIMES = 10
MAP_WEALTHS = 37


@dataclass(frozen=True)
class Profile:
    """What a solution says, as plain lists: at the wealth points at t = 0, and on a map over time and wealth.

    The map holds NaN where wealth is infeasible or the solution does not answer. `stops_first` says, for each time,
    whether one stops below the first boundary inside the wealth range.
    """

    wealth: list[float]
    value: list[float]
    holding: list[float]
    stop: list[bool]
    map_time: list[float]
    map_wealth: list[float]
    map_value: list[list[float]]
    map_holding: list[list[float]]
    boundaries: list[list[float]]
    stops_first: list[bool]


def _fill(solution: Solution, time: float, wealth: Array, values: Array, holdings: Array) -> None:
    """Write the answers that exist, by halving the wealth points until those without one stand alone."""
    try:
        answer = solution.evaluate(time, wealth)
        values[:], holdings[:] = answer.value, answer.holding
    except InputError:
        middle = len(wealth) // 2
        for half in (slice(middle), slice(middle, None)) if middle else ():
            _fill(solution, time, wealth[half], values[half], holdings[half])


def profile(solution: Solution, settings: Settings, values_from: Solution | None = None) -> Profile:
    """Raises `InputError` if the solution cannot answer at the wealth points."""
    problem, wealth, transform = settings.problem, settings.wealth_points(), settings.scoring.transform
    points = solution.evaluate(0.0, wealth, transform)
    value = points.value if values_from is None else values_from.evaluate(0.0, wealth).value
    times = problem.T * np.arange(MAP_TIMES) / MAP_TIMES
    grid = np.linspace(wealth.min(), wealth.max(), MAP_WEALTHS)
    values, holdings = np.full((2, MAP_TIMES, MAP_WEALTHS), np.nan)
    boundaries, stops_first = [], []
    for row, time in enumerate(times):
        _fill(solution, time, grid, values[row], holdings[row])
        boundaries.append([float(x) for x in solution.boundaries(time) if grid[0] < x < grid[-1]])
        stops_first.append(bool(holdings[row, 0] == 0))
    columns = (wealth, value, points.holding, points.stop, times, grid, values, holdings)
    return Profile(*(column.tolist() for column in columns), boundaries, stops_first)  # type: ignore[call-arg]


def reference_profile(settings: Settings) -> Profile:
    """Values at the wealth points come from `scoring.reference`, and all else from `fd`, whose derivatives are best."""
    exact, method = settings.replace({"scoring.transform": "root"}), settings.scoring.reference
    values_from = None if method == "fd" else reference_solution(method, exact)
    return profile(reference_solution("fd", exact), exact, values_from)


def relative_errors(values: Array | list[float], reference: Profile) -> Array:
    return np.asarray(values) / reference.value - 1


def _miscalled(mine: Profile, reference: Profile, row: int) -> float:
    """The length, in log wealth, on which the stop calls differ. For one boundary, its relative error."""
    edges = sorted(mine.boundaries[row] + reference.boundaries[row])
    lengths = np.diff(np.log([reference.map_wealth[0], *edges, reference.map_wealth[-1]]))
    return float(lengths[int(mine.stops_first[row] == reference.stops_first[row]) :: 2].sum())


def score_values(values: list[float], reference: Profile) -> dict[str, Any]:
    """The mean of the absolute relative errors, and the deviation of the signed ones over the wealth points."""
    errors = relative_errors(values, reference)
    spread = float(errors.std(ddof=1)) if len(errors) > 1 else None
    return {"value_error": float(np.abs(errors).mean()), "value_spread": spread}


def score(mine: Profile, reference: Profile) -> dict[str, Any]:
    """Every measure. The holding's error is None if the reference stops at every point."""
    waiting = ~np.array(reference.stop)
    holding = np.array(mine.holding)[waiting] / np.array(reference.holding)[waiting] - 1
    return score_values(mine.value, reference) | {
        "holding_error": float(np.abs(holding).mean()) if waiting.any() else None,
        "boundary_error": float(np.mean([_miscalled(mine, reference, row) for row in range(MAP_TIMES)])),
        "wrong_stops": int((np.array(mine.stop) != reference.stop).sum()),
    }
