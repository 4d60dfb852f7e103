"""Controls from a function of time and the states: those that would be best if it were the value."""

from abc import ABC, abstractmethod

from fbr_core.basics.arrays import Array
from fbr_core.formulas.problems.motion import Motion
from fbr_core.formulas.problems.objective import Local
from fbr_core.formulas.problems.system import System


class Steered(ABC):
    system: System
    motion: Motion

    def best_controls(self, time: Array, states: Array) -> Array:
        """NaN where there are none."""
        return self.system.chooser.best(self.system.before_the_end(time), states, self.local(time, states))

    def best_policy(self, time: Array, states: Array) -> Array:
        """With a control wherever a path may have gone."""
        return self.motion.or_first(self.best_controls(time, states), time, states)

    def policy(self, time: Array, states: Array) -> Array:
        """The controls that it follows."""
        return self.best_policy(time, states)

    @abstractmethod
    def local(self, time: Array, states: Array) -> Local:
        """Before T, and just after any date."""
