"""Feedback controls from a function of time and the states: those that would be best if it were the value."""

from fbr_core.basics.arrays import Array
from fbr_core.formulas.control.terms import Derivatives
from fbr_core.formulas.model.system import System
from fbr_core.formulas.simulation.scheme import Scheme


class Feedback:
    system: System
    scheme: Scheme

    def best_controls(self, time: Array, states: Array) -> Array:
        """NaN where there are none."""
        return self.scheme.hamiltonian.best(self.system.before_the_end(time), states, self.local(time, states))

    def best_policy(self, time: Array, states: Array) -> Array:
        """With a control wherever a path may have gone."""
        return self.scheme.or_initial(self.best_controls(time, states), time, states)

    def policy(self, time: Array, states: Array) -> Array:
        """The controls that it follows."""
        return self.best_policy(time, states)

    def path_policy(self, time: Array, states: Array) -> Array:
        """The same for many paths at one time, which may be quicker and a little rougher."""
        return self.policy(time, states)

    def local(self, time: Array, states: Array) -> Derivatives:
        """Before T, and just after any date. Only a method that takes controls has it."""
        raise NotImplementedError
