"""What the figures of every family's studies share."""

from collections.abc import Mapping

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from fbr_core.basics.arrays import Array
from fbr_core.basics.drawing import literal, panels

SMALLEST_PERCENT = 1e-7
BANDS = "Lines are means over seeds, and bands span the seeds."


def percent(errors: Array) -> Array:
    """For a logarithmic axis."""
    return np.maximum(100 * np.abs(errors), SMALLEST_PERCENT)


def error_maps(errors: Mapping[str, Array], across: ArrayLike, times: ArrayLike, name: str) -> Figure:
    """A panel for each contestant, from its errors as [seeds, times, across]. All share one scale of colours."""
    figure, axes = panels(len(errors), most_columns=3, height=2.9)
    maps = [np.ma.masked_invalid(percent(by_seed)).mean(axis=0) for by_seed in errors.values()]
    highest = max(float(np.ma.filled(one, 0).max()) for one in maps) + 10 * SMALLEST_PERCENT
    typical = min(float(np.median(np.ma.filled(one, highest))) for one in maps)
    scale = LogNorm(min(typical / 10, highest / 1e3), highest)
    for axis, label, one in zip(axes, errors, maps, strict=True):
        mesh = axis.pcolormesh(across, times, one, norm=scale)
        axis.set(title=literal(label), xlabel=literal(name), ylabel="time")
        axis.grid(False)
    figure.colorbar(mesh, ax=axes, label="value error (%)", extend="min")
    return figure
