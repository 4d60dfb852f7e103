"""Everything that can be said about a model without a reference, and plain warnings from it."""

from dataclasses import dataclass, field

import numpy as np

from fbr_core.checks.residual import ResidualField
from fbr_core.checks.simulation import CHECKS, STANDARD_ERRORS, consistent, simulate, step_bias
from fbr_core.errors import InputError
from fbr_core.neural.model import Model
from fbr_core.settings import CheckSettings

# The closed-form baseline is about this good on the paper's markets, so a model should be shown to be better.
POOR_VALUE_ERROR = 1e-3


@dataclass(frozen=True)
class SimulatedValue:
    """What following the model earned, less the value that it claims, as a fraction of that value."""

    difference: float
    standard_error: float
    consistent: bool


@dataclass(frozen=True)
class CheckedPoint:
    """One wealth at t = 0. `error_estimate` is relative. `lower_bound` is what trading earned, less 4 standard errors."""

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
    step_bias: float = 0.0
    points: list[CheckedPoint] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def check_model(model: Model, paths: int) -> CheckResult:
    """Check a model at its wealth points. `paths` is per point; 0 skips the simulations."""
    problem, wealth, settings = model.problem, model.settings.wealth_points(), model.settings.checks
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
    rows = [[*row] for row in zip(wealth.tolist(), start.value.tolist(), estimates.tolist(), strict=True)]
    outside = 0
    if paths:
        simulation = simulate(model, wealth, options, seed=options.seeds[0] if options.seeds else 60)
        agrees, errors, outside = consistent(simulation, problem, options.steps), simulation.standard_error, simulation.left_domain
        for i, row in enumerate(rows):
            both = [SimulatedValue(simulation.mean[c][i], float(errors[c, i]), bool(agrees[c, i])) for c in range(2)]
            row += [*both, row[1] * (1 + both[1].difference - STANDARD_ERRORS * both[1].standard_error)]
        warnings += [
            f"the {name} check fails at wealth {', '.join(f'{x:g}' for x in wealth[~agreed][:10])}: "
            "following the model does not earn the value that it claims"
            for name, agreed in zip(CHECKS, agrees, strict=True)
            if not agreed.all()
        ]
    points, bias = [CheckedPoint(*row) for row in rows], step_bias(problem, options.steps)
    return CheckResult(rms, worst, convex, float(estimates.max()), paths, outside, bias, points, warnings)
