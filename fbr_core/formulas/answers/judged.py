"""What the judge needs of a trained function f, be it ours or a user's."""

from abc import abstractmethod

from fbr_core.basics.arrays import Array, Mask
from fbr_core.formulas.answers.points import Reading
from fbr_core.formulas.answers.steered import Steered
from fbr_core.settings import Settings


class Judged(Steered):
    settings: Settings
    # How many derivatives of f can be had: -1 if there is no f at all, but only a rule.
    smoothness = 2
    # Whether its `policy` is its own work.
    steers = True

    @abstractmethod
    def claimed(self, time: Array, states: Array) -> Array:
        """f itself, also where it lies below the payoff."""

    @abstractmethod
    def unclipped(self, time: Array, states: Array) -> Reading:
        """The same with its derivatives."""

    @abstractmethod
    def stops(self, time: Array, states: Array) -> Mask: ...
