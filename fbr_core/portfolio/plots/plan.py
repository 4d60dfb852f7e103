"""A plan in one figure: when to stop, what to hold and spend, and what following it is like."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, MaxNLocator, PercentFormatter

from fbr_core.basics.arrays import Array
from fbr_core.basics.drawing import COLOURS, MOST_CASES, literal, tidy
from fbr_core.basics.errors import InputError
from fbr_core.portfolio.answers.points import Points
from fbr_core.portfolio.answers.solution import PortfolioSolution
from fbr_core.portfolio.checks.outlook import Outlook, simulate_outlook, usual_paths

TIMES, WEALTHS = 41, 120
MOST_STOCKS_DRAWN = 5
FONT = 11


@dataclass(frozen=True)
class _Case:
    label: str
    colour: str
    solution: PortfolioSolution
    points: Points
    outlook: Outlook


def _money(amount: float, _: object = None) -> str:
    for size, word in ((1e9, " bn"), (1e6, " m"), (1e3, " k")):
        if abs(amount) >= size:
            return f"{amount / size:,.4g}{word}"
    return f"{amount:.4g}"


def _wealth_range(solutions: list[PortfolioSolution], time: float, start: float | None) -> tuple[float, float]:
    """From near the floor to past the first boundary, as far as every solution answers."""
    floor = max(float(one.problem.floor(time)) for one in solutions)
    usual = np.concatenate([one.problem.default_wealth() for one in solutions])
    least = max(float(one.problem.stopping_floor(time)) for one in solutions)
    low = 0.0 if floor < 0 or solutions[0].problem.leverage is not None else floor + 0.02 * (usual.max() - floor)
    edges = [edge for one in solutions for edge in one.boundaries(time) if edge - least < 20 * (usual.max() - least)]
    high = least + 1.4 * (max(edges) - least) if edges and max(edges) > low else usual.max()
    if start is not None:
        low, high = min(low, start), max(high, start + 0.1 * (start - low))
    low, high = (
        max(low, *(one.wealth_range[0] for one in solutions)),
        min(high, *(one.wealth_range[1] for one in solutions)),
    )
    if not low < high:
        low, high = max(one.wealth_range[0] for one in solutions), min(one.wealth_range[1] for one in solutions)
    if not low < high:
        raise InputError("there is no range of wealth to draw; train the model for a lowest and a highest --wealth")
    return max(low, floor + 1e-3 * (high - floor)), high


def _usual_start(cases: list[Points]) -> float:
    """A round wealth at which every case still waits, if there is one, since only then is there an outlook to draw."""
    wealth, waits = cases[0].wealth, ~np.any([one.stop for one in cases], axis=0)
    among = wealth[waits] if waits.sum() > 4 else wealth
    return round(float(among[round(0.4 * len(among))]), 1 - int(np.floor(np.log10(np.ptp(among)))))


def _boundary(axis: Axes, case: _Case, time: float, shade: bool, top: float) -> None:
    solution, problem = case.solution, case.solution.problem
    # Boundaries move fastest just before T.
    span = min(problem.T - time, problem.span)
    times = time + span * (1 - np.linspace(1, 0.02, TIMES) ** 2)
    found = [solution.boundaries(one) for one in times]
    edges = np.full((TIMES, max(map(len, found))), np.nan)
    for row, wealth in zip(edges, found, strict=True):
        row[: len(wealth)] = wealth
    axis.plot(times, edges, color=case.colour, linewidth=2)
    for i in range(TIMES - 1) if shade else ():
        # Each strip runs from one date to the next, and is level where a boundary begins or ends in it.
        pair = found[i], found[i + 1] if len(found[i + 1]) == len(found[i]) else found[i]
        levels = np.array([[float(problem.floor(times[i])), *np.minimum(one, top), top] for one in pair]).T
        for low, high in pairwise(levels):
            inside = np.clip([low[0], high[0]], *solution.wealth_range)
            if inside[0] < inside[1] and solution.evaluate(times[i], inside.mean()).stop:
                axis.fill_between(times[i : i + 2], low, high, color=case.colour, alpha=0.15, lw=0, antialiased=False)


def _against_wealth(axis: Axes, points: Points, values: Array, **style: object) -> None:
    """A line that is broken where the stop call changes, since holdings and spending jump there."""
    jumps = np.flatnonzero(np.diff(points.stop)) + 1
    axis.plot(np.insert(points.wealth, jumps, np.nan), np.insert(values, jumps, np.nan), linewidth=2, **style)  # type: ignore[arg-type]


def _holdings(axis: Axes, cases: list[_Case]) -> None:
    for case in cases:
        _against_wealth(
            axis, case.points, case.points.holding, color=case.colour, label="all stocks" if case is cases[0] else ""
        )
        if case.points.hedge is not None:
            label = "hedge against the drift" if case is cases[0] else ""
            _against_wealth(axis, case.points, case.points.hedge, color=case.colour, linestyle="--", label=label)
    names, points = cases[0].solution.problem.market.names, cases[0].points
    title = None
    if len(cases) == 1 and len(names) > 1:
        largest = np.sort(np.argsort(-np.abs(points.holdings).max(axis=0))[:MOST_STOCKS_DRAWN])
        for stock, colour in zip(largest, COLOURS[1:], strict=False):
            _against_wealth(
                axis, points, points.holdings[:, stock], color=colour, label=literal(names[stock]), alpha=0.8
            )
        title = f"{len(largest)} largest of {len(names)}" if len(largest) < len(names) else None
    if len(labelled := axis.get_legend_handles_labels()[0]) > 1:
        # The legend gets a strip of its own above the lines.
        (low, high), columns = axis.get_ylim(), 2 + (points.hedge is None)
        axis.set_ylim(top=high + 0.15 * (high - min(low, 0)) * (-(-len(labelled) // columns) + bool(title)))
        axis.legend(loc="upper left", ncols=columns, fontsize=FONT - 2, title=title, title_fontsize=FONT - 2)


def _outlook(axes: Mapping[str, Axes], case: _Case, alone: bool) -> None:
    outlook = case.outlook
    # All who are left stop at T, so the curve ends with those who stopped of their own accord.
    times = np.unique(np.minimum(outlook.times, case.solution.problem.T))
    stopped = np.minimum(outlook.stopped[: len(times)], outlook.stopped_early)
    axes["C"].plot(times, stopped, color=case.colour, linewidth=2, clip_on=False)
    for name, rows in (("W", outlook.wealth), ("P", outlook.spending)):
        if rows:
            lowest, lower, median, upper, highest = rows
            axes[name].plot(outlook.times, median, color=case.colour, linewidth=2)
            for band in [(lower, upper), (lowest, highest)][: 1 + alone]:
                axes[name].fill_between(outlook.times, *band, color=case.colour, alpha=0.16, linewidth=0)


def draw_plan(solutions: Mapping[str, PortfolioSolution], time: float, start: float | None) -> Figure:
    if len(solutions) > MOST_CASES:
        raise InputError(f"a plot overlays at most {MOST_CASES} cases, got {len(solutions)}")
    first = next(iter(solutions.values()))
    if len({one.problem.objective.words for one in solutions.values()}) > 1:
        raise InputError("the cases of a plot must be of one kind")
    for one in solutions.values():
        if one.problem.valid_times(np.array([time]))[0] == one.problem.T:
            raise InputError(f"there is no plan left to draw at the last date, T = {one.problem.T:g}")
    words, spends, alone = first.problem.objective.words, first.problem.objective.spends, len(solutions) == 1
    low, high = _wealth_range(list(solutions.values()), time, start)
    wealth = np.linspace(low, high, WEALTHS)
    points = [one.evaluate(time, wealth) for one in solutions.values()]
    start = _usual_start(points) if start is None else start
    cases = [
        _Case(label, colour, one.unvetted(), own, simulate_outlook(one.unvetted(), time, start, usual_paths(one), 0))
        for (label, one), own, colour in zip(solutions.items(), points, COLOURS, strict=False)
    ]
    figure = Figure(figsize=(11.5 if spends else 10, 6.4), layout=ConstrainedLayoutEngine(w_pad=0.1, h_pad=0.1))
    layout = ["BHS", "CWP"] if spends else ["BH", "CW"]
    axes = figure.subplot_mosaic([list(row) for row in layout])
    for case in cases:
        _boundary(axes["B"], case, time, alone, high)
        _outlook(axes, case, alone)
        if case.points.consumption is not None:
            _against_wealth(axes["S"], case.points, case.points.consumption, color=case.colour)
    _holdings(axes["H"], cases)
    now = "now" if time == 0 else f"in year {time:g}"
    years = "years from now"
    bands = f"{years};\nmedian, middle 50 %" + (", 90 %" if alone else "")
    proviso = ", if the drift is as now" if first.problem.drift.moves else ""
    labels = {
        "B": (f"When to {words.stop}{proviso}", years, "wealth"),
        "H": (f"What to hold {now}", "wealth", "money in stocks"),
        "S": (f"What to spend {now}", "wealth", "spending a year"),
        "C": (f"Chance of having {words.stopped}", f"{years},\nstarting with wealth {_money(start)}", ""),
        "W": ("Wealth along the way", bands, "wealth"),
        "P": ("Spending along the way", bands, "spending a year"),
    }
    for name, axis in axes.items():
        title, across, up = labels[name]
        tidy(axis)
        axis.set_title(title, fontsize=FONT + 1, fontweight="bold", loc="left")
        axis.set_xlabel(across, fontsize=FONT)
        axis.set_ylabel(up, fontsize=FONT)
        axis.yaxis.set_major_formatter(PercentFormatter(1.0) if name == "C" else FuncFormatter(_money))
        axis.xaxis.set(major_formatter=FuncFormatter(_money), major_locator=MaxNLocator(5, steps=[1, 2, 5, 10]))
        axis.margins(x=0)
    axes["C"].set_ylim(0, 1)
    for name in axes.keys() & {"H", "S", "P"}:
        axes[name].set_ylim(bottom=min(axes[name].get_ylim()[0], 0))
    last = max(min(case.outlook.times[-1], case.solution.problem.T) for case in cases)
    axes["B"].set(ylim=(low, high), xlim=(time, last))
    _explain_boundary(axes["B"], cases, low, high)
    if not alone:
        lines = [Line2D([], [], color=case.colour, linewidth=2, label=literal(case.label)) for case in cases]
        figure.legend(handles=lines, loc="outside upper center", ncols=min(len(cases), 3), fontsize=FONT, frameon=False)
    return figure


def _explain_boundary(axis: Axes, cases: list[_Case], low: float, high: float) -> None:
    words = cases[0].solution.problem.objective.words
    drawn = np.concatenate([[], *(np.asarray(line.get_ydata()) for line in axis.lines)])
    stops = np.concatenate([case.points.stop for case in cases])
    if not ((drawn > low) & (drawn < high)).any():
        text = f"At this wealth, {words.stop} at once" if stops.all() else f"At this wealth, {words.go_on} to the end"
        axis.text(0.5, 0.5, text, transform=axis.transAxes, ha="center", fontsize=FONT)
    elif len(cases) == 1:
        keys = [
            Patch(color=cases[0].colour, alpha=0.15, label=words.stop),
            Patch(facecolor="white", edgecolor="grey", label=words.go_on),
        ]
        axis.legend(handles=keys, fontsize=FONT - 1, loc="lower left")
    else:
        rich = all(case.points.stop[-1] and not case.points.stop[0] for case in cases)
        text = f"{words.stop.capitalize()} above the line" if rich else "The call changes at each line"
        axis.legend(handles=[], title=text, title_fontsize=FONT - 1, loc="best", framealpha=0.7)
