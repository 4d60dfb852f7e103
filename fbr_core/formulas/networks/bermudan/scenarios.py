"""All the ways to act along each path, for the upper bound (Brown, Smith and Sun, Operations Research 58, 2010).

A *scenario* is a path under one series of actions. The scenarios of a path meet the same random numbers, and of those
that reach the same state, only the richest goes on. That is a deterministic dynamic programme, solved forwards.
"""

import numpy as np

from fbr_core.basics.arrays import Array, Indices
from fbr_core.basics.errors import InputError
from fbr_core.formulas.model.transitions import Option
from fbr_core.formulas.simulation.simulator import Simulator

MOST_SCENARIOS = 512


def take_options(simulator: Simulator, options: list[Option], chosen: Indices) -> Indices:
    """Each row takes the option with its number, where 0 is to do nothing. Returns the numbers that really happened."""
    done = np.zeros(len(chosen), dtype=np.intp)
    for number in np.unique(chosen[chosen > 0]).tolist():
        action, amounts = options[number - 1]
        done[simulator.apply(action, chosen == number, amounts[:, None].repeat(len(chosen), axis=1))] = number
    return done


def branch(simulator: Simulator, options: list[Option], numbers: list[int]) -> tuple[Indices, Array]:
    """Each scenario takes each of the options with these numbers, and also none.

    Returns, as [1 + options, scenarios before], the row that each has become, or -1; and what that row is ahead by.
    """
    count = len(simulator)
    simulator.keep(np.tile(np.arange(count), 1 + len(numbers)))
    chosen = np.repeat([0, *numbers], count)
    rows = np.flatnonzero(take_options(simulator, options, chosen) == chosen)
    # Scenarios that differ by less than single precision are the same.
    keys = np.vstack([simulator.states, simulator.discount, simulator.paths])[:, rows].astype(np.float32)
    order = np.lexsort((-simulator.earned[rows], *keys))
    rows, is_richest = rows[order], np.append(True, np.diff(keys[:, order], axis=1).any(axis=0))
    became, ahead = np.full((1 + len(options)) * count, -1), np.zeros((1 + len(options)) * count)
    places, group = chosen[rows] * count + rows % count, np.cumsum(is_richest) - 1
    became[places] = group
    ahead[places] = simulator.earned[rows[is_richest]][group] - simulator.earned[rows]
    simulator.keep(rows[is_richest])
    if np.bincount(simulator.paths).max(initial=0) > MOST_SCENARIOS:
        raise InputError(
            f"actions: these lead to over {MOST_SCENARIOS} different states along one path, which is more than the "
            "upper bound of a network can follow; with one or two continuous states, use `fbr solve`"
        )
    return became.reshape(-1, count), ahead.reshape(-1, count)
