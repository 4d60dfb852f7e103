"""Least-squares Monte Carlo for problems with actions.

An action changes the path, so the paths cannot be reused as for stopping. For each date, backwards, fresh paths start
just after that date's choice and follow the policy that is already fitted. What they earn is regressed on the basis,
for each combination of the discrete states that a sample meets often. A choice turns on the differences
between those fits, so each start is followed in all such combinations with the same random numbers (as in Meinshausen
and Hambly, Mathematical Finance 14(4), 2004).
"""

import torch
from torch import Tensor

from fbr_core.baselines.bermudan import Answer, with_payoff
from fbr_core.baselines.regression import ENOUGH, Basis, Fit, RegressionOptions
from fbr_core.formulas.methods.problem import TorchProblem


class Continuation:
    """On one date, just after its choice."""

    def __init__(self, problem: TorchProblem, time: float, basis: Basis, ridge: float) -> None:
        self._problem = problem
        self._time = time
        sample = problem.sample(4096, time)[1]
        modes, counts = (
            sample[:, problem.continuous :].unique(dim=0, return_counts=True)
            if problem.discrete
            else (sample[:0, :0], sample[:0, 0])
        )
        self._modes = modes[counts > 8 * ENOUGH]
        inputs = self._inputs(sample)
        # The last fit serves all the other combinations, which it sees as more states.
        self._fits = [Fit(basis, inputs[:, self._columns(number)], ridge) for number in range(len(self._modes) + 1)]

    def _columns(self, number: int) -> list[int]:
        return [*range(self._problem.continuous if number < len(self._modes) else len(self._problem.names)), -1]

    def _inputs(self, x: Tensor) -> Tensor:
        """With the payoff, or where there is none, what the first action pays."""
        t, problem = x.new_full((len(x),), self._time), self._problem
        return with_payoff(x, problem.payoff(t, x) if problem.can_stop else problem.pay(t, x, 1))

    def _groups(self, x: Tensor) -> list[tuple[Fit, Tensor, Tensor]]:
        inputs, own = self._inputs(x), [(x[:, self._problem.continuous :] == mode).all(dim=1) for mode in self._modes]
        own.append(~torch.stack(own).any(dim=0) if own else torch.ones(len(x), dtype=torch.bool))
        return [
            (fit, rows, fit.terms(inputs[rows][:, self._columns(i)]))
            for i, (fit, rows) in enumerate(zip(self._fits, own, strict=True))
            if rows.any()
        ]

    def starts(self, count: int) -> tuple[Tensor, Tensor]:
        """About so many, with a number for each that its twins in the other combinations share."""
        x, first = self._problem.sample(count // max(len(self._modes), 1), self._time)[1], self._problem.continuous
        is_rare = (x[:, None, first:] != self._modes).any(dim=2).all(dim=1)
        twins = [torch.cat([x[:, :first], mode.expand(len(x), -1)], dim=1) for mode in self._modes]
        numbers = torch.arange(len(x))
        return torch.cat([x[is_rare], *twins]), torch.cat([numbers[is_rare], *[numbers] * len(twins)])

    def add(self, x: Tensor, earned: Tensor) -> None:
        for fit, rows, terms in self._groups(x):
            fit.add(terms, earned[rows], None)

    def __call__(self, x: Tensor) -> Tensor:
        found = x.new_empty(len(x))
        for fit, rows, terms in self._groups(x):
            found[rows] = fit.margin(terms)
        return found


class FittedPolicy:
    def __init__(self, problem: TorchProblem, basis: Basis, ridge: float) -> None:
        self._problem = problem
        self.times = sorted(
            {0.0, *problem.action_dates.tolist(), *(() if problem.dates is None else problem.dates.tolist()), problem.T}
        )
        self.fits = [Continuation(problem, time, basis, ridge) for time in self.times]

    def _going_on(self, t: Tensor, x: Tensor) -> Tensor:
        """[choices, points]: the value of each action, and first that of none."""
        x, times = x.detach().cpu().to(torch.get_default_dtype()), torch.tensor(self.times, dtype=torch.float64)
        dates = (t.detach().cpu().double()[:, None] - times).abs().argmin(dim=1)
        found = x.new_full((1 + len(self._problem.actions), len(x)), -torch.inf)
        for date in dates.unique().tolist():
            rows = (dates == date).nonzero()[:, 0]
            for choice in range(len(found)):
                after, paid, allowed, goes_on = self._problem.act(self.times[date], x[rows], choice)
                paid[goes_on & allowed] += self.fits[date](after[goes_on & allowed])
                found[choice, rows[allowed]] = paid[allowed]
        return found

    def action(self, t: Tensor, x: Tensor) -> Tensor:
        return self._going_on(t, x).argmax(dim=0)

    def stop(self, t: Tensor, x: Tensor) -> Tensor:
        payoff = self._problem.payoff(t, x).detach().cpu()
        return (payoff != 0) & (payoff > self._going_on(t, x).amax(dim=0))

    def value(self, t: Tensor, x: Tensor) -> Tensor:
        going_on, dates = self._going_on(t, x).amax(dim=0), self._problem.dates
        may_stop = torch.isin(t.cpu(), t.new_zeros(0).cpu() if dates is None else dates.to(t.dtype))
        return torch.where(may_stop, torch.maximum(going_on, self._problem.payoff(t, x).detach().cpu()), going_on)


def fit_with_actions(problem: TorchProblem, basis: Basis, options: RegressionOptions) -> Answer:
    policy = FittedPolicy(problem, basis, options.ridge)
    answer: Answer = {"stop": policy.stop, "action": policy.action, "value": policy.value}
    paths = max(options.paths // len(policy.times) * 4, 1024)
    for step, _ in problem.schedule(options.steps, usual=10, first=1.0, reserve=0.1):
        for time, fit in zip(policy.times[::-1], policy.fits[::-1], strict=True):
            x, luck = fit.starts(paths)
            earned = problem.follow(time, x, policy.stop if problem.can_stop else None, policy.action, luck)
            fit.add(x, earned)
        problem.log(step, answer=answer if step.bit_count() == 1 else None, earned=earned.mean())
    return answer
