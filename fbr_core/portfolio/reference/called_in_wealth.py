"""The stop call of a method whose dual is rough at a boundary."""

from abc import abstractmethod

import numpy as np

from fbr_core.basics.arrays import Array, Mask
from fbr_core.portfolio.answers.points import Answers
from fbr_core.portfolio.answers.solution import PortfolioSolution, Transform


class CalledInWealth(PortfolioSolution):
    """The call is made at the z that stopping now would have. That falls as wealth rises, so the call changes once."""

    def wealth_at(self, tau: float, z: Array) -> Array:
        return self.stopping_wealth(tau, z)

    @abstractmethod
    def _waiting(self, time: Array, wealth: Array) -> Answers:
        """The answers where one does not stop."""

    def _calls(self, tau: Array, z: Array) -> Mask:
        return self.dual_value(tau, z).stop

    def _answer(self, time: Array, wealth: Array, transform: Transform) -> Answers:
        if transform == "grid":
            return super()._answer(time, wealth, transform)
        answers = self.stopping_after(time, wealth)
        can = answers.stop.copy()
        answers.stop[can] = self._calls(self.dual.tau(time[can]), np.log(answers.y[can]))
        if (waits := ~answers.stop).any():
            found = self._waiting(time[waits], wealth[waits])
            answers.put(waits, found._replace(value=np.maximum(found.value, answers.value[waits]), stop=~waits[waits]))
        return answers
