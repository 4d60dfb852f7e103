"""A block of the loss: residuals at some points, whose squares are summed, with their derivatives."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from fbr_core.arrays import chunks
from fbr_core.neural.forms import gap
from fbr_core.neural.jets import Jet
from fbr_core.neural.network import Layers, Network, Tape


class Local(NamedTuple):
    """What a pointwise residual may read: the gap, the form's level, and rows of data about the points."""

    gap: Jet
    level: Tensor
    data: Tensor


@dataclass(frozen=True)
class Block:
    """The residuals are `mixing @ pointwise(...)`, or the pointwise values over sqrt(points) without `mixing`.

    `inputs` is [streams, points, features]; `frame` is [base, gate and any envelope, three parts, points].
    With several `components`, `pointwise` gives a row for each.
    """

    name: str
    weight: float
    inputs: Tensor
    frame: Tensor
    data: Tensor
    pointwise: Callable[[Local], Tensor]
    mixing: Tensor | None = None
    components: int = 1

    def __len__(self) -> int:
        return self.inputs.shape[1]

    def local(self, output: Tensor) -> Local:
        w, level = gap(Jet(*output), *(Jet(*jet) for jet in self.frame))
        return Local(w, level.value, self.data)

    def part(self, points: slice | Tensor) -> "Block":
        inputs = self.inputs[:, points].contiguous()
        return replace(self, inputs=inputs, frame=self.frame[..., points], data=self.data[:, points])

    def outputs(self, network: Network, layers: Layers) -> Tensor:
        parts = chunks(len(self), network.chunk_size(self.inputs.device))
        return torch.cat([network.forward(layers, self.inputs[:, part].contiguous())[0] for part in parts], dim=1)

    @property
    def row_count(self) -> int:
        return self.components * len(self) if self.mixing is None else len(self.mixing)

    def mix(self, values: Tensor) -> Tensor:
        return values.flatten() / len(self) ** 0.5 if self.mixing is None else self.mixing @ values

    def residuals(self, network: Network, layers: Layers) -> Tensor:
        return self.mix(self.pointwise(self.local(self.outputs(network, layers))))

    def passes(self, network: Network, layers: Layers) -> Iterator[tuple[slice, Tensor, Tensor, Tape]]:
        """For each chunk of points: its slice, the network's output, the pointwise values and the tape.

        Autograd links the values to the output, and no further. A block that mixes points is one chunk.
        """
        size = network.chunk_size(self.inputs.device) if self.mixing is None else len(self)
        for points in chunks(len(self), size):
            part = self.part(points)
            output, tape = network.forward(layers, part.inputs)
            with torch.enable_grad():
                values = self.pointwise(part.local(output.requires_grad_()))
            yield points, output, values, tape


def loss_terms(blocks: list[Block], network: Network, parameters: Tensor) -> dict[str, float]:
    """Each named term, before its weight."""
    layers = network.layers(parameters)
    return {block.name: float(block.residuals(network, layers).square().sum()) for block in blocks}


def residual_vector(blocks: list[Block], network: Network, parameters: Tensor) -> Tensor:
    """r, where the loss is |r|^2."""
    layers = network.layers(parameters)
    return torch.cat([block.weight**0.5 * block.residuals(network, layers) for block in blocks])


def gradient(blocks: list[Block], network: Network, parameters: Tensor) -> Tensor:
    """The gradient of the loss."""
    total = torch.zeros_like(parameters)
    layers, total_layers = network.layers(parameters), network.layers(total)
    for block in blocks:
        for _, output, values, tape in block.passes(network, layers):
            with torch.enable_grad():
                (seed,) = torch.autograd.grad(block.weight * block.mix(values).square().sum(), output)
            network.add_gradient(layers, tape, seed, total_layers)
    return total


def jacobian(blocks: list[Block], network: Network, parameters: Tensor, out: Tensor) -> Tensor:
    """r, with its Jacobian written into `out`, which has a row for each residual."""
    layers, residuals = network.layers(parameters), []
    for block, rows in zip(blocks, out.split([block.row_count for block in blocks]), strict=True):
        scale = (block.weight / len(block) if block.mixing is None else block.weight) ** 0.5
        by_point = rows if block.mixing is None else rows.new_empty(len(block), len(parameters))
        targets, pieces = by_point.view(block.components, len(block), -1), []
        for points, output, values, tape in block.passes(network, layers):
            for component, target in enumerate(targets):
                pick = torch.zeros_like(values)
                pick.view(block.components, -1)[component] = scale
                (seed,) = torch.autograd.grad(values, output, pick, retain_graph=True)
                network.jacobian(layers, tape, seed, target[points])
            pieces.append(values.detach())
        residuals.append(block.weight**0.5 * block.mix(torch.cat(pieces, dim=-1)))
        if block.mixing is not None:
            torch.mm(block.mixing, by_point, out=rows)
    return torch.cat(residuals)
