"""A domain that is wide enough: it is widened until its outer part no longer changes a rough solution."""

import numpy as np

from fbr_core.basics.arrays import Array
from fbr_core.basics.errors import InputError, SolverError
from fbr_core.formulas.language.tree import evaluate
from fbr_core.formulas.problems.controls import NoBestControlError
from fbr_core.formulas.problems.motion import Motion
from fbr_core.formulas.problems.objective import Local
from fbr_core.formulas.problems.reach import Reach, pilot_steps
from fbr_core.formulas.reference.axes import Axis
from fbr_core.formulas.reference.coordinates import Coordinates
from fbr_core.formulas.reference.endless import INFINITE as INFINITE_WITH_NO_END
from fbr_core.formulas.reference.endless import LEAST_RATE, Endless
from fbr_core.formulas.reference.line import Line
from fbr_core.formulas.reference.plane import Plane
from fbr_core.formulas.reference.prizes import ends_past_rare_prizes, ends_past_steered_prizes
from fbr_core.formulas.reference.sheet import Layout, Sheet

# The cells along each axis of a rough solution, and its steps: with one state, and with two.
SCOUTS = {1: (200, 40), 2: (48, 24)}
ENDLESS_CELLS = 600
# One that looks for what a control can fetch from afar has so many times the cells.
FAR_SPLIT = 3
# The outer part may change the value by so much: with one state, and with two.
EDGE_ERROR = {1: 2e-7, 2: 5e-6}
# The outer part is what lies beyond this share of the way to the ends: with a last date, and with none.
INNER, ENDLESS_INNER = 0.85, 0.7
MOST_WIDENINGS, EXCUSED_ATTEMPTS = 4, 3
# If it changes the value by more than the first of these shares, the rough solution is made so many times finer, with
# one state and with two. If it still changes it by more than the second, the problem is refused.
DOUBTFUL, HOPELESS = 1e-4, 1e-2
CLOSER_LOOK = {1: 16, 2: 4}
MOST_BOUNDARIES = 6
# With no last date, a state with no bound is followed over so many deviations.
ENDLESS_DEVIATIONS = 1e4
# With no last date, it is followed only while no formula is larger than this: without controls, and with them.
LARGEST, LARGEST_STEERED = 1e100, 1e30
INFINITE = "the value is infinite, or too large to compute: it keeps growing as the states are followed further out"
TOO_SLOW = (
    "with T = inf and no discount, it is best to wait for a state that takes billions of times longer to reach than "
    "the state takes to move, and the grid cannot follow that; give a discount above 0, or a finite T"
)


