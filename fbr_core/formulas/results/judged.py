"""What the judge needs of a trained function f, be it ours or a user's."""

from abc import abstractmethod

import numpy as np

from fbr_core.basics.arrays import Array, Indices, Mask
from fbr_core.formulas.results.feedback import Feedback
from fbr_core.formulas.results.points import Reading
from fbr_core.settings import Settings


class Judged(Feedback):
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

    def acting(self, time: Array, states: Array) -> Indices:
        """At one time: the number of the option that it takes, where 0 is to do nothing."""
        return np.zeros(len(time), dtype=np.intp)
