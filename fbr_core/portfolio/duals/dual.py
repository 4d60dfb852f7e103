"""The dual stopping problem, min(G[v], v - g) = 0, and its closed forms.

z = log y, tau = theta^2 (T - t) / 2 in [0, L], and G[v] = v_tau - v_zz + kappa v_z + rho v, less any running reward.
The payoff g, the source G[g] and the value e of never stopping are each a sum over j of factor_j exp(q_j z).
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from fbr_core.basics.arrays import Array, Indices, Mask
from fbr_core.basics.roots import sign_changes
from fbr_core.portfolio.problems.objective import annuity
from fbr_core.portfolio.problems.preferences import Log
from fbr_core.portfolio.problems.problem import PortfolioProblem

# Below this, the market is taken to offer no premium: tau would stand still, so it counts years instead.
SMALLEST_SHARPE_RATIO = 1e-4


class DualValue(NamedTuple):
    """v, v_z and v_zz, and whether to stop there."""

    value: Array
    slope: Array
    curvature: Array
    stop: Mask

    def put(self, where: Mask | Indices, other: "DualValue") -> None:
        for mine, theirs in zip(self, other, strict=True):
            mine[where] = theirs


def _tanh_sinh(count: int) -> tuple[Array, Array]:
    """Nodes and weights on (0, 1) that tolerate a singularity at either end."""
    u, step = np.linspace(-3.0, 3.0, count, retstep=True)
    nodes = 1 / (1 + np.exp(-np.pi * np.sinh(u)))
    return nodes, step * np.pi * np.cosh(u) * nodes * nodes[::-1]


TIME_NODES, TIME_WEIGHTS = _tanh_sinh(121)


def by_term(values: Array, like: Array | float) -> Array:
    """One value for each term, shaped to stand along a new first axis of `like`."""
    return values.reshape(-1, *[1] * np.ndim(like))


class Dual:
    """The constants and closed forms of one problem. Arrays of factors and terms have j along a first axis.

    G[exp(q z)] = lam exp(q z), and G[g] has the factors `s`. With no last date nothing depends on tau, which is 1.
    """

    def __init__(self, problem: PortfolioProblem) -> None:
        self.problem, self.objective = problem, problem.objective
        objective, variance = self.objective, problem.drift.typical_variance
        # The Sharpe ratios at which the closed forms are taken: one vector, or a row for each point.
        self.drift, self.m = problem.drift, problem.drift.start
        self.riskless, self.endless = variance < SMALLEST_SHARPE_RATIO**2, math.isinf(problem.T)
        # tau for each year.
        self.pace = 1.0 if self.riskless else variance / 2
        self.L = 1.0 if self.endless else self.pace * problem.T
        self.rho = problem.beta / self.pace
        self.kappa = (problem.r - problem.beta + variance / 2) / self.pace
        self.q, self.rates = objective.q, objective.rates(problem.beta, problem.r, variance)
        self.lam = self.rates / self.pace
        self.s = objective.lump * self.lam + (objective.after - objective.before) / self.pace
        # The z of one unit of money.
        self.centre = float(objective.preferences.log_marginal(np.array(objective.unit)))
        self.roots = sign_changes(self.s, self.q, self.centre)
        # What each term of G[g] counts for in a size. The two powers that make a logarithm nearly cancel.
        self.sizes = np.ones_like(self.q)
        if isinstance(objective.preferences, Log) and self.s[:2].any():
            pair = (self.s * self.powers(np.array(self.centre)))[:2]
            self.sizes[:2] = min(1.0, (abs(pair.sum()) + abs(self.q[:2] @ pair)) / np.abs(pair).sum())

    def given(self, m: Array) -> "Dual":
        """The same at other Sharpe ratios. Those of a constant drift are always its own."""
        return self

    @property
    def leading_power(self) -> float:
        """The power of y to which utility, and so an error, is about in proportion."""
        return float(self.q[: len(self.objective.preferences.dual_terms)].mean())

    @property
    def one_signed(self) -> bool:
        """Has G[g] one sign everywhere? Then one always stops, or never."""
        return not len(self.roots)

    def tau(self, time: Array | float) -> Array:
        return self.L * (1 - np.asarray(time) / self.problem.T)

    def time(self, tau: Array | float) -> Array:
        return np.zeros_like(tau) if self.endless else self.problem.T * (1 - np.asarray(tau) / self.L)

    def years_left(self, tau: Array | float) -> Array:
        return np.full_like(tau, np.inf) if self.endless else np.asarray(tau) / self.pace

    def reach(self, deviations: float) -> tuple[float, float]:
        """How far below and above a root of G[g] the solution can differ from the far field.

        The term exp(q z) sees z drift at 2q - kappa, and diffuse with variance 2 tau.
        """
        spread = deviations * np.sqrt(2 * self.L)
        drift = (2 * self.q - self.kappa) * self.L
        return spread + max(drift.max(), 0.0), spread + max(-drift.min(), 0.0)

    def powers(self, z: Array) -> Array:
        return np.exp(by_term(self.q, z) * z)

    def factors(self, tau: Array, wait: Array | None = None) -> Array:
        """Those of stopping after exactly `wait` years, or of g, stopping now."""
        objective, rates = self.objective, by_term(self.rates, tau)
        total = by_term(objective.lump, tau)
        with np.errstate(invalid="ignore", over="ignore"):
            if objective.spends:
                life = objective.end - self.time(tau) - (0.0 if wait is None or math.isinf(objective.end) else wait)
                total = total + _times(by_term(objective.after, tau), annuity(rates, np.maximum(life, 0)))
            if wait is None:
                return total
            total = _times(total, np.exp(-np.where(rates == 0, 0, rates * wait)))
            return total + _times(by_term(objective.before, tau), annuity(rates, wait)) if objective.spends else total

    def total(self, factors: Array, z: Array, stop: bool) -> DualValue:
        value, slope, curvature = np.einsum("dj,j...->d...", self.q ** np.arange(3)[:, None], factors * self.powers(z))
        return DualValue(value, slope, curvature, np.full(value.shape, stop))

    def payoff(self, tau: Array, z: Array) -> DualValue:
        """g: stopping now."""
        return self.total(self.factors(tau), z, stop=True)

    def never_stop(self, tau: Array, z: Array) -> DualValue:
        """e: never stopping before T."""
        return self.total(self.factors(tau, self.years_left(tau)), z, stop=False)

    def early_gain(self, tau: Array) -> Array:
        """The factors of g - e, a row for each tau."""
        return self.s * annuity(self.lam, tau[:, None])

    def sources(self, z: Array) -> Array:
        """The terms of G[g]."""
        return by_term(self.s, z) * self.powers(z)

    def source_roots(self) -> Array:
        return self.roots

    def source(self, z: Array) -> Array:
        """G[g]. Stopping can be optimal only where it is not negative."""
        return self.sources(z).sum(axis=0)

    def far_field(self, tau: Array, z: Array) -> DualValue:
        """max(g, e): a lower bound everywhere, and exact far from the roots of G[g]."""
        now, never = self.payoff(tau, z), self.never_stop(tau, z)
        stop = now.value >= never.value
        if not self.s.any():
            stop = np.zeros_like(stop)  # Nothing is gained by stopping early, so one does not.
        value, slope, curvature = (np.where(stop, a, b) for a, b in zip(now[:3], never[:3], strict=True))
        return DualValue(value, slope, curvature, stop)

    def primal_size(self, tau: Array, z: Array) -> Array:
        """The size by which errors are made relative: of the value v - v_z, or else of y (wealth - floor)."""
        weights = 1 - self.q if self.objective.by_value else np.abs(self.q) * (self.q != 1)
        larger = np.maximum(np.abs(self.factors(tau)), np.abs(self.factors(tau, self.years_left(tau))))
        return np.einsum("j,j...->...", weights, larger * self.powers(z))

    def error_scale(self, time: Array, wealth: Array, value: Array, y: Array) -> Array:
        """What an error of the value is divided by. A value that can be 0 is replaced by the worth of wealth."""
        return value if self.objective.by_value else y * (wealth - self.problem.floor(time))

    def guess(self, tau: Array, cushion: Array) -> Array:
        """Roughly the z of this much wealth above the floor: it is spent over the years that remain."""
        if self.objective.spends:
            years = self.primal_size(tau, np.full_like(tau, self.centre)) / np.exp(self.centre) / self.objective.unit
            cushion = cushion / years
        return self.objective.preferences.log_marginal(cushion)

    def consumption(self, z: Array, stop: Mask) -> Array:
        """Minus the derivative in y of the running utility."""
        rewards = np.where(stop, by_term(self.objective.after, z), by_term(self.objective.before, z))
        return -np.einsum("j,j...->...", self.q[:-1], (rewards * self.powers(z))[:-1]) * np.exp(-z)

    def exercise_integral(self, tau: Array, z: Array, boundary: Array | float) -> Array:
        """E int_0^tau exp(-rho u) G[g](Z_u) 1{Z_u < boundary} du from Z_0 = z, and its two z derivatives.

        `boundary` is a constant, or its values at the times left, tau (1 - TIME_NODES), a row for each point.
        """
        u = tau[:, None] * TIME_NODES
        spread = np.sqrt(2 * u)
        total = np.zeros((3, len(z)))
        for s, q, lam in zip(self.s, self.q, self.lam, strict=True):
            d = (boundary - z[:, None] - (2 * q - self.kappa) * u) / spread
            mass, density = ndtr(d), np.exp(-d * d / 2) / (np.sqrt(2 * np.pi) * spread)
            kernels = np.array([mass, q * mass - density, q * q * mass - (2 * q + d / spread) * density])
            total += s * tau * ((kernels * np.exp(q * z[:, None] - lam * u)) @ TIME_WEIGHTS)
        return total

    def far_field_error(self, tau: Array, z: Array) -> Array:
        """A bound on v - max(g, e), from v <= e + E int G[g]^+ and v <= g + E int G[g]^-."""
        gain = (self.early_gain(tau).T * self.powers(z)).sum(axis=0)
        below = [np.zeros_like(z), *(self.exercise_integral(tau, z, root)[0] for root in self.roots), gain]
        pieces = np.diff(below, axis=0)
        return np.minimum(np.maximum(pieces, 0).sum(axis=0), np.maximum(-pieces, 0).sum(axis=0))

    def paper_interval(self, half_width: float) -> tuple[float, float]:
        """The paper's (-C_z, C_z), moved with the unit of money. Other problems stretch it over their usual wealth."""
        centre, stretch = self.centre - float(self.objective.preferences.log_marginal(np.array(1.0))), 1.0
        if not self.objective.by_value:
            ends = self.guess(np.full(2, self.L), self.objective.default_wealth[[-1, 0]] - self.problem.floor(0.0))
            centre, stretch = float(ends.mean()), max(0.55 * float(np.ptp(ends)), 0.5)
        return centre - stretch * half_width, centre + stretch * half_width


def _times(reward: Array, factor: Array) -> Array:
    """A reward of 0 is worth 0, even for ever."""
    return np.where(reward == 0, 0.0, reward * factor)
