"""What every method returns: the dual value with two derivatives, and all that follows from it."""

from abc import abstractmethod
from collections.abc import Callable
from copy import copy
from typing import Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from fbr_core.basics.arrays import Array, Indices, Mask, chunks
from fbr_core.basics.errors import InputError
from fbr_core.basics.inputs import as_flag, as_number, usual_floating_point
from fbr_core.basics.roots import changes
from fbr_core.basics.schema import unknown_name
from fbr_core.basics.solution import Solution
from fbr_core.portfolio.answers.points import Answers, Points, shaped_points
from fbr_core.portfolio.answers.queries import read_query, sharpe_ratios
from fbr_core.portfolio.duals.dual import DualValue
from fbr_core.portfolio.duals.moving_dual import MovingDual, dual_of
from fbr_core.portfolio.duals.transform import DualFunction, bracketed_root, grid_minimum
from fbr_core.portfolio.problems.problem import PortfolioProblem

Transform = Literal["root", "grid"]

QUERY_CHUNK = 8192


class OutsideDomainError(InputError):
    """Its message names the first level of wealth that has no answer, and `wealth` holds all that were found."""

    wealth: Array


class PortfolioSolution(Solution):
    """A solved problem. `problem`, `evaluate` and `boundaries` are public; the rest serves the package."""

    problem: PortfolioProblem
    # The z range in which the method answers; `dual_value` gives the far field beyond it.
    bounds: tuple[float, float] = (-np.inf, np.inf)
    # The wealth that it was built for.
    wealth_range: tuple[float, float] = (-np.inf, np.inf)
    # The value's error is quadratic in this error of z.
    root_tolerance = 1e-8
    # Whether Newton's method can use the curvature, and how many points the search for boundaries tries.
    smooth = True
    boundary_scan = 400
    # The paper takes the best point of its grid of y even at an edge. Scoring does too; a user's query is refused.
    takes_grid_edges = False
    # Whether `check` takes it, though it is no model.
    can_be_checked = False
    # Called with what `evaluate` and `boundaries` are about to return, to warn if it is off.
    vet_points: Callable[[Points, Array], None] | None = None
    vet_boundaries: Callable[[float, Array, Array], None] | None = None

    def __init__(self, problem: PortfolioProblem) -> None:
        self.problem = problem
        self.dual = dual_of(problem)

    @abstractmethod
    def _dual_value(self, tau: Array, z: Array) -> DualValue:
        """v, v_z, v_zz and the stop call at points with tau > 0, given as flat arrays of one length."""

    def dual_value(self, tau: Array, z: Array) -> DualValue:
        """The dual at any points. At tau = 0 it is the payoff."""
        running = tau > 0
        if running.all():
            return self._dual_value(tau, z)
        result = self.dual.payoff(tau, z)
        if running.any():
            result.put(running, self.for_rows(running)._dual_value(tau[running], z[running]))
        return result

    def given(self, m: Array) -> Self:
        """The same solution at these Sharpe ratios: one vector, or a row for each point that it will be asked about."""
        if not self.dual.drift.moves:
            return self
        twin = copy(self)
        twin.dual = self.dual.given(m)
        return twin

    def for_rows(self, rows: Mask | Indices | slice) -> Self:
        return self.given(self.dual.m[rows]) if self.dual.m.ndim > 1 else self

    def at_drift(self, m: Array, time: Array) -> Self:
        """As `given`, for a user's query. Raises `InputError` if the method does not cover it."""
        return self.given(m)

    def starting_at(self, time: float, drift: ArrayLike | None) -> Self:
        """The solution given one drift of the user's, which it must cover at this time."""
        m = self.dual.m if drift is None else sharpe_ratios(self.problem, drift)
        if m.ndim > 1:
            raise InputError(f"drift needs one number for each stock here, got an array of shape {m.shape}")
        return self.at_drift(m, self.problem.valid_times(np.array([time])))

    def drift_slopes(self, tau: Array, z: Array, stop: Mask) -> tuple[Array, Array]:
        """v_m and v_zm, a row for each point. Only a method that lets the drift move has them."""
        raise NotImplementedError

    def exposures(self, tau: Array, z: Array, tolerance: Array, stop: Mask) -> tuple[Array, Array, Array]:
        """S' pi as its two parts, m (v_zz - v_z) / y and the hedge -Lam' v_zm / y; and Lam' v_m."""
        dual, plain = self.dual, tolerance[:, None] * self.dual.m
        if not isinstance(dual, MovingDual):
            return plain, np.zeros_like(plain), np.zeros_like(plain)
        first, mixed = (
            dual.drift.through_noise(dual.time(tau)[:, None], one) for one in self.drift_slopes(tau, z, stop)
        )
        return plain, -mixed * np.exp(-z)[:, None], first

    def _holdings(self, time: Array, wealth: Array, answers: Answers) -> tuple[Array, Array | None]:
        """The money in each stock, and the part of it that hedges a moving drift."""
        invests = self.dual.objective.spends | ~answers.stop[:, None]
        if not self.dual.drift.moves:
            return np.where(invests, answers.tolerance[:, None] * self.problem.market.weights, 0.0), None
        parts = np.empty((2, len(time), len(self.dual.drift.start)))
        for rows in chunks(len(time), QUERY_CHUNK):
            found = answers.take(rows)
            parts[:, rows] = self.for_rows(rows).exposures(
                self.dual.tau(time[rows]), np.log(found.y), found.tolerance, found.stop
            )[:2]
        plain, hedges = invests * (parts @ np.linalg.inv(self.dual.drift.root)) + 0.0
        return plain + hedges, hedges

    def _consumption(self, answers: Answers) -> Array:
        return self.dual.consumption(np.log(answers.y), answers.stop)

    def retiree(self) -> "PortfolioSolution":
        """The plan of someone who has retired, until the end of life."""
        return Retired(self.problem.after_retiring()).given(self.dual.m)

    def outside(self, z: Array) -> Mask:
        """Where the far field stands in for the method."""
        return (z < self.bounds[0]) | (z > self.bounds[1])

    def unvetted(self) -> "PortfolioSolution":
        """The same solution without its second opinion, for the many small queries behind one answer."""
        twin = copy(self)
        twin.vet_points = twin.vet_boundaries = None
        return twin

    def to_follow(self, time: float, wealth: float) -> "PortfolioSolution":
        """The solution whose dual a simulation from this start should follow."""
        return self

    @usual_floating_point()
    def evaluate(  # type: ignore[override]
        self,
        time: ArrayLike,
        wealth: ArrayLike,
        transform: Transform = "root",
        *,
        drift: ArrayLike | None = None,
        retired: bool = False,
    ) -> Points:
        """Value, holdings, consumption and stop call. `time` and `wealth` broadcast against each other.

        `drift` is the current drift of each stock, or its estimate, where that moves; the default is `mu`. It may have
        further axes in front, which broadcast too. With `retired`, the answers are a retiree's, at any time of life.
        Raises `InputError` for NaN, a time outside [0, T], infeasible wealth, or a point that is not covered.
        """
        if as_flag(retired, "retired"):
            return self.retiree().evaluate(time, wealth, transform, drift=drift)
        if not isinstance(transform, str) or transform not in ("root", "grid"):
            raise unknown_name("transform", transform, ("root", "grid"))
        m = self.dual.m if drift is None else sharpe_ratios(self.problem, drift)
        shape, times, wealths, m = read_query(self.problem, time, wealth, m)
        self._require_covered(times, wealths)
        here = self.at_drift(m, times)
        value, y, _, stop = answers = here._answer(times, wealths, transform)
        holdings, hedges = here._holdings(times, wealths, answers)
        points = shaped_points(
            shape,
            self.problem.market.names,
            *(times, wealths, value, y, holdings[:, 0] if holdings.shape[1] == 1 else holdings.sum(axis=1), stop),
            holdings=holdings,
            consumption=self._consumption(answers) if self.dual.objective.spends else None,
            hedge=None if hedges is None else hedges.sum(axis=1),
            hedges=hedges,
        )
        if self.vet_points:
            self.vet_points(points, here.dual.m)
        return points

    def _require_covered(self, time: Array, wealth: Array) -> None:
        """Raise `InputError` for points that the method was not built for."""

    def _answer(self, time: Array, wealth: Array, transform: Transform) -> Answers:
        answers = Answers.empty(len(time))
        for part in chunks(len(time), QUERY_CHUNK):
            answers.put(
                part, Answers.at(*self.for_rows(part)._minimise(time[part], wealth[part], transform), wealth[part])
            )
        answers.stop[wealth <= self.problem.stopping_floor(time)] = False
        return answers

    def _minimise(self, time: Array, wealth: Array, transform: Transform) -> tuple[Array, DualValue]:
        tau, floor = self.dual.tau(time), self.problem.floor(time)
        if transform == "grid":
            if self.dual.m.ndim > 1:
                raise InputError("the grid transform takes one drift at a time")
            bounds = self.bounds if np.isfinite(self.bounds).all() else self.dual.paper_interval(1.5)
            z, at = grid_minimum(self.dual_value, tau, wealth, bounds)
        else:
            bounds, start = self.bounds, self.dual.guess(tau, wealth - floor)
            z, at = bracketed_root(self._along(tau), wealth, floor, start, bounds, self.root_tolerance, self.smooth)
        at_edge = np.minimum(z - bounds[0], bounds[1] - z) <= 4 * self.root_tolerance
        if at_edge.any() and not (transform == "grid" and self.takes_grid_edges):
            first = np.argmax(at_edge)
            rich, poor = self.for_rows(np.array([first, first])).wealth_at(tau[first], np.array(bounds))
            error = OutsideDomainError(
                f"wealth {wealth[first]:g} at time {time[first]:g} is outside the domain, "
                f"z from {bounds[0]:.3g} to {bounds[1]:.3g}, which then covers wealth {poor:.6g} to {rich:.6g}"
            )
            error.wealth = wealth[at_edge]
            raise error
        return z, at

    def _along(self, tau: Array) -> DualFunction:
        return lambda rows, z: self.for_rows(rows).dual_value(tau[rows], z)

    def stopping_after(self, time: Array, wealth: Array, wait: Array | None = None) -> Answers:
        """The best plan that stops after exactly `wait` years, or now. Its value is -inf where there is none."""
        answers = Answers.empty(len(time))
        floor = self.problem.floor_if_waiting(time, 0.0 if wait is None else wait)
        if (can := wealth > floor).any():
            dual = self.for_rows(can).dual
            tau, wealth, floor = dual.tau(time[can]), wealth[can], floor[can]
            factors = dual.factors(tau, None if wait is None else wait[can]) * np.ones_like(tau)
            z, at = bracketed_root(
                lambda rows, z: dual.total(factors[:, rows], z, stop=wait is None),
                wealth,
                floor,
                dual.guess(tau, wealth - floor),
            )
            answers.put(can, Answers.at(z, at, wealth))
        return answers

    def stopping_wealth(self, tau: float, z: Array) -> Array:
        """The wealth at which stopping now has this z."""
        return -self.dual.payoff(np.full_like(z, tau), z).slope * np.exp(-z)

    def wealth_at(self, tau: float, z: Array) -> Array:
        return -self.dual_value(np.full_like(z, tau), z).slope * np.exp(-z)

    @usual_floating_point()
    def boundaries(self, time: float = 0.0, *, drift: ArrayLike | None = None) -> Array:
        """The wealth levels, in increasing order, at which the stop call changes. There may be none."""
        (time,) = self.problem.valid_times(np.array([as_number(time, "time")]))
        here = self.starting_at(time, drift)
        wealth = here._boundaries(time)
        if self.vet_boundaries:
            self.vet_boundaries(time, wealth, here.dual.m)
        return wealth

    def _boundaries(self, time: float) -> Array:
        tau = float(self.dual.tau(time))
        wealth = self.wealth_at(tau, self._switches(tau) if tau > 0 else self.dual.source_roots())
        return np.sort(wealth[wealth > self.problem.stopping_floor(time)])

    def _scan_interval(self) -> tuple[float, float]:
        roots = self.dual.source_roots()
        if np.isfinite(self.bounds).all() or not len(roots):
            return self.bounds
        below, above = self.dual.reach(5.0)
        return roots[0] - below, roots[-1] + above

    def _stops(self, tau: float, z: Array) -> Mask:
        return self.dual_value(np.full_like(z, tau), z).stop

    def _switches(self, tau: float) -> Array:
        """The z at which the stop call changes: a scan, then bisection, ending on the side that stops."""
        interval = self._scan_interval()
        if not np.isfinite(interval).all():
            return np.empty(0)
        z = np.union1d(np.linspace(*interval, self.boundary_scan), np.clip(self.dual.source_roots(), *interval))
        found = changes(lambda _, places: self._stops(tau, places), z, tolerance=self.root_tolerance)
        return np.where(found.before, found.low, found.high)


class Retired(PortfolioSolution):
    """A retiree's plan is the payoff of retiring, which is a closed form."""

    def _dual_value(self, tau: Array, z: Array) -> DualValue:
        return self.dual.payoff(tau, z)

    def drift_slopes(self, tau: Array, z: Array, stop: Mask) -> tuple[Array, Array]:
        assert isinstance(self.dual, MovingDual)
        return self.dual.drift_slopes(tau, z, np.zeros_like(tau))

    def _answer(self, time: Array, wealth: Array, transform: Transform) -> Answers:
        return self.stopping_after(time, wealth)

    def _boundaries(self, time: float) -> Array:
        return np.empty(0)
