"""What the baselines that decide on fixed dates share: their dates, their paths and the scale of their inputs."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor, nn

from fbr_core.formulas.methods.problem import TorchProblem, Walk

# Paths are simulated about so many numbers at a time, which is far cheaper than a small batch at a time.
NUMBERS_AT_A_TIME = 2**22


class Calendar:
    """`dates` are 0 and those of a decision before T: the problem's, or else `count` even ones. `times` adds T."""

    def __init__(self, problem: TorchProblem, count: int) -> None:
        if problem.dates is None:
            self.dates = torch.arange(count, dtype=torch.float64) * problem.T / count
        else:
            self.dates = torch.cat([problem.dates.new_zeros(1), problem.dates[problem.dates < problem.T]]).unique()
        self.times = torch.cat([self.dates, self.dates.new_tensor([problem.T])])
        self._problem = problem
        starts = problem.paths(64, [0.0])
        self._one_start = bool((starts == starts[0]).all())

    def batches(self, paths: int) -> Iterator[Walk]:
        """Fresh paths without end, on the problem's device, as [times, paths, ...]."""
        together = max(NUMBERS_AT_A_TIME // (paths * len(self.times) * (len(self._problem.names) + 8)), 1)
        while True:
            walk = self._problem.walk(paths * together, self.times)
            parts = (one.transpose(0, 1).to(self._problem.device).split(paths, dim=1) for one in walk)
            yield from (Walk(*batch) for batch in zip(*parts, strict=True))

    def on_the_nearest_date(self, answer: Callable[[int, Tensor], Tensor], t: Tensor, x: Tensor) -> Tensor:
        """`answer` takes the number of a date and some states."""
        nearest = torch.bucketize(t.double().cpu().contiguous(), (self.dates[1:] + self.dates[:-1]) / 2)
        if self._one_start and len(self.dates) > 1:  # Then date 0 has seen no other state.
            nearest[(nearest == 0) & (t.cpu() > 0)] = 1
        x, result = x.to(self._problem.device, torch.get_default_dtype()), torch.empty(len(t))
        with torch.no_grad():
            for date in nearest.unique().tolist():
                result[nearest == date] = answer(date, x[nearest == date]).cpu()
        return result

    def value(self, margin: Tensor, t: Tensor, x: Tensor) -> Tensor:
        """From by how much waiting is better than stopping."""
        if (dates := self._problem.dates) is None:
            return self._problem.payoff(t, x).detach().cpu() + margin.clamp(min=0)
        may_stop = torch.isin(t.cpu(), dates.to(t.dtype))
        return self._problem.payoff(t, x).detach().cpu() + torch.where(may_stop, margin.clamp(min=0), margin)

    def payoff(self, date: int, x: Tensor) -> Tensor:
        return self._problem.payoff(x.new_full((len(x),), float(self.times[date])), x)


def payoffs(walk: Walk) -> Tensor:
    return (walk.gain - walk.earned) / walk.discount


def with_payoff(states: Tensor, payoff: Tensor) -> Tensor:
    return torch.cat([states, payoff[..., None]], dim=-1)


class Standardised(nn.Module):
    """Scales the inputs of each date by a `sample` of them, [dates, paths, inputs]."""

    def __init__(self, sample: Tensor) -> None:
        super().__init__()
        self.middle = sample.mean(dim=1, keepdim=True)
        # An input that is still at its start has no spread of its own.
        self.spread = torch.maximum(sample.std(dim=1, keepdim=True), 0.05 * sample.std(dim=(0, 1))) + 1e-30

    def forward(self, inputs: Tensor, dates: slice = slice(None)) -> Tensor:
        return (inputs - self.middle[dates]) / self.spread[dates]
