"""Following a plan in wealth on simulated paths, through work and retirement."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fbr_core.basics.arrays import Array, Mask
from fbr_core.basics.stop_times import OVERSHOOT
from fbr_core.portfolio.problems.objective import annuity
from fbr_core.portfolio.wealth.frontier import premium_and_variance
from fbr_core.portfolio.wealth.solution import WealthGrid


class WealthStep(NamedTuple):
    """Each path at the start of a step. `earned` is the discounted utility of the step, less the gains of a hedge."""

    time: float
    wealth: Array
    spending: Array
    retired: Mask
    aversion: Array
    earned: Array


def last_date(plan: WealthGrid, time: float) -> float:
    """The end of life. If there is none, the paths end some decades after T, or from now."""
    problem = plan.life.problem
    return plan.life.end if np.isfinite(plan.life.end) else time + max(problem.span, 50.0) + 25 * np.isfinite(problem.T)


def step_times(plan: WealthGrid, time: float, steps: int) -> Array:
    """Even steps, and also the dates on which work must end and the pension starts."""
    even, dt = np.linspace(time, last_date(plan, time), steps + 1, retstep=True)
    for date in (date for date in plan.life.dates if time < date < even[-1]):
        nearest = np.abs(even - date).argmin()
        even = np.union1d(
            np.delete(even, nearest) if 0 < nearest < len(even) - 1 and abs(even[nearest] - date) < 1e-6 * dt else even,
            date,
        )
    return even


def _retire(plan: WealthGrid, time: float, x: Array, aversion: Array, dt: float, early: bool) -> Mask:
    """With `early`, a worker also retires on coming near the boundary, which makes up for crossings between steps."""
    if time >= plan.life.problem.T:
        return np.ones(len(x), dtype=bool)
    now, shift = np.full(len(x), time), OVERSHOOT * np.sqrt(dt * premium_and_variance(plan.frontier, aversion)[1])
    return np.any([plan.stops(now, x * np.exp(side)) for side in ((-shift, shift) if early else (0,))], axis=0)


def _live(plan: WealthGrid, time: float, later: float, x: Array, retired: bool, shocks: Array) -> tuple[Array, ...]:
    """One step of workers or of retirees: x after it, the spending and risk aversion at its start, and what it earns.

    Wealth is held in constant shares, so it keeps above the floor and within the limit. What the step spends beyond
    its pay is set apart at the start, stays invested, and is spent evenly. What it saves comes in half at the start and
    half at the end.
    """
    life, problem, dt = plan.life, plan.life.problem, later - time
    rule, phase = plan.rule(np.full(len(x), time), x, retired, closely=False), life.phase(time, retired)
    if not dt:
        return x, rule.spending, rule.aversion, rule.value
    # Some wealth is kept, unless pay comes in. At the end of life, all is spent.
    most = phase.pay + x / dt * (1.0 if later == life.end or life.phase(later, retired).pay > 0 else 0.9)
    spent = np.maximum(most if later == life.end else np.minimum(rule.spending / life.unit, most), 1e-12)
    saved, drawn = np.maximum(phase.pay - spent, 0), np.maximum(spent - phase.pay, 0)
    aversion = plan.rule(np.full(len(x), time), x + saved * dt / 2, retired, closely=False).aversion
    premium, variance = premium_and_variance(plan.frontier, aversion)
    invested = np.maximum(x + (saved / 2 - drawn) * dt, 0) * (later < life.end)
    noise = np.sqrt(variance * dt) * shocks
    growth = np.exp((problem.r + premium - variance / 2) * dt + noise)
    first, last = (
        problem.preferences.value(phase.leisure * life.unit * np.maximum(one, 1e-12))
        for one in (spent, spent + drawn * (growth - 1))
    )
    utility = (first + np.exp(-problem.beta * dt) * last) * dt / 2
    utility -= problem.disutility * (not retired) * annuity(problem.beta, dt)
    # Ito's formula for V to second order. Its mean is 0 whatever the plan says.
    gain = noise + np.clip(1 - aversion, -30, 30) * (noise**2 - variance * dt) / 2
    hedge = np.where(x > 0, rule.y, 0) * life.unit * (invested + drawn * dt / 2) * gain
    return invested * growth + saved * dt / 2, life.unit * spent, aversion, utility - hedge


def follow(
    plan: WealthGrid, times: Array, wealth: float, count: int, random: np.random.Generator, early: bool = False
) -> Iterator[WealthStep]:
    """The last step is at the end of `times`, and earns the value there."""
    life, problem = plan.life, plan.life.problem
    x = np.full(count, plan.above_floor(times[0], np.array(wealth), plan.retired))
    retired, aversion, spending = np.full(count, plan.retired), np.full(count, np.inf), np.zeros(count)
    for time, later in zip(times, [*times[1:], times[-1]], strict=True):
        floors = [float(life.floor(time, one)) for one in (False, True)]
        leaving = np.flatnonzero(~retired)[_retire(plan, time, x[~retired], aversion[~retired], later - time, early)]
        leaving = leaving[(x[leaving] + floors[0] >= floors[1]) | (time >= problem.T)]
        x[leaving], retired[leaving] = np.maximum(x[leaving] + floors[0] - floors[1], 0), True
        held, earned = life.unit * (x + np.take(floors, retired)), np.zeros(count)
        shocks = random.standard_normal(count)
        for group, rows in ((False, ~retired), (True, retired)):
            if time < life.end and rows.any():
                found = _live(plan, time, later, x[rows], group, shocks[rows])
                x[rows], spending[rows], aversion[rows], earned[rows] = found
        earned *= np.exp(-problem.beta * (time - times[0]))
        yield WealthStep(float(time), held, spending.copy(), retired.copy(), aversion.copy(), earned)
