"""Finite differences with a moving drift, where one number k can stand for m.

With one reverting stock, k = m. When every Sharpe ratio is equally uncertain, only k = |m| matters: a Bessel process.
The premium p = v - e is solved on two grids, the second twice as fine in every way, and extrapolated.
"""

from typing import Self

import numpy as np

from fbr_core.basics.arrays import Array, Mask
from fbr_core.basics.errors import InputError, SolverError
from fbr_core.grids.adi import AdiStepper, AlongZ, PlaneTerms, stencils
from fbr_core.grids.complementarity import clustered_grid, require_grid_memory, time_levels
from fbr_core.grids.richardson import error_of_two, refined, warn_of_coarseness
from fbr_core.portfolio.answers.solution import PortfolioSolution
from fbr_core.portfolio.duals.dual import DualValue
from fbr_core.portfolio.duals.moving_dual import MovingDual
from fbr_core.portfolio.problems.drift import DualPaths
from fbr_core.portfolio.problems.learning import Learning
from fbr_core.portfolio.problems.problem import PortfolioProblem
from fbr_core.portfolio.problems.reach import Reach
from fbr_core.portfolio.reference.drift_table import DriftTable, Layer, read_both

# The coarser grid's nodes in z and in k, for the default `reference.fd_nodes`, and its steps for each level. A boundary
# runs furthest across k where G[g] depends on k. There, and with reversion, most of the error beside it is the steps'.
SIZES = {"learning": (380, 72, 1), "reversion": (450, 64, 2), "across": (380, 110, 2)}
# A drift that moves fast gets one step a level for so much of its speed times T, up to a limit.
MOTION_A_STEP, MOST_STRIDE = 10, 6
SCOUT_NODES, SCOUT_LEVELS = (200, 24), 40
# Time levels that are kept, for the default `reference.fd_steps`. The finer grid takes twice the steps for each.
LEVELS = 150
DEVIATIONS = 6.0
# A second attempt has so many times the nodes in z and in k, and so many times the steps. Time must keep pace with z,
# or the scheme turns unstable where k = 0.
FINER_IN_Z, FINER_IN_K = (2, 1, 2), (1, 2.5, 1.5)
# With more nodes the first falls faster than the error, so that asking for them does not cost the second attempt.
REFINE_ABOVE, WARN_ABOVE = 1e-5, 1e-4


def has_grid(problem: PortfolioProblem) -> bool:
    drift = problem.drift
    return len(drift.start) == 1 or (isinstance(drift, Learning) and np.ptp(drift.prior) <= 1e-9 * drift.prior.max())


