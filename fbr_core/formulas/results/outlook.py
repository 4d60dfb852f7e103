"""What following the policy is like: when one stops, and how the states and the controls spread until then."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from fbr_core.basics.arrays import Array
from fbr_core.basics.errors import InputError
from fbr_core.basics.stop_times import QUANTILES, StopTimes, stop_times
from fbr_core.formulas.control.date_rule import STOP, WAIT
from fbr_core.formulas.results.paths import Follower
from fbr_core.formulas.results.points import NamedState, named_state
from fbr_core.formulas.results.solution import FormulaSolution

if TYPE_CHECKING:
    import pandas as pd

# With no last date, the outlook covers so many of the problem's typical times.
PERPETUAL_SPANS = 2

# For each of the times, a number for each quantile; or None where no path is left.
Spread = list[list[float] | None]


@dataclass(frozen=True)
class StateOutlook(StopTimes):
    """From `start` at `times[0]`. `knocked_out` is the chance that a transition ends the problem before one stops.

    Such a path counts neither as stopped nor as stopped early. `states` and `controls` have the spread of each, over
    the paths that go on.
    """

    start: NamedState
    knocked_out: float = 0.0
    states: dict[str, Spread] = field(default_factory=dict)
    controls: dict[str, Spread] = field(default_factory=dict)

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each date, with the chance of having stopped, and columns such as `S 5%`."""
        import pandas as pd

        spreads = {
            f"{name} {share:.0%}": [np.nan if row is None else row[i] for row in rows]
            for name, rows in (self.states | self.controls).items()
            for i, share in enumerate(self.quantiles)
        }
        return pd.DataFrame({"time": self.times, "stopped": self.stopped} | spreads)


def _quantiles(rows: Array) -> Array:
    return np.quantile(rows, QUANTILES, axis=1, method="inverted_cdf").T


def _spreads(labels: list[str], by_date: list[Array | None]) -> dict[str, Spread]:
    return {
        label: [None if found is None or np.isnan(found[i]).any() else found[i].tolist() for found in by_date]
        for i, label in enumerate(labels)
    }


def simulate_outlook(solution: FormulaSolution, time: float, start: Array, paths: int, seed: int) -> StateOutlook:
    system = solution.system
    if time == system.T:
        raise InputError(f"there is no outlook from the last date, T = {system.T:g}")
    last = time + PERPETUAL_SPANS * solution.scheme.bounds.span if system.perpetual else system.T
    follower = Follower(solution, time, start, last, paths, seed)
    stopped_at, knocked_out = np.full(paths, np.inf), 0
    quantiles: dict[float, Array] = {}
    at_the_end = []
    for rows in follower.rows():
        stops = rows.ended & ((rows.choice == STOP) | (rows.time == system.T))
        stopped_at[rows.paths[stops]] = rows.time
        knocked_out += int((rows.ended & ~stops).sum())
        if rows.time == system.T:
            at_the_end.append(np.vstack([rows.states, rows.controls])[:, rows.ended])
        elif (going := (rows.choice == WAIT) & ~rows.ended).any():
            quantiles[rows.time] = _quantiles(np.vstack([rows.states, rows.controls])[:, going])
    if at_the_end:
        quantiles[system.T] = _quantiles(np.hstack(at_the_end))
    spreads = _spreads(
        system.labels + system.controls.labels, [quantiles.get(date) for date in follower.dates.tolist()]
    )
    return StateOutlook(
        **stop_times(stopped_at, follower.dates, system.T),
        start=named_state(system, start),
        knocked_out=knocked_out / paths,
        states={label: spreads[label] for label in system.labels},
        controls={label: spreads[label] for label in system.controls.labels},
    )
