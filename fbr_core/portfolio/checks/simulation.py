"""The self-consistency checks: does following a solution earn the value that it claims?"""

from dataclasses import dataclass

import numpy as np

from fbr_core.basics.arrays import Array, Mask, chunks
from fbr_core.basics.errors import InputError, SolverError
from fbr_core.portfolio.answers.solution import PortfolioSolution
from fbr_core.portfolio.checks.paths import Paths
from fbr_core.portfolio.duals.dual import Dual
from fbr_core.portfolio.problems.problem import PortfolioProblem
from fbr_core.scoring.simulation import Simulation, pooled
from fbr_core.settings import CheckSettings

CHECKS = ("wealth", "control")
# Random numbers belong to (seed, block), so no result depends on how seeds or wealth points are shared out.
BLOCK_PATHS = 1024
BLOCK_WEALTHS = 10
STANDARD_ERRORS = 4.0
# A plan that spends runs for decades, and each step costs more; with a moving drift, far more.
MOST_STEPS, MOST_SPENDING_STEPS, MOST_MOVING_STEPS = 2000, 500, 160


def require_papers_problem(problem: PortfolioProblem, wealth: Array) -> None:
    if not problem.objective.classic or problem.span != problem.T or problem.drift.moves:
        raise InputError(
            "checks.protocol: the paper's protocol covers investment with K and gamma above 0 "
            "and a finite T, with a constant drift"
        )
    if wealth.min() <= problem.K:
        raise InputError("checks.protocol: the paper's protocol steps log(X - K), so it needs wealth above K")


def simulate(
    solution: PortfolioSolution,
    wealth: Array,
    options: CheckSettings,
    seed: int,
    as_printed: bool = False,
    time: float = 0.0,
) -> Simulation:
    """Both checks from `time`, for one seed. Memory does not grow with the number of paths."""
    problem = solution.problem
    if as_printed:
        require_papers_problem(problem, wealth)
    start, steps = solution.evaluate(time, wealth), step_count(problem, options)
    scale = solution.dual.error_scale(start.time, wealth, start.value, start.dual)
    total: list[Simulation] = []
    for index, block in enumerate(chunks(options.paths, BLOCK_PATHS)):
        count, left, below = block.stop - block.start, 0, 0
        moments = np.empty((4, len(CHECKS), len(wealth)))
        for part in chunks(len(wealth), 1 if solution.dual.riskless else BLOCK_WEALTHS):
            plan = solution.to_follow(time, wealth[part.start])
            paths = Paths(
                plan, np.log(start.dual[part]), wealth[part], count, steps, time, min(problem.T, time + problem.span)
            )
            outcome = (paths.as_printed if as_printed else paths.corrected)(np.random.default_rng([seed, index]))
            for row, hedge in ((0, options.control_variate * outcome.hedge), (2, 0.0)):
                earned = (outcome.utility - hedge).reshape(len(CHECKS), -1, count) - start.value[part, None]
                earned /= scale[part, None]
                moments[row : row + 2, :, part] = earned.mean(axis=2), earned.std(axis=2, ddof=min(1, count - 1))
            left, below = left + int(outcome.left_domain.sum()), below + int(outcome.below_floor.sum())
        if not np.isfinite(moments).all():
            raise SolverError("the simulation met values that are not finite")
        total = [pooled([*total, Simulation(count, left, below, *moments.tolist())])]
    return total[0]


def _fastest_rate(problem: PortfolioProblem) -> float:
    """Discounting, interest and the variance of wealth, over the whole horizon."""
    power = max(1.0, *(-q for _, q in problem.preferences.dual_terms))
    return (problem.beta + abs(problem.r) + power * problem.drift.typical_variance) * problem.span


def step_count(problem: PortfolioProblem, options: CheckSettings) -> int:
    """The setting, or else the paper's 100, raised where rates are high or drift sweeps paths across a boundary."""
    dual = Dual(problem)
    sweep = 0.0 if dual.riskless else dual.kappa**2 * dual.pace * problem.span
    most = MOST_MOVING_STEPS if dual.drift.moves else MOST_SPENDING_STEPS if dual.objective.spends else MOST_STEPS
    return options.steps or int(np.clip(max(500 * _fastest_rate(problem), 50 * sweep), 100, most))


@dataclass(frozen=True)
class Verdict:
    """`step_bias` and `consistent` have a row for each check and a column for each wealth."""

    simulation: Simulation
    step_bias: Array
    consistent: Mask


def judge(solution: PortfolioSolution, wealth: Array, options: CheckSettings, seed: int, time: float = 0.0) -> Verdict:
    """Is what is earned within four standard errors and the step bias of what is claimed?

    The bias is measured by a second run on four times longer steps: a bias of order sqrt(dt) or better at least
    doubles there, while a fault of the solution stays as it is. A quarter of a step's worth of the rates is added.
    """
    steps = step_count(solution.problem, options)
    fine = simulate(solution, wealth, options, seed, time=time)
    coarse = simulate(solution, wealth, options.model_copy(update={"steps": max(steps // 4, 1)}), seed, time=time)
    bias = np.abs(np.subtract(coarse.mean, fine.mean)) + _fastest_rate(solution.problem) / (4 * steps)
    return Verdict(fine, bias, np.abs(fine.mean) <= STANDARD_ERRORS * fine.standard_error + bias)
