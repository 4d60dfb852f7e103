"""A problem as a user's own method sees it, in torch. docs/your-study.md describes it."""

import math
from collections.abc import Iterator
from copy import copy
from fractions import Fraction
from itertools import product
from typing import NamedTuple, SupportsFloat

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from fbr_core.basics.arrays import Array
from fbr_core.basics.errors import InputError
from fbr_core.basics.inputs import as_count, as_number
from fbr_core.formulas.answers.points import read_times
from fbr_core.formulas.language.curves import Curve
from fbr_core.formulas.language.tree import FUNCTIONS, Node
from fbr_core.formulas.neural import sampling
from fbr_core.formulas.problems.walker import Walker
from fbr_core.scoring.methods import Host
from fbr_core.settings import Settings

_OPERATIONS = {name: getattr(torch, name) for name in (*FUNCTIONS, "add", "mul", "div", "pow")}
_OPERATIONS |= {"max": torch.maximum, "sum": lambda vector: vector.sum(dim=0)}
# Steps that paths take in the time in which the motion changes much.
STEPS_FOR_EACH_CHANGE = 24


class Walk(NamedTuple):
    """Some paths at some times. `states` and `noise` are [paths, times, states], and the rest [paths, times].

    `noise` is the Brownian motion that drives each state. `discount` is the factor from time 0, and `earned` the
    discounted reward so far. `gain` is all that one has had on stopping there, or at T on doing what pays most.
    """

    states: Tensor
    noise: Tensor
    discount: Tensor
    earned: Tensor
    gain: Tensor


def _looked_up(curve: Curve, args: list[Tensor]) -> Tensor:
    """Within a cell the table is linear in each argument, so autograd can follow its expansion about the point."""
    places = [one.detach().double().cpu().numpy() for one in args]
    total = args[0].new_tensor(curve(*places))
    for orders in list(product((0, 1), repeat=len(args)))[1:]:
        moves = (one - one.detach() for one, order in zip(args, orders, strict=True) if order)
        total = total + math.prod(moves, start=args[0].new_tensor(curve.derivative(orders, *places)))
    return total


def _evaluate(node: Node, t: Tensor, x: Tensor) -> Tensor:
    """[points], or [elements, points]. It depends on t and x, if only by 0, so that autograd can always be asked."""
    known: dict[Node, Tensor] = {}
    for one in node.order:
        if one.op == "curve":
            known[one] = _looked_up(one.value, [known[arg] for arg in one.args])
        elif one.args:
            known[one] = _OPERATIONS[one.op](*(known[arg] for arg in one.args))
        else:
            known[one] = x.new_tensor(one.value) if one.constant else t if one.op == "time" else x.T[one.rows]
    return known[node] + 0 * (t + x[:, 0]) ** 2


