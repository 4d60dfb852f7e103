"""Least squares backwards through the dates, for any basis. `lsm` and `rlsm` differ in that alone.

What each path goes on to earn is regressed on the basis, and one stops where the payoff is at least that fit. Paths
whose payoff is 0 are kept out of the fit that decides. They get one of their own, so that there is a value everywhere.

Paths come in batches, whose normal equations are summed, so that any time can be filled in bounded memory.

With `hedge`, the Brownian motion from the date to the path's stopping time joins the regression as a control variate.
Its mean is 0, so it takes noise out of the fit and leaves the answer alone (as in Rasmussen, Journal of Computational
Finance 9, 2005). With several states it is taken in the direction in which the payoff moves.
"""

from collections.abc import Callable

import torch
from pydantic import BaseModel, NonNegativeFloat, PositiveInt
from torch import Tensor

from fbr_core.baselines.bermudan import Answer, Calendar, OnADate, Scale, with_payoff
from fbr_core.formulas.methods.problem import TorchProblem

# A group's inputs have a scale of their own if a sample has so many of its paths.
ENOUGH = 30
# The fit for a payoff of 0 decides little, and so takes only one in so many of its paths, but on the first date.
ONE_IN = 4

# From standardised [paths, the states and the payoff] to [terms, paths]. The first term is 1.
Basis = Callable[[Tensor], Tensor]


class RegressionOptions(BaseModel):
    dates: PositiveInt = 100
    steps: PositiveInt | None = None  # batches
    paths: PositiveInt = 16384  # in a batch
    hedge: bool = True
    ridge: NonNegativeFloat = 1e-9  # the share that is added to the diagonal of the normal equations


class Fit:
    """The continuation value on one date, for one group of paths."""

    def __init__(self, basis: Basis, sample: Tensor, ridge: float) -> None:
        self._basis = basis
        self._ridge = ridge
        self._scale = Scale(sample)
        self._gram = self._sums = sample.new_zeros((), dtype=torch.float64)
        self._weights: Tensor | None = None

    def terms(self, inputs: Tensor) -> Tensor:
        return self._basis(self._scale(inputs))

    def add(self, terms: Tensor, target: Tensor, hedges: Tensor | None) -> None:
        regressors = (terms if hedges is None else torch.cat([terms, hedges])).double()
        self._gram = self._gram + regressors @ regressors.T
        self._sums = self._sums + regressors @ target.double()
        if self._gram[0, 0] > 0:
            ridge = torch.diag(self._ridge * self._gram.diagonal() + 1e-6)
            self._weights = torch.linalg.solve(self._gram + ridge, self._sums)[: len(terms)].to(terms.dtype)

    def margin(self, terms: Tensor) -> Tensor:
        """By how much waiting is better. Where no path has been seen, one waits."""
        return terms[0] * 1e-30 if self._weights is None else self._weights @ terms


class Regressions:
    def __init__(self, problem: TorchProblem, calendar: Calendar, basis: Basis, options: RegressionOptions) -> None:
        self._problem = problem
        self._calendar = calendar
        self._hedge = options.hedge
        sample = calendar.paths(2048)
        gains, earned = (torch.stack([getattr(now, name) for now in sample]) for name in ("gain", "earned"))
        # If nothing can be lost by going on, one never stops for nothing.
        self._waits_at_zero = bool((gains.min() >= 0) & (earned.diff(dim=0).min() >= 0))
        self._fits = [
            [Fit(basis, self._typical(now, pays), options.ridge) for pays in (False, True)] for now in sample[:-1]
        ]

    @staticmethod
    def _typical(now: OnADate, pays: bool) -> Tensor:
        rows = (now.payoff != 0) == pays
        return now.inputs[rows] if rows.sum() >= ENOUGH else now.inputs

    def _surprise(self, date: int, states: Tensor, moves: Tensor) -> Tensor:
        """The Brownian `moves`, summed with weights that are known on the date."""
        if moves.shape[1] == 1:
            return moves[:, 0]
        t, x = states.new_full((len(states),), float(self._calendar.times[date])), states.detach().requires_grad_()
        with torch.enable_grad():
            (slopes,) = torch.autograd.grad(self._problem.payoff(t, x).sum(), x)
        volatility = self._problem.volatility(t, states)
        exposures = slopes * volatility if volatility.ndim == 2 else (slopes[..., None] * volatility).sum(dim=1)
        return (exposures * moves).sum(dim=1).nan_to_num()

    def add(self, paths: list[OnADate]) -> Tensor:
        """Fit one more batch, and return what its paths earn."""
        earns, noise_at_the_end = paths[-1].gain.clone(), paths[-1].noise.clone()
        for date, now in reversed(list(enumerate(paths[:-1]))):
            inputs = now.inputs
            target, pays = (earns - now.gain) / now.discount, inputs[:, -1] != 0
            for paying, fit in enumerate(self._fits[date]):
                decides = paying or not self._waits_at_zero
                rows = ((pays if paying else ~pays) & (now.discount > 0)).nonzero()[:, 0]
                rows = rows if decides or date == 0 else rows[::ONE_IN]
                own = inputs.index_select(0, rows)
                terms, hedges = fit.terms(own), None
                if self._hedge:
                    moves = noise_at_the_end.index_select(0, rows) - now.noise.index_select(0, rows)
                    hedges = terms[:3] * self._surprise(date, own[:, :-1], moves)
                fit.add(terms, target.index_select(0, rows), hedges)
                if decides:
                    stopped = rows[fit.margin(terms) <= 0]
                    earns.index_copy_(0, stopped, now.gain.index_select(0, stopped))
                    noise_at_the_end.index_copy_(0, stopped, now.noise.index_select(0, stopped))
        return earns

    def margin(self, date: int, x: Tensor) -> Tensor:
        inputs = with_payoff(x, self._calendar.payoff(date, x))
        pays, found = inputs[:, -1] != 0, x.new_empty(len(x))
        for rows, fit in zip((~pays, pays), self._fits[date], strict=True):
            found[rows] = fit.margin(fit.terms(inputs[rows]))
        return torch.where(pays, found, found.clamp(min=1e-30)) if self._waits_at_zero else found


def fit_backwards(problem: TorchProblem, basis: Basis, options: RegressionOptions) -> Answer:
    calendar = Calendar(problem, options.dates)
    regressions = Regressions(problem, calendar, basis, options)
    answer = calendar.rule_and_value(regressions.margin)
    # Nothing cools, so it ends with the batch that comes near the end of the budget.
    for step, _ in problem.schedule(options.steps, usual=20, first=1.0, reserve=0.05):
        earns = regressions.add(calendar.paths(options.paths))
        problem.log(step, answer=answer if step.bit_count() == 1 else None, earned=earns.mean())
    return answer
