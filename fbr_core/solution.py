"""What every method returns: the dual value with two derivatives, and all that follows from it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from fbr_core.arrays import Array, Mask, chunks
from fbr_core.dual import Dual, DualValue
from fbr_core.errors import InputError
from fbr_core.problem import Problem
from fbr_core.schema import unknown_name
from fbr_core.transform import bracketed_root, grid_minimum

Transform = Literal["root", "grid"]

QUERY_CHUNK = 8192


@dataclass(frozen=True)
class Points:
    """Answers at (time, wealth). `dual` is the marginal value y; `holding` is money in the stock, 0 where `stop`."""

    time: Array
    wealth: Array
    value: Array
    dual: Array
    holding: Array
    stop: Mask


class Solution(ABC):
    """A solved problem. `problem`, `evaluate` and `boundaries` are public; the rest serves the package."""

    # The z range in which the method answers; `dual_value` gives the far field beyond it.
    bounds: tuple[float, float] = (-np.inf, np.inf)
    # The value's error is quadratic in this error of z.
    root_tolerance = 1e-8
    # Whether Newton's method can use the curvature, and how many points the search for boundaries tries.
    smooth = True
    boundary_scan = 400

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
        result = self.dual.payoff(z)
        if running.any():
            result.put(running, self._dual_value(tau[running], z[running]))
        return result

    def outside(self, z: Array) -> Mask:
        """Where the far field stands in for the method."""
        return (z < self.bounds[0]) | (z > self.bounds[1])

    def evaluate(self, time: ArrayLike, wealth: ArrayLike, transform: Transform = "root") -> Points:
        """Value, holding and stop call. `time` and `wealth` broadcast against each other.

        Raises `InputError` for NaN, a time outside [0, T], infeasible wealth, or a point that is not covered.
        """
        if transform not in ("root", "grid"):
            raise unknown_name("transform", transform, ("root", "grid"))
        try:
            time, wealth = np.broadcast_arrays(np.asarray(time, dtype=float), np.asarray(wealth, dtype=float))
        except (TypeError, ValueError) as error:
            raise InputError(f"time and wealth must be numbers, or arrays of matching shapes: {error}") from None
        times, wealths = time.flatten(), wealth.flatten()
        self.problem.require_feasible(times, wealths)
        self._require_covered(times, wealths)
        *numbers, stop = self._answer(times, wealths, transform)
        times, wealths, value, y, holding = np.reshape([times, wealths, *numbers], (5, *time.shape))
        return Points(times, wealths, value, y, holding, stop.reshape(time.shape))

    def _require_covered(self, time: Array, wealth: Array) -> None:  # noqa: B027
        """Raise `InputError` for points that the method was not built for."""

    def _answer(self, time: Array, wealth: Array, transform: Transform) -> tuple[Array, Array, Array, Mask]:
        value, y, holding = np.empty((3, len(time)))
        stop = np.empty(len(time), dtype=bool)
        for part in chunks(len(time), QUERY_CHUNK):
            z, at = self._minimise(time[part], wealth[part], transform)
            y[part] = np.exp(z)
            value[part] = at.value + wealth[part] * y[part]
            stop[part] = at.stop & (wealth[part] > self.problem.K)
            holding[part] = np.where(stop[part], 0.0, self.holding(at, y[part]))
        return value, y, holding, stop

    def holding(self, at: DualValue, y: Array) -> Array:
        """pi = (theta / sigma) (v_zz - v_z) / y."""
        return self.problem.theta / self.problem.sigma * (at.curvature - at.slope) / y

    def _minimise(self, time: Array, wealth: Array, transform: Transform) -> tuple[Array, DualValue]:
        tau, floor = self.dual.tau(time), self.problem.floor(time)
        if transform == "grid":
            bounds = self.bounds if np.isfinite(self.bounds).all() else paper_interval(self.problem, 1.5)
            z, at = grid_minimum(self.dual_value, tau, wealth, bounds)
        else:
            bounds, start = self.bounds, self.problem.preferences.log_marginal(wealth - floor)
            z, at = bracketed_root(self.dual_value, tau, wealth, floor, start, bounds, self.root_tolerance, self.smooth)
        at_edge = np.minimum(z - bounds[0], bounds[1] - z) <= 4 * self.root_tolerance
        if at_edge.any():
            first = np.argmax(at_edge)
            rich, poor = self.wealth_at(tau[first], np.array(bounds))
            raise InputError(
                f"wealth {wealth[first]:g} at time {time[first]:g} is outside the domain, "
                f"z from {bounds[0]:.3g} to {bounds[1]:.3g}, which then covers wealth {poor:.6g} to {rich:.6g}"
            )
        return z, at

    def wealth_at(self, tau: float, z: Array) -> Array:
        return -self.dual_value(np.full_like(z, tau), z).slope * np.exp(-z)

    def boundaries(self, time: float = 0.0) -> Array:
        """The wealth levels, in increasing order, at which the stop call changes. There may be none."""
        self.problem.require_feasible(np.array([time], dtype=float), np.array([2 * self.problem.K]))
        tau = float(self.dual.tau(time))
        wealth = self.wealth_at(tau, self._switches(tau) if tau > 0 else self.dual.roots)
        return np.sort(wealth[wealth > self.problem.K])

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


def paper_interval(problem: Problem, half_width: float) -> tuple[float, float]:
    """The paper's (-C_z, C_z), moved so that it keeps its place when money is measured in other units than K."""
    here, at_one = problem.preferences.log_marginal(np.array([problem.K, 1.0]))
    return float(here - at_one - half_width), float(here - at_one + half_width)