class TorchProblem:
    """`t` is [points] and `x` is [points, states]. Each formula is differentiable, in the precision of `x`.

    The value is always the most that one can get: with goal: minimise, the payoff and the reward have changed sign.
    """

    def __init__(self, settings: Settings, seed: int, device: str, host: Host) -> None:
        self._motion = settings.problem.motion
        self._system = self._motion.system
        self._random = np.random.default_rng([seed, 1])
        self._host = host
        self.device = torch.device(device)
        self.T = self._system.T
        self.names = list(self._system.labels)
        self.dates = torch.tensor(self._motion.timeline.exercise) if settings.problem.dated else None

    def _tensor(self, array: Array) -> Tensor:
        return torch.tensor(np.ascontiguousarray(array), dtype=torch.get_default_dtype())

    @property
    def start(self) -> Tensor:
        return self._tensor(self._system.start)

    @property
    def correlation(self) -> Tensor:
        return self._tensor(self._system.root @ self._system.root.T)

    def _by_state(self, name: str, t: Tensor, x: Tensor) -> Tensor:
        rows = [_evaluate(getattr(one, name), t, x).expand(one.leaf.size or 1, -1) for one in self._system.states]
        return torch.cat(rows).T

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return self._by_state("drift", t, x)

    def volatility(self, t: Tensor, x: Tensor) -> Tensor:
        return self._by_state("volatility", t, x)

    def payoff(self, t: Tensor, x: Tensor) -> Tensor:
        return _evaluate(self._system.payoff, t, x)

    def terminal(self, x: Tensor) -> Tensor:
        """What one gets at T if one has not stopped, after any events of that date."""
        return _evaluate(self._system.contract.terminal, x.new_full((len(x),), self.T), x)

    def reward(self, t: Tensor, x: Tensor) -> Tensor:
        return _evaluate(self._system.reward, t, x)

    def discount(self, t: Tensor, x: Tensor) -> Tensor:
        return _evaluate(self._system.discount, t, x)

    def sample(self, count: int, time: float | None = None) -> tuple[Tensor, Tensor]:
        """(t, x) along paths from the ranges, with 1.3 times the real noise: at all times, or at one."""
        count = as_count(count, "count", 1, 10**7)
        if time is not None and not 0 <= as_number(time, "time") <= self.T:
            raise InputError(f"time {time:g} is outside [0, T] = [0, {self.T:g}]")
        tau, states = sampling.draw(
            self._motion, self._random, count, None if time is None else np.full(count, self.T - time)
        )
        return self._tensor(self.T - tau), self._tensor(states.T)

    def _rising(self, times: ArrayLike) -> Array:
        moments = np.atleast_1d(read_times(self._motion, times))
        if moments.ndim > 1 or not len(moments) or (np.diff(moments) < 0).any():
            raise InputError("times must be a list of times that never falls")
        return moments

    def walk(self, count: int, times: ArrayLike) -> Walk:
        """Paths that start across the ranges at time 0, with the real noise."""
        motion, system = self._motion, self._system
        starts = sampling.across_ranges(motion, self._random, as_count(count, "count", 1, 10**7))
        walker = Walker(motion, 0.0, starts, self._random, accounts=True)
        noise, seen = np.zeros_like(starts), []
        for time in self._rising(times):
            if (years := time - walker.time) > 0:
                steps = motion.step_count(float(years), STEPS_FOR_EACH_CHANGE)
                noise = noise + system.root @ sum(walker.steps(time, steps))
            before = walker.states, noise, walker.discount, walker.earned
            gain = copy(walker).final_gain() if time == self.T else walker.gain()
            seen.append([self._tensor(one.T) for one in (*before, gain)])
        return Walk(*(torch.stack(by_time, dim=1) for by_time in zip(*seen, strict=True)))

    def paths(self, count: int, times: ArrayLike) -> Tensor:
        """[count, times, states]: the states of `walk`."""
        return self.walk(count, times).states

    def progress(self) -> float | None:
        """The share of the time budget that is spent, or None if there is no budget."""
        return self._host.progress()

    def schedule(self, steps: int | None, usual: int, first: float = 0.7) -> Iterator[tuple[int, float]]:
        """Each step from 1, with how far it is through the second part of training: 0 throughout the `first` share.

        With `steps` None, it fills the time budget, or takes the `usual` number if there is none. The pace of the first
        part then chooses the number of steps, so a run is repeated exactly by giving that number.
        """
        begun, share = self.progress(), Fraction(first).limit_denominator(100)
        if steps is None and begun is None:
            steps = usual
        step = 0
        while steps is None or step < steps:
            step += 1
            early = step if steps is None else math.floor(steps * share)
            yield step, 0.0 if steps is None or step <= early else (step - early) / (steps - early)
            if steps is None and begun is not None and (self.progress() or 0.0) >= begun + first * (1 - begun):
                steps = math.ceil(step / share)
        self.log(step)

    def log(self, step: int, answer: object = None, **values: SupportsFloat) -> None:
        """A point of the method's own curves. `answer` is what `train` would return now, and is scored."""
        if isinstance(answer, SupportsFloat):  # Then it is the name of a curve.
            values["answer"], answer = answer, None
        numbers = {name: float(one.detach() if isinstance(one, Tensor) else one) for name, one in values.items()}
        self._host.log(int(step), numbers, answer)
