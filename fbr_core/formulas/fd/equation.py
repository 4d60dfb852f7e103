"""The HJB equation on a mesh: its coefficients, its monotone weights, and the terms of its jumps and barriers.

A jump adds rate (E M[v] - v) to the generator, which makes it a partial integro-differential equation. A barrier is a
jump whose rate is all but infinite, so that v = M[v] on it.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fbr_core.basics.arrays import Array, Indices
from fbr_core.formulas.fd.coordinates import GridTerms
from fbr_core.formulas.fd.mesh import Mesh
from fbr_core.formulas.language.tree import evaluate
from fbr_core.formulas.model.names import Role
from fbr_core.formulas.model.outcomes import Outcome
from fbr_core.formulas.model.transitions import Barrier, Jump
from fbr_core.grids.complementarity import HELD, require_grid_memory
from fbr_core.grids.upwind import weights

# A coefficient that steps is averaged over so many points of each cell.
CELL_POINTS = 8


class Stencil(NamedTuple):
    """`lower`, `upper` and `added` are [axes, ...], as `upwind.Weights` has them. `cross` is the states' covariance."""

    lower: Array
    upper: Array
    added: Array
    cross: Array
    rate: Array
    source: Array


class Coupling(NamedTuple):
    """It adds paid + matrix @ v - rate v to the equation."""

    rate: Array
    paid: Array
    matrix: sparse.csr_array | None

    def plus(self, other: "Coupling") -> "Coupling":
        matrices = [one for one in (self.matrix, other.matrix) if one is not None]
        return Coupling(
            self.rate + other.rate, self.paid + other.paid, sum(matrices[1:], matrices[0]) if matrices else None
        )

    def of(self, levels: Array) -> Array:
        """For some columns of values."""
        return self.paid[:, None] - self.rate[:, None] * levels + (0.0 if self.matrix is None else self.matrix @ levels)

    def times(self, factor: Array) -> "Coupling":
        matrix = None if self.matrix is None else sparse.csr_array(sparse.diags_array(factor) @ self.matrix)
        return Coupling(factor * self.rate, factor * self.paid, matrix)


