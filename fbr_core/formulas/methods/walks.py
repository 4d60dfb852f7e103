"""Simulated paths as tensors. Where the SDE has a closed solution they are drawn from it, all times at once."""

from copy import copy
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import exprel
from torch import Tensor

from fbr_core.basics.arrays import Array, chunks
from fbr_core.formulas.language.tree import evaluate
from fbr_core.formulas.methods.tensors import TensorFormula
from fbr_core.formulas.model.system import System
from fbr_core.formulas.simulation.scheme import Scheme
from fbr_core.formulas.simulation.simulator import Simulator

# Steps that paths take in the time in which the motion changes much.
STEPS_FOR_EACH_CHANGE = 24
# So many numbers at a time stay in the processor's cache.
CHUNK_NUMBERS = 2**17


class Walk(NamedTuple):
    """Some paths at some times. `states` and `noise` are [paths, times, states], and the rest [paths, times].

    `noise` is the Brownian motion that drives each state, or with shocks, each of those. `discount` is the factor from
    time 0, and `earned` the discounted reward so far. `gain` is all that one has had on stopping there, or at T on
    doing what pays most.
    """

    states: Tensor
    noise: Tensor
    discount: Tensor
    earned: Tensor
    gain: Tensor


def as_tensor(array: Array) -> Tensor:
    return torch.tensor(np.ascontiguousarray(array), dtype=torch.get_default_dtype())


def stepped_walk(scheme: Scheme, simulator: Simulator, times: Array, mix: Array) -> Walk:
    """`mix` turns the sources of risk into the Brownian motions that the walk reports."""
    count = len(simulator)
    by_time = Walk(
        torch.empty(len(times), scheme.system.count, count),
        torch.empty(len(times), len(mix), count),
        *(torch.empty(len(times), count) for _ in range(3)),
    )
    noise = np.zeros((len(mix), count))
    for number, time in enumerate(times):
        if (years := time - simulator.time) > 0:
            steps = scheme.step_count(float(years), STEPS_FOR_EACH_CHANGE)
            noise = noise + mix @ sum(simulator.steps(time, steps))
        gain = copy(simulator).final_gain() if time == scheme.system.T else simulator.gain()
        for whole, now in zip(
            by_time, (simulator.states, noise, simulator.discount, simulator.earned, gain), strict=True
        ):
            whole.numpy()[number] = now
    return Walk(*(whole.reshape(-1, count).T.contiguous().view(count, *whole.shape[:-1]) for whole in by_time))


def has_a_closed_solution(scheme: Scheme) -> bool:
    """Are all states geometric Brownian motions, or all arithmetic ones, with constant rates and nothing sudden?"""
    system = scheme.system
    if system.controls or system.discrete or len(system.transitions.each) > system.can_stop:
        return False
    if not (system.discount.constant and system.reward.constant):
        return False
    formulas = [own for one in system.states for own in (one.drift, *(noise.volatility for noise in one.noises))]
    return all(one.constant for one in formulas) if scheme.charts.plain.all() else scheme.has_plain_stocks


class ExactWalks:
    """X = start + trend t + loadings W, or for stocks the exponential of that in their logarithms."""

    def __init__(self, scheme: Scheme, mix: Array) -> None:
        system: System = scheme.system
        self._scheme = scheme
        self._mix = None if np.array_equal(mix, np.eye(len(mix))) else mix
        self._are_stocks = not scheme.charts.plain.all()
        ones = np.ones((system.count, 1))
        generator = system.generator(0.0, ones)
        variance = np.diagonal(generator.covariance()[..., 0])
        self._trend = generator.drift[:, 0] - self._are_stocks * variance / 2
        # With a Brownian motion for each state, the loadings are diagonal.
        own_noises = system.mixing.one_each and np.array_equal(mix, system.mixing.root)
        self._loadings = generator.volatility[:, 0] if own_noises else generator.moves(np.eye(len(mix)))
        self._sources = len(mix)
        self._payoff = TensorFormula(system.payoff)

    def _draw_noise(self, noise: Tensor, deviations: Tensor, random: torch.Generator) -> None:
        if self._mix is None:
            noise.normal_(generator=random)
        else:
            torch.matmul(torch.randn(noise.shape, generator=random), as_tensor(self._mix.T), out=noise)
        noise.mul_(deviations).cumsum_(dim=1)

    def _place_states(self, states: Tensor, starts: Tensor, trend: Tensor, noise: Tensor) -> None:
        if self._loadings.ndim == 1:
            torch.mul(noise, as_tensor(np.broadcast_to(self._loadings, trend.shape)), out=states)
        else:
            torch.matmul(noise, as_tensor(self._loadings.T), out=states)
        states.add_(trend)
        if self._are_stocks:
            states.exp_().mul_(starts)
        else:
            states.add_(starts)

    def _at_the_end(self, states: Tensor) -> Tensor:
        """What pays most at T, where that is not the payoff."""
        system, there = self._scheme.system, states.double().numpy().T
        last = system.at_the_end if self._scheme.timeline.may_stop(system.T) else system.terminal
        return as_tensor(evaluate(last, system.T, there))

    def walk(self, count: int, starts: Tensor, times: Array, random: torch.Generator) -> Walk:
        """`starts` is [paths, states], or one row for all.

        What is the same for all paths is spelled out as [times, states], since torch broadcasts short rows slowly.
        """
        system = self._scheme.system
        rate, reward = float(system.discount.value), float(system.reward.value)
        discount = as_tensor(np.exp(-rate * times))
        earned = as_tensor(reward * times * exprel(-rate * times))
        deviations = as_tensor(np.outer(np.sqrt(np.diff(times, prepend=0.0)), np.ones(self._sources)))
        trend = as_tensor(np.outer(times, self._trend))
        one_start = starts.repeat(len(times), 1) if len(starts) == 1 else None
        states = torch.empty(count, len(times), system.count)
        noise = torch.empty(count, len(times), self._sources)
        gain = torch.empty(count, len(times))
        size = max(CHUNK_NUMBERS // (len(times) * system.count), 1)
        clock = as_tensor(times).repeat(min(size, count))
        for rows in chunks(count, size):
            self._draw_noise(noise[rows], deviations, random)
            self._place_states(states[rows], starts[rows, None] if one_start is None else one_start, trend, noise[rows])
            points = states[rows].flatten(0, 1)
            payoff = self._payoff.bare(clock[: len(points)], points).expand(len(points))
            torch.mul(payoff.reshape(-1, len(times)), discount, out=gain[rows]).add_(earned)
        if system.terminal is not system.payoff:
            for number in np.flatnonzero(times == system.T):
                gain[:, number] = earned[number] + discount[number] * self._at_the_end(states[:, number])
        # NumPy's zeros cost nothing until they are read.
        all_earned = earned.repeat(count, 1) if reward else torch.from_numpy(np.zeros(gain.shape, gain.numpy().dtype))
        return Walk(states, noise, discount.repeat(count, 1), all_earned, gain)
