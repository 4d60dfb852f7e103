"""A problem as a user's own method sees it, in torch. docs/your-study.md describes it."""

import math
from collections.abc import Callable, Iterator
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
from fbr_core.formulas.problems.controls import Policy
from fbr_core.formulas.problems.walker import Walker
from fbr_core.scoring.methods import Host
from fbr_core.settings import Settings

_OPERATIONS = {name: getattr(torch, name) for name in (*FUNCTIONS, "add", "mul", "div", "pow")}
_OPERATIONS |= {"max": torch.maximum, "sum": lambda vector: vector.sum(dim=0)}
# Steps that paths take in the time in which the motion changes much.
STEPS_FOR_EACH_CHANGE = 24

Control = Callable[[Tensor, Tensor], Tensor]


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
        self.controls = list(self._system.controls.labels)
        self._has_shocks = bool(settings.problem.shocks)
        self.dates = torch.tensor(self._motion.timeline.exercise) if settings.problem.dated else None

    def _tensor(self, array: Array) -> Tensor:
        return torch.tensor(np.ascontiguousarray(array), dtype=torch.get_default_dtype())

    @property
    def start(self) -> Tensor:
        return self._tensor(self._system.start)

    @property
    def correlation(self) -> Tensor:
        """Of the Brownian motions, of which each state has its own unless the problem has shocks."""
        mixing = self._system.mixing
        return self._tensor(np.eye(mixing.sources) if self._has_shocks else mixing.correlation)

    def _rows(self, x: Tensor, control: Tensor | None) -> Tensor:
        wanted = [len(x), len(self.controls)]
        if self.controls and (control is None or list(control.shape) != wanted):
            raise InputError(f"this problem has controls, so give control, a tensor of shape {wanted}")
        return x if control is None else torch.cat([x, control.to(x.dtype)], dim=1)

    def drift(self, t: Tensor, x: Tensor, control: Tensor | None = None) -> Tensor:
        rows = self._rows(x, control)
        return torch.cat(
            [_evaluate(one.drift, t, rows).expand(one.leaf.size or 1, -1) for one in self._system.states]
        ).T

    def volatility(self, t: Tensor, x: Tensor, control: Tensor | None = None) -> Tensor:
        """[points, states]; or with shocks, [points, states, shocks]."""
        rows, mixing = self._rows(x, control), self._system.mixing
        noises = [noise for one in self._system.states for noise in one.noises]
        found = torch.cat([_evaluate(own, t, rows).expand(span.stop - span.start, -1) for own, span in noises]).T
        if not self._has_shocks:
            return found
        owned = x.new_tensor(np.arange(self._system.count)[:, None] == mixing.owners)
        return owned @ (found[..., None] * x.new_tensor(mixing.root))

    def limits(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """The lowest and the highest controls, each [points, controls]."""
        low, high = self._system.controls.limits(*(one.detach().double().cpu().numpy() for one in (t, x.T)))
        return x.new_tensor(low.T), x.new_tensor(high.T)

    def payoff(self, t: Tensor, x: Tensor) -> Tensor:
        return _evaluate(self._system.payoff, t, x)

    def terminal(self, x: Tensor) -> Tensor:
        """What one gets at T if one has not stopped, after any events of that date."""
        return _evaluate(self._system.contract.terminal, x.new_full((len(x),), self.T), x)

    def reward(self, t: Tensor, x: Tensor, control: Tensor | None = None) -> Tensor:
        return _evaluate(self._system.dynamics.reward, t, self._rows(x, control))

    def discount(self, t: Tensor, x: Tensor, control: Tensor | None = None) -> Tensor:
        return _evaluate(self._system.dynamics.discount, t, self._rows(x, control))

    def _policy(self, control: Control | None) -> Policy | None:
        if control is None:
            return None

        def policy(time: Array, states: Array) -> Array:
            x = self._tensor(states.T)
            chosen = self._rows(x, control(self._tensor(time), x))[:, len(states) :]
            return chosen.detach().double().cpu().numpy().T

        return policy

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

    def walk(self, count: int, times: ArrayLike, control: Control | None = None) -> Walk:
        """Paths that start across the ranges at time 0, with the real noise. They follow `control(t, x)`, if given."""
        motion, system = self._motion, self._system
        starts = sampling.across_ranges(motion, self._random, as_count(count, "count", 1, 10**7))
        walker = Walker(motion, 0.0, starts, self._random, accounts=True, policy=self._policy(control))
        mix = np.eye(system.mixing.sources) if self._has_shocks else system.mixing.root
        noise, seen = np.zeros((len(mix), len(walker))), []
        for time in self._rising(times):
            if (years := time - walker.time) > 0:
                steps = motion.step_count(float(years), STEPS_FOR_EACH_CHANGE)
                noise = noise + mix @ sum(walker.steps(time, steps))
            before = walker.states, noise, walker.discount, walker.earned
            gain = copy(walker).final_gain() if time == self.T else walker.gain()
            seen.append([self._tensor(one.T) for one in (*before, gain)])
        return Walk(*(torch.stack(by_time, dim=1) for by_time in zip(*seen, strict=True)))

    def paths(self, count: int, times: ArrayLike, control: Control | None = None) -> Tensor:
        """[count, times, states]: the states of `walk`."""
        return self.walk(count, times, control).states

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
