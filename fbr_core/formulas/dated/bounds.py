"""True bounds on the value from any fit (Rogers, Mathematical Finance 12, 2002; Haugh and Kogan, 2004).

On each date, what a path is worth by the fit, less the mean of that over the period before, has the mean 0. So its
discounted sum M is a martingale, however poor the fit. With Z for all that one has had on stopping,

    E[Z - M where the fit stops]  <=  value  <=  E[the greatest Z - M over the dates]

The noise of the means keeps both true. With a good fit, Z - M hardly varies from path to path.
"""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from fbr_core.basics.arrays import Array
from fbr_core.formulas.dated.values import DatedValue
from fbr_core.formulas.problems.walker import Walker


class Tally(NamedTuple):
    """Over some paths, the mean and the summed squares about it: of the two bounds, the steps' error, and the misfit.

    The misfit is the sum over the dates of the size of a mean less the fit. `worst` is the largest of those.
    """

    paths: int
    means: Array
    squares: Array
    worst: float

    def joined(self, other: Self) -> Self:
        paths, apart = self.paths + other.paths, other.means - self.means
        squares = self.squares + other.squares + apart**2 * self.paths * other.paths / paths
        return type(self)(paths, self.means + apart * other.paths / paths, squares, max(self.worst, other.worst))

    @property
    def standard_errors(self) -> Array:
        return np.sqrt(self.squares / (self.paths - 1) / self.paths)

    @property
    def misfit(self) -> float:
        return float(self.means[3])

    @property
    def estimates(self) -> Array:
        """Of the two bounds. If the last halving of the steps changed them by d, then d / 3 should be left."""
        return self.means[:2] + self.means[2] / 3

    @property
    def step_bias(self) -> float:
        """Errors do not always fall as fast as they should, so anything from -d / 3 to d may be left."""
        return float(2 / 3 * (abs(self.means[2]) + self.standard_errors[2]))

    def bounds(self, errors: float) -> Array:
        """With so many standard errors, and the steps' bias."""
        return self.estimates + np.array([-1, 1]) * (errors * self.standard_errors[:2] + self.step_bias)


class OnADate(NamedTuple):
    """Each path on one date. Amounts are all that it has had by then, discounted.

    `gain` is for stopping, or at T for doing what pays most; `claimed` is for waiting, by the estimate. `expected` is
    the mean, from the date before, of the larger of the two. `step_error` is what halving the steps changed so far.
    """

    date: int
    gain: Array
    claimed: Array
    expected: Array
    martingale: Array
    step_error: Array


def along_paths(value: DatedValue, walker: Walker, random: np.random.Generator, ways: int) -> Iterator[OnADate]:
    """Take the paths to each later date. Each conditional expectation is a mean over so many inner samples."""

    def in_all(amount: Array) -> Array:
        return walker.earned + walker.discount * amount

    martingale = step_error = np.zeros(len(walker))
    first, rest = value.period_from(float(walker.time))
    for date, period in enumerate([rest, *value.periods[first:]], first):
        walker.meet_events()
        mean = period.mean(walker.states, value.worth(date), ways, random, checked=True)
        expected = in_all(mean.value)
        step_error = step_error + walker.discount * mean.step_error
        period.follow(walker)
        stopping = in_all(value.stopping(date, walker.states))
        claimed = in_all(value.waiting(date, walker.states))
        worth = np.maximum(stopping, claimed)
        martingale = martingale + (worth - expected)
        gain = worth if period.end == value.system.T else stopping
        yield OnADate(date, gain, claimed, expected, martingale, step_error)


def tally(value: DatedValue, time: float, starts: Array, paths: int, random: np.random.Generator, ways: int) -> Tally:
    """Of the value of waiting at this time. The paths take turns among the `starts`, [states, points]."""
    walker = Walker(value.motion, time, starts[:, np.arange(paths) % starts.shape[1]], random, accounts=True)
    step_error, misfit = np.zeros((2, paths))
    worst = 0.0
    lower = np.full(paths, np.nan)
    upper = np.full(paths, -np.inf)
    going = np.ones(paths, dtype=bool)
    claimed = None
    for now in along_paths(value, walker, random, ways):
        if claimed is not None:
            misfit += np.abs(now.expected - claimed)
            worst = max(worst, np.abs(now.expected - claimed).max())
        claimed = now.claimed
        step_error[going] = now.step_error[going]
        stops = going & (now.gain >= claimed)
        lower[stops] = (now.gain - now.martingale)[stops]
        going &= ~stops
        upper = np.maximum(upper, now.gain - now.martingale)
    found = np.array([lower, upper, step_error, misfit])
    return Tally(paths, found.mean(axis=1), paths * found.var(axis=1), float(worst))
