"""A domain that is wide enough: it is widened until its outer part no longer changes a rough solution."""

from functools import cached_property

import numpy as np

from fbr_core.basics.arrays import Array
from fbr_core.basics.errors import InputError, SolverError
from fbr_core.formulas.control.date_rule import STOP
from fbr_core.formulas.fd.axes import Axis
from fbr_core.formulas.fd.backward import BackwardSolver
from fbr_core.formulas.fd.coordinates import Coordinates
from fbr_core.formulas.fd.mesh import GridLayout
from fbr_core.formulas.fd.perpetual import LEAST_RATE, PerpetualSolver
from fbr_core.formulas.fd.solvers import first_size, is_plain, solved
from fbr_core.formulas.fd.stores import store_of
from fbr_core.formulas.fd.tail_payoffs import ends_past_rare_sums, ends_past_sums_to_fetch
from fbr_core.formulas.language.tree import evaluate
from fbr_core.formulas.model.controls import NoBestControlError
from fbr_core.formulas.model.money import all_money
from fbr_core.formulas.model.names import Role
from fbr_core.formulas.simulation.envelope import PathEnvelope, pilot_steps
from fbr_core.formulas.simulation.scheme import Scheme

# The cells along each axis of a rough solution, and its steps: with one state, and with two.
SCOUTS = {1: (200, 40), 2: (48, 24)}
PERPETUAL_CELLS = 600
# One that looks for what a control can fetch from afar has so many times the cells.
FAR_SPLIT = 3
# The outer part may change the value by so much: with one state, and with two.
EDGE_ERROR = {1: 2e-7, 2: 5e-6}
# The outer part is what lies beyond this share of the way to the ends: with a last date, and with none.
INNER, PERPETUAL_INNER = 0.85, 0.7
MOST_WIDENINGS, EXCUSED_ATTEMPTS = 4, 3
# If it changes the value by more than the first of these shares, the rough solution is made so many times finer, with
# one state and with two. If it still changes it by more than the second, the problem is refused.
DOUBTFUL, HOPELESS = 1e-4, 1e-2
CLOSER_LOOK = {1: 16, 2: 4}
MOST_BOUNDARIES = 6
STORE_SHARE = 4 / 3
# There is a layer where the slope in the last cell is so many times that in the next.
LAYER = 1.3
# With no last date, a state with no bound is followed over so many deviations.
PERPETUAL_DEVIATIONS = 1e4
# With no last date, it is followed only while no formula is larger than this: without controls, and with them.
LARGEST, LARGEST_CONTROLLED = 1e100, 1e30
INFINITE = "the value is infinite, or too large to compute: it keeps growing as the states are followed further out"
INFINITE_WITH_NO_END = (
    "with T = inf the value is infinite, or comes from too far in the future to compute: waiting ever longer keeps "
    "adding to it; raise the discount, or give a finite T"
)
FAILED = (
    "the grid failed on this problem: its answer still depends on where the grid ends. The value may well be finite; "
    "give each state its bounds or barriers, and each control its limits"
)
TOO_SLOW = (
    "with T = inf and no discount, it is best to wait for a state that takes billions of times longer to reach than "
    "the state takes to move, and the grid cannot follow that; give a discount above 0, or a finite T"
)


