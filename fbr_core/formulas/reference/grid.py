"""The solution by grids. It estimates its error at each point that it is asked about, and solves again where needed.

One patch covers the ranges from time 0. A point that it answers poorly gets a patch of its own, which begins at that
point's time, and so spends all its nodes and steps on what is left.
"""

import warnings
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fbr_core.basics.arrays import Array, Indices, Mask
from fbr_core.basics.errors import AccuracyWarning, InputError, ShortOfMemoryError, SolverError
from fbr_core.engine.jets import Carry
from fbr_core.formulas.answers.points import Reading, scored_states
from fbr_core.formulas.answers.solution import FormulaSolution
from fbr_core.formulas.language.tree import evaluate
from fbr_core.formulas.problems.problem import FormulaProblem
from fbr_core.formulas.problems.reach import Reach
from fbr_core.formulas.reference.coordinates import Coordinates, Trend
from fbr_core.formulas.reference.domain import Domain
from fbr_core.formulas.reference.patch import Patch
from fbr_core.grids.refining import refined, warn_of_coarseness
from fbr_core.settings import ReferenceSettings, Settings


class Effort(NamedTuple):
    """Above the error `aim` at the scored points, and above `retry` at any other, it solves again. Above `tolerance`
    it warns. It doubles a patch's nodes and steps at most `doublings` times, and makes `patches` for one question.
    """

    aim: float
    retry: float
    tolerance: float
    doublings: int
    patches: int


# With one state, and with two.
EFFORT = {1: Effort(1e-5, 3e-5, 1e-4, 2, 24), 2: Effort(3e-4, 4e-4, 5e-4, 1, 5)}
# A value that is below the first share of those nearby is measured against that. So is one below the second share, if
# the others in the question are no larger.
SMALL, TINY = 0.1, 1e-3
# What is paid near a point is a real sum, and not the far tail of a peak, if it is this share of the value there.
REAL_SUM = 1e-9
# One patch serves the points within so many deviations of each other, whose time left is within this factor.
NEIGHBOURS, SOON = 3.0, 4.0
KEPT_PATCHES = 2
# With controls, a domain gives way to one whose paths spread this many times less, and that at most so often.
NARROWER, MOST_NARROWINGS = 3.0, 6
# Where refining has not helped, the estimate is itself rough, so a warning quotes this multiple of it.
MARGIN = 2.0
WIDEN = "make it wider, or choose states in which it stays in one place"
# Boundaries that no path reaches are sought over so many deviations, or within a factor of 1,000, and so many are kept.
FAR_DEVIATIONS, FAR_LOG, MOST_FAR = 200, np.log(1000), 4


def _probes(box: Array, motion_inside: Callable[[Array], Array], scored: Array) -> Array:
    lattice = np.reshape(np.meshgrid(*np.linspace(box[0], box[1], 5).T), (box.shape[1], -1))
    return motion_inside(np.unique(np.hstack([np.clip(scored, *box[..., None]), lattice]), axis=1))


