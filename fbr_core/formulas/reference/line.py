"""The grid for one state."""

from functools import cached_property

import numpy as np

from fbr_core.basics.arrays import Array, Indices, Mask
from fbr_core.formulas.problems.timeline import Stage
from fbr_core.formulas.reference.sheet import Sheet
from fbr_core.formulas.reference.steering import Steering
from fbr_core.grids.complementarity import time_levels
from fbr_core.grids.control import march_with_control
from fbr_core.grids.line import HELD, NO_OBSTACLE, march_line
from fbr_core.grids.line_table import LineTable


class Line(Sheet[LineTable]):
    usual_steps = 200
    least_steps = 5

    @cached_property
    def _timed(self) -> bool:
        """Whether the equation's terms change with time."""
        own = (
            node
            for key, node in self.system.formulas.items()
            if key.startswith(("states.", "discount", "reward", "barriers."))
        )
        return self.coordinates.moves or any(node.timed for node in own)

    def _numbers_for_each_node(self) -> float:
        return self._steps * self._split * (2 + 9 * (self._timed or self.system.payoff.timed))

    def _table_size(self, table: LineTable) -> int:
        return table.values.size

    def terms(self, times: Array, controls: Array | None = None) -> list[Array]:
        """The variance, the drift, the rate and the source, with a row for each time."""
        found = self.coordinates.terms(times[:, None], self.points[:, None], controls)
        terms = [np.array(one) for one in (found.covariance[0, 0], found.drift[0], found.discount, found.reward)]
        for end in np.array([0, -1])[self.barred[0]]:
            paid = self.system.contract.at_barriers(times, np.full((1, len(times)), self.nodes[0][end]))[1]
            terms[2][:, end], terms[3][:, end] = HELD, HELD * paid
        return terms

    @cached_property
    def _steady_terms(self) -> list[Array]:
        return self.terms(np.zeros(1))

    def obstacle(self, stage: Stage, times: Array) -> Array:
        if not stage.free:
            return np.full((1, self.shape[0]), NO_OBSTACLE)
        times = times if self.system.payoff.timed or self.coordinates.moves else times[:1]
        return np.array(self.coordinates.field(self.system.payoff, times[:, None], self.points[:, None]))

    def _steps_through(self, levels: Array, times: Array, obstacle: Array, first: Array) -> tuple[Array, Mask]:
        if not self.system.controls:
            terms = self.terms(times) if self._timed else self._steady_terms
            return march_line(levels, self.nodes[0], terms, obstacle, first)
        steering = Steering(self.layout, self.nodes[0], times, self.terms)
        values = np.array(np.broadcast_to(obstacle, (len(levels), len(first))), order="C")
        values[0] = first
        stopped = march_with_control(
            levels, self.nodes[0], steering.choose, values, self.layout.axes[0].within(self.nodes[0], 3)
        )
        steering.require_a_best_control()
        return values, stopped

    def _march(self, stage: Stage, level: Array, wants_table: bool) -> tuple[Array, LineTable | None]:
        levels = time_levels(stage.end - stage.start, self.step_count(stage))
        times = self.system.before_the_end(stage.inside(stage.end - levels))
        obstacle = self.obstacle(stage, times)
        values, stopped = self._steps_through(levels, times, obstacle, level)
        if stopped[-1].any():
            self.boundaries = self.nodes[0][1:][np.diff(stopped[-1])]
        return values[-1].copy(), self.readable(levels, values, stopped, obstacle) if wants_table else None

    def readable(self, levels: Array, values: Array, stopped: Mask, obstacle: Array) -> LineTable:
        def gap(level: Indices, stencil: Indices) -> Array:
            return values[level[:, None], stencil] - np.broadcast_to(obstacle, values.shape)[level[:, None], stencil]

        return LineTable(levels, self.nodes[0], values, stopped, gap, self.layout.axes[0].kinks)

    def _read(self, table: LineTable, left: Array, points: Array) -> Array:
        return table.read(left, points[0].copy())

    def lone_points(self, time: float) -> Array:
        """The stopping regions that are one point wide, as at a cap. A scan would miss them."""
        number = max(int(np.searchsorted(self._starts, time, side="right")) - 1, 0)
        table = self.table(number)
        left = min(self.layout.stages[number].end - time, table.levels[-1])
        edges = table.edges_at(int(np.abs(table.levels - left).argmin()))
        return self.coordinates.states(time, edges[None, 1:][:, np.diff(edges) == 0])[0]
