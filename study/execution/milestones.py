"""When a run is measured. A place in a run is a number of steps, or of seconds if it has a time budget."""

from bisect import bisect
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fbr_core.settings import OptimiserSettings

# A curve has 20 points. A long run's has one every 200 steps, and 200 at most.
CURVE_POINTS, CURVE_STEPS, MOST_CURVE_POINTS = 20, 200, 200
# Adam's errors swing from step to step, so they are also measured this many times over the last twentieth of a run.
LATE_POINTS = 10
LATE_SHARE = 0.05


def rung_place(share: float, options: OptimiserSettings, seconds: float | None) -> float:
    return share * seconds if seconds else max(round(share * options.steps), 1)


@dataclass(frozen=True)
class Milestones:
    end: float
    curve: Sequence[float]
    late: Sequence[float]
    rungs: Sequence[float]


def milestones(options: OptimiserSettings, seconds: float | None, rungs: Sequence[float]) -> Milestones:
    curve: Sequence[float]
    late: Sequence[float]
    if seconds:
        curve = np.linspace(0, seconds, CURVE_POINTS, endpoint=False)[1:].tolist()
        late = np.linspace((1 - LATE_SHARE) * seconds, seconds, LATE_POINTS, endpoint=False).tolist()
    else:
        spacing = max(1, options.steps // MOST_CURVE_POINTS, min(options.steps // CURVE_POINTS, CURVE_STEPS))
        curve = range(spacing, options.steps, spacing)
        spacing = max(1, round(LATE_SHARE * options.steps / LATE_POINTS))
        earliest = max(options.steps - LATE_POINTS * spacing, (1 - LATE_SHARE) * options.steps)
        late = range(options.steps - spacing, int(earliest) - 1, -spacing)[::-1]
    places = [rung_place(share, options, seconds) for share in rungs]
    return Milestones(seconds or options.steps, curve, late if options.method == "adam" else (), places)


def passes(places: Sequence[float], before: float, after: float) -> bool:
    """Does one of these rising places lie after `before`, and not after `after`?"""
    return bisect(places, after) > bisect(places, before)
