"""Deep optimal stopping (Becker, Cheridito and Jentzen, Journal of Machine Learning Research 20, 2019).

For each date, a network gives the chance of stopping. It is trained to earn the most, given the hard decisions of the
later dates. As in the paper, it sees the states and the payoff, and has two layers of 40 more units than there are
states, with ReLU.

It departs from the paper in four ways. All dates are trained at once, each against the later ones as they stand, and
not one after another, so that it has a whole rule at any moment. Its inputs are standardised once, in place of batch
normalisation. Its batches are small, which suits one core. And a small penalty on the logits, which is gone by the end,
keeps a network from settling on a decision before the later dates have been learned.

Options: dates, steps, paths (in a batch), width, rate.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from fbr_core.baselines.dated import Calendar, Standardised, payoffs, with_payoff
from fbr_core.formulas.methods.problem import TorchProblem

# Each network starts by leaning towards waiting. One that stops everywhere would hide the later dates from the earlier.
FIRST_LOGIT = -1.0
PENALTY = 3e-4


class Networks(nn.Module):
    """One for each date, all of which run in one pass. They start alike."""

    def __init__(self, sample: Tensor, width: int) -> None:
        super().__init__()
        self.scaled = Standardised(sample)
        self.weights, self.biases = nn.ParameterList(), nn.ParameterList()
        for fan_in, fan_out in pairwise([sample.shape[2], width, width, 1]):
            self.weights.append(nn.init.xavier_uniform_(torch.empty(fan_in, fan_out)).repeat(len(sample), 1, 1))
            self.biases.append(torch.zeros(len(sample), 1, fan_out))
        self.to(sample.device)

    def forward(self, inputs: Tensor, dates: slice = slice(None)) -> Tensor:
        """From [dates, paths, inputs] to the logits of stopping, [dates, paths]."""
        layer = self.scaled(inputs, dates)
        for depth, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            layer = torch.baddbmm(bias[dates], layer.relu() if depth else layer, weight[dates])
        return layer[..., 0] + FIRST_LOGIT


def train(problem: TorchProblem, seed: int, options: dict[str, Any]) -> dict[str, Callable[..., Tensor]]:
    calendar, rate = Calendar(problem, options.get("dates", 25)), options.get("rate", 0.002)
    sample = next(calendar.batches(4096))
    width = options.get("width", len(problem.names) + 40)
    networks = Networks(with_payoff(sample.states, payoffs(sample))[:-1], width)
    adam = torch.optim.Adam(networks.parameters(), lr=rate, fused=True)
    size = sample.gain[-1].std() + 1e-30

    def logit(date: int, x: Tensor) -> Tensor:
        return networks(with_payoff(x, calendar.payoff(date, x))[None], slice(date, date + 1))[0]

    answer = {"stop": lambda t, x: calendar.on_the_nearest_date(logit, t, x) >= 0}
    batches = calendar.batches(options.get("paths", 512))
    for step, cooling in problem.schedule(options.get("steps"), usual=1000):
        walk = next(batches)
        logits = networks(with_payoff(walk.states, payoffs(walk))[:-1])
        going_on = [walk.gain[-1]]
        for date in reversed(range(len(logits))):
            going_on.append(torch.where(logits[date] >= 0, walk.gain[date], going_on[-1]))
        advantage = walk.gain[:-1] - torch.stack(going_on[-2::-1])
        adam.param_groups[0]["lr"] = rate * 0.01**cooling
        adam.zero_grad()
        gain = logits.sigmoid() * advantage / size - PENALTY * (1 - cooling) * logits**2
        (-gain.mean(dim=1).sum()).backward()
        adam.step()
        problem.log(step, answer=answer if step > 8 and step.bit_count() == 1 else None, earned=going_on[-1].mean())
    return answer
