"""What every method returns: the dual value with two derivatives, and all that follows from it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import copy
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fbr_core.arrays import Array, Indices, Mask, chunks
from fbr_core.dual import Dual, DualValue
from fbr_core.errors import InputError
from fbr_core.inputs import as_number, as_numbers, usual_floating_point
from fbr_core.points import Points, with_extras
from fbr_core.problems.problem import Problem
from fbr_core.schema import unknown_name
from fbr_core.transform import DualFunction, bracketed_root, grid_minimum

Transform = Literal["root", "grid"]

QUERY_CHUNK = 8192


class Answers(NamedTuple):
    """`tolerance` is the risk tolerance (v_zz - v_z) / y, of which holdings are a multiple."""

    value: Array
    y: Array
    tolerance: Array
    stop: Mask

    @classmethod
    def at(cls, z: Array, dual: DualValue, wealth: Array) -> "Answers":
        y = np.exp(z)
        return cls(dual.value + wealth * y, y, (dual.curvature - dual.slope) / y, dual.stop)

    @classmethod
    def empty(cls, count: int) -> "Answers":
        return cls(np.full(count, -np.inf), np.ones(count), np.zeros(count), np.zeros(count, dtype=bool))

    def put(self, where: Mask | Indices | slice, other: "Answers") -> None:
        for mine, theirs in zip(self, other, strict=True):
            mine[where] = theirs

    def take(self, where: Mask) -> "Answers":
        return Answers(*(column[where] for column in self))  # type: ignore[arg-type]


class Solution(ABC):
    """A solved problem. `problem`, `evaluate` and `boundaries` are public; the rest serves the package."""

    # The z range in which the method answers; `dual_value` gives the far field beyond it.
    bounds: tuple[float, float] = (-np.inf, np.inf)
    # The wealth that it was built for.
    wealth_range: tuple[float, float] = (-np.inf, np.inf)
    # The value's error is quadratic in this error of z.
    root_tolerance = 1e-8
    # Whether Newton's method can use the curvature, and how many points the search for boundaries tries.
    smooth = True
    boundary_scan = 400
    # Called with what `evaluate` and `boundaries` are about to return, to warn if it is off.
    vet_points: Callable[[Points], None] | None = None
    vet_boundaries: Callable[[float, Array], None] | None = None

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.dual = Dual(problem)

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
            result.put(running, self._dual_value(tau[running], z[running]))
        return result

    def outside(self, z: Array) -> Mask:
        """Where the far field stands in for the method."""
        return (z < self.bounds[0]) | (z > self.bounds[1])

    def unvetted(self) -> "Solution":
        """The same solution without its second opinion, for the many small queries behind one answer."""
        twin = copy(self)
        twin.vet_points = twin.vet_boundaries = None
        return twin

    def to_follow(self, time: float, wealth: float) -> "Solution":
        """The solution whose dual a simulation from this start should follow."""
        return self

    @usual_floating_point()
    def evaluate(self, time: ArrayLike, wealth: ArrayLike, transform: Transform = "root") -> Points:
        """Value, holdings, consumption and stop call. `time` and `wealth` broadcast against each other.

        Raises `InputError` for NaN, a time outside [0, T], infeasible wealth, or a point that is not covered.
        """
        if not isinstance(transform, str) or transform not in ("root", "grid"):
            raise unknown_name("transform", transform, ("root", "grid"))
        time, wealth = as_numbers(time, "time"), as_numbers(wealth, "wealth")
        try:
            time, wealth = np.broadcast_arrays(time, wealth)
        except ValueError:
            raise InputError(f"time and wealth need shapes that match, got {time.shape} and {wealth.shape}") from None
        shape, times, wealths = time.shape, self.problem.valid_times(time.ravel()), wealth.flatten()
        self.problem.require_feasible(times, wealths)
        self._require_covered(times, wealths)
        value, y, tolerance, stop = self._answer(times, wealths, transform)
        spends, weights = self.dual.objective.spends, self.problem.market.weights
        holdings = (tolerance if spends else np.where(stop, 0.0, tolerance))[:, None] * weights + 0.0
        columns = (times, wealths, value, y, holdings.sum(axis=1), stop)
        points = with_extras(
            Points(*(column.reshape(shape) for column in columns)),  # type: ignore[arg-type]
            holdings=holdings.reshape(*shape, len(weights)),
            consumption=self.dual.consumption(np.log(y), stop).reshape(shape) if spends else None,
        )
        if self.vet_points:
            self.vet_points(points)
        return points

    def _require_covered(self, time: Array, wealth: Array) -> None:  # noqa: B027
        """Raise `InputError` for points that the method was not built for."""

    def _answer(self, time: Array, wealth: Array, transform: Transform) -> Answers:
        answers = Answers.empty(len(time))
        for part in chunks(len(time), QUERY_CHUNK):
            answers.put(part, Answers.at(*self._minimise(time[part], wealth[part], transform), wealth[part]))
        answers.stop[wealth <= self.problem.stopping_floor(time)] = False
        return answers

    def _minimise(self, time: Array, wealth: Array, transform: Transform) -> tuple[Array, DualValue]:
        tau, floor = self.dual.tau(time), self.problem.floor(time)
        if transform == "grid":
            bounds = self.bounds if np.isfinite(self.bounds).all() else self.dual.paper_interval(1.5)
            z, at = grid_minimum(self.dual_value, tau, wealth, bounds)
        else:
            bounds, start = self.bounds, self.dual.guess(tau, wealth - floor)
            z, at = bracketed_root(self._along(tau), wealth, floor, start, bounds, self.root_tolerance, self.smooth)
        at_edge = np.minimum(z - bounds[0], bounds[1] - z) <= 4 * self.root_tolerance
        if at_edge.any():
            first = np.argmax(at_edge)
            rich, poor = self.wealth_at(tau[first], np.array(bounds))
            raise InputError(
                f"wealth {wealth[first]:g} at time {time[first]:g} is outside the domain, "
                f"z from {bounds[0]:.3g} to {bounds[1]:.3g}, which then covers wealth {poor:.6g} to {rich:.6g}"
            )
        return z, at

    def _along(self, tau: Array) -> DualFunction:
        return lambda rows, z: self.dual_value(tau[rows], z)

    def stopping_after(self, time: Array, wealth: Array, wait: Array | None = None) -> Answers:
        """The best plan that stops after exactly `wait` years, or now. Its value is -inf where there is none."""
        dual, answers = self.dual, Answers.empty(len(time))
        floor = self.problem.floor_if_waiting(time, 0.0 if wait is None else wait)
        if (can := wealth > floor).any():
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

    def wealth_at(self, tau: float, z: Array) -> Array:
        return -self.dual_value(np.full_like(z, tau), z).slope * np.exp(-z)

    @usual_floating_point()
    def boundaries(self, time: float = 0.0) -> Array:
        """The wealth levels, in increasing order, at which the stop call changes. There may be none."""
        (time,) = self.problem.valid_times(np.array([as_number(time, "time")]))
        tau = float(self.dual.tau(time))
        wealth = self.wealth_at(tau, self._switches(tau) if tau > 0 else self.dual.roots)
        wealth = np.sort(wealth[wealth > self.problem.stopping_floor(time)])
        if self.vet_boundaries:
            self.vet_boundaries(time, wealth)
        return wealth

    def _scan_interval(self) -> tuple[float, float]:
        if np.isfinite(self.bounds).all() or not len(self.dual.roots):
            return self.bounds
        below, above = self.dual.reach(5.0)
        return self.dual.roots[0] - below, self.dual.roots[-1] + above

    def _stops(self, tau: float, z: Array) -> Mask:
        return self.dual_value(np.full_like(z, tau), z).stop

    def _switches(self, tau: float) -> Array:
        """The z at which the stop call changes: a scan, then bisection, ending on the side that stops."""
        interval = self._scan_interval()
        if not np.isfinite(interval).all():
            return np.empty(0)
        z = np.union1d(np.linspace(*interval, self.boundary_scan), np.clip(self.dual.roots, *interval))
        stop = self._stops(tau, z)
        changes = np.flatnonzero(np.diff(stop))
        low, high = z[changes], z[changes + 1]
        while len(changes) and (high - low).max() > self.root_tolerance:
            middle = (low + high) / 2
            same = self._stops(tau, middle) == stop[changes]
            low, high = np.where(same, middle, low), np.where(same, high, middle)
        return np.where(stop[changes], low, high)


class CalledInWealth(Solution):
    """A method whose dual is rough at a boundary. Its stop call is made at the z that stopping now would have.

    That z falls as wealth rises, so the call changes once at each boundary.
    """

    def wealth_at(self, tau: float, z: Array) -> Array:
        return -self.dual.payoff(np.full_like(z, tau), z).slope * np.exp(-z)

    @abstractmethod
    def _waiting(self, time: Array, wealth: Array) -> Answers:
        """The answers where one does not stop."""

    def _calls(self, tau: Array, z: Array) -> Mask:
        return self.dual_value(tau, z).stop

    def _answer(self, time: Array, wealth: Array, transform: Transform) -> Answers:
        if transform == "grid":
            return super()._answer(time, wealth, transform)
        answers = self.stopping_after(time, wealth)
        can = answers.stop.copy()
        answers.stop[can] = self._calls(self.dual.tau(time[can]), np.log(answers.y[can]))
        if (waits := ~answers.stop).any():
            found = self._waiting(time[waits], wealth[waits])
            answers.put(waits, found._replace(value=np.maximum(found.value, answers.value[waits]), stop=~waits[waits]))
        return answers
