"""Least-squares Monte Carlo (Longstaff and Schwartz, Review of Financial Studies 14(1), 2001).

Backwards through the dates, what each path goes on to earn is regressed on its state. One stops where the payoff is at
least that fit. As in the paper, the paths whose payoff is 0 are kept out of the fit that decides.

It departs from the paper in three ways. The basis is the same for every problem: powers of the payoff and of the
states, in place of one chosen by hand. Paths come in batches, whose normal equations are summed, so that any time can
be filled in bounded memory. And the paths whose payoff is 0 get a fit of their own, so that it has a value everywhere.

Options: dates, steps (batches), paths (in a batch), degree.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from fbr_core.baselines.dated import Calendar, Standardised, payoffs, with_payoff
from fbr_core.formulas.methods.problem import TorchProblem

FEW_STATES = 6
RIDGE = 1e-8
FURTHEST = 4.0


def basis(scaled: Tensor, degree: int) -> Tensor:
    """From [paths, the states and the payoff], standardised."""
    states, payoff = scaled[:, :-1].double(), scaled[:, -1:].double()
    few = states.shape[1] <= FEW_STATES
    terms = [torch.ones_like(payoff), payoff, states]
    # Powers stop growing where hardly any path goes, or they would answer wildly there.
    states, payoff = states.clamp(-FURTHEST, FURTHEST), payoff.clamp(-FURTHEST, FURTHEST)
    terms += [payoff**power for power in range(2, degree + 1)]
    terms += [states**power for power in range(2, (degree if few else 2) + 1)]
    if states.shape[1] > 1:
        highest = states.topk(min(states.shape[1], 3)).values
        pairs = torch.combinations(torch.arange(states.shape[1] if few else 0))
        terms += [states[:, pairs[:, 0]] * states[:, pairs[:, 1]], highest, highest**2, highest * payoff]
    return torch.cat(terms, dim=1)


def train(problem: TorchProblem, seed: int, options: dict[str, Any]) -> dict[str, Callable[..., Tensor]]:
    # With many states, a fit on few paths does more harm than dates that lie further apart.
    dates = options.get("dates", 50 if len(problem.names) <= FEW_STATES else 25)
    calendar, degree = Calendar(problem, dates), options.get("degree", 5)
    batches = calendar.batches(options.get("paths", 4096))
    sample = next(batches)
    scaled = Standardised(with_payoff(sample.states, payoffs(sample)))
    # If nothing can be lost by going on, one never stops for nothing.
    waits_at_zero = bool((sample.gain.min() >= 0) & (sample.earned.diff(dim=0).min() >= 0))

    def terms_at(date: int, x: Tensor, payoff: Tensor) -> Tensor:
        return basis(scaled(with_payoff(x, payoff), slice(date, date + 1))[0], degree)

    # For each date, and for the paths whose payoff is 0 and the others: the normal equations, and their solution.
    size = terms_at(0, sample.states[0], payoffs(sample)[0]).shape[1]
    grams = sample.gain.new_zeros(len(calendar.dates), 2, size, size, dtype=torch.float64)
    sums, weights = torch.zeros_like(grams[..., 0]), torch.zeros_like(grams[..., 0])

    def waiting(date: int, terms: Tensor, payoff: Tensor) -> Tensor:
        fit = torch.where(payoff != 0, terms @ weights[date, 1], terms @ weights[date, 0]).to(payoff.dtype)
        fit = torch.where(grams[date, (payoff != 0).long(), 0, 0] > 0, fit, payoff + payoff.abs() + 1e-30)  # None seen.
        return fit.clamp(min=1e-30) if waits_at_zero else fit

    def margin(date: int, x: Tensor) -> Tensor:
        payoff = calendar.payoff(date, x)
        return waiting(date, terms_at(date, x, payoff), payoff) - payoff

    def value(t: Tensor, x: Tensor) -> Tensor:
        return calendar.value(calendar.on_the_nearest_date(margin, t, x), t, x)

    answer = {"value": value, "stop": lambda t, x: calendar.on_the_nearest_date(margin, t, x) <= 0}
    for step, _ in problem.schedule(options.get("steps"), usual=40):
        walk = next(batches)
        earns, paid = walk.gain[-1], payoffs(walk)
        for date in reversed(range(len(calendar.dates))):
            terms = terms_at(date, walk.states[date], paid[date])
            target = ((earns - walk.earned[date]) / walk.discount[date]).double()
            for group, rows in enumerate([paid[date] == 0, paid[date] != 0]):
                grams[date, group] += terms[rows].T @ terms[rows]
                sums[date, group] += terms[rows].T @ target[rows]
            ridge = torch.diag_embed(RIDGE * grams[date].diagonal(dim1=1, dim2=2) + 1e-6)
            weights[date] = torch.linalg.solve(grams[date] + ridge, sums[date])
            earns = torch.where(paid[date] >= waiting(date, terms, paid[date]), walk.gain[date], earns)
        problem.log(step, answer=answer if step.bit_count() == 1 else None, earned=earns.mean())
    return answer
