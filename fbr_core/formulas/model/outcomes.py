"""What a transition does. Grids, paths and networks all ask here."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fbr_core.basics.arrays import Array, Mask, chunks
from fbr_core.basics.errors import InputError
from fbr_core.formulas.language.tree import evaluate
from fbr_core.formulas.model.bounds import Bounds
from fbr_core.formulas.model.system import System
from fbr_core.formulas.model.transitions import AnyTransition, Barrier, ByChoice, Event, Jump

# One barrier may send a state onto another, so many times.
MOST_BARRIERS_IN_A_ROW = 64
CHUNK_POINTS = 2**17


class Outcome(NamedTuple):
    """Where it `happens`: the new states, what is paid, and whether the problem goes on. Elsewhere nothing changes."""

    states: Array
    paid: Array
    alive: Mask
    happens: Mask


class Outcomes:
    def __init__(self, system: System, bounds: Bounds) -> None:
        self.system = system
        self.bounds = bounds
        self._barriers = system.transitions.barriers

    def _rows(self, states: Array, own: Array | None) -> Array:
        if own is None or not len(own):
            return states
        return np.vstack([states, np.zeros((self.system.controls.count, states.shape[1])), own])

    def _refuse(self, one: AnyTransition, time: Array | float, before: Array, after: Array, wrong: Mask) -> InputError:
        """`wrong` is [states, points]."""
        system, (i, j) = self.system, np.argwhere(wrong)[0]
        now = np.broadcast_to(time, before.shape[1])[j]
        start = (
            f"{one.key}.set: at t = {now:g} this sends {system.labels[i]} from {before[i, j]:.4g} to {after[i, j]:.4g}"
        )
        if i >= system.continuous:
            listed = system.discrete.each[i - system.continuous]
            return InputError(f"{start}, which is not among its values, {listed}; rule that out with `when`")
        low, high = self.bounds.ends[:, i]
        bound, limit = (low, "max") if after[i, j] < low else (high, "min")
        return InputError(f"{start}, which is past its bound, {bound:g}; write {limit}(..., {bound:g})")

    def _impossible(self, one: AnyTransition, after: Array, with_bounds: bool) -> Mask:
        """[states, points]: each new value that its state cannot have."""
        wrong, continuous = np.zeros(after.shape, dtype=bool), self.system.continuous
        for i in one.moved:
            if i >= continuous:
                listed = self.system.discrete.each[i - continuous]
                position = listed.position(after[i])
                wrong[i] = position < 0
                after[i] = np.where(wrong[i], after[i], listed.values[position])
            elif with_bounds:
                slack = 1e-9 * self.bounds.scale[i]
                wrong[i] = (after[i] < self.bounds.ends[0, i] - slack) | (after[i] > self.bounds.ends[1, i] + slack)
        return wrong

    def new_states(self, one: AnyTransition, time: Array | float, states: Array, own: Array | None) -> Array:
        """As `set` gives them, whether or not they are possible."""
        rows, after = self._rows(states, own), states.copy()
        for leaf, new in one.sets:
            after[leaf.rows] = evaluate(new, time, rows)
        return after

    def alone(
        self,
        one: AnyTransition,
        time: Array | float,
        states: Array,
        own: Array | None = None,
        where: Mask | bool = True,
        on_paths: bool = False,
    ) -> Outcome:
        """Without the barriers that it may lead to. `own` has the rows of its draws or its amounts.

        An action does not happen where its result is impossible. For any other, that raises `InputError`. A grid has
        nodes where no path goes, so a bound is enforced only `on_paths`.
        """
        rows, is_action = self._rows(states, own), isinstance(one.trigger, ByChoice)
        happens = (evaluate(one.when, time, rows) != 0) & where
        paid, after = evaluate(one.pay, time, rows), states
        if one.moved:
            after = self.new_states(one, time, states, own)
            wrong = self._impossible(one, after, is_action or on_paths) & happens
            if not is_action and wrong.any():
                raise self._refuse(one, time, states, after, wrong)
            happens = happens & ~wrong.any(axis=0)
        if is_action or on_paths:
            defined = np.isfinite(paid + sum(after[i] for i in one.moved))
            for j in np.flatnonzero(happens & ~defined & (not is_action)):
                now = np.broadcast_to(time, len(paid))[j]
                raise InputError(
                    f"{one.key}: a formula is not finite at {self.system.place(states[:, j])}, t = {now:g}"
                )
            happens = happens & defined
        for i in one.moved:
            after[i] = np.where(happens, np.clip(after[i], *self.bounds.inner[:, i, 0]), states[i])
        return Outcome(after, np.where(happens, paid, 0.0), ~(happens & one.end), happens)

    def _touching(self, barrier: Barrier, time: Array | float, states: Array, where: Mask) -> Outcome:
        leaf, low, high, reflect = barrier.trigger
        own = states[leaf.value : leaf.value + (leaf.size or 1)]
        if not reflect:
            found = self.alone(barrier, time, states, where=where & ((own <= low) | (own >= high)).any(axis=0))
            # One that has nothing left to change is spent, as a knock-in is.
            is_spent = found.alive & (found.paid == 0) & (found.states == states).all(axis=0)
            return found._replace(happens=found.happens & ~is_spent)
        pushed = states.copy()
        pushed[leaf.rows] = np.clip(states[leaf.rows], low, high)
        push = np.abs(pushed - states).sum(axis=0)
        found = self.alone(barrier, time, pushed, where=where & (push > 0))
        return found._replace(states=np.where(found.happens, pushed, states), paid=found.paid * push)

    def at_barriers(self, time: Array | float, states: Array, where: Mask | bool = True) -> Outcome:
        """Of touching a barrier or lying beyond one, and of any that this leads to."""
        count = states.shape[1]
        paid, alive, touched = np.zeros(count), np.ones(count, dtype=bool), np.zeros(count, dtype=bool)
        for _ in range(MOST_BARRIERS_IN_A_ROW):
            again = None
            for barrier in self._barriers:
                states, more, goes_on, happens = self._touching(barrier, time, states, alive & where)
                paid, alive, touched = paid + more, alive & goes_on, touched | happens
                again = barrier if (happens & goes_on).any() else again
            if again is None:
                return Outcome(states, paid, alive, touched)
        raise InputError(
            f"{again and again.key}: this is set off again and again without end. Let `set` move the state off the "
            "barrier, or rule out a second time with `when`"
        )

    def of(
        self,
        one: AnyTransition,
        time: Array | float,
        states: Array,
        own: Array | None = None,
        where: Mask | bool = True,
        on_paths: bool = False,
    ) -> Outcome:
        """As `alone`, and then any barrier that it has led to."""
        found = self.alone(one, time, states, own, where, on_paths)
        if not (self._barriers and one.moved):
            return found
        after = self.at_barriers(time, found.states, found.happens & found.alive)
        return Outcome(after.states, found.paid + after.paid, found.alive & after.alive, found.happens)

    def over_draws(
        self, one: Event | Jump, time: float, states: Array, fineness: float
    ) -> Iterator[tuple[Array, Outcome]]:
        """Some points of its quadrature at a time: their weights, and the outcomes, which are [weights x points]."""
        normals, weights = one.draws.quadrature(fineness)
        own, count = one.draws.standard(normals), states.shape[1]
        for part in chunks(len(weights), max(CHUNK_POINTS // max(count, 1), 1)):
            tiled = np.tile(states, part.stop - part.start) if len(weights) > 1 else states
            yield weights[part], self.of(one, time, tiled, own[:, part].repeat(count, axis=1))

    def may_happen(self, one: AnyTransition, time: Array | float, states: Array) -> Mask:
        """False where its `when` rules it out, whatever is drawn or chosen."""
        if max(one.when.reads, default=0) >= len(states):
            return np.ones(states.shape[1], dtype=bool)
        return evaluate(one.when, time, states) != 0

    def rate(self, jump: Jump, time: Array | float, states: Array, with_when: bool = True) -> Array:
        """Raises `InputError` where it is negative."""
        rate = evaluate(jump.trigger.rate, time, states)
        if jump.when.has_states:
            rate = np.where(self.may_happen(jump, time, states), rate, 0.0 if with_when else np.fmax(rate, 0))
        for j in np.flatnonzero(~(rate >= 0)):
            where = "" if jump.trigger.rate.constant else f" at {self.system.place(states[:, j])}"
            raise InputError(f"{jump.key}.rate: a rate cannot be negative, and this is {rate[j]:.4g}{where}")
        return rate

    def require_possible(self, time: Array, states: Array) -> None:
        """Raises `InputError` if a formula, a limit, a rate or a draw makes no sense at these points."""
        system = self.system
        system.require_finite(time, states)
        system.require_no_pole(time, states)
        system.controls.limits(time, states)
        for jump in system.transitions.jumps:
            self.rate(jump, system.before_the_end(time), states)
        for one in system.transitions.each:
            if any(np.any(evaluate(draw.spread, time, states) < 0) for draw in one.draws.each):
                raise InputError(
                    f"{one.key}.draw: a normal's deviation and an exponential's mean cannot be negative, and a uniform "
                    "is written [low, high]"
                )
