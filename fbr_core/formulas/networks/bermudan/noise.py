"""Normal shocks that fill their space evenly, and whose means have no bias.

Each set is the first points of Sobol's sequence, with a random digital shift in each dimension. In one dimension its
points are then one in each of as many cells of equal chance, all at the same place in theirs. The upper half mirrors
the lower, so their mean is exactly 0.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from fbr_core.basics.arrays import Array, Indices
from fbr_core.basics.compiled import compiled

# The normal distribution is taken at so many points of equal chance.
QUANTILES = 2**20
SOBOL_DIMENSIONS = 4096
# At least this share of a set meets a jump. It is a power of two, so each set has exactly as many.
JUMPING = 0.25


@lru_cache(8)
def _normals(count: int) -> Array:
    """[places within a cell, cells]"""
    quantiles = ndtri((np.arange(QUANTILES) + 0.5) / QUANTILES)
    lower = (quantiles / quantiles.std()).reshape(count, -1).T[:, : count // 2]
    return np.ascontiguousarray(np.hstack([lower, -lower[:, ::-1]]))


@lru_cache(16)
def _cells(dimensions: int, count: int) -> NDArray[np.int32]:
    """[dimensions, points]. Dimensions far out hardly matter, and get their cells in any order."""
    from scipy.stats import qmc  # takes half a second, which solving on a grid should not pay

    first = qmc.Sobol(min(dimensions, SOBOL_DIMENSIONS), scramble=False).random(count).T * count
    rest = np.random.default_rng(0).random((dimensions - len(first), count)).argsort(axis=1)
    return np.ascontiguousarray(np.vstack([first, rest]), dtype=np.int32)


@compiled()
def _shifted(cells: NDArray[np.int32], normals: Array, shifts: Indices) -> Array:
    dimensions, sets = shifts.shape
    count = cells.shape[1]
    shocks = np.empty((dimensions, sets, count))
    for i in range(dimensions):
        own = cells[i]
        for j in range(sets):
            row, flips, out = normals[shifts[i, j] // count], shifts[i, j] % count, shocks[i, j]
            for k in range(count):
                out[k] = row[np.uint32(own[k] ^ flips)]
    return shocks


def digital_shifts(random: np.random.Generator, dimensions: int, sets: int) -> Indices:
    return random.integers(QUANTILES, size=(dimensions, sets))


def even_shocks(shifts: Indices, count: int) -> Array:
    """[dimensions, sets, count], for `shifts` that are [dimensions, sets]. `count` is a power of two."""
    return _shifted(_cells(len(shifts), count), _normals(count), np.ascontiguousarray(shifts))


def with_more_jumps(normals: Array, chance: float) -> tuple[Array, Array]:
    """Importance sampling of the normals that time a jump, whose lowest `chance` bring one, with the weights."""
    uniforms = ndtr(normals)
    jumps = uniforms < JUMPING
    weights = np.where(jumps, chance / JUMPING, (1 - chance) / (1 - JUMPING))
    return ndtri(np.where(jumps, uniforms * weights, 1 - (1 - uniforms) * weights)), weights


def bridge(times: Array) -> Array:
    """The matrix that turns independent shocks into those of these steps, with the first shocks shaping a path most.

    The very first sets where it ends.
    """
    spans = np.sqrt(np.diff(times))
    to_the_end = spans / np.linalg.norm(spans)
    pinned = np.eye(len(spans)) - np.outer(to_the_end, to_the_end)
    path = np.tril(np.ones_like(pinned)) * spans @ pinned
    shapes = np.linalg.eigh(path.T @ path)[1][:, :0:-1]
    return np.linalg.qr(np.column_stack([to_the_end, shapes]))[0]
