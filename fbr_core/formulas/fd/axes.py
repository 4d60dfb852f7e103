"""The nodes along one axis: close where paths go and the value bends, and on every kink and peak of the formulas."""

import numpy as np

from fbr_core.basics.arrays import Array, Mask
from fbr_core.formulas.fd.coordinates import Coordinates
from fbr_core.formulas.language.features import Features, find_features
from fbr_core.formulas.language.tree import Node, evaluate
from fbr_core.formulas.model.names import Role
from fbr_core.formulas.model.transitions import Event
from fbr_core.formulas.simulation.envelope import PathEnvelope
from fbr_core.formulas.simulation.scheme import Scheme
from fbr_core.grids.complementarity import clustered_grid

TABLE_NODES = 1500
SURVEY_STRIDE = 5
MOST_KINKS = 12
MOST_SHARP = 6
# Nodes cluster within this share of a deviation of each kink and each boundary.
CLUSTER_WIDTH = 0.3
# And within so many of its samples of a sharp change, but no closer than this share of a deviation.
SHARP_SAMPLES, NARROWEST = 12, 1e-4
# Paths fly apart if they end so many times further apart than the noise at their start would take them.
SPREADING = 5.0
# The usual number of cells is for so many places at which nodes cluster.
USUAL_CLUSTERS = 4
SOON = 0.02
# For a state with no noise of its own, this share of how far it moves stands in for that.
QUIET = 0.1
SOME_MODES = 6
MANY_DATES = 30
MOST_EVEN_CELLS = 50


