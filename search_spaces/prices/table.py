"""A price file as a table: a row for each date, in order, and a column for each stock."""

import csv
import io
import re
import warnings
from collections import Counter
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from fbr_core.errors import InputError
from fbr_core.files import local_path
from fbr_core.problems.keys import MAX_STOCKS
from search_spaces.prices.dates import is_date, read_dates
from search_spaces.prices.numbers import MISSING, is_number, read_prices
from search_spaces.text import decode

MAX_BYTES = 512 * 2**20
MAX_ROWS = 200_000
SEPARATORS = ",;\t| "
# How far down the table must start.
MOST_TITLE_LINES = 50

Row = tuple[int, list[str]]


def _rows(text: str, separator: str, most: int | None = None) -> list[Row]:
    """Each line that holds anything, with its number. Pandas' own reader would lose the numbers and ragged rows."""
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in islice(reader, most)]
    except csv.Error:
        raise InputError(
            f"line {reader.line_num}: a quotation mark is not closed, or this is not a text table"
        ) from None
    return [row for row in rows if any(row[1])]


def _date_column(cells: list[str]) -> int | None:
    """Where a row of data has its date. A bare number counts as one only at the front."""
    dated = [i for i, cell in enumerate(cells) if is_date(cell)]
    place = next(
        (i for i in dated if not is_number(cells[i])), dated[0] if dated and not any(cells[: dated[0]]) else None
    )
    rest = [cell for i, cell in enumerate(cells) if i != place]
    return place if rest and any(is_number(cell) or cell.lower() in MISSING for cell in rest) else None


def _layout(text: str) -> tuple[str, int, int]:
    """The separator, the dates' column, and the header's line: the last one above the data that is as wide."""
    found = []
    for separator in SEPARATORS:
        rows = _rows(text[:2_000_000], separator, MOST_TITLE_LINES + 20) if separator in text else []
        places = [_date_column(cells) for _, cells in rows]
        for (place, width), count in Counter(
            (p, len(row[1])) for p, row in zip(places, rows, strict=True) if p is not None
        ).most_common(1):
            first = next(
                i
                for i, other in enumerate(places)
                if other == place
                and (
                    len(rows[i][1]) == width
                    or (i + 1 < len(rows) and places[i + 1] == place and any(map(is_number, rows[i][1])))
                )
            )
            above = [row for row in rows[:first] if sum(map(bool, row[1])) >= min(2, width - 1) and len(row[1]) > 1]
            # Some exports name the stocks, and then the dates' column on a line of its own.
            found.append(((bool(above), count), separator, place, above[-1][0] if above else 0))
    if not found:
        raise InputError(
            "no row has a date and a price; it needs a column of dates, and a column of prices for each stock"
        )
    _, separator, place, header = max(found, key=lambda one: one[0])
    if not header:
        raise InputError("it has no header; add a first line with a name for each column, as in Date,AAPL,MSFT")
    return separator, place, header


def _cells(text: str) -> tuple[pd.Series, pd.DataFrame, str]:
    """The dates and the prices as text, indexed by line, and the separator."""
    separator, place, header = _layout(text)
    (_, names), *rows = (row for row in _rows(text, separator, MAX_ROWS + MOST_TITLE_LINES + 1) if row[0] >= header)
    if len(rows) > MAX_ROWS:
        raise InputError(f"it has more than the limit of {MAX_ROWS:,} rows")
    notes = [
        row
        for row in rows
        if row[1] == names
        or row[1][0].startswith("#")
        or (sum(map(bool, row[1])) == 1 and not any(map(is_date, row[1])) and not is_number(row[1][0]))
    ]
    while rows and (
        rows[-1] in notes
        or (_date_column([*rows[-1][1], ""]) is None and not re.search(r"\d", "".join(rows[-1][1][place : place + 1])))
    ):
        notes.append(rows.pop())
    if skipped := sorted({line for line, _ in notes}):
        warnings.warn(f"lines without a date were skipped: {', '.join(map(str, skipped[:10]))}", stacklevel=3)
    rows = [row for row in rows if row[0] not in skipped]
    for line, cells in rows:
        if any(cells[len(names) :]):
            raise InputError(
                f"line {line} has {len(cells)} cells and the header {len(names)}; "
                f"quote numbers that hold a {separator!r}"
            )
    table = pd.DataFrame(
        [(cells + [""] * len(names))[: len(names)] for _, cells in rows],
        [line for line, _ in rows],
        range(len(names)),
        dtype=str,
    )
    dates, table = table[place], table.drop(columns=place)
    for column in [column for column in table if not names[column]]:
        counts = np.diff(pd.to_numeric(table[column], errors="coerce"))
        # An empty column, or the row numbers that pandas writes.
        if (table[column] != "").any() and not (column < place and (np.abs(counts) == 1).all()):
            raise InputError(f"column {column + 1} has no name on line {header}")
        table = table.drop(columns=column)
    table.columns = pd.Index([" ".join(names[column].split()) for column in table])
    return dates, table, separator


def _require_stocks(names: list[str]) -> None:
    if not 1 <= len(names) <= MAX_STOCKS:
        raise InputError(f"it has {len(names)} columns of prices, and needs from 1 to {MAX_STOCKS}")
    if len({name.lower() for name in names} & {"open", "high", "low", "close", "volume"}) >= 3:
        raise InputError(
            "its columns (open, high, low, close) describe one stock; keep the date and the adjusted close"
        )
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"the stock {twice[0]} has two columns; keep one")


def _require_prices(prices: pd.DataFrame) -> None:
    for name, column in prices.items():
        known = column.dropna()
        if known.empty:
            raise InputError(f"{name} has no prices")
        # Prices wander, so each lies near the last. Returns, gross ones too, jump around one level.
        jumpy = len(known) > 20 and known.diff().var() > 1.2 * known.var() > 0 and known.median() < 1.1
        if (known < 0).mean() > 0.1 or jumpy:
            raise InputError(f"{name} looks like returns, not prices; give the prices themselves")
        if (bad := known <= 0).any():
            raise InputError(
                f"line {bad.idxmax()}: {name} has a price of {known[bad.idxmax()]:g}; "
                "a price must be above 0, and a missing one left empty"
            )


def read_price_table(path: Path, date_order: str | None = None) -> pd.DataFrame:
    """Gaps are NaN. Raises `InputError` with the file's name, the line and the cause."""
    path = local_path(path)
    try:
        with open(path, "rb") as file:
            content = file.read(MAX_BYTES + 1)
        if len(content) > MAX_BYTES:
            raise InputError(f"it is larger than the limit of {MAX_BYTES // 2**20} MiB")
        if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
            raise InputError("it is a workbook or an archive; save the sheet as CSV")
        text, guessed = decode(content)
        dates, cells, separator = _cells(text)
        _require_stocks(list(cells))
        if guessed and not "".join(cells).isascii():
            warnings.warn(f"{path} is not UTF-8, so its names were read as Windows-1252", UnicodeWarning, stacklevel=2)
        prices = pd.DataFrame({name: read_prices(cells[name], separator) for name in cells})
        _require_prices(prices)
        prices.index = read_dates(list(dates), list(dates.index), date_order)
        repeats = prices.index.duplicated() & ~prices.reset_index(names=[0]).duplicated().to_numpy()
        if repeats.any():
            raise InputError(
                f"line {dates.index[repeats.argmax()]}: the date {dates.iloc[repeats.argmax()]} comes twice, "
                "with other prices; keep one row a day"
            )
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return prices[~prices.index.duplicated()].sort_index()
