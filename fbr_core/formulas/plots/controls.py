"""The panels of a figure that show the controls."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.patches import Patch

from fbr_core.basics.arrays import Array
from fbr_core.basics.drawing import COLOURS, literal
from fbr_core.formulas.results.solution import FormulaSolution

STYLES = ("-", "--", ":", "-.")
NOT_COVERED = "0.9"
DATES = 60
# Controls jump between their limits if they lie on one at this share of the points.
ON_A_LIMIT = 0.98
# A control that varies by less than this share of its size is drawn as a constant.
CONSTANT = 0.01


def _shown(solution: FormulaSolution, time: Array, states: Array) -> tuple[list[str], Array]:
    """The first few controls, with a vector as its mean. They are NaN where one stops, and beyond the solution."""
    hidden = solution.stops(time, states) | ~solution.reliable(time, states)
    chosen = np.where(hidden, np.nan, solution.best_controls(time, states))
    first_few = solution.system.controls.each[: len(STYLES)]
    names = [f"mean of {one.name}" if one.leaf.size > 1 else one.name for one in first_few]
    return names, np.array([chosen[one.rows].mean(axis=0) for one in first_few])


def draw_now(
    axis: Axes, solution: FormulaSolution, time: float, states: Array, ticks: Array, colour: str | None
) -> None:
    """Along a line of states. Among several cases, each has its `colour`, and the first one names the lines."""
    names, controls = _shown(solution, np.full(len(ticks), time), states)
    for name, values, style, own in zip(names, controls, STYLES, COLOURS, strict=False):
        label = literal(name) if colour in (None, COLOURS[0]) else None
        axis.plot(ticks, values, style, color=colour or own, linewidth=2, label=label)
    axis.axhline(0, color="0.7", linewidth=0.8)  # So that a control that is all but constant looks it.


def _jump_between_limits(controls: Array, low: Array, high: Array) -> bool:
    """It is false where `controls` are means of vectors, or only the first few, as those have no limits to show."""
    if controls.shape != low.shape:
        return False
    known = np.isfinite(controls)
    on_a_limit = (controls == low) | (controls == high)
    return bool(on_a_limit[known].sum() >= ON_A_LIMIT * known.sum())


def _draw_map(axis: Axes, dates: Array, ticks: Array, names: list[str], controls: Array) -> str:
    """Of the control that varies most. Its shades are so far apart that a constant one does not show its rounding."""
    known = np.ma.masked_invalid(controls)
    sizes = np.abs(known).max(axis=1).filled(0.0)
    sizes[sizes == 0] = 1.0
    row = int((known.ptp(axis=1).filled(0.0) / sizes).argmax())
    shown = known[row].reshape(len(ticks), -1)
    levels: int | Array = 10
    if shown.ptp() < CONSTANT * sizes[row]:
        levels = shown.mean() + sizes[row] * np.linspace(-0.1, 0.1, 6)
    axis.figure.colorbar(axis.contourf(dates, ticks, shown, levels, cmap="Blues"), ax=axis)
    return f"Best {literal(names[row])} over time"


def draw_over_time(axis: Axes, solution: FormulaSolution, begin: float, states: Array, ticks: Array) -> str:
    """Returns a title. Controls that jump between their limits are drawn as regions, and else one as a map."""
    last = begin + solution.scheme.bounds.span if solution.system.perpetual else solution.system.T
    dates = last - (last - begin) * np.linspace(1, 0.03, DATES) ** 2
    time = np.tile(dates, len(ticks))
    points = states.repeat(DATES, axis=1)
    names, controls = _shown(solution, time, points)
    low, high = solution.system.controls.limits(time, points)
    if not _jump_between_limits(controls, low, high):
        return _draw_map(axis, dates, ticks, names, controls)
    regions = [
        (f"{literal(name)} at its highest", at_the_top, to_rgba(colour, 0.3))
        for name, at_the_top, colour in zip(names, controls == high, COLOURS, strict=False)
    ]
    # What is left white means the lowest controls, so a part with no answer must not be.
    regions.append(("not covered", np.isnan(controls).any(axis=0), to_rgba(NOT_COVERED)))
    keys = []
    for label, inside, shade in regions:
        if inside.any():
            axis.contourf(dates, ticks, inside.reshape(len(ticks), -1), [0.5, 1.5], colors=[shade])
            keys.append(Patch(color=shade, label=label))
    rest = f"{' and '.join(names)} at the lowest" if low.any() else f"no {' and no '.join(names)}"
    axis.legend(handles=[*keys, Patch(facecolor="white", edgecolor="grey", label=literal(rest))], fontsize=9)
    return "What to do over time"
