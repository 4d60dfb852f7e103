"""Every method is right, or warns with the true cause."""

import warnings

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from fbr_core import InputError, Problem, solve
from fbr_core.basics.errors import AccuracyWarning
from tests.markets import random_market
from tests.problems import random_keys

SIMULATED = {"reference.gca_valuation": "monte_carlo", "reference.gca_paths": 500}


@pytest.mark.parametrize("method", ["fd", "btm", "gca", "baseline"])
@pytest.mark.parametrize("problem", [Problem(), Problem(utility="non_hara"), Problem(T=8, beta=0.2)])
def test_across_a_boundary_the_call_changes_once_and_the_value_rises(method, problem):
    solution = solve(problem, method)
    (edge,) = solution.boundaries()
    wealth = edge + np.linspace(-0.0041, 0.004, 40)
    points = solution.evaluate(0, wealth)
    assert (points.stop == (wealth > edge)).all() and (np.diff(points.value) > 0).all()
    assert (np.diff(points.value) / np.diff(wealth)).max() < 1.1 * points.dual.max()  # No jump.


def test_gca_between_1_501_and_1_505():
    points = solve(method="gca").evaluate(0, np.arange(1501, 1506) / 1000)
    assert (np.diff(points.stop.astype(int)) >= 0).all() and (np.diff(points.value) > 0).all()


def test_a_tree_that_is_too_coarse_says_so():
    right = solve(Problem(T=30))
    assert right.evaluate(0, 2.25).holding == pytest.approx(5.693, abs=1e-3)
    assert right.boundaries() == pytest.approx([2.31], abs=0.005)
    with pytest.warns(AccuracyWarning, match="btm is off here: at wealth 2.25.*raise reference.btm_steps"):
        assert not solve(Problem(T=30), "btm").evaluate(0, 2.25).stop
    with pytest.warns(AccuracyWarning, match="says stop, but fd says keep investing, holding 5.693"):
        solve(Problem(T=30), "btm", settings={"reference.btm_steps": 50}).evaluate(0, 2.25)


def test_wealth_within_the_paths_noise_of_the_floor_is_valued_by_the_integral():
    problem, wealth = random_market(257), [1.005, 2.0]
    with pytest.warns(AccuracyWarning) as caught:
        points, integral = (solve(problem, "gca", settings=one).evaluate(0, wealth) for one in (SIMULATED, {}))
    assert any("500 paths are too few" in str(one.message) for one in caught)
    assert points.value == pytest.approx(integral.value) and points.stop.tolist() == [False, True]


def test_a_method_that_is_right_is_silent():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        solve(method="btm").evaluate(0, Problem().default_wealth())


@pytest.mark.parametrize(
    ("method", "changes"), [("fd", {}), ("btm", {}), ("gca", {}), ("gca", SIMULATED), ("baseline", {})]
)
@settings(max_examples=20)
@given(seed=st.integers(0, 10_000), share=st.sampled_from([0, 0.5, 0.95]))
@pytest.mark.slow
def test_in_any_market_a_method_is_right_or_warns(method, changes, seed, share):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            problem = random_market(seed) if seed % 3 or method == "gca" else Problem(**random_keys(seed))
            solution = solve(problem, method, settings=changes)
        except InputError:
            assume(False)
        time, exact = share * problem.T, solve(problem, settings={"reference.fd_nodes": 4000})
        floor, edges = problem.floor(time), exact.boundaries(time)
        usual = problem.default_wealth()
        edges = edges[edges < 100 * usual.max()]
        wealth = np.union1d(usual[::3], floor + np.outer(edges - floor, [0.9, 0.99, 1.01, 1.1]))
        points, right = solution.evaluate(time, wealth), exact.evaluate(time, wealth)
    far = (np.abs(wealth[:, None] - edges) > 0.005 * (edges - floor)).all(axis=1)
    sound = (np.diff(points.value) > 0).all() and (points.stop == right.stop)[far].all()
    # Only a warning about this method's own answers excuses them.
    own = "the grid " if method == "fd" else f"{method} is off here"
    assert sound or any(own in str(one.message) for one in caught)
    assert all(one.category is AccuracyWarning for one in caught)
