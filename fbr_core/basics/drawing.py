"""What the figures share."""

import io
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

# Okabe and Ito's palette with a grey and three of Tol's colours, which readers with colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#882255", "#666666", "#999933", "#332288")
# A plot overlays so many solutions.
MOST_CASES = 6
REFERENCE: dict[str, Any] = {"color": "black", "linewidth": 1.0, "zorder": 5}


@dataclass(frozen=True)
class Picture:
    name: str
    title: str
    note: str
    figure: Figure


def render(figure: Figure, file_format: str) -> bytes:
    content = io.BytesIO()
    with rc_context({"pdf.fonttype": 42}):  # Journals refuse Matplotlib's usual fonts, of Type 3.
        figure.savefig(content, format=file_format, dpi=120)
    return content.getvalue()


def tidy(axis: Axes) -> None:
    axis.spines[["top", "right"]].set_visible(False)
    axis.grid(alpha=0.25)


def panels(count: int, most_columns: int = 2, height: float = 3.3) -> tuple[Figure, list[Axes]]:
    columns = min(count, most_columns)
    rows = -(-count // columns)
    figure = Figure(figsize=(9.6 if columns > 1 else 6.6, rows * height), layout="constrained")
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for axis in axes:
        tidy(axis)
    return figure, axes


def legend(axis: Axes, **style: object) -> None:
    """Of what can be seen: a line with no finite point gets no entry."""
    entries = [
        (handle, label)
        for handle, label in zip(*axis.get_legend_handles_labels(), strict=True)
        if not isinstance(handle, Line2D) or np.isfinite(handle.get_xydata()).all(axis=1).any()
    ]
    if entries:
        axis.legend(*zip(*entries, strict=True), **style)


def legend_below(axis: Axes) -> None:
    legend(axis, loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=3, fontsize=8, frameon=False)


def literal(name: str) -> str:
    """Matplotlib reads $ as mathematics, and hides legend entries that start with _."""
    return (" " if name.startswith("_") else "") + name.replace("$", r"\$")


def band(axis: Axes, x: ArrayLike, by_seed: ArrayLike, label: str, colour: str) -> None:
    """The mean over seeds, in a band from the lowest to the highest."""
    values = np.ma.masked_invalid(np.array(by_seed, dtype=float))
    mean = values.mean(axis=0)
    marker = "." if mean.count() < 3 else ""  # A lone point makes no line.
    axis.plot(x, mean, color=colour, label=literal(label), linewidth=1.4, marker=marker)
    axis.fill_between(x, values.min(axis=0), values.max(axis=0), color=colour, alpha=0.18, linewidth=0)
