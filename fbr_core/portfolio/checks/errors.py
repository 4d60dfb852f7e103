"""Errors of a solution against a reference. All errors are fractions."""

import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fbr_core.basics.arrays import Array
from fbr_core.basics.errors import AccuracyWarning, InputError
from fbr_core.portfolio.answers.points import Points
from fbr_core.portfolio.answers.solution import OutsideDomainError, PortfolioSolution
from fbr_core.portfolio.duals.dual import Dual
from fbr_core.portfolio.duals.transform import grid_minimum
from fbr_core.portfolio.reference.methods import reference_solution
from fbr_core.scoring.interface import Reference
from fbr_core.settings import Settings

MAP_TIMES = 10
MAP_WEALTHS = 37
# The paper evaluates its network on |z| < 1.
EVALUATION_HALF_WIDTH = 1.0
DUAL_POINTS = 100
POOR_REFERENCE = 3e-5

Rows = list[list[float]]


@dataclass(frozen=True)
class Profile:
    """What a solution says, as plain lists: at the wealth points at t = 0, and on a map over time and wealth.

    The map holds NaN where wealth is infeasible or the solution does not answer. `stops_first` says, for each time,
    whether one stops below the first boundary inside the wealth range. `slope` and `curvature` are v_z and v_zz at the
    map's times and `evaluation_points`. `scale` and `map_scale` are what errors of the value are divided by. `holding`
    is the length of the vector of holdings, with the sign of the Sharpe ratio. A study of format 1 lacks the last four.
    """

    wealth: list[float]
    value: list[float]
    holding: list[float]
    stop: list[bool]
    map_time: list[float]
    map_wealth: list[float]
    map_value: Rows
    map_holding: Rows
    boundaries: Rows
    stops_first: list[bool]
    slope: Rows = field(default_factory=list)
    curvature: Rows = field(default_factory=list)
    scale: list[float] = field(default_factory=list)
    map_scale: Rows = field(default_factory=list)

    @classmethod
    def of(cls, reference: Reference) -> "Profile":
        assert reference.profile
        return cls(**reference.profile)


def _map_times(settings: Settings) -> Array:
    return settings.problem.span * np.arange(MAP_TIMES) / MAP_TIMES


def evaluation_points(settings: Settings) -> Array:
    """The middles of equal cells of z over the paper's evaluation domain, moved with the problem."""
    low, high = Dual(settings.problem).paper_interval(EVALUATION_HALF_WIDTH)
    return low + (high - low) * (np.arange(DUAL_POINTS) + 0.5) / DUAL_POINTS


def derivatives(solution: PortfolioSolution, settings: Settings) -> tuple[Rows, Rows]:
    """v_z and v_zz, each with a row for every time of the map."""
    tau, z = np.meshgrid(solution.dual.tau(_map_times(settings)), evaluation_points(settings), indexing="ij")
    at = solution.dual_value(tau.ravel(), z.ravel())
    return at.slope.reshape(z.shape).tolist(), at.curvature.reshape(z.shape).tolist()


def _columns(solution: PortfolioSolution, points: Points) -> Array:
    """The value, the holding, the scale and the stop call."""
    weights = solution.problem.market.weights
    along = weights / (np.linalg.norm(weights) or 1.0) * (np.sign(solution.problem.theta) or 1.0)
    scale = solution.dual.error_scale(points.time, points.wealth, points.value, points.dual)
    return np.array([points.value, points.holdings @ along, scale, points.stop])


def _answered(solution: PortfolioSolution, time: float, wealth: Array) -> Array:
    """`_columns`, with NaN at the points that have no answer. Halving finds those that the error does not name."""
    try:
        return _columns(solution, solution.evaluate(time, wealth))
    except OutsideDomainError as error:
        parts = [np.flatnonzero(~np.isin(wealth, error.wealth))]
    except InputError:
        parts = np.array_split(np.arange(len(wealth)), 2)
    found = np.full((4, len(wealth)), np.nan)
    for part in parts:
        if 0 < len(part) < len(wealth):
            found[:, part] = _answered(solution, time, wealth[part])
    return found


def scored_points(solution: PortfolioSolution, settings: Settings) -> Points:
    """The answers at the wealth points. Raises `InputError` if there are none."""
    lenient = solution.unvetted()
    lenient.takes_grid_edges = True
    return lenient.evaluate(0.0, settings.wealth_points(), settings.scoring.transform)


def profile(solution: PortfolioSolution, settings: Settings) -> Profile:
    """Raises `InputError` if the solution cannot answer at the wealth points."""
    wealth, times = settings.wealth_points(), _map_times(settings)
    value, holding, scale, stop = _columns(solution, scored_points(solution, settings))
    grid = np.linspace(wealth.min(), wealth.max(), MAP_WEALTHS)
    maps, boundaries = np.empty((4, MAP_TIMES, MAP_WEALTHS)), []
    for row, time in enumerate(times):
        maps[:, row] = _answered(solution, time, grid)
        boundaries.append([float(x) for x in solution.boundaries(time) if grid[0] < x < grid[-1]])
    columns = (wealth, value, holding, stop == 1, times, grid, maps[0], maps[1])
    lists: list[Any] = [*(column.tolist() for column in columns), boundaries, (maps[3, :, 0] == 1).tolist()]
    lists += [*derivatives(solution, settings), scale.tolist(), maps[2].tolist()]
    return Profile(*lists)


