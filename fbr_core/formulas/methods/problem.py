"""A problem as a user's own method sees it, in torch. docs/your-study.md describes it."""

import math
from collections.abc import Callable, Iterator
from fractions import Fraction
from functools import cache, cached_property
from typing import SupportsFloat

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from fbr_core.basics.arrays import Array
from fbr_core.basics.errors import InputError
from fbr_core.basics.inputs import as_count, as_number
from fbr_core.formulas.language.tree import Node
from fbr_core.formulas.methods.tensors import TensorFormula
from fbr_core.formulas.methods.walks import (
    STEPS_FOR_EACH_CHANGE,
    ExactWalks,
    Walk,
    as_tensor,
    has_a_closed_solution,
    stepped_walk,
)
from fbr_core.formulas.model.controls import Policy
from fbr_core.formulas.networks.bermudan.scenarios import take_options
from fbr_core.formulas.networks.shared import sampling
from fbr_core.formulas.results.points import read_times
from fbr_core.formulas.simulation.noise import Noise
from fbr_core.formulas.simulation.simulator import Simulator
from fbr_core.scoring.methods import Host
from fbr_core.settings import Settings

Control = Callable[[Tensor, Tensor], Tensor]


class TorchProblem:
    """`t` is [points] and `x` is [points, states]. Each formula is differentiable, in the precision of `x`.

    The value is always the most that one can get: with goal: minimise, the payoff and the reward have changed sign.
    """

    def __init__(self, settings: Settings, seed: int, device: str, host: Host) -> None:
        self._scheme = settings.problem.scheme
        self._system = self._scheme.system
        self._random = np.random.default_rng([seed, 1])
        self._host = host
        self._in_torch = cache(TensorFormula)
        self._exposures = cache(self._exposures_for)
        self.device = torch.device(device)
        self.T = self._system.T
        self.names = list(self._system.labels)
        self.controls = list(self._system.controls.labels)
        self.continuous = self._system.continuous
        self.discrete = self.names[self.continuous :]
        self.actions = [one.label for one in self._system.transitions.options]
        self.action_dates = torch.tensor(list(self._scheme.timeline.actions), dtype=torch.float64)
        self.can_stop = self._system.can_stop
        self._has_shocks = bool(settings.problem.shocks)
        self.dates = torch.tensor(self._scheme.timeline.exercise) if settings.problem.bermudan else None

    def _evaluate(self, formula: Node, t: Tensor, x: Tensor) -> Tensor:
        return self._in_torch(formula)(t, x)

    @property
    def start(self) -> Tensor:
        return as_tensor(self._system.start)

    @property
    def bounds(self) -> Tensor:
        """[2, states]: the lowest and the highest value of each state, which may be infinite."""
        return as_tensor(self._scheme.bounds.ends)

    @property
    def correlation(self) -> Tensor:
        """Of the Brownian motions, of which each state has its own unless the problem has shocks."""
        mixing = self._system.mixing
        return as_tensor(np.eye(mixing.sources) if self._has_shocks else mixing.correlation)

    def _rows(self, x: Tensor, control: Tensor | None) -> Tensor:
        wanted = [len(x), len(self.controls)]
        if self.controls and (control is None or list(control.shape) != wanted):
            raise InputError(f"this problem has controls, so give control, a tensor of shape {wanted}")
        return x if control is None else torch.cat([x, control.to(x.dtype)], dim=1)

    def drift(self, t: Tensor, x: Tensor, control: Tensor | None = None) -> Tensor:
        rows = self._rows(x, control)
        return torch.cat(
            [self._evaluate(one.drift, t, rows).expand(one.leaf.size or 1, -1) for one in self._system.states]
        ).T

    def volatility(self, t: Tensor, x: Tensor, control: Tensor | None = None) -> Tensor:
        """[points, states]; or with shocks, [points, states, shocks]."""
        rows = self._rows(x, control)
        noises = [noise for one in self._system.states for noise in one.noises]
        found = torch.cat([self._evaluate(own, t, rows).expand(span.stop - span.start, -1) for own, span in noises]).T
        if not self._has_shocks:
            return found
        owned, root = self._exposures(x.device, x.dtype)
        return owned @ (found[..., None] * root)

    def _exposures_for(self, device: torch.device, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """Which state owns each exposure to a shock, and which shock that is."""
        mixing = self._system.mixing
        owned = np.arange(self._system.count)[:, None] == mixing.owners
        with torch.inference_mode(False):
            return torch.tensor(owned, dtype=dtype, device=device), torch.tensor(
                mixing.root, dtype=dtype, device=device
            )

    def limits(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """The lowest and the highest controls, each [points, controls]."""
        low, high = x.new_empty(len(x), len(self.controls)), x.new_empty(len(x), len(self.controls))
        for one in self._system.controls.each:
            low.T[one.rows] = self._in_torch(one.low).bare(t, x)
            high.T[one.rows] = self._in_torch(one.high).bare(t, x)
        return low, torch.maximum(low, high)

    def payoff(self, t: Tensor, x: Tensor) -> Tensor:
        return self._evaluate(self._system.payoff, t, x)

    def terminal(self, x: Tensor) -> Tensor:
        """What one gets at T if one has not stopped, after any events of that date."""
        return self._evaluate(self._system.terminal, x.new_full((len(x),), self.T), x)

    def reward(self, t: Tensor, x: Tensor, control: Tensor | None = None) -> Tensor:
        return self._evaluate(self._system.dynamics.reward, t, self._rows(x, control))

    def discount(self, t: Tensor, x: Tensor, control: Tensor | None = None) -> Tensor:
        return self._evaluate(self._system.dynamics.discount, t, self._rows(x, control))

    def pay(self, t: Tensor, x: Tensor, choice: int) -> Tensor:
        """What the action with this number pays, whether or not it is allowed. `actions` lists them, from number 1."""
        action, amounts = self._system.transitions.options[as_count(choice, "choice", 1, len(self.actions)) - 1]
        return self._evaluate(action.pay, t, torch.cat([x, x.new_tensor(amounts).expand(len(x), -1)], dim=1))

    def act(self, time: float, x: Tensor, choice: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Of taking this action: the new states, what it pays, where it is allowed, and where the problem goes on.

        The number 0 is to do nothing.
        """
        if not as_count(choice, "choice", 0, len(self.actions)):
            everywhere = torch.ones(len(x), dtype=torch.bool)
            return x, x.new_zeros(len(x)), everywhere, everywhere
        (action, amounts), now = self._system.transitions.options[choice - 1], float(read_times(self._scheme, time))
        is_offered = action in self._scheme.timeline.actions.get(now, ())
        found = self._scheme.outcomes.of(
            action, now, self._states(x), amounts[:, None].repeat(len(x), axis=1), is_offered
        )
        return (
            x.new_tensor(found.states.T),
            x.new_tensor(found.paid),
            torch.tensor(found.happens),
            torch.tensor(found.alive),
        )

    def _states(self, x: Tensor) -> Array:
        return self._system.discrete.snapped(x.detach().cpu().double().numpy().T.copy())

    def follow(
        self,
        time: float,
        x: Tensor,
        stop: Control | None = None,
        action: Control | None = None,
        luck: Tensor | None = None,
    ) -> Tensor:
        """On fixed dates: what paths earn from just after this date's choice, discounted to it, under this policy.

        Paths with the same whole number in `luck` meet the same random numbers.
        """
        now, timeline = float(read_times(self._scheme, time)), self._scheme.timeline
        noise = Noise(self._random, shared=luck is not None)
        paths, earned = Simulator(self._scheme, now, self._states(x), noise, accounts=True), np.zeros(len(x))
        paths.slots = paths.slots if luck is None else luck.cpu().numpy()
        for date in sorted(date for date in {*timeline.exercise.tolist(), *timeline.actions, self.T} if date > now):
            paths.walk(date, self._scheme.step_count(date - float(paths.time), STEPS_FOR_EACH_CHANGE))
            there = torch.full((len(paths),), date, dtype=torch.float64), as_tensor(paths.states.T)
            if stop and timeline.may_stop(date):
                paths.apply(self._system.transitions.choices[0], stop(*there).cpu().numpy())
            if action and date in timeline.actions:
                take_options(paths, self._system.transitions.options, action(*there).cpu().numpy())
            earned[paths.paths] = paths.earned
            paths.keep(~paths.ended)
        paths.finish()
        earned[paths.paths] = paths.earned
        return as_tensor(earned)

    def _policy(self, control: Control | None) -> Policy | None:
        if control is None:
            return None

        devices = list(dict.fromkeys([torch.device("cpu"), self.device]))

        def policy(time: Array, states: Array) -> Array:
            """A network on the GPU refuses tensors on the CPU, and is then always asked on its own device."""
            t, x = as_tensor(time).to(devices[0]), as_tensor(states.T).to(devices[0])
            try:
                chosen = control(t, x)
            except RuntimeError:
                if len(devices) == 1:
                    raise
                del devices[0]
                return policy(time, states)
            return self._rows(x.cpu(), chosen.detach().cpu())[:, len(states) :].double().numpy().T

        return policy

    def sample(self, count: int, time: float | None = None) -> tuple[Tensor, Tensor]:
        """(t, x) along paths from the ranges, with 1.3 times the real noise: at all times, or at one."""
        count = as_count(count, "count", 1, 10**7)
        if time is not None and not 0 <= as_number(time, "time") <= self.T:
            raise InputError(f"time {time:g} is outside [0, T] = [0, {self.T:g}]")
        tau, states = sampling.draw(
            self._scheme, self._random, count, None if time is None else np.full(count, self.T - time)
        )
        return as_tensor(self.T - tau), as_tensor(states.T)

    def _rising(self, times: ArrayLike) -> Array:
        moments = np.atleast_1d(read_times(self._scheme, times))
        if moments.ndim > 1 or not len(moments) or (np.diff(moments) < 0).any():
            raise InputError("times must be a list of times that never falls")
        return moments

    @cached_property
    def _mix(self) -> Array:
        mixing = self._system.mixing
        return np.eye(mixing.sources) if self._has_shocks else mixing.root

    @cached_property
    def _exact(self) -> ExactWalks | None:
        return ExactWalks(self._scheme, self._mix) if has_a_closed_solution(self._scheme) else None

    @property
    def has_exact_paths(self) -> bool:
        """Are its paths drawn from a closed solution? Otherwise they take small steps, which is far slower."""
        return self._exact is not None

    def walk(self, count: int, times: ArrayLike, control: Control | None = None) -> Walk:
        """Paths that start across the ranges at time 0, with the real noise. They follow `control(t, x)`, if given."""
        count, moments = as_count(count, "count", 1, 10**7), self._rising(times)
        has_one_start = self._exact and not np.ptp(self._system.hull, axis=0).any()
        starts = sampling.across_ranges(self._scheme, self._random, 1 if has_one_start else count)
        if self._exact:
            random = torch.Generator().manual_seed(int(self._random.integers(2**62)))
            return self._exact.walk(count, as_tensor(starts.T), moments, random)
        simulator = Simulator(self._scheme, 0.0, starts, self._random, accounts=True, policy=self._policy(control))
        return stepped_walk(self._scheme, simulator, moments, self._mix)

    def paths(self, count: int, times: ArrayLike, control: Control | None = None) -> Tensor:
        """[count, times, states]: the states of `walk`."""
        return self.walk(count, times, control).states

    def progress(self) -> float | None:
        """The share of the time budget that is spent, or None if there is no budget."""
        return self._host.progress()

    def schedule(
        self, steps: int | None, usual: int, first: float = 0.7, reserve: float = 0.0
    ) -> Iterator[tuple[int, float]]:
        """Each step from 1, with how far it is through the second part of training: 0 throughout the `first` share.

        With `steps` None, it fills the time budget, or takes the `usual` number if there is none. The pace of the first
        part then chooses the number of steps, so a run is repeated exactly by giving that number. `reserve` is a share
        of the budget to keep for work in the second part that the first does not show.
        """
        begun, share = self.progress() or 0.0, Fraction(first).limit_denominator(100)
        if steps is None and self.progress() is None:
            steps = usual
        step = 0
        while steps is None or step < steps:
            step += 1
            early = step if steps is None else math.floor(steps * share)
            yield step, 0.0 if steps is None or step <= early else (step - early) / (steps - early)
            if steps is None and (self.progress() or 0.0) >= begun + first * (1 - begun - reserve):
                steps = math.ceil(step / share)
        self.log(step)

    def log(self, step: int, answer: object = None, **values: SupportsFloat) -> None:
        """A point of the method's own curves. `answer` is what `train` would return now, and is scored."""
        if isinstance(answer, SupportsFloat):  # Then it is the name of a curve.
            values["answer"], answer = answer, None
        numbers = {name: float(one.detach() if isinstance(one, Tensor) else one) for name, one in values.items()}
        self._host.log(int(step), numbers, answer)
