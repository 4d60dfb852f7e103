"""Least-squares Monte Carlo (Longstaff and Schwartz, Review of Financial Studies 14(1), 2001).

`regression` has the algorithm. The paper chooses a basis for each problem by hand, and this one serves all. It has
powers of the payoff and of the states, and as in the paper's call on the best of five stocks, the highest states in
their order, with their products. Powers alone fit badly near a kink, so it also has a cubic spline in the payoff,
or in the state if there is only one.
"""

from functools import partial
from itertools import combinations_with_replacement

import torch
from pydantic import NonNegativeInt, PositiveInt
from torch import Tensor

from fbr_core.baselines.acting import fit_with_actions
from fbr_core.baselines.bermudan import Answer
from fbr_core.baselines.regression import RegressionOptions, fit_backwards
from fbr_core.formulas.methods.problem import TorchProblem

# Up to so many states are shown with all their products, and up to so many each alone.
FEW_STATES, SHOWN_STATES = 3, 30
# Powers stop growing so many deviations out, where hardly any path goes, or they would answer wildly there.
FURTHEST = 4.0


class Options(RegressionOptions):
    degree: PositiveInt = 3
    knots: NonNegativeInt = 8  # of the spline
    leaders: PositiveInt = 8  # how many of the highest states are shown


def monomials(factors: list[Tensor], lowest: int, highest: int) -> list[Tensor]:
    """Every product of `lowest` to `highest` factors."""
    known: dict[tuple[int, ...], Tensor] = {(i,): factor for i, factor in enumerate(factors)}
    for degree in range(2, highest + 1):
        for chosen in combinations_with_replacement(range(len(factors)), degree):
            known[chosen] = known[chosen[:-1]] * factors[chosen[-1]]
    return [product for chosen, product in known.items() if len(chosen) >= lowest]


def basis(inputs: Tensor, degree: int, knots: int, leaders: int) -> Tensor:
    rows = inputs.T.contiguous()
    *states, payoff = rows
    *held, held_payoff = rows.clamp(-FURTHEST, FURTHEST)
    main, held_main = (states[0], held[0]) if len(states) == 1 else (payoff, held_payoff)
    terms = [torch.ones_like(payoff), main, *monomials([held_main], 2, degree)]
    terms += [(held_main - knot).relu() ** 3 for knot in torch.linspace(-2.5, 2.5, knots + 2)[1:-1].tolist()]
    if len(states) == 1:
        return torch.stack([*terms, payoff])
    terms += states if len(states) <= SHOWN_STATES else [rows[:-1].mean(dim=0)]
    terms += monomials(held, 2, degree) if len(states) <= FEW_STATES else [rows[:-1].square().mean(dim=0)]
    highest = list(inputs[:, :-1].topk(min(leaders, len(states))).values.T.clamp(-FURTHEST, 2 * FURTHEST))
    terms += monomials(highest, 1, 2) + monomials(highest[:3], 3, min(degree, 4))
    return torch.stack(terms)


def train(problem: TorchProblem, seed: int, options: dict[str, object]) -> Answer:
    chosen = Options.model_validate(options)
    terms = partial(basis, degree=chosen.degree, knots=chosen.knots, leaders=chosen.leaders)
    return (fit_with_actions if problem.actions else fit_backwards)(problem, terms, chosen)
