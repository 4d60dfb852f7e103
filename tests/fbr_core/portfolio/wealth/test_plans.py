import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fbr_core
from fbr_core import InputError, Problem
from fbr_core.portfolio.wealth.frontier import shares_at
from fbr_core.portfolio.wealth.paths import follow, step_times
from fbr_core.portfolio.wealth.solution import WealthGrid
from fbr_core.settings import ReferenceSettings
from tests.markets import DATA
from tests.problems import random_keys

KNOWN = json.loads((DATA / "limit_values.json").read_text())
SAVER = KNOWN["pension_at_67"]["problem"]
FREE = {key: value for key, value in SAVER.items() if key not in ("leverage", "pension_start")}
ROUGH = {"reference.fd_nodes": 1000, "reference.fd_steps": 500}
WEALTH = np.array([1e3, 3e5, 3e6])


def saver(**changes):
    return fbr_core.solve(Problem(**SAVER | changes))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", KNOWN)
def test_known_answers(name):
    case = KNOWN[name]
    right = {key: np.array([point[key] for point in case["points"]]) for key in case["points"][0]}
    plan = fbr_core.solve(Problem(**case["problem"]))
    found, scale = plan.evaluate(0, right["wealth"]), right["dual"] * (right["wealth"] + plan.problem.income)
    assert np.abs((found.value - right["value"]) / scale).max() < 1e-4 and (found.stop == right["stop"]).all()
    assert found.consumption == pytest.approx(right["consumption"], rel=1e-3)
    assert found.holdings == pytest.approx(right["holdings"], rel=5e-3)
    assert plan.boundaries(0) == pytest.approx([case["boundary"]], rel=2e-3)


@pytest.mark.parametrize(
    "seed", [pytest.param(seed, marks=[pytest.mark.slow] * (seed > 6)) for seed in range(0, 40, 2)]
)
def test_with_no_limit_the_grid_in_wealth_agrees_with_the_dual(seed):
    problem = Problem(**random_keys(seed) | {"short_selling": seed % 5 > 0})
    time, wealth = np.array([[0], [problem.T / 2]]), problem.default_wealth()
    found, right = (
        one.evaluate(time, wealth) for one in (WealthGrid(problem, ReferenceSettings()), fbr_core.solve(problem))
    )
    assert np.abs((found.value - right.value) / right.dual / (wealth - problem.floor(time))).max() < 2e-5


def test_a_later_pension_with_no_limit_agrees_with_its_dual_typed_as_formulas():
    problem = Problem(**FREE, pension_start=20)
    found = fbr_core.solve(problem).evaluate(0, [0, 3e5])
    y, q, theta = found.dual * 6e4**3, 2 / 3, problem.theta
    rate = 0.03 * (1 - q) + 0.015 * q + q * (1 - q) * theta**2 / 2
    dual = Problem(
        kind="stopping",
        T=32,
        constants={"q": q, "rate": rate, "r": 0.015, "theta": theta},
        states={"y": {"start": y[0], "drift": "(0.03 - r) * y", "volatility": "theta * y"}},
        discount=0.03,
        reward="y - y^q / q",
        payoff="y / 4 * (exp(-r * max(20 - t, 0)) - exp(-r * (55 - t))) / r"
        " - (y / 2.5)^q / q * (1 - exp(-rate * (55 - t))) / rate",
    )
    right = fbr_core.solve(dual).evaluate(0, {"y": y})
    assert found.value * 6e4**2 == pytest.approx(right.value + y * [0, 5], rel=2e-5)
    assert -right.slopes["y"] == pytest.approx([0, 5], abs=2e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the grid is coarse")
@settings(max_examples=5)
@given(st.integers(0, 500), st.floats(0.2, 2), st.floats(0, 0.9))
def test_limits_and_delays_never_help_and_the_unit_of_money_is_only_a_scale(seed, limit, start):
    keys = random_keys(2 * seed, (1, 3))
    keys |= {"leverage": limit, "pension": keys["income"] / 3, "pension_start": start * keys["T"]}

    def answer(unit=1, **changes):
        plan = fbr_core.solve(Problem(**keys | changes), settings=ROUGH)
        return plan.evaluate(0, unit * keys["income"] * np.array([0, 1, 10, 100]))

    usual = answer()
    slack = 1e-4 * usual.dual * (usual.wealth + keys["income"])
    assert (answer(leverage=limit / 2).value < usual.value + slack).all()
    assert (answer(pension_start=keys["pension_start"] + 4).value < usual.value + slack).all()
    money = {
        key: keys.get(key, 0) * 1e3**power
        for key, power in (("income", 1), ("pension", 1), ("disutility", keys["gamma"]))
    }
    scaled = answer(1e3, **money)
    assert scaled.consumption == pytest.approx(1e3 * usual.consumption, rel=1e-5)
    assert scaled.holdings == pytest.approx(1e3 * usual.holdings, rel=1e-4) and (scaled.stop == usual.stop).all()


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"gamma": 0, "pension_start": 40, "disutility": 0.3},
        {"gamma": 0.5, "disutility": 300, "leisure": 1, "mu": [0.07, -0.01], "sigma": [0.2, 0.3], "leverage": 1.5},
        {"T": "inf", "lifetime": "inf"},
    ],
)
def test_following_the_plan_keeps_the_limits_and_earns_its_value(changes):
    plan = saver(**changes)
    for step in follow(plan, step_times(plan, 0.0, 100), 2e4, 100, np.random.default_rng(0)):
        assert step.wealth.min() >= 0 and step.spending.min() > 0
        assert np.abs(shares_at(plan.frontier, step.aversion)).sum(axis=1).max() <= plan.problem.leverage + 1e-12
    (point,) = fbr_core.check(plan, paths=500, wealth=3e5).points
    assert point.control_check.consistent and abs(point.control_check.difference) < 2e-3


