"""Where the loss is evaluated when the drift moves: no box can be filled, so points are drawn along paths."""

import numpy as np

from fbr_core.basics.arrays import Array
from fbr_core.portfolio.neural.moving_form import MovingForm
from fbr_core.portfolio.neural.sampling import LAYER_SPREAD, DualPlaces, Sampler
from fbr_core.portfolio.problems.drift import DualPaths
from fbr_core.portfolio.problems.reach import WIDENING
from fbr_core.settings import Settings

# Half of the paths start today, and the rest at one of these many later dates.
LATER_STARTS = 8
PATH_STEPS = 6
# The share of points that is then moved, in z, to where a boundary starts.
LAYER_SHARE = 0.35


class PathSampler(Sampler):
    _form: MovingForm

    def __init__(self, settings: Settings, form: MovingForm, interval: tuple[float, float]) -> None:
        super().__init__(settings.sampling, form, interval)
        self._wealth = np.array([settings.wealth_points().max(), settings.wealth_points().min()])

    def states(self, random: np.random.Generator, tau: Array) -> Array:
        """From the widened law at about each point's time."""
        dual, m = self._form.dual, np.empty((len(tau), len(self._form.reach.middle)))
        dates = np.ceil(LATER_STARTS * (1 - tau / dual.L)) / LATER_STARTS * dual.problem.T
        for date in np.unique(dates):
            m[dates == date] = self._form.reach.draw(random, date, int(np.sum(dates == date)))
        return m

    def _starts(self, random: np.random.Generator, time: Array) -> tuple[Array, Array, Array]:
        """Times before `time`, and there an m and a z of the wealth range. Some later starts have today's drift."""
        dual, count = self._form.dual, len(time)
        problem, reach = dual.problem, self._form.reach
        shares = np.floor(LATER_STARTS * random.random(count) ** 0.5 * time / problem.T) / LATER_STARTS
        begun, m, z = (
            problem.T * shares * (random.random(count) < 0.5),
            np.empty((count, len(reach.middle))),
            np.empty(count),
        )
        for date in np.unique(begun):
            rows = np.flatnonzero(begun == date)
            m[rows] = reach.draw(random, date, len(rows))
            m[rows[::4]] = reach.draw(random, 0.0, len(rows[::4]))
            cushion = np.maximum(self._wealth - problem.floor(date), 0.05 * (self._wealth - problem.floor(0.0)))
            low, high = dual.given(reach.law(date)[0]).guess(np.full(2, dual.tau(date)), cushion)
            margin = 0.1 + 0.1 * (high - low)
            z[rows] = random.uniform(low - margin, high + margin, len(rows))
        return begun, m, z

    def _nearest_root(self, z: Array, m: Array) -> Array:
        """A z at which G[g] changes sign, or NaN."""
        dual, reach = self._form.dual.given(m), 30 / np.abs(self._form.dual.q).max()
        here = dual.source(z) > 0
        other = np.where((dual.source(z - reach) > 0) != here, z - reach, z + reach)
        found = (dual.source(other) > 0) != here
        for _ in range(16):
            middle = (z + other) / 2
            same = (dual.source(middle) > 0) == here
            z, other = np.where(same, middle, z), np.where(same, other, middle)
        return np.where(found, z, np.nan)

    def interior(self, random: np.random.Generator, count: int) -> DualPlaces:
        dual = self._form.dual
        if self._options.distribution == "paper":
            tau, z, _ = super().interior(random, count)
            return DualPlaces(tau, z, self.states(random, tau))
        tau = dual.L * (1 - random.random(count)) ** 1.25
        time, m, z = self._starts(random, dual.time(tau))
        dt = np.maximum(dual.time(tau) - time, 1e-12)[:, None] / PATH_STEPS
        # Errors matter in proportion to a power of Y, so the paths lean the way that this power does.
        tilt = dual.leading_power * random.random((count, 1)) ** 0.5
        m, z, _ = dual.drift.walk(
            DualPaths(m, z), time[:, None], dt, random, steps=PATH_STEPS, tilt=tilt, wider=WIDENING
        )
        near = np.flatnonzero(random.random(count) < LAYER_SHARE)
        roots = self._nearest_root(z[near], m[near])
        offset = LAYER_SPREAD * np.minimum(self._form.layer_width(tau[near]), 1.5) * random.standard_normal(len(near))
        # A root that lies far from where paths go is of no interest.
        moved = np.abs(roots - z[near]) < 1 + 4 * self._form.layer_width(np.array(dual.L))
        z[near] = np.where(moved, roots + offset, z[near])
        return DualPlaces(tau, z, m)
