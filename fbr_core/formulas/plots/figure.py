"""One figure for a problem in formulas: the value beside the payoff, any controls, where to stop, and the outlook."""

import math
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import PercentFormatter

from fbr_core.basics.arrays import Array
from fbr_core.basics.drawing import COLOURS, MOST_CASES, literal, tidy
from fbr_core.basics.errors import InputError
from fbr_core.formulas.language.tree import evaluate
from fbr_core.formulas.plots.actions import choices_at, draw_by_mode, draw_by_time, draw_choices
from fbr_core.formulas.plots.controls import NOT_COVERED, draw_now, draw_over_time
from fbr_core.formulas.results.outlook import simulate_outlook
from fbr_core.formulas.results.solution import FormulaSolution

POINTS, DATES, PATHS = 480, 120, 2000


class PlottedCase(NamedTuple):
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
    """The first time from this one at which one may stop or act before T; or this one if there is none."""
    timeline = solution.scheme.timeline
    if timeline.free_actions(time):
        return time
    later = [
        one
        for one in (max(time, timeline.free_from), *timeline.exercise, *timeline.actions)
        if time <= one < solution.system.T
    ]
    return float(min(later, default=time))


def _span(case: PlottedCase) -> Array:
    """[states, 2]: across where most paths go, and with one state as far as the boundaries."""
    _, solution, time, start = case
    envelope, scheme, system = solution.envelope, solution.scheme, solution.system
    marks = start[:, None]
    if system.continuous == 1 and system.transitions.choices:
        edges = solution.edges(_next_choice(solution, time), system.discrete.mode(marks))
        marks = marks.repeat(1 + len(edges), axis=1)
        marks[0, 1:] = [one.place for one in edges]
    if system.perpetual:
        visited = envelope.box.T
    elif system.controls:  # Its pilot paths try poor policies too, which go much further.
        visited = envelope.box.T + 0.7 * np.outer(envelope.noise, [-1, 1])
    else:
        visited = envelope.near.T
    places = np.hstack([visited, scheme.charts.place(scheme.bounds.inside(marks))])
    margin = np.minimum(0.3 * envelope.deviation, 0.1 * np.ptp(places, axis=1) + 0.03 * envelope.deviation)
    ends = scheme.charts.state(np.column_stack([places.min(axis=1) - margin, places.max(axis=1) + margin]))
    # On an even axis, a long upper tail would hide everything else.
    marked = np.hstack([marks, system.hull.T])
    room = 1.5 * np.maximum(np.ptp(marked, axis=1), scheme.bounds.scale)
    ends = np.clip(ends, (marked.min(axis=1) - room)[:, None], (marked.max(axis=1) + room)[:, None])
    if system.controls:
        ends = np.clip(ends, *solution.window(time)[..., None])
    return scheme.bounds.inside(np.clip(ends, *system.walls[..., None]))


def _direction(cases: list[PlottedCase], label: str, rows: slice) -> _Direction:
    lowest, highest = np.transpose([_span(case)[rows] for case in cases], (2, 0, 1))
    return _Direction(label, rows, np.linspace(lowest.min(axis=0), highest.max(axis=0), POINTS).T)


def _directions(cases: list[PlottedCase]) -> list[_Direction]:
    """The first two continuous states. A vector of more than two is one direction."""
    system = cases[0].solution.system
    if system.continuous == 2:
        return [_direction(cases, label, slice(i, i + 1)) for i, label in enumerate(system.labels[:2])]
    moving = [one for one in system.states if one.rows.start < system.continuous]
    names = [f"mean of {one.name}, all moved together" if one.leaf.size > 1 else one.name for one in moving]
    return [_direction(cases, name, one.rows) for name, one in zip(names[:2], system.states, strict=False)]


def _line(case: PlottedCase, across: _Direction) -> Array:
    states = case.start[:, None].repeat(POINTS, axis=1)
    states[across.rows] = across.values
    return case.solution.scheme.bounds.inside(states)


def _value(axis: Axes, case: PlottedCase, across: _Direction, colour: str, alone: bool) -> None:
    solution, system, time = case.solution, case.solution.system, np.full(POINTS, case.time)
    states = _line(case, across)
    value = np.where(solution.reliable(time, states), solution.values(time, states), np.nan)
    axis.plot(across.ticks, system.sign * value, color=colour, linewidth=2, label=literal(case.label or "value"))
    if system.perpetual and not system.can_stop:
        return
    label = "payoff of stopping" if system.can_stop else "paid at T"
    if solution.scheme.timeline.may_stop(case.time):
        label += " now"
    paid, named = system.sign * evaluate(system.paid, time, states), alone or colour == COLOURS[0]
    axis.plot(across.ticks, paid, "--", linewidth=1, color="black" if alone else colour, label=label if named else None)


