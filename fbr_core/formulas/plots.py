"""One figure for a problem in formulas: the value beside the payoff, where to stop, and the outlook."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import PercentFormatter

from fbr_core.basics.arrays import Array
from fbr_core.basics.drawing import COLOURS, MOST_CASES, literal, tidy
from fbr_core.basics.errors import InputError
from fbr_core.formulas.answers.outlook import simulate_outlook
from fbr_core.formulas.answers.solution import FormulaSolution
from fbr_core.formulas.language.tree import evaluate

POINTS, DATES, PATHS = 480, 120, 2000


class Shown(NamedTuple):
    """A case, with the time and the state from which it is drawn."""

    label: str
    solution: FormulaSolution
    time: float
    start: Array


class _Direction(NamedTuple):
    """An axis of the figure. It moves the states in `rows` together, through the columns of `values`."""

    label: str
    rows: slice
    values: Array

    @property
    def ticks(self) -> Array:
        return self.values.mean(axis=0)


def _next_choice(solution: FormulaSolution, time: float) -> float:
    """The first time from this one at which one may stop before T; or this one if there is none."""
    timeline = solution.motion.timeline
    later = [one for one in (max(time, timeline.free_from), *timeline.exercise) if time <= one < solution.system.T]
    return float(min(later, default=time))


def _direction(cases: list[Shown], label: str, rows: slice) -> _Direction:
    """Across where most paths go, and with one state as far as the boundaries."""
    spans = []
    for _, solution, time, start in cases:
        reach, motion = solution.problem.reach, solution.motion
        marks = [start[:, None]]
        if len(start) == 1:
            marks.append(solution.switches(_next_choice(solution, time), start, np.ones(1, dtype=bool)))
        places = np.hstack([reach.near.T, motion.charts.place(motion.bounds.inside(np.hstack(marks)))])
        if solution.system.endless:
            places = np.hstack([reach.box.T, places[:, 2:]])
        margin = np.minimum(0.3 * reach.deviation, 0.1 * np.ptp(places, axis=1) + 0.03 * reach.deviation)
        ends = motion.charts.state(np.column_stack([places.min(axis=1) - margin, places.max(axis=1) + margin]))
        # On an even axis, a long upper tail would hide everything else.
        marked = np.hstack([*marks, solution.system.hull.T])
        room = 1.5 * np.maximum(np.ptp(marked, axis=1), motion.bounds.scale)
        ends = np.clip(ends, (marked.min(axis=1) - room)[:, None], (marked.max(axis=1) + room)[:, None])
        spans.append(motion.bounds.inside(np.clip(ends, *solution.system.barriers[..., None]))[rows])
    return _Direction(label, rows, np.linspace(np.min(spans, axis=0)[:, 0], np.max(spans, axis=0)[:, 1], POINTS).T)


def _directions(cases: list[Shown]) -> list[_Direction]:
    """The first two states. A vector of more than two is one direction."""
    system = cases[0].solution.system
    if system.count == 2:
        return [_direction(cases, label, slice(i, i + 1)) for i, label in enumerate(system.labels)]
    names = [f"mean of {one.name}, all moved together" if one.leaf.size > 1 else one.name for one in system.states]
    return [_direction(cases, name, one.rows) for name, one in zip(names[:2], system.states, strict=False)]


def _value(axis: Axes, case: Shown, across: _Direction, colour: str, alone: bool) -> None:
    solution, system, time = case.solution, case.solution.system, np.full(POINTS, case.time)
    states = case.start[:, None].repeat(POINTS, axis=1)
    states[across.rows] = across.values
    states = solution.motion.bounds.inside(states)
    value = np.where(solution.reliable(time, states), solution.values(time, states), np.nan)
    axis.plot(across.ticks, system.sign * value, color=colour, linewidth=2, label=literal(case.label or "value"))
    label = "payoff of stopping" if system.contract.has_payoff else "paid at T"
    label += " now" * bool(solution.motion.timeline.may_stop(case.time))
    paid, named = system.sign * evaluate(system.paid, time, states), alone or colour == COLOURS[0]
    axis.plot(across.ticks, paid, "--", linewidth=1, color="black" if alone else colour, label=label if named else None)


def _on_dates(axis: Axes, case: Shown, direction: _Direction, colour: str) -> None:
    """With one direction and fixed dates: a bar on each date, over the states at which one stops."""
    solution, states = case.solution, case.start[:, None].repeat(POINTS, axis=1)
    states[direction.rows] = direction.values
    dates = solution.motion.timeline.exercise
    dates = dates[(dates >= case.time) & (dates < solution.system.T)]
    for date in dates[:: -(len(dates) // -DATES) or 1]:
        time, inside = np.full(POINTS, date), solution.motion.bounds.inside(states)
        stops = solution.stops(time, inside) & solution.reliable(time, inside)
        axis.plot(
            time, np.where(stops, direction.ticks, np.nan), color=colour, alpha=0.6, linewidth=2, solid_capstyle="butt"
        )
    axis.plot(case.time, case.start[direction.rows].mean(), "o", color="black", markersize=4, clip_on=False)
    axis.set(xlim=(case.time, solution.system.T), ylim=direction.ticks[[0, -1]])


def _region(axis: Axes, case: Shown, directions: list[_Direction], last: float, colour: str, alone: bool) -> bool:
    """Over two states, or over time and one. Returns whether any of it lies beyond what the solution covers."""
    solution, (first, *others) = case.solution, directions
    if not others and len(solution.motion.timeline.exercise):
        _on_dates(axis, case, first, colour)
        return False
    dates = last - (last - case.time) * np.linspace(1, 1e-3, DATES) ** 2
    across, up = (first.ticks, others[0].ticks) if others else (dates, first.ticks)
    column, row = (one.ravel() for one in np.meshgrid(np.arange(len(across)), np.arange(len(up))))
    states = case.start[:, None].repeat(len(row), axis=1)
    for direction, index in zip(directions, (column, row) if others else (row,), strict=True):
        states[direction.rows] = direction.values[:, index]
    time = np.full(len(row), _next_choice(solution, case.time)) if others else dates[column]
    states = solution.motion.bounds.inside(states)
    unknown = ~solution.reliable(time, states).reshape(len(up), -1)
    stops = np.ma.array(solution.stops(time, states).reshape(unknown.shape).astype(float), mask=unknown)
    if alone:
        axis.contourf(across, up, stops, [0.5, 1.5], colors=[colour], alpha=0.2)
        axis.contourf(across, up, unknown.astype(float), [0.5, 1.5], colors=["0.9"])
    if stops.min() < stops.max():
        axis.contour(across, up, stops, [0.5], colors=[colour], linewidths=2)
    start = [case.start[one.rows].mean() for one in directions]
    axis.plot(*(start if others else [case.time, *start]), "o", color="black", markersize=4, clip_on=False)
    axis.set(xlim=across[[0, -1]], ylim=up[[0, -1]])
    return bool(unknown.any())


def draw_cases(cases: list[Shown]) -> Figure:
    first, alone = cases[0], len(cases) == 1
    if len(cases) > MOST_CASES:
        raise InputError(f"a plot overlays at most {MOST_CASES} cases, got {len(cases)}")
    if any(case.solution.system.labels != first.solution.system.labels for case in cases):
        raise InputError("the cases of a plot must have the same states")
    outlooks = [simulate_outlook(case.solution, case.time, case.start, PATHS, 0) for case in cases]
    cases = [
        case._replace(
            solution=case.solution.covering(
                np.array([case.time]), case.solution.motion.bounds.inside(case.start[:, None])
            )
        )
        for case in cases
    ]
    figure, directions, unknown = Figure(figsize=(11, 3.7), layout="constrained"), _directions(cases), False
    value, region, chance = figure.subplots(1, 3)
    for case, outlook, colour in zip(cases, outlooks, COLOURS, strict=False):
        _value(value, case, directions[0], colour, alone)
        unknown |= _region(region, case, directions, outlook.times[-1], colour, alone)
        # All who are left stop at T, so the curve ends with those who stopped of their own accord.
        stopped = [*outlook.stopped[:-1], min(outlook.stopped[-1], outlook.stopped_early)]
        chance.plot(outlook.times, stopped, color=colour, linewidth=2, clip_on=False)
    now, (across, *up) = f"at time {first.time:g}", [one.label for one in directions]
    for axis, title, labels in (
        (value, f"{'Value' if first.solution.system.sign > 0 else 'Cost'} {now}", (across, "")),
        (
            region,
            f"Where to stop at time {_next_choice(first.solution, first.time):g}" if up else "When to stop",
            (across, *up) if up else ("time", across),
        ),
        (chance, "Chance of having stopped", (f"time, from {first.solution.system.place(first.start, 2)}", "")),
    ):
        tidy(axis)
        axis.set_title(title, fontweight="bold", loc="left")
        axis.set(xlabel=labels[0], ylabel=labels[1])
        axis.margins(x=0)
    if alone and first.solution.system.contract.barriers:
        chance.text(0.04, 0.92, f"knocked out by T: {outlooks[0].knocked_out:.0%}", transform=chance.transAxes)
    if not first.solution.system.contract.has_payoff:
        region.text(0.5, 0.75, "There is no stopping.", ha="center", transform=region.transAxes)
    chance.set_ylim(0, 1)
    chance.yaxis.set_major_formatter(PercentFormatter(1.0))
    value.legend(fontsize=9)
    keys = [Patch(color=COLOURS[0], alpha=0.2, label="stop"), Patch(facecolor="white", edgecolor="grey", label="wait")]
    if alone and first.solution.system.contract.has_payoff:
        region.legend(handles=keys + [Patch(color="0.9", label="not covered")] * unknown, fontsize=9)
    return figure
