"""The dates of a transition, from a list or a rule. Dates after T are left out, so one schedule serves many a T."""

import math
from collections.abc import Callable
from itertools import count, takewhile
from typing import NamedTuple

import numpy as np

from fbr_core.basics.arrays import Array
from fbr_core.basics.days import Calendar, is_day, period_of
from fbr_core.basics.errors import InputError
from fbr_core.formulas.model.values import MAX_DATES, Amount, DateKeys

# Dates that differ by less than this share of T are one date.
SAME_DATE = 1e-10


class Schedule(NamedTuple):
    """On the `dates`, and at any time from `free_from` on. `listed` has all of a list, with any after T."""

    dates: Array
    free_from: float = math.inf
    listed: Array | None = None
    doubt: str | None = None


def _require_no_days(key: str, dates: Array, last: float) -> None:
    """Dates far beyond T were most likely counted in days."""
    later = dates[dates > 0]
    if len(later) and (later[0] >= max(7, 4 * last) or later[-1] > max(100, 4 * last)):
        raise InputError(
            f"{key}: {later[-1]:g} is far past the last date, T = {last:g}, and looks like a number of days. Dates are "
            f"years from now, so write {later[-1]:g} / 365"
        )


def _from_a_list(key: str, dates: Array, typed: tuple[Amount, ...], last: float) -> Schedule:
    slack = SAME_DATE * last
    for i in np.flatnonzero(np.diff(dates) <= slack):
        if dates[i + 1] >= dates[i] - slack:
            raise InputError(f"{key}: the date {dates[i]:.10g} is listed twice; list it once, with the whole amount")
        raise InputError(f"{key}: the dates are out of order: {dates[i + 1]:g} comes after {dates[i]:g}")
    in_years = dates[[not is_day(one) for one in typed]] if len(typed) == len(dates) else dates
    for date in in_years[in_years < -slack]:
        raise InputError(f"{key}: the date {date:.10g} lies in the past")
    _require_no_days(key, in_years, last)
    missed = in_years[(in_years > last + slack) & (in_years < last + min(1e-3 * last, 0.5 / 365))]
    doubt = f"{key}: the date {missed[0]:.10g} just misses T = {last:.10g}, and is left out" if len(missed) else None
    return Schedule(np.clip(dates[(dates >= -slack) & (dates <= last + slack)], 0, last), listed=dates, doubt=doubt)


def _rounded_spacing(key: str, every: Amount, last: float) -> str | None:
    """A warning if `every` looks like a share of T that was rounded up, so that the last date falls just after T."""
    digits = len(repr(every).partition(".")[2])
    if not isinstance(every, float) or digits < 2:
        return None
    steps = max(round(last / every), 1)
    if round(last / steps, digits) != every or not last * (1 + SAME_DATE) < steps * every < last + every / 4:
        return None
    return (
        f"{key}: with every: {every:g}, the date {steps * every:.10g} just misses T = {last:.10g}, and is left out; "
        f"to end on T, write count: {steps}"
    )


def _by_the_calendar(key: str, every: Amount, last: float, calendar: Calendar) -> Array:
    period, today = period_of(every), calendar.today
    if today is None or not period:
        raise InputError(f"{key}.every: {every} needs a `today` and a length above 0; or give years, as in every: 1/4")
    dates = (calendar.years(today + steps * period) for steps in count(1))
    return np.fromiter(takewhile(lambda date: date <= last * (1 + SAME_DATE), dates), dtype=float)


def _evenly(key: str, steps: float | None, every: float | None, last: float) -> Array:
    if steps is not None and (steps < 1 or abs(steps - round(steps)) > 1e-9 * steps):
        raise InputError(f"{key}.count: should be a whole number of at least 1, got {steps:g}")
    if every is not None and every <= 0:
        raise InputError(f"{key}.every: should be above 0, got {every:g}")
    spacing = every or last / round(steps or 1)
    _require_no_days(f"{key}.every", np.array([spacing]), last)
    if last / spacing > MAX_DATES + 0.5:
        raise InputError(f"{key}: this makes {last / spacing:,.0f} dates, and the limit is {MAX_DATES:,}")
    return spacing * np.arange(1, math.floor(last / spacing * (1 + SAME_DATE)) + 1, dtype=float)


def read_schedule(
    key: str,
    given: DateKeys,
    last: float,
    calendar: Calendar,
    numbers: Callable[[str, Amount | tuple[Amount, ...]], Array],
) -> Schedule:
    """`numbers` works out formulas of constants, and `last` is T."""
    if math.isinf(last):
        raise InputError(f"{key}: this needs a last date, and T is inf; give a finite T")
    if not isinstance(given, dict):
        typed = given if isinstance(given, tuple) else (given,)
        return _from_a_list(key, np.atleast_1d(numbers(key, given)), typed, last)
    every = given.get("every", "")
    in_words = period_of(every) is not None
    rule = {name: float(numbers(f"{key}.{name}", one).item()) for name, one in given.items() if period_of(one) is None}
    first = rule.get("from", 0.0)
    if not is_day(given.get("from")):
        _from_a_list(f"{key}.from", np.array([first]), (), last)
    if given.keys() == {"from"}:
        return Schedule(np.empty(0), min(max(first, 0.0), last) if first <= last * (1 + SAME_DATE) else math.inf)
    if in_words:
        dates = _by_the_calendar(key, every, last, calendar)
    else:
        dates = _evenly(key, rule.get("count"), rule.get("every"), last)
    doubt = _rounded_spacing(key, every, last)
    if in_words and is_day(given.get("from")) and 0 < first < last and not np.isclose(dates, first).any():
        doubt = f"{key}: every {every} counts from today, so {given['from']} is not among the dates; list them instead"
    return Schedule(np.minimum(dates[dates >= first - SAME_DATE * last], last), doubt=doubt)
