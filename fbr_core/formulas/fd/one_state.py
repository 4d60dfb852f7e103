"""The grid for one continuous state, where nothing connects the modes between dates. Each mode is then a lane."""

from functools import cached_property

import numpy as np

from fbr_core.basics.arrays import Array, Indices
from fbr_core.formulas.fd.backward import BackwardSolver
from fbr_core.formulas.fd.history import Levels
from fbr_core.formulas.model.timeline import Stage
from fbr_core.grids.complementarity import HELD, NO_OBSTACLE
from fbr_core.grids.lanes import Lanes, march


class OneStateSolver(BackwardSolver):
    usual_steps = 200
    least_steps = 5

    def _numbers_for_each_node(self, size: int) -> float:
        steps = self._steps * self._split
        is_timed = self.coordinates.moves or any(one.node.timed for one in self.system.formulas)
        return 60 + 2 * min(self._most_levels(size), steps) + 9 * is_timed * steps * (size < 10**5)

    def _by_lane(self, rows: Array) -> Array:
        """From [times, nodes of all modes] to [times, nodes, modes]."""
        return rows.reshape(len(rows), *self.mesh.shape).swapaxes(1, 2)

    def _terms(self, times: Array) -> list[Array]:
        lower, upper, added, _, rate, source = self.equation.stencil(times[:, None])
        for node in np.flatnonzero(np.isin(self.mesh.points[0], self.system.walls[:, 0])):
            states = self.mesh.points[:, [node]].repeat(len(times), axis=1)
            rate[:, node] = HELD
            source[:, node] = HELD * self.layout.scheme.outcomes.at_barriers(times, states).paid
        return [self._by_lane(one) for one in (lower[0], upper[0], added[0], rate, source)]

    @cached_property
    def _steady_terms(self) -> list[Array]:
        return self._terms(np.zeros(1))

    def _obstacle(self, stage: Stage, times: Array) -> Array:
        if not stage.free:
            return np.full((1, self.mesh.shape[1], 1), NO_OBSTACLE)
        times = times if self.system.payoff.timed or self.coordinates.moves else times[:1]
        return self._by_lane(self.equation.obstacle(times[:, None]))

    def _march(self, stage: Stage, level: Array, left: Array, stride: int) -> Levels:
        times = self.times(stage, left)
        lower, upper, added, rate, source = self._terms(times) if self.equation.timed else self._steady_terms
        terms = Lanes(lower, upper, added, rate, source, obstacle := self._obstacle(stage, times))
        values, stops = march(left[:, None], self.nodes[0][:, None], terms, self._by_lane(level[None])[0], stride)

        def gap(mode: int, levels: Indices, nodes: Indices) -> Array:
            own = np.minimum(stride * levels, len(obstacle) - 1)
            return (
                values[mode, levels[:, None], nodes] - obstacle[own[:, None], nodes, min(mode, obstacle.shape[2] - 1)]
            )

        return Levels(left[::stride], values, stops, gap)
