"""A Richardson family: three grids on one domain. The finer two give the answer, and all three its error."""

from functools import cached_property, partial

import numpy as np

from fbr_core.basics.arrays import Array, Indices, Mask
from fbr_core.engine.jets import Carry
from fbr_core.formulas.control.date_rule import STOP, WAIT
from fbr_core.formulas.control.terms import Derivatives
from fbr_core.formulas.fd.backward import BackwardSolver
from fbr_core.formulas.fd.domain import Domain
from fbr_core.formulas.fd.solvers import first_size, solved
from fbr_core.formulas.fd.unresolved import unresolved_feature
from fbr_core.formulas.language.tree import evaluate
from fbr_core.formulas.problem import FormulaProblem
from fbr_core.formulas.results.points import Reading
from fbr_core.formulas.results.regions import Edge
from fbr_core.formulas.results.solution import SCAN_POINTS, FormulaSolution
from fbr_core.formulas.simulation.envelope import PathEnvelope
from fbr_core.grids.richardson import ErrorEstimate, error_at_first_order, error_of_three, extrapolated

SPLITS = (1, 2, 4)
# It answers over this share of the way from where most paths stay to its ends, and its rule holds over that share.
ACCURATE, RELIABLE = 0.2, 0.6
PATH_PLACES = 256
# A share of a deviation that spans several cells.
WIDE = 0.01


