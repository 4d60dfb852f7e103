"""Direct policy search (Han and E, arXiv:1611.07422, 2016).

A network gives the controls. Paths are simulated under them in Euler steps, and Adam follows the gradient of what they
earn, through the whole simulation. It has no value.

It departs from the paper in three ways. One network takes the time as an input, in place of one for each step, so that
it can be asked at any time. Limits on the controls are built into its last layer, which a fading penalty keeps from
settling on a limit too soon. And where one may stop, it also gives the chance of stopping at each step, as in Becker,
Cheridito, Jentzen and Welti (arXiv:1908.01602, 2019). Its rule stops where that chance is above a half.
"""

import torch
from pydantic import BaseModel, Field, NonNegativeFloat, PositiveFloat, PositiveInt
from torch import Tensor, nn
from torch.nn.functional import softplus

from fbr_core.baselines.bermudan import Answer, Scale
from fbr_core.formulas.methods.problem import TorchProblem

# The rate falls to this share by the end.
COOLED = 0.02
# It starts by leaning towards waiting. A policy that stops everywhere would never see the later dates.
FIRST_LOGIT = -3.0
# A decision has to be sharp, so its logit learns faster than the controls do.
STEEPNESS = 4.0
# Beyond this, a sigmoid is flat.
FLAT = 2.0
# One step changes the distance from a bound by no more than the exponential of this.
LARGEST_LOG_MOVE = 3.0


class Options(BaseModel):
    dates: PositiveInt = 40  # the Euler steps
    steps: PositiveInt | None = None
    paths: int = Field(default=256, ge=2)  # in a batch
    width: PositiveInt = 32
    rate: PositiveFloat = 0.023
    penalty: NonNegativeFloat = 6e-4


class Limits:
    """Turns outputs into controls within the limits.

    An output of 0 gives one near 0 that keeps a little way from each limit, or the middle if both lie far from 0.
    """

    def __init__(self, low: Tensor, high: Tensor) -> None:
        self._has_low, self._has_high = low.isfinite(), high.isfinite()
        self._all_between = bool((self._has_low & self._has_high).all())
        self._low, self._high = torch.where(self._has_low, low, 0.0), torch.where(self._has_high, high, 0.0)
        self._width = torch.where(self._has_low & self._has_high, high - low, 1.0).clamp(min=1e-30)
        is_far_from_0 = torch.minimum(self._low.abs(), self._high.abs()) > self._width
        room = torch.where(is_far_from_0, 0.5, (1 / self._width).clamp(max=0.1))
        self._shift = (-self._low / self._width).clamp(room, 1 - room).logit()

    def __call__(self, output: Tensor) -> Tensor:
        between = self._low + self._width * (output + self._shift).sigmoid()
        if self._all_between:
            return between
        above, below = self._low + softplus(output), self._high - softplus(-output)
        with_low = torch.where(self._has_high, between, above)
        return torch.where(self._has_low, with_low, torch.where(self._has_high, below, output))


