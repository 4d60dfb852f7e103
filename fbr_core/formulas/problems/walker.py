"""The one place where paths are stepped through time."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from fbr_core.basics.arrays import Array, Indices, Mask
from fbr_core.basics.errors import InputError
from fbr_core.formulas.language.tree import evaluate
from fbr_core.formulas.problems.contract import Event, Jump
from fbr_core.formulas.problems.controls import Policy
from fbr_core.formulas.problems.motion import Motion
from fbr_core.formulas.problems.timeline import INSIDE

# For a number of paths, a standard normal for each source of risk: [sources, paths].
Shocks = Callable[[int], Array]
NO_RATES = np.empty((2, 0))


class Walker:
    """Paths under way. `time` is one number, or one for each path, and `states` is [states, paths].

    `noise` gives the shocks, and the paths have `wider` times the real noise. If it gives several for each path, the
    paths branch. `paths` numbers those that are left. A path on a date is at the moment before that date's events,
    which happen as it leaves, unless `events` is off.

    With `accounts`, `discount` is each path's discount factor since it began, and `earned` all that it has been paid,
    discounted. Barriers are then watched too. A path that touches one is paid, is `knocked` out, and earns no more.

    If there are controls, paths follow the `policy`, or else the motion's first one, and hold it throughout a step.
    """

    def __init__(
        self,
        motion: Motion,
        time: Array | float,
        states: Array,
        noise: np.random.Generator | Shocks,
        *,
        wider: Array | float = 1.0,
        accounts: bool = False,
        events: bool = True,
        policy: Policy | None = None,
    ) -> None:
        self._motion = motion
        self._system = motion.system
        self._noise = noise
        self._wider = wider
        self.time = time
        self.states = states
        self.paths = np.arange(states.shape[1])
        self.discount = np.ones(len(self))
        self.earned = np.zeros(len(self))
        self.knocked = np.zeros(len(self), dtype=bool)
        self._accounts = accounts
        self._met_at: Array | float = math.nan
        self._events = motion.timeline.events if events else {}
        self._policy = policy or motion.first_policy
        self._chosen: tuple[Array, Array] | None = None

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

    def _rates(self, time: Array | float, controls: Array | None) -> Array:
        return self._system.rates(self._system.before_the_end(time), self.states, controls)

    def _draw(self) -> Array:
        if isinstance(self._noise, np.random.Generator):
            return self._motion.shocks(self._noise, len(self))
        return self._noise(len(self))

    def _pay(self, paid: Array, ends: Mask) -> None:
        self.earned = self.earned + self.discount * np.where(self.knocked, 0.0, paid)
        self.knocked = self.knocked | ends
        self.discount = np.where(ends, 0.0, self.discount)

    def _require_possible(self, event: Event, date: float, jump: Jump, rows: Mask) -> None:
        system, (low, high) = self._system, self._motion.bounds.ends[..., None]
        for j in np.flatnonzero(rows & ~np.isfinite(jump.paid + jump.states.sum(axis=0))):
            raise InputError(
                f"events.{event.name}: a formula is not finite at {system.place(self.states[:, j])}, t = {date:g}"
            )
        for i, j in np.argwhere(((jump.states < low) | (jump.states > high)) & jump.alive & rows):
            new = jump.states[i, j]
            bound, limit = (low[i, 0], "max") if new < low[i, 0] else (high[i, 0], "min")
            raise InputError(
                f"events.{event.name}.set: at t = {date:g} this sends {system.labels[i]} from {self.states[i, j]:.4g} "
                f"to {new:.4g}, which is past its bound, {bound:g}; write {limit}(..., {bound:g})"
            )

    def meet_events(self, leaving: Mask | bool = True) -> None:
        """Those of the date that each path is on, unless it has met them. `step` calls this."""
        if not (events := self._events) or np.array_equal(self._met_at, self.time):
            return
        self._met_at = self.time if np.all(leaving) else math.nan
        for date in (date for date in np.unique(self.time).tolist() if date in events):
            rows = np.broadcast_to((self.time == date) & leaving, len(self))
            for event in events[date]:
                jump = self._system.contract.jump([event], date, self.states)
                self._require_possible(event, date, jump, rows & ~self.knocked)
                self.states = np.where(rows, self._motion.bounds.inside(jump.states), self.states)
                if self._accounts:
                    self._pay(np.where(rows, jump.paid, 0.0), rows & ~jump.alive)

    def _watch_barriers(self, before: Array, time: Array | float, dt: Array | float, controls: Array | None) -> None:
        """A path can touch a barrier and return within a step. The chance of that is a Brownian bridge's."""
        system, motion = self._system, self._motion
        random = self._noise if isinstance(self._noise, np.random.Generator) else np.random.default_rng(0)
        spread = system.motion(time, before, controls)[1] * motion.charts.derivatives(before)[0]
        touching = np.clip(self.states, *system.barriers[..., None])
        for side, i in np.argwhere(np.isfinite(system.barriers)):
            chart, level = motion.charts.row(i), system.barriers[side, i]
            with np.errstate(all="ignore"):
                first, second = (chart.place(one[i]) - chart.place(np.array([level])) for one in (before, touching))
                chance = np.exp(-2 * first * second / (spread[i] ** 2 * dt))
            touching[i] = np.where(random.random(len(self)) < chance, level, touching[i])
        touched, paid = system.contract.at_barriers(time, touching)
        # Whoever may stop at any time does so an instant before, if that pays more.
        free = np.asarray(time) >= motion.timeline.free_from
        paid = np.where(free, np.maximum(paid, evaluate(system.payoff, time, touching)), paid)
        self.states = touching
        self._pay(np.where(touched, paid, 0.0), touched)

    def step(self, until: Array | float) -> Array:
        """Take one step, across no date, and return its shocks."""
        self.meet_events(np.asarray(until > self.time))
        dt, before, controls = until - self.time, self.states, self.controls
        # Just inside the step, a curve of steps has that step's own value.
        margin = np.minimum(INSIDE * self._motion.bounds.span, dt / 2)
        first = self._rates(self.time + margin, controls) if self._accounts else NO_RATES
        shocks = self._draw()
        self.states = self._motion.step(self.time, before, dt, shocks, self._wider, controls=controls)
        self.time = until
        if (branches := shocks.shape[1] // max(len(self), 1)) > 1:
            first = first.repeat(branches, axis=1)
            self._take_accounts(np.arange(len(self)).repeat(branches))
        if self._accounts:
            if self._system.contract.barriers:
                self.states = np.clip(self.states, *self._system.barriers[..., None])
            rate, reward = (first + self._rates(until - margin, controls)) / 2
            half = np.exp(-rate * dt / 2)
            self.discount = self.discount * half
            self.earned = self.earned + self.discount * reward * dt
            if self._system.contract.barriers:
                self._watch_barriers(before, until - dt / 2, dt, controls)
            self.discount = self.discount * half
        return shocks

    def _legs(self, until: Array | float, count: int) -> Iterator[tuple[Array | float, int]]:
        """The way there, cut where the motion or the money changes. Each leg has its share of the steps."""
        turns, longest = self._motion.timeline.turns, float(np.max(until - self.time, initial=0.0))
        if len(turns) and len(self) and longest:
            turns = turns[(turns > np.min(self.time)) & (turns < np.max(until))]
            if np.ndim(self.time) or np.ndim(until):  # Paths at different times stop only for events.
                turns = turns[self._motion.timeline.has_events(turns)]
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

    def _take_accounts(self, rows: Mask | Indices) -> None:
        if isinstance(self.time, np.ndarray) and self.time.ndim:
            self.time = self.time[rows]
        self.paths = self.paths[rows]
        self.discount = self.discount[rows]
        self.earned = self.earned[rows]
        self.knocked = self.knocked[rows]

    def keep(self, going: Mask) -> None:
        """Drop the other paths."""
        self._take_accounts(going)
        chosen = self._chosen[1] if self._chosen and self._chosen[0] is self.states else None
        self.states = self.states[:, going]
        self._chosen = None if chosen is None else (self.states, chosen[:, going])

    def gain(self) -> Array:
        """All that each path has had if it stops now."""
        payoff = evaluate(self._system.payoff, self.time, self.states)
        return self.earned + self.discount * np.where(self.knocked, 0.0, payoff)

    def final_gain(self) -> Array:
        """The same at T, for whoever then does what pays most. It ends the walk."""
        timeline, last = self._motion.timeline, self._system.T
        stopping = self.gain() if timeline.may_stop(last) else -np.inf
        self.meet_events()
        terminal = np.where(self.knocked, 0.0, evaluate(self._system.contract.terminal, last, self.states))
        return np.maximum(stopping, self.earned + self.discount * terminal)
