"""A table, the figures in its cells, and its CSV form. Names that users typed stay text."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

from study.search.statistics import mean_and_spread
from study.storage.rows import to_csv

BLANK = ("", "-")


class Figures(str):
    """A cell that people read as one text, such as `3.1 ± 0.2`, and that a CSV file spreads over columns.

    Each key of `parts` is added to the column's heading. A `strong` one is the best of its kind.
    """

    parts: dict[str, object]
    strong: bool

    def __new__(cls, text: str, parts: Mapping[str, object], digits: int = 6, strong: bool = False) -> Self:
        cell = super().__new__(cls, text)
        cell.parts = {key: float(f"{one:.{digits}g}") if isinstance(one, float) else one for key, one in parts.items()}
        cell.strong = strong
        return cell


def _parts(cell: str) -> dict[str, object]:
    parts = cell.parts if isinstance(cell, Figures) else {"": cell}
    return {key: one for key, one in parts.items() if one not in (None, *BLANK)}


@dataclass(frozen=True)
class Table:
    """Its first `keys` columns say what a row is about. `csv` replaces the CSV form that its cells would give."""

    name: str
    title: str
    note: str
    header: list[str]
    rows: list[list[str]]
    keys: int = 1
    csv: str | None = None

    def for_reading(self) -> "Table":
        """Without the columns that are empty, or the same in every row. The note says what those have."""
        cells = [{row[i] for row in self.rows} for i in range(len(self.header))]
        filled = [i for i, own in enumerate(cells) if own - set(BLANK)]
        varying = [i for i in filled if len(cells[i]) > 1]
        kept = varying if len(varying) > 1 else filled
        same = "; ".join(f"{self.header[i]} is {self.rows[0][i]}" for i in filled if i not in kept)
        return replace(
            self,
            note=self.note + f" In every row, {same}." * bool(same),
            header=[self.header[i] for i in kept],
            rows=[[row[i] for i in kept] for row in self.rows],
            keys=sum(i < self.keys for i in kept),
        )

    def as_csv(self) -> str:
        """With one number in a cell, and no empty column."""
        if self.csv is not None:
            return self.csv
        cells = [list(map(_parts, row)) for row in self.rows]
        columns = [(i, key) for i in range(len(self.header)) for key in {k: 0 for row in cells for k in row[i]}]
        header = [f"{self.header[i]} {key}".strip() for i, key in columns]
        return to_csv(header, [[row[i].get(key) for i, key in columns] for row in cells])


def number(value: float, digits: int = 3) -> str:
    """With an exponent only where it is very small or very large."""
    short = float(f"{value:.{digits}g}")
    return f"{short:.0f}" if 100 <= abs(short) < 1e6 else f"{short:.{digits}g}"


def summary(values: Sequence[float | None], scale: float = 100.0) -> str:
    """`mean ± deviation` over seeds, in percent by default."""
    mean, spread = mean_and_spread(values)
    if mean is None:
        return "-"
    if spread is None:
        return Figures(number(scale * mean), {"": scale * mean})
    spread = 0.0 if spread < 1e-12 * abs(mean) else spread  # That is rounding.
    return Figures(f"{number(scale * mean)} ± {number(scale * spread, 2)}", {"": scale * mean, "sd": scale * spread})


def between(mean: float, low: float, high: float) -> str:
    """Shares, in per cent."""
    parts = {"": 100 * mean, "low": 100 * low, "high": 100 * high}
    return Figures("{} [{}, {}]".format(*map(number, parts.values())), parts)


def with_interval(mean: float | None, margin: float | None) -> str:
    """Of an error, which is never negative."""
    return summary([mean]) if mean is None or not margin else between(mean, max(mean - margin, 0), mean + margin)


def as_printed(text: str) -> str:
    """A published figure, with or without a deviation."""
    return Figures(text, dict(zip(("", "sd"), text.split(" ± "), strict=False)))
