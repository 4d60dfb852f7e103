"""The panels of a figure that show the controls."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from fbr_core.basics.arrays import Array
from fbr_core.basics.drawing import COLOURS, literal
from fbr_core.formulas.answers.solution import FormulaSolution

STYLES = ("-", "--", ":", "-.")
DATES = 60
# Controls jump between their limits if they lie on one at this share of the points.
ON_A_LIMIT = 0.98


def _shown(solution: FormulaSolution, time: Array, states: Array) -> tuple[list[str], Array]:
    """The first few controls, with a vector as its mean. They are NaN where one stops, and beyond the solution."""
    hidden = solution.stops(time, states) | ~solution.reliable(time, states)
    chosen, each = np.where(hidden, np.nan, solution.best_controls(time, states)), solution.system.controls.each
    names = [f"mean of {one.name}" if one.leaf.size > 1 else one.name for one in each[: len(STYLES)]]
    return names, np.array([chosen[one.rows].mean(axis=0) for one in each[: len(STYLES)]])


def draw_now(
    axis: Axes, solution: FormulaSolution, time: float, states: Array, ticks: Array, colour: str | None
) -> None:
    """Along a line of states. Among several cases, each has its `colour`, and the first one names the lines."""
    names, controls = _shown(solution, np.full(len(ticks), time), states)
    for name, values, style, own in zip(names, controls, STYLES, COLOURS, strict=False):
        label = literal(name) if colour in (None, COLOURS[0]) else None
        axis.plot(ticks, values, style, color=colour or own, linewidth=2, label=label)
    axis.axhline(0, color="0.7", linewidth=0.8)  # So that a control that is all but constant looks it.


def draw_over_time(axis: Axes, solution: FormulaSolution, begin: float, states: Array, ticks: Array) -> str:
    """Returns a title. Controls that jump between their limits are drawn as regions, and else the first as a map."""
    last = begin + solution.motion.bounds.span if solution.system.endless else solution.system.T
    dates = last - (last - begin) * np.linspace(1, 0.03, DATES) ** 2
    time, points = np.tile(dates, len(ticks)), states.repeat(DATES, axis=1)
    names, controls = _shown(solution, time, points)
    low, high = (one[: len(names)] for one in solution.system.controls.limits(time, points))
    known = np.isfinite(controls)
    is_scalar = solution.system.controls.count == len(names)
    if not (is_scalar and ((controls == low) | (controls == high))[known].sum() >= ON_A_LIMIT * known.sum()):
        filled = axis.contourf(dates, ticks, controls[0].reshape(len(ticks), -1), 10, cmap="Blues")
        axis.figure.colorbar(filled, ax=axis)
        return f"Best {literal(names[0])} over time"
    keys = []
    for name, highest, colour in zip(names, controls == high, COLOURS, strict=False):
        if highest.any():
            axis.contourf(dates, ticks, highest.reshape(len(ticks), -1), [0.5, 1.5], colors=[colour], alpha=0.3)
            keys.append(Patch(color=colour, alpha=0.3, label=f"{literal(name)} at its highest"))
    rest = f"no {' and no '.join(names)}" if not low.any() else f"{' and '.join(names)} at the lowest"
    axis.legend(handles=[*keys, Patch(facecolor="white", edgecolor="grey", label=literal(rest))], fontsize=9)
    return "What to do over time"
