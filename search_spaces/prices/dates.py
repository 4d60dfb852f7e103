"""A column of dates, in any one of the usual spellings."""

import re
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from fbr_core.basics.errors import InputError

ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_TIME = re.compile(r"[T\s,]+\d{1,2}:\d\d.*$")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
# A spreadsheet counts days from here. These counts span 1927 to 2119.
_SERIAL_ORIGIN, _SERIALS = "1899-12-30", (10_000, 80_000)


def _fields(cell: str) -> list[str]:
    """Two or three fields, of which a month's name is one. Empty if the cell is no date."""
    text = _WEEKDAY.sub("", _TIME.sub("", cell.strip().lstrip("'")).lower())
    if re.fullmatch(r"(1[89]|2[01])\d\d[01]\d([0-3]\d)?", text):
        return list(filter(None, [text[:4], text[4:6], text[6:]]))
    if re.fullmatch(r"\d{5}([.,]0*)?", text) and _SERIALS[0] <= int(text[:5]) <= _SERIALS[1]:
        return (pd.Timestamp(_SERIAL_ORIGIN) + pd.Timedelta(days=int(text[:5]))).strftime("%Y %m %d").split()
    if re.fullmatch(r"1[89]\d\d|20\d\d", text):
        return [text, "12", "31"]
    fields = re.findall(r"\d+|[^\W\d年月日]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text))
    names = [field for field in fields if not field.isdigit()]
    if len(names) > 1 or any(name[:3] not in _MONTHS for name in names) or max(map(len, fields), default=0) > 9:
        return []
    whole = len(fields) == 3 or (
        len(fields) == 2 and (bool(names) or (4 in map(len, fields) and not re.search("[.,]", text)))
    )
    return fields if whole else []


def is_date(cell: str) -> bool:
    return bool(_fields(cell))


def _read(rows: list[list[str]], order: str, years_ahead: int = 0) -> pd.DatetimeIndex:
    """NaT where a row is no date in this order. A year of four digits and a month's name settle it for their row."""
    texts, today = [], pd.Timestamp.now().year + years_ahead
    for fields in rows:
        own = "ymd" if fields and len(fields[0]) == 4 and fields[0].isdigit() else order
        if own != "ymd" or not (fields and fields[0].isdigit()):
            named = [i for i, field in enumerate(fields) if not field.isdigit()]
            own = ("mdy" if named == [0] else "dmy") if named else own
        parts = dict(zip(own if len(fields) == 3 else own.replace("d", ""), fields, strict=False))
        year, month = parts.get("y", ""), parts.get("m", "")
        if len(year) == 2 and year.isdigit():
            year = str(today - (today - int(year)) % 100)
        texts.append(f"{year}-{_MONTHS.index(month[:3]) + 1 if month[:3] in _MONTHS else month}-{parts.get('d', 1)}")
    return pd.DatetimeIndex(pd.to_datetime(texts, format="%Y-%m-%d", errors="coerce"))


def _irregularity(dates: pd.DatetimeIndex) -> float:
    """The longest step between rows over the usual one; infinite if they go back and forth."""
    steps = np.diff(dates.to_numpy()) / np.timedelta64(1, "D")
    if not ((steps >= 0).all() or (steps <= 0).all()):
        return np.inf
    return float(np.abs(steps).max(initial=0) / max(np.median(np.abs(steps)), 1))


def _unswapped(dates: pd.DatetimeIndex) -> pd.DatetimeIndex | None:
    """A spreadsheet that expects the other order makes a wrong date of each day up to the 12th, and text of the rest.

    Returns the dates with that undone, if it has left its mark: the rows are in order only once it is.
    """
    could_swap = np.asarray(dates.day <= 12)
    if could_swap.all() or not could_swap.any():
        return None
    swapped = pd.to_datetime(dates.strftime("%Y-%d-%m"), format="%Y-%m-%d", errors="coerce")
    mended = pd.DatetimeIndex(np.where(could_swap, swapped, dates))
    return mended if _disorder(mended) < _disorder(dates) / 4 else None


def _disorder(dates: pd.DatetimeIndex) -> int:
    """How often the rows turn against their usual direction."""
    steps = np.diff(dates.to_numpy()) / np.timedelta64(1, "D")
    return int(min((steps > 0).sum(), (steps < 0).sum()))


def read_dates(cells: Sequence[str], lines: Sequence[int], order: str | None) -> pd.DatetimeIndex:
    """Raises `InputError`, naming the line, for a cell that is no date, or if day and month cannot be told apart."""
    rows = [_fields(cell) for cell in cells]
    readings = {one: _read(rows, one) for one in ([order] if order else ORDERS)}
    valid = {one: dates for one, dates in readings.items() if not dates.hasnans}
    if not valid:
        i = int(min(readings.values(), key=lambda dates: dates.isna().sum()).isna().argmax())
        spelled = f"with the {ORDERS[order]}" if order else "spelled like the others, or as in 2024-01-31"
        raise InputError(f"line {lines[i]}: {cells[i]!r} is not a date {spelled}")
    best = min(valid, key=lambda one: _irregularity(valid[one]))
    if (mended := _unswapped(valid[best])) is not None:
        i = int((mended != valid[best]).argmax())
        warnings.warn(
            f"line {lines[i]}: a spreadsheet seems to have swapped day and month wherever it could, and left the other "
            f"dates as text. They were swapped back, so {valid[best][i]:%Y-%m-%d} is read as {mended[i]:%Y-%m-%d}",
            stacklevel=2,
        )
        return mended
    rivals = [one for one, dates in valid.items() if not dates.equals(valid[best])]
    if rivals:
        rival = min(rivals, key=lambda one: _irregularity(valid[one]))
        i = int((valid[best] != valid[rival]).argmax())
        first, second = (f"{valid[one][i].day} {valid[one][i]:%B %Y}" for one in (best, rival))
        either = f"line {lines[i]}: the date {cells[i]!r} is ambiguous: it may be {first} or {second}"
        if not _irregularity(valid[rival]) > 10 * _irregularity(valid[best]):
            raise InputError(f"{either}; give --dates {best} for the first, or --dates {rival} for the second")
        message = (
            f"{either}. The first was taken, as only that spaces the rows evenly; --dates {rival} takes the second"
        )
        warnings.warn(message, stacklevel=2)
    return valid[best]


def read_expiries(cells: Sequence[str], lines: Sequence[int]) -> list[str]:
    """Days to come, in no order, as in 2027-06-18. A cell that is no day stays as it is."""
    rows = [_fields(cell) for cell in cells]
    orders = ["dmy"] if all("." in cell for cell in cells) else ["dmy", "mdy"]
    best, *rivals = sorted((_read(rows, one, 80) for one in orders), key=lambda dates: dates.isna().sum())
    for rival in (one for one in rivals if one.isna().sum() == best.isna().sum() and not one.equals(best)):
        i = int(((best != rival) & (best.notna() | rival.notna())).argmax())
        raise InputError(
            f"line {lines[i]}: the date {cells[i]!r} may have its day or its month first; write it as in 2027-06-18"
        )
    return [cell if pd.isna(day) else f"{day:%Y-%m-%d}" for cell, day in zip(cells, best, strict=True)]
