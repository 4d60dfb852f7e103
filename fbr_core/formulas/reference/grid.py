"""What the grids share: a domain that is wide enough, an estimate of the error, and answers beyond the domain."""

import warnings
from abc import abstractmethod
from typing import ClassVar

import numpy as np

from fbr_core.basics.arrays import Array
from fbr_core.basics.errors import AccuracyWarning, InputError
from fbr_core.formulas.answers.points import scored_states
from fbr_core.formulas.answers.solution import FormulaSolution
from fbr_core.formulas.problems.problem import FormulaProblem
from fbr_core.formulas.problems.reach import Reach
from fbr_core.settings import ReferenceSettings

# The domain is widened until its outer part changes the value by less than this.
EDGE_ERROR, MOST_WIDENINGS = 2e-7, 4
INFINITE = "the value is infinite, or too large to compute: it keeps growing as the states are followed further out"


def relative_difference(values: Array, others: Array, scale: float = 0.0) -> float:
    """Over the mean size of the values. Those below a billionth of `scale` count as that."""
    return float(np.abs(values - others).max() / (max(np.abs(others).mean(), 1e-9 * scale) or 1.0))


class Grid(FormulaSolution):
    """Solves once for all times and for the states in `box`, which is the problem's ranges by default.

    `error_estimate` is what extrapolation from two grids changed at t = 0, which is mostly well above the error.
    """

    # Above the first, it tries once more with twice the nodes. Above the second, it warns.
    tolerances: ClassVar[tuple[float, float]]

    def __init__(self, problem: FormulaProblem, options: ReferenceSettings, box: Array | None = None) -> None:
        super().__init__(problem)
        self._options, self._box = options, self.system.hull if box is None else box
        self.reach = problem.reach if box is None else Reach(self.motion, box)
        self._elsewhere: Grid | None = None
        corners = np.array(np.meshgrid(*np.linspace(self._box[0], self._box[1], 5).T)).reshape(self.system.count, -1)
        self.probes = self.motion.bounds.inside(
            np.hstack([np.clip(scored_states(self.system), *self._box[..., None]), corners])
        )
        self.ends = self._wide_enough()
        usual = ReferenceSettings()
        fineness = np.array([options.fd_nodes / usual.fd_nodes, options.fd_steps / usual.fd_steps])
        self.error_estimate = self._solve(*fineness)
        if self.error_estimate > self.tolerances[0] and (fineness == 1).all():
            self.error_estimate = self._solve(*2 * fineness)
        if self.error_estimate > self.tolerances[1]:
            warnings.warn(
                f"the grid is coarse for this problem: values may be off by about {100 * self.error_estimate:.2g} %; "
                "raise reference.fd_nodes and reference.fd_steps",
                AccuracyWarning,
                stacklevel=2,
            )

    @abstractmethod
    def _edge_error(self, ends: Array) -> float:
        """How much a rough solution changes at the probes when the outer part of this domain is cut off."""

    @abstractmethod
    def _solve(self, nodes: float, steps: float) -> float:
        """With these multiples of the usual nodes and steps. Returns the estimate of the error."""

    def _wide_enough(self) -> Array:
        ends = self.reach.far
        for _ in range(MOST_WIDENINGS):
            if (error := self._edge_error(ends)) < EDGE_ERROR:
                return ends
            last, ends = ends, np.clip(ends + (ends - self.reach.near) / 2, *self.reach.ends)
        if not error < 1e-2:
            raise InputError(INFINITE)
        if error > self.tolerances[1]:
            message = (
                f"states far from the start matter, and the grid leaves some out: values may be off by {error:.2%}"
            )
            warnings.warn(message, AccuracyWarning, stacklevel=2)
        return last

    def inner_part(self, ends: Array, share: float) -> Array:
        """As [2, states]: this share of the way from where most paths stay to the ends, or a bound that those touch."""
        places = np.where(self.motion.bounds.touches & (ends <= self.reach.ends[:1] + 1e-6), ends, np.nan)
        places[1] = np.where(self.motion.bounds.touches[1] & (ends[1] >= self.reach.ends[1] - 1e-6), ends[1], np.nan)
        places = np.where(np.isnan(places), self.reach.near + share * (ends - self.reach.near), places)
        return self.motion.bounds.inside(self.motion.charts.state(places.T)).T

    def window(self, time: float) -> Array:
        return self.inner_part(self.ends, 0.6)

    def _covers(self) -> Array:
        return self.inner_part(self.ends, 0.2)

    def covering(self, time: Array, states: Array) -> "Grid":
        """Beyond where it is accurate, another grid is solved, and kept for the next question."""
        wanted = np.array([states.min(axis=1), states.max(axis=1)])
        for grid in (self, self._elsewhere or self):
            low, high = grid._covers()
            slack = 1e-9 * (high - low)
            if (wanted[0] >= low - slack).all() and (wanted[1] <= high + slack).all():
                return grid
        box = np.array([np.minimum(wanted[0], self._box[0]), np.maximum(wanted[1], self._box[1])])
        self._elsewhere = type(self)(self.problem, self._options, box)
        return self._elsewhere
