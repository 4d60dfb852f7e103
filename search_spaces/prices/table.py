"""A price file as a table: a row for each date, in order, and a column for each stock."""

import warnings
from collections import Counter
from pathlib import Path

import pandas as pd

from fbr_core.errors import InputError
from fbr_core.problems.keys import MAX_STOCKS
from search_spaces.prices.dates import read_dates
from search_spaces.prices.layout import read_cells
from search_spaces.prices.numbers import read_prices
from search_spaces.text import decode, reading

MAX_BYTES = 512 * 2**20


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
    with reading(path, MAX_BYTES) as content:
        if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
            raise InputError("it is a workbook or an archive; save the sheet as CSV")
        text, guessed = decode(content)
        dates, cells, separator = read_cells(text)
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
    return prices[~prices.index.duplicated()].sort_index()
