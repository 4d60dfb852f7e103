"""The best controls on the nodes of a grid for one state, and the equation's terms under them."""

from collections.abc import Callable

import numpy as np

from fbr_core.basics.arrays import Array
from fbr_core.formulas.problems.objective import Local
from fbr_core.formulas.reference.sheet import Layout

# On every so many levels, the search starts afresh, in case a control far from the last one has become the best.
AFRESH = 16
# A difference between nodes that is below this share of the value is rounding.
ROUNDING = 1e-13


class Steering:
    """For the levels at these `times`. `terms` gives the equation's, from times and controls.

    The value at an end of the domain is not the true one, so no control there is chosen by it: that would exploit the
    end. It follows the first policy, unless the end is a bound which the state really touches.
    """

    def __init__(
        self, layout: Layout, nodes: Array, times: Array, terms: Callable[[Array, Array], list[Array]]
    ) -> None:
        self._points = nodes[None]
        self._times = times
        self._terms = terms
        self._system = layout.motion.system
        (axis,) = layout.axes
        self._ends = np.array([0, -1])[~axis.touched]
        self._cells = np.gradient(nodes)
        self._matters = axis.within(nodes, 1)
        self._matters[[0, -1]] = False
        self._controls = layout.motion.first_policy(np.full(len(nodes), times[0]), self._points)
        self._at_the_ends = self._controls[:, self._ends]
        self._level = 0
        self._lacking = np.empty((0, 2), dtype=int)

    def choose(self, level: int, rows: Array) -> Array:
        """`rows` has the value, the slope and the curvature. A node with no best control keeps its last one."""
        time, points = self._times[level], self._points
        value, slope, bend = rows
        afresh = level > self._level and level % AFRESH == 1
        self._level = level
        rounding = ROUNDING * np.abs(value) / self._cells
        slope = slope * (np.abs(slope) > rounding)
        bend = bend * (np.abs(bend) * self._cells > rounding)
        local = Local(value, slope[None], bend[None, None])
        best = self._system.chooser.best(time, points, local, None if afresh else self._controls)
        best[:, self._ends] = np.nan
        self._controls[:, self._ends] = self._at_the_ends
        lacking = np.isnan(best)
        self._lacking = np.argwhere(lacking & self._matters)
        self._controls = np.where(lacking, np.clip(self._controls, *self._system.controls.limits(time, points)), best)
        return self.terms(level)

    def terms(self, level: int) -> Array:
        """Under the controls that were chosen last, or before any choice under the first policy."""
        return np.vstack(self._terms(self._times[[level]], self._controls[:, None]))

    def require_a_best_control(self) -> None:
        """On the last level, wherever paths usually go."""
        if len(self._lacking):
            row, node = self._lacking[len(self._lacking) // 2]
            place = self._system.place(self._points[:, node])
            raise self._system.controls.no_best(row, f" at {place}, t = {self._times[self._level]:.4g}")
