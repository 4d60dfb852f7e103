"""True bounds on the value from any fit (Rogers, Mathematical Finance 12, 2002; Haugh and Kogan, 2004).

On each date, what a path is worth by the fit, less the mean of that over the period before, has the mean 0. So its
discounted sum M is a martingale, however poor the fit. With Z for all that one has had on stopping,

    E[Z - M where the fit stops]  <=  value  <=  E[the greatest Z - M over the dates]

The noise of the means keeps both true. With a good fit, Z - M hardly varies from path to path.
"""

from typing import NamedTuple, Self

import numpy as np

from fbr_core.basics.arrays import Array
from fbr_core.formulas.dated.fits import Fits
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


def tally(fits: Fits, time: float, starts: Array, paths: int, random: np.random.Generator, ways: int) -> Tally:
    """Of the value of waiting at this time. The paths take turns among the `starts`, [states, points]."""
    walker = Walker(fits.motion, time, starts[:, np.arange(paths) % starts.shape[1]], random, accounts=True)

    def in_all(amount: Array) -> Array:
        """What a path has had, if it gets this amount now."""
        return walker.earned + walker.discount * amount

    martingale, step_error, misfit = np.zeros((3, paths))
    worst = 0.0
    lower = np.full(paths, np.nan)
    upper = np.full(paths, -np.inf)
    going = np.ones(paths, dtype=bool)
    claimed = None
    first, rest = fits.period_from(time)
    for date, period in enumerate([rest, *fits.periods[first:]], first):
        walker.meet_events()
        mean = period.mean(walker.states, fits.worth(date), ways, random, checked=True)
        expected = in_all(mean.value)
        step_error += going * walker.discount * mean.step_error
        if claimed is not None:
            misfit += np.abs(expected - claimed)
            worst = max(worst, np.abs(expected - claimed).max())
        period.follow(walker)
        stopping = in_all(fits.stopping(date, walker.states))
        claimed = in_all(fits.waiting(date, walker.states))
        worth = np.maximum(stopping, claimed)
        martingale += worth - expected
        gain = worth if period.end == fits.system.T else stopping
        stops = going & (gain >= claimed)
        lower[stops] = (gain - martingale)[stops]
        going &= ~stops
        upper = np.maximum(upper, gain - martingale)
    found = np.array([lower, upper, step_error, misfit])
    return Tally(paths, found.mean(axis=1), paths * found.var(axis=1), float(worst))
