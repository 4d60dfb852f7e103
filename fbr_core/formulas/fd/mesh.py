"""The nodes of one grid. Discrete states make it a *stack*, with a layer for each mode.

A *level* has the value at every node at one time. It is flat, in the order of `Mesh.shape`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fbr_core.basics.arrays import Array, Indices, Mask
from fbr_core.formulas.fd.axes import Axis
from fbr_core.formulas.fd.coordinates import Coordinates
from fbr_core.formulas.fd.stores import Store
from fbr_core.formulas.model.timeline import Stage
from fbr_core.formulas.simulation.scheme import Scheme
from fbr_core.grids.kinks import kinked_nodes
from fbr_core.grids.tricubic import interpolate, stencil_of
from fbr_core.grids.upwind import spacings

# The points in a cell that has a kink; and in one that may have a step, with one axis and with two.
KINK_POINTS, STEP_POINTS = 16, {1: 128, 2: 32}
# With more such cells than this budget of points allows, each is taken to have a kink.
MOST_CELL_POINTS = 2**19
ROUNDING = 1e-12


@dataclass(frozen=True)
class GridLayout:
    """What all the grids on one domain share. `leading` is the axis along which the decision to stop changes most.

    With `upwind`, two states take the monotone scheme even where ADI could serve.
    """

    scheme: Scheme
    coordinates: Coordinates
    stages: list[Stage]
    axes: list[Axis]
    leading: int = 0
    upwind: bool = False
    store: Store | None = None


def rank_one_lattice(count: int, dimensions: int) -> Array:
    """[dimensions, count] points from -1 to 1, symmetric about 0, of which half lie on each side along each axis."""
    steps = np.array([[1], [count // 2 - 1]])[:dimensions]
    return ((steps * (2 * np.arange(count) + 1)) % (2 * count)) / count - 1


class Mesh:
    """`points` has a row for each axis, and below those the discrete states."""

    def __init__(self, layout: GridLayout, nodes: list[Array]) -> None:
        self.layout = layout
        self.nodes = nodes
        self.scheme = layout.scheme
        self.system = layout.scheme.system
        self.coordinates = layout.coordinates
        self.shape = (self.system.discrete.modes, *map(len, nodes))
        modes, *self.indices = np.indices(self.shape).reshape(len(self.shape), -1)
        self.points = self.system.discrete.in_modes(self._spread(nodes), modes)
        self.size = len(modes)

    def _spread(self, by_axis: list[Array]) -> Array:
        return np.array([own[index] for own, index in zip(by_axis, self.indices, strict=True)])

    @cached_property
    def spacings(self) -> Array:
        """[2, axes, nodes]: to the node before and to the node after."""
        before, after = zip(*map(spacings, self.nodes), strict=True)
        return np.array([self._spread(list(before)), self._spread(list(after))])

    def states(self, time: Array | float) -> Array:
        return self.coordinates.states(time, self.points)

    def within(self, deviations: float) -> Mask:
        """The nodes where most paths stay, or within so many deviations of that."""
        by_axis = zip(self.layout.axes, self.nodes, self.indices, strict=True)
        return np.logical_and.reduce([axis.within(own, deviations)[index] for axis, own, index in by_axis])

    def cell_points(
        self, count: int, rows: Indices | slice = slice(None), along: Mask | bool = True
    ) -> tuple[Array, Array]:
        """[rows of points, count, nodes] across the cell that reaches halfway to each neighbour, and their weights.

        `along` is [axes, nodes], and marks the axes along which they spread.
        """
        offsets = rank_one_lattice(count, len(self.nodes))[..., None]
        before, after = self.spacings[..., None, rows]
        widths = np.where(offsets < 0, before, after)
        points = self.points[:, None, rows].repeat(count, axis=1)
        spreads = np.reshape(along, (len(self.nodes), 1, -1) if np.ndim(along) else ())
        points[: len(self.nodes)] += offsets * widths / 2 * spreads
        # The spacing along another axis must not enter, or a value that is linear along that one would get kinks.
        weights = np.where(spreads, widths, 1.0).prod(axis=0)
        return points, weights / weights.sum(axis=0)

    def with_kinks_averaged(self, function: Callable[[Array], Array], time: float, base: Array | None = None) -> Array:
        """A function of the states at the nodes, but as its mean over each cell in which it has a kink or a step.

        No result then depends on where in a cell that lies, so the error falls evenly and can be extrapolated.
        With a `base` level, only the change from that is averaged, so that many dates do not smear the level itself.
        """
        level = np.array(function(self.states(time)))
        change = level if base is None else (level - base) * (np.abs(level - base) > ROUNDING * np.abs(base))
        kinked = np.zeros((len(self.nodes), *self.shape), dtype=bool)
        for axis, nodes in enumerate(self.nodes, 1):
            lines = np.ascontiguousarray(change.reshape(self.shape).swapaxes(axis, -1))
            kinked[axis - 1] = (
                kinked_nodes(nodes[None], lines.reshape(-1, len(nodes))).reshape(lines.shape).swapaxes(axis, -1)
            )
        kinked = kinked.reshape(len(self.nodes), -1)
        # Nothing smooths a state that stands still, so a mean along it would stay as an error. Only a step needs it.
        is_still = ~np.any(self.scheme.bounds.motions, axis=0)[: len(self.nodes)]
        if self.layout.store:  # Its scheme keeps kinks sharp too.
            is_still[self.layout.store.axis] = True
        if not is_still.all():
            kinked[is_still] &= self.system.has_steps & ~kinked[~is_still].any(axis=0)
        if len(rows := np.flatnonzero(kinked.any(axis=0))):
            count = STEP_POINTS[len(self.nodes)] if self.system.has_steps else KINK_POINTS
            points, weights = self.cell_points(
                count if count * len(rows) <= MOST_CELL_POINTS else KINK_POINTS, rows, kinked[:, rows]
            )
            if self.system.transitions.actions and not self.system.has_steps:
                # An action's pay leaves the value all but linear, which a cell that is not centred would shift.
                for own, centres, nodes in zip(points, self.points[:, rows], self.nodes, strict=False):
                    own[:] = np.clip(own + centres - np.sum(weights * own, axis=0), nodes[0], nodes[-1])
            states = self.coordinates.states(time, points.reshape(len(points), -1))
            values = function(states)
            if base is not None:
                values = values - self.interpolate(base, time, states) + np.tile(base[rows], len(weights))
            level[rows] = np.sum(weights * values.reshape(weights.shape), axis=0)
        return level

    def _places(self, time: Array | float, states: Array) -> tuple[Indices, Array]:
        points = self.coordinates.points(time, states)[: len(self.nodes)]
        return self.system.discrete.mode(states), np.ascontiguousarray(points)

    def interpolate(self, level: Array, time: Array | float, states: Array) -> Array:
        """By cubics, and beyond the nodes by straight lines."""
        modes, points = self._places(time, states)
        columns = self.nodes[1] if len(self.nodes) > 1 else np.zeros(1)
        layers = level.reshape(self.shape[0], self.shape[1], -1)
        return interpolate(self.nodes[0][None], columns, layers, modes, points[0], points[-1])

    def stencil(self, time: float, states: Array, cubic_within: float = np.inf) -> tuple[Indices, Array]:
        """The same as columns of a level with their weights, each [stencil, points].

        More than so many deviations from where paths stay, it takes straight lines, whose weights are never negative.
        """
        modes, points = self._places(time, states)
        columns, weights = modes[None], np.ones((1, len(modes)))
        for axis, nodes, places in zip(self.layout.axes, self.nodes, points, strict=True):
            # With no last date, a straight line beyond the end could make the value feed on itself.
            first, own = stencil_of(nodes, np.clip(places, nodes[0], nodes[-1]) if self.system.perpetual else places)
            if np.isfinite(cubic_within) and (far := ~axis.within(places, cubic_within)).any():
                position = np.interp(places[far], nodes, np.arange(len(nodes))) - first[far]
                own[:, far] = np.maximum(1 - np.abs(np.arange(4)[:, None] - position), 0)
            used = np.flatnonzero(own.any(axis=1))
            columns = (columns[:, None] * len(nodes) + first + used[:, None]).reshape(-1, len(modes))
            weights = (weights[:, None] * own[used]).reshape(-1, len(modes))
        return columns, weights
