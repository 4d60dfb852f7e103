"""A second opinion. `fd` is cheap, so it checks each answer of a rougher method, which warns where they differ."""

import warnings
from collections.abc import Callable
from functools import cached_property

import numpy as np

from fbr_core.basics.arrays import Array
from fbr_core.basics.errors import AccuracyWarning
from fbr_core.portfolio.answers.points import Points
from fbr_core.portfolio.answers.solution import PortfolioSolution

VALUE_TOLERANCE = 1e-4
HOLDING_TOLERANCE = 0.01
# A boundary may be off by this share of the wealth above the floor.
BOUNDARY_TOLERANCE = 2e-3


class Vet:
    """`name` is how the message calls the method, and `cause` says why it can be off and what to do."""

    def __init__(
        self, solution: PortfolioSolution, exact: Callable[[], PortfolioSolution], name: str, cause: str
    ) -> None:
        self._make_exact, self._name, self._cause = exact, name, cause
        solution.vet_points, solution.vet_boundaries = self._points, self._boundaries

    @cached_property
    def _exact(self) -> PortfolioSolution:
        return self._make_exact()

    def _warn(self, fault: str) -> None:
        warnings.warn(f"{self._name} is off here: {fault}. {self._cause}", AccuracyWarning, stacklevel=5)

    def _points(self, points: Points, m: Array) -> None:
        exact, words = self._exact.given(m), self._exact.dual.objective.words
        time, wealth, stop = points.time.ravel(), points.wealth.ravel(), points.stop.ravel()
        right, value, holdings = exact.evaluate(time, wealth), points.value.ravel(), points.holdings
        floor, miscalled = exact.problem.floor(time), stop != right.stop
        errors = np.abs(value - right.value) / exact.dual.error_scale(time, wealth, right.value, right.dual)
        misheld = np.linalg.norm(holdings.reshape(right.holdings.shape) - right.holdings, axis=1)
        misheld = np.where(miscalled, 0, misheld / np.maximum(np.linalg.norm(right.holdings, axis=1), 1e-300))
        order = np.lexsort((wealth, time))
        falls = (np.diff(time[order]) == 0) & (np.diff(value[order]) < -1e-12 * np.abs(value[order][1:]))
        if miscalled.any():
            nearby = (wealth - floor) * (1 + BOUNDARY_TOLERANCE * np.array([[-1], [1]])) + floor
            miscalled &= np.all([exact.evaluate(time, side).stop == right.stop for side in nearby], axis=0)
        faults = []
        if miscalled.any():
            i = int(miscalled.argmax())
            said, other = (words.stop, words.go_on) if stop[i] else (words.go_on, words.stop)
            holding = f", holding {right.holding[i]:.4g}" if right.holding[i] else ""
            faults.append(f"at wealth {wealth[i]:.8g} it says {said}, but fd says {other}{holding}")
        if misheld.max(initial=0) > HOLDING_TOLERANCE:
            i = int(misheld.argmax())
            faults.append(
                f"at wealth {wealth[i]:.8g} it holds {points.holding.flat[i]:.4g}, but fd holds {right.holding[i]:.4g}"
            )
        if errors.max(initial=0) > VALUE_TOLERANCE:
            i = int(errors.argmax())
            faults.append(f"at wealth {wealth[i]:.8g} its value is {value[i]:.6g}, but fd's is {right.value[i]:.6g}")
        if falls.any():
            faults.append(f"its value falls as wealth rises past {wealth[order][falls.argmax()]:.8g}")
        if faults:
            self._warn("; ".join(faults))

    def _boundaries(self, time: float, found: Array, m: Array) -> None:
        right, floor = self._exact.given(m).boundaries(time), self._exact.problem.floor(time)
        if len(found) != len(right) or (np.abs(found - right) > 5 * BOUNDARY_TOLERANCE * (right - floor)).any():
            mine, theirs = (
                f"at wealth {', '.join(f'{x:.4g}' for x in one)}" if len(one) else "nowhere" for one in (found, right)
            )
            self._warn(f"its call changes {mine}, but fd's {theirs}")