def reference_profile(settings: Settings) -> Profile:
    """Values at the wealth points come from `scoring.reference`, and all else from `fd`, whose derivatives are best."""
    exact, method = settings.replace({"scoring.transform": "root"}), settings.scoring.reference
    found = profile(reference_solution("fd", exact), exact)
    if method == "fd":
        return found
    values = reference_solution(method, exact).evaluate(0.0, found.wealth).value
    if (error := np.abs(relative_errors(values, found)).max()) > POOR_REFERENCE:
        message = f"the tree that scores values is itself up to {100 * error:.2g} % off here; set scoring.reference=fd"
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return replace(found, value=values.tolist(), scale=values.tolist() if found.scale == found.value else found.scale)


def relative_errors(values: Array | list[float], reference: Profile) -> Array:
    return np.subtract(values, reference.value) / reference.scale


def _miscalled(mine: Profile, reference: Profile, row: int) -> float:
    """The length, in log wealth, on which the stop calls differ. For one boundary, its relative error.

    A range that reaches 0 or below is first moved up, to start at its own length.
    """
    low, high = reference.map_wealth[0], reference.map_wealth[-1]
    edges = np.array([low, *sorted(mine.boundaries[row] + reference.boundaries[row]), high])
    lengths = np.diff(np.log(edges if low > 0 else edges - low + ((high - low) or 1)))
    return float(lengths[int(mine.stops_first[row] == reference.stops_first[row]) :: 2].sum())


def _holding_between_nodes(one: Profile, row: int, wealth: Array) -> Array:
    """The map's holding, interpolated on each side of a boundary apart. Where there is no answer it is 0."""
    nodes, holding = np.array(one.map_wealth), np.nan_to_num(one.map_holding[row])
    result = np.interp(wealth, nodes, holding)
    node_side, side = (np.searchsorted(one.boundaries[row], x) for x in (nodes, wealth))
    for index in np.unique(node_side):
        result[side == index] = np.interp(wealth[side == index], nodes[node_side == index], holding[node_side == index])
    return result


def _holding_map_error(mine: Profile, reference: Profile) -> float | None:
    """int |holding - right holding| over int |right holding|. A boundary counts by how far it is misplaced."""
    wrong = whole = 0.0
    for row, holding in enumerate(reference.map_holding):
        feasible = np.array(reference.map_wealth)[np.isfinite(holding)]
        edges = np.union1d(feasible, mine.boundaries[row] + reference.boundaries[row])
        wealth, lengths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
        if len(edges) == 1:
            wealth, lengths = edges, np.ones(1)
        right = _holding_between_nodes(reference, row, wealth)
        wrong += lengths @ np.abs(_holding_between_nodes(mine, row, wealth) - right)
        whole += lengths @ np.abs(right)
    return float(wrong / whole) if whole else None


def score_derivatives(slope: Rows, curvature: Rows, reference: Profile) -> dict[str, float]:
    """The root mean square of the error over that of the right value. Point by point would fail: v_zz crosses 0."""
    pairs = {"slope_error": (slope, reference.slope), "curvature_error": (curvature, reference.curvature)}
    return {
        name: float(np.linalg.norm(np.subtract(mine, right)) / np.linalg.norm(right))
        for name, (mine, right) in pairs.items()
    }


def inner_value_error(solution: PortfolioSolution, settings: Settings, reference: Profile) -> float | None:
    """The value error if the paper's grid of y covers its evaluation domain alone, which its text leaves open.

    That spares a network its sides, where the paper's data is wrong. None without the grid transform.
    """
    if settings.scoring.transform != "grid":
        return None
    wealth, dual = settings.wealth_points(), solution.dual
    z, at = grid_minimum(
        solution.dual_value, np.full_like(wealth, dual.L), wealth, dual.paper_interval(EVALUATION_HALF_WIDTH)
    )
    return float(np.abs(relative_errors(at.value + wealth * np.exp(z), reference)).mean())


def score_values(values: list[float], reference: Profile) -> dict[str, Any]:
    """The mean of the absolute relative errors, and the deviation of the signed ones over the wealth points."""
    errors = relative_errors(values, reference)
    spread = float(errors.std(ddof=1)) if len(errors) > 1 else None
    return {"value_error": float(np.abs(errors).mean()), "value_spread": spread}


def score(mine: Profile, reference: Profile) -> dict[str, Any]:
    """Every measure. A holding's error is None where the reference holds nothing at all."""
    waiting = ~np.array(reference.stop) & (np.array(reference.holding) != 0)
    holding = np.array(mine.holding)[waiting] / np.array(reference.holding)[waiting] - 1
    return score_values(mine.value, reference) | {
        "holding_error": float(np.abs(holding).mean()) if waiting.any() else None,
        "boundary_error": float(np.mean([_miscalled(mine, reference, row) for row in range(MAP_TIMES)])),
        "holding_map_error": _holding_map_error(mine, reference),
        **score_derivatives(mine.slope, mine.curvature, reference),
        "wrong_stops": int((np.array(mine.stop) != reference.stop).sum()),
    }
