"""True lower and upper bounds from any fit (Rogers, Mathematical Finance 12, 2002; Haugh and Kogan, 2004).

On each date, what a path is worth by the fit, less the mean of that over the period before, has the mean 0. So its
discounted sum M is a martingale, however poor the fit. With Z for all that one has had when the problem ends,

    E[Z - M under the fit's policy]  <=  value  <=  E[the greatest Z - M over all ways to stop and act]

The noise of the inner means keeps both true. With a good fit, Z - M hardly varies from path to path.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Self

import numpy as np

from fbr_core.basics.arrays import Array, Indices, Mask
from fbr_core.formulas.networks.bermudan.scenarios import branch, take_options
from fbr_core.formulas.networks.bermudan.values import BermudanValue
from fbr_core.formulas.simulation.noise import Noise
from fbr_core.formulas.simulation.simulator import Simulator

# From times and states to where one stops, and to the number of the option that one takes otherwise.
Rule = Callable[[Array, Array], Mask]
Acting = Callable[[Array, Array], Indices]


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


class PathsOnADate(NamedTuple):
    """Each row on one date. Amounts are all that it has had by then, discounted, less the martingale.

    `gain` is for stopping, and `claimed` for going on, by the estimate. `expected` is the mean, from the date before,
    of the larger of the two. `step_error` is what halving the steps changed in that mean.
    """

    date: int
    gain: Array
    claimed: Array
    expected: Array
    step_error: Array


def _in_all(simulator: Simulator, amount: Array) -> Array:
    return simulator.earned + simulator.discount * np.where(simulator.ended, 0.0, amount)


def along_paths(
    value: BermudanValue, simulator: Simulator, random: np.random.Generator, samples: int
) -> Iterator[PathsOnADate]:
    """Take the paths to each later date, with so many inner samples for each conditional expectation.

    The martingale is taken off what the paths have `earned`. On each date, the caller may act, and drop or add rows.
    """
    first, rest = value.period_from(float(simulator.time))
    for date, period in enumerate([rest, *value.periods[first:]], first):
        if not period.draws_at_its_start:
            simulator.meet_events()
        sharing = simulator.paths if value.options else None
        mean = period.mean(
            simulator.states, value.worth(date), samples, random, checked=True, sharing=sharing, before_events=True
        )
        expected, step_error = _in_all(simulator, mean.value), simulator.discount * mean.step_error
        period.follow(simulator)
        stopping, claimed = (
            _in_all(simulator, one(date, simulator.states)) for one in (value.stopping, value.continuation)
        )
        surprise = np.maximum(stopping, claimed) - expected
        simulator.earned = simulator.earned - surprise
        yield PathsOnADate(date, stopping - surprise, claimed - surprise, expected, step_error)


def final_gain(value: BermudanValue, simulator: Simulator, random: np.random.Generator, samples: int) -> Array:
    """Of going on at T, after any action. Events that draw take a mean over inner samples."""
    count = samples if value.draws_on(value.system.T) else 1
    inner = Simulator(value.scheme, value.system.T, simulator.states.repeat(count, axis=1), random, accounts=True)
    inner.finish()
    return _in_all(simulator, inner.earned.reshape(-1, count).mean(axis=1))


class PathBounds:
    """For each path: `lower` is what a policy earns, and `upper` the most that any could, both less the martingale.

    The policy is the value's own, or else `rule` and `acting`, for which `lost` is the regret by that value. Without
    `every_way`, `upper` means nothing.
    """

    def __init__(
        self,
        value: BermudanValue,
        simulator: Simulator,
        rule: Rule | None = None,
        acting: Acting | None = None,
        every_way: bool = True,
    ) -> None:
        self._value = value
        self._simulator = simulator
        self._rule = rule
        self._acting = acting
        self._every_way = every_way
        count = len(simulator)
        self.lower, self.upper = np.full(count, np.nan), np.full(count, -np.inf)
        self.lost, self.step_error, self.misfit, self._behind = np.zeros((4, count))
        self.worst = 0.0
        # The paths on which the policy goes on, and the row that it has reached on each.
        self._going = self._rows = np.arange(count)

    def _stop(self, now: PathsOnADate) -> None:
        simulator, rows = self._simulator, self._rows
        np.maximum.at(self.upper, simulator.paths, now.gain)
        advantage = (now.gain - now.claimed)[rows]
        stops = advantage >= 0
        if self._rule and simulator.time < self._value.system.T:
            asked = np.isfinite(advantage) & ~simulator.ended[rows]
            stops[asked] = self._rule(np.full(asked.sum(), simulator.time), simulator.states[:, rows[asked]])
            self.lost[self._going] += np.maximum(np.where(stops, -advantage, advantage), 0)
        self.lower[self._going[stops]] = now.gain[rows[stops]] - self._behind[self._going[stops]]
        self._going, self._rows = self._going[~stops], rows[~stops]

    def _act(self) -> None:
        simulator, value, time = self._simulator, self._value, float(self._simulator.time)
        if not self._every_way:
            simulator.keep(self._rows)
            self._rows = np.arange(len(simulator))
        if not (numbers := value.options_on(time)) or not len(simulator):
            return
        states, points = simulator.states[:, self._rows], np.arange(len(self._rows))
        worth = value.of_each_option(time, states)
        chosen = (
            self._acting(np.full(len(points), time), states) if self._acting and len(points) else worth.argmax(axis=0)
        )
        chosen = np.where(np.isfinite(worth[chosen, points]), chosen, 0)
        self.lost[self._going] += simulator.discount[self._rows] * (worth.max(axis=0) - worth[chosen, points])
        if self._every_way:
            became, ahead = branch(simulator, value.options, numbers)
            self._behind[self._going] += ahead[chosen, self._rows]
            self._rows = became[chosen, self._rows]
        else:
            take_options(simulator, value.options, chosen)

    def run(self, random: np.random.Generator, samples: int, may_stop_now: bool = False) -> Self:
        """Unless one `may_stop_now`, they are bounds on the continuation value."""
        value, simulator, claimed = self._value, self._simulator, np.full(len(self.lower), np.nan)
        if may_stop_now:
            start = (
                one(0, simulator.states[:, :1]).repeat(len(simulator)) for one in (value.stopping, value.continuation)
            )
            self._stop(PathsOnADate(0, *start, claimed, claimed))  # type: ignore[call-arg]
        self._act()
        for now in along_paths(value, simulator, random, samples):
            misses = np.nan_to_num(np.abs(now.expected[self._rows] - self._behind[self._going] - claimed[self._going]))
            self.misfit[self._going] += misses
            self.worst = max(self.worst, misses.max(initial=0.0))
            self.step_error[self._going] += now.step_error[self._rows]
            claimed[self._going] = now.claimed[self._rows] - self._behind[self._going]
            self._stop(now)
            self._act()
        last = final_gain(value, simulator, random, samples)
        np.maximum.at(self.upper, simulator.paths, last)
        self.lower[self._going] = last[self._rows] - self._behind[self._going]
        return self


def tally(
    value: BermudanValue, time: float, starts: Array, paths: int, random: np.random.Generator, samples: int
) -> Tally:
    """Of the continuation value at this time. The paths take turns among the `starts`, [states, points]."""
    noise = Noise(random, shared=bool(value.options))
    simulator = Simulator(value.scheme, time, starts[:, np.arange(paths) % starts.shape[1]], noise, accounts=True)
    bounds = PathBounds(value, simulator).run(random, samples)
    found = np.array([bounds.lower, bounds.upper, bounds.step_error, bounds.misfit])
    return Tally(paths, found.mean(axis=1), paths * found.var(axis=1), float(bounds.worst))
