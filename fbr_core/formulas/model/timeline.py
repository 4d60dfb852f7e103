"""Time, cut into *stages* within which nothing sudden happens."""

import math
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from fbr_core.basics.arrays import Array, Indices, Mask
from fbr_core.basics.errors import InputError
from fbr_core.formulas.language.features import find_features
from fbr_core.formulas.language.tree import Node, evaluate
from fbr_core.formulas.model.names import Role
from fbr_core.formulas.model.schedules import SAME_DATE
from fbr_core.formulas.model.system import System
from fbr_core.formulas.model.transitions import Action, Event
from fbr_core.formulas.model.values import MAX_DATES

FIRST_SAMPLES = 256
# A change is sharp if it needs samples this many times closer than the first ones.
SHARP = 3.0
# A stage holds no more of such samples than this, and their spacing varies by no more than this factor.
MOST_SAMPLES, MOST_UNEVEN = 32, 7.0
SHARP_STEPS = 32
# Formulas are taken this share of T inside a stage, where a curve of steps has the stage's own value.
INSIDE = 2 * SAME_DATE

Dated = TypeVar("Dated", Event, Action)


class Stage(NamedTuple):
    """It is `free` if one may stop throughout. Its formulas change so much that it needs `least_steps`."""

    start: float
    end: float
    free: bool
    least_steps: int
    margin: float

    def inside(self, time: Array) -> Array:
        margin = min(self.margin, (self.end - self.start) / 4)
        return np.clip(time, self.start + margin, self.end - margin)


def _sharp_cuts(samples: Array, usual: float) -> list[float]:
    """Around each run of close samples, and within it."""
    cuts: list[float] = []
    run: list[float] = []
    for time, spacing in zip(samples, np.diff(samples), strict=False):
        sharp = spacing < usual / SHARP
        uneven = bool(run) and max(*run, spacing) > MOST_UNEVEN * min(*run, spacing)
        if sharp != bool(run) or uneven or len(run) == MOST_SAMPLES:
            cuts.append(time)
            run = []
        run += [spacing] * int(sharp)
    return cuts


def _with(cuts: Array, more: Array, apart: float) -> Array:
    """With those of `more` that are not the same as one of `cuts`, or as each other."""
    more = np.sort(more)
    more = more[np.diff(more, prepend=-np.inf) > apart]
    return np.union1d(cuts, more[np.abs(cuts[_nearest(cuts, more)] - more) > apart])


def _nearest(cuts: Array, times: Array) -> Indices:
    return np.searchsorted((cuts[1:] + cuts[:-1]) / 2, times)


def _along_time(system: System) -> Callable[[Node, Array], Array]:
    def along(node: Node, times: Array) -> Array:
        return evaluate(node, system.before_the_end(times), system.start[:, None].repeat(len(times), axis=1))

    return along


class Timeline:
    """`cuts` are where the stages meet, with 0 and T. At the `turns` among them, the motion or the money changes.

    One may stop on the `exercise` dates, and from `free_from` on. `events` and `actions` have those of each date.
    """

    def __init__(self, system: System) -> None:
        transitions = system.transitions
        self._apart = 0.0 if system.perpetual else SAME_DATE * system.T
        changes, self._samples = self._changes(system)
        event_dates = np.concatenate([np.empty(0), *(one.trigger.schedule.dates for one in transitions.events)])
        schedules = [one.trigger.schedule for one in transitions.choices]
        openings = [one.free_from for one in schedules if math.isfinite(one.free_from)]
        self.cuts = np.array([0.0, system.T])
        for dates in (np.concatenate([event_dates, *(one.dates for one in schedules), openings]), changes):
            self.cuts = _with(self.cuts, dates, self._apart) if len(dates) else self.cuts
        if len(self.cuts) > 2 * MAX_DATES:
            raise InputError(
                f"all its dates and curves cut time into {len(self.cuts):,} stages, and the limit is {2 * MAX_DATES:,}"
            )
        self.turns = np.unique(self.snapped(np.concatenate([event_dates, changes])))
        self.exercise = np.unique(self.snapped(schedules[0].dates)) if transitions.stop else np.empty(0)
        self._openings = {one: self._opening(one) for one in transitions.actions}
        self.free_from = self._opening(transitions.stop) if transitions.stop else math.inf
        self.events = self._by_date(transitions.events)
        self.actions = self._by_date(transitions.actions)
        # The dates on which more happens than the choice to stop.
        self.busy = np.array(
            sorted({*self.events, *self.actions, *([system.T] if self.free_actions(system.T) else [])})
        )

    def _opening(self, action: Action) -> float:
        free_from = action.trigger.schedule.free_from
        return float(self.snapped(np.array(free_from))) if 0 < free_from < math.inf else free_from

    def _by_date(self, transitions: list[Dated]) -> dict[float, tuple[Dated, ...]]:
        found = defaultdict(list)
        for one in transitions:
            for date in np.unique(self.snapped(one.trigger.schedule.dates)).tolist():
                found[date].append(one)
        return {date: tuple(found[date]) for date in sorted(found)}

    def free_actions(self, time: float) -> list[Action]:
        """Those that may be taken at any time, from this one on."""
        return [one for one, opening in self._openings.items() if opening <= time and math.isfinite(opening)]

    @staticmethod
    def _changes(system: System) -> tuple[Array, Array]:
        """Where a formula has a kink or a sharp change in time, and the samples that follow it."""
        timed = [node for _, node, role in system.formulas if node.timed and role is not Role.ON_DATES]
        if not timed:
            return np.empty(0), np.empty(0)
        first = np.linspace(0, system.T, FIRST_SAMPLES + 1)
        kinks, turns, samples = find_features(
            timed, lambda node: node.timed, lambda node: node.has_states, _along_time(system), first
        )
        # A sample that was put on a kink or a turn says nothing of how sharp the change is.
        halvings = np.setdiff1d(samples, np.setdiff1d(np.concatenate([kinks, turns]), first))
        return np.concatenate([kinks, _sharp_cuts(halvings, first[1])]), halvings

    def snapped(self, times: Array) -> Array:
        """A time that differs from a cut by rounding alone becomes that cut."""
        nearest = self.cuts[_nearest(self.cuts, times)]
        return np.where(np.abs(nearest - times) <= self._apart, nearest, times)

    def may_stop(self, times: Array | float) -> Mask:
        return (np.asarray(times) >= self.free_from) | np.isin(times, self.exercise)

    def has_events(self, times: Array) -> Mask:
        return np.isin(times, list(self.events)) if self.events else np.zeros(np.shape(times), dtype=bool)

    def is_busy(self, times: Array) -> Mask:
        return np.isin(times, self.busy) if len(self.busy) else np.zeros(np.shape(times), dtype=bool)

    def stages(self, begin: float = 0.0) -> list[Stage]:
        """From this time to T."""
        cuts = np.append(begin, self.cuts[self.cuts > begin])
        samples = np.diff(np.searchsorted(self._samples, cuts)) * (len(self._samples) > FIRST_SAMPLES + 1)
        sharp = (samples > 2) & (np.diff(cuts) / np.maximum(samples, 1) < self.cuts[-1] / (2 * FIRST_SAMPLES))
        steps = np.where(sharp, np.maximum(samples, SHARP_STEPS), samples // 3)
        spans = zip(cuts.tolist(), cuts[1:].tolist(), steps.tolist(), strict=False)
        return [Stage(start, end, start >= self.free_from, count, INSIDE * cuts[-1]) for start, end, count in spans]
