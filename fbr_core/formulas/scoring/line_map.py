"""With one state: a solution's value and boundaries over time and that state, and how far they are from the judge's."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fbr_core.basics.arrays import Array, Indices, Mask
from fbr_core.basics.roots import changes
from fbr_core.formulas.results.solution import SCAN_POINTS, FormulaSolution
from fbr_core.formulas.scoring.scorecard import Rule
from fbr_core.formulas.simulation.scheme import Scheme

MAP_TIMES = 10
MAP_STATES = 41
# The map reaches so many deviations beyond where most paths stay.
MARGIN = 1.0

Map = dict[str, Any]


def map_ends(judge: FormulaSolution) -> Array:
    """The lowest and the highest state of the map."""
    envelope = judge.problem.envelope
    places = envelope.near[:, 0] + MARGIN * envelope.deviation[0] * np.array([-1, 1])
    return np.clip(judge.scheme.charts.state(places[None])[0], *judge.window(0.0)[:, 0])


def map_times(scheme: Scheme) -> Array:
    """Some times before T at which one may stop."""
    timeline, last = scheme.timeline, scheme.system.T
    if timeline.free_from == 0:
        return last * np.arange(MAP_TIMES) / MAP_TIMES
    dates = timeline.exercise[timeline.exercise < last]
    return dates[:: math.ceil(len(dates) / MAP_TIMES) or 1]


def line_map(scheme: Scheme, ends: Array, rule: Rule, values: Callable[[Array, Array], Array] | None) -> Map:
    """`stops_first` says, for each time, whether one stops below the first boundary."""
    times = map_times(scheme)
    low, high = scheme.charts.place(np.array([ends]))[0]

    def states_at(shares: Array) -> Array:
        return scheme.bounds.inside(scheme.charts.state((low + (high - low) * shares)[None]))

    def stops(line: Indices, shares: Array) -> Mask:
        return rule(times[line], states_at(shares))

    line, below, above, _, _ = changes(stops, np.linspace(0, 1, SCAN_POINTS), len(times))
    stops_first = stops(np.arange(len(times)), np.zeros(len(times)))
    edges = [(below + above)[line == one] / 2 for one in range(len(times))]
    states = states_at(np.linspace(0, 1, MAP_STATES))
    found = {
        "map_time": times.tolist(),
        "map_state": states[0].tolist(),
        "stops_first": stops_first.tolist(),
        "boundaries": [states_at(shares)[0].tolist() for shares in edges],
    }
    if values:
        found["map_value"] = (
            values(times.repeat(MAP_STATES), np.tile(states, len(times))).reshape(len(times), -1).tolist()
        )
    return found


def boundary_error(scheme: Scheme, mine: Map, right: Map) -> float:
    """The length on which the decisions differ, as a mean over the times.

    It is taken in the state's chart, so for one boundary of a stock it is that boundary's relative error. A state with
    no bound is measured in how far it moves by T.
    """
    unit = scheme.bounds.scale[0] if scheme.charts.plain.all() else 1.0
    first, last = right["map_state"][0], right["map_state"][-1]
    wrong = 0.0
    for row in range(len(right["map_time"])):
        edges = [first, *sorted(mine["boundaries"][row] + right["boundaries"][row]), last]
        lengths = np.diff(scheme.charts.place(np.array([edges]))[0])
        agree_at_first = mine["stops_first"][row] == right["stops_first"][row]
        wrong += lengths[int(agree_at_first) :: 2].sum()
    return float(wrong / len(right["map_time"]) / unit)
