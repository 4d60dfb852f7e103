"""Gamma variables from normal ones, by a table. The exact quantile would take most of the time of a step."""

from functools import cache

import numpy as np
from scipy.special import gammaincinv, ndtr

from fbr_core.basics.arrays import Array

DEVIATIONS, NORMALS = np.linspace(1e-3, 1.5, 192), np.linspace(-5.5, 5.5, 256)


def _exact(deviation: Array, normal: Array) -> Array:
    return gammaincinv(deviation**-2, ndtr(normal)) * deviation**2


@cache
def _table() -> Array:
    """The quantile's cube root is nearly 1 - d^2 / 9 + d z / 3 (Wilson and Hilferty). This stands in for z there."""
    deviation = DEVIATIONS[:, None]
    return 3 * (np.cbrt(_exact(deviation, NORMALS)) - 1 + deviation**2 / 9) / deviation


def gamma_like(deviation: Array, normal: Array) -> Array:
    """With the mean 1 and this deviation, and as unlikely as `normal` is for a standard normal variable."""
    from scipy.ndimage import map_coordinates

    row = np.maximum(deviation - DEVIATIONS[0], 0) / (DEVIATIONS[1] - DEVIATIONS[0])
    column = (normal - NORMALS[0]) / (NORMALS[1] - NORMALS[0])
    root = 1 - deviation**2 / 9 + deviation / 3 * map_coordinates(_table(), [row, column], order=1, cval=np.nan)
    found, beyond = root * root * root, np.isnan(root)
    found[beyond] = _exact(np.maximum(deviation[beyond], 1e-8), np.clip(normal[beyond], -8, 8))
    return np.maximum(found, 0)
