"""The grid for two continuous states, by ADI. z is the layout's leading axis, and k the other.

Jumps are explicit, at the value that the last two levels predict for the middle of the step (in 't Hout and Toivanen,
Applied Numerical Mathematics 129, 2018).
"""

from functools import cached_property

import numpy as np

from fbr_core.basics.arrays import Array
from fbr_core.basics.progress import report
from fbr_core.formulas.fd.backward import BackwardSolver
from fbr_core.formulas.fd.history import Levels
from fbr_core.formulas.model.timeline import Stage
from fbr_core.grids.adi import AdiStepper, AlongZ, PlaneTerms, stencils
from fbr_core.grids.complementarity import HELD, NO_OBSTACLE


def _with_ends(nodes: Array) -> tuple[Array, Array]:
    """At an end, the value is taken to be linear."""
    first, second = stencils(nodes)
    first[1:, 0] = np.array([-1, 1]) / (nodes[1] - nodes[0])
    first[:2, -1] = np.array([-1, 1]) / (nodes[-1] - nodes[-2])
    return first, second


class TwoStateSolver(BackwardSolver):
    """A stepper's fields are [z, k], with a row beyond each end in z to which nothing is tied. Each mode has one."""

    usual_steps = 96
    least_steps = 4

    @cached_property
    def _order(self) -> list[int]:
        return [self.layout.leading, 1 - self.layout.leading]

    def _padded(self, field: Array) -> Array:
        """[modes, z, k]"""
        layers = field.reshape(self.mesh.shape)
        return np.ascontiguousarray(
            np.pad(layers.swapaxes(1, 1 + self.layout.leading), ((0, 0), (1, 1), (0, 0)), "edge")
        )

    def _layers(self, fields: list[Array]) -> Array:
        """The reverse."""
        return np.array([one[1:-1].transpose(self._order) for one in fields])

    @cached_property
    def _stencils(self) -> tuple[list[Array], tuple[Array, Array]]:
        z, k = (self.nodes[i] for i in self._order)
        return [np.pad(one, ((0, 0), (1, 1))) for one in _with_ends(z)], _with_ends(k)

    @cached_property
    def _open(self) -> Array:
        """0 on a barrier, where the equation does not hold, and else 1."""
        return self._padded(np.where(self.equation.barriers(self.layout.stages[0].start).rate > 0, 0.0, 1.0))

    def _terms(self, time: float) -> list[PlaneTerms]:
        drift, covariance, discount, reward = self.equation.terms(time)
        z, k = self._order
        along_z, (first, second) = self._stencils
        fields = (drift[z], covariance[z, z], drift[k], covariance[k, k], covariance[z, k], discount, reward)
        found = []
        for drift_z, variance_z, drift_k, variance_k, mixed, rate, source in zip(
            *(self._padded(one) * self._open for one in fields), strict=True
        ):
            along_k = drift_k[:, None] * first + variance_k[:, None] / 2 * second
            along_k[:, 1] -= rate
            cross = mixed[:, None] * first
            # A mixed term without the two pure ones beside it would not be stable.
            cross[:2] = cross[-2:] = cross[..., 0] = cross[..., -1] = 0.0
            terms_z = AlongZ(along_z[0], along_z[1], drift_z, variance_z / 2)
            found.append(PlaneTerms(terms_z, along_k, cross, source if reward.any() else None))
        return found

    @cached_property
    def _steady_terms(self) -> list[PlaneTerms] | None:
        is_timed = self.coordinates.moves or any(one.node.timed for one in self.system.dynamics.formulas())
        return None if is_timed else self._terms(0.0)

    def _obstacle(self, stage: Stage, time: float) -> Array:
        return self._padded(self.equation.obstacle(time)) if stage.free else np.full_like(self._open, NO_OBSTACLE)

    def _of_barriers(self, steppers: list[AdiStepper], time: float, dt: float) -> Array:
        """A source that takes the nodes on a barrier to what it pays at the step's end."""
        paid = self._padded(self.equation.barriers(time).paid / HELD)
        return (1 - self._open) * (paid - np.array([one.p for one in steppers])) / dt

    def _march(self, stage: Stage, level: Array, left: Array, stride: int) -> Levels:
        system, times = self.system, self.times(stage, left)
        steppers = [AdiStepper(np.zeros_like(one), self._stencils[0][0]) for one in self._open]
        for stepper, layer in zip(steppers, self._padded(level), strict=True):
            stepper.p[:] = layer
        obstacle, moving = self._obstacle(stage, times[0]), system.payoff.timed or self.coordinates.moves
        pays_vary = any(moving or one.timed for one in system.transitions.barriers)
        values = np.empty((self.mesh.shape[0], (len(left) - 1) // stride + 1, *self.mesh.shape[1:]))
        stops = np.zeros(values.shape, dtype=bool)
        values[:, 0], older = level.reshape(self.mesh.shape), level
        for n in range(1, len(left)):
            dt, middle = left[n] - left[n - 1], times[n - 1 : n + 1].mean()
            report(f"a grid of {self.mesh.size:,} nodes, at time {times[n]:.4g}")
            obstacle = self._obstacle(stage, times[n]) if stage.free and moving else obstacle
            sources = [self._of_barriers(steppers, times[n], dt)] if pays_vary else []
            if system.transitions.jumps:
                level = self._layers([one.p for one in steppers]).ravel()
                ahead = (level - older) * dt / 2 / (left[n - 1] - left[n - 2]) if n > 2 else 0.0
                sources.append(self._open * self._padded(self.equation.jump_term(middle, level + ahead)))
                older = level
            for mode, terms in enumerate(self._steady_terms or self._terms(middle)):
                for source in sources:
                    terms = terms._replace(source=source[mode] if terms.source is None else terms.source + source[mode])
                steppers[mode].advance(obstacle[mode], terms, dt)
            if n % stride == 0:
                values[:, n // stride] = self._layers([one.p for one in steppers])
                stops[:, n // stride] = stage.free and values[:, n // stride] == self._layers(list(obstacle))
        stops[:, 0] = stops[:, 1]
        return Levels(left[::stride], values, stops)
