"""The paper's network and loss as one would first write them, with nested autograd."""

from collections.abc import Callable

import torch
from torch import Tensor

from fbr_core.engine.blocks import Block
from fbr_core.engine.network import Layers
from fbr_core.portfolio.duals.dual import Dual

Function = Callable[[Tensor, Tensor], Tensor]


def plain_network(layers: Layers, activation: str) -> Function:
    phi = torch.nn.functional.mish if activation == "mish" else torch.tanh

    def f(tau: Tensor, z: Tensor) -> Tensor:
        x = torch.stack([tau, z], dim=1)
        for weight, bias in layers[:-1]:
            x = phi(torch.addmm(bias, x, weight))
        return torch.addmm(layers[-1][1], x, layers[-1][0])[:, 0]

    return f


def _slope(f: Function, tau: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
    z = z.detach().requires_grad_()
    value = f(tau, z)
    return value, torch.autograd.grad(value.sum(), z, create_graph=True)[0]


def derivatives(f: Function, tau: Tensor, z: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """f, f_tau, f_z and f_zz."""
    tau, z = tau.detach().requires_grad_(), z.detach().requires_grad_()
    value = f(tau, z)
    f_tau, f_z = torch.autograd.grad(value.sum(), (tau, z), create_graph=True)
    return value, f_tau, f_z, torch.autograd.grad(f_z.sum(), z, create_graph=True)[0]


def paper_loss(f: Function, dual: Dual, blocks: list[Block]) -> Tensor:
    """J2 for the paper's power utility, on the points and the quadrature of the product's own blocks."""
    interior, initial, uniform, lateral, nodes, _ = (block.inputs[0].unbind(dim=1) for block in blocks)

    def g(z: Tensor) -> Tensor:
        return torch.exp(-z) - torch.exp(z)

    def d(tau: Tensor, z: Tensor) -> Tensor:
        return (f(tau, z) - g(z)) / (1 + g(z).abs())

    (v, v_tau, v_z, v_zz), payoff = derivatives(f, *interior), g(interior[1])
    inequality = torch.minimum(v_tau - v_zz + dual.kappa * v_z + dual.rho * v, v - payoff) / (1 + payoff.abs())
    j1 = inequality.square().mean() + torch.cat([d(*initial), d(*lateral)]).square().mean()
    at_start, slope_at_start = _slope(d, *uniform)
    g_z = -2 * torch.cosh(nodes[1])
    on_sides = d(*nodes), (_slope(f, *nodes)[1] - g_z) / (1 + g_z.abs())
    fractional = sum(block.mix(values).square().sum() for block, values in zip(blocks[-2:], on_sides, strict=True))
    return j1 + (at_start**2 + slope_at_start**2).mean() + fractional
