"""The semi-Lagrangian grid for a *store*: a state with no noise, between two bounds, that controls fill and empty.

The value has kinks that travel at the store's top speed, and the best policy rides them, so a scheme that smears them
converges slowly. Here one step at that speed is exactly one cell, and they stay sharp. The step moves along the store
first, and is then implicit in the other state (Chen and Forsyth, SIAM Journal on Scientific Computing 30, 2007).
"""

import math

import numpy as np

from fbr_core.basics.arrays import Array
from fbr_core.formulas.fd.backward import PLANE_LEVELS
from fbr_core.formulas.fd.coupled import MOST_ITERATIONS, SETTLED, CoupledSolver
from fbr_core.formulas.fd.implicit import ImplicitLevel, Past
from fbr_core.formulas.fd.policy_improvement import differences_of
from fbr_core.formulas.model.timeline import Stage


class StoreSolver(CoupledSolver):
    """Its error is of first order. The number of steps follows from the nodes."""

    order = 1

    def _levels(self, stage: Stage) -> tuple[Array, int]:
        """What is left over after the whole steps is shared out, so that every `stride`-th level can be kept."""
        assert self.layout.store
        axis, speed = self.layout.store
        length, step = stage.end - stage.start, np.ptp(self.nodes[axis]) / (len(self.nodes[axis]) - 1) / speed
        needed = max(math.ceil(length / step - 1e-6), 1)
        stride = math.ceil(needed / PLANE_LEVELS)
        count = max(math.ceil(needed / stride), 3) * stride
        whole = step * np.arange(needed)
        return np.concatenate([whole[:-1], np.linspace(whole[-1], length, count - needed + 2)]), stride

    def _settle(self, level: ImplicitLevel, past: Past, known: list[Array], left: Array, n: int) -> None:
        assert self.layout.store and level.improvement
        axis, last, step = self.layout.store.axis, known[1], left[n] - left[n - 1]
        level.values = last
        stencil = level.improvement.improve(level.time, last, level.limited, afresh=n == 1)
        along, (before, after) = differences_of(self.mesh, last)[axis], self.mesh.spacings[:, axis]
        lower, upper = stencil.lower[axis], stencil.upper[axis]
        # Below the top speed, the foot of the characteristic lies between nodes, on a limited parabola.
        smearing = stencil.added[axis] - (upper * after - lower * before) ** 2 * step
        gain = lower * along.down + upper * along.up - smearing * along.limited / 2
        other = (np.arange(2) != axis)[:, None]
        level.stencil = stencil._replace(
            lower=stencil.lower * other, upper=stencil.upper * other, added=stencil.added * other
        )
        moved = Past(np.full(len(last), 1 / step), last / step + gain)
        waiting, is_fast = level.waiting(level.stencil, moved), level.jumps_are_fast(moved)
        for _ in range(MOST_ITERATIONS[2]):
            change = level.take(level.solve(waiting, is_fast))
            if change < SETTLED[2] * step / left[-1] or not (level.options() or level.coupling.matrix is not None):
                return
