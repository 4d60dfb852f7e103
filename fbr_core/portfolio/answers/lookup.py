"""Bulk queries by bicubic interpolation of exact answers, wherever the table shows that this loses nothing.

Fourth differences estimate each cell's error. Cells that fail, which are those near a free boundary, send their
queries back to the exact path.
"""

from collections.abc import Callable

import numpy as np
from scipy.ndimage import maximum_filter

from fbr_core.basics.arrays import Array, Mask
from fbr_core.basics.compiled import compiled
from fbr_core.portfolio.answers.points import Answers
from fbr_core.portfolio.problems.problem import PortfolioProblem

TIMES, WEALTHS = 49, 257
# Relative, for the value, the marginal value and the holding.
TOLERANCES = np.array([1e-8, 1e-6, 1e-5])
# Cubic interpolation errs by at most this share of the fourth difference.
_ERROR_PER_DIFFERENCE = 1 / 24


@compiled(inline="always", fastmath=True)
def _stencil(position: float, size: int) -> tuple[int, tuple[float, float, float, float]]:
    first = min(max(int(position) - 1, 0), size - 4)
    a = position - first
    b, c, d = a - 1, a - 2, a - 3
    return first, (-b * c * d / 6, a * c * d / 2, -a * b * d / 2, a * b * c / 6)


@compiled(fastmath=True)
def _interpolate(table: Array, sound: Mask, row: Array, column: Array, out: Array, found: Mask) -> None:
    rows, columns = sound.shape
    for k in range(len(row)):
        found[k] = 0 <= column[k] <= columns - 1 and sound[int(row[k]), int(column[k])]
        if found[k]:
            top, down = _stencil(row[k], rows)
            left, across = _stencil(column[k], columns)
            value = y = holding = 0.0
            for i in range(4):
                for j in range(4):
                    weight = down[i] * across[j]
                    value += weight * table[top + i, left + j, 0]
                    y += weight * table[top + i, left + j, 1]
                    holding += weight * table[top + i, left + j, 2]
            out[0, k], out[1, k], out[2, k] = value, y, holding


def origin(problem: PortfolioProblem) -> float:
    """Wealth above this is feasible at all times."""
    return float(problem.stopping_floor(np.array([0.0, problem.T])).max())


class Lookup:
    """Even in sqrt(T - t) and the log of wealth above its `origin`. With `time` given, it holds that time alone."""

    def __init__(
        self,
        exact: Callable[[Array, Array], Answers],
        problem: PortfolioProblem,
        low: float,
        high: float,
        time: float | None,
    ) -> None:
        self._exact, self._problem, self._one_time = exact, problem, time is not None
        self._origin = origin(problem)
        self._axis = np.linspace(np.log(low - self._origin), np.log(high - self._origin), WEALTHS)
        times = problem.T * (1 - np.linspace(0, 1, TIMES) ** 2) if time is None else np.array([time])
        answers = exact(np.repeat(times, WEALTHS), np.tile(self._origin + np.exp(self._axis), len(times)))
        # The sign carries the stop call, so no cell in which it changes can pass as smooth.
        signed = np.where(answers.stop, -answers.y, answers.y)
        table = np.stack([answers.value, signed, answers.tolerance], axis=-1).reshape(len(times), WEALTHS, 3)
        self._table = np.repeat(table, 5, axis=0) if self._one_time else table
        rough = np.zeros(self._table.shape[:2], dtype=bool)
        for axis in (0, 1):
            padding = [(2, 2) if other == axis else (0, 0) for other in range(3)]
            error = _ERROR_PER_DIFFERENCE * np.pad(np.abs(np.diff(self._table, 4, axis=axis)), padding, mode="edge")
            rough |= (error > TOLERANCES * np.abs(self._table)).any(axis=2)
        self._sound = ~maximum_filter(rough, size=2, origin=-1, mode="nearest")

    def answer(self, time: Array, wealth: Array) -> Answers:
        problem, axis = self._problem, self._axis
        row = np.zeros_like(time) if self._one_time else (TIMES - 1) * np.sqrt(1 - time / problem.T)
        column = (np.log(np.maximum(wealth - self._origin, 1e-300)) - axis[0]) / (axis[1] - axis[0])
        out, found = np.zeros((3, len(time))), np.empty(len(time), dtype=bool)
        _interpolate(self._table, self._sound, row, column, out, found)
        answers, rest = Answers(out[0], np.abs(out[1]), out[2], out[1] < 0), np.flatnonzero(~found)
        answers.put(rest, self._exact(time[rest], wealth[rest]))
        return answers
