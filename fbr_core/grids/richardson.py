"""Richardson extrapolation, and the error that it shows. Each grid has half the spacing of the last."""

import warnings
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from fbr_core.basics.arrays import Array, Mask
from fbr_core.basics.errors import AccuracyWarning

Solved = TypeVar("Solved")
# An estimate above this is itself too rough to quote.
TRUSTED_UP_TO = 0.02
FINER = "raise reference.fd_nodes and reference.fd_steps"


def extrapolated(coarse: Array, fine: Array, *, order: int = 2) -> Array:
    """Without the error of this order, by Richardson's rule."""
    return fine + (fine - coarse) / (2**order - 1)


def error_of_two(coarse: Array, fine: Array) -> Array:
    """What extrapolation changes. That is about the finer grid's error, and mostly well above what is left of it."""
    return np.abs(fine - coarse) / 3


class ErrorEstimate(NamedTuple):
    """Where the grids are not `converging`, the error may be far larger than it seems."""

    error: Array
    converging: Mask


def error_of_three(coarsest: Array, coarse: Array, fine: Array) -> ErrorEstimate:
    """A third grid shows whether each halving cuts the error to a quarter, as extrapolation assumes."""
    first, second = coarse - coarsest, fine - coarse
    with np.errstate(all="ignore"):
        gain = first / second
    regular = (gain > 3) & (gain < 5.5)
    changed = np.abs(extrapolated(coarse, fine) - extrapolated(coarsest, coarse))
    # An error that falls slowly has many such changes still to come.
    to_come = np.where((gain > 0) & (gain < 2), 1 / np.clip(gain - 1, 0.25, 1), 1.0)
    error = np.maximum(changed, np.where(regular, 0.1, 0.5 * to_come**2) * np.abs(second))
    return ErrorEstimate(np.where(np.isfinite(error), error, np.inf), ~(np.abs(gain) < 1.25))


def error_at_first_order(coarsest: Array, coarse: Array, fine: Array) -> ErrorEstimate:
    """The same where each halving should cut the error to a half. What extrapolation leaves is of second order."""
    first, second = coarse - coarsest, fine - coarse
    with np.errstate(all="ignore"):
        gain = first / second
    changed = np.abs(2 * second - first)
    error = np.where(
        (gain > 1.8) & (gain < 3), np.maximum(changed / 2, 0.05 * np.abs(second)), changed + np.abs(second)
    )
    return ErrorEstimate(np.where(np.isfinite(error), error, np.inf), ~(np.abs(gain) < 1.25))


def error_of_many(answers: list[Array]) -> ErrorEstimate:
    """Where four grids have twice shown the error falling to a quarter, less of the last change is in doubt."""
    error, converging = error_of_three(*answers[-3:])
    if len(answers) < 4:
        return ErrorEstimate(error, converging)
    changes = np.diff(answers[-4:], axis=0)
    with np.errstate(all="ignore"):
        is_steady = (np.abs(changes[:-1] / changes[1:] - 4) < 0.5).all(axis=0)
    earlier, later = np.abs(4 * changes[1:] - changes[:-1]) / 3
    steady_error = np.max([later, earlier / 4, 0.015 * np.abs(changes[-1])], axis=0)
    return ErrorEstimate(np.where(is_steady, np.minimum(error, steady_error), error), converging)


def refined(
    first: Solved, finer: Callable[[Solved], Solved], error_of: Callable[[Solved], float], above: float, most: int
) -> tuple[Solved, float]:
    """Solve more finely, at most so many times, while the error is above this. Returns the last with its error."""
    solved, error = first, error_of(first)
    for _ in range(most):
        if error <= above:
            break
        solved = finer(solved)
        error = error_of(solved)
    return solved, error


def warn_of_coarseness(
    subject: str, error: float, converging: bool = True, unit: str = "", advice: str = FINER
) -> None:
    """`subject` is what may be off, as in `values`."""
    if converging and error <= TRUSTED_UP_TO:
        fault = f"the grid is coarse for this problem: {subject} may be off by about {100 * error:.2g} %{unit}"
    else:
        fault = f"the grid has not converged on this problem: {subject} cannot be trusted"
    warnings.warn(f"{fault}; {advice}", AccuracyWarning, stacklevel=3)
