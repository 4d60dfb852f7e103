"""Everything that can be said about a model without a reference, and plain warnings from it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fbr_core.basics.arrays import Array
from fbr_core.basics.errors import InputError
from fbr_core.engine.bracket import DEFAULT_SEED, SimulatedValue, Survey, poor_model_warning
from fbr_core.portfolio.answers.points import Points
from fbr_core.portfolio.checks.residual import ResidualField
from fbr_core.portfolio.checks.simulation import CHECKS, STANDARD_ERRORS, Verdict, judge
from fbr_core.portfolio.neural.bracket import Bracket, bracket_from, enclose, survey_points
from fbr_core.portfolio.neural.model import PortfolioModel
from fbr_core.settings import CheckSettings

Surveyor = Callable[[PortfolioModel, Points, int, int], list[Survey]]


@dataclass(frozen=True)
class CheckedPoint:
    """The true value lies from `value_low` to `value_high`. `lower_bound` is what trading earned, less 4 errors."""

    wealth: float
    value: float
    error_estimate: float
    wealth_check: SimulatedValue | None = None
    control_check: SimulatedValue | None = None
    lower_bound: float | None = None
    value_low: float = -math.inf
    value_high: float = math.inf


@dataclass(frozen=True)
class CheckResult:
    """`error_estimate` and `bracket_width` are the largest over the points. A model to trust has no `warnings`."""

    residual_rms: float
    residual_max: float
    convex: bool
    error_estimate: float
    paths: int = 0
    paths_outside_domain: int = 0
    points: list[CheckedPoint] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    bracket_width: float = math.inf


class _Residual(NamedTuple):
    rms: float
    worst: float
    convex: bool
    estimates: Array
    bracket: Bracket


def _on_a_grid(model: PortfolioModel, points: Points) -> _Residual:
    """With one state, the bounds' expectations solve a small linear problem, which has no noise."""
    field = ResidualField(model)
    error = field.absolute_error(points)
    return _Residual(
        *field.summary(points),
        field.value_error(points),
        enclose(model, points, points.value - error, points.value + error),
    )


def _along_paths(model: PortfolioModel, points: Points, surveyor: Surveyor) -> _Residual:
    options = model.settings.checks
    surveys = surveyor(model, points, options.bracket_paths, options.seeds[0] if options.seeds else DEFAULT_SEED)
    found, scale = (
        bracket_from(model, points, surveys),
        model.dual.error_scale(points.time, points.wealth, points.value, points.dual),
    )
    estimates = np.maximum(found.high - points.value, points.value - found.low) / scale
    rms = float(np.sqrt(np.mean([one.residual_rms**2 for one in surveys])))
    return _Residual(
        rms, max(one.residual_max for one in surveys), all(one.convex for one in surveys), estimates, found
    )


def _points_to_check(model: PortfolioModel, time: float) -> Array:
    """The model's wealth points that are feasible. If they only mark a range, ten points fill it."""
    wealth, floor = np.unique(model.settings.wealth_points()), model.problem.floor(0.0)
    if 1 < len(wealth) < 10:
        wealth = np.union1d(wealth, floor + np.geomspace(wealth[0] - floor, wealth[-1] - floor, 10)[1:-1])
    model.problem.require_feasible(np.array([time]), wealth[-1:])
    return wealth[wealth > model.problem.floor(time)]


def check_model(
    model: PortfolioModel,
    paths: int,
    time: float = 0.0,
    drift: ArrayLike | None = None,
    surveyor: Surveyor = survey_points,
) -> CheckResult:
    """Check a model at its wealth points. `paths` is per point; 0 skips the simulations."""
    (time,) = model.problem.valid_times(np.array([time]))
    if time == model.problem.T:
        raise InputError(f"at the last date, T = {time:g}, one stops, so there is nothing to check")
    model, wealth = model.starting_at(time, drift), _points_to_check(model, time)
    options = CheckSettings(**{**model.settings.checks.model_dump(), "paths": paths or 2})
    try:
        start = model.evaluate(time, wealth)
    except InputError as error:
        return CheckResult(np.inf, np.inf, False, np.inf, warnings=[f"this model cannot answer at all: {error}"])
    rms, worst, convex, estimates, found = (
        _along_paths(model, start, surveyor) if model.dual.drift.moves else _on_a_grid(model, start)
    )
    warnings = poor_model_warning(estimates.max(), model.settings)
    if not convex:
        warnings.append("the dual is not convex everywhere, so holdings can have the wrong sign")
    points = [
        CheckedPoint(row[0], row[1], row[2], value_low=row[3], value_high=row[4])
        for row in np.column_stack([wealth, start.value, estimates, found.low, found.high]).tolist()
    ]
    outside = 0
    if paths:
        verdict = judge(model, wealth, options, options.seeds[0] if options.seeds else DEFAULT_SEED, time)
        scale = model.dual.error_scale(start.time, wealth, start.value, start.dual)
        points = [_with_simulations(point, verdict, i, float(scale[i])) for i, point in enumerate(points)]
        outside = verdict.simulation.left_domain
        warnings += [
            f"the {name} check fails at wealth {', '.join(f'{x:g}' for x in wealth[~agreed][:10])}: "
            "following the model does not earn the value that it claims"
            for name, agreed in zip(CHECKS, verdict.consistent, strict=True)
            if not agreed.all()
        ]
    return CheckResult(
        rms, worst, convex, float(estimates.max()), paths, outside, points, warnings, float(found.width.max())
    )


def _with_simulations(point: CheckedPoint, verdict: Verdict, i: int, scale: float) -> CheckedPoint:
    simulation = verdict.simulation
    columns = (np.array(simulation.mean), simulation.standard_error, verdict.step_bias, verdict.consistent)
    wealth, control = (SimulatedValue(*(column[row, i].item() for column in columns)) for row in range(2))
    earned = point.value + scale * (control.difference - STANDARD_ERRORS * control.standard_error)
    return replace(point, wealth_check=wealth, control_check=control, lower_bound=earned)
