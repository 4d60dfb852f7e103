"""A feed-forward network on jets, with its own backward pass. Its parameters are one flat vector."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from fbr_core.basics.arrays import chunks
from fbr_core.basics.problem import Problem
from fbr_core.engine.footprint import points_in_a_pass
from fbr_core.engine.kernels import Kernels
from fbr_core.settings import NetworkSettings

Layers = list[tuple[Tensor, Tensor]]


class Tape(NamedTuple):
    """What the backward pass needs: each layer's input, and each activation's argument and by-products."""

    inputs: list[Tensor]
    activations: list[tuple[Tensor, Any]]


class Network:
    def __init__(self, settings: NetworkSettings, problem: Problem) -> None:
        self.settings = settings
        self.dtype: torch.dtype = getattr(torch, settings.precision)
        self.kernels = Kernels(settings.activation, settings.kernels == "compiled")
        self._shapes = list(pairwise(settings.layer_sizes(problem)))

    def chunk_size(self, device: torch.device, streams: int = 3) -> int:
        return points_in_a_pass(self.settings.width, streams, on_gpu=device.type != "cpu")

    def initial_parameters(self, random: np.random.Generator) -> Tensor:
        """Torch's default for linear layers, or Glorot's for tanh. A correction to a closed form starts near zero."""
        pieces = []
        for fan_in, fan_out in self._shapes:
            bound = fan_in**-0.5
            weight_bound = (6 / (fan_in + fan_out)) ** 0.5 if self.settings.activation == "tanh" else bound
            pieces += [random.uniform(-1, 1, fan_in * fan_out) * weight_bound, random.uniform(-bound, bound, fan_out)]
        if self.settings.form != "plain":
            pieces[-2:] = [0.1 * piece for piece in pieces[-2:]]
        return torch.from_numpy(np.concatenate(pieces)).to(self.dtype)

    def layers(self, flat: Tensor) -> Layers:
        """Views of each weight, [fan_in, fan_out], and bias along the last axis of `flat`."""
        sizes = [size for fan_in, fan_out in self._shapes for size in (fan_in * fan_out, fan_out)]
        parts = flat.split(sizes, dim=-1)
        return [(parts[2 * i].unflatten(-1, shape), parts[2 * i + 1]) for i, shape in enumerate(self._shapes)]

    def forward(self, layers: Layers, jets: Tensor) -> tuple[Tensor, Tape]:
        """From input jets [streams, points, features] to output jets [streams, points]."""
        tape = Tape([], [])
        for depth, (weight, bias) in enumerate(layers):
            if depth:
                activated, kept = self.kernels.activate(jets)
                tape.activations.append((jets, kept))
                jets = activated
            tape.inputs.append(jets)
            jets = self.kernels.product(jets, weight)
            jets[0].add_(bias)
        return jets[..., 0], tape

    def outputs(self, layers: Layers, jets: Tensor) -> Tensor:
        """As `forward`, in chunks and with no tape."""
        parts = list(chunks(jets.shape[1], self.chunk_size(jets.device, len(jets)))) or [slice(0)]
        return torch.cat([self.forward(layers, jets[:, part].contiguous())[0] for part in parts], dim=1)

    def _backward(self, layers: Layers, tape: Tape, seed: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Each layer's input and the derivative of seed * output with respect to its result, last layer first."""
        adjoint = seed[..., None]
        for depth in reversed(range(len(layers))):
            yield tape.inputs[depth], adjoint
            if depth:
                before = self.kernels.product(adjoint, layers[depth][0].T)
                adjoint = self.kernels.pull_back(*tape.activations[depth - 1], before)

    def add_gradient(self, layers: Layers, tape: Tape, seed: Tensor, total: Layers) -> None:
        """Add the gradient of sum(seed * output) to `total`."""
        for (weight, bias), (inputs, adjoint) in zip(reversed(total), self._backward(layers, tape, seed), strict=True):
            self.kernels.add_products(inputs.flatten(0, 1), adjoint.flatten(0, 1), weight)
            bias += adjoint[0].sum(dim=0)

    def jacobian(self, layers: Layers, tape: Tape, seed: Tensor, out: Tensor) -> None:
        """Write one gradient a point into the rows of `out`. Each is a sum of outer products over the streams."""
        targets = reversed(self.layers(out))
        for (weight, bias), (inputs, adjoint) in zip(targets, self._backward(layers, tape, seed), strict=True):
            self.kernels.outer_sums(inputs, adjoint, weight)
            bias.copy_(adjoint[0])
