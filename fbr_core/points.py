"""Answers at points of time and wealth."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from fbr_core.arrays import Array, Mask


class _Rows:
    """A matrix that pandas takes as one column, with a list in each cell."""

    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix

    def __len__(self) -> int:
        return len(self.matrix)

    def __getitem__(self, index: Any) -> Any:
        return self.matrix[index].tolist()

    def __iter__(self) -> Iterator[Any]:
        return iter(self.tolist())

    def __repr__(self) -> str:
        return repr(self.matrix)

    def tolist(self) -> Any:
        return self.matrix.tolist()


@dataclass(frozen=True)
class Points:
    """`dual` is the marginal value y of wealth, and `holding` the money in all stocks together.

    `pandas.DataFrame(vars(points))` makes a table of them.
    """

    time: Array
    wealth: Array
    value: Array
    dual: Array
    holding: Array
    stop: Mask

    @property
    def holdings(self) -> Array:
        """The money in each stock, along one more axis."""
        return vars(self)["holdings"].matrix if "holdings" in vars(self) else self.holding[..., None]

    @property
    def consumption(self) -> Array | None:
        """Money spent a year. None in a problem without spending."""
        return vars(self).get("consumption")

    @property
    def hedges(self) -> Array | None:
        """The part of `holdings` that hedges a moving drift. None with a constant one."""
        return vars(self)["hedges"].matrix if "hedges" in vars(self) else None

    @property
    def hedge(self) -> Array | None:
        """The sum of `hedges`."""
        return vars(self).get("hedge")


def with_extras(points: Points, **extras: Array | None) -> Points:
    """Add the columns that a problem has. One with an axis for the stocks still counts as one column."""
    for name, array in extras.items():
        if array is not None:
            vars(points)[name] = _Rows(array) if array.ndim > points.value.ndim else array
    return points
