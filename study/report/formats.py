"""A table, and its CSV and LaTeX forms. Names that users typed stay text in each."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

from study.search.statistics import mean_and_spread

_HARMLESS = re.compile(r"-(\d+(\.\d+)?(e[+-]?\d+)?)?")
_LATEX = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    **{character: f"{{{character}}}" for character in "[]*"},  # After a line break these would be its options.
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "±": r"$\pm$",
}


class Figures(str):
    """A cell that people read as one text, such as `3.1 ± 0.2`, and that a CSV file spreads over columns.

    Each key of `parts` is added to the column's heading.
    """

    parts: dict[str, object]

    def __new__(cls, text: str, parts: dict[str, object]) -> Self:
        cell = super().__new__(cls, text)
        cell.parts = {key: float(f"{one:.6g}") if isinstance(one, float) else one for key, one in parts.items()}
        return cell


def _parts(cell: str) -> dict[str, object]:
    parts = cell.parts if isinstance(cell, Figures) else {"": cell}
    return {key: one for key, one in parts.items() if one not in (None, "", "-")}


@dataclass(frozen=True)
class Table:
    name: str
    title: str
    note: str
    header: list[str]
    rows: list[list[str]]

    def for_reading(self) -> "Table":
        """Without the columns that are empty in every row."""
        kept = [i for i in range(len(self.header)) if any(row[i] not in ("", "-") for row in self.rows)]
        return replace(self, header=[self.header[i] for i in kept], rows=[[row[i] for i in kept] for row in self.rows])

    def as_csv(self) -> str:
        """With one number in a cell, and no empty column."""
        cells = [list(map(_parts, row)) for row in self.rows]
        columns = [(i, key) for i in range(len(self.header)) for key in {k: 0 for row in cells for k in row[i]}]
        header = [f"{self.header[i]} {key}".strip() for i, key in columns]
        return to_csv(header, [[row[i].get(key) for i, key in columns] for row in cells])


def summary(values: Sequence[float | None], scale: float = 100.0) -> str:
    """`mean ± deviation` over seeds, in percent by default."""
    mean, spread = mean_and_spread(values)
    if mean is None:
        return "-"
    if spread is None:
        return Figures(f"{scale * mean:.3g}", {"": scale * mean})
    spread = 0.0 if spread < 1e-12 * abs(mean) else spread  # That is rounding.
    return Figures(f"{scale * mean:.3g} ± {scale * spread:.2g}", {"": scale * mean, "sd": scale * spread})


def as_printed(text: str) -> str:
    """A published figure, with or without a deviation."""
    return Figures(text, dict(zip(("", "sd"), text.split(" ± "), strict=False)))


def _as_text(cell: object) -> object:
    """A spreadsheet would run text that starts like a formula. A negative number and a lone dash are harmless."""
    if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) and not _HARMLESS.fullmatch(cell):
        return f"'{cell}"
    return cell


def to_csv(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([_as_text(cell) for cell in row] for row in (header, *rows))
    return text.getvalue()


def to_latex(table: Table) -> str:
    """A `table` environment that needs the booktabs package. With graphicx too, a wide one shrinks to fit."""

    def escape(text: str) -> str:
        return text.translate(str.maketrans(_LATEX))

    head, *body = (" & ".join(map(escape, row)) + r" \\" for row in (table.header, *table.rows))
    caption = rf"\caption{{{escape(table.title)}. {escape(table.note)}}}"
    tabular = [
        rf"\begin{{tabular}}{{{'l' * len(table.header)}}}",
        r"\toprule",
        head,
        r"\midrule",
        *body,
        r"\bottomrule",
    ]
    fitted = [
        r"\providecommand{\resizebox}[3]{#3}",
        r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
    ]
    lines = [r"\begin{table}", r"\centering", caption, rf"\label{{tab:{table.name}}}", *fitted, *tabular]
    return "\n".join([*lines, r"\end{tabular}}", r"\end{table}", ""])
