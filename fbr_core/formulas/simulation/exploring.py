"""Actions at random, for paths that should go wherever a policy might, while nobody knows which is best."""

import math
from collections.abc import Iterator

import numpy as np

from fbr_core.basics.arrays import Array
from fbr_core.formulas.language.tree import evaluate
from fbr_core.formulas.model.transitions import Action
from fbr_core.formulas.simulation.scheme import Scheme
from fbr_core.formulas.simulation.simulator import Simulator

# A path that explores takes an action at any time about so often.
ACTIONS_TRIED = 3


def _some_amounts(scheme: Scheme, action: Action, time: float, states: Array, random: np.random.Generator) -> Array:
    """[amounts, paths]. With no limit, they are of the size of the states' scale."""
    found = np.empty((len(action.amounts), states.shape[1]))
    for row, one in zip(found, action.amounts, strict=True):
        low, high, middle = (evaluate(limit, time, states) for limit in (one.low, one.high, one.neutral))
        unlimited = np.clip(middle + scheme.bounds.scale[0] * random.standard_normal(len(row)), low, high)
        row[:] = np.where(np.isinf(high - low), unlimited, low + (high - low) * random.random(len(row)))
        if one.values is not None:
            row[:] = random.choice(one.values, len(row))
    return found


def try_actions(scheme: Scheme, simulator: Simulator, random: np.random.Generator, steps: int, one_in: int) -> None:
    """One path in so many takes them, each with its own keenness. Discrete states start in any mode anyway."""
    time, transitions = float(simulator.time), scheme.system.transitions
    chances = dict.fromkeys(scheme.timeline.free_actions(time), ACTIONS_TRIED / steps)
    for action, chance in (chances | dict.fromkeys(scheme.timeline.actions.get(time, ()), 1.0)).items():
        if transitions.moves_continuously(action):
            keenness = 1.5 * np.sin(simulator.paths * (1.0 + transitions.actions.index(action))) ** 2
            rows = (simulator.paths % one_in == one_in - 1) & (random.random(len(simulator)) < chance * keenness)
            simulator.apply(action, rows, _some_amounts(scheme, action, time, simulator.states, random))


def exploring_steps(
    scheme: Scheme, simulator: Simulator, until: float, steps: int, random: np.random.Generator, one_in: int = 1
) -> Iterator[None]:
    """As `Simulator.steps`, with such actions on the way."""
    begin, explores = (
        simulator.time,
        any(map(scheme.system.transitions.moves_continuously, scheme.system.transitions.actions)),
    )
    if not explores or np.ndim(begin) or begin == until:
        yield from (None for _ in simulator.steps(until, steps))
        return
    try_actions(scheme, simulator, random, steps, one_in)
    for end in [*(date for date in scheme.timeline.actions if begin < date < until), until]:
        for _ in simulator.steps(end, math.ceil(steps * (end - simulator.time) / (until - begin) - 1e-9)):
            yield None
            if simulator.time < until:
                try_actions(scheme, simulator, random, steps, one_in)
