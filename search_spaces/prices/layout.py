"""Finding the table in a price file: its separator, its header, and which lines are data."""

import csv
import io
import re
import warnings
from collections import Counter
from itertools import islice
from typing import NamedTuple

import numpy as np
import pandas as pd

from fbr_core.errors import InputError
from search_spaces.prices.dates import is_date
from search_spaces.prices.numbers import MISSING, is_number

MAX_ROWS = 200_000
SEPARATORS = ",;\t| "
# How far down the table must start.
MOST_TITLE_LINES = 50
_UNIT = re.compile(r"[(\[].*[)\]]|USD|EUR|GBP|CHF|JPY|CAD|AUD|\W*")


class Row(NamedTuple):
    line: int
    cells: list[str]


class Layout(NamedTuple):
    separator: str
    date_column: int
    header: Row | None
    first_line: int
    # How many of the first lines fit it.
    support: int


def _rows(text: str, separator: str, most: int) -> list[Row]:
    """Each line that holds anything. Pandas' own reader would lose the lines' numbers, and ragged rows."""
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    try:
        rows = [Row(reader.line_num, [cell.strip() for cell in row]) for row in islice(reader, most)]
    except csv.Error:
        raise InputError(f"line {reader.line_num}: a quotation mark is not closed, or this is not a table") from None
    return [row for row in rows if any(row.cells)]


def _date_column(cells: list[str]) -> int | None:
    """Where a row of data has its date. A bare number counts as one only at the front."""
    dated = [i for i, cell in enumerate(cells) if is_date(cell)]
    in_front = dated[0] if dated and not any(cells[: dated[0]]) else None
    place = next((i for i in dated if not is_number(cells[i])), in_front)
    rest = [cell for i, cell in enumerate(cells) if i != place]
    return place if any(is_number(cell) or cell.lower() in MISSING for cell in rest) else None


def _header(above: list[Row], place: int) -> Row | None:
    """The last line of distinct names. Some exports add a line of units, or name the dates on a line of their own."""
    filled = [row for row in above if len(row.cells) > 1 and any(row.cells[:place] + row.cells[place + 1 :])]

    def names_stocks(row: Row) -> bool:
        names = [cell for i, cell in enumerate(row.cells) if cell and i != place]
        return len(set(names)) == len(names) and not all(map(_UNIT.fullmatch, names))

    widest = [row for row in filled if sum(map(bool, row.cells)) >= sum(map(bool, filled[-1].cells)) - 1][-2:]
    return next(filter(names_stocks, reversed(widest)), widest[-1] if widest else None)


def _layout(text: str, separator: str) -> Layout | None:
    rows = _rows(text[:2_000_000], separator, MOST_TITLE_LINES + 20)
    places = [_date_column(row.cells) for row in rows]
    shapes = Counter((place, len(row.cells)) for place, row in zip(places, rows, strict=True) if place is not None)
    if not shapes:
        return None
    (((place, width), support),) = shapes.most_common(1)
    first = next(i for i, row in enumerate(rows) if places[i] == place and len(row.cells) == width)
    # Rows just above that one may be data too, with their last cells left off.
    while first and places[first - 1] == place:
        first -= 1
    return Layout(separator, place, _header(rows[:first], place), rows[first].line, support)


def _data_rows(rows: list[Row], names: list[str], place: int) -> list[Row]:
    """Without comments, repeated headers and closing notes."""

    def is_note(cells: list[str]) -> bool:
        alone = sum(map(bool, cells)) == 1 and not any(map(is_date, cells)) and not is_number(cells[0])
        return alone or cells == names or cells[0].startswith("#")

    kept = [row for row in rows if not is_note(row.cells)]
    while kept and not re.search(r"\d", "".join(kept[-1].cells[place : place + 1])):
        kept.pop()
    if skipped := sorted({row.line for row in rows} - {row.line for row in kept}):
        warnings.warn(f"lines without a date were skipped: {', '.join(map(str, skipped[:10]))}", stacklevel=4)
    return kept


def _holds_no_stock(name: str, cells: pd.Series, before_dates: bool) -> bool:
    """Is it empty and unnamed, the row numbers that pandas writes, or remarks?"""
    if not name:
        return (cells == "").all() or (
            before_dates and (np.abs(np.diff(pd.to_numeric(cells, errors="coerce"))) == 1).all()
        )
    words = cells[~cells.str.lower().isin(MISSING)]
    if remarks := len(words) > 0 and not any(map(is_number, words)):
        warnings.warn(f"the column {name} holds no numbers, and was skipped", stacklevel=4)
    return remarks


def read_cells(text: str) -> tuple[pd.Series, pd.DataFrame, str]:
    """The dates and each stock's prices as text, indexed by line, and the separator."""
    layouts = [layout for separator in SEPARATORS if separator in text and (layout := _layout(text, separator))]
    if not layouts:
        raise InputError("no row has a date and a price; it needs a column of dates, and one of prices for each stock")
    separator, place, header, first_line, _ = max(layouts, key=lambda one: (bool(one.header), one.support))
    if not header:
        raise InputError("it has no header; add a first line with a name for each column, as in Date,AAPL,MSFT")
    names, rows = header.cells, _rows(text, separator, MAX_ROWS + MOST_TITLE_LINES + 1)
    rows = _data_rows([row for row in rows if row.line >= first_line], names, place)
    if len(rows) > MAX_ROWS:
        raise InputError(f"it has more than the limit of {MAX_ROWS:,} rows")
    for line, cells in rows:
        if any(cells[len(names) :]):
            raise InputError(f"line {line} has more cells than the header; quote numbers that hold a {separator!r}")
    padded = [(row.cells + [""] * len(names))[: len(names)] for row in rows]
    table = pd.DataFrame(padded, [row.line for row in rows], range(len(names)), dtype=str)
    stocks = [i for i, name in enumerate(names) if i != place and not _holds_no_stock(name, table[i], i < place)]
    if unnamed := [i for i in stocks if not names[i]]:
        raise InputError(f"column {unnamed[0] + 1} has no name on line {header.line}")
    return table[place], table[stocks].set_axis([" ".join(names[i].split()) for i in stocks], axis=1), separator
