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
    """From `start` at `times[0]`. `knocked_out` is the chance that a barrier ends the problem before one stops.

    Such a path counts neither as stopped nor as stopped early.
    """

    start: dict[str, float | list[float]]
    knocked_out: float = 0.0

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each date, with the chance of having stopped."""
        import pandas as pd

        return pd.DataFrame({"time": self.times, "stopped": self.stopped})


def _crossed(solution: FormulaSolution, walker: Walker, dt: float, random: np.random.Generator) -> Mask:
    """A path can cross a boundary and return between two steps, so it also stops when it comes near enough.

    With one state that is `OVERSHOOT` deviations of a step. With more, the boundary's direction is unknown, and a
    normal step to either side reaches as far across it on average.
    """
    motion, states, now = solution.motion, walker.states, np.full(len(walker), walker.time)
    if len(states) == 1:
        shift = OVERSHOOT * dt**0.5 * solution.system.motion(now, states, walker.controls)[1]
    else:
        shocks = motion.shocks(random, len(now)) * (np.pi / 2) ** 0.5
        shift = OVERSHOOT * dt**0.5 * solution.system.generator(now, states, walker.controls).moves(shocks)
    return np.any([solution.stops_within(now, motion.bounds.inside(states + side)) for side in (-shift, shift)], axis=0)


def simulate_outlook(solution: FormulaSolution, time: float, start: Array, paths: int, seed: int) -> StateOutlook:
    system, motion, random = solution.system, solution.motion, np.random.default_rng(seed)
    if time == system.T:
        raise InputError(f"there is no outlook from the last date, T = {system.T:g}")
    states = motion.bounds.inside(start[:, None])
    rule = solution.covering(np.array([time]), states)
    last = time + ENDLESS_SPANS * motion.bounds.span if system.endless else system.T
    between = motion.step_count((last - time) / DATES, 20, 4, 40)
    timeline, even = motion.timeline, np.linspace(time, last, DATES * between + 1)
    even = even if system.endless else timeline.snapped(even)
    stopped_at, knocked_out = np.full(paths, np.inf), 0
    walker = Walker(
        motion, time, states.repeat(paths, axis=1), random, accounts=bool(system.contract.barriers), policy=rule.policy
    )
    for now in np.union1d(even, timeline.cuts[(timeline.cuts > time) & (timeline.cuts < last)]).tolist():
        dt = now - float(walker.time)
        if dt:
            walker.step(now)
        knocked_out += int(walker.knocked.sum())
        walker.keep(~walker.knocked)
        if not len(walker) or now == system.T:
            stopped_at[walker.paths] = now
            break
        watched = now - dt >= timeline.free_from and dt > 0
        stops = _crossed(rule, walker, dt, random) if watched else np.zeros(len(walker), dtype=bool)
        stopped_at[walker.paths[stops]] = now - dt / 2
        walker.keep(~stops)
        if len(walker) and (not watched or now in timeline.events):
            stops = rule.stops(np.full(len(walker), now), walker.states)
            stopped_at[walker.paths[stops]] = now
            walker.keep(~stops)
    named = {name: one.tolist() for name, one in by_name(system, start[:, None], ()).items()}
    return StateOutlook(
        **stop_times(stopped_at, even[::between], system.T), start=named, knocked_out=knocked_out / paths
    )
