"""What the baselines that decide on fixed dates share: their dates, their paths and the scale of their inputs."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from fbr_core.formulas.methods.problem import TorchProblem

# A pool of paths holds at most so many states. Stepped paths are slow, and as many would take the whole budget.
EXACT_POOL_NUMBERS, STEPPED_POOL_NUMBERS = 2**26, 2**23

Answer = dict[str, Callable[[Tensor, Tensor], Tensor]]
# From the number of a date and some states, to by how much waiting is better than stopping there.
Margin = Callable[[int, Tensor], Tensor]


class OnADate(NamedTuple):
    """Some paths on one date, with the fields of a walk."""

    states: Tensor
    noise: Tensor
    discount: Tensor
    earned: Tensor
    gain: Tensor

    @property
    def payoff(self) -> Tensor:
        """It is 0 on a path that has ended."""
        return ((self.gain - self.earned) / self.discount).nan_to_num()

    @property
    def inputs(self) -> Tensor:
        return with_payoff(self.states, self.payoff)


def with_payoff(states: Tensor, payoff: Tensor) -> Tensor:
    return torch.cat([states, payoff[:, None]], dim=1)


class Scale:
    """Standardises inputs by a sample of them. One that does not vary there is only centred."""

    def __init__(self, sample: Tensor) -> None:
        self.middle = sample.mean(dim=0)
        spread = sample.std(dim=0).nan_to_num()
        self.spread = torch.where(spread > 1e-5 * self.middle.abs(), spread, self.middle.abs() + 1)

    def __call__(self, inputs: Tensor) -> Tensor:
        return (inputs - self.middle) / self.spread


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

    def paths(self, count: int) -> list[OnADate]:
        """Fresh paths at each of the times, on the problem's device. There are fewer if so many would not fit."""
        room = EXACT_POOL_NUMBERS if self._problem.has_exact_paths else STEPPED_POOL_NUMBERS
        count = min(count, max(room // (len(self.times) * len(self._problem.names)), 256))
        by_time = (one.to(self._problem.device).transpose(0, 1) for one in self._problem.walk(count, self.times))
        return [OnADate(*now) for now in zip(*(one.contiguous() for one in by_time), strict=True)]

    def backwards(
        self, steps: int | None, usual: int, last_share: float, between_dates: Callable[[], object]
    ) -> Iterator[tuple[int, int, float]]:
        """Each step, with the date that it trains and how far it is through that date. No date is passed over.

        The last date is trained from nothing, and gets `last_share` of the steps on top of its equal part.
        `between_dates` is as much work as a change of date takes. It is timed once, so that the budget is kept.
        """
        last = date = len(self.dates) - 1
        before = self._problem.progress() or 0.0
        between_dates()
        reserve = len(self.dates) * ((self._problem.progress() or 0.0) - before)
        for step, through in self._problem.schedule(steps, usual, last_share, reserve):
            place = through * (last + 1)
            while date > last + 1 - math.ceil(place):
                date -= 1
                yield step, date, 0.0
            yield step, date, min(place - (last - date), 1.0)

    def payoff(self, date: int, x: Tensor) -> Tensor:
        return self._problem.payoff(x.new_full((len(x),), float(self.times[date])), x)

    def _on_the_nearest_date(self, margin: Margin, t: Tensor, x: Tensor) -> Tensor:
        nearest = torch.bucketize(t.double().cpu().contiguous(), (self.dates[1:] + self.dates[:-1]) / 2)
        if self._one_start and len(self.dates) > 1:  # Then date 0 has seen no other state.
            nearest[(nearest == 0) & (t.cpu() > 0)] = 1
        dates, counts = nearest.unique(return_counts=True)
        order = nearest.argsort(stable=True)
        groups = x.detach().cpu()[order].to(self._problem.device, torch.get_default_dtype()).split(counts.tolist())
        result = torch.empty(len(t))
        with torch.no_grad():
            result[order] = torch.cat([margin(*one) for one in zip(dates.tolist(), groups, strict=True)]).cpu().float()
        return result

    def rule(self, margin: Margin) -> Answer:
        return {"stop": lambda t, x: self._on_the_nearest_date(margin, t, x) <= 0}

    def rule_and_value(self, margin: Margin) -> Answer:
        def value(t: Tensor, x: Tensor) -> Tensor:
            found, dates = self._on_the_nearest_date(margin, t, x), self._problem.dates
            may_stop = torch.tensor(True) if dates is None else torch.isin(t.cpu(), dates.to(t.dtype))
            return self._problem.payoff(t, x).detach().cpu() + torch.where(may_stop, found.clamp(min=0), found)

        return self.rule(margin) | {"value": value}