def _some(boundaries: Array) -> Array:
    return boundaries[:: -(-len(boundaries) // MOST_BOUNDARIES) or 1]


class Domain:
    """`ends` is [2, states], in the axes' charts. `edge_error` is what the outer part still changes, as a share.

    It `has_tail_payoffs` if it reaches far beyond its paths, for what a control can fetch from there.
    """

    def __init__(
        self,
        scheme: Scheme,
        coordinates: Coordinates,
        envelope: PathEnvelope,
        begin: float,
        probes: Array,
        upwind: bool = False,
    ) -> None:
        self._scheme = scheme
        self._coordinates = coordinates
        self._begin = begin
        self._probes = probes
        self._upwind = upwind
        self._sizes: list[float] = []
        self._stages = scheme.timeline.stages(begin)
        self._leading = self._leading_axis()
        self.envelope = envelope
        self.has_tail_payoffs = False
        if scheme.system.perpetual and scheme.system.continuous == 1:
            self._without_an_end()
        else:
            self._with_an_end()

    def _leading_axis(self) -> int:
        """The one whose noise moves what is paid more."""
        system, bounds, coordinates = self._scheme.system, self._scheme.bounds, self._coordinates
        if system.continuous == 1:
            return 0
        time = np.maximum(system.before_the_end(bounds.probe_times), self._begin)
        points = coordinates.points(time, bounds.inside(bounds.probes))
        noise = np.sqrt(np.abs(np.einsum("iip->ip", coordinates.terms(time, points).covariance)))
        paid = system.paid + system.reward * bounds.span
        moves = []
        for shift in 1e-4 * np.eye(2, system.count)[..., None] * noise:
            low, high = (
                evaluate(paid, time, bounds.inside(coordinates.states(time, points + side))) for side in (-shift, shift)
            )
            moves.append(np.nan_to_num(np.abs(high - low)).mean() + 1e-30 * shift.any())
        return int(moves[1] > moves[0])

    def _layout_for(self, ends: Array) -> GridLayout:
        scheme, store = self._scheme, store_of(self._scheme)
        axes = [
            Axis(scheme, self._coordinates, self.envelope, i, one, self._begin)
            for i, one in enumerate(ends.T[: scheme.system.continuous])
        ]
        store = store if store and axes[store.axis].space_evenly() else None
        return GridLayout(scheme, self._coordinates, self._stages, axes, self._leading, self._upwind, store)

    def _lay_out(self, ends: Array) -> None:
        self.ends = ends
        self.layout = self._layout_for(ends)

    def inner_part(self, share: float, ends: Array | None = None) -> Array:
        """[2, states]: this share of the way from where most paths stay to the ends. A bound or a barrier is kept."""
        ends = self.ends if ends is None else ends
        closed = np.ones(ends.shape, dtype=bool)
        closed[:, : len(self.layout.axes)] = np.transpose([axis.barred | axis.touched for axis in self.layout.axes])
        closed &= ends == self.ends
        places = np.where(closed, ends, self.envelope.near + share * (ends - self.envelope.near))
        return self._coordinates.charts.state(places.T).T

    def _cut(self, nodes: list[Array], share: float) -> list[Array]:
        inner = self.inner_part(share)
        slack = 1e-9 * np.abs(inner)
        return [
            own[(own >= low) & (own <= high)]
            for own, low, high in zip(nodes, inner[0] - slack[0], inner[1] + slack[1], strict=False)
        ]

    def _at_probes(self, solver: BackwardSolver) -> Array:
        time = np.full(self._probes.shape[1], self._begin)
        found, choice = solver.read(time, self._probes)
        return np.where(choice == STOP, evaluate(self._scheme.system.payoff, time, self._probes), found.value)

    def _rough_controls(self, time: Array, states: Array) -> Array:
        hamiltonian, found = self._scheme.hamiltonian, self.scout.read(time, states)[0]
        return hamiltonian.best(time, states, found._replace(hessian=found.hessian[hamiltonian.terms.shaken]))

    def rough_policy(self, time: Array, states: Array) -> Array:
        """For pilot paths, all at one time: the controls that are best for the rough solution.

        With one state, a path takes those of the place where its step will end, since a strong control would overshoot.
        """
        scheme, system = self._scheme, self._scheme.system
        now = np.full(states.shape[1], system.before_the_end(time[0]))
        if system.count > 1:
            return scheme.or_initial(self._rough_controls(now, states), now, states)
        nodes = self.scout.nodes[0][None, 1:-1]
        now = np.full(nodes.shape[1], now[0])
        best = scheme.or_initial(self._rough_controls(now, nodes), now, nodes)
        step = (scheme.bounds.span - self._begin) / pilot_steps(scheme, self._begin)
        origins = np.maximum.accumulate(nodes[0] - step * system.coefficients(now, nodes, best)[0][0])
        chosen = [np.interp(states[0], origins, row) for row in best]
        return np.clip(chosen, *system.controls.limits(time, states))

    def difference(self, one: BackwardSolver, other: BackwardSolver) -> float:
        """At the probes, over the mean size of the values. Those far below the values nearby count as that."""
        first, second = self._at_probes(one), self._at_probes(other)
        corners = self._scheme.bounds.inside(self._coordinates.states(self._begin, self.inner_part(0.4).T))
        corners = self._scheme.system.discrete.in_turn(corners)
        nearby = np.abs(other.read(np.full(2, self._begin), corners)[0].value).max()
        size = max(np.abs(second).mean(), 1e-6 * min(nearby, 1e6 * np.abs(second).mean() or np.inf))
        return float(np.nan_to_num(np.abs(first - second).max() / (size or 1.0), nan=np.inf))

    def scout_size(self, layout: GridLayout) -> tuple[int, int]:
        """The cells and the steps of a rough solution."""
        (cells, steps), first = SCOUTS[len(layout.axes)], first_size(layout)
        return min(cells, first.cells * 3 // 4), min(steps, max(first.steps * 3 // 4, 3))

    def rough(self, nodes: list[Array], split: int = 1, guess: BackwardSolver | None = None) -> BackwardSolver:
        return solved(self.layout, nodes, self.scout_size(self.layout)[1], split, guess)

    @cached_property
    def shares_of_nodes(self) -> tuple[float, float]:
        """With two states, each axis gets nodes by how much doubling them changes a rough solution."""
        if store := self.layout.store:  # Its nodes bring the steps with them.
            return (STORE_SHARE, 1.0) if store.axis == 0 else (1.0, STORE_SHARE)
        axes, cells = self.layout.axes, self.scout_size(self.layout)[0]
        rough = [
            self.rough([axis.nodes(cells, 1 + (i == doubled)) for i, axis in enumerate(axes)], guess=self.scout)
            for doubled in (None, 0, 1)
        ]
        first, second = (self.difference(rough[0], one) + 1e-9 for one in rough[1:])
        ratio = float(np.clip((first / second) ** 0.25, 1 / 8, 8))
        # Fewer along one axis are worth it only where the value is all but linear along it.
        ratio = ratio if max(ratio, 1 / ratio) > 6 else float(np.clip(ratio, 0.5, 2))
        return min(ratio, 2), min(1 / ratio, 2)

    def _try(self, ends: Array, split: int) -> None:
        self._lay_out(ends)
        nodes = [axis.nodes(self.scout_size(self.layout)[0], split) for axis in self.layout.axes]
        try:
            self.scout = self.rough(nodes, split)
            inner_nodes = self._cut(nodes, INNER)
            is_closed = list(map(len, inner_nodes)) == list(map(len, nodes))
            self.edge_error = (
                0.0 if is_closed else self.difference(self.rough(inner_nodes, split, self.scout), self.scout)
            )
        except SolverError as error:
            raise self._refusal(error) from None
        self._sizes.append(float(self._at_probes(self.scout).mean()))

    @property
    def _swings(self) -> bool:
        """Has the value halved as the domain grew? Then the rough solutions fail on wide domains, and prove nothing."""
        sizes = np.abs(self._sizes)
        return bool((sizes[1:] < sizes[:-1] / 2).any())

    def _refusal(self, failure: SolverError) -> InputError | SolverError:
        """The value is called infinite only on evidence: it grew with each widening, or the money itself overflows."""
        system, sizes = self._scheme.system, np.array(self._sizes[-3:])
        can_escape = bool(system.controls or system.transitions.actions) or system.can_stop
        grows = len(sizes) > 1 and abs(sizes[-1]) > 1.02 * abs(sizes[0]) and (np.diff(np.abs(sizes)) >= 0).all()
        corners = system.discrete.in_turn(
            self._coordinates.states(self._begin, self._coordinates.charts.state(self.ends.T))
        )
        largest = max(np.nan_to_num(evaluate(money, time, corners)).max() for money, time in all_money(system))
        if (grows and not self._swings and (sizes[-1] > 0 or not can_escape)) or largest > LARGEST:
            return InputError(INFINITE_WITH_NO_END if system.perpetual else INFINITE)
        return failure

    def _widen(self, ends: Array, split: int) -> None:
        """From these ends, by rough solutions whose cells and steps are each cut into so many."""
        count = self._scheme.system.continuous
        # The best policy may go much further than the initial one.
        widenings, growth = (3 * MOST_WIDENINGS, 1.0) if self._scheme.system.controls else (MOST_WIDENINGS, 0.5)
        tried = []
        for attempt in range(widenings):
            try:
                self._try(ends, split)
                tried.append((self.edge_error, ends))
                if self.edge_error < EDGE_ERROR[count]:
                    return
            except NoBestControlError:
                # The value at an end is not the true one, and if that is near, gambling to reach it can seem to pay.
                if attempt >= EXCUSED_ATTEMPTS:
                    raise
            ends = np.clip(ends + growth * (ends - self.envelope.near), *self.envelope.ends)
        # Where widening gains little, the difference is the rough solution's own, and wide ends only waste nodes.
        least = min(error for error, _ in tried)
        if least < (HOPELESS if self._swings else DOUBTFUL * 10):
            self._try(next(ends for error, ends in tried if error <= 2 * least), split)

    def _take_in_tail_payoffs(self) -> None:
        """It keeps far wider ends if what a control can fetch from there raises the value."""
        wide = ends_past_sums_to_fetch(self._scheme, self._coordinates, self.envelope, self.ends)
        if (wide == self.ends).all():
            return
        layout = self._layout_for(wide)
        cells, steps = self.scout_size(layout)
        nodes = [axis.nodes(cells, FAR_SPLIT if len(layout.axes) == 1 else 1) for axis in layout.axes]
        low, high = np.where(wide == self.ends, [[-np.inf], [np.inf]], self._coordinates.charts.state(self.ends.T).T)
        within = [own[(own >= low[i]) & (own <= high[i])] for i, own in enumerate(nodes)]
        # So far out, the formulas need not describe anything.
        try:
            whole, cut = (solved(layout, one, steps) for one in (nodes, within))
        except (InputError, SolverError):
            return
        gains = (self._at_probes(whole) - self._at_probes(cut)).max() > 0
        if gains and self.difference(cut, whole) > DOUBTFUL:
            self._widen(wide, FAR_SPLIT if len(nodes) == 1 else 1)
            self.has_tail_payoffs = True

    def _resolve_layers(self) -> None:
        """With one state, a control can make the value turn within a thin layer at a barrier."""
        (axis,), (nodes,) = self.layout.axes, self.scout.nodes
        values = self.scout.history(0).levels.values[:, -1]
        for side in np.flatnonzero(axis.barred):
            ends = [0, 1, 2] if side == 0 else [-1, -2, -3]
            first, second = np.abs(np.diff(values[:, ends]) / np.diff(nodes[ends])).T
            if (first > LAYER * second).any():
                axis.cluster_at_an_end(int(side), nodes[ends[1]])

    def _with_an_end(self) -> None:
        count = self._scheme.system.continuous
        ends = ends_past_rare_sums(self._scheme, self._coordinates, self.envelope, EDGE_ERROR[count])
        self._widen(ends, split=1)
        # A solution that is too rough can itself carry the ends' error inwards, so a finer one has the last word.
        system = self._scheme.system
        steers = bool(system.controls) or any(map(system.transitions.moves_continuously, system.transitions.actions))
        if not self.edge_error < DOUBTFUL and not system.controls:
            self._sizes = []
            self._widen(ends, CLOSER_LOOK[count] if is_plain(self.layout) else 2)
        if steers and self.edge_error < HOPELESS:
            self._take_in_tail_payoffs()
        if not self.edge_error < HOPELESS:
            raise self._refusal(SolverError(FAILED))
        if count == 1 and system.controls:
            self._resolve_layers()
        for axis in self.layout.axes:
            if count == 1:
                axis.cluster(_some(self.scout.boundaries))
            elif axis.needs_clustering:
                axis.cluster(np.empty(0))

    def _last_finite(self, places: Array) -> float:
        """Of places that run inwards: the first from which on no formula is too large."""
        system = self._scheme.system
        states = system.discrete.in_turn(self._scheme.charts.row(slice(1)).state(places[None]))
        formulas = (one.node for one in system.formulas if one.role is not Role.SUDDEN)
        sizes = np.max([np.abs(evaluate(one, 0.0, states)) for one in formulas], axis=0)
        largest = LARGEST_CONTROLLED * max(sizes[-1], 1.0) if self._scheme.system.controls else LARGEST
        too_large = np.flatnonzero(~(sizes < largest))
        return float(places[min(too_large.max(initial=-1) + 1, len(places) - 1)])

    def _furthest_ends(self) -> Array:
        """As far as the formulas stay finite. A state with no bound is followed only so far."""
        envelope = self.envelope
        furthest = envelope.ends
        if self._scheme.charts.plain[0, 0]:
            furthest = np.clip(
                envelope.near + np.array([[-1], [1]]) * PERPETUAL_DEVIATIONS * envelope.deviation, *envelope.ends
            )
        inwards = np.linspace(furthest[:, 0], envelope.far[:, 0], 2000).T
        return np.column_stack([[self._last_finite(places) for places in inwards], envelope.far[:, 1:]])

    def _is_bounded(self, inner: PerpetualSolver) -> bool:
        """Does nothing grow towards the ends, so that the value cannot be infinite?"""
        system, everywhere = self._scheme.system, self.scout.mesh.points
        rewards, rates = (evaluate(one, 0.0, everywhere) for one in (system.reward, system.discount))
        sums = [system.paid, *(money for money, _ in all_money(system)[1:])]
        best, inner_best = (
            max(evaluate(one, 0.0, points).max() for one in sums) for points in (everywhere, inner.mesh.points)
        )
        recurs = any(not one.end for one in system.transitions.each)
        has_a_reward = rewards.max() > 0 or (
            rewards.min() < 0 and not (system.can_stop or (system.controls and rates.min() > 0))
        )
        return bool(best - inner_best <= 1e-3 * abs(inner_best) and rates.min() >= 0 and not (has_a_reward or recurs))

    def _without_an_end(self) -> None:
        system = self._scheme.system
        self._lay_out(self._furthest_ends())
        (axis,) = self.layout.axes
        nodes = [axis.nodes(min(PERPETUAL_CELLS, first_size(self.layout).cells))]
        self.scout = whole = PerpetualSolver(self.layout, nodes)
        inner = PerpetualSolver(
            self.layout,
            self._cut(nodes, PERPETUAL_INNER),
            1,
            whole,
            (1e3 if system.can_stop or system.reward.has_states or system.reward.value else 1) * LEAST_RATE,
        )
        self.edge_error = self.difference(inner, whole)
        if not self.edge_error < HOPELESS:
            if not self._is_bounded(inner):
                raise InputError(INFINITE_WITH_NO_END)
            raise InputError(TOO_SLOW) if system.can_stop and not system.controls else SolverError(FAILED)
        low, high = self.inner_part(PERPETUAL_INNER)[:, 0]
        boundaries = whole.boundaries[(whole.boundaries > low) & (whole.boundaries < high)]
        axis.cluster(_some(boundaries), anywhere=True)