class DriftGrid(PortfolioSolution):
    """Solves once for all times, wealth and drifts near the problem's own. A drift beyond them gets a new grid."""

    dual: MovingDual
    root_tolerance = 1e-6

    def __init__(
        self, problem: PortfolioProblem, fineness: tuple[float, float] = (1.0, 1.0), centre: Array | None = None
    ) -> None:
        super().__init__(problem)
        if not has_grid(problem):
            raise InputError(
                f"no grid can follow {problem.stock_count} drifts that each move in their own way; train a network, "
                "which can, with fbr_core.train"
            )
        self._fineness, self._radial = fineness, isinstance(self.dual.drift, Learning)
        self._elsewhere: list[Self] = []
        self._centre = self.dual.drift.start if centre is None else centre
        self._find_ranges(self._centre)
        self._tables = [] if self.dual.one_signed else self._solve_twice()

    def _k(self, m: Array) -> Array:
        return np.linalg.norm(m, axis=-1) if self._radial else m[..., 0]

    def _find_ranges(self, centre: Array) -> None:
        """From paths that lean as far as each power of Y makes them."""
        dual, random, count, steps = self.dual, np.random.default_rng(0), 600, 24
        reach, dt = Reach(dual.drift), self.problem.T / steps
        m = reach.draw(random, 0.0, count) - dual.drift.start + centre
        tilt, z = np.resize([min(dual.q.min(), 0), 0, 1], count)[:, None], np.zeros(count)
        ks, travel = [self._k(m)], [z]
        for step in range(steps):
            m, z, _ = dual.drift.walk(DualPaths(m, z), step * dt, dt, random, tilt=tilt)
            ks.append(self._k(m))
            travel.append(z)

        def extent(paths: list[Array], deviations: float) -> tuple[float, float]:
            by_tilt = np.reshape(paths, (steps + 1, -1, 3))
            mean, margin = by_tilt.mean(axis=1), deviations * by_tilt.std(axis=1)
            return float((mean - margin).min()), float((mean + margin).max())

        self._k_range, self._covered = extent(ks, DEVIATIONS + 0.5), extent(ks, 3.5)
        self._k_bulk = extent(ks, 1.5)
        down, up = extent(travel, DEVIATIONS)
        roots = dual.roots[np.abs(dual.roots - dual.centre) * np.abs(dual.q).max() < 30]
        self._centres = roots if len(roots) else np.array([dual.centre])
        # With the drift, the roots of G[g] may move too.
        spare = 8 / np.abs(dual.q).max() * bool(dual.source_factors()[1].any())
        self._z_range = float(self._centres[0] - up - spare), float(self._centres[-1] - down + spare)

    def _k_nodes(self, count: int) -> Array:
        (low, high), (first, last) = self._k_range, self._k_bulk
        low = max(low, 0.0) if self._radial else low
        # Nodes are the middles of cells, so that a radial grid is mirrored at 0.
        return clustered_grid(low, high, np.array([(first + last) / 2]), (last - first) / 2, 2 * count + 1)[1::2]

    def _along_k(self, k: Array, m: Array, time: float) -> tuple[Array, Array]:
        """The weights of the k terms, and of the mixed term's derivative in k."""
        drift, n = self.dual.drift, m.shape[1]
        lam = float(drift.through_noise(np.array([[time]]), np.eye(n)[:1])[0, 0])
        pull = drift.pull(m)[:, 0] + ((n - 1) * lam**2 / (2 * k) if self._radial else 0)
        mirrored = self._radial and self._k_range[0] <= 0
        first, second = (
            one[:, 1:].copy() for one in stencils(np.concatenate([[-k[0] if mirrored else 2 * k[0] - k[1]], k]))
        )
        for weights in (first, second):
            weights[:, 0] = (0, weights[0, 0] + weights[1, 0], weights[2, 0]) if mirrored else 0
        along = lam**2 / 2 * second + pull * first
        if not mirrored:
            along[1:, 0] = np.array([-1, 1]) * max(pull[0], 0) / (k[1] - k[0])
        along[:2, -1] = np.array([-1, 1]) * min(pull[-1], 0) / (k[-1] - k[-2])
        return along, -lam * k * first

    def _solve_twice(self) -> list[DriftTable]:
        """A scouting pass shows how far the boundaries travel, and where one always stops, which needs no nodes."""
        dual, (in_space, in_time), (low, high) = self.dual, self._fineness, self._z_range
        across, layer = bool(dual.source_factors()[1].any()), min(np.sqrt(2 * dual.L), 1 / np.abs(dual.q).max())
        *counts, stride = SIZES["across" if across else "learning" if self._radial else "reversion"]
        stride = max(stride, min(round(dual.drift.speed * self.problem.T / MOTION_A_STEP), MOST_STRIDE))
        in_z, in_k = (max(int(count * in_space**0.5), 10) for count in counts)
        levels = max(int(LEVELS * in_time), 4)
        require_grid_memory(1.25 * levels * 4 * in_k * in_z * len(self._centres))
        scout = self._solve(
            clustered_grid(low, high, self._centres, max(layer, 0.3 * across), SCOUT_NODES[0]),
            SCOUT_NODES[1],
            SCOUT_LEVELS,
            1,
        )
        if len(waits := np.flatnonzero(~scout.stopped.all(axis=(0, 1)))):
            low, high = scout.z[np.clip([waits[0] - 6, waits[-1] + 6], 0, len(scout.z) - 1)]
        likely = (scout.k >= self._k_bulk[0]) & (scout.k <= self._k_bulk[1])
        edges = scout.z[np.nonzero(np.diff(scout.stopped[1:, likely], axis=2))[2]]
        edges = edges[np.abs(edges[:, None] - self._centres).min(axis=1) < 3 + 3 * layer]
        centres = np.quantile(edges, [0.15, 0.5, 0.85]) if len(edges) else self._centres
        width = max(np.ptp(centres) / (2 * len(self._centres) ** 2), min(layer, 1 / (1 + abs(dual.kappa))), layer / 8)
        centres = np.clip(centres, low, high)

        def attempt(more_z: int, more_k: float, more_steps: float, fewer: int) -> list[DriftTable]:
            z = clustered_grid(low, high, centres, width, 2 * more_z * in_z * len(self._centres) + 1)
            nodes, kept, each = int(more_k * in_k), max(levels // fewer, 4), round(fewer * more_steps * stride)
            require_grid_memory(1.25 * (kept + 1) * 2 * nodes * len(z))
            return [self._solve(z[::2], nodes, kept, each), self._solve(z, 2 * nodes, kept, 2 * each)]

        def finer(tables: list[DriftTable]) -> list[DriftTable]:
            from_k = self._difference([tables[0], self._solve(tables[0].z, 2 * in_k, levels, stride)])
            more_z, more_k, more_steps = FINER_IN_K if from_k > 0.7 * self._difference(tables) else FINER_IN_Z
            # A finer attempt keeps half the levels, to make room.
            return attempt(more_z, more_k, more_steps, 2)

        aim, retries = REFINE_ABOVE / in_space**2, int(in_space >= 1)
        tables, error = refined(attempt(1, 1, 1, 1), finer, self._difference, aim, retries)
        if error > WARN_ABOVE and in_space >= 1:
            advice = "raise reference.fd_nodes, or train a network, which has a bracket"
            warn_of_coarseness("values in the thin layer beside the stopping boundary", error, advice=advice)
        return tables

    def _difference(self, tables: list[DriftTable]) -> float:
        """What extrapolation adds today, at most: about the finer grid's error, as a share of wealth."""
        coarse, fine = tables
        z = coarse.z[np.abs(coarse.z[:, None] - self._centres).min(axis=1) < 5]
        tau, k = np.full_like(z, self.dual.L), np.full_like(z, self._k(self._centre))
        rough, close = (one.read(tau, k, z)[0] for one in (coarse, fine))
        waits = ~fine.stops(tau, k, z)
        wealth = self.dual.given(self._centre).primal_size(tau, z)
        return float(np.max(waits * error_of_two(rough, close) / wealth, initial=0))

    def _solve(self, z: Array, k_count: int, level_count: int, stride: int) -> DriftTable:
        dual, problem = self.dual, self.problem
        k, steps = self._k_nodes(k_count), time_levels(dual.L, stride * level_count)
        levels = steps[::stride]
        m, (first, second) = np.outer(k, np.eye(len(dual.drift.start))[0]), stencils(z)
        fixed_terms = (problem.beta - problem.r) * first - [[0], [problem.beta], [0]]
        along_z = AlongZ(fixed_terms, second - first, np.ones((1, len(k))), k[None] ** 2 / 2)
        rows, powers, shape = dual.given(m), dual.powers(z).T, (len(levels), len(k), len(z))
        premium, stopped = np.zeros(shape), np.zeros(shape, dtype=np.int8)
        fixed, by_variance = dual.source_factors()
        force = np.maximum(powers @ (fixed + np.outer(k**2, by_variance)).T, 0)
        stopped[0], stepper = force.T > 0, AdiStepper(force, first)
        for n in range(1, len(steps)):
            obstacle = powers @ rows.gain_factors(np.full(len(k), steps[n]))
            along_k, cross = self._along_k(k, m, float(dual.time(steps[n - 1 : n + 1].mean())))
            stepper.advance(
                obstacle, PlaneTerms(along_z, along_k[None], cross[None]), (steps[n] - steps[n - 1]) / dual.pace
            )
            if n % stride == 0:
                premium[n // stride], stopped[n // stride] = stepper.p.T, (stepper.p == obstacle).T
        if not np.isfinite(premium[-1]).all():
            raise SolverError("the finite-difference solver did not settle on finite values in this market")
        return DriftTable(levels, k, z, premium, stopped)

    def at_drift(self, m: Array, time: Array) -> Self:
        for grid in (self, *self._elsewhere):
            if ((self._k(m) >= grid._covered[0]) & (self._k(m) <= grid._covered[1])).all():
                return grid.given(m)
        if m.ndim > 1:
            raise InputError("these drifts lie too far apart for one grid; ask for one drift at a time")
        self._elsewhere[:] = [type(self)(self.problem, self._fineness, m)]
        return self._elsewhere[0].given(m)

    def _premium(self, tau: Array, z: Array) -> tuple[Array, Mask]:
        """Its derivatives, and the stop call. Beyond the grid in z, the far field stands."""
        dual = self.dual
        stop = dual.far_field(tau, z).stop
        if not self._tables:
            return np.zeros((5, len(z))), stop
        fine = self._tables[1]
        inside, k = (z > fine.z[0]) & (z < fine.z[-1]), np.clip(self._k(dual.states(len(z))), *self._k_range)
        premium, stop = read_both(self._tables, tau, k, z), np.where(inside, fine.stops(tau, k, z), stop)
        layer = Layer(self._tables, tau, k, z)
        if len(layer.rows):
            layer.mend(premium, stop, dual.q, *self.for_rows(layer.rows)._gain(tau[layer.rows]))
        return inside * premium, stop

    def _direction(self, count: int) -> Array:
        """The gradient of k in m."""
        m = self.dual.states(count)
        return m / np.maximum(self._k(m), 1e-300)[:, None] if self._radial else np.ones_like(m)

    def _gain(self, tau: Array) -> tuple[Array, Array]:
        """The factors of g - e, and their derivatives in k."""
        now, never = (self.dual.factors_and_gradients(tau, wait) for wait in (None, self.dual.years_left(tau)))
        return now[0] - never[0], np.sum((now[1] - never[1]) * self._direction(len(tau)), axis=2)

    def _dual_value(self, tau: Array, z: Array) -> DualValue:
        premium, stop = self._premium(tau, z)
        payoff, waiting = self.dual.payoff(tau, z), self.dual.never_stop(tau, z)
        parts = zip(payoff[:3], waiting[:3], premium[:3], strict=True)
        value, slope, curvature = (np.where(stop, now, never + extra) for now, never, extra in parts)
        # The cubic and the extrapolation can dip below stopping now or never, which are both plans.
        return DualValue(np.max([value, payoff.value, waiting.value], axis=0), slope, curvature, stop)

    def drift_slopes(self, tau: Array, z: Array, stop: Mask) -> tuple[Array, Array]:
        dual, direction = self.dual, self._direction(len(z))
        parts = zip(
            dual.drift_slopes(tau, z),
            dual.drift_slopes(tau, z, dual.years_left(tau)),
            self._premium(tau, z)[0][3:],
            strict=True,
        )
        first, second = (
            np.where(stop[:, None], now, never + extra[:, None] * direction) for now, never, extra in parts
        )
        return first, second
