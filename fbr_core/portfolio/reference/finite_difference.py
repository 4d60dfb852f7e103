"""The finite-difference reference: the premium p = v - e on a grid, read off with accurate derivatives."""

import warnings

import numpy as np

from fbr_core.basics.arrays import Array, Indices, Mask
from fbr_core.basics.errors import AccuracyWarning
from fbr_core.grids.complementarity import clustered_grid, require_grid_memory, time_levels
from fbr_core.grids.lanes import solve_obstacle
from fbr_core.grids.line_table import LineTable
from fbr_core.grids.upwind import spacings, weights
from fbr_core.portfolio.answers.solution import PortfolioSolution
from fbr_core.portfolio.duals.dual import Dual, DualValue
from fbr_core.portfolio.problems.problem import PortfolioProblem

DEVIATIONS = 6.5
SCOUT_NODES, SCOUT_STEPS = 600, 100
# Hard markets get a finer grid than was asked for, up to 200 MB.
MOST_REFINED_CELLS = 25_000_000
# How many widths of its own layer a boundary may travel before the finest grid loses that layer.
MOST_RESOLVED_OUTRUN = 250
MOST_ERROR = 5e-5
# Roots of G[g] whose terms are further than this from 1, in logs, lie at wealth that floating point cannot hold.
LARGEST_LOG_TERM = 300


def solve_dual(dual: Dual, tau: Array, z: Array, obstacle: Array, source: Array | None = None) -> tuple[Array, Mask]:
    """min(G[p] - source, p - obstacle) = 0, for G[p] = p_tau - p_zz + kappa p_z + rho p. Returns the stops too."""
    lower, upper, _ = weights(*spacings(z), 2.0, -dual.kappa)
    return solve_obstacle(tau, lower, upper, np.full(len(z), dual.rho), 0 * z if source is None else source, obstacle)


def _why_so_thin(problem: PortfolioProblem) -> str:
    """The layer is as wide as theta^2 over the drift beta - r, so either a small theta or a large drift is to blame."""
    drift, theta = problem.beta - problem.r, abs(problem.theta)
    if (theta / 0.2) ** 2 * abs(drift) / 0.05 < 1:
        return f"mu is so near r (a Sharpe ratio of {theta:.2g})"
    return f"beta = {problem.beta:g} is so far from r = {problem.r:g}, for a Sharpe ratio of {theta:.2g},"


class FiniteDifference(PortfolioSolution):
    """Solves once for all times and all wealth. Beyond its grid the far field is exact to rounding."""

    root_tolerance = 1e-7

    def __init__(self, problem: PortfolioProblem, nodes: int = 3000, steps: int = 800) -> None:
        super().__init__(problem)
        dual = self.dual
        self._roots = dual.roots[np.abs(dual.roots - dual.centre) * np.abs(dual.q).max() < LARGEST_LOG_TERM]
        if not len(self._roots):
            return
        below, above = dual.reach(DEVIATIONS)
        low, high = self._roots[0] - below, self._roots[-1] + above
        layer = min(np.sqrt(2 * dual.L), 1 / np.abs(dual.q).max())
        self._solve(clustered_grid(low, high, self._roots, layer, SCOUT_NODES), SCOUT_STEPS)
        # The scouting pass shows how far the boundaries travel, and where one always stops, which needs no nodes.
        waits, ends = np.flatnonzero(~self._stopped.all(axis=0)), self._table.edges_at(-1)
        if len(waits):
            low, high = self._nodes[np.clip([waits[0] - 10, waits[-1] + 10], 0, SCOUT_NODES - 1)]
        travel = np.abs(ends[:, None] - self._roots).min(axis=1).max(initial=0.0)
        centres = np.clip(np.concatenate([self._roots, ends]), low, high)
        # High rates and a boundary that outruns its own layer both need finer steps.
        outrun, nodes = abs(dual.kappa) * travel, nodes * len(self._roots)
        difficulty = np.abs(dual.lam).max() * dual.L + outrun
        # As a share of wealth, an error is several times what it is as a share of the value.
        nodes *= 1 if dual.objective.by_value else 3
        finer = np.sqrt(max(1.0, min(difficulty / 3, MOST_REFINED_CELLS / (nodes * steps))))
        width = max(min(layer, 1 / (1 + abs(dual.kappa))), travel / 2)
        probe = np.add.outer(ends, np.linspace(-2, 2, 9) * layer).ravel()
        at_start = np.full_like(probe, dual.L)
        rough = self._dual_value(at_start, probe).value
        self._solve(clustered_grid(low, high, centres, width, int(finer * nodes)), int(finer * steps))
        # The scouting pass had this many times the error, as it falls with the square of the spacing.
        rougher = min(finer * nodes / SCOUT_NODES, finer * steps / SCOUT_STEPS) ** 2
        error = (
            np.max(
                np.abs(self._dual_value(at_start, probe).value - rough) / dual.primal_size(at_start, probe), initial=0
            )
            / rougher
        )
        if outrun <= MOST_RESOLVED_OUTRUN and rougher > 4 and error > MOST_ERROR:
            warnings.warn(
                f"over T = {problem.T:g} years, this market's rates compound too far for the grid: near the stopping "
                f"boundary, values may be off by about {min(100 * error, 99):.2g} %; shorten T, or take T = inf",
                AccuracyWarning,
                stacklevel=2,
            )
        if outrun > MOST_RESOLVED_OUTRUN:
            warnings.warn(
                f"{_why_so_thin(problem)} that the grid cannot resolve the layer at the stopping boundary: values "
                "hold, but holdings near it are not reliable",
                AccuracyWarning,
                stacklevel=2,
            )

    def _solve(self, nodes: Array, steps: int) -> None:
        dual = self.dual
        require_grid_memory(1.15 * len(nodes) * steps)
        self._nodes, self._levels = nodes, time_levels(dual.L, steps)
        obstacle = dual.early_gain(self._levels) @ np.exp(dual.q[:, None] * nodes)
        self._premium, self._stopped = solve_dual(dual, self._levels, nodes, obstacle)
        self._table = LineTable(self._levels, nodes, self._premium, self._stopped, self._gap)

    def _gap(self, level: Indices, stencil: Indices) -> Array:
        gain = self.dual.early_gain(self._levels[level])[:, None, :] * np.exp(
            self._nodes[stencil][..., None] * self.dual.q
        )
        return self._premium[level[:, None], stencil] - gain.sum(axis=2)

    def _dual_value(self, tau: Array, z: Array) -> DualValue:
        result = self.dual.far_field(tau, z)
        if not len(self._roots):
            return result
        inside = (z > self._nodes[0]) & (z < self._nodes[-1])
        tau, z = tau[inside], z[inside]
        *premium, distance = self._table.read(tau, z)
        stop = distance <= 0
        parts = zip(self.dual.payoff(tau, z)[:3], self.dual.never_stop(tau, z)[:3], premium, strict=True)
        value, slope, curvature = (np.where(stop, now, never + extra) for now, never, extra in parts)
        result.put(inside, DualValue(value, slope, curvature, stop))
        return result
