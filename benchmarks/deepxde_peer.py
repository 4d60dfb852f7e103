"""The same inequality in DeepXDE: float64, scaled inputs, the payoff built in, a balanced min, Adam then L-BFGS."""

import contextlib
import io
import os
import time
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fbr_core import PortfolioProblem
from fbr_core.basics.arrays import Array
from fbr_core.portfolio.answers.solution import PortfolioSolution
from fbr_core.portfolio.duals.dual import DualValue
from tests.peers.autograd_peer import derivatives

HALF_WIDTH = 1.5
ADAM_SHARE = 0.3


class DeepXdeSolution(PortfolioSolution):
    """f = g + s S N(s, z), with far-field sides, trained for `seconds`."""

    bounds = (-HALF_WIDTH, HALF_WIDTH)

    def __init__(self, problem: PortfolioProblem, seconds: float, seed: int) -> None:
        super().__init__(problem)
        os.environ["DDE_BACKEND"] = "pytorch"
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            import deepxde

            deepxde.config.set_default_float("float64")
            deepxde.config.set_random_seed(seed)
            try:
                self._train(deepxde, seconds)
            finally:
                torch.set_default_dtype(torch.float32)

    def _sum(self, factors: Array, z: Tensor) -> Tensor:
        return torch.exp(z * torch.from_numpy(self.dual.q)) @ torch.from_numpy(factors)[:, None]

    def _train(self, dde: Any, seconds: float) -> None:
        dual = self.dual

        def size(z: Tensor) -> Tensor:
            return dual.L * self._sum(np.abs(dual.objective.lump * dual.lam), z)

        def residual(x: Tensor, w: Tensor) -> Tensor:
            z, w_z, w_s = x[:, :1], dde.grad.jacobian(w, x, j=0), dde.grad.jacobian(w, x, j=1)
            spatial = (
                -dde.grad.hessian(w, x, i=0, j=0)
                + dual.kappa * w_z
                + dual.rho * w
                + self._sum(dual.objective.lump * dual.lam, z)
            )
            return torch.minimum(w_s + dual.L * spatial, w) / size(z)

        def far_gap(x: Array) -> Array:
            return (dual.far_field(dual.L * x[:, 1], x[:, 0]).value - dual.payoff(x[:, 1], x[:, 0]).value)[:, None]

        domain = dde.geometry.GeometryXTime(dde.geometry.Interval(*self.bounds), dde.geometry.TimeDomain(0, 1))
        sides = dde.icbc.DirichletBC(domain, far_gap, lambda _, on_boundary: on_boundary)
        self._net = dde.nn.FNN([2, 20, 20, 20, 1], "tanh", "Glorot normal")
        self._net.apply_feature_transform(lambda x: torch.cat([x[:, :1] / HALF_WIDTH, 2 * x[:, 1:] - 1], dim=1))
        self._net.apply_output_transform(lambda x, n: x[:, 1:] * size(x[:, :1]) * n)
        model = dde.Model(dde.data.TimePDE(domain, residual, [sides], num_domain=2000, num_boundary=100), self._net)
        model.compile("adam", lr=3e-3)
        start = time.perf_counter()
        model.train(iterations=10**7, callbacks=[dde.callbacks.Timer(ADAM_SHARE * seconds / 60)])
        # Torch's L-BFGS has absolute thresholds, which a loss this small would trip, so the loss is scaled up.
        dde.optimizers.set_LBFGS_options(maxiter=10**7, ftol=0, gtol=0)
        dde.optimizers.LBFGS_options.update(iter_per_step=25, fun_per_step=50)
        model.compile("L-BFGS", loss_weights=[1e6, 1e6])
        model.train(callbacks=[dde.callbacks.Timer((seconds - (time.perf_counter() - start)) / 60)])

    def _dual_value(self, tau: Array, z: Array) -> DualValue:
        def gap(tau: Tensor, z: Tensor) -> Tensor:
            return self._net(torch.stack([z, tau / self.dual.L], dim=1))[:, 0]

        w, _, w_z, w_zz = (part.detach().numpy() for part in derivatives(gap, torch.tensor(tau), torch.tensor(z)))
        payoff = self.dual.payoff(tau, z)
        return DualValue(payoff.value + w, payoff.slope + w_z, payoff.curvature + w_zz, w <= 0)
