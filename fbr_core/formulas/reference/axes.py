"""The nodes along one axis: close where paths go and the value bends, and on every kink and peak of the formulas."""

from collections.abc import Callable

import numpy as np

from fbr_core.basics.arrays import Array, Mask
from fbr_core.formulas.language.features import Features, find_features
from fbr_core.formulas.language.tree import Node, evaluate
from fbr_core.formulas.problems.motion import Motion
from fbr_core.formulas.problems.reach import Reach
from fbr_core.formulas.reference.coordinates import Coordinates
from fbr_core.grids.complementarity import clustered_grid

TABLE_NODES = 1500
SURVEY_STRIDE = 5
MOST_KINKS = 12
MOST_SHARP = 6
# Nodes crowd within this share of a deviation of each kink and each boundary.
CROWDING = 0.3
# And within so many of its samples of a sharp change, but no closer than this share of a deviation.
SHARP_SAMPLES, NARROWEST = 12, 1e-4
# Paths fly apart if they end so many times further apart than the noise at their start would take them.
SPREADING = 5.0
# The usual number of cells is for so many places at which nodes crowd.
USUAL_CROWDS = 4


class Axis:
    """From `ends[0]` to `ends[1]`, in the chart of axis `index`. The other axis is taken at its middle."""

    def __init__(
        self, motion: Motion, coordinates: Coordinates, reach: Reach, index: int, ends: Array, begin: float
    ) -> None:
        self._system = motion.system
        self._coordinates = coordinates
        self._index = index
        self._chart = coordinates.charts.row(index)
        self._middle = coordinates.charts.state(reach.box.mean(axis=0)[:, None])
        self._noise = min(reach.deviation[index], 2 * reach.noise[index])
        self.ends = ends
        deviation, near, box = reach.deviation[index], reach.near[:, index], reach.box[:, index]
        self._near, self._deviation = near, deviation
        self._reached = near + np.array([-3, 3]) * deviation
        self._crowds = [(near.mean(), max(np.ptp(near) / 2.5, deviation))]
        # The value bends most where the question is, when paths drift far away from there.
        if np.abs(box - near.mean()).max() > 3 * deviation:
            self._crowds.append((box.mean(), max(np.ptp(box) / 2, deviation)))
        # Where paths fly apart, the value now turns on the first noise, which is small beside their later spread.
        if SPREADING * reach.first_noise[index] < reach.noise[index]:
            self._crowds.append((box.mean(), max(np.ptp(box) / 2, reach.first_noise[index])))
        last, bounds = self._chart.state(ends), motion.bounds
        barriers = motion.system.barriers[:, index]
        # For each end: whether it is a barrier, and whether it is a bound that the state touches.
        self.barred = np.abs(last - barriers) < 1e-9 * bounds.scale[index]
        self.touched = bounds.touches[:, index] & (np.abs(last - bounds.ends[:, index]) < 1e-6 * bounds.scale[index])
        self._last_nodes = np.where(self.barred, barriers, last)
        self._crowds += [(end, 0.1 * CROWDING * deviation) for end in ends[self.touched]]
        self._crowds += [(end, CROWDING * self._noise) for end in ends[self.barred]]
        self._spread_out()
        self.kinks = np.empty(0)
        self._marks = np.empty(0)
        self._survey(motion, begin)

    def _spread_out(self) -> None:
        centres, widths = np.transpose(self._crowds)
        self._table = clustered_grid(self.ends[0], self.ends[1], centres, widths, TABLE_NODES)

    def _features(self, formulas: list[Node], time: float) -> Features:
        def along(node: Node, values: Array) -> Array:
            points = self._middle.repeat(len(values), axis=1)
            points[self._index] = values
            return evaluate(node, time, self._coordinates.states(time, points))

        def is_held(node: Node) -> bool:
            return node.timed or self._system.count > 1

        samples = self._chart.state(np.append(self._table[:-1:SURVEY_STRIDE], self._table[-1]))
        found = find_features(formulas, lambda node: node.has_states, is_held, along, samples)
        return found._replace(samples=np.setdiff1d(found.samples, np.concatenate([found.kinks, found.turns])))

    def _survey(self, motion: Motion, begin: float) -> None:
        """The formulas at the last date, and also halfway there if they change with time."""
        formulas = [node for node in self._system.formulas.values() if node.has_states]
        last = float(self._system.before_the_end(motion.bounds.span))
        found = [self._features(formulas, last)]
        if timed := [node for node in formulas if node.timed]:
            found.append(self._features(timed, (begin + last) / 2))
        # Nodes are spared for the kinks of what is paid, which the value inherits, before those of the motion.
        paid = [
            node
            for key, node in self._system.formulas.items()
            if node.kinked and not key.startswith(("states.", "discount"))
        ]
        all_paid = len(paid) == sum(node.kinked for node in formulas)
        self.kinks = self._nearest(found[0].kinks if all_paid else self._features(paid, last).kinks)
        peaks = [peak for one in found for peak in self._crowd_where_sharp(one)]
        self._marks = np.unique([*self.kinks, *self._nearest(found[0].kinks), *peaks])
        places = self._chart.place(self.kinks)
        # Two kinks that lie close together, as those of a narrow spread do, need nodes between them.
        apart = np.minimum(np.diff(places, prepend=-np.inf), np.diff(places, append=np.inf))
        self._kink_widths = np.clip(apart, NARROWEST * self._noise, CROWDING * self._noise)

    def _nearest(self, places: Array) -> Array:
        return np.sort(places[np.argsort(np.abs(places - self._middle[self._index, 0]))[:MOST_KINKS]])

    def _crowd_where_sharp(self, features: Features) -> list[float]:
        """Returns the places where a formula turns within such a crowd, which should have a node."""
        places = self._chart.place(features.samples)
        spacing, middles = np.diff(places), (places[1:] + places[:-1]) / 2
        first = np.interp(middles, self._table[1:], np.diff(self._table)) * SURVEY_STRIDE
        sharp = (spacing < first / 5) & (SHARP_SAMPLES * spacing < CROWDING * self._noise) & self._is_reached(middles)
        peaks, turns = [], self._chart.place(features.turns)
        for _ in range(MOST_SHARP):
            if not sharp.any():
                break
            finest = np.where(sharp, spacing, np.inf).argmin()
            centre, width = middles[finest], max(SHARP_SAMPLES * spacing[finest], NARROWEST * self._noise)
            to_turns = np.abs(turns - centre)
            if to_turns.min(initial=np.inf) < 20 * width:
                nearest = to_turns.argmin()
                centre = turns[nearest]
                peaks.append(features.turns[nearest])
            self._crowds.append((centre, width))
            distance = np.abs(middles - centre)
            sharp &= (distance > 30 * width) & (spacing < distance / (4 * SHARP_SAMPLES))
        return peaks

    def within(self, states: Array, deviations: float) -> Mask:
        """Which of these lie where most paths stay, or within so many deviations of that."""
        low, high = self._near + np.array([-deviations, deviations]) * self._deviation
        places = self._chart.place(states)
        return (places > low) & (places < high)

    def _is_reached(self, places: Array) -> Mask:
        return (places > self._reached[0]) & (places < self._reached[1])

    def crowd(self, boundaries: Array, anywhere: bool = False) -> None:
        """At the kinks and at these boundaries: those that paths can reach, unless `anywhere`."""
        places = self._chart.place(np.concatenate([self.kinks, boundaries]))
        widths = np.concatenate([self._kink_widths, np.full(len(boundaries), CROWDING * self._noise)])
        chosen = self._is_reached(places) | anywhere
        self._crowds += zip(places[chosen], widths[chosen], strict=True)
        self._spread_out()

    @property
    def needs_crowding(self) -> bool:
        """With two states, nodes are scarce. They crowd only if a formula is sharp, or the noise is small."""
        return len(self._crowds) > 1 + self.touched.sum() or np.ptp(self._reached) > 24 * self._noise

    @property
    def demand(self) -> float:
        """How many times the usual cells it needs."""
        return max(len(self._crowds) / USUAL_CROWDS, 1.0) ** 0.5

    def nodes(self, cells: int, split: int = 1) -> Array:
        """About so many cells, each split evenly, so that grids can be extrapolated. Kinks and peaks lie on nodes."""
        ruler, marks, exact = np.linspace(0, cells, len(self._table)), [0.0], []
        for place, mark in zip(self._marks, np.interp(self._chart.place(self._marks), self._table, ruler), strict=True):
            if marks[-1] + 0.01 < mark < cells - 1:
                marks.append(mark)
                exact.append(place)
        counts = np.cumsum([0, *np.maximum(np.round(np.diff([*marks, cells])), 1).astype(int) * split])
        on_the_ruler = np.interp(np.arange(counts[-1] + 1), counts, [*marks, cells])
        nodes = self._chart.state(np.interp(on_the_ruler, ruler, self._table))
        nodes[counts] = [self._last_nodes[0], *exact, self._last_nodes[1]]
        return nodes


def cell_means(function: Callable[[Array], Array], axes: list[Array]) -> Array:
    """Of a function of points, over a cell around each node, so that no result depends on where in it a kink lies."""
    grid = np.array(np.meshgrid(*axes, indexing="ij"))
    cells = [np.pad(np.minimum(np.diff(nodes)[1:], np.diff(nodes)[:-1]), 1) for nodes in axes]
    points, widths = (np.reshape(one, (len(axes), -1)) for one in (grid, np.meshgrid(*cells, indexing="ij")))
    # A lattice of points in the cell, symmetric about its middle.
    offsets = ((np.outer(np.arange(16), [1, 7][: len(axes)]) + [0.5, 3.5][: len(axes)]) % 16) / 16 - 0.5
    groups = np.array_split(offsets, 1 if len(axes) == 1 else len(offsets))
    total = sum(
        function(np.hstack([points + offset[:, None] * widths for offset in group])).reshape(len(group), -1).sum(axis=0)
        for group in groups
    )
    return np.reshape(total, grid.shape[1:]) / len(offsets)
