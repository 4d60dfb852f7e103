"""Randomised least-squares Monte Carlo (Herrera, Krach, Ruyssen and Teichmann, arXiv:2104.13669, 2021).

The basis is one hidden layer of a network with random weights, which are never trained. As in the paper, it has a
leaky ReLU, sees the states and the payoff, and is the same on all dates. `regression` has the rest of the algorithm.

It departs from the paper in three ways. The inputs are standardised, so that one size of weights suits every
problem. The payoff's weights are larger by the root of the number of states, or many states would drown it. And a ridge
keeps a wide layer, whose units are nearly alike, from answering wildly where few paths go.
"""

import torch
from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt
from torch import Tensor

from fbr_core.baselines.acting import fit_with_actions
from fbr_core.baselines.bermudan import Answer
from fbr_core.baselines.regression import RegressionOptions, fit_backwards
from fbr_core.formulas.methods.problem import TorchProblem

LEAK = 0.5


class Options(RegressionOptions):
    dates: PositiveInt = 50
    paths: PositiveInt = 8192
    ridge: NonNegativeFloat = 3e-6
    width: PositiveInt = 50
    size: PositiveFloat = 1.06  # of the weights


def train(problem: TorchProblem, seed: int, options: dict[str, object]) -> Answer:
    chosen, states = Options.model_validate(options), len(problem.names)
    weights = chosen.size * torch.randn(chosen.width, states + 1)
    weights[:, :-1] /= states**0.5
    weights, biases = weights.to(problem.device), torch.randn(chosen.width, 1).to(problem.device)

    def basis(inputs: Tensor) -> Tensor:
        # A fit for one combination of the discrete states is not shown those.
        shown = torch.cat([weights[:, : inputs.shape[1] - 1], weights[:, -1:]], dim=1)
        hidden = torch.nn.functional.leaky_relu(torch.addmm(biases, shown, inputs.T), LEAK)
        return torch.cat([torch.ones_like(hidden[:1]), hidden])

    return (fit_with_actions if problem.actions else fit_backwards)(problem, basis, chosen)
