"""What following a plan is like: when one stops, and what becomes of wealth."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from fbr_core.basics.errors import InputError
from fbr_core.basics.stop_times import DATES, OVERSHOOT, QUANTILES, StopTimes, stop_times
from fbr_core.portfolio.answers.solution import PortfolioSolution
from fbr_core.portfolio.problems.drift import DualPaths
from fbr_core.portfolio.wealth.paths import follow, last_date, step_times
from fbr_core.portfolio.wealth.solution import WealthGrid

if TYPE_CHECKING:
    import pandas as pd

STEPS_BETWEEN_DATES = 4


@dataclass(frozen=True)
class Outlook(StopTimes):
    """From `start_wealth` at `times[0]`. Dates are years from now, as everywhere.

    For each of the `quantiles`, `wealth` has a row over `times`. An investor who has stopped keeps the wealth of that
    moment, and a retiree goes on investing and spending. `spending` has the same rows, and is None for an investor.
    """

    start_wealth: float
    wealth: list[list[float]]
    spending: list[list[float]] | None = None

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each date, with the chance of having stopped and the quantiles of wealth and spending."""
        import pandas as pd

        columns = {"time": self.times, "stopped": self.stopped}
        for name, rows in (("wealth", self.wealth), ("spending", self.spending or [])):
            columns |= {f"{name} {share:.0%}": row for share, row in zip(self.quantiles, rows, strict=False)}
        return pd.DataFrame(columns)


def usual_paths(solution: PortfolioSolution) -> int:
    return 2000 if solution.problem.drift.moves else 10_000


def simulate_outlook(solution: PortfolioSolution, time: float, wealth: float, paths: int, seed: int) -> Outlook:
    """The drift starts at the one that `solution` is given."""
    problem, start = solution.problem, solution.evaluate(time, wealth)
    time = float(start.time)
    if time == problem.T:
        raise InputError(f"there is no outlook from the last date, T = {problem.T:g}")
    plan, random = solution.to_follow(time, wealth), np.random.default_rng(seed)
    if isinstance(plan, WealthGrid):
        return _in_wealth(plan, time, wealth, paths, random)
    dual, between = plan.dual, 2 if problem.drift.moves else STEPS_BETWEEN_DATES
    times, dt = np.linspace(time, min(problem.T, time + problem.span), DATES * between + 1, retstep=True)
    z, held = np.full(paths, np.log(plan.evaluate(time, wealth).dual)), np.full(paths, wealth)
    stop_time, m = np.full(paths, time if start.stop else np.inf), np.tile(dual.m, (paths, 1))
    rows, spent = [np.full(len(QUANTILES), wealth)], [np.full(len(QUANTILES), start.consumption)]
    for step, now in enumerate(times[1:], 1):
        m, z, _ = dual.drift.walk(DualPaths(m, z), now - dt, dt, random)
        going, tau = np.flatnonzero(np.isinf(stop_time)), np.full(paths, dual.tau(now))
        shift, here = OVERSHOOT * np.linalg.norm(m[going], axis=1) * np.sqrt(dt), plan.given(m[going])
        stops = np.any([here.dual_value(tau[going], z[going] + side).stop for side in (-shift, shift)], axis=0)
        stop_time[going[stops]] = now if now == problem.T else now - dt / 2
        shown = step % between == 0
        read = going if shown else going[stops]
        held[read] = plan.given(m[read]).wealth_at(tau[0], z[read])
        if shown and dual.objective.spends:
            stopped = np.isfinite(stop_time)
            held[stopped] = plan.given(m[stopped]).stopping_wealth(tau[0], z[stopped])
            spent.append(np.quantile(dual.consumption(z, stopped), QUANTILES))
        rows += [np.quantile(held, QUANTILES)] if shown else []
    summary = stop_times(stop_time, times[::between], problem.T)
    spending = np.transpose(spent).tolist() if dual.objective.spends else None
    return Outlook(**summary, start_wealth=wealth, wealth=np.transpose(rows).tolist(), spending=spending)


def _in_wealth(plan: WealthGrid, time: float, wealth: float, paths: int, random: np.random.Generator) -> Outlook:
    """To the end of life."""
    times, dates = (
        step_times(plan, time, 2 * STEPS_BETWEEN_DATES * DATES),
        np.linspace(time, last_date(plan, time), DATES + 1),
    )
    shown = np.abs(times[:, None] - dates).argmin(axis=0)
    stop_time, rows, last = np.full(paths, np.inf), [], plan.life.problem.T
    for i, step in enumerate(follow(plan, times, wealth, paths, random, early=True)):
        stop_time[step.retired & np.isinf(stop_time)] = (
            last if step.time == last else times[max(i - 1, 0) : i + 1].mean()
        )
        if i in shown:
            rows.append(np.quantile([step.wealth, step.spending], QUANTILES, axis=1))
    held, spent = np.transpose(rows).tolist()
    return Outlook(
        **stop_times(stop_time, times[shown], plan.problem.T), start_wealth=wealth, wealth=held, spending=spent
    )
