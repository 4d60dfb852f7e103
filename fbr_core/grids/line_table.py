"""Reading the solution on a grid of one state, with accurate derivatives and free boundaries."""

from collections.abc import Callable

import numpy as np

from fbr_core.basics.arrays import Array, Indices, Mask
from fbr_core.basics.compiled import compiled

# The distance to a boundary where there is none.
FAR = 1e300


@compiled(inline="always")
def _cubic(nodes: Array, values: Array, first: int, z: float) -> tuple[float, float, float]:
    """The cubic through four nodes from `first`, and two derivatives, in Newton's form."""
    z0, z1, z2, z3 = nodes[first], nodes[first + 1], nodes[first + 2], nodes[first + 3]
    d01 = (values[first + 1] - values[first]) / (z1 - z0)
    d12 = (values[first + 2] - values[first + 1]) / (z2 - z1)
    d23 = (values[first + 3] - values[first + 2]) / (z3 - z2)
    second = (d12 - d01) / (z2 - z0)
    third = ((d23 - d12) / (z3 - z1) - second) / (z3 - z0)
    a, b, c = z - z0, z - z1, z - z2
    return (
        values[first] + a * (d01 + b * (second + c * third)),
        d01 + second * (a + b) + third * (a * b + a * c + b * c),
        2 * second + 2 * third * (a + b + c),
    )


@compiled(inline="always")
def _place(stopped: Mask, edges: Array, cells: Indices, z: float, cell: int) -> tuple[int, float]:
    """On one level: the first of the four nodes to read, and the signed distance to the stopping region."""
    above = 0
    while above < len(cells) and cells[above] >= 0 and edges[above] < z:
        above += 1
    to_lower = z - edges[above - 1] if above else FAR
    to_upper = edges[above] - z if above < len(cells) and cells[above] >= 0 else FAR
    inside = stopped[0] != (above % 2 == 1)
    distance, first = min(to_lower, to_upper), cell - 1
    if distance < FAR:
        nearest = above - 1 if to_lower < to_upper else above
        edge = cells[nearest]
        first = max(first, edge) if stopped[edge] else min(first, edge - 2)
    return first, -distance if inside else distance


@compiled()
def _read(
    levels: Array,
    nodes: Array,
    premium: Array,
    stopped: Mask,
    edges: Array,
    cells: Indices,
    tau: Array,
    z: Array,
    inside: bool,
) -> Array:
    """Rows p, p_z, p_zz and the signed distance to the stopping region, which is positive outside it.

    The curvature jumps at a free boundary, so each level is read from continuation nodes only, and extended across it.
    That does not hold for points `inside` the region.
    """
    result = np.zeros((4, len(z)))
    steps, last = len(levels) - 1, len(nodes) - 4
    distances = np.empty(3)
    for k in range(len(z)):
        cell = min(max(np.searchsorted(nodes, z[k]) - 1, 0), len(nodes) - 2)
        later = min(max(np.searchsorted(levels, tau[k]), 1), steps)
        nearest = later - (2 * np.sqrt(tau[k]) < np.sqrt(levels[later - 1]) + np.sqrt(levels[later]))
        start = min(max(nearest - 1, 0), steps - 2)
        for n in range(start, start + 3):
            weight = 1.0
            for m in range(start, start + 3):
                if m != n:
                    weight *= (tau[k] - levels[m]) / (levels[n] - levels[m])
            first, distances[n - start] = _place(stopped[n], edges[n], cells[n], z[k], cell)
            first = cell - 1 if inside else first
            value, slope, curvature = _cubic(nodes, premium[n], min(max(first, 0), last), z[k])
            result[0, k] += weight * value
            result[1, k] += weight * slope
            result[2, k] += weight * curvature
            result[3, k] += weight * distances[n - start]
        if max(distances.max(), -distances.min()) == FAR:
            # A level has no boundary, so distances cannot be blended: the nearest level decides.
            result[3, k] = distances[nearest - start]
    return result


class LineTable:
    """`values` and `stopped` are [levels, nodes].

    `gap` gives the solution less the obstacle, for some levels and a row of nodes for each. It is a parabola with its
    vertex on the boundary, which places the boundary within a cell; but a boundary that ends on a `kink` stays there.
    """

    def __init__(
        self,
        levels: Array,
        nodes: Array,
        values: Array,
        stopped: Mask,
        gap: Callable[[Indices, Indices], Array],
        kinks: Array | tuple[()] = (),
    ) -> None:
        self.levels, self.nodes, self.values, self.stopped = levels, nodes, values, stopped
        level, cell = np.nonzero(np.diff(stopped, axis=1))
        stencil = np.clip(np.where(stopped[level, cell], cell, cell - 1), 0, len(nodes) - 3)[:, None] + np.arange(3)
        z = nodes[stencil]
        slopes = np.diff(np.minimum(gap(level, stencil), FAR / 1e100)) / np.diff(z)
        middles, rise = (z[:, 1:] + z[:, :-1]) / 2, np.diff(slopes)[:, 0]
        vertex = middles[:, 0] - slopes[:, 0] * np.diff(middles)[:, 0] / np.where(rise > 0, rise, np.inf)
        spacing, last = nodes[cell + 1] - nodes[cell], nodes[cell + ~stopped[level, cell]]
        vertex = np.where(np.isin(last, kinks), last, np.clip(vertex, nodes[cell] - spacing, nodes[cell + 1] + spacing))
        vertex = np.clip(vertex, nodes[0], nodes[-1])  # One may stop on a reflecting barrier alone.
        # The two ends of a region that is a node or two wide may have passed each other. It is then one point.
        passed = np.flatnonzero((np.diff(level) == 0) & (np.diff(vertex) < 0))
        narrow = stopped[level[passed], cell[passed] + 1]
        middle = (
            np.where(narrow, nodes[cell[passed] + 1] + nodes[cell[passed + 1]], vertex[passed] + vertex[passed + 1]) / 2
        )
        vertex[passed] = vertex[passed + 1] = middle
        # For each level, every boundary and the cell in which the stop call changes; -1 pads the cells.
        rank = np.arange(len(level)) - np.searchsorted(level, level)
        shape = (len(levels), rank.max(initial=0) + 1)
        self._edges, self._cells = np.zeros(shape), np.full(shape, -1)
        self._edges[level, rank], self._cells[level, rank] = vertex, cell

    def edges_at(self, level: int) -> Array:
        return self._edges[level, self._cells[level] >= 0]

    def read(self, tau: Array, z: Array, both_sides: bool = False) -> Array:
        """Rows for the value, two derivatives, and the distance to the stopping region, which is 0 or less in it.

        Within that region, the rest means nothing unless it reads `both_sides`.
        """
        table = self.levels, self.nodes, self.values, self.stopped, self._edges, self._cells
        found = _read(*table, tau, z, False)
        if both_sides and (inside := found[3] <= 0).any():
            found[:, inside] = _read(*table, tau[inside], z[inside], True)
        return found
