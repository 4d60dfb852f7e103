"""The dates of each case. Cases with the same pattern of dates can share a block of lanes."""

import math
from collections import defaultdict
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from fbr_core.basics.arrays import Array, Indices
from fbr_core.basics.errors import InputError
from fbr_core.formulas.books.lifted import LiftedProblem, at
from fbr_core.formulas.language.tree import Node
from fbr_core.formulas.model.schedules import SAME_DATE, Schedule, read_schedule
from fbr_core.formulas.model.transitions import ANY_TIME
from fbr_core.formulas.model.values import Amount, DateKeys

# On the coarsest grid: the steps of a lone stage, and of the shortest.
STEPS, LEAST_STEPS = 7, 2
# The first stage has at least this share of a lone stage's steps, since nothing later smooths its error away.
FIRST_SHARE = 0.5
NEVER = Schedule(np.empty(0))


class Period(NamedTuple):
    """A stage, which is `free` if one may stop throughout, with what happens at its end."""

    steps: int
    free: bool
    may_stop: bool
    events: tuple[int, ...]


class Group(NamedTuple):
    """`cuts` is [stages + 1, cases], from 0 to T."""

    cases: Indices
    periods: tuple[Period, ...]
    cuts: Array


class Calendars:
    def __init__(self, lifted: LiftedProblem) -> None:
        problem = lifted.problem
        self._lifted = lifted
        self._trees: dict[Amount, Node] = {}
        self._known: dict[tuple[float, ...], tuple[tuple[Period, ...], Array]] = {}
        self._dated: dict[str, DateKeys] = {f"events.{name}.at": one.at for name, one in problem.events.items()}
        if problem.exercise != "any":
            self._dated["exercise"] = problem.exercise
        self._stopping = ANY_TIME if lifted.payoff else NEVER
        self._turns = np.empty(0) if lifted.turns is None else lifted.turns
        self._rows: list[int] = []

    def _numbers(self, case: Array, key: str, given: Amount | tuple[Amount, ...]) -> Array:
        if isinstance(given, tuple):
            return np.array([self._numbers(case, key, one) for one in given])
        if given not in self._trees:
            self._trees[given] = self._lifted.names.formula(key, given)
            self._rows = sorted({*self._rows, *self._trees[given].reads})
        return np.asarray(at(self._trees[given], 0.0, case[0], case))

    def _pattern(self, case: Array, last: float) -> tuple[tuple[Period, ...], Array]:
        """Raises `InputError` for dates that the adaptive grid must look at, or say something about."""
        calendar, numbers = self._lifted.names.calendar, partial(self._numbers, case)
        schedules = {key: read_schedule(key, given, last, calendar, numbers) for key, given in self._dated.items()}
        stopping, slack = schedules.pop("exercise", self._stopping), SAME_DATE * last
        dated = [stopping, *schedules.values()]
        if any(one.doubt or (one.dates <= slack).any() for one in dated):
            raise InputError("a date is today, or doubtful")
        inner = np.sort(np.concatenate([self._turns, [stopping.free_from], *(one.dates for one in dated)]))
        inner = inner[(inner > slack) & (inner < last - slack)]
        cuts = np.concatenate([[0.0], inner[np.diff(inner, prepend=0.0) > slack], [last]])
        exercise, *events = (set(np.searchsorted(cuts, one.dates - slack).tolist()) for one in dated)
        periods, times = [], cuts.tolist()
        for end in range(1, len(times)):
            share = max(math.sqrt((times[end] - times[end - 1]) / last), FIRST_SHARE * (end == 1))
            free, is_open = (times[cut] >= stopping.free_from - slack for cut in (end - 1, end))
            happening = tuple(i for i, own in enumerate(events) if end in own)
            periods.append(Period(max(round(STEPS * share), LEAST_STEPS), free, is_open or end in exercise, happening))
        return tuple(periods), cuts

    def groups(self, cases: Array, last: Array) -> list[Group]:
        """A case that is in none of them is not for the lanes."""
        if not (self._dated or len(self._turns)):
            free = self._stopping is ANY_TIME
            return [Group(np.arange(len(last)), (Period(STEPS, free, free, ()),), np.array([0 * last, last]))]
        members = defaultdict(list)
        for i, case in enumerate(cases.T):
            with suppress(InputError):
                if not (found := self._known.get((last[i], *case[self._rows]))):
                    found = self._pattern(case, float(last[i]))
                    self._known[last[i], *case[self._rows]] = found
                members[found[0]].append((i, found[1]))
        return [
            Group(np.array([i for i, _ in own]), periods, np.transpose([cuts for _, cuts in own]))
            for periods, own in members.items()
        ]
