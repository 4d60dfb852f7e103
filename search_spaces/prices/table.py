"""Price files as one table: a row for each date on which every stock has a price, and a column for each stock."""

import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fbr_core.basics.arrays import Array, Indices
from fbr_core.basics.errors import InputError
from fbr_core.basics.text import Text, naming, read_bytes
from fbr_core.portfolio.problems.keys import MAX_STOCKS
from search_spaces.prices.columns import Columns, Source, read_columns
from search_spaces.prices.dates import read_dates
from search_spaces.prices.faults import require_prices, require_separate_stocks
from search_spaces.prices.fields import Title, names_stocks, visible
from search_spaces.prices.layout import MAX_DATES, Cells, count_distinct, find_layout, read_cells, require_few_rows
from search_spaces.prices.numbers import MISSING, read_prices
from search_spaces.prices.workbook import formula_without_a_result, read_sheets

MAX_BYTES = 512 * 2**20
_NO_TABLE = "no row has a date and a price; it needs a column of dates, and one of prices for each stock"

Days = NDArray[np.datetime64]


class History(NamedTuple):
    """One stock's prices, in order of date, with NaN for gaps. `column` is the title under which they stood."""

    name: str
    days: Days
    prices: Array
    column: Title


class PriceTable(NamedTuple):
    """`prices` has a row for each of `days`, and a column for each of `names`, taken from one of `columns`."""

    names: list[str]
    days: Days
    prices: Array
    columns: list[Title]


def _require_few_stocks(count: int) -> None:
    if not 1 <= count <= MAX_STOCKS:
        raise InputError(f"it has prices of {count:,} stocks, and a market needs from 1 to {MAX_STOCKS}")


def _days(cells: Cells, column: int, order: str | None) -> Days:
    """NaT for an empty cell. Each distinct cell is read once."""
    codes, distinct = pd.factorize(np.array(cells.column(column), dtype=object))
    if len(distinct) > MAX_DATES + ("" in distinct):
        raise InputError(f"it has more than the limit of {MAX_DATES:,} dates")
    filled, lines = distinct != "", cells.lines[np.unique(codes, return_index=True)[1]]
    days = np.full(len(distinct), np.datetime64("NaT", "D"))
    days[filled] = read_dates(list(distinct[filled]), list(lines[filled]), order).to_numpy()
    return days[codes]


def _rows_by_stock(cells: Cells, columns: Columns, days: Days) -> dict[str, Indices] | None:
    """If a column says which stock each row belongs to, the rows of each stock."""
    repeats = len(days) - len(np.unique(days))
    for label in columns.labels:
        codes, names = pd.factorize(np.array(cells.column(label), dtype=object))
        by_title = names_stocks(columns.titles[label].text)
        settled = not pd.DataFrame({"stock": codes, "day": days}).duplicated().any()
        if (by_title and (repeats or len(names) == 1)) or (settled and repeats > len(days) / 4):
            merged, names = pd.factorize(np.array([visible(name) for name in names], dtype=object))
            codes = merged[codes]
            if "" in names:
                line = cells.lines[np.argmax(codes == list(names).index(""))]
                raise InputError(f"line {line}: the column {columns.titles[label].text} names no stock")
            _require_few_stocks(len(names))
            return {name: np.flatnonzero(codes == code) for code, name in enumerate(names)}
    return None


def _history(name: str, days: Days, prices: Array, lines: Indices, column: Title) -> History:
    if not (name.isprintable() and len(name) <= 100):
        raise InputError(f"the stock {name[:110]!r} needs a name of at most 100 printable characters")
    require_prices(name, prices, lines)
    if (undated := np.isnat(days) & ~np.isnan(prices)).any():
        raise InputError(f"line {lines[undated.argmax()]}: {name} has a price, but there is no date")
    if (days[1:] > days[:-1]).all():
        return History(name, days, prices, column)
    order = np.flatnonzero(~np.isnan(prices))
    order = order[np.argsort(days[order], kind="stable")]
    again = np.append(False, days[order][1:] == days[order][:-1])
    if (clash := again & np.append(False, np.diff(prices[order]) != 0)).any():
        row = order[clash.argmax()]
        raise InputError(
            f"line {lines[row]}: the date {days[row]} comes twice, with two prices of {name}; keep one row a day"
        )
    return History(name, days[order[~again]].astype("datetime64[D]"), prices[order[~again]], column)


def _best_column(cells: Cells, source: Source) -> int:
    filled = (index for index in source.choices if not MISSING.issuperset(map(str.lower, set(cells.column(index)))))
    return next(filled, source.choices[0]) if len(source.choices) > 1 else source.choices[0]


