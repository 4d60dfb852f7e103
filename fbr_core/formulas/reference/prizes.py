"""*Prizes* are large sums beyond a domain's ends. Nothing within hints at them, so widening would not find them.

Ends are [2, axes], in the axes' charts.
"""

import numpy as np

from fbr_core.basics.arrays import Array
from fbr_core.formulas.language.tree import Node, evaluate
from fbr_core.formulas.problems.motion import Motion
from fbr_core.formulas.problems.reach import Reach
from fbr_core.formulas.reference.coordinates import Coordinates

# They are sought so many deviations beyond the ends: those that chance may bring, and those that a control may fetch.
BY_CHANCE = np.linspace(0, 8, 50)
BY_CONTROL = np.append(0, np.geomspace(0.01, 1000, 400))
# And no further than this in the logarithm of a state that has a bound.
FURTHEST_LOG = np.log(1e4)


def _money(motion: Motion) -> tuple[Node, float]:
    """All that is paid, roughly, and the time at which to take it."""
    system = motion.system
    return system.paid + system.contract.terminal + system.reward * system.T, float(system.before_the_end(system.T))


def _past_a_rare_prize(
    motion: Motion, coordinates: Coordinates, reach: Reach, share: float, side: int, axis: int
) -> float:
    (money, time), end, deviation = _money(motion), reach.far[side, axis], reach.deviation[axis]
    beyond = np.clip(end + (2 * side - 1) * deviation * BY_CHANCE, *reach.ends[:, axis])
    # The middle of the paths comes first, and then the places from the end outwards.
    places = reach.near.mean(axis=0)[:, None].repeat(len(beyond) + 1, axis=1)
    places[axis, 1:] = beyond
    states = motion.bounds.inside(coordinates.states(time, coordinates.charts.state(places)))
    sums = evaluate(money, time, states)
    without_the_kink = evaluate(money, time, states, branch_at=states[:, [1]])
    chance = np.exp(-(((beyond - reach.near[side, axis]) / deviation) ** 2) / 2)
    usual = max(abs(sums[0]), np.abs(motion.bounds.probe(money)).max())
    matters = np.abs(sums - without_the_kink)[1:] * chance > share * usual
    return float(beyond[matters][-1] if usual and matters.any() and np.isfinite(sums).all() else end)


@np.errstate(all="ignore")
def ends_past_rare_prizes(motion: Motion, coordinates: Coordinates, reach: Reach, share: float) -> Array:
    """Where paths go; or further, past a kink that leads to rare sums which add this share to the value."""
    axes = range(motion.system.count)
    return np.array([[_past_a_rare_prize(motion, coordinates, reach, share, side, i) for i in axes] for side in (0, 1)])


def _past_a_steered_prize(motion: Motion, end: float, outwards: int, reach: Reach) -> float:
    (money, time), distances = _money(motion), reach.deviation[0] * BY_CONTROL
    distances = distances if motion.charts.plain.all() else np.minimum(distances, FURTHEST_LOG)
    beyond = np.clip(end + outwards * distances, *reach.ends[:, 0])
    states = motion.bounds.inside(motion.charts.state(beyond[None]))
    sums, moved = evaluate(money, time, states), states[0] - states[0, 0]
    foreseen = sums[0] + moved * (sums[1] - sums[0]) / moved[1]
    is_better = sums - foreseen > 1e-3 * np.maximum(np.abs(sums), np.abs(foreseen))
    return float(beyond[-1] if np.isfinite(sums).all() and is_better.any() else end)


@np.errstate(all="ignore")
def ends_past_steered_prizes(motion: Motion, ends: Array, reach: Reach) -> Array:
    """With one state and controls. An end moves far out if more is paid beyond it than the slope there promises."""
    return np.array([[_past_a_steered_prize(motion, ends[side, 0], 2 * side - 1, reach)] for side in (0, 1)])
