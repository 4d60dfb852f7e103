"""Days of the calendar, as years from today."""

import re
from datetime import date, datetime, timedelta
from typing import NamedTuple

import numpy as np
from dateutil.relativedelta import relativedelta

from fbr_core.basics.errors import InputError

_YEAR = r"(?:19|2[01])\d\d"
_TIME_OF_DAY = r"(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?"
# A day with its year first, which has only one reading.
DAY = rf"{_YEAR}(?P<mark>[-/])(?:0?[1-9]|1[0-2])(?P=mark)(?:[12]\d|3[01]|0?[1-9])(?![\d.]){_TIME_OF_DAY}"
# And one with its year last, which may be day first or month first.
_YEAR_LAST = re.compile(rf"[0-3]?\d([-/.])[0-3]?\d\1{_YEAR}")
_PERIOD = re.compile(r"(\d+)\s*(day|week|month|year)s?", re.IGNORECASE)


def day_as_text(value: object) -> object:
    """A date of Python, NumPy or pandas as a file would have it. Anything else is left as it is."""
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[s]").item()
    if isinstance(value, datetime):
        return value.replace(tzinfo=None).isoformat().removesuffix("T00:00:00")
    return value.isoformat() if isinstance(value, date) else value


def is_day(value: object) -> bool:
    return isinstance(value, str) and bool(re.fullmatch(DAY, value.strip()))


def require_no_unclear_day(text: str) -> None:
    if _YEAR_LAST.fullmatch(text.strip()):
        raise InputError(f"{text} is a day of the calendar; give `today`, and write days year first, as in 2027-06-18")


def read_day(text: str) -> datetime:
    day, _, time = text.strip().replace("T", " ").partition(" ")
    try:
        return datetime.fromisoformat("{:0>4}-{:0>2}-{:0>2} ".format(*re.split("[-/]", day)) + (time or "00:00"))
    except ValueError:
        raise InputError(f"{text} is no day of the calendar") from None


def period_of(text: object) -> relativedelta | None:
    """Of words such as `3 months`."""
    found = _PERIOD.fullmatch(text.strip()) if isinstance(text, str) else None
    return relativedelta(**{f"{found[2].lower()}s": int(found[1])}) if found else None


class Calendar(NamedTuple):
    """With no `today`, a day is refused."""

    today: datetime | None = None
    days_a_year: int = 365

    def years(self, day: str | datetime) -> float:
        if self.today is None:
            raise InputError(
                f"{day} is a day of the calendar; give the problem a `today`, or give years from now, as in 90 / 365"
            )
        moment = read_day(day) if isinstance(day, str) else day
        return (moment - self.today) / timedelta(days=self.days_a_year)

    def as_years(self, times: object) -> object:
        """One time or many, with each day among them turned into years."""
        array = np.asarray(times) if not hasattr(times, "detach") else np.zeros(0)
        if array.dtype.kind not in "MOU":
            return times
        items = map(day_as_text, array.ravel())
        years = [self.years(str(one)) if is_day(one) else one for one in items]
        return np.array(years, dtype=object).reshape(array.shape)