def _read_table(text: Text, usual_name: str, date_order: str | None) -> list[History] | None:
    """None if the text holds no table. A stock that the table does not name gets the `usual_name`."""
    if not (layout := find_layout(text)):
        return None
    columns = read_columns(layout)
    _require_few_stocks(len(columns.sources))
    width = max(len(columns.titles), columns.dates[-1] + 1)
    require_few_rows(text, layout, width)
    if len(columns.sources) == 1 and columns.labels and names_stocks(columns.titles[columns.labels[0]].text):
        _require_few_stocks(max(count_distinct(text, layout, columns.labels[0]), 1))
    wanted = [*columns.labels, *(index for source in columns.sources for index in source.choices)]
    cells = read_cells(text, layout, width, columns.dates, wanted)
    days = {column: _days(cells, column, date_order) for column in columns.dates}
    rows_by_stock = _rows_by_stock(cells, columns, days[columns.dates[0]])
    if rows_by_stock and len(rows_by_stock) > 1 and len(columns.sources) > 1:
        listed = ", ".join(source.stock for source in columns.sources[:6])
        raise InputError(f"it has a row for each stock and date, but which of {listed} is the price? Name it Close")
    found = []
    for source in columns.sources:
        index, own = _best_column(cells, source), days[source.date_column]
        title, name = columns.titles[index], source.stock or usual_name
        prices = read_prices(name, cells.column(index), cells.lines, layout.separator)
        cells.packed[index].clear()
        if rows_by_stock and len(columns.sources) == 1:
            found += [_history(one, own[at], prices[at], cells.lines[at], title) for one, at in rows_by_stock.items()]
        else:
            found.append(_history(name, own, prices, cells.lines, title))
    if len(columns.dates) == 1 and not rows_by_stock:
        require_separate_stocks({one.name: one.prices for one in found})
    if text.guessed and not "".join(one.name for one in found).isascii():
        warnings.warn("the file is not UTF-8, so its names were read as Windows-1252", UnicodeWarning, stacklevel=2)
    return found


def _read_workbook(content: bytes, stem: str, date_order: str | None) -> list[list[History] | None]:
    sheets = [one for one in read_sheets(content) if find_layout(Text(one[1]))]
    unstored, tables = formula_without_a_result(content), []
    try:
        for sheet, text in sheets:
            with naming(f"sheet {sheet}"):
                tables.append(_read_table(Text(text), sheet if len(sheets) > 1 else stem, date_order))
        if not any(tables):
            raise InputError(_NO_TABLE)
    except InputError as error:
        raise InputError(f"{unstored}. Without that, {error}" if unstored else str(error)) from None
    if unstored:
        warnings.warn(f"some cells were read as empty: {unstored}", stacklevel=2)
    return tables


def _read_file(path: Path, date_order: str | None) -> Iterator[History]:
    content, stem = read_bytes(path, MAX_BYTES), visible(path.stem)[:100]
    with naming(path):
        if content.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
            raise InputError("it is an old or encrypted workbook, or an archive; save the sheet as .xlsx or CSV")
        if content.startswith(b"PK\x03\x04"):
            tables = _read_workbook(content, stem, date_order)
        else:
            tables = [_read_table(Text(content), stem, date_order)]
        if not any(tables):
            raise InputError(_NO_TABLE)
    return (history for table in tables for history in table or [])


def _joined(histories: list[History]) -> PriceTable:
    """Filling a gap would invent a return of 0, so a date is kept only if every stock has a price on it."""
    first = min(one.days[0] for one in histories)
    counts = np.zeros((max(one.days[-1] for one in histories) - first).astype(int) + 1, dtype=int)
    priced = {}
    for one in histories:
        places = (one.days[~np.isnan(one.prices)] - first).astype(int)
        counts[places] += 1
        priced[one.name] = len(places)
    whole, total = counts == len(histories), np.count_nonzero(counts)
    scarcest = min(priced, key=priced.__getitem__)
    if whole.sum() < min(total, len(priced) + 2):
        raise InputError(
            f"only {whole.sum()} dates have a price for every stock, and {len(priced)} stocks need at least "
            f"{len(priced) + 2}. The fewest are those of {scarcest!r}, {priced[scarcest]:,} of {total:,}; "
            "check its name and its dates, or drop it"
        )
    if whole.sum() < total:
        warnings.warn(
            f"{total - whole.sum():,} of {total:,} dates lack a price for some stock, most often for "
            f"{scarcest}, and are left out",
            stacklevel=2,
        )
    table = PriceTable(list(priced), first + np.flatnonzero(whole), np.empty((whole.sum(), len(priced)), order="F"), [])
    for column in table.prices.T:
        one = histories.pop(0)
        column[:] = one.prices[whole[(one.days - first).astype(int)]]
        table.columns.append(one.column)
    return table


def read_price_table(paths: Sequence[Path], date_order: str | None = None) -> PriceTable:
    """Joined by date. Raises `InputError` with the file's name, the line and the cause."""
    histories: list[History] = []
    homes: dict[str, Path] = {}
    for path in paths:
        for history in _read_file(path, date_order):
            if history.name in homes:
                raise InputError(f"{path}: the stock {history.name} is also in {homes[history.name]}; keep one")
            homes[history.name] = path
            histories.append(history)
        with naming(f"with {path}"):
            _require_few_stocks(len(histories))
    return _joined(histories)
