import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fbr_core import InputError, Problem, solve
from fbr_core.dual import Dual
from fbr_core.recipes import resolve
from tests.markets import random_market


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({"sigma": 0}, "sigma: should be greater than 0"),
        ({"gamma": 1}, "gamma: should be less than 1"),
        ({"gamma": -0.5}, "gamma"),
        ({"mu": float("nan")}, "mu: should be a finite number"),
        ({"T": "inf"}, "T"),
        ({"K": 0}, "K"),
        ({"K": True}, "expected a number"),
        ({"mu": 0.05}, "equals r"),
        ({"mu": 10, "r": 5}, "fractions"),
        ({"sigma": 1e-300}, "overflow"),
        ({"r": "0,05"}, "comma"),
        ({"sgima": 0.3}, "nearest valid name is 'sigma'"),
        ({"k": 2}, "nearest valid name is 'K'"),
        ({"utility": "log"}, "'power' or 'non_hara'"),
    ],
)
def test_bad_values_are_refused_with_their_cause(values, cause):
    with pytest.raises(InputError, match=cause):
        Problem(**values)


def test_values_are_read_as_people_type_them():
    typed = Problem(utility="Non-HARA", r="5%", mu="7.1 %", beta="1e-1", K="500000")
    assert typed == Problem(utility="non_hara", r=0.05, mu=0.071, beta=0.1, K=500_000)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"sigma": 0.2}, "nearest valid name is 'problem.sigma'"),
        ({"problem.sigma": -1}, "problem.sigma"),
        ({"network.width": 10**6}, "network.width"),
        ({"network.width": 512}, "Gauss-Newton is limited"),
        ({"network.depth": 2.5}, "network.depth"),
        ({"optimiser.steps": 10**9}, "optimiser.steps"),
        ({"checks.paths": 10**9}, "checks.paths"),
        ({"checks.seeds": [1, 1]}, "distinct"),
        ({"wealth": [0.9]}, "infeasible"),
    ],
)
def test_bad_settings_are_refused(changes, cause):
    with pytest.raises(InputError, match=cause):
        resolve("quick", changes)


@given(st.sampled_from(["power", "non_hara"]), st.floats(0.05, 0.9), st.floats(-20, 20))
def test_a_utility_and_its_dual_are_conjugate(utility, gamma, log_x):
    preferences, x = Problem(utility=utility, gamma=gamma).preferences, np.exp(np.array(log_x))
    y = np.exp(preferences.log_marginal(x))
    assert sum(c * y**q for c, q in preferences.dual_terms) + x * y == pytest.approx(preferences.value(x), rel=1e-12)
    assert -sum(c * q * y ** (q - 1) for c, q in preferences.dual_terms) == pytest.approx(x, rel=1e-12)


def test_the_constants_and_roots_of_the_papers_markets():
    dual = Dual(Problem())
    assert (dual.L, dual.kappa, dual.rho, *dual.roots) == pytest.approx((1 / 72, -2.6, 7.2, 0.446909), abs=1e-6)
    assert [len(Dual(Problem(utility="non_hara", beta=beta)).roots) for beta in (0.06, 0.1, 0.074)] == [0, 1, 2]


@pytest.mark.parametrize("seed", [1, 2, 7, 29])
def test_the_far_field_bound_holds(seed):
    solution = solve(random_market(seed))
    dual = solution.dual
    z = np.add.outer(dual.roots, np.linspace(-3, 3, 41) * np.sqrt(2 * dual.L)).ravel()
    tau = np.full_like(z, dual.L)
    excess = solution.dual_value(tau, z).value - dual.far_field(tau, z).value
    slack = 1e-6 * dual.primal_size(tau, z)
    assert (excess > slack).any()
    assert (excess >= -slack).all() and (excess <= dual.far_field_error(tau, z) + slack).all()
