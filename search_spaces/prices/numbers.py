"""Cells of prices, with either decimal mark."""

import re
from contextlib import suppress

import numpy as np
import pandas as pd

from fbr_core.basics.arrays import Array, Indices
from fbr_core.basics.errors import InputError
from fbr_core.basics.schema import read_number

# Between the cells of a column that is kept as one string.
CELL_END = "\0"
MISSING = {
    "",
    "-",
    "--",
    ".",
    "na",
    "n/a",
    "n.a.",
    "nan",
    "null",
    "none",
    "#n/a",
    "#n/a n/a",
    "#nv",
    "\N{EN DASH}",
    "\N{EM DASH}",
}
_DECORATION = r"[\s'\N{RIGHT SINGLE QUOTATION MARK}$€£¥₹]|^[A-Z]{3}|[A-Z]{3}$|^=?\"|\"$"
_GROUPED = {
    mark: rf"[-+]?[1-9]\d{{0,2}}(?:{re.escape(other)}\d{{2,3}})*{re.escape(other)}\d{{3}}(?:{re.escape(mark)}\d*)?"
    for mark, other in (".,", ",.")
}
_PLAIN = {mark: rf"[-+]?(?:\d+(?:{re.escape(mark)}\d*)?|{re.escape(mark)}\d+)(?:[eE][-+]?\d+)?" for mark in ".,"}


def is_number(cell: str) -> bool:
    text = re.sub(_DECORATION, "", cell).replace("\N{MINUS SIGN}", "-").strip("%()")
    return any(re.fullmatch(f"{_PLAIN[mark]}|{_GROUPED[mark]}", text) for mark in ".,")


def _bare(cell: str) -> str:
    return re.sub(_DECORATION, "", cell).replace("\N{MINUS SIGN}", "-")


def marks_that_fit(cell: str) -> str:
    """The decimal marks under which a cell is a number, or a percentage."""
    text = _bare(cell).removesuffix("%")
    return "".join(mark for mark in ".," if re.fullmatch(f"{_PLAIN[mark]}|{_GROUPED[mark]}", text))


def with_a_point(cell: str, mark: str) -> float:
    text = _bare(cell).replace("," if mark == "." else ".", "").replace(mark, ".")
    return read_number(text.lstrip("0") if text.isdigit() and text.strip("0") else text)


def _decimal_mark(text: pd.Series, cells: pd.Series, separator: str) -> str:
    """The one under which more cells are numbers. Where both fit all, 1,234 must not be guessed at."""
    fits = {mark: text.str.fullmatch(f"{_PLAIN[mark]}|{_GROUPED[mark]}") for mark in ".,"}
    if fits["."].sum() != fits[","].sum():
        return max(fits, key=lambda mark: fits[mark].sum())
    marked = text.str.contains("[.,]")
    # If every cell has the mark, the reading only changes the unit of money, which no estimate depends on.
    if marked.any() and not marked.all() and (separator != "," or text.str.contains(",").any()):
        for mark in ".,":
            plain = text.str.replace("," if mark == "." else ".", "").str.replace(mark, ".")
            if np.abs(np.diff(np.log(pd.to_numeric(plain, errors="coerce").abs().clip(lower=1e-300)))).max() < np.log(
                30
            ):
                return mark
        line = marked.idxmax()
        raise InputError(
            f"line {line}: in {cells[line]!r}, the mark may be decimal or for thousands; "
            "write the prices with a decimal point alone"
        )
    return "."


def _plain_prices(cells: list[str], separator: str) -> Array | None:
    """The usual column, of bare numbers with one clear decimal mark, is read many times faster than the rest."""
    text = CELL_END.join(cells)
    mark = "," if "," in text else "."
    # Unless a mark is followed by other than three digits somewhere, it may be one for thousands.
    if mark in text and (separator, mark) != (",", ".") and not re.search(rf"\{mark}(?!\d{{3}}(?!\d))", text):
        return None
    if mark == ",":
        cells = [] if "." in text else text.replace(",", ".").split(CELL_END)
    with suppress(ValueError):
        prices = np.array([cell or "nan" for cell in cells], dtype=float)
        if cells and not np.isinf(prices).any() and "_" not in text:
            return prices
    return None


def read_prices(name: str, column: list[str], lines: Indices, separator: str) -> Array:
    """One stock's column. Gaps become NaN; anything else that is no price raises `InputError`."""
    if (quick := _plain_prices(column, separator)) is not None:
        return quick
    column = ["" if cell.lower() in MISSING else cell for cell in column]
    if (quick := _plain_prices(column, separator)) is not None:
        return quick
    cells = pd.Series(column, lines, dtype=object)
    text = cells[cells != ""].str.replace(re.compile(_DECORATION), "", regex=True).str.replace("\N{MINUS SIGN}", "-")
    if text.str.endswith("%").any():
        raise InputError(f"{name} holds percentages, so these look like returns; give the prices themselves")
    mark = _decimal_mark(text, cells, separator)
    plain = text.str.replace("," if mark == "." else ".", "").str.replace(mark, ".")
    prices = plain.where(text.str.fullmatch(f"{_PLAIN[mark]}|{_GROUPED[mark]}").astype(bool)).astype(float)
    if (bad := ~np.isfinite(prices)).any():
        raise InputError(f"line {bad.idxmax()}: {name} has {cells[bad.idxmax()][:40]!r}, which is not a price")
    return prices.reindex(cells.index).to_numpy()
