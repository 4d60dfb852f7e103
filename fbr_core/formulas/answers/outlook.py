"""What following the rule is like: when one stops, and where the states go until then."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from fbr_core.basics.arrays import Array, Mask
from fbr_core.basics.errors import InputError
from fbr_core.basics.stop_times import DATES, OVERSHOOT, StopTimes, stop_times
from fbr_core.formulas.answers.points import by_name
from fbr_core.formulas.answers.solution import FormulaSolution
from fbr_core.formulas.problems.walker import Walker

if TYPE_CHECKING:
    import pandas as pd

# With no last date, the outlook covers so many of the problem's typical times.
ENDLESS_SPANS = 2


@dataclass(frozen=True)
class StateOutlook(StopTimes):
    """From `start` at `times[0]`."""

    start: dict[str, float | list[float]]

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each date, with the chance of having stopped."""
        import pandas as pd

        return pd.DataFrame({"time": self.times, "stopped": self.stopped})


def _crossed(solution: FormulaSolution, time: float, states: Array, dt: float, random: np.random.Generator) -> Mask:
    """A path can cross a boundary and return between two steps, so it also stops when it comes near enough.

    With one state that is `OVERSHOOT` deviations of a step. With more, the boundary's direction is unknown, and a
    normal step to either side reaches as far across it on average.
    """
    motion, now = solution.motion, np.full(states.shape[1], time)
    shocks = np.ones_like(states) if len(states) == 1 else motion.shocks(random, len(now)) * (np.pi / 2) ** 0.5
    shift = OVERSHOOT * dt**0.5 * solution.system.motion(time, states)[1] * (solution.system.root @ shocks)
    return np.any([solution.stops(now, motion.bounds.inside(states + side)) for side in (-shift, shift)], axis=0)


def simulate_outlook(solution: FormulaSolution, time: float, start: Array, paths: int, seed: int) -> StateOutlook:
    system, motion, random = solution.system, solution.motion, np.random.default_rng(seed)
    if time == system.T:
        raise InputError(f"there is no outlook from the last date, T = {system.T:g}")
    states = motion.bounds.inside(start[:, None])
    rule = solution.covering(np.array([time]), states)
    last = time + ENDLESS_SPANS * motion.bounds.span if system.endless else system.T
    between = motion.step_count((last - time) / DATES, 20, 4, 40)
    times, dt = np.linspace(time, last, DATES * between + 1, retstep=True)
    stopped_at = np.full(paths, time if rule.stops(times[:1], states)[0] else np.inf)
    walker = Walker(motion, time, states.repeat(paths, axis=1), random)
    walker.keep(np.isinf(stopped_at))
    for now in times[1:]:
        if not len(walker) or now == system.T:
            stopped_at[walker.paths] = now
            break
        walker.step(now)
        stops = _crossed(rule, now, walker.states, float(dt), random)
        stopped_at[walker.paths[stops]] = now - dt / 2
        walker.keep(~stops)
    named = {name: one.tolist() for name, one in by_name(system, start[:, None], ()).items()}
    return StateOutlook(**stop_times(stopped_at, times[::between], system.T), start=named)
