"""The nodes of each case, found with no simulation: from the paths that the noise pushes steadily to one side."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from fbr_core.basics.arrays import Array, Indices, Mask
from fbr_core.formulas.books.calendars import Group
from fbr_core.formulas.books.lifted import STATE, LiftedProblem, at
from fbr_core.formulas.language.tree import Node
from fbr_core.formulas.model.cautions import HIGH_RATE, HIGH_VOLATILITY, LEAST_FACTOR
from fbr_core.formulas.model.charts import Charts

# The pushes of those paths, in deviations. The nodes reach as far as the first, and beyond any kink within the second.
PUSHES = np.array([5.3, 9.0, 13.0])
BEYOND_A_KINK = 4.0
PATH_STEPS = 4
# The nodes are even within so many deviations of the main kink.
EVEN_WITHIN = 0.7
# In a logarithm, the nodes reach at most this far from the start.
FURTHEST = 16.0
# The lanes leave a case whose drift outruns so many deviations, or whose kinks lie closer than this share of one.
MOST_DRIFT, LEAST_GAP = 12.0, 0.1


class Domains(NamedTuple):
    """Each has an entry for each case. Places are in the state's chart, and `ends` and `held` are [2, cases].

    `held` marks an end that is a barrier. `beyond` is the money that the paths which leave the ends may be worth.
    """

    ends: Array
    centre: Array
    deviation: Array
    held: Mask
    beyond: Array
    usable: Mask

    def of(self, cases: Indices) -> "Domains":
        ends, centre, deviation, held, beyond, usable = self
        return Domains(ends[:, cases], centre[cases], deviation[cases], held[:, cases], beyond[cases], usable[cases])

    def nodes(self, chart: Charts, cells: int) -> Array:
        """[nodes, cases], spaced by sinh (Tavella and Randall, 2000), with the middle one on the centre."""
        width = EVEN_WITHIN * self.deviation
        below, above = np.arcsinh(np.abs(self.ends - self.centre) / width)
        even = np.linspace(-1, 1, cells + 1)[:, None]
        growth = np.exp(2 * below * above * even / (below + above + (below - above) * even))
        return chart.state(self.centre + width / 2 * (growth - 1 / growth))


class _Finder:
    def __init__(self, lifted: LiftedProblem, cases: Array, group: Group) -> None:
        self._lifted, self._cases, self._group = lifted, cases, group
        self._chart = lifted.bounds.charts.row(0)
        self._last = group.cuts[-1]
        self._limits = lifted.bounds.inner[:, 0, 0]
        self._start = self._chart.place(cases[STATE])
        reach = np.inf if self._chart.plain.all() else FURTHEST
        self._furthest = np.clip([self._start - reach, self._start + reach], *self._chart.place(self._limits))
        # Curves turn only on the cuts, so their extremes lie just beside those.
        is_timed = any(one.timed for one in lifted.coefficients)
        beside = np.vstack([group.cuts[:-1] * (1 + 1e-9), group.cuts[1:] * (1 - 1e-9)])
        self._times = beside if is_timed else beside[:1]
        # Where money grows as the exponential of the place, it comes from further out than the paths do.
        spread = 0.0 if self._chart.plain.all() else np.minimum(self._motion(self._start)[1], 3.0)
        self._pushes = PUSHES[:, None] + spread

    def _at(self, node: Node, time: Array | float, states: Array) -> Array:
        return at(node, time, states, self._cases) + np.zeros_like(states)

    def _motion(self, places: Array) -> tuple[Array, Array]:
        """In the chart and over all the time: the drift, and the largest noise. Time is the first axis of the drift."""
        states = self._chart.state(places)
        slope, curvature = self._chart.derivatives(states)
        drift, volatility = (
            np.array([self._at(one, time, states) for time in self._times])
            for one in (self._lifted.drift, self._lifted.volatility)
        )
        drift = drift * slope + volatility**2 / 2 * curvature
        return drift * self._last, np.abs(volatility).max(axis=0) * slope * self._last**0.5

    def _pushed(self, start: Array) -> Array:
        """[2, pushes, cases]: where the paths end. A drift counts only where it helps them on."""
        places, sides = start + np.zeros((2, len(PUSHES), 1)), np.array([-1.0, 1.0])[:, None, None]
        for _ in range(PATH_STEPS):
            drift, noise = self._motion(places)
            outwards = np.maximum(sides * drift, 0).max(axis=0) + self._pushes * noise
            places = np.clip(places + sides * outwards / PATH_STEPS, *self._furthest)
        return places

    def _moved(self, places: Array) -> Array:
        """[2, ...]: the lowest and the highest place on the way through all the events."""
        states = lowest = highest = self._chart.state(places)
        for period, date in zip(self._group.periods, self._group.cuts[1:], strict=True):
            for _, new in (one for i in period.events for one in self._lifted.events[i].sets):
                states = self._at(new, date, states)
                lowest, highest = np.minimum(lowest, states), np.maximum(highest, states)
        low, high = self._lifted.bounds.ends[:, 0]
        moved = self._chart.place(np.clip([lowest, highest], *self._limits))
        return np.where((lowest < low) | (highest > high), np.nan, np.clip(moved, *self._furthest))

    def _paths(self) -> Array:
        """With events, which may come before the noise or after it."""
        paths = self._pushed(self._start)
        if not any(period.events for period in self._group.periods):
            return paths
        lowest, highest = self._moved(self._start)
        found = [*self._moved(paths), self._pushed(lowest), self._pushed(highest)]
        return np.array([np.min(found, axis=(0, 1)), np.max(found, axis=(0, 1))])

    def _kinks(self, low: Array, high: Array) -> Array:
        """[kinks, cases], by the secant method, and infinite where one does not lie between these places."""
        found = [np.full(len(low), np.inf)]
        for kink in {one for money in self._lifted.money for one in money.order if one.op == "max"}:
            switch, (a, b) = kink.args[0] - kink.args[1], self._chart.state(np.array([low, high]))
            at_a, at_b = (self._at(switch, self._last, one) for one in (a, b))
            crosses = at_a * at_b < 0
            for attempt in range(100):
                root = (a + b) / 2 if attempt % 2 else (a * at_b - b * at_a) / (at_b - at_a)
                there = self._at(switch, self._last, root)
                if not (crosses & (np.abs(there) > 1e-13 * np.abs(at_b - at_a)) & (b - a > 1e-13 * np.abs(b))).any():
                    break
                is_below = there * at_a > 0
                a, at_a = np.where(is_below, root, a), np.where(is_below, there, at_a)
                b, at_b = np.where(is_below, b, root), np.where(is_below, at_b, there)
            found.append(np.where(crosses, self._chart.place(root), np.inf))
        return np.sort(found, axis=0)

    def _money(self, places: Array) -> Array:
        """The largest sum that any formula pays there, now or at T."""
        states, times = self._chart.state(places), (0.0, self._last)
        sums = [self._at(one, time, states) for one in self._lifted.money for time in times[not one.timed :]]
        return np.abs(sums).max(axis=0)

    def _keeps_its_bounds(self, ends: Array, deviation: Array) -> Mask:
        """Where the nodes reach a bound, the motion must fade there, as it does with the problem's own constants."""
        states = self._chart.state(ends)
        scale = deviation / self._chart.derivatives(self._cases[STATE])[0]
        drift, volatility = (self._at(one, 0.0, states) for one in (self._lifted.drift, self._lifted.volatility))
        outwards = np.array([[-1.0], [1.0]]) * drift * self._last
        fades = (np.abs(volatility) * self._last**0.5 < 1e-3 * scale) & (outwards < 1e-5 * scale)
        is_near = np.abs(states - self._limits[:, None]) < 1e-4 * scale
        return np.all(fades | ~is_near, axis=0)

    def _has_usual_rates(self, drift: Array, deviation: Array) -> Mask:
        """A rate that seems to be in per cent gets its warning from the problem's own checks."""
        usual = self._at(self._lifted.discount, 0.0, self._cases[STATE]) < LEAST_FACTOR
        if self._chart.plain.all():
            return usual
        growth = np.abs(drift + deviation**2 / 2).max(axis=0)
        return usual & (deviation < HIGH_VOLATILITY * self._last**0.5) & (growth < HIGH_RATE * self._last)

    def domains(self) -> Domains:
        lifted, start, sides = self._lifted, self._start, np.array([[-1.0], [1.0]])
        drift, deviation = self._motion(start)
        paths = self._paths()
        levels = np.array([self._at(one, 0.0, start) for one in (lifted.wall.low, lifted.wall.high)])
        is_a_wall = (levels > self._limits[0]) & (levels < self._limits[1])
        walls = np.where(is_a_wall, self._chart.place(np.clip(levels, *self._limits)), sides * np.inf)
        held = sides * walls < sides * paths[:, 1]
        kinks = self._kinks(*np.where(held, walls, paths[:, 1]))
        nearest = np.take_along_axis(kinks, np.abs(kinks - start).argmin(axis=0)[None], axis=0)[0]
        around = np.where(np.isfinite(kinks), kinks, np.nan)[:, None] + sides * BEYOND_A_KINK * deviation
        ends = sides * np.fmax(sides * paths[:, 0], np.fmax.reduce(sides * around, axis=0))
        ends = np.where(held, walls, np.clip(ends, *self._furthest))
        # The chance of passing each path, or the end if that is further, times the money as far as the next path.
        outer = sides[:, None] * paths
        further = self._pushes[0] * (sides * (ends - start)) / (sides * (paths[:, 0] - start))
        chances = 2 * ndtr(-np.maximum(self._pushes[:-1], np.minimum(further, self._pushes[1])[:, None]))
        sums = self._money(sides[:, None] * np.maximum(outer[:, :-1], (sides * ends)[:, None]))
        tail = 2 * ndtr(-self._pushes[1]) * self._money(paths[:, -1])
        beyond = np.where(held, 0.0, (chances * sums).max(axis=1) + tail).sum(axis=0)
        gaps = np.diff(kinks, axis=0)
        is_inside = (sides * (ends - start) > 0).all(axis=0) & (levels[0] < self._cases[STATE])
        usable = (
            is_inside
            & (self._cases[STATE] < levels[1])
            & np.isfinite(beyond + ends.sum(axis=0))
            & (np.abs(drift).max(axis=0) < MOST_DRIFT * deviation)
            & ~((gaps > 1e-9 * deviation) & (gaps < LEAST_GAP * deviation)).any(axis=0)
            & self._keeps_its_bounds(ends, deviation)
            & self._has_usual_rates(drift, deviation)
        )
        return Domains(ends, np.where(np.isfinite(nearest), nearest, start), deviation, held, beyond, usable)


def find_domains(lifted: LiftedProblem, cases: Array, group: Group) -> Domains:
    """`cases` are the group's."""
    return _Finder(lifted, cases, group).domains()
