"""Each quick kernel against NumPy's plain way."""

import numpy as np
import pytest
import torch

from fbr_core.engine.kernels import Kernels
from fbr_core.formulas.model.charts import Charts
from fbr_core.formulas.networks.bermudan.kernels import arcsinh, highest, soft_weights

RIVALS = 100 + 30 * np.random.default_rng(0).normal(size=(9, 700))
SPREAD = np.concatenate([np.linspace(-12, 12, 10_001), [-1e15, 1e15]])


@pytest.mark.parametrize("count", [1, 2, 5, 6])
def test_the_highest_rivals(count):
    assert np.array_equal(highest(RIVALS, count), -np.sort(-RIVALS, axis=0)[:count])


def test_the_weights_of_a_smooth_maximum():
    top = RIVALS.max(axis=0)
    assert soft_weights(RIVALS, top, 4.0) == pytest.approx(np.exp((RIVALS - top) / 4), abs=2e-7)


def test_arcsinh_and_tanh_in_single_precision():
    assert arcsinh(SPREAD) == pytest.approx(np.arcsinh(SPREAD), rel=2e-7, abs=2e-7)
    values = np.append(SPREAD, np.nan).astype(np.float32)
    found = Kernels("tanh", fuse=True).activate(torch.from_numpy(values)[None, :, None])[0]
    assert found.numpy().ravel() == pytest.approx(np.tanh(values.astype(float)), abs=2e-7, nan_ok=True)


def test_stocks_branch_and_are_placed_as_in_double_precision():
    stocks = Charts(np.zeros((9, 1)), np.full((9, 1), np.inf))
    centres, noise = np.log(np.abs(RIVALS[:, :7])), (RIVALS.reshape(9, 7, 100) - 100) / 30
    right = (centres[..., None] + 0.2 * noise).reshape(9, -1)
    states = stocks.branched(centres, np.full((9, 7), 0.2), noise)
    assert states == pytest.approx(np.exp(right), rel=3e-7)
    assert stocks.mixed_places(np.tri(9), states, np.full(9, 100.0)) == pytest.approx(right.cumsum(axis=0), abs=3e-6)
