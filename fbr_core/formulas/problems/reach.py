"""How far the paths of the states go."""

import math

import numpy as np

from fbr_core.basics.arrays import Array
from fbr_core.basics.errors import InputError
from fbr_core.formulas.problems.motion import Motion
from fbr_core.formulas.problems.walker import Walker

# The furthest of so many paths, with this much more noise, lies about six deviations out.
PILOT_PATHS, PILOT_WIDENING = 384, 1.9
# No state is followed further than this in its logarithm, or than the exponential of half of it in its own scales.
FURTHEST_LOG = 60.0


class Reach:
    """Where paths from the corners of a box of states go, as [2, states] in the charts.

    Hardly one path in a billion leaves `far`, and most stay within `near`. Raises `InputError` where a formula is not
    finite.
    """

    def __init__(self, motion: Motion, box: Array) -> None:
        system, bounds, charts, random = motion.system, motion.bounds, motion.charts, np.random.default_rng(0)
        states = bounds.inside(np.where(random.random((system.count, PILOT_PATHS)) < 0.5, box[:1].T, box[1:].T))
        self.box = charts.place(bounds.inside(box.T)).T
        limit = np.where(charts.plain[:, 0], bounds.scale * math.exp(FURTHEST_LOG / 2), FURTHEST_LOG)
        limits = bounds.inside(charts.state(self.box.T + np.outer(limit, [-1, 1]))).T[..., None]
        steps = motion.step_count(bounds.span, 4, 16, 256)
        walker = Walker(motion, 0.0, states, random, wider=PILOT_WIDENING)
        path = [states]
        with np.errstate(all="ignore"):
            for _ in walker.steps(bounds.span, steps):
                walker.states = np.clip(walker.states, *limits)
                path.append(walker.states)
        visited = np.hstack(path)
        times = np.repeat(np.linspace(0, bounds.span, steps + 1), PILOT_PATHS)
        system.require_finite(times, visited)
        if np.isnan(visited).any():
            raise InputError("the states' paths overflow floating point, so the value may be infinite; shorten T")
        system.require_no_pole(times, visited)
        places = charts.place(visited)
        low, high = np.quantile(places[:, -PILOT_PATHS * (steps // 2) :], [0.16, 0.84], axis=1)
        least = 1e-3 * bounds.scale * charts.derivatives(bounds.inside(system.start[:, None]))[0][:, 0]
        # About one deviation of the real paths at the last date.
        self.deviation = np.maximum((high - low) / (2 * PILOT_WIDENING) * 1.15, np.minimum(least, 1e-3 * limit))
        self.ends = charts.place(np.hstack(list(limits))).T
        margin = np.outer([-1, 1], self.deviation)
        self.far = np.clip(np.array([places.min(axis=1), places.max(axis=1)]) + margin, *self.ends)
        self.near = np.clip([np.minimum(low, self.box[0]), np.maximum(high, self.box[1])], *self.far)
