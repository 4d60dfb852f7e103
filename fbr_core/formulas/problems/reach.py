"""How far the paths of the states go."""

import math
from collections.abc import Callable

import numpy as np

from fbr_core.basics.arrays import Array, Indices
from fbr_core.basics.errors import InputError
from fbr_core.formulas.problems.controls import Policy
from fbr_core.formulas.problems.motion import Motion
from fbr_core.formulas.problems.walker import Walker

# The furthest of so many paths, with this much more noise, lies about six deviations out.
PILOT_PATHS, PILOT_WIDENING = 384, 1.9
# No state is followed further than this in its logarithm, or than the exponential of half of it in its own scales.
FURTHEST_LOG = 60.0


# From a time and some places in the charts, to the same places as a grid sees them.
View = Callable[[Array | float, Array], Array]


def pilot_steps(motion: Motion, begin: float) -> int:
    return motion.step_count(motion.bounds.span - begin, 4, 16, 256)


def _pilot(
    motion: Motion, box: Array, begin: float, limits: Array, best: Policy | None
) -> tuple[Array, Array, Indices, int]:
    """The times, the states as [times, states, paths], the corner from which each path starts, and the even steps."""
    system, random = motion.system, np.random.default_rng(0)
    at_low = random.random((system.count, PILOT_PATHS)) < 0.5

    def guessed(time: Array, states: Array) -> Array:
        """While the best policy is not known, a third of the paths try another than the first."""
        is_other = np.arange(PILOT_PATHS) % 3 == 0
        return np.where(is_other, system.controls.neutral(time, states), motion.first_policy(time, states))

    walker = Walker(
        motion,
        begin,
        motion.bounds.inside(np.where(at_low, box[:1].T, box[1:].T)),
        random,
        wider=PILOT_WIDENING,
        policy=best or guessed,
    )
    steps = pilot_steps(motion, begin)
    times, path = [begin], [walker.states]
    with np.errstate(all="ignore"):
        for _ in walker.steps(motion.bounds.span, steps):
            walker.states = np.clip(walker.states, *limits)
            times.append(float(walker.time))
            path.append(walker.states)
        walker.meet_events()
    return np.array(times), np.array(path), 2 * at_low[0] + at_low[-1], steps


def _half_spread(places: Array) -> Array:
    """About one deviation of the real paths."""
    low, high = np.quantile(places, [0.16, 0.84], axis=1)
    return (high - low) / (2 * PILOT_WIDENING)


class Reach:
    """Where paths from the corners of a box of states go from the time `begin`, as [2, states] in the charts.

    Hardly one path in a billion leaves `far`, most stay within `near`, and none is followed beyond `ends`. By the last
    date, the paths from one corner have moved by `travel` and spread by `noise`, and all of them have spread by
    `deviation`. Noise like that of their first step would have spread them by `first_noise`. With controls, they follow
    the `best` policy if one is given. Raises `InputError` where a formula is not finite.
    """

    def __init__(
        self, motion: Motion, box: Array, begin: float = 0.0, view: View | None = None, best: Policy | None = None
    ) -> None:
        system, bounds, charts = motion.system, motion.bounds, motion.charts
        self.box = charts.place(bounds.inside(box.T)).T
        limit = np.where(charts.plain[:, 0], bounds.scale * math.exp(FURTHEST_LOG / 2), FURTHEST_LOG)
        limits = charts.state(self.box.T + np.outer(limit, [-1, 1]))
        limits = bounds.inside(np.clip(limits, *system.barriers[..., None])).T[..., None]
        self.ends = charts.place(np.hstack(list(limits))).T
        times, path, corners, steps = _pilot(motion, box, begin, limits, best)
        visited, moments = np.hstack(list(path)), times.repeat(PILOT_PATHS)
        system.require_finite(moments, visited)
        if np.isnan(visited).any():
            raise InputError("the states' paths overflow floating point, so the value may be infinite; shorten T")
        system.require_no_pole(moments, visited)
        system.controls.limits(moments, visited)
        places = charts.place(visited)
        if view:
            places = view(moments, places)
            self.box = np.array([places[:, :PILOT_PATHS].min(axis=1), places[:, :PILOT_PATHS].max(axis=1)])
        years = bounds.span - begin
        late = places[:, moments > begin + years * (steps - steps // 2 + 0.5) / steps]
        least = 1e-3 * bounds.scale * charts.derivatives(bounds.inside(system.start[:, None]))[0][:, 0]
        least = np.minimum(least, 1e-3 * limit) * (years / bounds.span) ** 0.5
        self.deviation = np.maximum(_half_spread(late) * 1.15, least)
        last = places[:, -PILOT_PATHS:]
        by_corner = [_half_spread(last[:, corners == corner]) for corner in np.unique(corners)]
        self.noise = np.maximum(np.median(by_corner, axis=0), 1e-3 * least)
        first_step = places[:, PILOT_PATHS : 2 * PILOT_PATHS] - places[:, :PILOT_PATHS]
        first_spread = np.median([_half_spread(first_step[:, corners == one]) for one in np.unique(corners)], axis=0)
        self.first_noise = np.maximum(first_spread * (years / (times[1] - begin)) ** 0.5, 1e-3 * self.noise)
        moves = last - places[:, :PILOT_PATHS]
        self.travel = np.mean([np.median(moves[:, corners == corner], axis=1) for corner in np.unique(corners)], axis=0)
        margin = np.outer([-1, 1], self.deviation)
        self.far = np.clip(np.array([places.min(axis=1), places.max(axis=1)]) + margin, *self.ends)
        low, high = np.quantile(late, [0.16, 0.84], axis=1)
        self.near = np.clip([np.minimum(low, self.box[0]), np.maximum(high, self.box[1])], *self.far)
