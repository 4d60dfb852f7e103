"""With one state: each maximumant's boundary and error map, beside the judge's."""

from collections.abc import Iterator

import numpy as np

from fbr_core.basics.drawing import REFERENCE, Picture, legend, literal, panels
from fbr_core.basics.words import so_many
from fbr_core.formulas.scoring.line_map import Map
from fbr_core.scoring.figures import error_maps
from fbr_core.scoring.interface import Exhibit


def _marks(maps: list[Map]) -> tuple[list[float], list[float]]:
    rows = [pair for one in maps for pair in zip(one["map_time"], one["boundaries"], strict=True)]
    return [time for time, edges in rows for _ in edges], [edge for _, edges in rows for edge in edges]


def _window(right: Map) -> tuple[float, float]:
    """Around the judge's boundaries, or the whole map if it has none."""
    first, last, edges = right["map_state"][0], right["map_state"][-1], _marks([right])[1]
    if not edges:
        return first, last
    margin = max(0.4 * (max(edges) - min(edges)), 0.02 * (last - first))
    return max(min(edges) - margin, first), min(max(edges) + margin, last)


def pictures(exhibit: Exhibit, suffix: str) -> Iterator[Picture]:
    right = exhibit.reference.profile or {}
    drawn = [one for one in exhibit.contestants if one.profiles]
    if "map_time" not in right or not drawn:
        return
    (name,) = exhibit.settings.problem.scheme.system.labels
    low, high = _window(right)
    figure, axes = panels(len(drawn), most_columns=4, height=2.7)
    for axis, one in zip(axes, drawn, strict=True):
        axis.plot(*_marks([right]), "_", markersize=11, label="judge", **REFERENCE)
        axis.plot(*_marks(one.profiles), ".", color=one.colour, alpha=0.7, label=literal(one.label))
        axis.set(title=literal(one.label), xlabel="time", ylabel=literal(name))
        axis.set_ylim(low, high)
        legend(axis, fontsize=7)
    note = "A dot is a state at which one seed's decision changes between waiting and stopping."
    if hidden := sum(not low <= edge <= high for one in drawn for edge in _marks(one.profiles)[1]):
        note += f" The axes leave out {so_many(hidden, 'dot')} further away, which the boundary error counts."
    yield Picture(f"boundary{suffix}", f"Stopping boundary: {exhibit.name}", note, figure)
    size = np.abs(right["value"]).mean() or 1.0
    errors = {
        one.label: np.subtract([seed["map_value"] for seed in one.profiles], right["map_value"]) / size
        for one in drawn
        if all("map_value" in seed for seed in one.profiles)
    }
    if errors:
        note = "Mean over seeds, against the judge, as a share of the value's mean size at the scored points."
        figure = error_maps(errors, right["map_state"], right["map_time"], name)
        yield Picture(f"error_map{suffix}", f"Error over time and {name}: {exhibit.name}", note, figure)
