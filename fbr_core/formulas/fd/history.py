"""The levels of one stage, and reading the value and the choice between their nodes."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fbr_core.basics.arrays import Array, Indices
from fbr_core.formulas.control.date_rule import WAIT
from fbr_core.formulas.fd.mesh import Mesh
from fbr_core.grids.line_table import LineTable
from fbr_core.grids.tricubic import read_table

# With two states, one acts where the nodes around do, by this share.
MOSTLY = 0.8

# From a mode, some levels and a row of nodes for each: by how much waiting beats the best other choice there.
Gap = Callable[[int, Indices, Indices], Array]


class Levels(NamedTuple):
    """`values` and `choices` are [modes, levels, nodes...], and `left` is each level's time until the stage ends."""

    left: Array
    values: Array
    choices: NDArray[np.int16] | NDArray[np.bool_]
    gap: Gap | None = None


@cache
def _shifts_from_the_nearest(axes: int) -> Indices:
    """[shifts, axes], of up to two nodes each way."""
    shifts = np.indices([5] * axes).reshape(axes, -1).T - 2
    return shifts[np.argsort(np.abs(shifts).sum(axis=1), kind="stable")]


class History:
    def __init__(self, mesh: Mesh, levels: Levels) -> None:
        self._mesh = mesh
        self.levels = levels
        self._tables: dict[int, LineTable] = {}

    def last_levels(self, count: int) -> "History":
        """With two states: a copy of the levels that lie nearest to the stage's start."""
        left, values, choices, _ = self.levels
        return History(self._mesh, Levels(left[-count:], values[:, -count:].copy(), choices[:, -count:].copy()))

    def table(self, mode: int) -> LineTable:
        """With one state."""
        left, values, choices, gap = self.levels
        if mode not in self._tables:
            assert gap is not None
            axis = self._mesh.layout.axes[0]
            self._tables[mode] = LineTable(
                left, self._mesh.nodes[0], values[mode], choices[mode] != WAIT, partial(gap, mode), axis.steps
            )
        return self._tables[mode]

    def nearest_choice(self, mode: int, left: Array, points: Array) -> Indices:
        """That of the nearest node that does not wait, among those around each point."""
        choices, found = self.levels.choices[mode], np.zeros(len(left), dtype=np.intp)
        if choices.dtype == bool or not len(left):
            return found + 1
        axes, places = (self.levels.left, *self._mesh.nodes), (left, *points)
        nearest = np.array(
            [np.rint(np.interp(x, own, np.arange(len(own)))) for own, x in zip(axes, places, strict=True)], dtype=int
        )
        for shift in _shifts_from_the_nearest(len(axes)):
            if not len(rows := np.flatnonzero(found == WAIT)):
                break
            index = np.clip(nearest[:, rows] + shift[:, None], 0, np.array(choices.shape)[:, None] - 1)
            found[rows] = choices[tuple(index)]
        return found

    def _read_mode(self, mode: int, left: Array, points: Array) -> Array:
        if len(points) == 1:
            found = self.table(mode).read(left, points[0].copy(), both_sides=self.levels.choices.dtype != bool)
            acts = found[-1] <= 0
        else:
            read = partial(read_table, np.sqrt(self.levels.left), *self._mesh.nodes)
            at = np.sqrt(left), points[0].copy(), points[1].copy()
            value, by_second, in_second, by_first, mixed, in_first = read(self.levels.values[mode], *at, 6)
            found = np.array([value, by_first, by_second, in_first, mixed, mixed, in_second, value])
            acting = self._acting(mode)
            acts = read(acting, *at, 5)[0] >= MOSTLY if acting.any() else np.zeros(len(left), dtype=bool)
        found[-1] = WAIT
        found[-1, acts] = self.nearest_choice(mode, left[acts], points[:, acts])
        return found

    def _acting(self, mode: int) -> NDArray[np.int8]:
        choices = self.levels.choices[mode]
        return (choices if choices.dtype == bool else choices > WAIT).view(np.int8)

    def read(self, modes: Indices, left: Array, points: Array) -> Array:
        """Rows for the value, the slopes, the Hessian, and the choice."""
        if self._mesh.shape[0] == 1:
            return self._read_mode(0, left, points)
        found = np.empty((2 + len(points) + len(points) ** 2, len(left)))
        order = np.argsort(modes, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(modes[order])) + 1):
            found[:, rows] = self._read_mode(int(modes[rows[0]]), left[rows], points[:, rows])
        return found
