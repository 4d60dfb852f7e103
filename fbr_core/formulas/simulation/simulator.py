"""The one place where paths are stepped through time, and meet their events, barriers and jumps."""

import math
from collections.abc import Callable, Iterator
from copy import copy
from typing import Self

import numpy as np
from scipy.special import log_ndtr, ndtr

from fbr_core.basics.arrays import Array, Indices, Mask
from fbr_core.formulas.control.amounts import Values
from fbr_core.formulas.control.constraints import kept_over_a_step
from fbr_core.formulas.language.tree import evaluate
from fbr_core.formulas.model.controls import Policy
from fbr_core.formulas.model.outcomes import Outcome
from fbr_core.formulas.model.timeline import INSIDE
from fbr_core.formulas.model.transitions import AnyTransition, Barrier, Jump
from fbr_core.formulas.simulation.noise import Noise
from fbr_core.formulas.simulation.scheme import Scheme

NO_RATES = np.empty((2, 0))
# A value that exceeds the payoff by less than this share of it is the payoff.
ROUNDING = 1e-7
# What each path has of its own, along the last axis.
_CHANGED_BY_A_STEP = ("states", "discount", "earned", "cash", "ended", "stopped", "_next_jump")
_BY_PATH = (*_CHANGED_BY_A_STEP, "time", "paths", "slots", "_wider")

# From a jump, its true rate for each path, and the paths' numbers, to the rate that they should meet.
Hazard = Callable[[Jump, Array, Indices], Array]


