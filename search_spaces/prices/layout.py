"""Finding the table in a price file: its separator, its header, and which lines are data."""

import csv
import re
import warnings
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

import numpy as np

from fbr_core.basics.arrays import Indices
from fbr_core.basics.errors import InputError
from fbr_core.basics.text import Text
from search_spaces.prices.dates import is_date
from search_spaces.prices.numbers import CELL_END, MISSING, is_number

MAX_DATES = 200_000
# A table with a row for each stock and date is narrow, and may be longer.
MAX_NARROW_ROWS, NARROW = 2_000_000, 20
MAX_COLUMNS = 10_000
SEPARATORS = ",;\t| "
# How far down the table must start.
MOST_TITLE_LINES = 50
_CELLS_AT_A_TIME = 200_000


class Row(NamedTuple):
    line: int
    cells: list[str]


class Layout(NamedTuple):
    """`above` has the lines before the data that could be headers, and `sample` the first rows of data."""

    separator: str
    date_column: int
    above: list[Row]
    sample: list[Row]
    # How many of the first lines fit it.
    support: int


class Cells(NamedTuple):
    """The line of each row, and some columns. Each is kept as a few long strings, which take no more than the file."""

    lines: Indices
    packed: dict[int, list[str]]

    def column(self, index: int) -> list[str]:
        return CELL_END.join(self.packed[index]).split(CELL_END) if len(self.lines) else []


def rows_in(lines: Iterable[str], separator: str) -> Iterator[Row]:
    """Each line that holds anything. Pandas' own reader would lose the lines' numbers, and ragged rows."""
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            if any(cells := list(map(str.strip, row))):
                yield Row(reader.line_num, cells)
    except csv.Error:
        raise InputError(f"line {reader.line_num}: a quotation mark is not closed, or this is not a table") from None


def _date_column(cells: list[str]) -> int | None:
    """Where a row of data has its date. A bare number counts as one only at the front, or with all eight digits."""
    place = next((i for i, cell in enumerate(cells) if not cell.replace(".", "", 1).isdigit() and _spelled(cell)), None)
    if place is None:
        front = next(i for i, cell in enumerate(cells) if cell)
        bare = (i for i, cell in enumerate(cells) if i == front or (len(cell) == 8 and cell.isdigit()))
        place = next((i for i in bare if is_date(cells[i])), None)
    rest = (cell for i, cell in enumerate(cells) if i != place)
    return place if place is not None and any(is_number(cell) or cell.lower() in MISSING for cell in rest) else None


def _spelled(cell: str) -> bool:
    return len(cell) < 60 and not is_number(cell) and is_date(cell)


def _is_data(cells: list[str], own_place: int | None, place: int, width: int) -> bool:
    return own_place == place or bool(own_place and not cells[0]) or (len(cells) == width and _spelled(cells[place]))