def _on_dates(axis: Axes, case: PlottedCase, direction: _Direction, colour: str) -> None:
    """With one direction and fixed dates: a bar on each date, over the states at which one stops."""
    solution, states = case.solution, case.start[:, None].repeat(POINTS, axis=1)
    states[direction.rows] = direction.values
    dates = solution.scheme.timeline.exercise
    dates = dates[(dates >= case.time) & (dates < solution.system.T)]
    stride = max(math.ceil(len(dates) / DATES), 1)
    for date in dates[::stride]:
        time, inside = np.full(POINTS, date), solution.scheme.bounds.inside(states)
        stops = solution.stops(time, inside) & solution.reliable(time, inside)
        axis.plot(
            time, np.where(stops, direction.ticks, np.nan), color=colour, alpha=0.6, linewidth=2, solid_capstyle="butt"
        )
    axis.plot(case.time, case.start[direction.rows].mean(), "o", color="black", markersize=4, clip_on=False)
    axis.set(xlim=(case.time, solution.system.T), ylim=direction.ticks[[0, -1]])


def _region(axis: Axes, case: PlottedCase, directions: list[_Direction], last: float, colour: str, alone: bool) -> bool:
    """Over two states, or over time and one. Returns whether any of it lies beyond what the solution covers."""
    solution, (first, *others) = case.solution, directions
    if not others and len(solution.scheme.timeline.exercise):
        _on_dates(axis, case, first, colour)
        return False
    dates = last - (last - case.time) * np.linspace(1, 1e-3, DATES) ** 2
    across, up = (first.ticks, others[0].ticks) if others else (dates, first.ticks)
    column, row = (one.ravel() for one in np.meshgrid(np.arange(len(across)), np.arange(len(up))))
    states = case.start[:, None].repeat(len(row), axis=1)
    for direction, index in zip(directions, (column, row) if others else (row,), strict=True):
        states[direction.rows] = direction.values[:, index]
    time = np.full(len(row), _next_choice(solution, case.time)) if others else dates[column]
    states = solution.scheme.bounds.inside(states)
    unknown = ~solution.reliable(time, states).reshape(len(up), -1)
    stops = np.ma.array(solution.stops(time, states).reshape(unknown.shape).astype(float), mask=unknown)
    if alone:
        axis.contourf(across, up, stops, [0.5, 1.5], colors=[colour], alpha=0.2)
        axis.contourf(across, up, unknown.astype(float), [0.5, 1.5], colors=[NOT_COVERED])
    if stops.min() < stops.max():
        axis.contour(across, up, stops, [0.5], colors=[colour], linewidths=2)
    start = [case.start[one.rows].mean() for one in directions]
    axis.plot(*(start if others else [case.time, *start]), "o", color="black", markersize=4, clip_on=False)
    axis.set(xlim=across[[0, -1]], ylim=up[[0, -1]])
    return bool(unknown.any())


def _finish(axis: Axes, title: str, across: str, up: str = "") -> None:
    tidy(axis)
    axis.set_title(title, fontweight="bold", loc="left")
    axis.set(xlabel=across, ylabel=up)
    axis.margins(x=0)


def _controls(axes: list[Axes], cases: list[PlottedCase], across: _Direction) -> None:
    """Now; and with a second panel, the first case's over time."""
    first = cases[0]
    for case, colour in zip(cases, COLOURS, strict=False):
        draw_now(axes[0], case.solution, case.time, _line(case, across), across.ticks, colour if cases[1:] else None)
    axes[0].legend(fontsize=9)
    _finish(axes[0], f"Best control at time {first.time:g}", across.label)
    for axis in axes[1:]:
        title = draw_over_time(axis, first.solution, first.time, _line(first, across), across.ticks)
        _finish(axis, title, f"time, with {literal(first.label)}" if cases[1:] else "time", across.label)


