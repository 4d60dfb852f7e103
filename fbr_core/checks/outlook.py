"""What following a plan is like: when one stops, and what becomes of wealth."""

from dataclasses import dataclass

import numpy as np

from fbr_core.errors import InputError
from fbr_core.solution import Solution

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
DATES = 50
STEPS_BETWEEN_DATES = 4
# A path can cross a boundary and return between two steps. Moving the boundary nearer by this many deviations of a
# step makes up for it (Broadie, Glasserman and Kou, Mathematical Finance 7(4), 1997).
OVERSHOOT = 0.5826


@dataclass(frozen=True)
class Outlook:
    """From `start_wealth` at `times[0]`. Dates are years from now, as everywhere.

    `stopped` is the chance of having stopped by each of `times`, with a standard error of at most `standard_error`.
    Everyone stops at T, so `stopped_early` gives the chance of stopping before it. For each of the `quantiles`,
    `stop_time` has a date, None if it lies beyond `times`, and `wealth` a row over `times`. An investor who has
    stopped keeps the wealth of that moment, and a retiree goes on investing and spending.
    """

    start_wealth: float
    paths: int
    times: list[float]
    stopped: list[float]
    stopped_early: float
    standard_error: float
    quantiles: list[float]
    stop_time: list[float | None]
    wealth: list[list[float]]


def simulate_outlook(solution: Solution, time: float, wealth: float, paths: int, seed: int) -> Outlook:
    problem, start = solution.problem, solution.evaluate(time, wealth)
    time, theta = float(start.time), problem.theta
    if time == problem.T:
        raise InputError(f"there is no outlook from the last date, T = {problem.T:g}")
    plan, random = solution.to_follow(time, wealth), np.random.default_rng(seed)
    dual = plan.dual
    times, dt = np.linspace(time, min(problem.T, time + problem.span), DATES * STEPS_BETWEEN_DATES + 1, retstep=True)
    z, held = np.full(paths, np.log(plan.evaluate(time, wealth).dual)), np.full(paths, wealth)
    stop_time, shift = np.full(paths, time if start.stop else np.inf), OVERSHOOT * abs(theta) * np.sqrt(dt)
    rows = [np.full(len(QUANTILES), wealth)]
    for step, now in enumerate(times[1:], 1):
        z += (problem.beta - problem.r - theta**2 / 2) * dt - theta * np.sqrt(dt) * random.standard_normal(paths)
        going, tau = np.flatnonzero(np.isinf(stop_time)), np.full(paths, dual.tau(now))
        stops = np.any([plan.dual_value(tau[going], z[going] + side).stop for side in (-shift, shift)], axis=0)
        stop_time[going[stops]] = now if now == problem.T else now - dt / 2
        shown = step % STEPS_BETWEEN_DATES == 0
        read = going if shown else going[stops]
        held[read] = plan.wealth_at(tau[0], z[read])
        if shown and dual.objective.spends:
            stopped = np.isfinite(stop_time)
            held[stopped] = -dual.payoff(tau[stopped], z[stopped]).slope * np.exp(-z[stopped])
        rows += [np.quantile(held, QUANTILES)] if shown else []
    dates = times[::STEPS_BETWEEN_DATES]
    chances, early = (stop_time[:, None] <= dates).mean(axis=0), float(np.mean(stop_time < problem.T))
    when = [float(x) if np.isfinite(x) else None for x in np.quantile(stop_time, QUANTILES, method="inverted_cdf")]
    error = float(np.sqrt((chances * (1 - chances)).max() / paths))
    return Outlook(
        wealth,
        paths,
        dates.tolist(),
        chances.tolist(),
        early,
        error,
        list(QUANTILES),
        when,
        np.transpose(rows).tolist(),
    )