class RichardsonGrids(FormulaSolution):
    """`sizes` has its multiples of the usual nodes and steps."""

    def __init__(
        self, problem: FormulaProblem, domain: Domain, sizes: Array, coarser: "RichardsonGrids | None" = None
    ) -> None:
        super().__init__(problem)
        self.domain = domain
        self.sizes = sizes
        self.begin = domain.layout.stages[0].start
        self._coordinates = domain.layout.coordinates
        self._splits: tuple[int, ...] = tuple(2 * one for one in coarser._splits) if coarser else SPLITS
        self.solvers: list[BackwardSolver] = self._solve(sizes[0], sizes[1], coarser.solvers[1:] if coarser else [])

    @property
    def nodes(self) -> list[Array]:
        return self.solvers[-1].nodes

    @property
    def envelope(self) -> PathEnvelope:
        return self.domain.envelope if self.system.controls else self.problem.envelope

    @cached_property
    def unresolved_feature(self) -> str | None:
        return unresolved_feature(self.solvers[-1], self.domain.inner_part(RELIABLE / 2))

    def finer(self) -> "RichardsonGrids":
        """With one state, it keeps the two finer grids and adds a third. With two, it has twice the nodes in all."""
        if self.system.continuous == 1:
            return RichardsonGrids(self.problem, self.domain, self.sizes, self)
        return RichardsonGrids(self.problem, self.domain, 2 * self.sizes)

    def _cells(self, nodes: float) -> list[int]:
        domain, axes, usual = self.domain, self.domain.layout.axes, first_size(self.domain.layout).cells
        if len(axes) == 1:
            return [
                max(
                    round(usual * nodes * (1 if self.system.perpetual else axes[0].demand)),
                    24 if self.system.perpetual else 8,
                )
            ]
        return [max(round(usual * nodes**0.5 * one), 5) for one in domain.shares_of_nodes]

    def _solve(self, nodes: float, steps: float, known: list[BackwardSolver]) -> list[BackwardSolver]:
        layout, cells, solvers = self.domain.layout, self._cells(nodes), [self.domain.scout, *known]
        for split in self._splits[len(known) :]:
            own = [axis.nodes(count, split) for axis, count in zip(layout.axes, cells, strict=True)]
            solvers.append(solved(layout, own, first_size(layout).steps * steps, split, solvers[-1]))
        return solvers[1:]

    def _worth_it(self, time: Array, states: Array, choice: Indices) -> Indices:
        """With two states, one waits at a point that touches the payoff unless that would cost something."""
        if self.system.continuous == 1 or not (touches := choice == STOP).any():
            return choice
        time, states, choice = time[touches], states[:, touches], choice.copy()
        payoff = self.system.jets(time, states, Carry.GRADIENT).of(self.system.payoff)
        is_flat = (payoff.value == 0) & (payoff.slope == 0).all(axis=0)
        choice[touches] = np.where(is_flat & (self.scheme.hamiltonian.waiting_cost(time, states) == 0), WAIT, STOP)
        return choice

    def _derivatives(self, time: Array, states: Array) -> tuple[Derivatives, Indices]:
        (coarse, coarse_choice), (fine, choice) = (solver.read(time, states) for solver in self.solvers[1:])
        # Beside a boundary, the two grids may disagree on the side.
        agree = (coarse_choice == choice) | (self.system.continuous > 1)
        order = self.solvers[-1].order
        found = Derivatives(
            *(np.where(agree, extrapolated(a, b, order=order), b) for a, b in zip(coarse, fine, strict=True))
        )
        return self._coordinates.in_the_states(states, found), self._worth_it(time, states, choice)

    def _for_controls(self, found: Derivatives) -> Derivatives:
        return found._replace(hessian=found.hessian[self.scheme.hamiltonian.terms.shaken])

    def local(self, time: Array, states: Array) -> Derivatives:
        found, choice = self._derivatives(time, states)
        if (stop := choice == STOP).any():
            payoff = self._stopping(time[stop], states[:, stop])
            found.value[stop], found.slopes[:, stop] = payoff.value, payoff.slopes
            found.hessian[..., stop] = np.eye(len(states))[..., None] * payoff.curvatures
        return self._for_controls(found)

    def path_policy(self, time: Array, states: Array) -> Array:
        """With one state, the controls are found at some places across the paths, and interpolated."""
        if self.system.count > 1 or len(time) <= 2 * PATH_PLACES or np.ptp(time) or self.system.controls.listed:
            return self.policy(time, states)
        places = np.unique(np.quantile(states[0], np.linspace(0, 1, PATH_PLACES)))
        found = [np.interp(states[0], places, row) for row in self.policy(time[: len(places)], places[None])]
        return np.clip(found, *self.system.controls.limits(time, states))

    def _time_slope(self, time: Array, states: Array, found: Derivatives, choice: Indices) -> Array:
        """From the equation; or by a difference, where that does not hold or has jumps in it."""
        now, controls = self.system.before_the_end(time), None
        if self.system.controls:
            controls = self.scheme.or_initial(
                self.scheme.hamiltonian.best(now, states, self._for_controls(found)), now, states
            )
        slope = self.system.generator(now, states, controls).time_slope(*found)
        if (rows := (choice > STOP) | bool(self.system.transitions.jumps)).any():
            cuts, now, there = self.scheme.timeline.cuts, time[rows], states[:, rows]
            step = 1e-3 * (cuts[np.minimum(np.searchsorted(cuts, now, side="right"), len(cuts) - 1)] - now)
            soon, later = (self._derivatives(now + count * step, there)[0].value for count in (1, 2))
            slope[rows] = (4 * soon - 3 * found.value[rows] - later) / (2 * step)
        return slope

    def _read(self, time: Array, states: Array) -> Reading:
        found, choice = self._derivatives(time, states)
        time_slope = np.zeros(len(time)) if self.system.perpetual else self._time_slope(time, states, found, choice)
        curvatures = np.einsum("iip->ip", found.hessian).copy()
        if self.system.controls and not self.scheme.bounds.motions[1].any():
            # Where an upwind scheme turns round, as at a steady state, its error has a kink one cell wide.
            curvatures = self.differences(partial(self._values, time), states, self.difference_steps(states, WIDE))[1]
        return Reading(found.value, found.slopes, curvatures, time_slope, choice)

    def _values(self, time: Array, states: Array) -> Array:
        found, choice = self._derivatives(time, states)
        return np.where(choice == STOP, evaluate(self.system.payoff, time, states), found.value)

    def choices_within(self, time: Array, states: Array) -> Indices:
        return self._worth_it(time, states, self.solvers[-1].read(time, states)[1])

    def stops_within(self, time: Array, states: Array) -> Mask:
        return self.choices_within(time, states) == STOP

    def _solver_values(self, solver: BackwardSolver, time: Array, states: Array) -> Array:
        found, choice = solver.read(time, states)
        return np.where(choice == STOP, evaluate(self.system.payoff, time, states), found.value)

    def errors(self, time: Array, states: Array) -> ErrorEstimate:
        """Of the value, in money. It is infinite at a point that these grids do not cover."""
        by_solver = [self.values(time, states, partial(self._solver_values, solver)) for solver in self.solvers]
        error, converging = (error_of_three if self.solvers[-1].order == 2 else error_at_first_order)(*by_solver)
        error = error + self.domain.edge_error * np.abs(by_solver[-1]) * (self.domain.edge_error > 1e-5)
        return ErrorEstimate(np.where(self.covers(time, states) | (time == self.system.T), error, np.inf), converging)

    def _within(self, part: Array, time: Array, states: Array) -> Mask:
        axes, states = slice(self.system.continuous), np.clip(states, *self.system.walls[..., None])
        (low, high), points = part[:, axes, None], self._coordinates.points(np.maximum(time, self.begin), states)[axes]
        slack = 1e-9 * (high - low)
        return ((points >= low - slack) & (points <= high + slack)).all(axis=0) & (time >= self.begin)

    def covers(self, time: Array, states: Array) -> Mask:
        """With no last date, the nodes are sparse far from the start.

        A transition can send a state anywhere, so with those it covers only points whose future its pilot has seen.
        """
        domain, transitions = self.domain, self.system.transitions
        if self.system.perpetual and self.system.continuous == 1:
            return self._within(domain.inner_part(RELIABLE, domain.envelope.far), time, states)
        covered = self._within(domain.inner_part(ACCURATE), time, states)
        if transitions.any_moves_continuously(transitions.events, transitions.actions) and not self.system.perpetual:
            points = self._coordinates.points(
                np.maximum(time, self.begin), np.clip(states, *self.system.walls[..., None])
            )
            covered &= domain.envelope.holds(time, self._coordinates.charts.place(points))[
                : self.system.continuous
            ].all(axis=0)
        return covered

    def _reliable_part(self) -> Array:
        return self.domain.inner_part(
            RELIABLE / 2 if self.system.perpetual and self.system.continuous == 1 else RELIABLE
        )

    def reliable(self, time: Array, states: Array) -> Mask:
        return self._within(self._reliable_part(), time, states)

    def window(self, time: float) -> Array:
        axes = self._reliable_part().T[: self.system.continuous]
        corners = self.system.discrete.in_turn(np.reshape(np.meshgrid(*axes), (len(axes), -1)))
        states = np.clip(
            self.scheme.bounds.inside(self._coordinates.states(max(time, self.begin), corners)),
            *self.system.walls[..., None],
        )
        return np.array([states.min(axis=1), states.max(axis=1)])

    def covering(self, time: Array, states: Array) -> "RichardsonGrids":
        return self

    def scan(self, time: float) -> Array:
        """The nodes, which lie closest where the choice changes."""
        if self._coordinates.moves:
            return super().scan(time)
        chart, nodes = self.scheme.charts.row(0), self.nodes[0]
        (low, high), places = chart.place(self.window(time)[:, 0]), chart.place((nodes[1:] + nodes[:-1]) / 2)
        inside = places[(places > low) & (places < high)]
        return np.array([0.0, *(inside[:: len(inside) // SCAN_POINTS + 1] - low) / (high - low), 1.0])

    def lone_points(self, time: float, modes: Indices) -> list[Edge]:
        found, (low, high) = [], self.window(time)[:, 0]
        for mode in modes.tolist():
            points, choices = self.solvers[-1].lone_points(time, mode)
            points = self.system.discrete.in_modes(points[None], np.full(len(points), mode))
            for place, choice in zip(self._coordinates.states(time, points)[0].tolist(), choices.tolist(), strict=True):
                if (
                    choice > WAIT
                    and np.isclose(np.clip(place, low, high), place)
                    and place not in self.domain.layout.axes[0].levels
                ):
                    found.append(Edge(mode, place, WAIT, choice))
        return found
