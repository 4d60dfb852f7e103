"""A table of cases, from a file as people save it."""

from collections import Counter
from collections.abc import Collection
from itertools import dropwhile, islice
from pathlib import Path

import numpy as np
import pandas as pd

from fbr_core.basics.errors import InputError
from fbr_core.basics.text import Text, naming, read_bytes
from search_spaces.prices.dates import is_date, read_expiries
from search_spaces.prices.layout import MAX_NARROW_ROWS, SEPARATORS, Row, first_lines, rows_in
from search_spaces.prices.numbers import MISSING, marks_that_fit, with_a_point
from search_spaces.prices.table import MAX_BYTES
from search_spaces.prices.workbook import formula_without_a_result, read_sheets

# A bare number in the column T is a day if it is above this, as a spreadsheet's count of days is, and else years.
MOST_YEARS = 10_000


def _header(text: Text, names: Collection[str]) -> tuple[str, Row] | None:
    """The separator and the first line with which the most cells are names. Spaces are the last resort."""
    start, folded = first_lines(text), {name.lower() for name in names}
    for separators in (SEPARATORS.strip(" "), " "):
        found = [(separator, row) for separator in separators for row in rows_in(start, separator)]
        scores = [(sum(cell.lower() in folded for cell in row.cells), len(row.cells), -row.line) for _, row in found]
        if found and max(scores)[0]:
            return found[scores.index(max(scores))]
    return None


def _body(text: Text, separator: str, header: Row) -> pd.DataFrame:
    """With the lines' numbers as its index, and without comments and repeated headers."""
    width, lines, table = len(header.cells), [], []
    rows = dropwhile(lambda row: row.line <= header.line, rows_in(text.lines(), separator))
    for line, cells in islice(rows, MAX_NARROW_ROWS + 1):
        if cells == header.cells or (cells[0].startswith("#") and not any(cells[1:])):
            continue
        if any(cells[width:]):
            raise InputError(f"line {line} has more cells than the header; quote numbers that hold a {separator!r}")
        lines.append(line)
        table.append(cells[:width] + [""] * (width - len(cells)))
    if not 0 < len(table) <= MAX_NARROW_ROWS:
        raise InputError(f"it has more than the limit of {MAX_NARROW_ROWS:,} rows" if table else "it has no cases")
    frame = pd.DataFrame(table, lines, header.cells, dtype=object)
    return frame.loc[:, [bool(title) or frame.iloc[:, i].any() for i, title in enumerate(header.cells)]]


def _decimal_mark(fits: dict[str, str], separator: str) -> str | None:
    """The one that more cells need. None if no cell decides between 1,234 and 1.234."""
    votes = Counter(fits.values())
    if votes["."] != votes[","]:
        return max(".,", key=votes.__getitem__)
    return "." if separator != ";" and not any("," in cell for cell, marks in fits.items() if marks) else None


def _days(column: "pd.Series[str]", fits: dict[str, str]) -> dict[str, str]:
    def is_a_day(cell: str) -> bool:
        return is_date(cell) and (not fits[cell] or (cell.isdigit() and int(cell) > MOST_YEARS))

    cells = column.drop_duplicates()
    cells = cells[list(map(is_a_day, cells))]
    return dict(zip(cells, read_expiries(list(cells), list(cells.index)), strict=True)) if len(cells) else {}


def _with_numbers(frame: pd.DataFrame, names: Collection[str], separator: str) -> pd.DataFrame:
    """In the named columns, numbers and days are read. Any other cell stays text, and is judged with its own row."""
    used = [i for i, title in enumerate(frame.columns) if title in names]
    fits = {cell: marks_that_fit(cell) for cell in pd.unique(frame.iloc[:, used].to_numpy().ravel())}
    mark = _decimal_mark(fits, separator)
    for i in used:
        column = frame.iloc[:, i]
        read: dict[str, object] = {**_days(column, fits)} if frame.columns[i] == "T" else {}
        for cell in (cell for cell in pd.unique(column) if cell not in read):
            if mark is None and fits[cell] and {".", ","} & {*cell}:
                line = (column == cell).idxmax()
                raise InputError(f"line {line}: in {cell!r}, the mark may be decimal or for thousands; write it as 1.5")
            is_number = (mark or ".") in fits[cell]
            read[cell] = with_a_point(cell, mark or ".") if is_number else np.nan if cell.lower() in MISSING else cell
        frame.isetitem(i, column.map(read).to_numpy())
    return frame.reset_index(drop=True)


def read_cases(path: Path, names: Collection[str]) -> pd.DataFrame:
    """Its header is the line that has the `names`. Raises `InputError` with the file's name and the cause."""
    content = read_bytes(path, MAX_BYTES)
    with naming(path):
        if content.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
            raise InputError("it is an old or encrypted workbook, or an archive; save the sheet as .xlsx or CSV")
        sheets = dict(read_sheets(content)) if content.startswith(b"PK\x03\x04") else {"": content}
        if "" not in sheets and (fault := formula_without_a_result(content)):
            raise InputError(fault)
        texts = {name: Text(one) for name, one in sheets.items()}
        tables = {name: (text, found) for name, text in texts.items() if (found := _header(text, names))}
        if not tables:
            raise InputError(f"no column is named after a constant, T or a state; those are {', '.join(names)}")
        if len(tables) > 1:
            raise InputError(f"the sheets {' and '.join(tables)} each hold cases; keep one")
        ((text, (separator, header)),) = tables.values()
        return _with_numbers(_body(text, separator, header), names, separator)
