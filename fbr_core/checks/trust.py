"""Everything that can be said about a model without a reference, and plain warnings from it."""

from dataclasses import dataclass, field, replace

import numpy as np

from fbr_core.arrays import Array
from fbr_core.checks.residual import ResidualField
from fbr_core.checks.simulation import CHECKS, STANDARD_ERRORS, Verdict, judge
from fbr_core.errors import InputError
from fbr_core.neural.model import Model
from fbr_core.settings import CheckSettings

# The closed-form baseline is about this good on the paper's markets, so a model should be shown to be better.
POOR_VALUE_ERROR = 1e-3


@dataclass(frozen=True)
class SimulatedValue:
    """What following the model earned, less the value that it claims, in the problem's measure of error."""

    difference: float
    standard_error: float
    step_bias: float
    consistent: bool


@dataclass(frozen=True)
class CheckedPoint:
    """At t = 0. `lower_bound` is what trading earned, less 4 standard errors."""

    wealth: float
    value: float
    error_estimate: float
    wealth_check: SimulatedValue | None = None
    control_check: SimulatedValue | None = None
    lower_bound: float | None = None


@dataclass(frozen=True)
class CheckResult:
    """`error_estimate` is the largest over the points. `warnings` is empty for a model that can be trusted."""

    residual_rms: float
    residual_max: float
    convex: bool
    error_estimate: float
    paths: int = 0
    paths_outside_domain: int = 0
    points: list[CheckedPoint] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def _points_to_check(model: Model) -> Array:
    """The model's wealth points. If they only mark a range, ten points fill it."""
    wealth, floor = np.unique(model.settings.wealth_points()), model.problem.floor(0.0)
    if not 1 < len(wealth) < 10:
        return wealth
    return np.union1d(wealth, floor + np.geomspace(wealth[0] - floor, wealth[-1] - floor, 10)[1:-1])


def check_model(model: Model, paths: int) -> CheckResult:
    """Check a model at its wealth points. `paths` is per point; 0 skips the simulations."""
    wealth, settings = _points_to_check(model), model.settings.checks
    options = CheckSettings(**{**settings.model_dump(), "paths": paths or 2})
    try:
        start = model.evaluate(0.0, wealth)
    except InputError as error:
        return CheckResult(np.inf, np.inf, False, np.inf, warnings=[f"this model cannot answer at all: {error}"])
    residual = ResidualField(model)
    (rms, worst, convex), estimates = residual.summary(start), residual.value_error(start)
    warnings = []
    if estimates.max() > POOR_VALUE_ERROR:
        size = f"up to {100 * estimates.max():.2g} %" if estimates.max() < 1 else "more than 100 %"
        warnings.append(f"this model is poor: its value may be off by {size}; train longer, or use the accurate recipe")
    if not convex:
        warnings.append("the dual is not convex everywhere, so holdings can have the wrong sign")
    points = [CheckedPoint(*row) for row in zip(wealth.tolist(), start.value.tolist(), estimates.tolist(), strict=True)]
    outside = 0
    if paths:
        verdict = judge(model, wealth, options, seed=options.seeds[0] if options.seeds else 60)
        scale = model.dual.error_scale(start.time, wealth, start.value, start.dual)
        points = [_with_simulations(point, verdict, i, float(scale[i])) for i, point in enumerate(points)]
        outside = verdict.simulation.left_domain
        warnings += [
            f"the {name} check fails at wealth {', '.join(f'{x:g}' for x in wealth[~agreed][:10])}: "
            "following the model does not earn the value that it claims"
            for name, agreed in zip(CHECKS, verdict.consistent, strict=True)
            if not agreed.all()
        ]
    return CheckResult(rms, worst, convex, float(estimates.max()), paths, outside, points, warnings)


def _with_simulations(point: CheckedPoint, verdict: Verdict, i: int, scale: float) -> CheckedPoint:
    simulation = verdict.simulation
    columns = (np.array(simulation.mean), simulation.standard_error, verdict.step_bias, verdict.consistent)
    wealth, control = (SimulatedValue(*(column[row, i].item() for column in columns)) for row in range(2))
    earned = point.value + scale * (control.difference - STANDARD_ERRORS * control.standard_error)
    return replace(point, wealth_check=wealth, control_check=control, lower_bound=earned)
