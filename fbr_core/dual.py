"""The dual stopping problem, min(G[v], v - g) = 0, and its closed forms.

z = log y, tau = theta^2 (T - t) / 2 in [0, L], G[v] = v_tau - v_zz + kappa v_z + rho v, g(z) = sum_j c_j exp(q_j z).
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from fbr_core.arrays import Array, Indices, Mask
from fbr_core.problem import Problem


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


class Dual:
    """The constants and closed forms of one problem. The last term of g is the floor, (c, q) = (-K, 1)."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        half_variance = problem.theta**2 / 2
        self.L = half_variance * problem.T
        self.rho = problem.beta / half_variance
        self.kappa = (problem.r - problem.beta) / half_variance + 1
        self.c, self.q = np.array([*problem.preferences.dual_terms, (-problem.K, 1.0)]).T
        # G[exp(q z)] = lam exp(q z). In this form the floor's is exactly 0 at r = 0.
        self.lam = self.q * (1 - self.q) + (problem.r * self.q + problem.beta * (1 - self.q)) / half_variance
        self.roots = self.positive_roots(self.c * self.lam)

    def positive_roots(self, coefficients: Array) -> Array:
        """The z at which sum_j coefficients_j exp(q_j z) changes sign. The q_j are evenly spaced."""
        powers = np.roots(coefficients[::-1])
        powers = powers[(powers.imag == 0) & (powers.real > 0)].real
        return np.sort(np.log(powers) / (self.q[1] - self.q[0]))

    def tau(self, time: Array | float) -> Array:
        return self.L * (1 - np.asarray(time) / self.problem.T)

    def reach(self, deviations: float) -> tuple[float, float]:
        """How far below and above a root of G[g] the solution can differ from the far field.

        The term exp(q z) sees z drift at 2q - kappa, and diffuse with variance 2 tau.
        """
        spread = deviations * np.sqrt(2 * self.L)
        drift = (2 * self.q - self.kappa) * self.L
        return spread + max(drift.max(), 0.0), spread + max(-drift.min(), 0.0)

    def terms(self, z: Array, tau: Array | float = 0.0) -> Array:
        """c_j exp(q_j z - lam_j tau), with j along a new first axis."""
        return np.array([c * np.exp(q * z - lam * tau) for c, q, lam in zip(self.c, self.q, self.lam, strict=True)])

    def _sum(self, terms: Array, stop: bool) -> DualValue:
        value, slope, curvature = np.einsum("dj,j...->d...", self.q ** np.arange(3)[:, None], terms)
        return DualValue(value, slope, curvature, np.full(value.shape, stop))

    def payoff(self, z: Array) -> DualValue:
        """g: stopping now."""
        return self._sum(self.terms(z), stop=True)

    def never_stop(self, tau: Array | float, z: Array) -> DualValue:
        """e: never stopping before T."""
        return self._sum(self.terms(z, tau), stop=False)

    def early_gain(self, tau: Array) -> Array:
        """The factors, a row for each tau, in g - e = sum_j factor_j exp(q_j z)."""
        return -self.c * np.expm1(-self.lam * tau[:, None])

    def source(self, z: Array) -> Array:
        """G[g]. Stopping can be optimal only where it is not negative."""
        return np.einsum("j,j...->...", self.lam, self.terms(z))

    def far_field(self, tau: Array, z: Array) -> DualValue:
        """max(g, e): a lower bound everywhere, and exact far from the roots of G[g]."""
        now, never = self.payoff(z), self.never_stop(tau, z)
        stop = now.value >= never.value
        value, slope, curvature = (np.where(stop, a, b) for a, b in zip(now[:3], never[:3], strict=True))
        return DualValue(value, slope, curvature, stop)

    def primal_size(self, tau: Array, z: Array) -> Array:
        """The size of the primal value v - v_z, by which errors are made relative."""
        growth = np.exp(np.maximum(-np.multiply.outer(self.lam, tau), 0))
        return np.einsum("j,j...->...", 1 - self.q, self.terms(z) * growth)

    def exercise_integral(self, tau: Array, z: Array, boundary: Array | float) -> Array:
        """E int_0^tau exp(-rho u) G[g](Z_u) 1{Z_u < boundary} du from Z_0 = z, and its two z derivatives.

        `boundary` is a constant, or its values at the times left, tau (1 - TIME_NODES), a row for each point.
        """
        u = tau[:, None] * TIME_NODES
        spread = np.sqrt(2 * u)
        total = np.zeros((3, len(z)))
        for term, q, lam in zip(self.terms(z[:, None], u), self.q, self.lam, strict=True):
            d = (boundary - z[:, None] - (2 * q - self.kappa) * u) / spread
            mass, density = ndtr(d), np.exp(-d * d / 2) / (np.sqrt(2 * np.pi) * spread)
            kernels = np.array([mass, q * mass - density, q * q * mass - (2 * q + d / spread) * density])
            total += lam * tau * ((kernels * term) @ TIME_WEIGHTS)
        return total

    def far_field_error(self, tau: Array, z: Array) -> Array:
        """A bound on v - max(g, e), from v <= e + E int G[g]^+ and v <= g + E int G[g]^-."""
        gain = self.payoff(z).value - self.never_stop(tau, z).value
        below = [np.zeros_like(z), *(self.exercise_integral(tau, z, root)[0] for root in self.roots), gain]
        pieces = np.diff(below, axis=0)
        return np.minimum(np.maximum(pieces, 0).sum(axis=0), np.maximum(-pieces, 0).sum(axis=0))
