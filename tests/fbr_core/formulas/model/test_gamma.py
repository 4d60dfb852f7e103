import numpy as np
import pytest
from scipy.stats import gamma, norm

from fbr_core.formulas.simulation.gamma import gamma_like


@pytest.mark.parametrize("deviation", [0.05, 1.4, 1.6, 5, 25, 40])
def test_the_tables_give_the_gamma_laws_quantiles(deviation):
    normal = np.linspace(-6, 5, 301)
    right = gamma.ppf(norm.cdf(normal), deviation**-2, scale=deviation**2)
    assert gamma_like(np.full_like(normal, deviation), normal) == pytest.approx(right, rel=1e-3, abs=1e-5)
