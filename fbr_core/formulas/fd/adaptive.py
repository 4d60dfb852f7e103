"""The solution by finite differences. It estimates its error at each point, and solves again where needed.

A *patch* is a Richardson family of grids. One covers the ranges from time 0. A point that it answers poorly gets a
patch of its own, which begins at that point's time, and so spends all its nodes and steps on what is left.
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
from fbr_core.basics.progress import working
from fbr_core.engine.jets import Carry
from fbr_core.formulas.control.terms import Derivatives
from fbr_core.formulas.fd.coordinates import Coordinates, Trend
from fbr_core.formulas.fd.domain import Domain
from fbr_core.formulas.fd.richardson import RichardsonGrids
from fbr_core.formulas.language.tree import evaluate
from fbr_core.formulas.problem import FormulaProblem
from fbr_core.formulas.results.points import Reading, scored_states
from fbr_core.formulas.results.regions import Edge
from fbr_core.formulas.results.solution import FormulaSolution
from fbr_core.formulas.simulation.envelope import PathEnvelope
from fbr_core.formulas.simulation.scheme import Scheme
from fbr_core.grids.richardson import refined, warn_of_coarseness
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
SOME_MODES = 8
# With a tolerance, the first grids have this share of the usual nodes and steps. An action's region can be so narrow
# that three such grids all miss it, so with actions they have more.
FIRST_SIZE, FIRST_SIZE_WITH_ACTIONS = 0.125, 0.4
# With controls, a domain gives way to one whose paths spread this many times less, and that at most so often.
NARROWER, MOST_NARROWINGS = 3.0, 6
# Where refining has not helped, the estimate is itself rough, so a warning quotes this multiple of it.
MARGIN = 2.0
WIDEN = "make it wider, or choose states in which it stays in one place"
# Boundaries that no path reaches are sought over so many deviations, or within a factor of 1,000, and so many are kept.
FAR_DEVIATIONS, FAR_LOG, MOST_FAR = 200, np.log(1000), 4


def _probes(scheme: Scheme, box: Array) -> Array:
    """Points across the box, in each of a few modes."""
    system, axes = scheme.system, box[:, : scheme.system.continuous]
    lattice = np.reshape(np.meshgrid(*np.linspace(axes[0], axes[1], 5).T), (system.continuous, -1))
    scored = np.clip(scored_states(system)[: system.continuous], *axes[..., None])
    points, modes = np.unique(np.hstack([scored, lattice]), axis=1), system.discrete.some_modes(SOME_MODES)
    return scheme.bounds.inside(system.discrete.in_modes(np.tile(points, len(modes)), modes.repeat(points.shape[1])))


def _has_a_sharp_front(scheme: Scheme) -> bool:
    """Does a state with no noise drift into a barrier? Central differences would then swing."""
    drifts, is_noisy = scheme.bounds.motions
    return bool((np.isfinite(scheme.system.walls).any(axis=0) & drifts & ~is_noisy).any())


class FiniteDifferences(FormulaSolution):
    """`error_estimate` is that of the value at the scored points, as a share of its mean size there.

    `last_error` is that of the worst point in the last question.
    """

    # If so, no grid is made until one is needed.
    is_lazy = False

    def __init__(self, problem: FormulaProblem, options: ReferenceSettings) -> None:
        super().__init__(problem)
        usual = ReferenceSettings()
        self.options = options
        self.last_error = 0.0
        self._sizes = np.array([options.fd_nodes / usual.fd_nodes, options.fd_steps / usual.fd_steps])
        # Whoever asks for a coarser grid wants it to be quick.
        self._adapts = bool((self._sizes >= 1).all())
        self._effort = EFFORT[self.system.continuous]
        if tolerance := options.tolerance:
            self._effort = Effort(tolerance, tolerance, tolerance, self._effort.doublings + 3, self._effort.patches)
            self._sizes *= FIRST_SIZE_WITH_ACTIONS if self.system.transitions.actions else FIRST_SIZE
        self._others: deque[RichardsonGrids] = deque(maxlen=KEPT_PATCHES)
        if not (self.is_lazy and self._adapts):
            error = self.error_estimate  # This makes the main patch.
            if error > self._effort.tolerance and not self._adapts:
                warn_of_coarseness("values", error)

    @cached_property
    def _main_and_its_error(self) -> tuple[RichardsonGrids, float]:
        scored = self.scheme.bounds.inside(scored_states(self.system))
        time = np.zeros(scored.shape[1])

        def error_of(patch: RichardsonGrids) -> float:
            return float(patch.errors(time, scored).error.max() / self._mean_size(patch, time, scored))

        return self._best_patch(0.0, self.system.hull, error_of, self._effort.aim)

    @property
    def _main(self) -> RichardsonGrids:
        return self._main_and_its_error[0]

    @property
    def error_estimate(self) -> float:
        return self._main_and_its_error[1]

    @property
    def envelope(self) -> PathEnvelope:
        return self._main.envelope

    def _mean_size(self, patch: RichardsonGrids, time: Array, states: Array) -> float:
        size = np.abs(patch.values(time, states)).mean()
        return float(max(size, TINY * self._nearby(patch, time, states).min()) or 1.0)

    def _around(self, patch: RichardsonGrids, states: Array, deviations: float) -> Iterator[Array]:
        """The states moved each way along each axis, by so many deviations of the noise."""
        charts, steps = self.scheme.charts, deviations * np.diag(patch.envelope.noise)[: self.system.continuous]
        for shift in np.vstack([steps, -steps])[..., None]:
            moved = np.clip(charts.state(charts.place(states) + shift), *self.system.walls[..., None])
            yield self.scheme.bounds.inside(moved)

    def _nearby(self, patch: RichardsonGrids, time: Array, states: Array) -> Array:
        """The size of the values within two deviations of the noise, or a millionth of those within five.

        Where real sums are paid close by, a value does not count as small just because others rise steeply beyond it.
        """
        close, far = (list(self._around(patch, states, deviations)) for deviations in (2, 5))
        values = [np.abs(patch.values(time, one)) for one in close]
        values += [1e-6 * np.abs(patch.values(time, one)) for one in far]
        nearby, own = np.nan_to_num(np.max(values, axis=0)), np.abs(patch.values(time, states))
        now, yearly = self.system.before_the_end(time), self.system.reward * self.scheme.bounds.span
        paid = np.max(
            [np.abs(evaluate(node, now, one)) for node in (self.system.paid, yearly) for one in close], axis=0
        )
        return np.where(paid > REAL_SUM * own, np.minimum(nearby, np.maximum(paid, own)), nearby)

    def _controlled_domain(self, begin: float, box: Array, envelope: PathEnvelope, probes: Array) -> Domain:
        """Guessed controls can send paths much further than the best ones do. The nodes would then lie so far apart
        that all three grids miss the same thing. Or the best ones go after a far sum that the guessed ones never reach.
        So the domain is chosen again, by where a rough solution steers.
        """
        scheme, coordinates = self.scheme, Coordinates(self.scheme, None)
        domain, axes = Domain(scheme, coordinates, envelope, begin, probes), slice(self.system.continuous)
        for _ in range(MOST_NARROWINGS):
            controlled = PathEnvelope(scheme, box, begin, best=domain.rough_policy)
            go_elsewhere = (np.clip(controlled.near, *domain.envelope.far) != controlled.near)[:, axes].any()
            is_narrower = (NARROWER * np.ptp(controlled.near, axis=0) <= np.ptp(domain.envelope.near, axis=0))[
                axes
            ].any()
            if not (is_narrower or (go_elsewhere and domain.has_tail_payoffs)):
                break
            domain = Domain(scheme, coordinates, controlled, begin, probes)
        return domain

    def _patches(self, begin: float, box: Array) -> Iterator[RichardsonGrids]:
        """With the axes that are likely to do best, and then with others that may do better.

        Axes that fail are passed over. If all do, the first failure is raised.
        """
        scheme = self.scheme
        is_main = begin == 0 and (box == self.system.hull).all()
        envelope = self.problem.envelope if is_main else PathEnvelope(scheme, box, begin)
        probes = _probes(scheme, box)
        if self.system.controls:
            yield RichardsonGrids(self.problem, self._controlled_domain(begin, box, envelope, probes), self._sizes)
            return
        transitions = self.system.transitions
        sudden = transitions.jumps, transitions.actions, transitions.barriers
        stays = self.system.perpetual or transitions.any_moves_continuously(*sudden)
        trend = None if stays else Trend(scheme, box, begin)
        order: list[Trend | None] = [None]
        if trend is not None and trend.may_help(envelope):
            order = [trend, None] if trend.comes_first(envelope) else [None, trend]
        failures = []
        for one in order:
            try:
                coordinates = Coordinates(scheme, one)
                along_the_axes = PathEnvelope(scheme, box, begin, coordinates.view) if one else envelope
                domain = Domain(scheme, coordinates, along_the_axes, begin, probes, _has_a_sharp_front(scheme))
                yield RichardsonGrids(self.problem, domain, self._sizes)
            except (InputError, SolverError) as failure:
                failures.append(failure)
        if len(failures) == len(order):
            raise failures[0]

    def _best_patch(
        self, begin: float, box: Array, error_of: Callable[[RichardsonGrids], float], aim: float
    ) -> tuple[RichardsonGrids, float]:
        patches = self._patches(begin, box)
        best = next(patches)
        error = error_of(best)
        if self._adapts and (error > 4 * aim or best.unresolved_feature):
            for patch in patches:
                other = error_of(patch)
                if (bool(patch.unresolved_feature), other) < (bool(best.unresolved_feature), error):
                    best, error = patch, other
        if self._adapts and error > aim:
            with suppress(ShortOfMemoryError):
                best, error = refined(best, RichardsonGrids.finer, error_of, aim, self._effort.doublings)
        if best.unresolved_feature:
            message = f"{best.unresolved_feature}, so the values cannot be trusted; {WIDEN}"
            warnings.warn(message, AccuracyWarning, stacklevel=2)
        return best, error

    def _read(self, time: Array, states: Array) -> Reading:
        return self._main._read(time, states)

    @property
    def nodes(self) -> list[Array]:
        return self._main.nodes

    def _values(self, time: Array, states: Array) -> Array:
        return self._main._values(time, states)

    def local(self, time: Array, states: Array) -> Derivatives:
        return self._main.local(time, states)

    def path_policy(self, time: Array, states: Array) -> Array:
        return self._main.path_policy(time, states)

    def choices_within(self, time: Array, states: Array) -> Indices:
        return self._main.choices_within(time, states)

    def stops_within(self, time: Array, states: Array) -> Mask:
        return self._main.stops_within(time, states)

    def window(self, time: float) -> Array:
        return self._main.window(time)

    def reliable(self, time: Array, states: Array) -> Mask:
        return self._main.reliable(time, states)

    def _scales(self, patch: RichardsonGrids, time: Array, states: Array, values: Array, mean: float) -> Array:
        """What each point's error is measured against: its own value, or the question's mean if that is less."""
        nearby = self._nearby(patch, time, states)
        least = np.maximum(np.minimum(SMALL * nearby, mean), TINY * nearby)
        return np.maximum(np.minimum(np.abs(values), mean), least) + 1e-300

    def _shares(self, patch: RichardsonGrids, time: Array, states: Array, mean: float | None) -> tuple[Array, Mask]:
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
        left = np.ones(len(time)) if self.system.perpetual else (self.system.T - time) / self.system.T
        places = self.scheme.charts.place(states[:, poor]) - self.scheme.charts.place(states[:, [first]])
        near = (np.abs(places) <= NEIGHBOURS * self.envelope.noise[:, None] * left[first] ** 0.5)[
            : self.system.continuous
        ].all(axis=0)
        return poor[near & (left[poor] <= SOON * left[first])]

    def _is_the_main_box(self, box: Array) -> bool:
        """Then the main patch has already been refined as far as another would be."""
        axes = slice(self.system.continuous)
        is_the_same = np.allclose(
            box[:, axes], self.system.hull[:, axes], rtol=1e-9, atol=1e-9 * self.scheme.bounds.scale.min()
        )
        return is_the_same and self.error_estimate > self._effort.aim

    def _patch_for(self, time: Array, states: Array, mean: float | None) -> RichardsonGrids:
        def error_of(patch: RichardsonGrids) -> float:
            return float(self._shares(patch, time, states, mean)[0].max())

        for patch in self._others:
            if patch.covers(time, states).all() and error_of(patch) <= self._effort.retry:
                return patch
        begin = 0.0 if self.system.perpetual else float(time.min())
        box = np.clip([states.min(axis=1), states.max(axis=1)], *self.system.walls)
        if begin == 0 and self._adapts and self._is_the_main_box(box):
            return self._main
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
        self.last_error = float(shares.max(initial=0.0))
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
    def _far_patches(self) -> list[RichardsonGrids]:
        """One around each place beyond the paths' reach where a boundary starts at T: there G[payoff] changes sign."""
        system, charts, envelope = self.system, self.scheme.charts, self.envelope
        if system.perpetual or system.discrete or system.transitions.actions or system.transitions.jumps:
            return []
        span = FAR_DEVIATIONS * envelope.deviation[0] if charts.plain[0, 0] else FAR_LOG
        first, last = np.clip(envelope.box[:, 0] + [-span, span], *envelope.ends[:, 0])
        states = charts.state(np.linspace(first, last, 4000)[None])
        time = np.full(states.shape[1], system.before_the_end(system.T))
        with np.errstate(all="ignore"):
            costs = self.scheme.hamiltonian.waiting_cost(time, states)
            costly = costs > 1e-12 * np.abs(system.jets(time, states, Carry.MOTION).of(system.payoff).pde)
        roots = states[:, 1:][:, np.diff(costly)]
        patches = []
        for root in roots[0, ~self._main.covers(time[: roots.shape[1]], roots)][:MOST_FAR]:
            # So far out, the formulas need not describe anything.
            with suppress(InputError, SolverError), warnings.catch_warnings(action="ignore"):
                patches.append(next(self._patches(0.0, np.full((2, 1), root))))
        return patches

    def edges(self, time: float, modes: Indices) -> list[Edge]:
        """Each stretch of the state is left to the first patch whose window holds it."""
        found: list[Edge] = []
        seen: list[Array] = []
        for patch in [self._main, *self._far_patches]:
            found += [
                one for one in patch.edges(time, modes) if not any(low <= one.place <= high for low, high in seen)
            ]
            seen.append(patch.window(time)[:, 0])
        return sorted(found)


@working("solving")
def grid_of(settings: Settings) -> FiniteDifferences:
    return FiniteDifferences(settings.problem, settings.reference)
