"""No last date: a single level, on a domain so wide that its ends make no difference."""

import numpy as np

from fbr_core.basics.arrays import Array
from fbr_core.basics.errors import SolverError
from fbr_core.basics.progress import report
from fbr_core.formulas.fd.backward import BackwardSolver
from fbr_core.formulas.fd.coupled import levels_of
from fbr_core.formulas.fd.history import Levels
from fbr_core.formulas.fd.implicit import ImplicitLevel, Past
from fbr_core.formulas.fd.mesh import GridLayout
from fbr_core.formulas.model.timeline import Stage
from fbr_core.grids.complementarity import HELD, time_levels
from fbr_core.grids.howard import Waiting

# With no discount, never stopping has no value of its own, so it is given this rate for each of the problem's spans.
LEAST_RATE = 1e-13
MOST_ITERATIONS = 300
# With one state, and with two.
SETTLED, NEARLY_SETTLED = {1: 1e-9, 2: 1e-6}, 1e-4
MOST_SEARCHES, MOST_CORRECTIONS = 12, {1: 40, 2: 3}
# Steps of the warm-up grow by this factor: from the first of these multiples of the problem's span to the last.
STEP_GROWTH, FIRST_STEP, LAST_STEP = 1.3, 1e-3, 10.0


class PerpetualSolver(BackwardSolver):
    """A free boundary moves by one node in each iteration, so a `guess` from another grid saves most of them."""

    usual_steps = least_steps = 3

    def __init__(
        self,
        layout: GridLayout,
        nodes: list[Array],
        split: int = 1,
        guess: "PerpetualSolver | None" = None,
        least_rate: float = LEAST_RATE,
    ) -> None:
        self._guess = guess
        self._least_rate = (
            0.0 if all(axis.barred.all() for axis in layout.axes) else least_rate / layout.scheme.bounds.span
        )
        super().__init__(layout, nodes, 3, split)
        self._guess = None

    def _last_level(self) -> Array:
        return np.zeros(self.mesh.size)

    def _levels(self, stage: Stage) -> tuple[Array, int]:
        return time_levels(1.0, 3), 1

    def _numbers_for_each_node(self, size: int) -> float:
        return 100 * len(self.nodes) ** 2

    def _with_open_ends(self, waiting: Waiting, level: ImplicitLevel) -> Waiting:
        """With one state: for an end that has no discount, and from which no drift leads back.

        With a payoff, one stops there. Else the state comes back with the chance that the scale function gives, if its
        steps go on as the last two did. The rest of the time it stays away for ever.
        """
        if len(self.nodes) > 1:
            return waiting
        lower, upper, leak, load = (
            one.copy() for one in (waiting.neighbours[-1], waiting.neighbours[1], waiting.leak, waiting.load)
        )
        for side in np.flatnonzero(~self.layout.axes[0].touched & ~self.layout.axes[0].barred):
            ends = np.flatnonzero((self.mesh.spacings[side, 0] == 0) & (level.stencil.rate <= 0) & (leak < HELD))
            (inwards, outwards), beside = ((upper, lower), (lower, upper))[side], ends + 1 - 2 * side
            stuck = (inwards[ends] < 1e-9 * (lower + upper)[beside]) | (level.stencil.rate[ends] + self._least_rate < 0)
            ends, beside = ends[stuck], beside[stuck]
            if self.system.can_stop:
                leak[ends], load[ends] = HELD, HELD * level.floor[ends]
            else:
                escape = np.maximum(outwards[beside] - inwards[beside], 0) * (
                    outwards[beside] > (1 + 1e-9) * inwards[beside]
                )
                inwards[ends] = inwards[beside]
                load[ends] += escape * load[ends] / leak[ends]
                leak[ends] += escape
        return waiting._replace(neighbours={-1: lower, 1: upper}, leak=leak, load=load)

    def _iterate(self, level: ImplicitLevel, past: Past, improves: bool = True, grows: bool = False) -> Array:
        if level.improvement:
            level.stencil = (
                level.improvement.improve(0.0, level.values, level.limited, grows=grows)
                if improves
                else level.improvement.stencil
            )
        waiting = level.waiting(level.stencil, past)
        return level.solve(
            waiting if past.own[0] > self._least_rate else self._with_open_ends(waiting, level), True, not improves
        )

    def _warm_up(self, level: ImplicitLevel) -> None:
        """By ever longer steps back in time, from the payoff or from 0.

        Policy iteration needs a start under which the value is finite, and the initial policy may be none.
        """
        span, step = self.layout.scheme.bounds.span, FIRST_STEP
        while step < LAST_STEP:
            own = np.full(self.mesh.size, 1 / (step * span))
            level.search_again()
            level.take(self._iterate(level, Past(own, own * level.values), improves=step > FIRST_STEP))
            step *= STEP_GROWTH if level.improvement and len(self.nodes) == 1 else 3.0

    def _take_the_guess(self, level: ImplicitLevel, guess: "PerpetualSolver") -> None:
        """Its policy at the nearest node, and its values."""
        places = [np.interp(x, own, np.arange(len(own))) for x, own in zip(self.mesh.points, guess.nodes, strict=False)]
        nearest = np.ravel_multi_index(
            (self.system.discrete.mode(self.mesh.points), *np.rint(places).astype(int)), guess.mesh.shape
        )
        level.values = guess.mesh.interpolate(guess.level.values, 0.0, self.mesh.points)
        level.choice = guess.level.choice[nearest]
        if level.improvement and guess.level.improvement:
            level.improvement.take(guess.level.improvement.controls[:, nearest], 0.0)

    def _settle(self, level: ImplicitLevel, past: Past, corrections: int = 0) -> float:
        """Policy iteration, until each node that paths usually meet has settled. Returns the change in all."""
        first, usual = level.values, np.flatnonzero(self.mesh.within(1) | (level.searches and self.mesh.within(30)))
        for iteration in range(MOST_ITERATIONS):
            report(f"a grid of {self.mesh.size:,} nodes, in iteration {iteration + 1}")
            if iteration < corrections:
                level.correct_by(level.values)
            choice = level.choice
            change = level.take(self._iterate(level, past, grows=True), usual)
            is_still = (
                (choice == level.choice)[self.mesh.within(30)].all()
                or iteration > MOST_ITERATIONS // 2
                or len(self.nodes) > 1
            )
            if (level.is_linear and not corrections) or (change < SETTLED[len(self.nodes)] and is_still):
                break
        if level.improvement:
            level.improvement.require_a_best_control()
        if not (change < NEARLY_SETTLED or level.is_linear):
            raise SolverError("the finite-difference solver did not settle on a best policy")
        last, level.values = level.values, first
        return level.take(last, usual)

    def _enter(self, stage: Stage, first: Array, wants_history: bool) -> Levels:
        found = self._march(stage, first, *self._levels(stage))
        if len(self.nodes) == 1:
            self._note_boundaries(np.maximum(found.choices[:, -1], 0))
        return found

    def _march(self, stage: Stage, first: Array, left: Array, stride: int) -> Levels:
        self.level = level = ImplicitLevel(self.mesh, self.equation, stage, 0.0)
        past = Past(np.full(self.mesh.size, self._least_rate), first)
        level.values = level.floor.copy() if stage.free else first
        if self._guess:
            self._take_the_guess(level, self._guess)
            level.take(self._iterate(level, past, improves=False))
        elif level.improvement or self.system.transitions.actions:
            self._warm_up(level)
        elif level.is_linear:
            level.choice[:] = stage.free - 1
        for _ in range(MOST_SEARCHES if level.searches else 1):
            level.search_again()
            if self._settle(level, past) < 10 * SETTLED[len(self.nodes)]:
                break
        if (level.stencil.added[:, self.mesh.within(3) & (self.mesh.spacings > 0).all(axis=(0, 1))] > 0).any():
            self._settle(level, past, MOST_CORRECTIONS[len(self.nodes)])
        return levels_of(left, self.mesh.shape, [(level.values, *level.choices_and_gaps(level.stencil))] * len(left))
