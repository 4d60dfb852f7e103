"""With no last date, the gap w = v - g solves an ordinary differential equation, in closed form.

Let m- < m+ be the roots of -m^2 + kappa m + rho. Where one waits, on (a, b),

    w(z) = -(int_z^b exp(m+ (z - u)) G[g](u) du + int_a^z exp(m- (z - u)) G[g](u) du) / (m+ - m-)

Smooth fit at a finite a needs int_a^b exp(-m+ u) G[g] du = 0, and at a finite b the same with m-.
"""

import numpy as np

from fbr_core.basics.arrays import Array
from fbr_core.basics.roots import bisect
from fbr_core.portfolio.answers.solution import PortfolioSolution
from fbr_core.portfolio.duals.dual import DualValue, by_term
from fbr_core.portfolio.problems.objective import annuity
from fbr_core.portfolio.problems.problem import PortfolioProblem

Interval = tuple[float, float]


class Perpetual(PortfolioSolution):
    def __init__(self, problem: PortfolioProblem) -> None:
        super().__init__(problem)
        dual = self.dual
        # The root nearer to 0 comes from their product, which does not cancel.
        far = (dual.kappa + np.copysign(np.sqrt(dual.kappa**2 + 4 * dual.rho), dual.kappa)) / 2
        self._down, self._up = sorted((far, -dual.rho / far if far else 0.0))
        self._waiting = self._intervals()

    def _integral(self, start: Array, end: float, m: float) -> Array:
        """int_start^end exp(m (start - u)) G[g](u) du"""
        live = self.dual.s != 0
        direction, growth = np.sign(end - start), by_term(self.dual.q[live] - m, start)
        return direction * (self.dual.sources(start)[live] * annuity(-direction * growth, np.abs(end - start))).sum(
            axis=0
        )

    def _balance(self, root: float, direction: int, end: float) -> float:
        """The boundary beyond `root`, in `direction`, of an interval that ends at `end`; infinite if there is none."""
        m = self._up if direction < 0 else self._down

        def misfit(z: float) -> float:
            return -direction * float(self._integral(np.array(z), end, m))

        # Between two roots of G[g], the misfit may turn back.
        limit = min((abs(other - root) for other in self.dual.roots if (other - root) * direction > 0), default=200.0)
        for distance in np.geomspace(1e-9, limit, 60):
            if misfit(root + direction * distance) > 0:
                return bisect(misfit, *sorted((root, root + direction * distance)))
        return direction * np.inf

    def _intervals(self) -> list[Interval]:
        """Where one waits. G[g] has two roots at most."""
        dual, roots, whole = self.dual, self.dual.roots, (-np.inf, np.inf)
        waits_low = dual.source(np.array(roots[0] - 1e-3 if len(roots) else dual.centre)) < 0 or not dual.s.any()
        if not len(roots):
            return [whole] if waits_low else []
        if len(roots) == 2 and not waits_low:

            def upper(a: float) -> float:
                return self._balance(roots[1], 1, a)

            def misfit(a: float) -> float:
                return float(self._integral(np.array(a), upper(a), self._up))

            distance = next(d for d in np.geomspace(1e-6, 200, 40) if misfit(roots[0] - d) > 0)
            return [(a := bisect(misfit, roots[0] - distance, roots[0]), upper(a))]
        found = [(-np.inf, self._balance(roots[0], 1, -np.inf))] if waits_low else []
        if not waits_low or len(roots) == 2:
            found.append((self._balance(roots[-1], -1, np.inf), np.inf))
        return [whole] if whole in found or (len(found) == 2 and found[0][1] >= found[1][0]) else found

    def _dual_value(self, tau: Array, z: Array) -> DualValue:
        dual, result = self.dual, self.dual.payoff(tau, z)
        for a, b in self._waiting:
            inside = (z > a) & (z < b)
            result.stop[inside] = False
            if dual.s.any():
                up, down = self._integral(z[inside], b, self._up), -self._integral(z[inside], a, self._down)
                spread = self._up - self._down
                for power, total in enumerate(result[:3]):
                    total[inside] -= (self._up**power * up + self._down**power * down) / spread
                result.curvature[inside] += dual.source(z[inside])
        return result

    def _switches(self, tau: float) -> Array:
        ends = np.ravel(self._waiting)
        return ends[np.isfinite(ends)]