class Simulator:
    """Paths under way. `time` is one number, or one for each path, and `states` is [states, paths].

    The paths have `wider` times the real noise, and `paths` numbers those that are left. A path on a date is at the
    moment before that date's events, which happen as it leaves.

    With `accounts`, `discount` is each path's discount factor since it began, and `earned` all that it has been paid,
    discounted; `cash` is the same undiscounted, if it is set. A path that a transition has `ended` earns no more.

    If there are controls, paths follow the `policy`, or else the initial one, and hold it throughout a step.

    Whoever may stop at any time does so an instant before a barrier, if that pays more, and is then marked `stopped`.
    For a barrier after which the problem goes on, that needs the problem's `value`.
    """

    def __init__(
        self,
        scheme: Scheme,
        time: Array | float,
        states: Array,
        noise: np.random.Generator | Noise,
        *,
        wider: Array | float = 1.0,
        accounts: bool = False,
        policy: Policy | None = None,
        hazard: Hazard | None = None,
        value: Values | None = None,
    ) -> None:
        self._scheme = scheme
        self._system = scheme.system
        self._noise = noise if isinstance(noise, Noise) else Noise(noise)
        self._wider = wider
        self.time = time
        self.states = states
        self.paths = self.slots = np.arange(states.shape[1])
        self.discount = np.ones(len(self))
        self.earned = np.zeros(len(self))
        self.cash: Array | None = None
        self.ended = np.zeros(len(self), dtype=bool)
        self.stopped = np.zeros(len(self), dtype=bool)
        self._value = value
        self._accounts = accounts
        self._met_at: Array | float = math.nan
        self._policy = policy or scheme.initial_policy
        self._chosen: tuple[Array, Array] | None = None
        self._hazard = hazard
        self._barriers = [one for one in self._system.transitions.barriers if accounts or not one.end]
        # Rows for the hazard that is left until it comes, and for the normals that pick it and give its draws.
        self._next_jump: Array | None = None

    def __len__(self) -> int:
        return len(self.paths)

    def choose_controls(self) -> None:
        """Those for the step from here, unless they have been chosen."""
        if self._system.controls and (self._chosen is None or self._chosen[0] is not self.states):
            time = np.broadcast_to(self._system.before_the_end(self.time), len(self))
            self._chosen = self.states, self._policy(time, self.states)

    @property
    def controls(self) -> Array | None:
        """Those for the step from here."""
        self.choose_controls()
        return None if self._chosen is None else self._chosen[1]

    def keep(self, rows: Mask | Indices) -> None:
        """Drop the other paths. One that is listed twice goes on as two."""
        chosen = self._chosen[1] if self._chosen and self._chosen[0] is self.states else None
        for name in (*_BY_PATH, "_met_at"):
            if np.ndim(own := getattr(self, name)):
                setattr(self, name, own[..., rows])
        self._chosen = None if chosen is None else (self.states, chosen[:, rows])

    def part(self, rows: Mask | Indices) -> Self:
        twin = copy(self)
        twin.keep(rows)
        return twin

    def _put(self, rows: Indices, part: Self) -> None:
        for name in _CHANGED_BY_A_STEP:
            if (own := getattr(self, name)) is not None:
                setattr(self, name, own := own.copy())
                own[..., rows] = getattr(part, name)

    def _pay(self, paid: Array) -> None:
        paid = np.where(self.ended, 0.0, paid) if self.ended.any() else paid
        self.earned = self.earned + self.discount * paid
        self.cash = None if self.cash is None else self.cash + paid

    def _undergo(self, outcome: Outcome) -> None:
        self.states = outcome.states
        if self._accounts:
            self._pay(outcome.paid)
            self.ended = self.ended | ~outcome.alive
            self.discount = np.where(outcome.alive, self.discount, 0.0)

    def apply(self, one: AnyTransition, rows: Mask | bool = True, own: Array | None = None) -> Mask:
        """A transition, for these paths. `own` has its amounts or its draws. Returns where it happened."""
        if own is None and one.draws.count:
            own = one.draws.standard(self._wider * self._noise.normals(one.draws.count, self.slots))
        outcome = self._scheme.outcomes.of(one, self.time, self.states, own, rows & ~self.ended, on_paths=True)
        self._undergo(outcome)
        return outcome.happens

    def meet_barriers(self) -> None:
        """Those on or beyond which the paths start."""
        self._undergo(self._scheme.outcomes.at_barriers(self.time, self.states, ~self.ended))

    def pass_events(self) -> None:
        """The paths start just after the events of their date."""
        self._met_at = self.time

    def meet_events(self, leaving: Mask | bool = True) -> None:
        """Those of the date that each path is on, unless it has met them. `step` calls this."""
        if not (events := self._scheme.timeline.events) or np.array_equal(self._met_at, self.time):
            return
        self._met_at = self.time if np.all(leaving) else math.nan
        for date in (date for date in np.unique(self.time).tolist() if date in events):
            for event in events[date]:
                self.apply(event, (self.time == date) & leaving)

    def _furthest(self, before: Array, variance: Array, side: int, i: int) -> Array:
        """In its chart: how far towards this side state i went within the step, as a Brownian bridge's extreme."""
        first, last = (self._scheme.charts.row(i).place(one[i]) for one in (before, self.states))
        spread = np.sqrt((last - first) ** 2 - 2 * variance * np.log(self._noise.random.random(len(self))))
        return (first + last + (2 * side - 1) * spread) / 2

    def _touch(self, barrier: Barrier, time: Array | float, level: float, i: int, beyond: Array) -> None:
        """`beyond` is by how much each path passed the level. After a touch, a path moves on as it would have."""
        outcomes, chart = self._scheme.outcomes, self._scheme.charts.row(i)
        on_it = self.states.copy()
        on_it[i] = level
        found = outcomes.of(barrier, time, on_it, where=(beyond != 0) & ~self.ended)
        states = np.where(found.happens, found.states, self.states)
        if barrier.trigger.reflect:
            states[i] = np.where(found.happens, chart.state(chart.place(self.states[i]) - beyond), states[i])
            found = found._replace(paid=found.paid * np.abs(beyond) / chart.derivatives(on_it[i])[0])
        else:
            states[i] += (found.happens & found.alive) * (self.states[i] - level)
        found = found._replace(states=self._scheme.bounds.inside(states))
        self._undergo(self._or_stopping(found, np.broadcast_to(time, len(self)), on_it))

    def _or_stopping(self, touch: Outcome, time: Array, on_the_barrier: Array) -> Outcome:
        may_stop = touch.happens & (time >= self._scheme.timeline.free_from)
        payoff, otherwise = (
            evaluate(self._system.payoff, time, on_the_barrier),
            np.where(touch.alive, np.inf, touch.paid),
        )
        if self._value and (rows := may_stop & touch.alive & (payoff != 0)).any():
            otherwise[rows] = self._value(time[rows], on_the_barrier[:, rows]) - ROUNDING * np.abs(payoff[rows])
        stops = may_stop & (payoff > otherwise)
        self.stopped = self.stopped | stops
        states = np.where(stops, on_the_barrier, touch.states)
        return Outcome(states, np.where(stops, payoff, touch.paid), touch.alive & ~stops, touch.happens)

    @np.errstate(all="ignore")
    def _watch_barriers(self, before: Array, dt: Array | float, controls: Array | None) -> None:
        """A path can touch a barrier and return within a step."""
        time, charts = self.time - dt / 2, self._scheme.charts
        variance = (self._system.coefficients(time, before, controls)[1] * charts.derivatives(before)[0]) ** 2 * dt
        for barrier in self._barriers:
            leaf, *levels, _ = barrier.trigger
            for side, i in ((side, i) for side in np.flatnonzero(np.isfinite(levels)) for i in sorted(leaf.reads)):
                beyond = self._furthest(before, variance[i], int(side), i) - charts.row(i).place(
                    np.array([levels[side]])
                )
                self._touch(barrier, time, levels[side], i, np.where((2 * side - 1) * beyond > 0, beyond, 0.0))
        self.states = np.clip(self.states, *self._system.walls[..., None])

    def _rates(self, time: Array | float, states: Array, controls: Array | None) -> Array:
        return self._system.rates(self._system.before_the_end(time), states, controls)

    def _branch(self, branches: int, states: Array) -> None:
        """Each path becomes so many, which have these states."""
        self.states = self.states[:0]
        self._chosen = None
        self.keep(np.arange(len(self)).repeat(branches))
        self.states = states
        self.slots = np.arange(len(self))

    def _diffuse(self, until: Array | float, shocks: Array) -> None:
        """One step with no jump."""
        scheme, dt, before, controls = self._scheme, until - self.time, self.states, self.controls
        if controls is not None and scheme.bounds.holds.any():
            time, span = np.broadcast_arrays(self._system.before_the_end(self.time), dt, self.paths)[:2]
            controls = kept_over_a_step(self._system, scheme.bounds, time, before, controls, span)
        # Just inside the step, a curve of steps has that step's own value.
        margin = np.minimum(INSIDE * scheme.bounds.span, dt / 2)
        first = self._rates(self.time + margin, before, controls) if self._accounts else NO_RATES
        moved = scheme.step(self.time, before, dt, shocks, self._wider, controls=controls)
        if (branches := shocks.shape[1] // max(len(self), 1)) > 1:
            first = first.repeat(branches, axis=1)
            self._branch(branches, moved)
        self.states = moved
        self.time = until
        half: Array | float = 1.0
        if self._accounts:
            within = np.clip(self.states, *self._system.walls[..., None]) if self._barriers else self.states
            rate, reward = (first + self._rates(until - margin, within, controls)) / 2
            half = np.exp(-rate * dt / 2)
            self.discount = self.discount * half
            self._pay(reward * dt)
        if self._barriers:
            self._watch_barriers(before, dt, controls)
        self.discount = self.discount * half

    def _jump_rates(self, time: Array | float) -> Array:
        """[jumps, paths]"""
        jumps, time = self._system.transitions.jumps, self._system.before_the_end(time)
        rates = [self._scheme.outcomes.rate(one, time, self.states) * ~self.ended for one in jumps]
        if self._hazard:
            rates = [self._hazard(one, rate, self.paths) for one, rate in zip(jumps, rates, strict=True)]
        return np.array(rates)

    def _await_a_jump(self) -> Array:
        numbers = self._noise.for_a_jump(self._scheme.jump_numbers, self.slots)
        return np.vstack([-log_ndtr(-numbers[:1]), numbers[1:]])

    def _jump(self, rates: Array, numbers: Array) -> None:
        """Each path takes one of the jumps, with chances in proportion to their rates."""
        picked = (np.cumsum(rates, axis=0) < ndtr(numbers[0]) * rates.sum(axis=0)).sum(axis=0)
        for index in np.unique(picked).tolist():
            jump = self._system.transitions.jumps[min(index, len(rates) - 1)]
            self.apply(jump, picked == index, jump.draws.standard(self._wider * numbers[1 : 1 + jump.draws.count]))
        self._next_jump = self._await_a_jump()

    def _diffuse_and_jump(self, until: Array | float, shocks: Array) -> None:
        """All take the step with no jump. Those whose jump falls within it take it again, in two parts.

        The Brownian motion at the jump is a bridge's, so the step keeps its shocks. Rates are held between jumps.
        """
        redone: list[tuple[Simulator, Indices, Simulator]] = []
        paths = self
        while True:
            paths.choose_controls()
            before, dt = copy(paths), until - paths.time
            rates = paths._jump_rates(paths.time + dt / 2)
            paths._diffuse(until, shocks)
            branches = len(paths) // max(len(before), 1)
            numbers = paths._await_a_jump() if paths._next_jump is None else paths._next_jump
            used = (rates.sum(axis=0) * dt).repeat(branches)
            paths._next_jump = np.vstack([numbers[0] - used, numbers[1:]])
            if not len(rows := np.flatnonzero(numbers[0] < used)):
                break
            early, share = before.part(rows // branches), numbers[0, rows] / used[rows]
            early.slots, until = paths.slots[rows], until[rows] if np.ndim(until) else until  # type: ignore[index]
            whole, extra = shocks[:, rows], self._noise.normals(len(shocks), early.slots)
            early._diffuse(early.time + share * (until - early.time), share**0.5 * whole + (1 - share) ** 0.5 * extra)
            early._jump(rates[:, rows // branches], numbers[1:, rows])
            redone.append((paths, rows, early))
            paths, shocks = early, (1 - share) ** 0.5 * whole - share**0.5 * extra
        for owner, rows, part in reversed(redone):
            owner._put(rows, part)

    def step(self, until: Array | float) -> Array:
        """Take one step, across no date, and return its shocks."""
        self.meet_events(np.asarray(until > self.time))
        self.choose_controls()
        shocks = self._noise.shocks(self._system.mixing.sources, self.slots)
        (self._diffuse_and_jump if self._system.transitions.jumps else self._diffuse)(until, shocks)
        return shocks

    def _legs(self, until: Array | float, count: int) -> Iterator[tuple[Array | float, int]]:
        """The way there, cut where the motion or the money changes. Each leg has its share of the steps."""
        turns, longest = self._scheme.timeline.turns, float(np.max(until - self.time, initial=0.0))
        if len(turns) and len(self) and longest:
            turns = turns[(turns > np.min(self.time)) & (turns < np.max(until))]
            if np.ndim(self.time) or np.ndim(until):  # Paths at different times stop only for events.
                turns = turns[self._scheme.timeline.has_events(turns)]
            for turn in [*turns.tolist(), math.inf]:
                end = np.clip(turn, self.time, until)
                yield end, max(math.ceil(count * np.max(end - self.time) / longest - 1e-9), 1)
        else:
            yield until, count

    def steps(self, until: Array | float, count: int) -> Iterator[Array]:
        """Take at least so many steps, and after each, yield by how much each source of risk has moved."""
        for end, own in self._legs(until, count):
            start = self.time
            for done in range(1, own + 1):
                shocks = self.step(end if done == own else start + (end - start) * done / own)
                yield shocks * np.sqrt((end - start) / own)

    def walk(self, until: Array | float, count: int) -> None:
        for _ in self.steps(until, count):
            pass

    def gain(self) -> Array:
        """All that each path has had if it stops now."""
        payoff = evaluate(self._system.payoff, self.time, self.states)
        return self.earned + self.discount * np.where(self.ended, 0.0, payoff)

    def finish(self) -> None:
        """At T: the events, and then `terminal`."""
        self.meet_events()
        self._pay(evaluate(self._system.terminal, self._system.T, self.states))

    def final_gain(self) -> Array:
        """The same at T, for whoever then stops if that pays more. It ends the walk."""
        stopping = self.gain() if self._scheme.timeline.may_stop(self._system.T) else -np.inf
        self.finish()
        return np.maximum(stopping, self.earned)