class Axis:
    """From `ends[0]` to `ends[1]`, in the chart of axis `index`. The other axis is taken at its middle."""

    def __init__(
        self, scheme: Scheme, coordinates: Coordinates, envelope: PathEnvelope, index: int, ends: Array, begin: float
    ) -> None:
        self._system = scheme.system
        self._coordinates = coordinates
        self._index = index
        self._chart = coordinates.charts.row(index)
        self._middle = coordinates.charts.state(envelope.box.mean(axis=0)[:, None])
        self._noise = min(envelope.deviation[index], 2 * envelope.noise[index])
        is_quiet = not (coordinates.straight[index] or scheme.bounds.motions[1][index])
        is_still = is_quiet and not scheme.bounds.motions[0][index]
        if is_quiet:
            self._noise = max(self._noise, QUIET * max(envelope.deviation[index], abs(envelope.travel[index])))
        self.ends = ends
        self._even_cells = 0
        deviation, near, box = envelope.deviation[index], envelope.near[:, index], envelope.box[:, index]
        self._near, self._deviation = near, deviation
        self._reached = near + np.array([-3, 3]) * deviation
        self._clusters = [(near.mean(), max(np.ptp(near) / 2.5, deviation))]
        # The value bends most where the question is, when paths drift far away from there.
        if np.abs(box - near.mean()).max() > 3 * deviation:
            self._clusters.append((box.mean(), max(np.ptp(box) / 2, deviation)))
        # Where paths fly apart, the value now turns on the first noise, which is small beside their later spread.
        # A state that only transitions move has no first noise to speak of.
        if SPREADING * envelope.first_noise[index] < envelope.noise[index] and not is_still:
            self._clusters.append((box.mean(), max(np.ptp(box) / 2, envelope.first_noise[index], 1e-3 * self._noise)))
        # And where a date comes soon, beside a long stage, it turns on the little noise until then.
        lengths = [stage.end - stage.start for stage in scheme.timeline.stages(begin)]
        if lengths[0] < SOON * max(lengths):
            self._clusters.append((box.mean(), max(np.ptp(box) / 2, self._noise * (lengths[0] / sum(lengths)) ** 0.5)))
        last, bounds = self._chart.state(ends), scheme.bounds
        barriers = scheme.system.walls[:, index]
        # For each end: whether it is a barrier, and whether it is a bound that the state touches.
        self.barred = np.abs(last - barriers) < 1e-9 * bounds.scale[index] + 1e-12 * np.abs(last)
        self.touched = bounds.touches[:, index] & (np.abs(last - bounds.ends[:, index]) < 1e-6 * bounds.scale[index])
        self._last_nodes = np.where(self.barred, barriers, last)
        self._clusters += [(end, 0.1 * CLUSTER_WIDTH * deviation) for end in ends[self.touched]]
        self._clusters += [(end, CLUSTER_WIDTH * self._noise / (30 if is_quiet else 1)) for end in ends[self.barred]]
        levels = [
            one
            for barrier in scheme.system.transitions.barriers
            if index in barrier.trigger.leaf.reads
            for one in barrier.trigger[1:3]
        ]
        # The barriers within the domain, which hold only under a condition, or change another state.
        self.levels = np.array([one for one in levels if self._last_nodes[0] < one < self._last_nodes[1]])
        self._clusters += [(place, CLUSTER_WIDTH * self._noise) for place in self._chart.place(self.levels)]
        self._spread_out()
        self._survey(scheme, begin)
        for event in (one for one in scheme.system.transitions.events if len(one.trigger.schedule.dates) > MANY_DATES):
            self._cluster_where_watched(event)
        self.steps = np.concatenate([self.kinks, self.levels])

    def _spread_out(self) -> None:
        centres, widths = np.transpose(self._clusters)
        self._table = clustered_grid(self.ends[0], self.ends[1], centres, widths, TABLE_NODES)

    def _in_one_mode(self, formulas: list[Node], time: float, mode: int) -> Features:
        middle = self._system.discrete.in_modes(self._middle, np.array([mode]))

        def along(node: Node, values: Array) -> Array:
            points = middle.repeat(len(values), axis=1)
            points[self._index] = values
            return evaluate(node, time, self._coordinates.states(time, points))

        def is_held(node: Node) -> bool:
            return node.timed or self._system.continuous > 1

        samples = self._chart.state(np.append(self._table[:-1:SURVEY_STRIDE], self._table[-1]))
        found = find_features(formulas, lambda node: node.has_states, is_held, along, samples)
        return found._replace(samples=np.setdiff1d(found.samples, np.concatenate([found.kinks, found.turns])))

    def _features(self, formulas: list[Node], time: float) -> Features:
        """Each mode may have its own, where a discrete state and this one meet in a kinked part."""
        parts = (
            one for formula in formulas for one in formula.order if one.kinked and one.op not in ("add", "mul", "if")
        )
        differ = self._system.discrete and any(
            self._index in one.reads and max(one.reads) >= self._system.continuous for one in parts
        )
        found = [
            self._in_one_mode(formulas, time, mode)
            for mode in self._system.discrete.some_modes(SOME_MODES if differ else 1)
        ]
        kinks, turns, _ = (np.unique(np.concatenate(part)) for part in zip(*found, strict=True))
        return Features(kinks[np.diff(kinks, prepend=-np.inf) > 1e-12 * np.abs(kinks)], turns, found[0].samples)

    def _survey(self, scheme: Scheme, begin: float) -> None:
        """The formulas at the last date, and also halfway there if they change with time."""
        formulas = [one.node for one in self._system.formulas if one.node.has_states]
        last = float(self._system.before_the_end(scheme.bounds.span))
        found = [self._features(formulas, last)]
        if timed := [node for node in formulas if node.timed]:
            found.append(self._features(timed, (begin + last) / 2))
        # Nodes are spared for the kinks of what is paid, which the value inherits, before those of the motion.
        paid = [one.node for one in self._system.formulas if one.node.kinked and one.role is not Role.COEFFICIENT]
        all_paid = len(paid) == sum(node.kinked for node in formulas)
        self.kinks = self._nearest(found[0].kinks if all_paid else self._features(paid, last).kinks)
        peaks = [peak for one in found for peak in self._cluster_where_sharp(one)]
        marks = np.array([*self.kinks, *self._nearest(found[0].kinks), *peaks])
        is_a_level = np.isclose(marks[:, None], self.levels, rtol=1e-4, atol=0).any(axis=1)
        self._marks = np.unique([*marks[~is_a_level], *self.levels])
        places = self._chart.place(self.kinks)
        # Two kinks that lie close together, as those of a narrow spread do, need nodes between them.
        apart = np.minimum(np.diff(places, prepend=-np.inf), np.diff(places, append=np.inf))
        self._kink_widths = np.clip(apart, NARROWEST * self._noise, CLUSTER_WIDTH * self._noise)

    def _cluster_where_watched(self, event: Event) -> None:
        """A condition that is tested on many dates acts as a barrier, with a layer as wide as the noise between two."""
        dates = event.trigger.schedule.dates
        width = self._noise * (np.median(np.diff(dates)) / self._system.T) ** 0.5
        for place in self._features([event.when], dates[-1]).kinks[:MOST_SHARP] if event.when.has_states else ():
            points = self._middle.repeat(2, axis=1)
            points[self._index] = self._chart.state(
                self._chart.place(np.array([place])) + np.array([-width, width]) / 100
            )
            if np.ptp(evaluate(event.when, dates[-1], self._coordinates.states(dates[-1], points))):
                self._clusters.append((self._chart.place(np.array([place]))[0], width))
                self._spread_out()

    def _nearest(self, places: Array) -> Array:
        return np.sort(places[np.argsort(np.abs(places - self._middle[self._index, 0]))[:MOST_KINKS]])

    def _cluster_where_sharp(self, features: Features) -> list[float]:
        """Returns the places where a formula turns within such a cluster, which should have a node."""
        places = self._chart.place(features.samples)
        spacing, middles = np.diff(places), (places[1:] + places[:-1]) / 2
        first = np.interp(middles, self._table[1:], np.diff(self._table)) * SURVEY_STRIDE
        sharp = (
            (spacing < first / 5) & (SHARP_SAMPLES * spacing < CLUSTER_WIDTH * self._noise) & self._is_reached(middles)
        )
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
            self._clusters.append((centre, width))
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

    def cluster(self, boundaries: Array, anywhere: bool = False) -> None:
        """At the kinks and at these boundaries: those that paths can reach, unless `anywhere`."""
        places = self._chart.place(np.concatenate([self.kinks, boundaries]))
        # Where an amount is free of a fixed cost, the threshold is known only to within a cell.
        is_singular = any(amount.values is None for one in self._system.transitions.actions for amount in one.amounts)
        width = CLUSTER_WIDTH * self._noise / (10 if is_singular else 1)
        widths = np.concatenate([self._kink_widths, np.full(len(boundaries), width)])
        chosen = self._is_reached(places) | anywhere
        self._clusters += zip(places[chosen], widths[chosen], strict=True)
        self._spread_out()

    def cluster_at_an_end(self, side: int, node: float) -> None:
        """Well within the cell between that end and the node beside it."""
        self._clusters.append((self.ends[side], abs(self._chart.place(np.array([node]))[0] - self.ends[side]) / 30))
        self._spread_out()

    @property
    def needs_clustering(self) -> bool:
        """With two states, nodes are scarce. They cluster only if a formula is sharp, or the noise is small."""
        return len(self._clusters) > 1 + self.touched.sum() or np.ptp(self._reached) > 24 * self._noise

    @property
    def demand(self) -> float:
        """How many times the usual cells it needs."""
        return max(len(self._clusters) / USUAL_CLUSTERS, 1.0) ** 0.5

    def space_evenly(self) -> bool:
        """From now on, if a few even cells can put every kink on a node. Returns whether they can."""
        shares = (self._marks - self._last_nodes[0]) / np.ptp(self._last_nodes)
        fitting = (n for n in range(1, MOST_EVEN_CELLS + 1) if np.allclose(n * shares, np.rint(n * shares), atol=1e-5))
        self._even_cells = next(fitting, 0)
        return self._even_cells > 0

    def nodes(self, cells: int, split: int = 1) -> Array:
        """About so many cells, each split evenly, so that grids can be extrapolated. Kinks and peaks lie on nodes."""
        if self._even_cells:
            cells = max(round(cells / self._even_cells), 1) * self._even_cells
            return np.linspace(self._last_nodes[0], self._last_nodes[1], cells * split + 1)
        ruler, marks, exact = np.linspace(0, cells, len(self._table)), [0.0], []
        for place, mark in zip(self._marks, np.interp(self._chart.place(self._marks), self._table, ruler), strict=True):
            if marks[-1] + 0.01 < mark < cells - 1 or (place in self.levels and marks[-1] < mark < cells):
                marks.append(mark)
                exact.append(place)
        counts = np.cumsum([0, *np.maximum(np.round(np.diff([*marks, cells])), 1).astype(int) * split])
        on_the_ruler = np.interp(np.arange(counts[-1] + 1), counts, [*marks, cells])
        nodes = self._chart.state(np.interp(on_the_ruler, ruler, self._table))
        nodes[counts] = [self._last_nodes[0], *exact, self._last_nodes[1]]
        return nodes
