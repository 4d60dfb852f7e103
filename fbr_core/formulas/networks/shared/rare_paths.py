"""Whether a value rests on paths that a simulation hardly ever draws. Then no simulated bracket can be trusted."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy.special import ndtr

from fbr_core.basics.arrays import Array, chunks
from fbr_core.formulas.language.tree import evaluate
from fbr_core.formulas.model.money import payment
from fbr_core.formulas.simulation.noise import GivenNoise
from fbr_core.formulas.simulation.scheme import Scheme
from fbr_core.formulas.simulation.simulator import Simulator

PATHS, BLOCK_PATHS = 32_768, 4096
# The value is carried by rare paths if so few of them have this share of all that is gained.
FEW, SHARE = 4, 0.05
# No simulation sees what lies beyond so many deviations. That may be this share of all that is gained.
UNSEEN, UNSEEN_SHARE = 5.5, 1e-4
# Paths are pushed there by between so many deviations, until one of so many dates.
LEAST_PUSH, MOST_PUSH, PUSH_DATES = 5.0, 11.0, 4
WARNING = (
    "there is no bracket, and the value cannot be trusted: much of it comes from paths so rare that neither training "
    "nor a simulation meets them. With one or two states, `fbr solve` answers from its grid"
)


def _sizes(scheme: Scheme, simulator: Simulator) -> Array:
    """Of what paths that have reached T have gained, and of what each action would pay there."""
    pays = [evaluate(payment(one), scheme.system.T, simulator.states) for one in scheme.system.transitions.actions]
    return simulator.discount * np.nansum(np.abs(pays), axis=0) + np.abs(simulator.final_gain())


def _directions(scheme: Scheme) -> Array:
    """[sources, directions]: up and down along each state's own noise, and along their sum."""
    root = scheme.system.mixing.root
    rows = np.unique(np.vstack([root, root.sum(axis=0)]), axis=0)
    lengths = np.linalg.norm(rows, axis=1)
    units = rows[lengths > 1e-9].T / lengths[lengths > 1e-9]
    return np.hstack([units, -units])


def _tail_gain(scheme: Scheme, time: float, starts: Array, steps: int, random: np.random.Generator) -> float:
    """By importance sampling: the most that the paths add which go `UNSEEN` deviations in one direction by one date."""
    cuts, directions = scheme.timeline.cuts[scheme.timeline.cuts > time], _directions(scheme)
    times = np.union1d(np.linspace(time, scheme.system.T, steps + 1), cuts)
    dates = np.unique(np.quantile(cuts, np.linspace(0, 1, PUSH_DATES), method="nearest"))
    groups = np.arange(BLOCK_PATHS) % (len(dates) * directions.shape[1])
    along, until = directions[:, groups // len(dates)], dates[groups % len(dates)]
    push, gone = random.uniform(LEAST_PUSH, MOST_PUSH, BLOCK_PATHS), np.zeros(BLOCK_PATHS)

    def pushed_shocks() -> Iterator[Array]:
        for start, end in pairwise(times):
            share = (end <= until) * np.sqrt((end - start) / (until - time))
            shocks = scheme.shocks(random, BLOCK_PATHS) + push * share * along
            gone[:] += share * np.sum(shocks * along, axis=0)
            yield shocks

    first = starts[:, random.integers(starts.shape[1], size=BLOCK_PATHS)]
    simulator = Simulator(scheme, time, first, GivenNoise(0, pushed_shocks(), None), accounts=True)
    for end in times[1:].tolist():
        simulator.step(end)
    true_density = np.exp(-(gone**2) / 2) / np.sqrt(2 * np.pi)
    drawn_density = (ndtr(MOST_PUSH - gone) - ndtr(LEAST_PUSH - gone)) / (MOST_PUSH - LEAST_PUSH)
    gains = np.nan_to_num(_sizes(scheme, simulator) * (gone > UNSEEN) * true_density / drawn_density)
    return float(np.max(np.bincount(groups, gains) / np.bincount(groups)))


def rare_paths_carry_the_value(scheme: Scheme, time: float, starts: Array) -> bool:
    """It asks the problem alone, by what is gained on never stopping early."""
    random, gains = np.random.default_rng(0), []
    steps = scheme.step_count(scheme.system.T - time, 3, 1, 24)
    with np.errstate(all="ignore"):
        for block in chunks(PATHS, BLOCK_PATHS):
            simulator = Simulator(
                scheme, time, starts[:, np.arange(block.start, block.stop) % starts.shape[1]], random, accounts=True
            )
            simulator.walk(scheme.system.T, steps)
            gains.append(_sizes(scheme, simulator))
        sizes = np.sort(np.concatenate(gains))
        if not sizes[-FEW:].sum() <= SHARE * sizes.sum():
            return True
        # With controls, these paths follow a poor policy, whose tails say nothing of the best one's.
        if scheme.system.controls or time == scheme.system.T:
            return False
        return _tail_gain(scheme, time, starts, steps, random) > UNSEEN_SHARE * sizes.mean()