def _layout(start: list[str], separator: str) -> Layout | None:
    rows = list(rows_in(start, separator))
    places = [_date_column(row.cells[: MAX_COLUMNS // 10]) for row in rows]
    shapes = Counter((place, len(row.cells)) for place, row in zip(places, rows, strict=True) if place is not None)
    if not shapes:
        return None
    (((place, width), support),) = shapes.most_common(1)
    first = next(i for i, row in enumerate(rows) if places[i] == place and len(row.cells) == width)
    # Rows just above that one may be data too, with a faulty price, or their last cells or first date left off.
    while first and _is_data(rows[first - 1].cells, places[first - 1], place, width):
        first -= 1
    above = [row for row in rows[:first] if len(row.cells) > 1]
    return Layout(separator, place, above, rows[first:], support)


def first_lines(text: Text) -> list[str]:
    """The first lines, enough to hold any title and the start of the table."""
    start, filled, size = [], 0, 0
    for line in text.lines():
        start.append(line)
        filled, size = filled + bool(line.strip(SEPARATORS + '"\n')), size + len(line)
        if len(line) > 200 * MAX_COLUMNS:
            raise InputError(f"line {len(start)} is longer than the limit of {200 * MAX_COLUMNS:,} characters")
        if filled == MOST_TITLE_LINES + 20 or (size > 2_000_000 and filled > 5):
            break
    return start


def find_layout(text: Text) -> Layout | None:
    start = first_lines(text)
    layouts = [layout for one in SEPARATORS if any(one in line for line in start) and (layout := _layout(start, one))]
    return max(layouts, key=lambda one: (bool(one.above), one.support), default=None)


def require_few_rows(text: Text, layout: Layout, width: int) -> None:
    """Counting lines is quick, so a table that is too long is refused before it is read."""
    most, count = MAX_NARROW_ROWS if width <= NARROW else MAX_DATES, 0
    last: deque[str] = deque(maxlen=MOST_TITLE_LINES)
    for line in islice(text.lines(), layout.sample[0].line - 1, None):
        if line.lstrip(SEPARATORS + '"\n')[:1] not in ("", "#"):
            last.append(line)
            if (count := count + 1) > most + MOST_TITLE_LINES:
                break
    if count > most and count - sum(_date_column(row.cells) is None for row in rows_in(last, layout.separator)) > most:
        raise InputError(f"it has more than the limit of {most:,} rows")


def count_distinct(text: Text, layout: Layout, column: int) -> int:
    """How many different cells a column has, counted several times faster than the table is read."""
    start, width = layout.sample[0].line - 1, len(layout.sample[-1].cells)
    rows = csv.reader(islice(text.lines(), start, None), delimiter=layout.separator, skipinitialspace=True)
    with suppress(csv.Error):
        cells = {row[column] for row in rows if len(row) == width > column}
        return len({cell.strip() for cell in cells} - {"", *(cell for row in layout.above for cell in row.cells)})
    return 0


def _data_rows(text: Text, layout: Layout, width: int, date_columns: list[int]) -> Iterator[Row]:
    """Without comments, repeated headers and closing notes."""
    headers, first_line, has_digit = (
        [row.cells for row in layout.above],
        layout.sample[0].line,
        re.compile(r"\d").search,
    )
    skipped: list[int] = []
    undated: list[Row] = []
    for row in rows_in(text.lines(), layout.separator):
        line, cells = row
        if line < first_line:
            continue
        alone = len(cells) - cells.count("") == 1 and not any(map(is_date, cells)) and not is_number(cells[0])
        if alone or cells in headers or cells[0].startswith("#"):
            skipped.append(line)
            continue
        cells += [""] * (width - len(cells))
        if not any(has_digit(cells[place]) for place in date_columns):
            undated.append(row)
            continue
        # Only at the end is a row without a date a note. Here it is a fault, which the reader of dates will name.
        yield from undated[:1]
        undated.clear()
        yield row
    if skipped := sorted(skipped + [row.line for row in undated]):
        warnings.warn(f"lines without a date were skipped: {', '.join(map(str, skipped[:10]))}", stacklevel=2)


def read_cells(text: Text, layout: Layout, width: int, date_columns: list[int], others: list[int]) -> Cells:
    """The columns that are asked for, of a table whose header has `width` cells."""
    rows, lines = _data_rows(text, layout, width, date_columns), []
    packed: dict[int, list[str]] = {index: [] for index in (*date_columns, *others)}
    while batch := list(islice(rows, min(max(_CELLS_AT_A_TIME // width, 1), 500))):
        for line, cells in batch:
            if len(cells) > width and any(cells[width:]):
                raise InputError(
                    f"line {line} has more cells than the header; quote numbers that hold a {layout.separator!r}"
                )
        lines += [row.line for row in batch]
        columns = list(zip(*(row.cells for row in batch), strict=False))
        for index, pieces in packed.items():
            pieces.append(CELL_END.join(columns[index]))
            if pieces[-1].count(CELL_END) >= len(batch):
                raise InputError("it is not text: it holds null characters")
    return Cells(np.array(lines, dtype=np.intp), packed)