class Domain:
    """`ends` is [2, axes], in the axes' charts. `edge_error` is what the outer part still changes, as a share.

    It `has_far_prizes` if it reaches far beyond its paths, for what a control can fetch from there.
    """

    def __init__(self, motion: Motion, coordinates: Coordinates, reach: Reach, begin: float, probes: Array) -> None:
        self._motion = motion
        self._coordinates = coordinates
        self._begin = begin
        self._probes = probes
        self._stages = motion.timeline.stages(begin)
        self._leading = self._leading_axis()
        self.reach = reach
        self.has_far_prizes = False
        if motion.system.endless:
            self._without_an_end()
        else:
            self._with_an_end()

    def _leading_axis(self) -> int:
        """The one whose noise moves what is paid more."""
        system, bounds, coordinates = self._motion.system, self._motion.bounds, self._coordinates
        if system.count == 1:
            return 0
        time = np.maximum(system.before_the_end(bounds.probe_times), self._begin)
        points = coordinates.points(time, bounds.inside(bounds.probes))
        noise = np.sqrt(np.abs(np.einsum("iip->ip", coordinates.terms(time, points).covariance)))
        paid = system.paid + system.reward * bounds.span
        moves = []
        for shift in 1e-4 * np.eye(2)[..., None] * noise:
            low, high = (
                evaluate(paid, time, bounds.inside(coordinates.states(time, points + side))) for side in (-shift, shift)
            )
            moves.append(np.nan_to_num(np.abs(high - low)).mean() + 1e-30 * shift.any())
        return int(moves[1] > moves[0])

    def _layout_for(self, ends: Array) -> Layout:
        axes = [Axis(self._motion, self._coordinates, self.reach, i, one, self._begin) for i, one in enumerate(ends.T)]
        return Layout(self._motion, self._coordinates, self._stages, axes, self._leading)

    def _lay_out(self, ends: Array) -> None:
        self.ends = ends
        self.layout = self._layout_for(ends)

    def inner_part(self, share: float, ends: Array | None = None) -> Array:
        """[2, axes]: this share of the way from where most paths stay to the ends. A bound or a barrier is kept."""
        ends = self.ends if ends is None else ends
        closed = np.transpose([axis.barred | axis.touched for axis in self.layout.axes]) & (ends == self.ends)
        places = np.where(closed, ends, self.reach.near + share * (ends - self.reach.near))
        return self._coordinates.charts.state(places.T).T

    def _cut(self, nodes: list[Array], share: float) -> list[Array]:
        inner = self.inner_part(share)
        slack = 1e-9 * np.abs(inner)
        return [
            own[(own >= low) & (own <= high)]
            for own, low, high in zip(nodes, inner[0] - slack[0], inner[1] + slack[1], strict=True)
        ]

    def _at_probes(self, sheet: Sheet) -> Array:
        time = np.full(self._probes.shape[1], self._begin)
        found, stop = sheet.read(time, self._probes)
        return np.where(stop, evaluate(self._motion.system.payoff, time, self._probes), found.value)

    def rough_policy(self, time: Array, states: Array) -> Array:
        """For pilot paths with one state, all at one time: the controls that are best for the rough solution.

        A path takes those of the place where its step will end, since a strong control would overshoot a long step.
        """
        motion, system = self._motion, self._motion.system
        nodes = self.scout.nodes[0][None, 1:-1]
        now = np.full(nodes.shape[1], system.before_the_end(time[0]))
        best = system.chooser.best(now, nodes, Local(*self.scout.read(now, nodes)[0]))
        best = motion.or_first(best, now, nodes)
        step = (motion.bounds.span - self._begin) / pilot_steps(motion, self._begin)
        origins = np.maximum.accumulate(nodes[0] - step * system.motion(now, nodes, best)[0][0])
        chosen = [np.interp(states[0], origins, row) for row in best]
        return np.clip(chosen, *system.controls.limits(time, states))

    def difference(self, one: Sheet, other: Sheet) -> float:
        """At the probes, over the mean size of the values. Those far below the values nearby count as that."""
        first, second = self._at_probes(one), self._at_probes(other)
        corners = self._motion.bounds.inside(self._coordinates.states(self._begin, self.inner_part(0.4).T))
        nearby = np.abs(other.read(np.full(2, self._begin), corners)[0].value).max()
        size = max(np.abs(second).mean(), 1e-6 * min(nearby, 1e6 * np.abs(second).mean() or np.inf))
        return float(np.nan_to_num(np.abs(first - second).max() / (size or 1.0), nan=np.inf))

    def rough(self, nodes: list[Array], split: int = 1) -> Sheet:
        return (Line if len(nodes) == 1 else Plane)(self.layout, nodes, SCOUTS[len(nodes)][1], split)

    def _try(self, ends: Array, split: int) -> None:
        self._lay_out(ends)
        nodes = [axis.nodes(SCOUTS[self._motion.system.count][0], split) for axis in self.layout.axes]
        try:
            self.scout = self.rough(nodes, split)
            self.edge_error = self.difference(self.rough(self._cut(nodes, INNER), split), self.scout)
        except SolverError:
            raise InputError(INFINITE) from None

    def _widen(self, ends: Array, split: int) -> None:
        """From these ends, by rough solutions whose cells and steps are each cut into so many."""
        count = self._motion.system.count
        # The best policy may go much further than the first one.
        widenings, growth = (3 * MOST_WIDENINGS, 1.0) if self._motion.system.controls else (MOST_WIDENINGS, 0.5)
        for attempt in range(widenings):
            try:
                self._try(ends, split)
                if self.edge_error < EDGE_ERROR[count]:
                    break
            except NoBestControlError:
                # The value at an end is not the true one, and if that is near, gambling to reach it can seem to pay.
                if attempt >= EXCUSED_ATTEMPTS:
                    raise
            ends = np.clip(ends + growth * (ends - self.reach.near), *self.reach.ends)

    def _take_in_steered_prizes(self) -> None:
        """It keeps far wider ends if what a control can fetch from there raises the value."""
        wide = ends_past_steered_prizes(self._motion, self.ends, self.reach)
        if (wide == self.ends).all():
            return
        layout = self._layout_for(wide)
        nodes = layout.axes[0].nodes(SCOUTS[1][0], FAR_SPLIT)
        low, high = self._motion.charts.state(self.ends.T)[0]
        within = nodes[((nodes >= low) | (wide[0] == self.ends[0])) & ((nodes <= high) | (wide[1] == self.ends[1]))]
        # So far out, the formulas need not describe anything.
        try:
            whole, cut = (Line(layout, [one], SCOUTS[1][1]) for one in (nodes, within))
        except (InputError, SolverError):
            return
        gains = (self._at_probes(whole) - self._at_probes(cut)).max() > 0
        if gains and self.difference(cut, whole) > DOUBTFUL:
            self._widen(wide, FAR_SPLIT)
            self.has_far_prizes = True

    def _with_an_end(self) -> None:
        count = self._motion.system.count
        ends = ends_past_rare_prizes(self._motion, self._coordinates, self.reach, EDGE_ERROR[count])
        self._widen(ends, split=1)
        # A solution that is too rough can itself carry the ends' error inwards, so a finer one has the last word.
        if not self.edge_error < DOUBTFUL and not self._motion.system.controls:
            self._widen(ends, CLOSER_LOOK[count])
        if self._motion.system.controls and self.edge_error < HOPELESS:
            self._take_in_steered_prizes()
        if not self.edge_error < HOPELESS:
            raise InputError(INFINITE)
        for axis in self.layout.axes:
            if count == 1:
                axis.crowd(self.scout.boundaries[:MOST_BOUNDARIES])
            elif axis.needs_crowding:
                axis.crowd(np.empty(0))

    def _last_finite(self, places: Array) -> float:
        """Of places that run inwards: the first from which on no formula is too large."""
        states = self._motion.charts.state(places[None])
        sizes = np.max([np.abs(evaluate(one, 0.0, states)) for one in self._motion.system.formulas.values()], axis=0)
        largest = LARGEST_STEERED * max(sizes[-1], 1.0) if self._motion.system.controls else LARGEST
        too_large = np.flatnonzero(~(sizes < largest))
        return float(places[min(too_large.max(initial=-1) + 1, len(places) - 1)])

    def _furthest_ends(self) -> Array:
        """As far as the formulas stay finite. A state with no bound is followed only so far."""
        reach = self.reach
        furthest = reach.ends
        if self._motion.charts.plain.all():
            furthest = np.clip(reach.near + np.array([[-1], [1]]) * ENDLESS_DEVIATIONS * reach.deviation, *reach.ends)
        inwards = np.linspace(furthest[:, 0], reach.far[:, 0], 2000).T
        return np.array([[self._last_finite(places)] for places in inwards])

    def _is_bounded(self, nodes: Array, inner_nodes: Array) -> bool:
        """Does nothing grow towards the ends, so that the value cannot be infinite?"""
        system = self._motion.system
        if not system.contract.has_payoff:
            return False
        payoffs, rewards, rates = (
            evaluate(one, 0.0, nodes[None]) for one in (system.payoff, system.reward, system.discount)
        )
        inner_best = evaluate(system.payoff, 0.0, inner_nodes[None]).max()
        return bool(payoffs.max() - inner_best <= 1e-3 * abs(inner_best) and rewards.max() <= 0 <= rates.min())

    def _without_an_end(self) -> None:
        self._lay_out(self._furthest_ends())
        (axis,) = self.layout.axes
        nodes = [axis.nodes(ENDLESS_CELLS)]
        inner_nodes = self._cut(nodes, ENDLESS_INNER)
        self.scout = whole = Endless(self.layout, nodes)
        self.edge_error = self.difference(Endless(self.layout, inner_nodes, whole, 1e3 * LEAST_RATE), whole)
        if not self.edge_error < HOPELESS:
            raise InputError(TOO_SLOW if self._is_bounded(nodes[0], inner_nodes[0]) else INFINITE_WITH_NO_END)
        low, high = self.inner_part(ENDLESS_INNER)[:, 0]
        boundaries = whole.boundaries[(whole.boundaries > low) & (whole.boundaries < high)]
        axis.crowd(boundaries[:MOST_BOUNDARIES], anywhere=True)
