"""Reflected deep backward dynamic programming (Huré, Pham and Warin, Mathematics of Computation 89, 2020).

Backwards through the dates, a network gives the value of waiting U and the hedge Z. They are fitted so that U + Z dW is
what the next date is worth, which is the larger of the payoff and that date's U. As in the paper, it has two layers of
10 more units than there are states, with tanh. The last date is trained longest, and each other starts from the next.

It departs from the paper in two ways. One network gives both U and Z, and it also sees the payoff. And its batches are
drawn from one large set of paths, since simulating fresh ones would take most of the time.

Options: dates, steps, paths (in a batch), width, rate.
"""

import copy
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from fbr_core.baselines.dated import Calendar, payoffs, with_payoff
from fbr_core.formulas.methods.problem import TorchProblem

# The set of paths holds about so many numbers for each kind of figure, and at most so many paths.
NUMBERS, MOST_PATHS = 2**24, 2**16
# The share of the steps that the last date gets.
LAST_SHARE = 0.35


def train(problem: TorchProblem, seed: int, options: dict[str, Any]) -> dict[str, Callable[..., Tensor]]:
    calendar, states = Calendar(problem, options.get("dates", 50)), len(problem.names)
    rate, batch, width = options.get("rate", 0.002), options.get("paths", 512), options.get("width", states + 10)
    count = min(NUMBERS // (len(calendar.times) * states), MOST_PATHS)
    walk, last = next(calendar.batches(count)), len(calendar.dates) - 1
    paid = payoffs(walk)
    typical = with_payoff(walk.states[last], paid[last])
    middle, spread = typical.mean(dim=0), typical.std(dim=0) + 1e-3 * typical.abs().mean(dim=0) + 1e-30
    level, size = paid[-1].mean(), (walk.gain[-1] - walk.gain[0]).std() + 1e-30
    layers = [nn.Linear(states + 1, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh(), nn.Linear(width, 1 + states)]
    network = nn.Sequential(*layers).to(problem.device)
    adam = torch.optim.Adam(network.parameters(), lr=rate, fused=True)
    fitted = [network] * (last + 1)  # The dates that are still to come answer as the one being fitted.

    def margin(date: int, x: Tensor) -> Tensor:
        payoff = calendar.payoff(date, x)
        return level + size * fitted[date]((with_payoff(x, payoff) - middle) / spread)[:, 0] - payoff

    @torch.no_grad()
    def examples(date: int) -> tuple[Tensor, Tensor, Tensor]:
        """The inputs, the factors of U and Z, and the target, in the network's units."""
        worth = walk.gain[date + 1]
        if date < last:
            worth = worth + walk.discount[date + 1] * margin(date + 1, walk.states[date + 1]).clamp(min=0)
        target = ((worth - walk.earned[date]) / walk.discount[date] - level) / size
        noise = (walk.noise[date + 1] - walk.noise[date]) / (states * problem.T**0.5)
        factors = torch.column_stack([torch.ones_like(target), noise])
        return (with_payoff(walk.states[date], paid[date]) - middle) / spread, factors, target

    def value(t: Tensor, x: Tensor) -> Tensor:
        return calendar.value(calendar.on_the_nearest_date(margin, t, x), t, x)

    date, data = last, examples(last)
    for step, through in problem.schedule(options.get("steps"), usual=40_000, first=LAST_SHARE):
        # Each date's rate falls while it is fitted. The last date's does so in the first stretch of the second part.
        place = through * (last + 1)
        while date > last + 1 - math.ceil(place):
            fitted[date] = copy.deepcopy(network)
            date -= 1
            data = examples(date)
        cooling = place - (last - date)
        first = step * batch % max(count - batch, 1)
        inputs, factors, target = (one[first : first + batch] for one in data)
        loss = ((network(inputs) * factors).sum(dim=1) - target).square().mean()
        adam.param_groups[0]["lr"] = rate * 0.01**cooling
        adam.zero_grad()
        loss.backward()
        adam.step()
        if step % 50 == 0:
            problem.log(step, loss=loss)
    return {"value": value, "stop": lambda t, x: calendar.on_the_nearest_date(margin, t, x) <= 0}
