"""One problem with a tolerance. The lanes answer at time 0, and the adaptive grid is made only if more is asked."""

from functools import cached_property

import numpy as np

from fbr_core.basics.arrays import Array
from fbr_core.formulas.books.pricing import Book
from fbr_core.formulas.control.date_rule import STOP, WAIT
from fbr_core.formulas.fd.adaptive import FiniteDifferences
from fbr_core.formulas.results.points import Reading

# For more points than this, one adaptive grid is quicker.
MOST_POINTS = 64


class QuickSolution(FiniteDifferences):
    is_lazy = True

    @cached_property
    def _book(self) -> Book:
        return Book(self.problem, self.options)

    def _answer(self, time: Array, states: Array) -> Reading:
        if 0 < len(time) <= MOST_POINTS and not time.any():
            found = self._book.in_lanes([{self.system.labels[0]: states[0]}], len(time), self._book.tolerance)
            if found and (found.error <= self._book.tolerance).all():
                self.last_error = float(found.error.max())
                choice = np.where(found.stop, STOP, WAIT)
                return Reading(found.values[0], found.slope[None], found.curvature[None], found.time_slope, choice)
        return super()._answer(time, states)
