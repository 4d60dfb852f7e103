"""The network of the original DGM (Sirignano and Spiliopoulos, Journal of Computational Physics 375, 2018).

Its layers have gates, as an LSTM's do. Adam trains it on fresh points at every step, with a rate that falls. With many
states, the second derivatives are estimated along random directions, twice, so that the loss has no bias.

It departs from the paper in three ways. The network is smaller, which suits one core. The loss is the square of
min(G[f], f - payoff), in place of one term for each of the two. And those directions use autograd, not differences.
"""

import torch
from pydantic import BaseModel, PositiveFloat, PositiveInt
from torch import Tensor, nn

from fbr_core.formulas.methods.problem import TorchProblem

# Up to so many states, the second derivatives are exact.
FEW_STATES = 3
# Points are drawn for so many steps at a time.
STEPS_IN_A_DRAW = 32


class Options(BaseModel):
    steps: PositiveInt | None = None
    points: PositiveInt = 256  # in a batch
    width: PositiveInt = 40
    depth: PositiveInt = 2
    rate: PositiveFloat = 0.033


class Gated(nn.Module):
    """Its inputs and its output are scaled by what a sample of points shows."""

    def __init__(self, problem: TorchProblem, width: int, depth: int) -> None:
        super().__init__()
        t, x = (one.to(problem.device) for one in problem.sample(4096))
        inputs, payoff = torch.column_stack([t, x]), problem.payoff(t, x)
        self.middle = inputs.mean(dim=0)
        self.spread = inputs.std(dim=0) + 1e-12
        self.level = payoff.mean()
        self.size = payoff.std() + problem.T * problem.reward(t, x).abs().mean() + 1e-30
        self.first = nn.Linear(inputs.shape[1], width)
        self.gates = nn.ModuleList(nn.Linear(inputs.shape[1] + width, 3 * width) for _ in range(depth))
        self.proposals = nn.ModuleList(nn.Linear(inputs.shape[1] + width, width) for _ in range(depth))
        self.last = nn.Linear(width, 1)
        self.to(problem.device)

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        inputs = (torch.column_stack([t, x]).to(self.middle) - self.middle) / self.spread
        state = self.first(inputs).tanh()
        for gates, proposal in zip(self.gates, self.proposals, strict=True):
            keep, forget, read = gates(torch.cat([inputs, state], dim=1)).tanh().chunk(3, dim=1)
            state = (1 - forget) * proposal(torch.cat([inputs, state * read], dim=1)).tanh() + keep * state
        return self.level + self.size * self.last(state)[:, 0]


def squared_residual(problem: TorchProblem, f: Gated, root: Tensor, t: Tensor, x: Tensor) -> Tensor:
    """`root` times its transpose is the correlation."""
    value = f(t.requires_grad_(), x.requires_grad_())
    rise, slope = torch.autograd.grad(value.sum(), (t, x), create_graph=True)
    now, here = t.detach(), x.detach()
    volatility = problem.volatility(now, here)

    def bend(shocks: Tensor) -> Tensor:
        line = volatility * (shocks @ root.T)
        return (torch.autograd.grad((slope * line).sum(), x, create_graph=True)[0] * line).sum(dim=1)

    if len(root) <= FEW_STATES:
        bends = [sum(map(bend, torch.eye(len(root), device=x.device)))] * 2
    else:
        bends = [bend(torch.randn_like(x).sign()) for _ in range(2)]
    change = rise + (problem.drift(now, here) * slope).sum(dim=1) + problem.reward(now, here)
    first, second = (problem.T * (problem.discount(now, here) * value - change - one / 2) for one in bends)
    gap = value - problem.payoff(now, here)
    return torch.where((first + second) / 2 < gap, first * second, gap**2)


def train(problem: TorchProblem, seed: int, options: dict[str, object]) -> Gated:
    chosen = Options.model_validate(options)
    points, rate = chosen.points, chosen.rate
    f = Gated(problem, chosen.width, chosen.depth)
    adam = torch.optim.Adam(f.parameters(), lr=rate, fused=True)
    sizes, directions = torch.linalg.eigh(problem.correlation.to(problem.device))
    root = directions * sizes.clamp(min=0).sqrt()
    drawn: list[tuple[Tensor, ...]] = []
    for step, cooling in problem.schedule(chosen.steps, usual=2000):
        if not drawn:
            fresh = (*problem.sample(points * STEPS_IN_A_DRAW), *problem.sample(points * STEPS_IN_A_DRAW, problem.T))
            drawn = list(zip(*(one.to(problem.device).split(points) for one in fresh), strict=True))
        t, x, *at_the_end = (one.clone() for one in drawn.pop())
        miss = f(*at_the_end) - torch.maximum(problem.payoff(*at_the_end), problem.terminal(at_the_end[1]))
        loss = (squared_residual(problem, f, root, t, x) + miss**2).mean() / f.size**2
        adam.param_groups[0]["lr"] = rate * 0.01**cooling
        adam.zero_grad()
        loss.backward()
        adam.step()
        problem.log(step, answer=f if step > 8 and step.bit_count() == 1 else None, loss=loss)
    return f
