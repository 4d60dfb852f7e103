"""The global closed-form approximation (GCA) of a single free boundary, and two ways to value it.

    z(tau) = z0 - (z0 - z_inf) sqrt(1 - exp(-b tau)),   b = 4 A^2 / (z0 - z_inf)^2

This is a reconstruction from the short-time law and the perpetual boundary; see docs/method.md.
"""

import warnings

import numpy as np

from fbr_core.basics.arrays import Array, Indices, Mask, chunks
from fbr_core.basics.compiled import compiled
from fbr_core.basics.errors import AccuracyWarning, InputError
from fbr_core.basics.roots import sign_changes
from fbr_core.portfolio.answers.points import Answers
from fbr_core.portfolio.answers.solution import PortfolioSolution
from fbr_core.portfolio.duals.dual import TIME_NODES, DualValue
from fbr_core.portfolio.problems.problem import PortfolioProblem
from fbr_core.portfolio.reference.called_in_wealth import CalledInWealth
from fbr_core.portfolio.reference.finite_difference import FiniteDifference

MISFIT_POWER = 4
MONTE_CARLO_STEPS = 100
MONTE_CARLO_BUMP = 0.02
# So far above the boundary in z, wealth is at its floor.
MONTE_CARLO_REACH = 50.0


class Gca(CalledInWealth):
    """Valued by the early-exercise integral. Raises `InputError` unless the market has exactly one boundary."""

    def __init__(self, problem: PortfolioProblem, a: float = 0.4517233) -> None:
        super().__init__(problem)
        dual = self.dual
        if not dual.objective.classic:
            raise InputError(
                "GCA covers investment with K and gamma above 0, as in the paper, and no other; use fd or btm"
            )
        if len(dual.roots) != 1:
            found = "two free boundaries" if len(dual.roots) else "no free boundary"
            raise InputError(f"GCA needs exactly one free boundary, and this market has {found}; use fd or btm")
        decay = (dual.kappa - np.sqrt(dual.kappa**2 + 4 * dual.rho)) / 2
        perpetual = sign_changes(dual.objective.lump * (dual.q - decay), dual.q, dual.centre)
        if dual.lam[0] <= 0 or not (perpetual < dual.roots[0]).any():
            raise InputError(
                "GCA needs a perpetual boundary, and this market has none: with no horizon, waiting would be worth "
                "an unbounded amount; use fd or btm"
            )
        self.start, self.limit = float(dual.roots[0]), float(perpetual[0])
        self._speed = 4 * a**2 / (self.start - self.limit) ** 2

    def boundary(self, tau: Array) -> Array:
        """One stops at or below this z."""
        return self.start - (self.start - self.limit) * np.sqrt(-np.expm1(-self._speed * tau))

    def _dual_value(self, tau: Array, z: Array) -> DualValue:
        result = self.dual.payoff(tau, z)
        waiting = z > self.boundary(tau)
        result.put(waiting, self._waiting_value(tau[waiting], z[waiting]))
        return result

    def _calls(self, tau: Array, z: Array) -> Mask:
        return (z <= self.boundary(tau)) | (tau == 0)

    def _stops(self, tau: float, z: Array) -> Mask:
        return self._calls(np.full_like(z, tau), z)

    def _transformed(self, time: Array, wealth: Array) -> Answers:
        """From the waiting side of the boundary, even where the slope jumps there."""
        tau = self.dual.tau(time)
        z = np.maximum(self._minimise(time, wealth, "root")[0], self.boundary(tau) + 1e-4)
        return Answers.at(z, self._waiting_value(tau, z), wealth)

    def _waiting(self, time: Array, wealth: Array) -> Answers:
        """The boundary is not quite right, so waiting misses the value of stopping there. That misfit is faded out."""
        answers, (times, index) = self._transformed(time, wealth), np.unique(time, return_inverse=True)
        z, floor = self.boundary(self.dual.tau(times)), self.problem.floor(time)
        edge = -self.dual.payoff(self.dual.tau(times), z).slope * np.exp(-z)
        misfit = self._transformed(times, edge).value - self.stopping_after(times, edge).value
        fade = np.minimum((wealth - floor) / (edge[index] - floor), 1) ** MISFIT_POWER
        return answers._replace(value=answers.value - misfit[index] * fade)

    def to_follow(self, time: float, wealth: float) -> PortfolioSolution:
        """An integral for each step of each path would take minutes."""
        return FiniteDifference(self.problem)

    def _waiting_value(self, tau: Array, z: Array) -> DualValue:
        result = self.dual.never_stop(tau, z)
        for part in chunks(len(z), 256):
            premium = self.dual.exercise_integral(tau[part], z[part], self.boundary(tau[part, None] * TIME_NODES[::-1]))
            for total, extra in zip(result[:3], premium, strict=True):
                total[part] += extra
        return result


@compiled()
def _first_passage(walks: Array, barrier: Array) -> Indices:
    """For each walk, the first step at or below the barrier, or the last step."""
    steps = np.full(len(walks), len(barrier) - 1)
    for path in range(len(walks)):
        for n in range(len(barrier)):
            if walks[path, n] <= barrier[n]:
                steps[path] = n
                break
    return steps


class MonteCarloGca(Gca):
    """Valued as in the paper: simulation, central differences and bisection. All points share their paths."""

    root_tolerance = 1e-4
    smooth = False

    def __init__(self, problem: PortfolioProblem, a: float = 0.4517233, paths: int = 10_000) -> None:
        super().__init__(problem, a)
        shocks = np.random.default_rng(0).standard_normal((paths, MONTE_CARLO_STEPS))
        self._walks = np.pad(shocks.cumsum(axis=1), ((0, 0), (1, 0))) / np.sqrt(MONTE_CARLO_STEPS)
        self._by_integral = Gca(problem, a)

    def _waiting(self, time: Array, wealth: Array) -> Answers:
        """The paths have a floor of their own, off by their sampling error. No z matches a wealth below it."""
        tau = self.dual.tau(time)
        far = self.boundary(tau) + MONTE_CARLO_REACH
        lost = wealth <= -self._waiting_value(tau, far).slope * np.exp(-far)
        answers = Answers.empty(len(time))
        if lost.any():
            warnings.warn(
                f"gca's {len(self._walks)} paths are too few to tell wealth {wealth[lost].max():.6g} from the floor, "
                "so its integral stands in for them there; raise reference.gca_paths",
                AccuracyWarning,
                stacklevel=2,
            )
            answers.put(lost, self._by_integral._waiting(time[lost], wealth[lost]))
        if not lost.all():
            answers.put(~lost, super()._waiting(time[~lost], wealth[~lost]))
        return answers

    def _simulate(self, tau: float, z: float) -> float:
        elapsed, spread = np.linspace(0, tau, MONTE_CARLO_STEPS + 1), np.sqrt(2 * tau)
        centre = z - self.dual.kappa * elapsed
        step = _first_passage(self._walks, (self.boundary(tau - elapsed) - centre) / spread)
        end = centre[step] + spread * self._walks[np.arange(len(step)), step]
        return float(
            np.mean(np.exp(-self.dual.rho * elapsed[step]) * (self.dual.objective.lump @ self.dual.powers(end)))
        )

    def _waiting_value(self, tau: Array, z: Array) -> DualValue:
        bump = MONTE_CARLO_BUMP
        down, here, up = (
            np.array([self._simulate(*point) for point in zip(tau, z + shift, strict=True)])
            for shift in (-bump, 0, bump)
        )
        return DualValue(here, (up - down) / (2 * bump), (up - 2 * here + down) / bump**2, np.zeros(len(z), dtype=bool))
