"""What a model's own residual says about it, with no reference.

By the comparison principle, |f - v| <= E for the smallest E with

    G[E] >= |G[f]|    and  E >= (g - f)^+     where the model waits,
    G[E] >= G[f]^-    and  E >= |f - g|       where it stops,

and E >= |f - v| on the parabolic boundary: f + E and f - E are then a super- and a subsolution. E is found on a grid,
so it is an estimate and not a proof; a margin covers the grid's own error.
"""

import numpy as np
from scipy.interpolate import RegularGridInterpolator

from fbr_core.basics.arrays import Array, chunks
from fbr_core.grids.complementarity import clustered_grid, time_levels
from fbr_core.portfolio.answers.points import Points
from fbr_core.portfolio.neural.model import PortfolioModel
from fbr_core.portfolio.problems.preferences import Log
from fbr_core.portfolio.reference.finite_difference import solve_dual

LEVELS = 120
NODES = 800
MARGIN = 1.5
ROUNDING = 1e-12
# Log utility is a difference of two powers, and a riskless plan's date is found by a search.
CLOSED_FORM_ERROR = 1e-8


class ResidualField:
    """The residual and the error estimate E on a grid that training has not seen."""

    def __init__(self, model: PortfolioModel) -> None:
        self._model, dual = model, model.dual
        self._convex = np.ones((0, 0), dtype=bool)
        low, high = model.interval
        if low == high:
            return
        centres = dual.roots[(dual.roots > low) & (dual.roots < high)]
        width = max(np.sqrt(2 * dual.L), abs(dual.kappa) * dual.L)
        self._z = clustered_grid(low, high, centres if len(centres) else np.array([(low + high) / 2]), width, NODES)
        self._tau = time_levels(dual.L, LEVELS)
        tau, z = np.meshgrid(self._tau, self._z, indexing="ij")
        operator, gap = np.empty((2, *z.shape))
        self._convex = np.empty(z.shape, dtype=bool)
        for row in range(len(z)):
            operator[row], gap[row] = model.inequality(tau[row], z[row])
            at = model.dual_value(tau[row], z[row])
            self._convex[row] = at.curvature > at.slope
        relative = np.minimum(dual.L * operator, gap)[1:] / dual.primal_size(tau[1:], z[1:])
        self._relative = np.vstack([np.zeros(NODES), relative])
        stops = gap <= dual.L * operator
        source = np.where(stops, np.maximum(-operator, 0), np.abs(operator))
        obstacle = np.where(stops, np.abs(gap), np.maximum(-gap, 0))
        for side in (0, -1):
            edge = (self._tau[1:], z[1:, side])
            misfit = gap[1:, side] + dual.payoff(*edge).value - dual.far_field(*edge).value
            obstacle[1:, side] = np.abs(misfit) + dual.far_field_error(*edge)
        obstacle[0] = np.abs(gap[0])
        self._error = MARGIN * solve_dual(dual, self._tau, self._z, obstacle, source)[0]

    def summary(self, points: Points) -> tuple[float, float, bool]:
        """The relative residual's root mean square and maximum, and whether the dual is convex.

        They are taken at all times, over the z range of `points` widened by one standard deviation of log Y.
        """
        if not self._convex.size:
            return 0.0, 0.0, True
        z, spread = np.log(points.dual), np.sqrt(2 * self._model.dual.L)
        used = (self._z >= z.min() - spread) & (self._z <= z.max() + spread)
        if not used.any():
            return 0.0, 0.0, True
        residual = self._relative[1:, used]
        return float(np.sqrt(np.mean(residual**2))), float(np.abs(residual).max()), bool(self._convex[:, used].all())

    def value_error(self, points: Points) -> Array:
        """An estimate from above of the value's error, in the problem's own measure, at each of the model's answers."""
        error, value = self.absolute_error(points).reshape(points.value.shape), points.value
        with np.errstate(divide="ignore"):
            return error / self._model.dual.error_scale(
                points.time, points.wealth, np.maximum(value - error, 0), points.dual
            )

    def absolute_error(self, points: Points) -> Array:
        model = self._model
        tau, z = model.dual.tau(points.time.ravel()), np.log(points.dual.ravel())
        value, wealth = points.value.ravel(), points.wealth.ravel()
        error, exact = np.zeros_like(z), model.dual.riskless or model.dual.endless
        for part in chunks(len(z), 512):
            far = model.outside(z[part]) & (tau[part] > 0) & (not exact)
            error[part][far] = MARGIN * model.dual.far_field_error(tau[part][far], z[part][far])
        if self._convex.size:
            field = RegularGridInterpolator((self._tau, self._z), self._error, bounds_error=False, fill_value=0.0)
            error += field((tau, z))
            # The true minimiser may lie elsewhere, where f - E + x y is lower. The far field bounds v below too.
            for level in np.unique(tau):
                line = (np.full_like(self._z, level), self._z)
                lowest = np.maximum(model.dual_value(*line).value - field(line), model.dual.far_field(*line).value)
                for i in np.flatnonzero(tau == level):
                    error[i] = max(error[i], value[i] - (lowest + wealth[i] * np.exp(self._z)).min())
        least = CLOSED_FORM_ERROR if exact or isinstance(model.problem.preferences, Log) else ROUNDING
        return error + least * np.abs(model.dual.error_scale(points.time.ravel(), wealth, value, np.exp(z)))
