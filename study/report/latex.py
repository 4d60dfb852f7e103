"""A table for a paper. It needs booktabs alone, and fits the text of a 10 pt article in 8 pt type.

Nothing is scaled. Cells wrap at their spaces, columns that still do not fit go to a further block below, with the first
columns repeated, and rows that do not fit a page go to a further table.
"""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from study.report.formats import Figures, Table

# In points: the text's width, the space between two columns, and the most for the columns that are repeated.
TEXT_WIDTH, GAP, KEYS_WIDTH = 340.0, 6.0, 150.0
# A longer word may be broken, and a heading is always wrapped if its cells are narrower.
LONGEST_WORD = 84.0
# Lines of 8 pt type on a page, and the characters in a line of the caption, which is larger.
PAGE_LINES, CAPTION_LINE = 50, 52
# Upper estimates of each character's width in 8 pt Computer Modern.
_WIDTHS = dict.fromkeys(" il.,:;[]'!|", 2.9) | dict.fromkeys("fjrst()-I", 3.5) | dict.fromkeys("0123456789acez/", 4.3)
_WIDTHS |= dict.fromkeys("mwMW%±≤=<>+@#&\\", 8.0)
_UPPER_CASE, _OTHER, _POWER_OF_TEN, _BOLD = 6.8, 4.8, 12.0, 1.17
_EXPONENT = re.compile(r"(?<=\d)e([+-])0*(\d+)")
_ESCAPES = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    **{character: f"{{{character}}}" for character in "[]*"},  # After a line break these would be its options.
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "±": r"$\pm$",
    "≤": r"$\leq$",
    "†": r"$\dagger$",
}


def escaped(text: str) -> str:
    return text.translate(str.maketrans(_ESCAPES))


def _width(text: str) -> float:
    letters = sum(_WIDTHS.get(one, _UPPER_CASE if one.isupper() else _OTHER) for one in text)
    return letters + _POWER_OF_TEN * len(_EXPONENT.findall(text))


def _words(cell: str) -> list[str]:
    """The pieces between which a line may break, with their spaces. An interval or a ± stays whole."""
    if isinstance(cell, Figures):
        return re.findall(r"(?:\[[^\]]*\]|[±≤] \S+|\S+) ?", cell)
    pieces = []
    for word in re.findall(r"\S+ ?", cell):
        pieces += [word] if _width(word) <= LONGEST_WORD else re.findall(r"[^_.]{1,10}[_. ]*|[_. ]", word)
    return pieces


def _cell_width(cell: str, text: str) -> float:
    return _width(text) * (_BOLD if getattr(cell, "strong", False) else 1.0)


def _typeset(cell: str) -> str:
    def piece(word: str) -> str:
        text = escaped(word.rstrip(" "))
        if isinstance(cell, Figures):
            text = _EXPONENT.sub(lambda found: rf"${{\times}}10^{{{found[1].strip('+')}{found[2]}}}$", text)
            text = re.sub(r"(?<![\w{])-(?=\d)", "$-$", text).replace(" ", "~")
        return text + (" " if word.endswith(" ") else r"\allowbreak{}")

    text = "--" if cell == "-" else "".join(map(piece, _words(cell))).removesuffix(r"\allowbreak{}")
    return rf"\textbf{{{text}}}" if getattr(cell, "strong", False) else text


def _lines(cell: str, width: float) -> int:
    count, used = 1, 0.0
    for word in _words(cell):
        if used and used + _cell_width(cell, word.rstrip(" ")) > width:
            count, used = count + 1, 0.0
        used += _cell_width(cell, word)
    return count


@dataclass(frozen=True)
class _Column:
    """Its heading, and then its cells."""

    cells: Sequence[str]

    @property
    def narrowest(self) -> float:
        return max((_cell_width(cell, word.rstrip(" ")) for cell in self.cells for word in _words(cell)), default=0.0)

    @property
    def unwrapped(self) -> float:
        return max(self.narrowest, *(_cell_width(cell, cell) for cell in self.cells[1:]))


def _widths(columns: Sequence[_Column]) -> list[float]:
    """Those that need least to stay on one line get it first. The rest share what is left."""
    widths = [one.narrowest for one in columns]
    spare = TEXT_WIDTH - sum(widths) - GAP * (len(columns) - 1)
    needs = sorted((one.unwrapped - one.narrowest, i) for i, one in enumerate(columns))
    for done, (need, i) in enumerate(needs):
        extra = need if need <= spare else max(spare, 0.0) / (len(needs) - done)
        widths[i] += extra
        spare -= extra
    return widths


def _blocks(table: Table) -> list[list[_Column]]:
    columns = [_Column(cells) for cells in zip(table.header, *table.rows, strict=True)]

    def room(some: Sequence[_Column]) -> float:
        return sum(one.narrowest + GAP for one in some) - GAP

    keys = columns[: min(table.keys, len(columns) - 1)]
    while room(keys) > KEYS_WIDTH + LONGEST_WORD:
        keys.pop()
    blocks: list[list[_Column]] = [[]]
    for column in columns[len(keys) :]:
        if blocks[-1] and room([*keys, *blocks[-1], column]) > TEXT_WIDTH:
            blocks.append([])
        blocks[-1].append(column)
    return [[*keys, *block] for block in blocks]


def _tabulars(table: Table, first_room: int) -> Iterator[tuple[list[str], int]]:
    """Each with the lines that it takes, which is no more than a page has."""
    room = first_room
    for block in _blocks(table):
        widths = _widths(block)
        rows = list(zip(*(one.cells for one in block), strict=True))
        heights = [max(map(_lines, row, widths)) for row in rows]
        head, *body = (
            " & ".join(rf"\raggedright {_typeset(cell)}" for cell in row) + r" \tabularnewline" for row in rows
        )
        layout = "".join(f"p{{{math.ceil(10 * width) / 10}pt}}" for width in widths)
        opening = [rf"\begin{{tabular}}{{@{{}}{layout}@{{}}}}", r"\toprule", head, r"\midrule"]
        closing = [r"\bottomrule", r"\end{tabular}\par\medskip"]
        taken: list[str] = []
        height = heights[0] + 3
        for line, own in zip(body, heights[1:], strict=True):
            if taken and height + own > room:
                yield [*opening, *taken, *closing], height
                taken, height, room = [], heights[0] + 3, PAGE_LINES - 2
            taken.append(line)
            height += own
        yield [*opening, *taken, *closing], height
        room = PAGE_LINES - 2


def to_latex(table: Table) -> str:
    """One `table` environment, or several that share a number."""
    caption = f"{table.title}. {table.note}"
    room = PAGE_LINES - math.ceil(len(caption) / CAPTION_LINE)
    pages: list[list[str]] = [[rf"\caption{{{escaped(caption)}}}", rf"\label{{tab:{table.name}}}"]]
    tabulars: list[list[str]] = [[]]
    for lines, height in _tabulars(table, room):
        if tabulars[-1] and height > room:
            pages.append([r"\addtocounter{table}{-1}", rf"\caption[]{{{escaped(table.title)}, continued.}}"])
            tabulars.append([])
            room = PAGE_LINES - 2
        tabulars[-1] += lines
        room -= height
    style = [r"\smallskip\centering\footnotesize", rf"\setlength{{\tabcolsep}}{{{GAP / 2:g}pt}}"]
    floats = (
        [r"\begin{table}[tp]", *page, *style, *own, r"\end{table}"] for page, own in zip(pages, tabulars, strict=True)
    )
    return "".join("\n".join([*lines, ""]) for lines in floats)
