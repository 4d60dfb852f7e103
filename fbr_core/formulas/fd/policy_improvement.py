"""Policy improvement: the best controls at the nodes, by the scheme's own monotone weights.

Controls are first chosen by central differences. Where the scheme is upwind and the value is not smooth, the slopes
from each side give further candidates, and so does the control that stops the state (Achdou, Han, Lasry, Lions and
Moll, Review of Economic Studies 89, 2022). A node keeps its old control unless a new one does better.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from fbr_core.basics.arrays import Array, Indices
from fbr_core.formulas.control.constraints import kept_over_a_step
from fbr_core.formulas.control.terms import Derivatives
from fbr_core.formulas.fd.equation import Equation, Stencil
from fbr_core.formulas.fd.mesh import Mesh
from fbr_core.grids.upwind import Differences, differences

# A difference between nodes that is below this share of the value is rounding.
ROUNDING = 1e-13
# The value is not smooth where the upwind slope differs from the central one by this share.
ROUGH = 1e-3
# A control with no best value may grow by this factor in each iteration, and by that in all.
GROWTH, MOST_GROWTH = 4.0, 1e7


class Shape(NamedTuple):
    """A level with its differences along each axis, its mixed derivative, and the curvatures of the correction."""

    values: Array
    along: list[Differences]
    mixed: Array | float
    limited: Array

    def gain(self, stencil: Stencil, rows: Indices | slice = slice(None)) -> Array:
        """The discrete Hamiltonian."""
        total = stencil.source - stencil.rate * self.values[rows]
        for axis, own in enumerate(self.along):
            total += stencil.lower[axis] * own.down[rows] + stencil.upper[axis] * own.up[rows]
            total -= stencil.added[axis] / 2 * self.limited[axis, rows]
        return total + stencil.cross * np.asarray(self.mixed)[rows] if len(self.along) > 1 else total


def differences_of(mesh: Mesh, level: Array) -> list[Differences]:
    return [differences(nodes, level.reshape(mesh.shape), axis) for axis, nodes in enumerate(mesh.nodes, 1)]


class PolicyImprovement:
    """The value at an open end of the domain is not the true one, so no control there is chosen by it: that would
    exploit the end. It follows the initial policy.
    """

    def __init__(self, mesh: Mesh, equation: Equation, time: float) -> None:
        self._mesh = mesh
        self._equation = equation
        self._system = system = mesh.system
        self._hamiltonian = mesh.scheme.hamiltonian
        owners = [next(one for one in system.states if i < one.rows.stop) for i in range(len(mesh.nodes))]
        self._driven = [i for i, one in enumerate(owners) if system.controls.occur_in(one.drift)]
        # With noise and a last date, kinks soon smooth out.
        self._needs_upwind = system.perpetual or not mesh.scheme.bounds.motions[1][self._driven].all()
        self._open_ends, is_an_end = np.zeros(mesh.size, dtype=bool), (mesh.spacings == 0).any(axis=(0, 1))
        for i in {*self._driven, *self._hamiltonian.terms.shaken.tolist()}:
            self._open_ends |= (mesh.spacings[:, i] == 0)[~mesh.layout.axes[i].touched].any(axis=0)
        self._matters = mesh.within(1) & ~is_an_end
        self._reached = mesh.within(3) | all((axis.touched | axis.barred).all() for axis in mesh.layout.axes)
        self._cells = mesh.spacings.sum(axis=0) / 2
        self._time = time
        self._initial = self._allowed(mesh.scheme.initial_policy(np.full(mesh.size, time), mesh.points), time)
        self._usual_size = np.maximum(np.abs(self._initial), np.abs(system.controls.neutral(time, mesh.points)))
        self._lacking = np.zeros(self._initial.shape, dtype=bool)
        self.take(self._initial, time)

    def _allowed(self, controls: Array, time: float) -> Array:
        """Within their limits. On a bound that holds, they keep the state within it."""
        points, bounds = self._mesh.points, self._mesh.scheme.bounds
        controls = np.clip(controls, *self._system.controls.limits(time, points))
        return kept_over_a_step(self._system, bounds, np.full(self._mesh.size, time), points, controls, None)

    def take(self, controls: Array, time: float) -> None:
        self.controls = self._allowed(np.where(self._open_ends, self._initial, controls), time)
        self.stencil = self._equation.stencil(time, self.controls)
        self._time = time

    def _derivatives(self, shape: Shape) -> Derivatives:
        count, axes = self._system.count, len(shape.along)
        slopes, hessian = np.zeros((count, len(shape.values))), np.zeros((axes, count, len(shape.values)))
        for i, (own, cells) in enumerate(zip(shape.along, self._cells, strict=True)):
            rounding = ROUNDING * np.abs(shape.values) / cells
            slopes[i] = own.slope * (np.abs(own.slope) > rounding)
            hessian[i, i] = own.curvature * (np.abs(own.curvature) * cells > rounding)
        if axes > 1:
            hessian[0, 1] = hessian[1, 0] = shape.mixed
        return Derivatives(shape.values, slopes, hessian[self._hamiltonian.terms.shaken])

    def _best(self, local: Derivatives, rows: Indices | slice, afresh: bool, grows: bool) -> Array:
        """A node with no best control keeps its last one, or if it `grows`, takes the best of a few times that size."""
        points, last = self._mesh.points[:, rows], self.controls[:, rows]
        best = self._hamiltonian.best(self._time, points, local, None if afresh else last)
        lacking = np.isnan(best)
        if isinstance(rows, slice):
            self._lacking = lacking
        if grows and len(some := np.flatnonzero(lacking.any(axis=0) & self._reached[rows])):
            usual = self._usual_size[:, rows][:, some]
            most = np.clip(GROWTH * np.abs(last[:, some]), usual, MOST_GROWTH * usual)
            there = Derivatives(*(one[..., some] for one in local))
            best[:, some] = self._hamiltonian.best(self._time, points[:, some], there, last[:, some], most)
        return np.where(np.isnan(best) | self._open_ends[rows], last, best)

    def _offer(self, controls: Array, shape: Shape, rows: Indices, gain: Array) -> None:
        """`controls` has several candidates for each of the rows, one after the other."""
        tiled = np.tile(rows, controls.shape[1] // len(rows))
        stencil = self._equation.stencil(self._time, controls, tiled)
        gains = np.nan_to_num(shape.gain(stencil, tiled), nan=-np.inf).reshape(-1, len(rows))
        better = np.flatnonzero(gains.max(axis=0) > gain[rows])
        chosen = gains.argmax(axis=0)[better] * len(rows) + better
        for whole, part in zip((self.controls, *self.stencil), (controls, *stencil), strict=True):
            whole[..., rows[better]] = part[..., chosen]

    def _try_upwind(self, shape: Shape, local: Derivatives, gain: Array, grows: bool) -> None:
        before, after = self._mesh.spacings
        rough = np.zeros(self._mesh.size, dtype=bool)
        for i in self._driven:
            own = shape.along[i]
            mismatch = np.abs(own.curvature - shape.limited[i]) * (before[i] + after[i]) / 4
            rough |= (self.stencil.added[i] > 0) & (
                mismatch > ROUGH * np.abs(own.slope) + ROUNDING * np.abs(shape.values) / (before[i] + after[i])
            )
        if not len(rows := np.flatnonzero(rough & self._reached & ~self._open_ends)):
            return
        sides = list(product((0, 1), repeat=len(self._driven)))
        tiled = np.tile(rows, len(sides))
        there = Derivatives(*(one[..., tiled] for one in local))
        for i, by_side in zip(self._driven, np.transpose(sides), strict=True):
            own, limited, ahead = shape.along[i], shape.limited[i, tiled], by_side.repeat(len(rows)) == 1
            step = np.where(ahead, after[i, tiled], -before[i, tiled])
            slope = np.where(ahead, own.up[tiled], own.down[tiled]) / step - step / 2 * limited
            there.slopes[i] = np.where(step != 0, slope, there.slopes[i])
        candidates = [self._best(there, tiled, False, grows)]
        if not self._system.controls.listed:
            back, ahead = candidates[0][:, : len(rows)], candidates[0][:, -len(rows) :]
            drifts = [
                self._system.coefficients(self._time, self._mesh.points[:, rows], one)[0] for one in (back, ahead)
            ]
            for i in self._driven:
                share = np.clip(np.nan_to_num(drifts[0][i] / (drifts[0][i] - drifts[1][i])), 0, 1)
                candidates.append(back + share * (ahead - back))
        self._offer(np.hstack(candidates), shape, rows, gain)

    @np.errstate(all="ignore")
    def improve(self, time: float, values: Array, limited: Array, afresh: bool = False, grows: bool = False) -> Stencil:
        """`limited` has the curvatures of the deferred correction. `afresh` ignores the last controls."""
        along = differences_of(self._mesh, values)
        mixed = differences(self._mesh.nodes[1], along[0].slope.reshape(self._mesh.shape)).slope if along[1:] else 0.0
        shape, is_stale = Shape(values, along, mixed, limited), self._equation.timed and time != self._time
        self._time = time
        local = self._derivatives(shape)
        controls = self._best(local, slice(None), afresh, grows)
        if is_stale:
            controls = self._allowed(controls, time)
        stencil = self._equation.stencil(time, controls)
        gain = shape.gain(stencil)
        if not is_stale and (loses := gain < (old_gain := shape.gain(self.stencil))).any():
            for new, old in zip((controls, gain, *stencil), (self.controls, old_gain, *self.stencil), strict=True):
                np.copyto(new, old, where=loses)
        self.controls, self.stencil = controls, stencil
        if self._needs_upwind:
            self._try_upwind(shape, local, gain, grows)
        return self.stencil

    def require_a_best_control(self) -> None:
        """On the last level, wherever paths usually go."""
        if len(lacking := np.argwhere(self._lacking & self._matters)):
            row, node = lacking[len(lacking) // 2]
            place = self._system.place(self._mesh.points[:, node])
            raise self._system.controls.no_best(row, f" at {place}, t = {self._time:.4g}")
