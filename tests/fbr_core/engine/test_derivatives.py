"""The hand-written forward and backward passes, against autograd."""

import numpy as np
import pytest
import torch

from fbr_core.api import start_training
from fbr_core.engine import blocks as passes
from fbr_core.engine.blocks import gradient, jacobian, residual_vector
from fbr_core.recipes import resolve
from tests.peers.autograd_peer import derivatives, plain_network
from tests.peers.dispatch import step_operations
from tests.problems import RETIREMENT

SMALL = {
    "network.width": 5,
    "network.depth": 3,
    "network.precision": "float64",
    "sampling.interior": 24,
    "sampling.initial": 8,
    "sampling.lateral": 4,
    "loss.fractional_nodes": 4,
    "loss.fbr_initial": 0.3,
    "loss.fbr_lateral": 0.02,
    "loss.fbr_slope": 2.0,
}
VARIANTS = [
    ("paper", {}),
    ("accurate", {}),
    ("quick", {"loss.norms": "pairs"}),
    ("quick", {"network.form": "premium", "loss.complementarity": "fischer_burmeister"}),
]


@pytest.mark.parametrize("kernels", ["compiled", "torch"])
@pytest.mark.parametrize("activation", ["mish", "tanh"])
def test_jets_match_nested_autograd(activation, kernels):
    trainer = start_training(
        resolve("paper", SMALL | {"network.activation": activation, "network.kernels": kernels}), 0
    )
    layers = trainer.network.layers(3 * trainer.parameters)
    tau, z = torch.linspace(0, 1, 50).double(), torch.linspace(-30, 30, 50).double()
    zero, one = 0 * z, 0 * z + 1
    jets = torch.stack([torch.stack(pair, dim=1) for pair in ((tau, z), (zero, one), (one, zero))])
    f, f_tau, f_z, f_zz = derivatives(plain_network(layers, activation), tau, z)
    for streams in (1, 2, 3):
        expected = torch.stack([f, f_z, f_tau - f_zz][:streams])
        torch.testing.assert_close(trainer.network.forward(layers, jets[:streams])[0], expected, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("kernels", ["compiled", "torch"])
@pytest.mark.parametrize(("recipe", "changes"), VARIANTS)
def test_the_jacobian_and_the_gradient_match_autograd(recipe, changes, kernels, monkeypatch):
    trainer, plain = (
        start_training(resolve(recipe, SMALL | changes | {"network.kernels": k}), 1) for k in (kernels, "torch")
    )
    monkeypatch.setattr(trainer.network, "chunk_size", lambda device, streams=3: 7)
    blocks, parameters = trainer._blocks, trainer.parameters
    expected = torch.autograd.functional.jacobian(lambda p: residual_vector(blocks, plain.network, p), parameters)
    matrix = torch.full((sum(block.row_count for block in blocks), len(parameters)), torch.nan, dtype=torch.float64)
    residuals = jacobian(blocks, trainer.network, parameters, matrix)
    assert expected.abs().max() > 1e-4
    torch.testing.assert_close(residuals, residual_vector(blocks, plain.network, parameters))
    torch.testing.assert_close(matrix, expected, rtol=1e-8, atol=1e-12)
    torch.testing.assert_close(gradient(blocks, trainer.network, parameters), 2 * residuals @ expected)


@pytest.mark.parametrize(("recipe", "changes"), VARIANTS)
def test_a_models_derivatives_are_those_of_its_value(recipe, changes):
    model = start_training(resolve(recipe, SMALL | changes | {"problem.utility": "non_hara"}), 2).model()
    dual, z, step = model.dual, np.linspace(0.6, 1.2, 7), 1e-4
    tau = np.linspace(0.2, 0.9, 7) * dual.L

    def f(tau_step, z_step):
        return model.dual_value(tau + tau_step * step * dual.L, z + z_step * step).value

    at = model.dual_value(tau, z)
    assert at.slope == pytest.approx((f(0, 1) - f(0, -1)) / (2 * step), rel=1e-6, abs=1e-8)
    assert at.curvature == pytest.approx((f(0, 1) - 2 * f(0, 0) + f(0, -1)) / step**2, rel=1e-5, abs=1e-6)
    operator = (f(1, 0) - f(-1, 0)) / (2 * step * dual.L) - at.curvature + dual.kappa * at.slope + dual.rho * at.value
    assert model.inequality(tau, z)[0] == pytest.approx(operator, abs=1e-6)


@pytest.mark.parametrize("recipe", ["paper", "accurate"])
def test_blocks_and_gradients_stay_on_their_device(recipe):
    """Torch's meta device refuses to mix with the CPU, as CUDA does."""
    trainer = start_training(resolve(recipe, SMALL | {"sampling.refine": 0, "optimiser.tolerance": 0}), 0, "meta")
    blocks, network, parameters = trainer._blocks, trainer.network, trainer.parameters
    matrix = parameters.new_empty(sum(block.row_count for block in blocks), len(parameters))
    assert gradient(blocks, network, parameters).is_meta
    assert jacobian(blocks, network, parameters, matrix).is_meta and network.kernels.gram(matrix).is_meta


@pytest.mark.parametrize(("recipe", "changes"), VARIANTS)
def test_one_pass_for_all_blocks_gives_the_same_gradient(recipe, changes, monkeypatch):
    trainer = start_training(resolve(recipe, SMALL | changes | {"network.kernels": "torch"}), 1)
    arguments = trainer._blocks, trainer.network, trainer.parameters
    apart = gradient(*arguments)
    monkeypatch.setattr(passes, "_batches", lambda blocks, network: [[(block, block) for block in blocks]])
    torch.testing.assert_close(gradient(*arguments), apart, rtol=1e-12, atol=1e-15)


@pytest.mark.parametrize("norms", ["mean", "pairs"])
def test_a_paper_step_dispatches_at_most_a_thousand_operations_to_a_gpu(norms):
    assert 100 < step_operations(resolve("paper", {"loss.norms": norms})) <= 1000


@pytest.mark.parametrize("form", ["plain", "premium", "contact"])
def test_a_retirement_models_operator_is_that_of_its_gap(form):
    changes = {f"problem.{key}": value for key, value in RETIREMENT.items()} | {"network.form": form}
    model = start_training(resolve("quick", SMALL | changes), 2).model()
    dual, z, step = model.dual, np.linspace(-3, -1, 7), 1e-4
    tau = np.linspace(0.2, 0.9, 7) * dual.L

    def w(tau_step, z_step):
        return model.inequality(tau + tau_step * step, z + z_step * step)[1]

    slope, curvature = (w(0, 1) - w(0, -1)) / (2 * step), (w(0, 1) - 2 * w(0, 0) + w(0, -1)) / step**2
    operator = (w(1, 0) - w(-1, 0)) / (2 * step) - curvature + dual.kappa * slope + dual.rho * w(0, 0) + dual.source(z)
    assert model.inequality(tau, z)[0] == pytest.approx(operator, abs=1e-5)


def test_wide_single_precision_layers_give_the_gradient_of_the_torch_kernels():
    changes = {"network.depth": 3, "sampling.interior": 300, "sampling.initial": 40, "sampling.lateral": 20}
    trainers = (
        start_training(resolve("paper", changes | {"network.kernels": one}), 0) for one in ("compiled", "torch")
    )
    fused, plain = (gradient(one._blocks, one.network, one.parameters) for one in trainers)
    assert (fused - plain).norm() < 1e-4 * plain.norm()