class Equation:
    """`fineness` is that of the quadrature over a jump's draws."""

    def __init__(self, mesh: Mesh, fineness: float) -> None:
        self._mesh = mesh
        self._system = system = mesh.system
        self._outcomes = mesh.scheme.outcomes
        self._fineness = fineness
        dynamics = [one.node for one in system.dynamics.formulas()]
        self._steps = self._system.steps_in(dynamics)
        transitions = system.transitions
        self.timed = mesh.coordinates.moves or any(one.timed for one in (*dynamics, *system.in_role(Role.LIMIT)))
        self.timed |= any(one.timed for one in transitions.barriers)
        self.jumps_are_timed = mesh.coordinates.moves or any(
            one.timed or one.trigger.rate.timed for one in transitions.jumps
        )
        self._unit_jumps: dict[Jump, Coupling] = {}

    @cached_property
    def _cells(self) -> tuple[Array, Array]:
        return self._mesh.cell_points(CELL_POINTS)

    def terms(
        self, time: Array | float, controls: Array | None = None, rows: Indices | slice = slice(None)
    ) -> GridTerms:
        """At one time; or at a column of times, for which each gets one more axis."""
        coordinates, many = self._mesh.coordinates, np.ndim(time) > 0
        if not self._steps:
            points = self._mesh.points[:, rows]
            return coordinates.terms(time, points[:, None] if many else points, controls)
        points, shares = (one[..., rows] for one in self._cells)
        controls = None if controls is None else np.broadcast_to(controls[:, None], (len(controls), *shares.shape))
        found = (
            coordinates.terms(np.asarray(time)[..., None], points[:, None], None)
            if many
            else coordinates.terms(time, points, controls)
        )
        variance = found.covariance[0, 0]
        if len(self._mesh.nodes) == 1 and (variance > 0).all():  # It is the curvature whose mean a node sees.
            shares = shares / variance / np.sum(shares / variance, axis=-2, keepdims=True)
        return GridTerms(*(np.sum(shares * one, axis=-2) for one in found))

    def stencil(
        self, time: Array | float, controls: Array | None = None, rows: Indices | slice = slice(None)
    ) -> Stencil:
        terms, axes = self.terms(time, controls, rows), range(len(self._mesh.nodes))
        before, after = self._mesh.spacings[..., rows]
        by_axis = [weights(before[i], after[i], terms.covariance[i, i], terms.drift[i]) for i in axes]
        parts = (one[None] for one in by_axis[0]) if len(axes) == 1 else map(np.array, zip(*by_axis, strict=True))
        lower, upper, added = parts
        cross = (
            terms.covariance[0, 1] * (before * after > 0).all(axis=0)
            if len(axes) > 1
            else np.zeros(()) * terms.discount
        )
        found = Stencil(lower, upper, added, cross, np.array(terms.discount), np.array(terms.reward))
        for barrier in (one for one in self._system.transitions.barriers if one.trigger.reflect):
            self._reflect(barrier, found, terms, float(time), rows)
        return found

    def _reflect(
        self, barrier: Barrier, stencil: Stencil, terms: GridTerms, time: float, rows: Indices | slice
    ) -> None:
        """On the barrier, the slope inwards is minus the pay. A ghost node beyond it makes that second order."""
        leaf, *levels, _ = barrier.trigger
        points = self._mesh.points[:, rows]
        for i, side in ((i, side) for i in sorted(leaf.reads) for side in (0, 1)):
            on = np.flatnonzero(points[i] == levels[side])
            states = self._mesh.coordinates.states(time, points[:, on])
            applies = evaluate(barrier.when, time, states) != 0
            on, pay = on[applies], evaluate(barrier.pay, time, states)[applies]
            cell, inwards = self._mesh.spacings[1 - side, i, rows][on], (1 - 2 * side) * terms.drift[i, on]
            diffusion = np.maximum(terms.covariance[i, i, on], inwards * cell)
            inner, outer = (stencil.upper, stencil.lower) if side == 0 else (stencil.lower, stencil.upper)
            inner[i, on] = diffusion / cell**2
            outer[i, on] = stencil.added[i, on] = stencil.cross[on] = 0.0
            stencil.source[on] += pay * (diffusion / cell - inwards)

    def _landing(self, time: float, nodes: Indices, shares: Array, outcome: Outcome) -> Coupling:
        """Of some outcomes, each with the node from which it starts and its share of that node's rate."""
        size, shares = self._mesh.size, shares * outcome.happens
        rate, paid = (np.bincount(nodes, one, size).astype(float) for one in (shares, shares * outcome.paid))
        if not (goes_on := outcome.happens & outcome.alive).any():
            return Coupling(rate, paid, None)
        columns, stencil = self._mesh.stencil(time, outcome.states[:, goes_on])
        entries, rows = stencil * shares[goes_on], np.broadcast_to(nodes[goes_on], columns.shape)
        used = entries != 0
        return Coupling(rate, paid, sparse.csr_array((entries[used], (rows[used], columns[used])), shape=(size, size)))

    def _unit_jump(self, jump: Jump, time: float) -> Coupling:
        """At the rate 1. Where its formulas step, each node takes the mean of its sides."""
        mesh, total = self._mesh, Coupling(np.zeros(self._mesh.size), np.zeros(self._mesh.size), None)
        points, sides = (
            mesh.cell_points(4 * len(mesh.nodes))
            if self._system.steps_in(jump.formulas)
            else (mesh.points[:, None], np.ones((1, mesh.size)))
        )
        require_grid_memory(3 * mesh.size * min(4 * len(jump.draws.quadrature(self._fineness).weights), mesh.size))
        states, nodes = (
            mesh.coordinates.states(time, points.reshape(len(points), -1)),
            np.tile(np.arange(mesh.size), len(sides)),
        )
        possible = np.flatnonzero(self._outcomes.may_happen(jump, time, states))
        for chances, outcome in self._outcomes.over_draws(jump, time, states[:, possible], self._fineness):
            shares = np.outer(chances, sides.ravel()[possible]).ravel()
            total = total.plus(self._landing(time, np.tile(nodes[possible], len(chances)), shares, outcome))
        return total

    def _unit(self, jump: Jump, time: float) -> Coupling:
        if jump.timed or self._mesh.coordinates.moves or jump not in self._unit_jumps:
            self._unit_jumps[jump] = self._unit_jump(jump, time)
        return self._unit_jumps[jump]

    def _rate(self, jump: Jump, time: float) -> Array:
        mesh = self._mesh
        points, shares = (
            self._cells if self._system.steps_in([jump.trigger.rate]) else (mesh.points[:, None], np.ones(1))
        )
        states = mesh.coordinates.states(time, points.reshape(len(points), -1))
        return np.sum(
            shares * self._outcomes.rate(jump, time, states, with_when=False).reshape(points.shape[1:]), axis=0
        )

    def jumps(self, time: float) -> Coupling:
        total = Coupling(np.zeros(self._mesh.size), np.zeros(self._mesh.size), None)
        for jump in self._system.transitions.jumps:
            total = total.plus(self._unit(jump, time).times(self._rate(jump, time)))
        return total

    @cached_property
    def _lines(self) -> list["Equation"]:
        """For each of two axes, the same equation on one line along it."""
        mesh = self._mesh
        nodes = [[own if i == axis else own[[len(own) // 2]] for i, own in enumerate(mesh.nodes)] for axis in (0, 1)]
        return [Equation(Mesh(mesh.layout, one), self._fineness) for one in nodes]

    def jump_term(self, time: float, level: Array) -> Array:
        """With two states: rate (E M[v] - v), summed. A jump that concerns one state acts alike on all its lines."""
        system, total = self._system, np.zeros(self._mesh.size)
        for jump in system.transitions.jumps:
            axes = jump.moved.union(*(one.reads for one in jump.formulas)) & {0, 1}
            if (
                len(axes) > 1
                or system.transitions.barriers
                or self._mesh.coordinates.moves
                or system.steps_in(jump.formulas)
            ):
                total += self._rate(jump, time) * self._unit(jump, time).of(level[:, None])[:, 0]
                continue
            axis = min(axes, default=0)
            lines = level.reshape(self._mesh.shape).swapaxes(1, 1 + axis)
            found = self._lines[axis]._unit(jump, time).of(lines.reshape(-1, lines.shape[2]))
            total += self._rate(jump, time) * found.reshape(lines.shape).swapaxes(1, 1 + axis).ravel()
        return total

    def barriers(self, time: float) -> Coupling:
        size = self._mesh.size
        if not self._system.transitions.barriers:
            return Coupling(np.zeros(size), np.zeros(size), None)
        outcome = self._outcomes.at_barriers(time, self._mesh.states(time))
        return self._landing(time, np.arange(size), np.full(size, HELD), outcome)

    def obstacle(self, time: Array | float) -> Array:
        """The payoff. Where that steps, one can stop on the better side."""
        mesh, payoff = self._mesh, self._system.payoff
        points = mesh.points[:, None] if np.ndim(time) else mesh.points
        found = mesh.coordinates.field(payoff, time, points)
        for side in (-1, 1) if self._system.steps_in([payoff]) else ():
            beside = points.copy()
            beside[: len(mesh.nodes)] += (
                side * 1e-7 * mesh.spacings[max(side, 0)].reshape(len(mesh.nodes), *points.shape[1:])
            )
            found = np.maximum(found, mesh.coordinates.field(payoff, time, beside))
        return found
