"""Reflected deep backward dynamic programming (Huré, Pham and Warin, Mathematics of Computation 89, 2020).

Backwards through the dates, a network gives the value of waiting U and the hedge Z. They are fitted so that U + Z dW is
what the next date is worth, which is the larger of the payoff and that date's U. As in the paper, it has two layers
with tanh, a little wider than there are states. The last date trains longest, and each other starts from the next.

It departs from the paper in two ways. One network gives both U and Z, and it also sees the payoff. And its batches are
drawn from one large set of paths, since simulating fresh ones would take most of the time.
"""

import copy

import torch
from pydantic import BaseModel, Field, PositiveFloat, PositiveInt
from torch import Tensor, nn

from fbr_core.baselines.bermudan import Answer, Calendar, Scale, with_payoff
from fbr_core.formulas.methods.problem import TorchProblem

# The rate falls to this share while a date is trained.
COOLED = 0.01


class Options(BaseModel):
    dates: PositiveInt = 50
    steps: PositiveInt | None = None  # on all dates together
    paths: PositiveInt = 512  # in a batch
    pool: PositiveInt = 2**18
    extra_units: PositiveInt = 30  # in a layer, beyond one for each state
    width: PositiveInt | None = None  # in place of that
    rate: PositiveFloat = 0.0082
    last_share: float = Field(default=0.34, ge=0.01, lt=1)  # of the steps, for the last date on top of its part


def train(problem: TorchProblem, seed: int, options: dict[str, object]) -> Answer:
    chosen, states = Options.model_validate(options), len(problem.names)
    calendar, batch, width = Calendar(problem, chosen.dates), chosen.paths, chosen.width or states + chosen.extra_units
    pool, last = calendar.paths(chosen.pool), len(calendar.dates) - 1
    scale = Scale(pool[last].inputs)
    level, size = pool[-1].payoff.mean(), (pool[-1].gain - pool[0].gain).std() + 1e-30
    layers = [nn.Linear(states + 1, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh(), nn.Linear(width, 1 + states)]
    network = nn.Sequential(*layers).to(problem.device)
    adam = torch.optim.Adam(network.parameters(), fused=True)
    fitted = [network] * (last + 1)  # The dates that are still to come answer as the one being fitted.

    def margin(date: int, x: Tensor) -> Tensor:
        payoff = calendar.payoff(date, x)
        return level + size * fitted[date](scale(with_payoff(x, payoff)))[:, 0] - payoff

    @torch.no_grad()
    def examples(date: int) -> tuple[Tensor, Tensor, Tensor]:
        """The inputs, the factors of U and Z, and the target, in the network's units."""
        now, later = pool[date], pool[date + 1]
        worth = later.gain
        if date < last:
            worth = worth + later.discount * margin(date + 1, later.states).clamp(min=0)
        target = ((worth - now.earned) / now.discount - level) / size
        noise = (later.noise - now.noise) / (states * problem.T) ** 0.5
        return scale(now.inputs), torch.column_stack([torch.ones_like(target), noise]), target

    training, data = last, examples(last)
    for step, date, cooling in calendar.backwards(chosen.steps, 40_000, chosen.last_share, lambda: examples(0)):
        if date < training:
            fitted[training] = copy.deepcopy(network)
            training, data = date, examples(date)
        first = step * batch % max(len(data[0]) - batch, 1)
        inputs, factors, target = (one[first : first + batch] for one in data)
        loss = ((network(inputs) * factors).sum(dim=1) - target).square().mean()
        adam.param_groups[0]["lr"] = chosen.rate * COOLED**cooling
        adam.zero_grad()
        loss.backward()
        adam.step()
        if step % 50 == 0:
            problem.log(step, loss=loss)
    return calendar.rule_and_value(margin)
