"""Gamma variables from normal ones, by tables. The exact quantile would take most of the time of a step."""

from functools import cache

import numpy as np
from scipy.special import gammaincinv, gammaln, log_ndtr, ndtr

from fbr_core.basics.arrays import Array

NORMALS = np.linspace(-5.5, 5.5, 256)
# One table is for the usual deviations. The other is for the large ones of a state that lies close to its bound.
DEVIATIONS = np.linspace(1e-3, 1.5, 192)
LOGS_OF_LARGE = np.linspace(np.log(1.45), np.log(30), 192)


def _exact(deviation: Array, normal: Array) -> Array:
    return gammaincinv(deviation**-2, ndtr(normal)) * deviation**2


def _log_near_zero(deviation: Array, normal: Array) -> Array:
    """The quantile's logarithm, as far as the law is a power of its variable, which it is near 0."""
    return (log_ndtr(normal) + gammaln(1 + deviation**-2)) * deviation**2 + 2 * np.log(deviation)


@cache
def _usual_table() -> Array:
    """The quantile's cube root is nearly 1 - d^2 / 9 + d z / 3 (Wilson and Hilferty). This stands in for z there."""
    deviation = DEVIATIONS[:, None]
    return 3 * (np.cbrt(_exact(deviation, NORMALS)) - 1 + deviation**2 / 9) / deviation


@cache
def _large_table() -> Array:
    """What the quantile's logarithm adds to `_log_near_zero`."""
    deviation = np.exp(LOGS_OF_LARGE)[:, None]
    exact = _exact(deviation, NORMALS)
    return np.where(exact > 1e-100, np.log(np.maximum(exact, 1e-100)) - _log_near_zero(deviation, NORMALS), 0.0)


def _look_up(table: Array, rows: Array, row: Array, normal: Array) -> Array:
    """It is NaN beyond the table."""
    from scipy.ndimage import map_coordinates

    place = [np.maximum(row - rows[0], 0) / (rows[1] - rows[0]), (normal - NORMALS[0]) / (NORMALS[1] - NORMALS[0])]
    return map_coordinates(table, place, order=1, cval=np.nan)


def gamma_like(deviation: Array, normal: Array) -> Array:
    """With the mean 1 and this deviation, and as unlikely as `normal` is for a standard normal variable."""
    root = 1 - deviation**2 / 9 + deviation / 3 * _look_up(_usual_table(), DEVIATIONS, deviation, normal)
    found = root * root * root
    if (large := deviation > DEVIATIONS[-1]).any():
        there = deviation[large], normal[large]
        added = _look_up(_large_table(), LOGS_OF_LARGE, np.log(there[0]), there[1])
        found[large] = np.exp(_log_near_zero(*there) + added)
    beyond = np.isnan(found)
    found[beyond] = _exact(np.maximum(deviation[beyond], 1e-8), np.clip(normal[beyond], -8, 8))
    return np.maximum(found, 0)
