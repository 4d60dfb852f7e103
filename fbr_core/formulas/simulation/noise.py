"""Where paths get their random numbers. All are standard normal, and each path asks by its *slot*."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from fbr_core.basics.arrays import Array, Indices


class Noise:
    """Independent numbers for each path. With `shared`, paths that have the same slot get the same ones."""

    def __init__(self, random: np.random.Generator, shared: bool = False) -> None:
        self.random = random
        self._shared = shared

    def normals(self, rows: int, slots: Indices) -> Array:
        if not self._shared:
            return self.random.standard_normal((rows, len(slots)))
        distinct, positions = np.unique(slots, return_inverse=True)
        return self.random.standard_normal((rows, len(distinct)))[:, positions]

    def shocks(self, sources: int, slots: Indices) -> Array:
        """For the Brownian motions over one step. Where there are several for each path, the paths branch."""
        return self.normals(sources, slots)

    def for_a_jump(self, rows: int, slots: Indices) -> Array:
        """For the next jump of each path: when it comes, which one it is, and its draws."""
        return self.normals(rows, slots)


class GivenNoise(Noise):
    """The shocks of each step are given, as are the numbers for each first jump. The rest is from the seed."""

    def __init__(self, seed: int, by_step: Iterable[Array], first_jump: Array | None) -> None:
        self._seed = seed
        self._shared = False
        self._by_step = iter(by_step)
        self._first_jump = first_jump

    @cached_property
    def random(self) -> np.random.Generator:  # type: ignore[override]
        return np.random.default_rng(self._seed)

    def shocks(self, sources: int, slots: Indices) -> Array:
        return next(self._by_step)

    def for_a_jump(self, rows: int, slots: Indices) -> Array:
        first, self._first_jump = self._first_jump, None
        return self.normals(rows, slots) if first is None else first
