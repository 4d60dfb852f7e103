from dataclasses import replace

import numpy as np
import pytest

from fbr_core import InputError, Problem, solve
from tests.bessel import bessel_points
from tests.problems import RETIREMENT, known, value_errors, worst_errors

COARSE = {"reference.fd_nodes": 750, "reference.fd_steps": 400}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["learn", "learn_two_boundaries", "retire_learn", "retire_learn_5", "retire_learn_20"])
def test_the_known_answers_with_learning(name):
    problem, right = known(name)
    errors = worst_errors(problem, solve(problem, settings=COARSE).evaluate(0, right.wealth), right)
    assert np.less_equal(errors, (5e-6, 0.005, 1e-3, 0)).all(), errors


@pytest.mark.parametrize("name", ["retire_learn", "retire_learn_20"])
def test_the_bessel_grid_which_judges_brackets_gives_the_known_answers(name):
    problem, right = known(name)
    start = replace(solve(problem, "baseline").unvetted().evaluate(0, right.wealth), dual=right.dual)
    assert value_errors(problem, bessel_points(problem, start, steps=500), right).max() < 1e-6


@pytest.mark.parametrize("name", [pytest.param("revert", marks=pytest.mark.slow), "retire_revert"])
@pytest.mark.slow
def test_the_known_answers_with_mean_reversion(name):
    problem, right = known(name)
    points = solve(problem).evaluate(0, right.wealth)
    errors, misheld = value_errors(problem, points, right), np.abs(points.holding / right.holdings[:, 0] - 1)
    assert errors.max() < 5e-5 and misheld.max() < 0.006 and (points.stop == right.stop).all()


@pytest.mark.parametrize(
    "keys",
    [{"mu_uncertainty": 0}, {"mu_uncertainty": 1e-6}, {"mu_history": 1e9}, {"mu_reversion": 0.3, "mu_response": 1e-7}],
)
def test_as_the_drift_stops_moving_the_answer_is_the_constant_ones(keys):
    constant, wealth = Problem(**RETIREMENT), [5, 40, 200]
    points, right = (
        solve(one, settings=COARSE).evaluate(3, wealth) for one in (Problem(**RETIREMENT | keys), constant)
    )
    assert np.less_equal(worst_errors(constant, points, right), (5e-6, 2e-3, 1e-3, 0)).all()


@pytest.mark.parametrize("keys", [{}, RETIREMENT, {"utility": "non_hara", "beta": 0.074}, {"beta": 0.3, "T": 6}])
def test_beside_a_boundary_the_holdings_are_the_constant_drifts_too(keys):
    constant = Problem(**keys)
    exact, grid = solve(constant), solve(Problem(**keys, mu_history=1e9), settings=COARSE)
    for time in constant.T * np.array([0, 0.37, 0.8]):
        edges = exact.boundaries(time)
        assert grid.boundaries(time) == pytest.approx(edges, rel=5e-4)
        wealth = np.outer(edges, 1 + np.outer([-1, 1], np.geomspace(1e-3, 0.05, 12))).ravel()
        errors = worst_errors(constant, grid.evaluate(time, wealth), exact.evaluate(time, wealth))
        assert np.less_equal(errors, (1e-5, 0.01, 1e-3, 0)).all(), (time, errors)


@pytest.mark.parametrize("name", ["learn", "retire_learn_5"])
def test_at_a_boundary_the_gap_bends_as_the_equation_demands(name):
    """The gap is the square of a distance there, so its Hessian has rank one. Along the noise, that is 2 G[g]."""
    problem = known(name)[0]
    grid = solve(problem, settings=COARSE)
    for time in problem.T * np.array([0, 0.37, 0.8]):
        points = grid.evaluate(time, grid.boundaries(time)[0] * (1 - np.array([1e-4])))
        tau, z, dual = grid.dual.tau(points.time), np.log(points.dual), grid.dual
        w_zz = grid.dual_value(tau, z).curvature - dual.payoff(tau, z).curvature
        w_zm = grid.drift_slopes(tau, z, points.stop)[1] - dual.drift_slopes(tau, z)[1]
        along = dual.m * w_zz - dual.drift.through_noise(np.array([[time]]), w_zm)
        assert np.sum(along**2) / w_zz == pytest.approx(2 * dual.pace * dual.source(z), rel=0.02)


