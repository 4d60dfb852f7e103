"""The panel of a figure that shows where each action is taken."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, to_rgba
from matplotlib.patches import Patch

from fbr_core.basics.arrays import Array, Indices
from fbr_core.basics.drawing import COLOURS, literal
from fbr_core.formulas.control.date_rule import WAIT
from fbr_core.formulas.plots.controls import DATES, NOT_COVERED
from fbr_core.formulas.results.solution import FormulaSolution

UNKNOWN = WAIT - 1
MOST_MODES = 24


def choices_at(solution: FormulaSolution, time: float, states: Array) -> Indices:
    states = solution.scheme.bounds.inside(states)
    known = solution.reliable(np.full(states.shape[1], time), states)
    return np.where(known, np.maximum(solution.choices(time, states).choice, WAIT), UNKNOWN)


def draw_choices(axis: Axes, solution: FormulaSolution, across: Array, up: Array, choices: Indices) -> None:
    """`choices` has a row for each place of `up`."""
    names = ["not covered", "wait", "stop", *(one.name for one in solution.system.transitions.actions)]
    shades = [
        to_rgba(NOT_COVERED),
        to_rgba("white"),
        *(to_rgba(COLOURS[i % len(COLOURS)], 0.45) for i in range(len(names) - 2)),
    ]
    codes = choices.reshape(len(up), len(across)) - UNKNOWN
    axis.pcolormesh(across, up, codes, cmap=ListedColormap(shades), vmin=-0.5, vmax=len(names) - 0.5, rasterized=True)
    keys = [Patch(facecolor=shades[i], edgecolor="grey", label=literal(names[i])) for i in np.unique(codes)]
    axis.legend(handles=keys, fontsize=9)


def draw_by_mode(axis: Axes, solution: FormulaSolution, time: float, line: Array, ticks: Array) -> None:
    """A band for each value of the discrete states."""
    system, discrete = solution.system, solution.system.discrete
    modes = discrete.some_modes(MOST_MODES)
    states = discrete.in_modes(np.tile(line[: system.continuous], len(modes)), modes.repeat(len(ticks)))
    draw_choices(axis, solution, ticks, np.arange(len(modes), dtype=float), choices_at(solution, time, states))
    values = states[discrete.rows, :: len(ticks)].T
    labels = [
        ", ".join(f"{one.shown(value)}".removesuffix(".0") for one, value in zip(discrete.each, row, strict=True))
        for row in values
    ]
    axis.set_yticks(range(len(modes)), map(literal, labels))


def draw_by_time(axis: Axes, solution: FormulaSolution, begin: float, line: Array, ticks: Array) -> None:
    """At even times where one may act at any time, and else on the dates, each with the stretch around it."""
    system, timeline = solution.system, solution.scheme.timeline
    last = begin + solution.scheme.bounds.span if system.perpetual else system.T
    dates = np.linspace(begin, last, DATES + 1)[:-1]
    if not (timeline.free_actions(last) or timeline.free_from < last):
        own = np.unique([*timeline.exercise, *timeline.actions])
        dates = own[own >= begin][:: len(own) // DATES + 1] if (own >= begin).sum() > 1 else np.union1d(dates, own)
    choices = np.transpose([choices_at(solution, date, line) for date in dates.tolist()])
    draw_choices(axis, solution, dates, ticks, choices)
