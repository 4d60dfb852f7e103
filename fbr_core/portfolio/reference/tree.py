"""The binomial tree (BTM): equal probabilities on a lattice that follows the drift, so it is valid in any market."""

from collections.abc import Callable

import numpy as np

from fbr_core.basics.arrays import Array
from fbr_core.basics.compiled import compiled
from fbr_core.portfolio.answers.points import Answers
from fbr_core.portfolio.answers.solution import PortfolioSolution
from fbr_core.portfolio.duals.dual import DualValue
from fbr_core.portfolio.problems.problem import PortfolioProblem
from fbr_core.portfolio.reference.called_in_wealth import CalledInWealth
from fbr_core.portfolio.reference.finite_difference import FiniteDifference


@compiled(fastmath=True)
def _roll_back(values: Array, by_step: Array, by_node: Array, half_discount: float) -> None:
    """In place. Exercise at step n and node i is worth sum_j by_step[n, j] by_node[j, i], over four terms."""
    first, second, third, fourth = by_node[0], by_node[1], by_node[2], by_node[3]
    for n in range(len(by_step) - 2, -1, -1):
        a, b, c, d = by_step[n, 0], by_step[n, 1], by_step[n, 2], by_step[n, 3]
        if c == 0 and d == 0:
            for i in range(n + 3):
                values[i] = max(half_discount * (values[i] + values[i + 1]), a * first[i] + b * second[i])
        else:
            for i in range(n + 3):
                exercise = a * first[i] + b * second[i] + c * third[i] + d * fourth[i]
                values[i] = max(half_discount * (values[i] + values[i + 1]), exercise)


def roll_back(
    z: float, tau: float, kappa: float, rho: float, q: Array, factors: Array, terminal: Callable[[Array], Array]
) -> tuple[Array, float]:
    """Values at z - spacing, z and z + spacing, and the spacing.

    Exercise after n steps pays sum_j factors[n, j] exp(q_j z); `factors` has a row for every step and for the start.
    """
    steps = len(factors) - 1
    jump, drift = np.sqrt(2 * tau / steps), -kappa * tau / steps
    nodes = jump * (2 * np.arange(steps + 3) - steps - 2)
    centres = z + drift * np.arange(steps + 1) + jump * np.arange(steps, -1, -1)
    by_step, by_node = np.zeros((steps + 1, 4)), np.zeros((4, steps + 3))
    with np.errstate(over="ignore"):
        by_step[:, : len(q)], by_node[: len(q)] = factors * np.exp(centres[:, None] * q), np.exp(q[:, None] * nodes)
    # The tiny constant keeps the roll-back out of slow subnormal numbers.
    values = terminal(centres[-1] + nodes) + 1e-200
    _roll_back(values, by_step, by_node, np.exp(-rho * tau / steps) / 2)
    return values[:3], 2 * jump


class Tree(CalledInWealth):
    """One tree for each dual point. It carries v - e, so the part known in closed form has no lattice error."""

    root_tolerance = 1e-5
    boundary_scan = 60

    def __init__(self, problem: PortfolioProblem, steps: int = 2000) -> None:
        super().__init__(problem)
        self.steps = steps

    def _dual_value(self, tau: Array, z: Array) -> DualValue:
        dual = self.dual
        result = dual.never_stop(tau, z)
        for i in range(len(z)):
            gain = dual.early_gain(np.linspace(tau[i], 0, self.steps + 1))
            (down, here, up), spacing = roll_back(z[i], tau[i], dual.kappa, dual.rho, dual.q, gain, np.zeros_like)
            result.value[i] += here
            result.slope[i] += (up - down) / (2 * spacing)
            result.curvature[i] += (up - 2 * here + down) / spacing**2
            now = gain[0] * np.exp(dual.q * z[i])
            result.stop[i] = here <= now.sum() + 1e-12 * np.abs(now).sum() and now.any()
        return result

    def _waiting(self, time: Array, wealth: Array) -> Answers:
        answers, now = PortfolioSolution._answer(self, time, wealth, "root"), self.stopping_after(time, wealth)
        # The value is a minimum over z, and next to a boundary the lattice's slopes can miss it.
        z, can = np.log(now.y[now.stop]), now.stop
        nearer = self.dual_value(self.dual.tau(time[can]), z).value + wealth[can] * np.exp(z)
        answers.value[can] = np.minimum(answers.value[can], nearer)
        return answers

    def to_follow(self, time: float, wealth: float) -> PortfolioSolution:
        """A tree for each step of each path would take days."""
        return FiniteDifference(self.problem)
