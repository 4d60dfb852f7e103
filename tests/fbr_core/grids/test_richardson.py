import numpy as np
import pytest

from fbr_core.grids.richardson import error_at_first_order, error_of_three, extrapolated


@pytest.mark.parametrize(("order", "estimate"), [(1, error_at_first_order), (2, error_of_three)])
def test_extrapolation_removes_the_leading_error_and_the_estimate_covers_the_rest(order, estimate):
    spacings = np.array([[0.04], [0.02], [0.01]])
    exact, answers = 3 + 5 * spacings**order, 3 + 5 * spacings**order + 7 * spacings ** (order + 1)
    assert extrapolated(*exact[1:], order=order) == pytest.approx(3, abs=1e-13)
    left = abs(extrapolated(*answers[1:], order=order) - 3)
    assert left <= estimate(*answers).error < abs(answers[-1] - 3)
