"""The paths' envelope: how far the states go, by a pilot simulation with more noise than the real one."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from fbr_core.basics.arrays import Array, Indices, Mask
from fbr_core.basics.errors import InputError
from fbr_core.formulas.model.controls import Policy
from fbr_core.formulas.model.transitions import Jump
from fbr_core.formulas.simulation.exploring import exploring_steps
from fbr_core.formulas.simulation.scheme import Scheme
from fbr_core.formulas.simulation.simulator import Simulator

# The furthest of so many paths, with this much more noise, lies about six deviations out.
PILOT_PATHS, PILOT_WIDENING = 384, 1.9
# No state is followed further than this in its logarithm, or than the exponential of half of it in its own scales.
FURTHEST_LOG = 60.0
# One path in so many meets more jumps than it should, and twice as many try the actions.
RARE = 10
# A jump that changes only discrete states comes no more often than this in a span.
MOST_SWITCHES = 100


# From a time and some places in the charts, to the same places as a grid sees them.
View = Callable[[Array | float, Array], Array]


def pilot_steps(scheme: Scheme, begin: float) -> int:
    return scheme.step_count(scheme.bounds.span - begin, 4, 16, 256)


def _pilot_hazard(scheme: Scheme, jump: Jump, rate: Array, paths: Indices) -> Array:
    span = scheme.bounds.span
    if not scheme.system.transitions.moves_continuously(jump):
        return np.minimum(rate, MOST_SWITCHES / span) * (not jump.end)
    return np.where((paths % RARE == 0) & (rate > 0), 1.5 * rate + 1 / span, rate)


def _pilot(
    scheme: Scheme, box: Array, begin: float, limits: Array, best: Policy | None
) -> tuple[Array, Array, Indices, int]:
    """The times, the states as [times, states, paths], the corner from which each path starts, and the even steps."""
    system, random = scheme.system, np.random.default_rng(0)
    at_low = random.random((system.count, PILOT_PATHS)) < 0.5

    def guessed(time: Array, states: Array) -> Array:
        """While the best policy is not known, a third of the paths try another than the first."""
        is_other = np.arange(states.shape[1]) % 3 == 0
        return np.where(is_other, system.controls.neutral(time, states), scheme.initial_policy(time, states))

    corners = scheme.bounds.inside(np.where(at_low, box[:1].T, box[1:].T))
    simulator = Simulator(
        scheme,
        begin,
        system.discrete.in_modes(corners, np.arange(PILOT_PATHS) * 7919 % system.discrete.modes),
        random,
        wider=PILOT_WIDENING,
        policy=best or guessed,
        hazard=partial(_pilot_hazard, scheme),
    )
    steps = pilot_steps(scheme, begin)
    times, path = [begin], [simulator.states]
    with np.errstate(all="ignore"):
        for _ in exploring_steps(scheme, simulator, scheme.bounds.span, steps, random, one_in=RARE // 2):
            simulator.states = np.clip(simulator.states, *limits)
            times.append(float(simulator.time))
            path.append(simulator.states)
        simulator.meet_events()
    return np.array(times), np.array(path), 2 * at_low[0] + at_low[system.continuous - 1], steps


def _half_spread(places: Array) -> Array:
    """About one deviation of the real paths."""
    low, high = np.quantile(places, [0.16, 0.84], axis=1)
    return (high - low) / (2 * PILOT_WIDENING)


class PathEnvelope:
    """Where paths from the corners of a box of states go from the time `begin`, as [2, states] in the charts.

    Hardly one path in a billion leaves `far`, most stay within `near`, and none is followed beyond `ends`. By the last
    date, the paths from one corner have moved by `travel` and spread by `noise`, and all of them have spread by
    `deviation`. Noise like that of their first step would have spread them by `first_noise`. With controls, they follow
    the `best` policy if one is given. Raises `InputError` where a formula is not finite.
    """

    def __init__(
        self, scheme: Scheme, box: Array, begin: float = 0.0, view: View | None = None, best: Policy | None = None
    ) -> None:
        system, bounds, charts = scheme.system, scheme.bounds, scheme.charts
        self.box = charts.place(bounds.inside(box.T)).T
        limit = np.where(charts.plain[:, 0], bounds.scale * math.exp(FURTHEST_LOG / 2), FURTHEST_LOG)
        limits = charts.state(self.box.T + np.outer(limit, [-1, 1]))
        limits = bounds.inside(np.clip(limits, *system.walls[..., None])).T[..., None]
        limits[:, system.discrete.rows] = np.array([-1e300, 1e300])[:, None, None]
        self.ends = charts.place(np.hstack(list(limits))).T
        times, path, corners, steps = _pilot(scheme, box, begin, limits, best)
        visited, moments = np.hstack(list(path)), times.repeat(PILOT_PATHS)
        system.require_finite(moments, visited)
        if np.isnan(visited).any():
            raise InputError("the states' paths overflow floating point, so the value may be infinite; shorten T")
        scheme.outcomes.require_possible(moments, visited)
        places = charts.place(visited)
        if view:
            places = view(moments, places)
            self.box = np.array([places[:, :PILOT_PATHS].min(axis=1), places[:, :PILOT_PATHS].max(axis=1)])
        years = bounds.span - begin
        self.times = times
        self.by_time = np.quantile(places.reshape(len(places), len(times), -1), [0.05, 0.95], axis=2)
        is_late = moments > begin + years * (steps - steps // 2 + 0.5) / steps
        # A path that a transition has sent all the way to a bound, as a default does, says nothing of the others.
        is_out = ((visited <= limits[0]) & ~bounds.touching & np.isinf(system.walls[0])[:, None]).any(axis=0)
        is_out &= any(map(system.transitions.moves_continuously, system.transitions.each))
        late = places[:, is_late & ~is_out if (is_late & ~is_out).sum() > 30 else is_late]
        least = 1e-3 * bounds.scale * charts.derivatives(bounds.inside(system.start[:, None]))[0][:, 0]
        least = np.minimum(least, 1e-3 * limit) * (years / bounds.span) ** 0.5
        self.deviation = np.maximum(_half_spread(late) * 1.15, least)
        last = places[:, -PILOT_PATHS:]
        counted = ~is_out[-PILOT_PATHS:] | (is_out[-PILOT_PATHS:].mean() > 0.8)
        groups = [counted & (corners == corner) for corner in np.unique(corners[counted])]
        by_corner = [_half_spread(last[:, group]) for group in groups]
        self.noise = np.maximum(np.median(by_corner, axis=0), 1e-3 * least)
        first_step = places[:, PILOT_PATHS : 2 * PILOT_PATHS] - places[:, :PILOT_PATHS]
        first_spread = np.median([_half_spread(first_step[:, corners == one]) for one in np.unique(corners)], axis=0)
        self.first_noise = np.maximum(first_spread * (years / (times[1] - begin)) ** 0.5, 1e-3 * self.noise)
        if system.perpetual:  # Paths with no noise all end in one place, which says nothing of how the value bends.
            is_quiet = ~bounds.motions[1]
            self.deviation = np.where(is_quiet, np.maximum(self.deviation, 100 * least), self.deviation)
            self.noise, self.first_noise = (
                np.where(is_quiet, self.deviation, one) for one in (self.noise, self.first_noise)
            )
        moves = last - places[:, :PILOT_PATHS]
        self.travel = np.mean([np.median(moves[:, group], axis=1) for group in groups], axis=0)
        margin = np.outer([-1, 1], self.deviation)
        self.far = np.clip(np.array([places.min(axis=1), places.max(axis=1)]) + margin, *self.ends)
        low, high = np.quantile(late, [0.16, 0.84], axis=1)
        self.near = np.clip([np.minimum(low, self.box[0]), np.maximum(high, self.box[1])], *self.far)

    def holds(self, time: Array, places: Array) -> Mask:
        """Which points lie near where its paths were at that time. Only their future is sure to lie within `far`."""
        low, high = self.by_time[..., np.minimum(np.searchsorted(self.times, time), len(self.times) - 1)]
        margin = 1.5 * np.minimum(self.noise, self.first_noise)[:, None]
        first = np.where(time <= self.times[0], self.box[..., None], np.array([low, high]))
        return (places >= first[0] - margin) & (places <= first[1] + margin)
