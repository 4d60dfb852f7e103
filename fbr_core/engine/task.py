"""What a family of problems gives the engine: one object that draws points, frames them as jets and names its sides.

The engine solves min(G[f], f - g) = 0. It works with the gap w = f - g, so that G[f] = operator(w) + source. With no
obstacle, it solves G[f] = 0.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from torch import Tensor

from fbr_core.basics.arrays import Array, Indices
from fbr_core.engine.jets import Carry, Jet
from fbr_core.engine.model_file import Model, TrainingRecord
from fbr_core.settings import Settings


class Places(Protocol):
    """Some points of time and state. `tau` is the time left."""

    @property
    def tau(self) -> Array: ...

    def take(self, rows: Indices | slice) -> Self: ...


class Inside(NamedTuple):
    """What the inequality reads at each point: G[g], a scale, the gap's size near a boundary, and the discount."""

    source: Any
    scale: Any
    layer: Any
    rate: Any


class Misfit(NamedTuple):
    """What the gap or its slope should be, and the scale of the difference."""

    target: Any
    scale: Any


class Rescaled(NamedTuple):
    """A scale that varies, with its slope; and what the gap and its slope should be."""

    scale: Any
    slope: Any
    target: Any
    target_slope: Any


class Framed(NamedTuple):
    """All about some points that does not depend on the parameters.

    `inputs` is [streams, points, features]. `jets` is [any number, at least three streams, points], for `Task.shape`.
    """

    inputs: Array
    jets: Array


class Shaped(NamedTuple):
    """The gap, and the level: in the contact form one stops where it is not positive."""

    gap: Jet
    level: Any


class Side(NamedTuple):
    """Points on the sides, and there the data for the gap and for its slope across the side."""

    places: Any
    values: Misfit
    slopes: Misfit


class Edges(Protocol):
    """For a task whose network can miss the initial condition or the data on two opposite sides."""

    # The distance between the sides.
    width: float

    def unit(self, random: np.random.Generator, count: int, dimensions: int) -> Array: ...

    def initial(self, random: np.random.Generator) -> tuple[Any, Misfit, Any, Rescaled]:
        """Points at tau = 0 with their data, for the L2 norm and then for the H1 norm."""

    def along(self, random: np.random.Generator, tau: Array) -> Any:
        """For each time, a place along a side. It is None if a side is one point."""

    def side(self, shares: Array, along: Any) -> Side:
        """On the two sides in turn, a row of `shares` of the horizon for each."""


class Turn(NamedTuple):
    """Which of a task's networks a round trains. A *sweep* goes through all of them."""

    network: int
    sweep: int
    ends_sweep: bool


class Task(ABC):
    # The largest tau. Whether there is anything to train, and whether a bracket is taken after each sweep.
    horizon: float
    trains: bool = True
    watches: bool = False
    # Training ends after so many sweeps that did not narrow the bracket. 0 is never.
    patience: int = 0
    has_obstacle: bool = True
    # Whether the points depend on the weights that `begin` is given.
    draws_by_the_weights: bool = False
    has_sides: bool = False
    edges: Edges

    def __init__(self, settings: Settings) -> None:
        self.settings = settings

    def turn(self, round_number: int) -> Turn:
        return Turn(0, round_number, True)

    def begin(self, turn: Turn, weights: Tensor) -> None:  # noqa: B027
        """Before a round's points are drawn. `weights` has a row for each network, as the round begins."""

    @abstractmethod
    def draw(self, random: np.random.Generator, count: int) -> Places:
        """Points inside."""

    @abstractmethod
    def frame(self, places: Any, carry: Carry) -> Framed: ...

    @abstractmethod
    def interior(self, places: Any) -> tuple[Framed, Inside]: ...

    @abstractmethod
    def shape(self, output: Jet, jets: Tensor) -> Shaped:
        """From the network's output and the jets of a frame."""

    def operator(self, gap: Jet, rate: Tensor) -> Tensor:
        """G[f] - G[g]."""
        return gap.pde + rate * gap.value

    def excess(self, gap: Tensor, level: Tensor, layer: Tensor) -> Tensor:
        """What stands in for the gap in the contact form. The gap is flat at a boundary, which could not move back."""
        return layer * level.clamp(min=0)

    @abstractmethod
    def model(self, parameters: Tensor, training: TrainingRecord) -> Model: ...

    @abstractmethod
    def watched_width(self, model: Any, closely: bool) -> float:
        """The width of a bracket that is cheap enough for every round, or of the closer one that confirms it."""
