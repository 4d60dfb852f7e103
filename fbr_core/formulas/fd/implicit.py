"""One implicit level, with all that acts between dates: controls, jumps, barriers, stopping and actions.

With one state and no actions, the level is tridiagonal, and jumps are iterated on (d'Halluin, Forsyth and Vetzal, IMA
Journal of Numerical Analysis 25, 2005). Where that would be slow, and in all other cases, the stack is solved together.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from fbr_core.basics.arrays import Array, Indices
from fbr_core.basics.errors import InputError, SolverError
from fbr_core.formulas.control.amounts import AmountSearch
from fbr_core.formulas.control.date_rule import AT_A_BARRIER, FIRST_ACTION, STOP, WAIT
from fbr_core.formulas.fd.equation import Coupling, Equation, Stencil
from fbr_core.formulas.fd.mesh import Mesh
from fbr_core.formulas.fd.policy_improvement import PolicyImprovement, differences_of
from fbr_core.formulas.model.timeline import Stage
from fbr_core.formulas.model.transitions import Action
from fbr_core.grids.complementarity import HELD, NO_OBSTACLE, solve_level
from fbr_core.grids.howard import LevelSolver, Option, Waiting, improved
from fbr_core.grids.lanes import mark_stops

# Jumps are iterated on while their rate is below this share of what holds a node to the last level.
SLOW_JUMPS = 0.2
# A value that is below this share of its usual size is measured against that.
SMALL = 1e-2


class Past(NamedTuple):
    """The time derivative at this level is load - own p. Both are 0 where there is no time."""

    own: Array
    load: Array


class ImplicitLevel:
    """It keeps the policy from one level to the next. `values` is the latest iterate."""

    def __init__(self, mesh: Mesh, equation: Equation, stage: Stage, time: float) -> None:
        self._mesh = mesh
        self._equation = equation
        self._system = system = mesh.system
        self._stage = stage
        self._actions = mesh.scheme.timeline.free_actions(stage.start)
        self._codes = np.array(
            [
                *[STOP] * stage.free,
                *(FIRST_ACTION + system.transitions.actions.index(one) for one in self._actions),
                WAIT,
            ]
        )
        self._solver = LevelSolver(iterates=len(mesh.nodes) > 1 and not system.perpetual)
        self._watched = np.flatnonzero(mesh.within(3))
        self._has_looped = False
        self.searches = any(one.amounts for one in self._actions)
        self.improvement = PolicyImprovement(mesh, equation, time) if system.controls else None
        self.choice = np.full(mesh.size, -1)
        self.values = np.zeros(mesh.size)
        self.limited = np.zeros((len(mesh.nodes), mesh.size))
        self._options: dict[Action, Option] = {}
        self._is_new = True
        self.move_to(time)

    def move_to(self, time: float) -> None:
        """Work out again whatever changes with time."""
        equation, is_new = self._equation, self._is_new
        self._is_new, self.time = False, time
        if is_new or equation.jumps_are_timed:
            self._jumps = equation.jumps(time)
        if is_new or equation.timed:
            self._barriers = equation.barriers(time)
        if is_new or equation.timed or equation.jumps_are_timed:
            self.coupling: Coupling = self._jumps.plus(self._barriers)
        if not self.improvement and (is_new or equation.timed):
            self.stencil = equation.stencil(time)
        if is_new or self._system.payoff.timed or self._mesh.coordinates.moves:
            self.floor = (
                np.array(equation.obstacle(time)) if self._stage.free else np.full(self._mesh.size, NO_OBSTACLE)
            )
        moves = self._mesh.coordinates.moves
        self._options = {one: option for one, option in self._options.items() if not (one.timed or moves)}

    def correct_by(self, known: Array) -> None:
        """Take the curvatures of the deferred correction from this level."""
        self.limited = np.array([one.limited for one in differences_of(self._mesh, known)])

    def _option(self, action: Action) -> Option:
        mesh, states, outcomes = self._mesh, self._mesh.states(self.time), self._mesh.scheme.outcomes
        search = AmountSearch(
            outcomes, action, partial(mesh.interpolate, self.values), mesh.nodes, must_move=not mesh.coordinates.moves
        )
        gain, amounts = search.best(self.time, states)
        outcome = outcomes.of(action, self.time, states, amounts, np.isfinite(gain))
        paid = np.where(outcome.happens, outcome.paid, np.nan)
        if action.end:
            return Option(action.trigger.side, paid, np.empty((0, mesh.size), dtype=np.intp), np.empty((0, mesh.size)))
        # Across wide cells, the overshoot of cubics could feed on itself along a chain of actions.
        columns, weights = mesh.stencil(self.time, outcome.states, cubic_within=0.0)
        return Option(action.trigger.side, paid, columns, weights * outcome.alive)

    def search_again(self) -> None:
        """For the best amounts, by the latest values."""
        self._options = {one: option for one, option in self._options.items() if not one.amounts}

    def options(self) -> list[Option]:
        for one in (one for one in self._actions if one not in self._options):
            self._options[one] = self._option(one)
        nowhere = np.empty((0, self._mesh.size), dtype=np.intp)
        return [Option(1, self.floor, nowhere, np.zeros(nowhere.shape))] * self._stage.free + [
            self._options[one] for one in self._actions
        ]

    @np.errstate(invalid="ignore")
    def waiting(self, stencil: Stencil, past: Past) -> Waiting:
        mesh, coupling = self._mesh, self.coupling
        load = past.load + stencil.source + coupling.paid - (stencil.added * self.limited).sum(axis=0) / 2
        steps = [mesh.shape[2], 1] if len(mesh.nodes) > 1 else [1]
        neighbours = {
            sign * step: weights[i]
            for i, step in enumerate(steps)
            for sign, weights in ((-1, stencil.lower), (1, stencil.upper))
        }
        if len(steps) > 1 and stencil.cross.any():
            corner = stencil.cross / mesh.spacings.sum(axis=0).prod(axis=0)
            neighbours |= {
                first * steps[0] + second: first * second * corner for first in (-1, 1) for second in (-1, 1)
            }
        return Waiting(mesh.shape, neighbours, past.own + stencil.rate + coupling.rate, load, coupling.matrix)

    def _require_no_loop(self) -> None:
        if (loops := self._solver.loops) is None:
            return
        gains = (one.side * one.paid[loops & (self.choice == i)] > 0 for i, one in enumerate(self.options()))
        has_looped, self._has_looped = self._has_looped, any(one.any() for one in gains)
        if has_looped and self._has_looped:
            actions = self._system.transitions.actions
            names = " and ".join(
                actions[code - FIRST_ACTION].name for code in np.unique(self._codes[self.choice[loops]])
            )
            raise InputError(
                f"actions: the value is infinite, since {names} can be taken again and again at once, in a free loop "
                "that gains each time. Give it a cost, dates under `at`, or a `when` that rules out a second time"
            )

    def solve(self, waiting: Waiting, together: bool, keeps_its_choice: bool = False) -> Array:
        """With the controls as they are. Unless the stack is solved `together`, jumps land on the latest values."""
        if len(self._mesh.nodes) == 1 and not self._actions and not (together and waiting.jumps is not None):
            load = waiting.load if waiting.jumps is None else waiting.load + waiting.jumps @ self.values
            new, stop = np.empty(self._mesh.size), self.choice == 0
            if not solve_level(
                waiting.neighbours[-1], waiting.neighbours[1], waiting.leak, load, self.floor, new, stop
            ):
                raise SolverError("the finite-difference solver did not settle on where to stop")
            self.choice = stop.astype(np.intp) - 1
            return new
        if not together and self._jumps.matrix is not None:
            landings = self._jumps.matrix @ self.values
            waiting = waiting._replace(load=waiting.load + landings, jumps=self._barriers.matrix)
        options = self.options()
        if not keeps_its_choice:
            self.choice = improved(waiting.value(self.values), options, self.values, self.choice)
        for number, one in enumerate(options):
            self.choice[(self.choice == number) & np.isnan(one.paid)] = -1
        new = self._solver.solve(waiting, options, self.choice, self.values)
        self._require_no_loop()
        return new

    def jumps_are_fast(self, past: Past) -> bool:
        return bool((self._jumps.rate > SLOW_JUMPS * past.own).any())

    @property
    def is_linear(self) -> bool:
        """Is one solve exact?"""
        is_plain = not (self.improvement or self._actions) and self.coupling.matrix is None
        return is_plain and len(self._mesh.nodes) == 1

    def take(self, new: Array, watched: Indices | None = None) -> float:
        """Returns the largest change, as a share, where paths go."""
        watched = self._watched if watched is None else watched
        sizes, change = np.abs(new[watched]), np.abs(new - self.values)[watched]
        if not np.isfinite(new).all():
            raise SolverError("the finite-difference solver did not settle on finite values")
        self.values = new
        return float((change / (sizes + SMALL * sizes.mean() + 1e-300)).max(initial=0.0))

    @np.errstate(invalid="ignore")
    def choices_and_gaps(self, stencil: Stencil, rise: Array | float = 0.0) -> tuple[Indices, Array]:
        """At each node: what is chosen, and by how much waiting beats the rest. The payoff grows by `rise` with tau."""
        choices, values = self._codes[self.choice], self.values
        gaps = np.full(len(values), np.inf)
        for one in self.options():
            gaps = np.fmin(gaps, one.side * (values - one.value(values)))
        if self._stage.free and len(self._mesh.nodes) == 1:
            rate, paid, matrix = self.coupling
            gain = stencil.source + paid - rise + (0.0 if matrix is None else matrix @ values)
            costly, touching = np.zeros(len(values), dtype=bool), np.where(choices == STOP, self.floor, np.inf)
            mark_stops(stencil.lower[0], stencil.upper[0], stencil.rate + rate, gain, self.floor, touching, costly)
            choices = np.where((choices == STOP) & ~costly, WAIT, np.where(costly, STOP, choices))
        if not self._system.transitions.barriers:
            return choices, gaps
        is_wall = np.isin(self._mesh.points[0], self._system.walls[:, 0]) & (len(self._mesh.nodes) == 1)
        held = (self._barriers.rate >= HELD) & (choices == WAIT)
        beside = np.where(self._mesh.spacings[0, 0] == 0, np.roll(choices, -1), np.roll(choices, 1))
        return np.where(held, np.where(is_wall, beside, AT_A_BARRIER), choices), gaps
