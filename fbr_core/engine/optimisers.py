"""Adam and Gauss-Newton on the same blocks. Each changes the parameters in place, and all its state is in `state`."""

import torch
from torch import Tensor

from fbr_core.basics.errors import SolverError
from fbr_core.engine.blocks import Block, gradient, jacobian, residual_vector
from fbr_core.engine.network import Network
from fbr_core.settings import OptimiserSettings

DAMPING_TRIES = 12
# Step of the difference that gives the residual's second derivative along the Gauss-Newton direction.
PROBE = 0.1


class Adam:
    """Default moments, and a rate that halves at fixed intervals."""

    def __init__(self, options: OptimiserSettings, network: Network, parameters: Tensor) -> None:
        self.options = options
        self._network = network
        self.state = {"mean": torch.zeros_like(parameters), "square": torch.zeros_like(parameters)}

    def step(self, blocks: list[Block], parameters: Tensor, done: int) -> bool:
        # torch.optim would import the whole of Dynamo, which takes longer than many a training run.
        slope = gradient(blocks, self._network, parameters)
        mean, square = self.state["mean"].lerp_(slope, 0.1), self.state["square"].lerp_(slope * slope, 0.001)
        rate = self.options.rate * 0.5 ** (done // self.options.halve_every)
        size = (square / (1 - 0.999 ** (done + 1))).sqrt_().add_(1e-8)
        parameters.addcdiv_(mean, size, value=-rate / (1 - 0.9 ** (done + 1)))
        return True


class GaussNewton:
    """Levenberg-Marquardt: solve (J^T J + damping) step = -J^T r, and raise the damping until the loss falls.

    Geodesic acceleration adds the second-order term along the step, which lets it follow curved valleys.
    """

    def __init__(self, options: OptimiserSettings, network: Network, parameters: Tensor) -> None:
        self.options = options
        self._network = network
        self.state = {"damping": torch.tensor(options.damping, dtype=torch.float64)}
        self._jacobian = parameters.new_empty(0, len(parameters))

    def step(self, blocks: list[Block], parameters: Tensor, done: int) -> bool:
        """Returns False, and leaves the parameters as they are, if no damping that it tries lowers the loss."""
        rows = sum(block.row_count for block in blocks)
        if len(self._jacobian) != rows:
            self._jacobian = parameters.new_empty(rows, len(parameters))
        residuals = jacobian(blocks, self._network, parameters, self._jacobian)
        # Points at which the contact form rightly stops have empty rows.
        live = residuals != 0
        matrix = self._jacobian if live.sum() > 0.9 * rows else self._jacobian[live]
        live = live if len(matrix) < rows else torch.ones_like(live)
        gram, loss = self._network.kernels.gram(matrix), float(residuals.square().sum())
        if not torch.isfinite(gram.diagonal()).all():
            raise SolverError(f"the Jacobian is not finite at step {done}")
        diagonal, damping = (
            gram.diagonal().clone(),
            max(float(self.state["damping"]), self.options.least_damping * loss),
        )
        downhill = -(residuals[live] @ matrix)
        for _ in range(DAMPING_TRIES):
            gram.diagonal().copy_(diagonal + damping)
            if (factor := self._network.kernels.cholesky(gram)) is not None:
                step = _solve(factor, downhill)
                if self.options.acceleration:
                    probed = residual_vector(blocks, self._network, parameters + PROBE * step)
                    bend = ((probed - residuals)[live] / PROBE - matrix @ step) / PROBE
                    correction = _solve(factor, -(bend @ matrix))
                    if correction.norm() < 0.75 * step.norm():
                        step += correction
                if float(residual_vector(blocks, self._network, parameters + step).square().sum()) < loss:
                    parameters += step
                    self.state["damping"].fill_(max(damping / 3, 1e-20))
                    return True
            damping *= 4
        return False


def _solve(factor: Tensor, vector: Tensor) -> Tensor:
    half = torch.linalg.solve_triangular(factor, vector[:, None], upper=False)
    return torch.linalg.solve_triangular(factor.T, half, upper=True)[:, 0]