class Grid(FormulaSolution):
    """`error_estimate` is that of the value at the scored points, as a share of its mean size there."""

    def __init__(self, problem: FormulaProblem, options: ReferenceSettings) -> None:
        super().__init__(problem)
        usual = ReferenceSettings()
        self._fineness = np.array([options.fd_nodes / usual.fd_nodes, options.fd_steps / usual.fd_steps])
        # Whoever asks for a coarser grid wants it to be quick.
        self._adapts = bool((self._fineness >= 1).all())
        self._effort = EFFORT[self.system.count]
        self._others: deque[Patch] = deque(maxlen=KEPT_PATCHES)
        scored = self.motion.bounds.inside(scored_states(self.system))
        time = np.zeros(scored.shape[1])

        def error_of(patch: Patch) -> float:
            return float(patch.errors(time, scored).error.max() / self._mean_size(patch, time, scored))

        self._main, self.error_estimate = self._best_patch(0.0, self.system.hull, error_of, self._effort.aim)
        if not self._adapts:
            self._warn_of_the_main_patch()

    @property
    def reach(self) -> Reach:
        return self._main.reach

    def _mean_size(self, patch: Patch, time: Array, states: Array) -> float:
        size = np.abs(patch.values(time, states)).mean()
        return float(max(size, TINY * self._nearby(patch, time, states).min()) or 1.0)

    def _around(self, patch: Patch, states: Array, deviations: float) -> Iterator[Array]:
        """The states moved each way along each axis, by so many deviations of the noise."""
        charts, steps = self.motion.charts, deviations * np.diag(patch.reach.noise)
        for shift in np.vstack([steps, -steps])[..., None]:
            moved = np.clip(charts.state(charts.place(states) + shift), *self.system.barriers[..., None])
            yield self.motion.bounds.inside(moved)

    def _nearby(self, patch: Patch, time: Array, states: Array) -> Array:
        """The size of the values within two deviations of the noise, or a millionth of those within five.

        Where real sums are paid close by, a value does not count as small just because others rise steeply beyond it.
        """
        close, far = (list(self._around(patch, states, deviations)) for deviations in (2, 5))
        values = [np.abs(patch.values(time, one)) for one in close]
        values += [1e-6 * np.abs(patch.values(time, one)) for one in far]
        nearby, own = np.nan_to_num(np.max(values, axis=0)), np.abs(patch.values(time, states))
        now, yearly = self.system.before_the_end(time), self.system.reward * self.motion.bounds.span
        paid = np.max(
            [np.abs(evaluate(node, now, one)) for node in (self.system.paid, yearly) for one in close], axis=0
        )
        return np.where(paid > REAL_SUM * own, np.minimum(nearby, np.maximum(paid, own)), nearby)

    def _steered_domain(self, begin: float, box: Array, reach: Reach, probes: Array) -> Domain:
        """Guessed controls can send paths much further than the best ones do. The nodes would then lie so far apart
        that all three grids miss the same thing. Or the best ones go after a prize that the guessed ones never reach.
        So the domain is chosen again, by where a rough solution steers.
        """
        motion, coordinates = self.motion, Coordinates(self.motion, None)
        domain = Domain(motion, coordinates, reach, begin, probes)
        for _ in range(MOST_NARROWINGS):
            steered = Reach(motion, box, begin, best=domain.rough_policy)
            go_elsewhere = (np.clip(steered.near, *domain.reach.far) != steered.near).any()
            if NARROWER * np.ptp(steered.near) > np.ptp(domain.reach.near) and not (
                go_elsewhere and domain.has_far_prizes
            ):
                break
            domain = Domain(motion, coordinates, steered, begin, probes)
        return domain

    def _patches(self, begin: float, box: Array) -> Iterator[Patch]:
        """With the axes that are likely to do best, and then with others that may do better.

        Axes that fail are passed over. If all do, the first failure is raised.
        """
        motion = self.motion
        is_main = begin == 0 and (box == self.system.hull).all()
        reach = self.problem.reach if is_main else Reach(motion, box, begin)
        probes = _probes(box, motion.bounds.inside, scored_states(self.system))
        if self.system.controls:
            yield Patch(self.problem, self._steered_domain(begin, box, reach, probes), self._fineness)
            return
        trend = None if self.system.endless else Trend(motion, box, begin)
        order: list[Trend | None] = [None]
        if trend is not None and trend.may_help(reach):
            order = [trend, None] if trend.comes_first(reach) else [None, trend]
        failures = []
        for one in order:
            try:
                coordinates = Coordinates(motion, one)
                along_the_axes = Reach(motion, box, begin, coordinates.view) if one else reach
                yield Patch(self.problem, Domain(motion, coordinates, along_the_axes, begin, probes), self._fineness)
            except (InputError, SolverError) as failure:
                failures.append(failure)
        if len(failures) == len(order):
            raise failures[0]

    def _best_patch(
        self, begin: float, box: Array, error_of: Callable[[Patch], float], aim: float
    ) -> tuple[Patch, float]:
        patches = self._patches(begin, box)
        best = next(patches)
        error = error_of(best)
        if self._adapts and (error > 4 * aim or best.blind_spot):
            for patch in patches:
                other = error_of(patch)
                if (bool(patch.blind_spot), other) < (bool(best.blind_spot), error):
                    best, error = patch, other
        if self._adapts and error > aim:
            with suppress(ShortOfMemoryError):
                best, error = refined(best, Patch.finer, error_of, aim, self._effort.doublings)
        if best.blind_spot:
            warnings.warn(f"{best.blind_spot}, so the values cannot be trusted; {WIDEN}", AccuracyWarning, stacklevel=2)
        return best, error

    def _warn_of_the_main_patch(self) -> None:
        if self.error_estimate > self._effort.tolerance:
            warn_of_coarseness("values", self.error_estimate)

    def _read(self, time: Array, states: Array) -> Reading:
        return self._main._read(time, states)

    def stops_within(self, time: Array, states: Array) -> Mask:
        return self._main.stops_within(time, states)

    def window(self, time: float) -> Array:
        return self._main.window(time)

    def reliable(self, time: Array, states: Array) -> Mask:
        return self._main.reliable(time, states)

    def _scales(self, patch: Patch, time: Array, states: Array, values: Array, mean: float) -> Array:
        """What each point's error is measured against: its own value, or the question's mean if that is less."""
        nearby = self._nearby(patch, time, states)
        least = np.maximum(np.minimum(SMALL * nearby, mean), TINY * nearby)
        return np.maximum(np.minimum(np.abs(values), mean), least) + 1e-300

    def _shares(self, patch: Patch, time: Array, states: Array, mean: float | None) -> tuple[Array, Mask]:
        """Each point's error as a share, and whether the grids converge there."""
        error, converging = patch.errors(time, states)
        values = patch.values(time, states)
        mean = float(np.abs(values).mean()) if mean is None else mean
        with np.errstate(over="ignore"):
            shares = error / (np.minimum(np.abs(values), mean) + 1e-300)
            if (small := (shares > self._effort.retry) & np.isfinite(error)).any():
                shares[small] = error[small] / self._scales(patch, time[small], states[:, small], values[small], mean)
        return shares, converging

    def _neighbours(self, time: Array, states: Array, poor: Indices) -> Indices:
        """Those of the poor points that one patch can serve along with the latest."""
        first = poor[time[poor].argmax()]
        left = np.ones(len(time)) if self.system.endless else (self.system.T - time) / self.system.T
        places = self.motion.charts.place(states[:, poor]) - self.motion.charts.place(states[:, [first]])
        near = (np.abs(places) <= NEIGHBOURS * self.reach.noise[:, None] * left[first] ** 0.5).all(axis=0)
        return poor[near & (left[poor] <= SOON * left[first])]

    def _patch_for(self, time: Array, states: Array, mean: float | None) -> Patch:
        def error_of(patch: Patch) -> float:
            return float(self._shares(patch, time, states, mean)[0].max())

        for patch in self._others:
            if patch.covers(time, states).all() and error_of(patch) <= self._effort.retry:
                return patch
        begin = 0.0 if self.system.endless else float(time.min())
        box = np.array([states.min(axis=1), states.max(axis=1)])
        self._others.append(self._best_patch(begin, box, error_of, self._effort.retry)[0])
        return self._others[-1]

    def _answer(self, time: Array, states: Array) -> Reading:
        found = self._main.read_in_chunks(time, states)
        covered = self._main.covers(time, states)
        mean = float(np.abs(found.value[covered]).mean()) if covered.all() and len(time) else np.inf
        shares, converging = self._shares(self._main, time, states, mean)
        tried = np.zeros(len(time), dtype=bool)
        for left in reversed(range(self._effort.patches + 1)):
            # The last patch takes all that no other has covered, however far apart.
            limit = self._effort.retry if self._adapts and left else np.finfo(float).max
            poor = np.flatnonzero((shares > limit) & ~tried)
            if not len(poor):
                break
            rows = self._neighbours(time, states, poor) if left else poor
            patch = self._patch_for(time[rows], states[:, rows], mean)
            own, settled = self._shares(patch, time[rows], states[:, rows], mean)
            tried[rows] = True
            better = own <= shares[rows]
            rows = rows[better]
            found.put(rows, patch.read_in_chunks(time[rows], states[:, rows]))
            shares[rows], converging[rows] = own[better], settled[better]
        self._warn_of_poor_points(time, states, shares, converging)
        return found

    def _warn_of_poor_points(self, time: Array, states: Array, shares: Array, converging: Mask) -> None:
        poor = np.flatnonzero(shares > self._effort.tolerance)
        if not len(poor):
            return
        worst = poor[shares[poor].argmax()]
        what = f"the value at {self.system.place(states[:, worst])}"
        if time[worst]:
            what += f" and time {time[worst]:.10g}"
        if len(poor) > 1:
            what += f", the worst of {len(poor)} such points,"
        warn_of_coarseness(what, MARGIN * shares[worst], bool(converging[worst]))

    def covering(self, time: Array, states: Array) -> FormulaSolution:
        """One patch for all these points and what follows them."""
        patch = self._main
        if self._shares(patch, time, states, None)[0].max() > (self._effort.tolerance if self._adapts else 1e300):
            patch = self._patch_for(time, states, None)
        shares, converging = self._shares(patch, time, states, None)
        if shares.max() > self._effort.tolerance:
            warn_of_coarseness("values", shares.max(), bool(converging.all()))
        return patch

    @cached_property
    def _far_patches(self) -> list[Patch]:
        """One around each place beyond the paths' reach where a boundary starts at T: there G[payoff] changes sign."""
        system, charts, reach = self.system, self.motion.charts, self.reach
        span = FAR_DEVIATIONS * reach.deviation[0] if charts.plain.all() else FAR_LOG
        first, last = np.clip(reach.box[:, 0] + [-span, span], *reach.ends[:, 0])
        states = charts.state(np.linspace(first, last, 4000)[None])
        time = np.full(states.shape[1], system.before_the_end(system.T))
        with np.errstate(all="ignore"):
            costs = system.waiting_cost(time, states)
            costly = costs > 1e-12 * np.abs(system.jets(time, states, Carry.MOTION).of(system.payoff).heat)
        roots = states[:, 1:][:, np.diff(costly)]
        patches = []
        for root in roots[0, ~self._main.covers(time[: roots.shape[1]], roots)][:MOST_FAR]:
            # So far out, the formulas need not describe anything.
            with suppress(InputError, SolverError), warnings.catch_warnings(action="ignore"):
                patches.append(next(self._patches(0.0, np.full((2, 1), root))))
        return patches

    def _boundaries(self, time: float) -> Array:
        """Each stretch of the state is left to the first patch whose window holds it."""
        found: list[float] = []
        seen: list[Array] = []
        for patch in [self._main, *([] if self.system.endless else self._far_patches)]:
            edges = patch.boundaries_in_window(time)
            found += [edge for edge in edges if not any(low <= edge <= high for low, high in seen)]
            seen.append(patch.window(time)[:, 0])
        return np.sort(found)


def grid_of(settings: Settings) -> Grid:
    return Grid(settings.problem, settings.reference)
