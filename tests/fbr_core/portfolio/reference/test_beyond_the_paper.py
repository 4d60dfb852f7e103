"""Retirement, several stocks and any risk aversion, against known answers and closed forms."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from fbr_core import InputError, Problem, solve
from fbr_core.basics.errors import AccuracyWarning
from tests.problems import CONSTANT, RETIREMENT, known, value_errors, worst_errors


@pytest.mark.parametrize(("method", "tolerance"), [("fd", 5e-6), ("btm", 5e-5)])
@pytest.mark.parametrize("name", CONSTANT)
def test_the_known_answers(name, method, tolerance):
    problem, right = known(name)
    points = solve(problem, method).evaluate(0, right.wealth)
    assert np.less_equal(worst_errors(problem, points, right), (tolerance, 0.01, 0.003, 0)).all()
    assert points.holdings.sum(axis=1) == pytest.approx(points.holding)


@pytest.mark.parametrize("name", CONSTANT)
def test_the_baseline_is_a_close_lower_bound(name):
    problem, right = known(name)
    points = solve(problem, "baseline").evaluate(0, right.wealth)
    shortfall = (right.value - points.value) / (right.dual * (right.wealth - problem.floor(0.0)))
    assert -2e-6 < shortfall.min() <= shortfall.max() < 0.1


@pytest.mark.parametrize("gamma", [0.4, 0, -2, -9])
@pytest.mark.parametrize("lifetime", [25, 55])
def test_when_work_has_no_cost_the_plan_is_mertons(gamma, lifetime):
    problem = Problem(**RETIREMENT | {"gamma": gamma, "leisure": 1, "income": 3, "pension": 1, "lifetime": lifetime})
    time, wealth, risk = 5, np.array([-20.0, 0, 50, 500]), 1 - gamma
    earnings = (3 * -np.expm1(-0.02 * 20) + np.exp(-0.02 * 20) - np.exp(-0.02 * (lifetime - time))) / 0.02
    rate = (0.03 - gamma * (0.02 + 0.3**2 / (2 * risk))) / risk
    points = solve(problem).evaluate(time, wealth)
    assert not points.stop.any()
    assert points.holding == pytest.approx((wealth + earnings) * 0.06 / (risk * 0.2**2), rel=1e-7)
    assert points.consumption == pytest.approx(
        (wealth + earnings) * rate / -np.expm1(-rate * (lifetime - time)), rel=1e-7
    )


@pytest.mark.parametrize("gamma", [0.5, -3])
def test_with_no_floor_one_holds_mertons_share_or_stops_at_once(gamma):
    growth = gamma * (0.05 + (1 / 6) ** 2 / (2 * (1 - gamma)))
    for beta in (0.01, 0.3):
        points = solve(Problem(K=0, gamma=gamma, beta=beta)).evaluate(0, [0.01, 7.0])
        waits = gamma * (growth - beta) > 0
        assert points.value == pytest.approx(points.wealth**gamma / gamma * np.exp(waits * (growth - beta)))
        assert points.holding == pytest.approx(waits * points.wealth * 0.05 / (0.09 * (1 - gamma)))


FAST = {"mu": 0.17, "sigma": 0.3, "r": 0.08, "beta": 0.25}
FOR_EVER = FAST | {"kind": "retirement", "lifetime": "inf"}


@pytest.mark.parametrize(
    ("keys", "wealth", "boundaries"),
    [
        (FAST, [0.3, 1.1, 1.4, 5], 1),
        (FAST | {"gamma": 0}, [0.3, 1.5, 9], 1),
        (FAST | {"utility": "non_hara", "beta": 0.6, "r": 0.2, "mu": 0.26}, [0.8, 1.1, 5], 1),
        (FAST | {"gamma": 0, "r": -0.05, "mu": 0.04}, [1.001, 1.5, 3, 9], 2),
        (FOR_EVER | {"gamma": -2, "leisure": 1.5, "pension": 0.3}, [-5, 5, 40], 1),
        (FOR_EVER | {"gamma": 0, "disutility": 0.5}, [-5, 5, 40], 1),
        (FOR_EVER | {"gamma": -1, "leisure": 0.6, "pension": 1.5}, [-18, -10, 5, 40], 1),
        (FOR_EVER | {"gamma": 0.5, "leisure": 0.9, "disutility": 1.5}, [-10, 5, 40, 3000], 2),
        (FOR_EVER | {"gamma": 0.5, "leisure": 0.9, "disutility": 0.66}, [-10, 5, 40, 3000], 0),
    ],
)
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*compound too far")
def test_no_last_date_is_the_limit_of_long_horizons(keys, wealth, boundaries):
    endless, far = (
        solve(Problem(**keys, T="inf")),
        solve(Problem(**keys, T=140 if keys["r"] == FAST["r"] else 50)),
    )
    points, limit = endless.evaluate(3, wealth), far.evaluate(0, wealth)
    assert np.less_equal(worst_errors(endless.problem, limit, points), (1e-4, 0.01, 0.003, 0)).all()
    assert len(endless.boundaries()) == boundaries
    assert endless.boundaries() == pytest.approx(far.boundaries(), rel=3e-3)


@pytest.mark.parametrize("gamma", [0.5, 0, -9])
def test_a_change_of_money_unit_changes_nothing(gamma):
    def plan(unit):
        money = {"income": unit, "pension": 0.3 * unit, "disutility": 0.01 * unit**gamma, "gamma": gamma}
        return solve(Problem(**RETIREMENT | money))

    small, large, wealth = plan(1), plan(2e5), np.array([-5, 3, 20, 200])
    here, there = small.evaluate(4, wealth), large.evaluate(4, 2e5 * wealth)
    assert there.holding / 2e5 == pytest.approx(here.holding, rel=1e-4)
    assert there.consumption / 2e5 == pytest.approx(here.consumption, rel=1e-6)
    assert large.boundaries(4) / 2e5 == pytest.approx(small.boundaries(4), rel=1e-5) and len(small.boundaries(4))


@pytest.mark.filterwarnings("ignore:the stocks offer no premium")
@pytest.mark.parametrize("method", ["fd", "btm", "baseline"])
@pytest.mark.parametrize("keys", [{"mu": 0.05}, {"mu": [0.01, 0.04], "short_selling": False}, {"mu": 0.05, "T": "inf"}])
def test_with_no_premium_one_holds_nothing_and_stops_when_interest_no_longer_pays(keys, method):
    # Waiting pays while interest on wealth lifts utility faster than beta, which is until wealth is 4/3.
    solution, wealth = solve(Problem(**keys), method), np.array([0.97, 1.2, 1.3, 1.4])
    wait = np.clip(np.log(4 / 3 / wealth) / 0.05, 0, solution.problem.T)
    points = solution.evaluate(0, wealth)
    assert points.value == pytest.approx(np.exp(-0.1 * wait) * 2 * np.sqrt(wealth * np.exp(0.05 * wait) - 1), rel=1e-9)
    assert not points.holdings.any() and points.stop.tolist() == [False, False, False, True]
    assert solution.boundaries() == pytest.approx([4 / 3], rel=1e-4)


def test_with_no_premium_a_gamble_that_would_pay_is_named():
    with pytest.warns(AccuracyWarning, match="fair gamble"):
        solve(Problem(mu=0.05)).evaluate(0, 1.3)


def test_with_no_premium_the_retirement_date_is_the_best_fixed_one():
    problem = Problem(**RETIREMENT | {"mu": 0.02, "beta": 0.02, "leisure": 1, "disutility": 0.6, "gamma": -1})

    def worth(date):
        # With beta = r, consumption is level.
        working, living = (-np.expm1(-0.02 * years) / 0.02 for years in (date, 55))
        return -living / ((30 + working) / living) - 0.6 * working

    best = minimize_scalar(lambda date: -worth(date), bounds=(0, 25), options={"xatol": 1e-8})
    assert 1 < best.x < 24 and solve(problem).evaluate(0, 30).value == pytest.approx(-best.fun, rel=1e-10)


def test_two_hundred_stocks_act_as_their_best_mix():
    many = Problem(**RETIREMENT | {"mu": [0.06] * 200, "correlation": 0.3})
    one = Problem(**RETIREMENT | {"mu": 0.06, "sigma": 0.2 * (0.3 + 0.7 / 200) ** 0.5})
    points, right = (solve(problem).evaluate(0, [10, 200]) for problem in (many, one))
    assert value_errors(one, points, right).max() < 1e-9
    assert points.holdings == pytest.approx(np.tile(right.holdings / 200, 200), rel=1e-5)


def test_the_end_of_life_is_refused():
    with pytest.raises(InputError, match="end of the lifetime"):
        solve(Problem(**RETIREMENT | {"lifetime": 25})).evaluate(25, 1)
