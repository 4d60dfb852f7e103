"""The grid for two states, by alternating directions. z is the layout's leading axis, and k the other."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fbr_core.basics.arrays import Array
from fbr_core.basics.errors import SolverError
from fbr_core.formulas.problems.timeline import Stage
from fbr_core.formulas.reference.sheet import Sheet
from fbr_core.grids.alternating import AlongZ, PlaneTerms, Stepper, stencils
from fbr_core.grids.complementarity import time_levels
from fbr_core.grids.line import NO_OBSTACLE
from fbr_core.grids.tricubic import read_table

# Of a stage's levels, at most so many are kept.
LEVELS = 48
# One stops where the nodes around have, by this share.
MOSTLY = 0.8


class Table(NamedTuple):
    """`values` and `stopped` are [levels, k, z], and `roots` the roots of the levels' time left."""

    roots: Array
    values: Array
    stopped: NDArray[np.int8] | None


def _with_ends(nodes: Array) -> tuple[Array, Array]:
    """At an end, the value is taken to be linear."""
    first, second = stencils(nodes)
    first[1:, 0] = np.array([-1, 1]) / (nodes[1] - nodes[0])
    first[:2, -1] = np.array([-1, 1]) / (nodes[-1] - nodes[-2])
    return first, second


class Plane(Sheet[Table]):
    """The stepper's fields are [z, k], with a row beyond each end in z to which nothing is tied."""

    usual_steps = 96
    least_steps = 4

    @cached_property
    def _order(self) -> list[int]:
        return [self.layout.leading, 1 - self.layout.leading]

    def _numbers_for_each_node(self) -> float:
        return LEVELS + 40

    def _table_size(self, table: Table) -> int:
        return table.values.size

    def _padded(self, field: Array) -> Array:
        return np.ascontiguousarray(
            np.pad(field.reshape(self.shape).transpose(self._order), ((1, 1), (0, 0)), mode="edge")
        )

    @cached_property
    def _stencils(self) -> tuple[list[Array], tuple[Array, Array]]:
        z, k = (self.nodes[i] for i in self._order)
        return [np.pad(one, ((0, 0), (1, 1))) for one in _with_ends(z)], _with_ends(k)

    @cached_property
    def _open(self) -> Array:
        """0 on a barrier, where the equation does not hold, and else 1."""
        states = self.coordinates.states(self.layout.stages[0].start, self.points)
        return self._padded(np.where(self.system.contract.at_barriers(0.0, states)[0], 0.0, 1.0))

    def _terms(self, time: float) -> PlaneTerms:
        found, (z, k), (along_z, (first, second)) = (
            self.coordinates.terms(time, self.points),
            self._order,
            self._stencils,
        )
        fields = (
            found.drift[z],
            found.covariance[z, z],
            found.drift[k],
            found.covariance[k, k],
            found.covariance[z, k],
            found.discount,
        )
        drift_z, variance_z, drift_k, variance_k, mixed, discount = (self._padded(one) * self._open for one in fields)
        along_k = drift_k[:, None] * first + variance_k[:, None] / 2 * second
        along_k[:, 1] -= discount
        cross = mixed[:, None] * first
        # A mixed term without the two pure ones beside it would not be stable.
        cross[:2], cross[-2:], cross[..., 0], cross[..., -1] = 0.0, 0.0, 0.0, 0.0
        reward = self._padded(found.reward) * self._open if found.reward.any() else None
        return PlaneTerms(AlongZ(along_z[0], along_z[1], drift_z, variance_z / 2), along_k, cross, reward)

    @cached_property
    def _steady_terms(self) -> PlaneTerms | None:
        own = (node for key, node in self.system.formulas.items() if key.startswith(("states.", "discount", "reward")))
        return None if self.coordinates.moves or any(node.timed for node in own) else self._terms(0.0)

    def _obstacle(self, stage: Stage, time: float) -> Array:
        if not stage.free:
            return np.full_like(self._open, NO_OBSTACLE)
        return self._padded(self.coordinates.field(self.system.payoff, time, self.points))

    def _with_barriers(self, terms: PlaneTerms, p: Array, time: float, dt: float) -> PlaneTerms:
        """A source takes the nodes on a barrier to what it pays at the step's end."""
        paid = self._padded(self._hold_barriers(time, np.zeros(self.shape)))
        source = (1 - self._open) * (paid - p) / dt
        return terms._replace(source=source if terms.source is None else terms.source + source)

    def _march(self, stage: Stage, level: Array, wants_table: bool) -> tuple[Array, Table | None]:
        # Each grid keeps the same levels, or all of its own if it has no more.
        count = max(self.step_count(stage) // self._split, 3)
        each = -(-count // LEVELS)
        kept, stride = round(count / each), each * self._split
        while 2 * kept <= LEVELS and stride % 2 == 0:
            kept, stride = 2 * kept, stride // 2
        levels = time_levels(stage.end - stage.start, kept * stride)
        times = stage.inside(stage.end - levels)
        stepper = Stepper(np.zeros_like(self._open), self._stencils[0][0])
        stepper.p[:] = self._padded(level)
        obstacle, moving = self._obstacle(stage, times[0]), self.system.payoff.timed or self.coordinates.moves
        pays_vary = (
            any(one.pay.timed for one in self.system.contract.barriers)
            or self.coordinates.moves
            or self.system.payoff.timed
        )
        values = np.empty((kept + 1 if wants_table else 1, *stepper.p[1:-1].T.shape))
        stopped = np.zeros(values.shape, dtype=np.int8)
        values[0] = stepper.p[1:-1].T
        for n in range(1, len(levels)):
            dt = levels[n] - levels[n - 1]
            obstacle = self._obstacle(stage, times[n]) if stage.free and moving else obstacle
            terms = self._steady_terms or self._terms(times[n - 1 : n + 1].mean())
            terms = self._with_barriers(terms, stepper.p, times[n], dt) if np.any(self.barred) and pays_vary else terms
            stepper.advance(obstacle, terms, dt)
            if wants_table and n % stride == 0:
                values[n // stride], stopped[n // stride] = stepper.p[1:-1].T, (stepper.p == obstacle)[1:-1].T
        if not np.isfinite(stepper.p[1:-1]).all():
            raise SolverError("the finite-difference solver did not settle on finite values")
        stopped[0] = stopped[min(1, len(stopped) - 1)]
        table = Table(np.sqrt(levels[::stride]), values, stopped if stage.free else None)
        return stepper.p[1:-1].transpose(self._order).copy(), table if wants_table else None

    def _read(self, table: Table, left: Array, points: Array) -> Array:
        (z, k), (at_z, at_k) = (self.nodes[i] for i in self._order), points[self._order]
        value, u_z, u_zz, u_k, u_zk, u_kk = read_table(table.roots, k, z, table.values, np.sqrt(left), at_k, at_z, 6)
        waits = np.ones(len(left))
        if table.stopped is not None:
            waits = MOSTLY - read_table(table.roots, k, z, table.stopped, np.sqrt(left), at_k, at_z)[0]
        if self.layout.leading:
            return np.array([value, u_k, u_z, u_kk, u_zk, u_zk, u_zz, waits])
        return np.array([value, u_z, u_k, u_zz, u_zk, u_zk, u_kk, waits])
