"""The dual's closed forms when the drift moves. Each factor then depends on m, which `given` supplies."""

from copy import copy
from typing import NamedTuple

import numpy as np

from fbr_core.basics.arrays import Array
from fbr_core.basics.roots import sign_changes
from fbr_core.portfolio.duals.dual import Dual
from fbr_core.portfolio.problems.drift import MovingDrift
from fbr_core.portfolio.problems.objective import annuity
from fbr_core.portfolio.problems.problem import PortfolioProblem

NODES = 24


class Expected(NamedTuple):
    """A function of m at each point, and its gradient."""

    value: Array
    gradient: Array


class MovingDual(Dual):
    """The constants of `Dual` are those of the typical |m|^2. They set scales, and no answer depends on them."""

    drift: MovingDrift

    def given(self, m: Array) -> "MovingDual":
        twin = copy(self)
        twin.m = m
        return twin

    def states(self, count: int) -> Array:
        return np.ascontiguousarray(np.broadcast_to(self.m, (count, len(self.drift.start))))

    def _expected(self, q: float, tau: Array, years: Array, summed: bool) -> Expected:
        if self.m.ndim == 1 and len(tau) > 1 and np.ptp(tau) == 0 == np.ptp(years):
            value, gradient = self._expected(q, tau[:1], years[:1], summed)
            return Expected(np.repeat(value, len(tau)), np.repeat(gradient, len(tau), axis=0))
        m = self.states(len(tau))
        if q in (0, 1):
            rate = self.problem.r if q else self.problem.beta
            return Expected(annuity(rate, years) if summed else np.expm1(-rate * years), np.zeros_like(m))
        nodes, weights = self.drift.nodes(years, NODES) if summed else (years[:, None].copy(), np.ones((len(m), 1)))
        value, gradient = self.drift.excess(float(q), self.time(tau), m, nodes, weights)
        return Expected(value + summed * years, gradient)

    def excess(self, q: float, tau: Array, years: Array) -> Expected:
        """E[exp(-beta u) (Y_u / y)^q] - 1 at u = years."""
        return self._expected(q, tau, years, False)

    def annuity(self, q: float, tau: Array, years: Array) -> Expected:
        """int_0^years E[exp(-beta u) (Y_u / y)^q] du"""
        return self._expected(q, tau, years, True)

    def factors_and_gradients(self, tau: Array, wait: Array | None = None) -> tuple[Array, Array]:
        objective = self.objective
        values = np.outer(objective.lump, np.ones(len(tau)))
        gradients = np.zeros((*values.shape, len(self.drift.start)))
        for j, q in enumerate(self.q):
            parts = [(objective.after[j], self.annuity, np.maximum(objective.end - self.time(tau), 0))]
            if wait is not None:
                parts += [
                    (objective.lump[j], self.excess, wait),
                    (objective.before[j] - objective.after[j], self.annuity, wait),
                ]
            for reward, function, years in parts:
                if reward:
                    value, gradient = function(q, tau, years)
                    values[j] += reward * value
                    gradients[j] += reward * gradient
        return values, gradients

    def factors(self, tau: Array, wait: Array | None = None) -> Array:
        return self.factors_and_gradients(np.ravel(tau), None if wait is None else np.ravel(wait))[0].reshape(
            len(self.q), *np.shape(tau)
        )

    def gain_factors(self, tau: Array) -> Array:
        """Those of g - e."""
        objective, years = self.objective, self.years_left(tau)
        rewards = zip(self.q, objective.lump, objective.after - objective.before, strict=True)
        return np.array(
            [
                -lump * self.excess(q, tau, years).value if lump else flow * self.annuity(q, tau, years).value
                for q, lump, flow in rewards
            ]
        )

    def drift_slopes(self, tau: Array, z: Array, wait: Array | None = None) -> tuple[Array, Array]:
        """The derivatives in m, and in z and m, of stopping after `wait` years or now."""
        terms = self.factors_and_gradients(tau, wait)[1] * self.powers(z)[..., None]
        return terms.sum(axis=0), np.einsum("j,jpn->pn", self.q, terms)

    def source_factors(self) -> tuple[Array, Array]:
        """Those of G[g], in years, are the first plus the second times |m|^2."""
        objective, still = self.objective, self.objective.rates(self.problem.beta, self.problem.r, 0.0)
        return objective.lump * still + objective.after - objective.before, objective.lump * self.q * (1 - self.q) / 2

    def sources(self, z: Array) -> Array:
        fixed, by_variance = self.source_factors()
        factors = fixed[:, None] + by_variance[:, None] * np.sum(self.m * self.m, axis=-1)
        return (factors * self.powers(np.ravel(z))).reshape(len(self.q), *np.shape(z)) / self.pace

    def source_roots(self) -> Array:
        fixed, by_variance = self.source_factors()
        return sign_changes(fixed + by_variance * (self.m @ self.m), self.q, self.centre)

    @property
    def one_signed(self) -> bool:
        """Has G[g] one sign at every z and m? Then one always stops, or never."""
        factors = np.concatenate(self.source_factors())
        return bool((factors >= 0).all() or (factors <= 0).all())


def dual_of(problem: PortfolioProblem) -> Dual:
    return MovingDual(problem) if problem.drift.moves else Dual(problem)