class Policy(nn.Module):
    def __init__(self, problem: TorchProblem, width: int) -> None:
        super().__init__()
        self._problem = problem
        self.low, self.high = problem.bounds.to(problem.device)
        self.has_low = self.low.isfinite()
        self._floor = torch.where(self.has_low, self.low, 0.0)
        t, x = (one.to(problem.device) for one in problem.sample(2048))
        self._scale = Scale(self._inputs(t, x))
        self._typical = self._scale(self._inputs(t, x))[:256]
        low, high = problem.limits(t, x)
        # Limits that seem the same everywhere are worked out once for training.
        self._steady = Limits(low[0], high[0]) if (low == low[0]).all() and (high == high[0]).all() else None
        sizes = 1 + len(problem.names), len(problem.controls) + 1
        first = nn.Linear(sizes[0], width)
        self.hidden = nn.Sequential(first, nn.SiLU(), nn.Linear(width, width), nn.SiLU())
        # Units that start out bent let it find a control that is not monotone.
        nn.init.normal_(first.weight, std=2 / sizes[0] ** 0.5)
        self.last = nn.Linear(width, sizes[1])
        # Each control often follows one state, which a narrow network could not pass on for many.
        self.direct = nn.Linear(*sizes, bias=False)
        for parameter in (*self.last.parameters(), self.direct.weight):
            nn.init.zeros_(parameter)
        self.to(problem.device)

    def _distance(self, x: Tensor) -> Tensor:
        return torch.where(self.has_low, x - self._floor, 1.0).clamp(min=1e-20)

    def _inputs(self, t: Tensor, x: Tensor) -> Tensor:
        return torch.column_stack([t, torch.where(self.has_low, self._distance(x).log(), x)])

    def _output(self, inputs: Tensor) -> Tensor:
        return self.last(self.hidden(inputs)) + self.direct(inputs) / inputs.shape[1]

    def saturation(self) -> Tensor:
        """How far its outputs lie in the flat parts of a sigmoid, from where no gradient could bring them back."""
        return (self._output(self._typical).abs() - FLAT).relu().square().mean()

    def forward(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """The controls, and the logit of stopping."""
        output = self._output(self._scale(self._inputs(t, x).to(self.last.weight.dtype)))
        limits = self._steady if self._steady and self.training else Limits(*self._problem.limits(t, x))
        return limits(output[:, 1:].to(x.dtype)), STEEPNESS * output[:, 0] + FIRST_LOGIT

    def answer(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        with torch.no_grad():
            found = self.eval()(t.to(self.low.device), x.to(self.low.device))
        self.train()
        return found

    def moved(self, t: Tensor, x: Tensor, control: Tensor, dt: float, shocks: Tensor) -> Tensor:
        """One Euler step. A state with a lower bound takes it in the logarithm of its distance from there."""
        volatility = self._problem.volatility(t, x, control)
        if volatility.ndim == 2:
            noise, variance = volatility * shocks, volatility**2
        else:
            noise, variance = (volatility * shocks[:, None]).sum(dim=2), volatility.square().sum(dim=2)
        move, distance = self._problem.drift(t, x, control) * dt + noise * dt**0.5, self._distance(x)
        growth = (move / distance - variance * dt / distance**2 / 2).clamp(-LARGEST_LOG_MOVE, LARGEST_LOG_MOVE)
        return torch.where(self.has_low, self._floor + distance * growth.exp(), x + move).minimum(self.high)


def earned_by(policy: Policy, problem: TorchProblem, x: Tensor, shocks: Tensor) -> Tensor:
    """On each path. `shocks` is [steps, paths, Brownian motions]."""
    dt = problem.T / len(shocks)
    times = dt * torch.arange(len(shocks), device=x.device)[:, None].expand(-1, len(x))
    visited = []
    for t, shock in zip(times, shocks, strict=True):
        control, logit = policy(t, x)
        visited.append((x, control, logit))
        x = policy.moved(t + dt / 2, x, control, dt, shock)
    states, controls, logits = map(torch.cat, zip(*visited, strict=True))
    there = times.flatten(), states, controls
    decay = dt * problem.discount(*there).view_as(times)
    paid = dt * problem.reward(*there).view_as(times) * (-decay / 2).exp()
    last = problem.terminal(x)
    if problem.can_stop:
        logits = logits.view_as(times)
        paid = torch.lerp(paid, problem.payoff(*there[:2]).view_as(times), logits.sigmoid())
        decay = decay + softplus(logits)
        last = torch.maximum(last, problem.payoff(times[-1] + dt, x))
    # Each step is weighed by the discount factor times the chance of not having stopped before it.
    decayed = decay.cumsum(dim=0)
    return ((decay - decayed).exp() * paid).sum(dim=0) + (-decayed[-1]).exp() * last


def train(problem: TorchProblem, seed: int, options: dict[str, object]) -> Answer:
    chosen, device = Options.model_validate(options), problem.device
    policy = Policy(problem, chosen.width)
    adam = torch.optim.Adam(policy.parameters(), fused=True)
    sizes, directions = torch.linalg.eigh(problem.correlation)
    root = (directions * sizes.clamp(min=0).sqrt()).to(device)
    starts = problem.paths(8192, [0.0])[:, 0].to(device)
    answer: Answer = {"control": lambda t, x: policy.answer(t, x)[0]}
    if problem.can_stop:
        answer["stop"] = lambda t, x: policy.answer(t, x)[1] > 0
    for step, cooling in problem.schedule(chosen.steps, usual=500, first=0.3):
        # Each path has a mirror image, which takes the noise of first order out of the gradient.
        shocks = torch.randn(chosen.dates, chosen.paths // 2, len(root), device=device) @ root.T
        x = starts[torch.randint(len(starts), shocks.shape[1:2], device=device)].repeat(2, 1)
        earned = earned_by(policy, problem, x, torch.cat([shocks, -shocks], dim=1))
        adam.param_groups[0]["lr"] = chosen.rate * COOLED**cooling
        adam.zero_grad()
        penalty = chosen.penalty * (1 - cooling) ** 2 * policy.saturation()
        (penalty - earned.mean() / (earned.detach().std() + 1e-30)).backward()
        for parameter in policy.parameters():
            parameter.grad.nan_to_num_(0.0, 0.0, 0.0)  # type: ignore[union-attr]
        nn.utils.clip_grad_norm_(policy.parameters(), 1.0)
        adam.step()
        problem.log(step, answer=answer if step > 8 and step.bit_count() == 1 else None, earned=earned.mean())
    return answer
