"""A table that a formula looks up, as `r(t)` or `vol(t, S)`."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from fbr_core.basics.arrays import Array, Indices


def past_rounding(x: Array) -> Array:
    """A little more than x, so that 5 * (1 / 12) is on a step at 5 / 12 and not just before it."""
    return x + (1e-13 * np.abs(x) + 1e-15)


@dataclass(frozen=True, eq=False)
class Curve:
    """`values` has an axis for each list of `places`. It is flat beyond its ends.

    With `steps`, a value holds from its place on. Otherwise straight lines join the values.
    """

    places: tuple[Array, ...]
    values: Array
    steps: bool

    def _cell(self, axis: int, x: Array, order: int) -> list[tuple[Indices, Array | float]]:
        """The entries that count at x, each with its weight in the value or in the derivative of this order."""
        places = self.places[axis]
        left = np.maximum(np.searchsorted(places, past_rounding(x) if self.steps else x, side="right") - 1, 0)
        if self.steps or len(places) == 1:
            return [(left, 0 * x + (order == 0))]
        left = np.minimum(left, len(places) - 2)
        width = places[left + 1] - places[left]
        share = (x - places[left]) / width
        if order:
            slope = ((share >= 0) & (share < 1)) / width
            return [(left, -slope), (left + 1, slope)]
        share = np.clip(share, 0, 1)
        return [(left, 1 - share), (left + 1, share)]

    def derivative(self, orders: tuple[int, ...], *args: Array) -> Array:
        """Once along each axis whose order is 1."""
        cells = [self._cell(axis, x, order) for axis, (x, order) in enumerate(zip(args, orders, strict=True))]
        total: Array = np.zeros(())
        for corner in product(*cells):
            term = self.values[tuple(entry for entry, _ in corner)]
            for _, weight in corner:
                term = term * weight
            total = total + term
        return np.asarray(total)

    def __call__(self, *args: Array) -> Array:
        return self.derivative((0,) * len(args), *args)

    def integral(self, x: Array) -> Array:
        """Of a curve of one argument, from its first place."""
        (places,) = self.places
        heights = self.values[:-1] if self.steps else (self.values[:-1] + self.values[1:]) / 2
        so_far = np.append(0, np.cumsum(heights * np.diff(places)))
        left = np.clip(np.searchsorted(places, x, side="right") - 1, 0, len(places) - 1)
        return so_far[left] + (x - places[left]) * self((x + places[left]) / 2)
