"""The nodes along one state: close where paths go and the value bends, and on every kink of the formulas."""

import numpy as np

from fbr_core.basics.arrays import Array
from fbr_core.formulas.language.kinks import switches
from fbr_core.formulas.language.tree import evaluate
from fbr_core.formulas.problems.motion import Motion
from fbr_core.formulas.problems.reach import Reach
from fbr_core.formulas.problems.system import System
from fbr_core.grids.complementarity import clustered_grid

TABLE_NODES = 1500
MOST_KINKS = 12
# Nodes crowd within this share of a deviation of each kink and each boundary.
CROWDING = 0.3


class Axis:
    """From `ends[0]` to `ends[1]`, in the chart of state `index`. Any other state is taken at its middle."""

    def __init__(self, motion: Motion, reach: Reach, index: int, ends: Array) -> None:
        self._system, self._index, self._chart, self.ends = motion.system, index, motion.charts.row(index), ends
        self._middle = motion.charts.state(reach.box.mean(axis=0)[:, None])
        self._deviation, near = reach.deviation[index], reach.near[:, index]
        self._centres = [near.mean()]
        self._widths = [max(np.ptp(near) / 2.5, self._deviation)]
        # The value bends most where the question is, when paths drift far away from there.
        if np.abs(reach.box[:, index] - near.mean()).max() > 3 * self._deviation:
            self._centres.append(reach.box[:, index].mean())
            self._widths.append(max(np.ptp(reach.box[:, index]) / 2, self._deviation))
        # The value can be steep at a bound that the state touches.
        for end, bound in zip(ends, motion.bounds.ends[:, index], strict=True):
            if (
                motion.bounds.touching[index, 0]
                and abs(self._chart.state(end) - bound) < 1e-6 * motion.bounds.scale[index]
            ):
                self._centres.append(end)
                self._widths.append(0.1 * CROWDING * self._deviation)
        self._table = clustered_grid(ends[0], ends[1], np.array(self._centres), np.array(self._widths), TABLE_NODES)
        self.kinks = self._find_kinks(motion.bounds.span)
        self._reached = near + np.array([-3, 3]) * self._deviation

    def _find_kinks(self, last: float) -> Array:
        system = self._system

        def states(values: Array) -> Array:
            points = self._middle.repeat(len(values), axis=1)
            points[self._index] = values
            return points

        line, found = self._chart.state(self._table), []
        for switch in [one for node in system.formulas.values() for one in switches(node)][:100]:
            above = evaluate(switch, last, states(line)) > 0
            cells = np.flatnonzero(np.diff(above))[:MOST_KINKS]
            low, high = line[cells], line[cells + 1]
            for _ in range(7 if len(cells) else 0):
                finer = np.linspace(low, high, 257, axis=1)
                crossed = (evaluate(switch, last, states(finer.ravel())) > 0).reshape(finer.shape) != above[cells, None]
                low, high = (finer[np.arange(len(cells)), crossed.argmax(axis=1) - side] for side in (1, 0))
            found += list(high)
        return np.unique(sorted(found, key=lambda x: abs(x - self._middle[self._index, 0]))[:MOST_KINKS])

    def crowd_at(self, states: Array, anywhere: bool = False) -> None:
        """At those that paths can reach, unless `anywhere`."""
        places = self._chart.place(states)
        for place in places if anywhere else places[(places > self._reached[0]) & (places < self._reached[1])]:
            self._centres.append(place)
            self._widths.append(CROWDING * self._deviation)
        self._table = clustered_grid(
            self.ends[0], self.ends[1], np.array(self._centres), np.array(self._widths), TABLE_NODES
        )

    def nodes(self, cells: int, split: int = 1) -> Array:
        """About so many cells, each split evenly, so that two grids can be extrapolated. Kinks lie on nodes."""
        ruler, marks, kinks = np.linspace(0, cells, len(self._table)), [0.0], []
        for kink, mark in zip(self.kinks, np.interp(self._chart.place(self.kinks), self._table, ruler), strict=True):
            if marks[-1] + 0.01 < mark < cells - 1:
                marks.append(mark)
                kinks.append(kink)
        counts = np.cumsum([0, *np.maximum(np.round(np.diff([*marks, cells])), 1).astype(int) * split])
        nodes = self._chart.state(
            np.interp(np.interp(np.arange(counts[-1] + 1), counts, [*marks, cells]), ruler, self._table)
        )
        nodes[counts[1:-1]] = kinks
        return nodes


def smoothed_payoff(system: System, axes: list[Array]) -> Array:
    """At T on the grid, averaged over a cell around each node, so that no result depends on where in it a kink lies."""
    grid, total = np.array(np.meshgrid(*axes, indexing="ij")), np.zeros([len(nodes) for nodes in axes])
    cells = [np.pad(np.minimum(np.diff(nodes)[1:], np.diff(nodes)[:-1]), 1) for nodes in axes]
    widths = np.array(np.meshgrid(*cells, indexing="ij")).reshape(len(axes), -1)
    # A lattice of points in the cell, symmetric about its middle.
    offsets = ((np.outer(np.arange(16), [1, 7][: len(axes)]) + [0.5, 3.5][: len(axes)]) % 16) / 16 - 0.5
    for offset in offsets:
        states = grid.reshape(len(axes), -1) + offset[:, None] * widths
        total += evaluate(system.payoff, system.T, states).reshape(total.shape)
    return total / len(offsets)
