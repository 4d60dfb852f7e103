"""Large sums beyond a domain's ends. Nothing within hints at them, so widening would not find them.

Ends are [2, states], in the axes' charts.
"""

import numpy as np

from fbr_core.basics.arrays import Array
from fbr_core.formulas.fd.coordinates import Coordinates
from fbr_core.formulas.language.tree import evaluate
from fbr_core.formulas.model.money import all_money, beats_its_tangent
from fbr_core.formulas.simulation.envelope import PathEnvelope
from fbr_core.formulas.simulation.scheme import Scheme

# They are sought so many deviations beyond the ends: those that chance may bring, and those that a control may fetch.
BY_CHANCE = np.linspace(0, 8, 50)
BY_CONTROL = np.append(0, np.geomspace(0.01, 1000, 400))
# And no further than this in the logarithm of a state that has a bound.
FURTHEST_LOG = np.log(1e4)
SOME_MODES = 4


def _line(
    scheme: Scheme, coordinates: Coordinates, envelope: PathEnvelope, axis: int, places: Array, time: float
) -> list[Array]:
    """The states at these places along one axis, through the middle of the paths, in each of a few modes."""
    discrete, through = scheme.system.discrete, envelope.near.mean(axis=0)[:, None].repeat(len(places), axis=1)
    through[axis] = places
    states = scheme.bounds.inside(coordinates.states(time, coordinates.charts.state(through)))
    return [discrete.in_modes(states, np.full(len(places), mode)) for mode in discrete.some_modes(SOME_MODES)]


def _past_a_rare_sum(
    scheme: Scheme, coordinates: Coordinates, envelope: PathEnvelope, share: float, side: int, axis: int
) -> float:
    end, deviation, all_sums = envelope.far[side, axis], envelope.deviation[axis], all_money(scheme.system)
    beyond = np.clip(end + (2 * side - 1) * deviation * BY_CHANCE, *envelope.ends[:, axis])
    chance = np.exp(-(((beyond - envelope.near[side, axis]) / deviation) ** 2) / 2)
    usual = max(np.abs(scheme.bounds.probe(money)).max() for money, _ in all_sums)
    matters = np.zeros(len(beyond), dtype=bool)
    for money, time in all_sums:
        for states in _line(scheme, coordinates, envelope, axis, beyond, time):
            sums = evaluate(money, time, states)
            without_the_kink = evaluate(money, time, states, branch_at=states[:, :1])
            matters |= (np.abs(sums - without_the_kink) * chance > share * usual) & np.isfinite(sums).all()
    return float(beyond[matters][-1] if usual and matters.any() else end)


@np.errstate(all="ignore")
def ends_past_rare_sums(scheme: Scheme, coordinates: Coordinates, envelope: PathEnvelope, share: float) -> Array:
    """Where paths go; or further, past a kink that leads to rare sums which add this share to the value."""
    ends = envelope.far.copy()
    for side, axis in np.ndindex(2, scheme.system.continuous):
        ends[side, axis] = _past_a_rare_sum(scheme, coordinates, envelope, share, side, axis)
    return ends


@np.errstate(all="ignore")
def ends_past_sums_to_fetch(scheme: Scheme, coordinates: Coordinates, envelope: PathEnvelope, ends: Array) -> Array:
    """With controls or actions. An end moves far out if more is paid beyond it than the slope there promises."""
    wide = ends.copy()
    for side, axis in np.ndindex(2, scheme.system.continuous):
        distances = envelope.deviation[axis] * BY_CONTROL
        distances = distances if scheme.charts.plain[axis, 0] else np.minimum(distances, FURTHEST_LOG)
        beyond = np.clip(ends[side, axis] + (2 * side - 1) * distances, *envelope.ends[:, axis])
        if any(
            beats_its_tangent(scheme.system, line) for line in _line(scheme, coordinates, envelope, axis, beyond, 0.0)
        ):
            wide[side, axis] = beyond[-1]
    return wide
