"""With one continuous state: the exercise boundaries and the thresholds of actions, and the regions between them."""

from dataclasses import dataclass
from typing import NamedTuple

from fbr_core.formulas.control.date_rule import STOP
from fbr_core.formulas.results.points import NamedState


class Edge(NamedTuple):
    """In this mode, the choice is `below` just below this place, and `above` just above it."""

    mode: int
    place: float
    below: int
    above: int


@dataclass(frozen=True)
class Region:
    """At this `time`, and with the discrete states at `state`, one takes the `action` from `low` to `high`.

    Stopping is the action `stop`. An open end is None.
    """

    time: float
    state: NamedState
    action: str
    low: float | None
    high: float | None


def stretches(edges: list[Edge], with_none: int) -> list[tuple[int, float | None, float | None]]:
    """The choice and the two ends of each stretch in which one does not wait. `edges` rise, in one mode."""
    choices = [edges[0].below if edges else with_none, *(one.above for one in edges)]
    places = [None, *(one.place for one in edges), None]
    return [found for found in zip(choices, places, places[1:], strict=False) if found[0] >= STOP]