@pytest.mark.slow
def test_the_control_check_fails_a_plan_that_claims_too_much():
    plan = saver()
    plan._tables = saver(mu=0.058)._tables
    assert "the control check fails" in fbr_core.check(plan, paths=500, wealth=3e5).warnings[0]


def test_with_nothing_saved_one_spends_no_more_than_ones_pay():
    plan = saver(beta=0.15)
    working, retired = plan.evaluate(0, 0), plan.evaluate(40, 0, retired=True)
    assert (working.consumption, retired.consumption, working.holding) == pytest.approx((60_000, 15_000, 0))
    with pytest.raises(InputError, match="cannot borrow against future pay"):
        plan.evaluate(10, 0, retired=True)


@pytest.mark.filterwarnings("ignore:the grid is coarse")
@pytest.mark.parametrize("changes", [{}, {"mu_history": 50}, {"leverage": 100, "pension": 0}])
def test_a_retiree_follows_mertons_rule_until_the_end_of_life(changes):
    plan, time = fbr_core.solve(Problem(**FREE | changes), settings=ROUGH), np.array([[0], [40], [54.9]])
    found, pension = plan.evaluate(time, WEALTH, retired=True), plan.problem.pension
    total, rate = WEALTH + pension * -np.expm1(-0.015 * (55 - time)) / 0.015, 0.02 + (0.04 / 0.18) ** 2 / 9
    # With learning, that holds only when too little time is left to learn.
    rows = slice(2 if "mu_history" in changes else 0, None)
    assert found.holding[rows] == pytest.approx(total[rows] * 0.04 / 0.18**2 / 3, rel=2e-3) and found.stop.all()
    assert found.consumption[rows] == pytest.approx((total * rate / -np.expm1(-rate * (55 - time)))[rows], rel=1e-3)
    assert found.value[0, -1] == pytest.approx(plan.evaluate(0, WEALTH[-1]).value, rel=1e-4)
    with pytest.raises(InputError, match="retired=True"):
        plan.evaluate(40, 1e5)


def test_the_outlook_runs_to_the_end_of_life_with_spending():
    plan = saver()
    table = fbr_core.outlook(plan, 3e5, paths=500).to_pandas()
    assert table.time.iloc[-1] == 55 and table["wealth 95%"].iloc[-1] == 0 and table["wealth 5%"].min() == 0
    assert table["spending 50%"][0] == pytest.approx(plan.evaluate(0, 3e5).consumption, rel=1e-3)
    assert (table.stopped == 1).tolist() == (table.time >= 32).tolist()


@pytest.mark.slow
def test_with_a_limit_that_never_binds_the_outlook_is_that_of_the_dual():
    problem = Problem(**FREE)
    mine, right = (
        fbr_core.outlook(one, 3e5, paths=4000)
        for one in (WealthGrid(problem, ReferenceSettings()), fbr_core.solve(problem))
    )
    assert mine.stopped_early == pytest.approx(right.stopped_early, abs=0.03)
    assert np.interp(16, mine.times, mine.spending[2]) == pytest.approx(right.spending[2][25], rel=0.05)


def test_a_coarse_grid_says_so():
    with pytest.warns(RuntimeWarning, match="the grid is coarse"):
        fbr_core.solve(Problem(**SAVER), settings={"reference.fd_nodes": 200, "reference.fd_steps": 60})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fbr_core.train(Problem(**SAVER)), "cannot take leverage.*fbr solve"),
        (lambda: fbr_core.solve(Problem(**FREE, pension_start=5), "btm"), "cannot take pension_start; use fd"),
        (lambda: Problem(**SAVER, mu_history=50), "leverage needs a constant drift"),
        (lambda: Problem(**SAVER | {"pension_start": 67}), "not an age"),
        (lambda: Problem(leverage=1), "applies to kind: retirement only"),
        (lambda: saver(lifetime="inf", gamma=0.8), "discounts too little"),
        (lambda: fbr_core.solve().evaluate(0, 2, retired=True), "retirement only"),
    ],
)
def test_what_cannot_take_the_keys_says_what_to_use(call, message):
    with pytest.raises(InputError, match=message):
        call()