def _stopping(region: Axes, chance: Axes, cases: list[PlottedCase], directions: list[_Direction]) -> None:
    first, alone, unknown = cases[0], len(cases) == 1, False
    system = first.solution.system
    for case, colour in zip(cases, COLOURS, strict=False):
        outlook = simulate_outlook(case.solution, case.time, case.start, PATHS, 0)
        unknown |= _region(region, case, directions, outlook.times[-1], colour, alone)
        # All who are left stop at T, so the curve ends with those who stopped of their own accord.
        stopped = [*outlook.stopped[:-1], min(outlook.stopped[-1], outlook.stopped_early)]
        chance.plot(outlook.times, stopped, color=colour, linewidth=2, clip_on=False)
    across, *up = (one.label for one in directions)
    if up:
        _finish(region, f"Where to stop at time {_next_choice(first.solution, first.time):g}", across, *up)
    else:
        _finish(region, "When to stop", "time", across)
    _finish(chance, "Chance of having stopped", f"time, from {system.place(first.start, 2)}")
    chance.set_ylim(0, 1)
    chance.yaxis.set_major_formatter(PercentFormatter(1.0))
    if alone and (system.transitions.barriers or outlook.knocked_out):
        chance.text(0.04, 0.92, f"knocked out by T: {outlook.knocked_out:.0%}", transform=chance.transAxes)
    if not system.can_stop:
        region.text(0.5, 0.75, "There is no stopping.", ha="center", transform=region.transAxes)
    elif alone:
        keys = [
            Patch(color=COLOURS[0], alpha=0.2, label="stop"),
            Patch(facecolor="white", edgecolor="grey", label="wait"),
        ]
        if unknown:
            keys.append(Patch(color=NOT_COVERED, label="not covered"))
        region.legend(handles=keys, fontsize=9)


def _actions(axes: list[Axes], cases: list[PlottedCase], directions: list[_Direction]) -> None:
    """Of the first case: over time or over two states, and in a second panel the spread of the first state."""
    case, (first, *others) = cases[0], directions
    solution, system = case.solution, case.solution.system
    now, line, suffix = (
        _next_choice(solution, case.time),
        _line(case, first),
        f", with {literal(case.label)}" * (len(cases) > 1),
    )
    if others:
        rows = others[0].values[:, ::4]
        states = np.tile(line[:, ::4], rows.shape[1])
        states[others[0].rows] = rows.repeat(rows.shape[1], axis=1)
        draw_choices(axes[0], solution, first.ticks[::4], others[0].ticks[::4], choices_at(solution, now, states))
        _finish(axes[0], f"What to do at time {now:g}", first.label + suffix, others[0].label)
    elif system.discrete:
        draw_by_mode(axes[0], solution, now, line, first.ticks)
        _finish(
            axes[0], f"What to do at time {now:g}", first.label + suffix, ", ".join(system.labels[system.continuous :])
        )
    else:
        draw_by_time(axes[0], solution, case.time, line, first.ticks)
        _finish(axes[0], "What to do over time", "time" + suffix, first.label)
    outlook = simulate_outlook(solution, case.time, case.start, PATHS, 0)
    spread = np.array([row or [np.nan] * len(outlook.quantiles) for row in outlook.states[system.labels[0]]]).T
    axes[1].fill_between(outlook.times, spread[0], spread[-1], color=COLOURS[0], alpha=0.2, label="90 % of paths")
    axes[1].plot(outlook.times, spread[len(spread) // 2], color=COLOURS[0], linewidth=2, label="median")
    axes[1].legend(fontsize=9)
    _finish(axes[1], f"Where {literal(system.labels[0])} goes", f"time, from {system.place(case.start, 2)}")


def _covering(case: PlottedCase) -> PlottedCase:
    start = case.solution.scheme.bounds.inside(case.start[:, None])
    return case._replace(solution=case.solution.covering(np.array([case.time]), start))


def draw_cases(cases: list[PlottedCase]) -> Figure:
    first, system = cases[0], cases[0].solution.system
    if len(cases) > MOST_CASES:
        raise InputError(f"a plot overlays at most {MOST_CASES} cases, got {len(cases)}")
    if any(case.solution.system.labels != system.labels for case in cases):
        raise InputError("the cases of a plot must have the same states")
    if any(case.solution.system.controls.labels != system.controls.labels for case in cases):
        raise InputError("the cases of a plot must have the same controls")
    if any(case.time == case.solution.system.T for case in cases):
        raise InputError(f"there is no outlook from the last date, T = {first.time:g}")
    cases = list(map(_covering, cases))
    acts = bool(system.transitions.actions or (system.discrete and system.can_stop))
    directions, stops = _directions(cases), acts or system.can_stop or not system.controls
    panels = 4 if system.controls and stops else 3
    figure = Figure(figsize=(11 * panels / 3, 3.7), layout="constrained")
    value, *others = figure.subplots(1, panels)
    for case, colour in zip(cases, COLOURS, strict=False):
        _value(value, case, directions[0], colour, len(cases) == 1)
    value.legend(fontsize=9)
    _finish(value, f"{'Value' if system.sign > 0 else 'Cost'} at time {first.time:g}", directions[0].label)
    if system.controls:
        _controls(others[: 1 if stops else 2], cases, directions[0])
    if acts:
        _actions(others[-2:], cases, directions)
    elif stops:
        _stopping(others[-2], others[-1], cases, directions)
    return figure
