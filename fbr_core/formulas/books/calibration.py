"""The constants with which a problem best fits some quoted prices, by least squares."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.optimize import least_squares

from fbr_core.basics.arrays import Array
from fbr_core.basics.errors import AccuracyWarning, InputError, SolverError
from fbr_core.formulas.books.cases import Cases, read_constants
from fbr_core.formulas.books.pricing import SIZE_OF_ZERO, Book, greek_column

# The quotes cannot tell constants apart if some mix of their effects is below this share of each alone.
INDISTINCT = 2e-3
MOST_PRICINGS = 60


@dataclass(frozen=True)
class Calibration:
    """`residuals` has each row's value less its quote, and NaN for a row that was left out.

    The `standard_errors` take the residuals as independent and equally noisy. They are infinite for constants that the
    quotes cannot tell apart, or if there are no more quotes than constants.
    """

    constants: dict[str, float]
    standard_errors: dict[str, float]
    residuals: Array


def _standard_errors(free: list[str], slopes: Array, residuals: Array) -> Array:
    sizes = np.linalg.norm(slopes, axis=0)
    _, strengths, mixes = np.linalg.svd(slopes / np.where(sizes > 0, sizes, 1.0), full_matrices=False)
    unclear = (np.abs(mixes[strengths < INDISTINCT]) > 0.1).any(axis=0)
    if unclear.any():
        names = " and ".join(name for name, one in zip(free, unclear, strict=True) if one)
        fault = f"cannot tell {names} apart" if unclear.sum() > 1 else f"say nothing of {names}"
        warnings.warn(f"these quotes {fault}, so other values fit as well", AccuracyWarning, stacklevel=4)
    spare = len(residuals) - len(free)
    with np.errstate(all="ignore"):
        spread = np.linalg.norm(mixes / np.maximum(strengths, 1e-150)[:, None], axis=0) / sizes
        return np.where(unclear | (spare == 0), np.inf, spread * np.linalg.norm(residuals) / np.sqrt(spare))


def fit(book: Book, frame: object, names: Sequence[str] | str, target: str) -> Calibration:
    cases, free = Cases(book.problem, frame), read_constants(book.problem, names, "free")
    for name in (name for name in free if name in cases.used):
        raise InputError(f"{name} is free, and a column of the cases too; rename or drop that column")
    quotes, start = cases.numbers(target), np.array([book.stated(name) for name in free])
    first = book.price(cases.changes, cases.count)
    rows = np.flatnonzero(np.isfinite(first.numbers("value") + quotes))
    for row in np.setdiff1d(np.arange(cases.count), rows)[:1]:
        cause = f"row {row + 1}: {cases.message[row] or first.message[row]}"
        warnings.warn(
            f"{cases.count - len(rows):,} of {cases.count:,} rows are left out, such as {cause}", stacklevel=3
        )
    if not 1 <= len(free) <= len(rows):
        raise InputError(f"calibrating needs a free constant, and a quote for each; got {len(free)} and {len(rows)}")

    def changes(constants: Sequence[float] | Array) -> dict[str, Array]:
        fixed = {name: column[rows] for name, column in cases.changes.items()}
        return fixed | {name: np.full(len(rows), one) for name, one in zip(free, constants, strict=True)}

    def residuals(constants: Array) -> Array:
        return book.price(changes(constants), len(rows)).numbers("value") - quotes[rows]

    @lru_cache(1)
    def slopes(*constants: float) -> Array:
        prices = book.price(changes(constants), len(rows), free, tolerance=max(book.tolerance, 1e-3))
        if not np.isfinite(found := np.transpose([prices.numbers(greek_column(name)) for name in free])).all():
            raise SolverError(f"the fit has reached constants that cannot be moved: {max(prices.message)}")
        return found

    scale = np.where(start == 0, SIZE_OF_ZERO, np.abs(start))
    options = {"x_scale": scale, "xtol": book.tolerance / 10, "ftol": 1e-9, "gtol": None, "max_nfev": MOST_PRICINGS}
    found = least_squares(residuals, start, lambda constants: slopes(*constants), **options)
    if not found.success:
        warnings.warn("the fit has not settled; start it from other constants", AccuracyWarning, stacklevel=3)
    by_row, errors = np.full(cases.count, np.nan), _standard_errors(free, slopes(*found.x), found.fun)
    by_row[rows] = found.fun
    return Calibration(
        dict(zip(free, found.x.tolist(), strict=True)), dict(zip(free, errors.tolist(), strict=True)), by_row
    )
