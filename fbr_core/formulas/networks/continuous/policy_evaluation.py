"""Following a model's rule on simulated paths, and paying the real payoff and reward.

The model only chooses the controls, when to stop and how to hedge. The hedge's gains have the mean 0 whatever the model
says, so they lower the noise and cannot hide a fault. No part of this uses the operator, on which the bracket rests.
"""

from itertools import pairwise

import numpy as np

from fbr_core.basics.arrays import Array, Mask, chunks
from fbr_core.engine.jets import Carry
from fbr_core.formulas.networks.continuous.model import Seeing
from fbr_core.formulas.simulation.simulator import Simulator

BLOCK_PATHS = 4096
USUAL_STEPS = 128


def _hedge_gains(
    model: Seeing, time: float, states: Array, controls: Array | None, slope: Array, shocks: Array, dt: float
) -> Array:
    """Over one step. The second-order term is taken along the source of risk to which the value is most exposed."""
    generator = model.system.generator(time, states, controls)
    hedge = generator.risks(slope)
    direction = hedge / np.maximum(np.linalg.norm(hedge, axis=0), 1e-300)
    line = generator.moves(direction)
    second_order = -model.see(np.full(states.shape[1], time), states, Carry.CURVATURE, line, with_rule=False).pde
    square = np.sum(direction * shocks, axis=0) ** 2 - np.sum(direction**2, axis=0)
    return np.nan_to_num(np.sum(hedge * shocks, axis=0) * dt**0.5 + second_order * square * dt / 2)


def _earned(model: Seeing, times: Array, start: Array, count: int, random: np.random.Generator) -> Array:
    simulator = Simulator(
        model.scheme, times[0], start.repeat(count, axis=1), random, accounts=True, policy=model.policy
    )
    total = np.zeros(count)

    def pay(time: float, stops: Mask) -> None:
        total[simulator.paths[stops]] += (simulator.final_gain() if time == model.system.T else simulator.gain())[stops]
        simulator.keep(~stops)

    for time, later in pairwise(times):
        seen = model.see(np.full(len(simulator), time), simulator.states, Carry.GRADIENT)
        pay(time, seen.stop)
        if not len(simulator):
            return total
        states, discount, controls = simulator.states, simulator.discount, simulator.controls
        shocks = simulator.step(later)
        gains = _hedge_gains(model, time, states, controls, seen.slope[:, ~seen.stop], shocks, later - time)
        total[simulator.paths] -= discount * gains
    pay(times[-1], np.ones(len(simulator), dtype=bool))
    return total


def follow_rule(model: Seeing, time: float, start: Array, paths: int, steps: int, seed: int) -> tuple[float, float]:
    """The mean that it earns from `start`, [states, 1], with its standard error."""
    timeline = model.scheme.timeline
    times = np.union1d(
        timeline.snapped(np.linspace(time, model.system.T, steps + 1)), timeline.turns[timeline.turns > time]
    )
    earned = np.concatenate(
        [
            _earned(model, times, start, part.stop - part.start, np.random.default_rng([seed, steps, block]))
            for block, part in enumerate(chunks(paths, BLOCK_PATHS))
        ]
    )
    return float(earned.mean()), float(earned.std(ddof=1) / len(earned) ** 0.5)


def step_count(model: Seeing, time: float) -> int:
    return model.settings.checks.steps or model.scheme.step_count(model.system.T - time, 24, USUAL_STEPS, 1000)
