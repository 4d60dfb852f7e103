"""The control check for a plan that is solved in wealth: does following it earn the value that it claims?"""

import numpy as np

from fbr_core.basics.arrays import Array, chunks
from fbr_core.basics.errors import InputError, SolverError
from fbr_core.engine.bracket import DEFAULT_SEED, STANDARD_ERRORS, SimulatedValue
from fbr_core.portfolio.checks.trust import CheckedPoint, CheckResult
from fbr_core.portfolio.wealth.paths import follow, step_times
from fbr_core.portfolio.wealth.solution import WealthGrid

BLOCK_PATHS = 8192
STEPS = 400


def _earned(plan: WealthGrid, time: float, wealth: float, paths: int, steps: int) -> tuple[float, float]:
    """The mean, and its standard error."""
    times, totals = step_times(plan, time, steps), []
    for block, part in enumerate(chunks(paths, BLOCK_PATHS)):
        random = np.random.default_rng([DEFAULT_SEED, steps, block])
        totals.append(np.sum([step.earned for step in follow(plan, times, wealth, part.stop - part.start, random)], 0))
    if not np.isfinite(earned := np.concatenate(totals)).all():
        raise SolverError("the simulation met values that are not finite")
    return float(earned.mean()), float(earned.std(ddof=1) / paths**0.5)


def check_plan(plan: WealthGrid, paths: int, time: float, wealth: Array) -> CheckResult:
    """Errors are shares of the wealth above the floor plus a year's income. A grid has no residual to report.

    The bias of the steps is measured by a second run, on steps four times as long.
    """
    start, points = plan.evaluate(time, wealth), []
    if start.time[0] == plan.problem.T:
        raise InputError(f"at the last date, T = {time:g}, one stops, so there is nothing to check")
    scales = start.dual * (wealth - plan.problem.floor(start.time) + plan.life.unit)
    for x, value, scale, error in np.c_[wealth, start.value, scales, plan.errors(start.time, wealth)].tolist():
        found = bound = None
        if paths:
            (mean, noise), (rough, _) = (_earned(plan, start.time[0], x, max(paths, 2), STEPS // n) for n in (1, 4))
            allowed = STANDARD_ERRORS * noise + abs(mean - rough) + error * scale
            found = SimulatedValue(
                (mean - value) / scale, noise / scale, abs(mean - rough) / scale, abs(mean - value) <= allowed
            )
            bound = mean - STANDARD_ERRORS * noise
        points.append(CheckedPoint(x, value, error, None, found, bound, value - error * scale, value + error * scale))
    failed = ", ".join(f"{one.wealth:g}" for one in points if one.control_check and not one.control_check.consistent)
    warning = f"the control check fails at wealth {failed}: following the plan does not earn the value that it claims"
    worst = max(one.error_estimate for one in points)
    return CheckResult(np.inf, np.inf, True, worst, paths, 0, points, [warning] if failed else [], 2 * worst)
