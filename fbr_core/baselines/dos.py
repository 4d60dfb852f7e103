"""Deep optimal stopping (Becker, Cheridito and Jentzen, Journal of Machine Learning Research 20, 2019).

Backwards through the dates, one after another, a network gives the chance of stopping. Adam trains it to earn the most,
given the hard decisions of the later dates, and then its own decision is made hard. As in the paper, it sees the states
and the payoff, has two layers of 40 more units than there are states, with ReLU and Xavier's weights, and may have
batch normalisation.

It departs from the paper in four ways, which suit seconds on one core. Each date starts from the weights of the next,
with the last layer shrunk, so that it can still change its mind. A small penalty on the logits, which fades while a
date is trained, keeps it from settling too soon. Batches are drawn from one large pool of paths, so the later networks
are asked once for each path. And the inputs are standardised by that pool.
"""

import copy

import torch
from pydantic import BaseModel, Field, NonNegativeFloat, PositiveFloat, PositiveInt
from torch import Tensor, nn

from fbr_core.baselines.bermudan import Answer, Calendar, Scale, with_payoff
from fbr_core.formulas.methods.problem import TorchProblem

# The rate falls to this share while a date is trained.
COOLED = 0.03
CHUNK_PATHS = 8192


class Options(BaseModel):
    dates: PositiveInt = 50
    steps: PositiveInt | None = None  # on all dates together
    paths: PositiveInt = 8192  # in a batch
    pool: PositiveInt = 2**19  # On 50 dates so many take some seconds, so a shorter budget needs fewer.
    width: PositiveInt | None = None
    rate: PositiveFloat = 0.0106
    batch_norm: bool = True
    shrink: NonNegativeFloat = 0.77
    penalty: NonNegativeFloat = 0.0017
    last_share: float = Field(default=0.21, ge=0.01, lt=1)  # of the steps, for the last date on top of its part


def new_network(inputs: int, width: int, batch_norm: bool) -> nn.Sequential:
    layers: list[nn.Module] = []
    for fan_in, fan_out in ((inputs, width), (width, width), (width, 1)):
        linear = nn.Linear(fan_in, fan_out)
        nn.init.xavier_uniform_(linear.weight)
        nn.init.zeros_(linear.bias)
        layers += [linear, nn.BatchNorm1d(fan_out) if batch_norm else nn.Identity(), nn.ReLU()]
    return nn.Sequential(*layers[:-2])


def train(problem: TorchProblem, seed: int, options: dict[str, object]) -> Answer:
    chosen, states = Options.model_validate(options), len(problem.names)
    calendar, batch = Calendar(problem, chosen.dates), chosen.paths
    pool = calendar.paths(chosen.pool)
    network = new_network(states + 1, chosen.width or states + 40, chosen.batch_norm).to(problem.device)
    adam = torch.optim.Adam(network.parameters(), fused=True)
    scale = Scale(pool[-2].inputs)
    decided: dict[int, nn.Module] = {}

    @torch.no_grad()
    def logits(date: int) -> Tensor:
        fixed = copy.deepcopy(network).eval()
        return torch.cat([fixed(scale(part))[:, 0] for part in pool[date].inputs.split(CHUNK_PATHS)])

    @torch.no_grad()
    def decide(date: int, earns: Tensor) -> Tensor:
        """What each path earns from this date on."""
        decided[date] = copy.deepcopy(network).eval()
        stops = logits(date) >= 0
        for parameter in network[-1].parameters():
            parameter.mul_(chosen.shrink)
        return torch.where(stops, pool[date].gain, earns)

    training, earns = len(calendar.dates) - 1, pool[-1].gain
    inputs, advantage = scale(pool[training].inputs), pool[training].gain - earns
    size = advantage.std() + 1e-30
    for step, date, cooling in calendar.backwards(chosen.steps, 3000, chosen.last_share, lambda: logits(0)):
        if date < training:
            earns = decide(training, earns)
            problem.log(step, earned=earns.mean())
            training, inputs, advantage = date, scale(pool[date].inputs), pool[date].gain - earns
        first = step * batch % max(len(inputs) - batch, 1)
        logit = network(inputs[first : first + batch])[:, 0]
        gain = logit.sigmoid() * advantage[first : first + batch] / size - chosen.penalty * (1 - cooling) * logit**2
        adam.param_groups[0]["lr"] = chosen.rate * COOLED**cooling
        adam.zero_grad()
        (-gain.mean()).backward()
        adam.step()
    decided[training] = network.eval()
    return calendar.rule(lambda date, x: -decided[date](scale(with_payoff(x, calendar.payoff(date, x))))[:, 0])
