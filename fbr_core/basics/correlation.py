"""Correlations as people give them: one number for every pair, or a matrix."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fbr_core.basics.arrays import Array
from fbr_core.basics.schema import finite_number, is_list, rows_of


def number_or_matrix(value: object, noun: str, most: int, entry: Callable[[object], object] = finite_number) -> Any:
    if not is_list(value):
        return entry(value)
    rows = rows_of(value)
    if not 1 <= len(rows) <= most:
        raise ValueError(f"needs from 1 to {most} {noun}s, got {len(rows)}")
    if not all(is_list(row) and len(row) == len(rows) for row in rows):
        raise ValueError(
            f"should be one number, or a square matrix with a row for each {noun}, as in [[1, 0.5], [0.5, 1]]"
        )
    return tuple(tuple(map(entry, row)) for row in rows)


def correlation_matrix(value: object, count: int, noun: str) -> Array:
    """For `count` things called `noun`. Raises `ValueError` at an entry that no correlation matrix can have."""
    given, identity = np.array(value), np.eye(count)
    matrix = given if given.ndim else given + (1 - given) * identity
    if not given.ndim and abs(given) > 1:
        raise ValueError(f"correlation should be from -1 to 1, got {given:g}")
    for wrong, fault in (
        (identity * np.abs(matrix - 1) > 1e-6, f"a {noun}'s correlation with itself is 1; is this a covariance?"),
        (np.abs(matrix) > 1 + 1e-6, "a correlation is from -1 to 1"),
        (np.abs(matrix - matrix.T) > 1e-6, "its mirror image differs: the matrix must be symmetric"),
    ):
        for row, column in np.argwhere(wrong):
            raise ValueError(
                f"correlation has {matrix[row, column]:g} in row {row + 1}, column {column + 1}, but {fault}"
            )
    return (matrix + matrix.T) / 2
