"""A table, and its CSV and LaTeX forms. Names that users typed stay text in each."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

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


@dataclass(frozen=True)
class Table:
    name: str
    title: str
    note: str
    header: list[str]
    rows: list[list[str]]

    def for_reading(self) -> "Table":
        """Without the columns that are empty in every row. Files keep them, since programs read those."""
        kept = [i for i in range(len(self.header)) if any(row[i] not in ("", "-") for row in self.rows)]
        return replace(self, header=[self.header[i] for i in kept], rows=[[row[i] for i in kept] for row in self.rows])


def summary(values: Sequence[float | None], scale: float = 100.0) -> str:
    """`mean ± deviation` over seeds, in percent by default."""
    mean, spread = mean_and_spread(values)
    if mean is None:
        return "-"
    return f"{scale * mean:.3g}" if spread is None else f"{scale * mean:.3g} ± {scale * spread:.2g}"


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
    """A `table` environment that needs the booktabs package."""

    def escape(text: str) -> str:
        return text.translate(str.maketrans(_LATEX))

    head, *body = (" & ".join(map(escape, row)) + r" \\" for row in (table.header, *table.rows))
    caption = rf"\caption{{{escape(table.title)}. {escape(table.note)}}}"
    lines = [r"\begin{table}", r"\centering", caption, rf"\begin{{tabular}}{{{'l' * len(table.header)}}}", r"\toprule"]
    return "\n".join([*lines, head, r"\midrule", *body, r"\bottomrule", r"\end{tabular}", r"\end{table}", ""])