def test_the_call_changes_once_and_the_value_rises_up_to_the_last_date():
    """In the last days the layer is too thin to fit, and the tables are read as they are."""
    grid = solve(known("learn")[0], settings=COARSE)
    for time in (0, 0.5, 0.97, 0.999, 0.99999):
        points = grid.evaluate(time, np.linspace(1.1, 2.2, 1500))
        assert np.diff(points.stop).sum() == 1 and (np.diff(points.value) > 0).all()
        assert (points.holding[~points.stop] > 0).all()


def test_a_later_date_and_another_estimate_are_a_new_problem():
    problem, wealth = known("retire_learn")[0], [10, 40, 200]
    grid = solve(problem, settings=COARSE)
    for drift in (0.09, 0.25):  # The second needs a grid of its own.
        later = Problem(**problem.model_dump() | {"mu": drift, "mu_history": 60, "T": 15, "lifetime": 45})
        right = solve(later, settings=COARSE)
        assert np.less_equal(
            worst_errors(later, grid.evaluate(10, wealth, drift=drift), right.evaluate(0, wealth)),
            (2e-5, 0.01, 1e-3, 0),
        ).all()
    assert grid.boundaries(10, drift=0.09) > grid.boundaries(10, drift=0.07)


def test_the_hedge_is_what_makes_holdings_follow_wealth():
    """Wealth is a function of y and the drift, so its exposure to the stock is their joint move."""
    problem, step = known("retire_revert")[0], 1e-4
    plan = solve(problem, "baseline").unvetted()
    points = plan.evaluate(2, 20.0)
    m, z = plan.dual.m, np.log(np.atleast_1d(points.dual))
    tau = plan.dual.tau(np.array([2.0]))
    up, down = (-plan.given(m - 0.15 * s).dual_value(tau, z - m * s).slope * np.exp(m * s - z) for s in (step, -step))
    assert points.holding == pytest.approx((up - down).item() / (2 * step) / 0.2, rel=1e-6) and points.hedge > 1


def test_where_no_grid_or_tree_applies_the_refusal_says_what_to_do():
    with pytest.raises(InputError, match="train a network"):
        solve(known("learn_two_stocks")[0])
    with pytest.raises(InputError, match="btm needs a constant drift"):
        solve(known("learn")[0], "btm")
    with pytest.raises(InputError, match="drift is constant"):
        solve().evaluate(0, 1.3, drift=0.2)


@pytest.mark.slow
@pytest.mark.thorough
def test_a_long_horizon_with_a_drift_that_crosses_r_is_refined_without_turning_unstable():
    """The right values are a network's, whose bracket is 1.5e-5 wide."""
    market = {"mu": -0.14, "sigma": 0.3, "r": 0.02, "mu_reversion": 0.5, "mu_long_run": -0.13, "mu_response": -0.15}
    saver = {"kind": "retirement", "gamma": -1.5, "leisure": 1.5, "beta": 0.04, "T": 43, "lifetime": 75}
    problem = Problem(**market, **saver)
    points = solve(problem).evaluate(0, [1.0, 10.0, 30.0])
    right = replace(points, value=np.array([-2.72908798, -1.82059212, -0.94842463]))
    assert value_errors(problem, points, right).max() < 1e-5


def test_an_estimate_below_r_mirrors_one_above_and_at_r_nothing_is_held():
    problem = known("retire_learn")[0]
    drifts = problem.r + np.array([[0.03], [-0.03], [0.0]])
    points = solve(problem, settings=COARSE).evaluate(10, 20, drift=drifts)
    assert points.value[0] == pytest.approx(points.value[1]) and points.value[0] > points.value[2]
    assert points.holding[0] > 1 and points.holding[1:] == pytest.approx([-points.holding[0], 0])
