"""What every solved problem offers, whatever its family and its method."""

from abc import ABC
from collections.abc import Mapping
from typing import TYPE_CHECKING, Literal, overload

from numpy.typing import ArrayLike

from fbr_core.basics.arrays import Array
from fbr_core.basics.problem import Problem

if TYPE_CHECKING:
    from fbr_core.formulas.results.points import StatePoints
    from fbr_core.portfolio.answers.points import Points

States = Mapping[str, ArrayLike]


class Solution(ABC):
    """A solved problem: a `PortfolioSolution`, which is asked about wealth, or a `FormulaSolution`, about states."""

    problem: Problem

    if TYPE_CHECKING:  # Each family has one of these two forms.

        @overload
        def evaluate(self, time: ArrayLike = 0.0, state: States | None = None) -> StatePoints: ...
        @overload
        def evaluate(
            self,
            time: ArrayLike,
            wealth: ArrayLike,
            transform: Literal["root", "grid"] = "root",
            *,
            drift: ArrayLike | None = None,
            retired: bool = False,
        ) -> Points: ...
        def evaluate(self, *where: object, **more: object) -> StatePoints | Points: ...
        def boundaries(self, time: float = 0.0, *, drift: ArrayLike | None = None) -> Array: ...
