"""Controls on the grid."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fbr_core
from fbr_core import InputError, Problem
from tests import awkward_controls
from tests.awkward import attempt
from tests.controls import BY_GRID, against_the_dual, merton, random_market
from tests.formulas import errors, known, option
from tests.marks import first_in_ci

COARSE = {"reference.fd_nodes": 1000, "reference.fd_steps": 100}


def value(problem, changes=None):
    return float(fbr_core.solve(problem, settings=changes).evaluate().value)


@pytest.mark.parametrize("name", BY_GRID)
def test_known_answers(name):
    found = errors(fbr_core.solve(known(name)), name)
    assert found["value"] < 1e-6 and found["controls"] < 1e-3 and found.get("slopes", 0) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("dual", [Problem(utility="non_hara"), random_market(0)], ids=["non-HARA", "short"])
def test_the_papers_problem_agrees_with_its_dual(dual):
    error, differing = against_the_dual(dual)
    assert error < 1e-5 and not differing


@pytest.mark.parametrize("between", [(None, None), (0, "3 + X")])
def test_mertons_share_is_found_within_any_limits(between):
    found = fbr_core.solve(merton(between)).evaluate(0, {"X": [0.7, 1.4]})
    assert found.value == pytest.approx(2 * np.sqrt([0.7, 1.4]) * np.exp(0.04), rel=1e-6)
    assert found.controls["a"] == pytest.approx([2, 2], rel=1e-3)
    assert found.time_slope == pytest.approx(-0.04 * found.value, rel=1e-3)


@pytest.mark.slow
def test_spending_with_nothing_left_for_heirs():
    state = {"start": 1, "drift": "(0.04 + 0.04 * a - c) * X", "volatility": "0.2 * a * X", "above": 0}
    problem = merton(
        states={"X": state}, controls={"a": {}, "c": {"between": [0, None]}}, reward="2 * sqrt(c * X)", terminal=0
    )
    annuity = np.expm1(0.08) / 0.08
    found = fbr_core.solve(problem).evaluate()
    assert found.value == pytest.approx(2 * annuity**0.5, rel=1e-4)
    assert found.controls["c"] == pytest.approx(1 / annuity, rel=1e-3)


def test_an_amount_of_money_as_the_control():
    state = {"start": 2e6, "drift": "0.05 * a", "volatility": "0.2 * a"}
    found = fbr_core.solve(merton((None, None), states={"X": state}, terminal="-exp(-X / 1e6)")).evaluate()
    assert found.value == pytest.approx(-np.exp(-2 - 0.25**2 / 2), rel=1e-5)
    assert found.controls["a"] == pytest.approx(1.25e6, rel=1e-3)


def test_with_no_last_date():
    state = {"start": 1, "drift": "(0.04 + 0.04 * a - c) * X", "volatility": "0.2 * a * X", "above": 0}
    keys = {"states": {"X": state}, "controls": {"a": {"between": [0, 5]}, "c": {"between": [0, 1]}}, "T": "inf"}
    keys |= {"reward": "2 * sqrt(c * X)", "payoff": 0, "terminal": None}
    found = fbr_core.solve(merton(**keys, discount=0.1)).evaluate()
    assert found.value == pytest.approx(2 / 0.12**0.5, rel=1e-5)
    assert found.controls["c"] == pytest.approx(0.12, rel=1e-3)
    with pytest.raises(InputError, match="the value is infinite"):
        fbr_core.solve(merton(**keys, discount=0.02))


@pytest.mark.parametrize(
    "index", [0, 1, 2, *(pytest.param(one, marks=pytest.mark.slow) for one in (3, 6)), *first_in_ci(0, [7])]
)
def test_problems_on_which_the_first_policy_is_a_poor_guide(index):
    outcome = attempt(index, awkward_controls.KINDS)
    assert outcome.claimed is None and outcome.error < 1e-5


@pytest.mark.parametrize(
    ("state", "weight", "right"),
    [
        ({"start": 1, "drift": "X + a", "volatility": 1}, 1, 16.3284452),
        ({"start": 0.01, "drift": "a", "volatility": 0.01}, 10_000, 0.07314996),
    ],
    ids=["it runs away unless it is steered", "it is steered back within days"],
)
def test_the_domain_follows_the_best_control_and_not_a_guess(state, weight, right):
    """The right values are from Riccati's equation."""
    keys = {"goal": "minimise", "T": 10, "discount": 0.1, "reward": f"a^2 + {weight} * X^2", "terminal": 0}
    assert value(merton((None, None), states={"X": state}, **keys)) == pytest.approx(right, rel=1e-5)


def test_with_no_last_date_and_no_payoff_one_goes_on_for_ever():
    """An insurer keeps the share a of its risk. Its least chance of ruin is exp(-0.625 X), with a = 0.8."""
    keys = {"T": "inf", "goal": "minimise", "terminal": None, "barriers": {"X": {"low": 0, "pay": 1}}}
    ruin = merton((0, 1), states={"X": {"start": 1, "drift": "0.5 * a - 0.2", "volatility": "a"}}, **keys)
    found = fbr_core.solve(ruin).evaluate()
    assert found.value == pytest.approx(np.exp(-0.625), rel=1e-6) and not found.stop
    assert found.controls["a"] == pytest.approx(0.8, rel=1e-4)
    assert "go on for ever" in ruin.describe()


def test_a_reward_for_ever_is_worth_what_gordon_says_or_is_refused_as_infinite():
    def share(growth):
        return option(None, {"drift": f"{growth} * S + 0 * q"}, T="inf", reward="S / K")

    assert value(share(0.03)) == pytest.approx(50, rel=1e-6)
    with pytest.raises(InputError, match="the value is infinite"):
        value(share(0.06))


def test_a_best_control_that_is_infinite_is_named():
    with pytest.raises(InputError, match=r"controls\.a: there is no best a at X = .*between"):
        fbr_core.solve(merton((None, None), terminal="X^2"))


@pytest.mark.slow
def test_a_convex_contract_takes_the_highest_volatility_with_every_key_of_a_contract():
    keys = {"exercise": {"count": 4}, "events": {"d": {"at": 0.4, "set": {"S": "0.97 * S"}}}}
    keys |= {"curves": {"rate": {"at": [0, 0.5], "values": [0.03, 0.06], "shape": "steps"}}, "discount": "rate(t)"}
    keys |= {"barriers": {"S": {"high": 400}}}
    free = option(stock={"volatility": "v * S"}, controls={"v": {"between": [0.1, "sigma"]}}, **keys)
    solved = fbr_core.solve(free)
    found, wanted = (one.evaluate([0, 0.4, 0.5], {"S": 100}) for one in (solved, fbr_core.solve(option(**keys))))
    assert found.value == pytest.approx(wanted.value, rel=1e-5) and (found.controls["v"] == 0.2).all()


def test_controls_are_missing_where_one_stops_and_at_the_end():
    found = fbr_core.solve(known("venture")).evaluate([0, 0, 8], {"P": [0.5, 1, 1]})
    assert found.to_pandas()["control effort"].isna().tolist() == [True, False, True]


@pytest.mark.slow
def test_the_outlook_follows_the_controls():
    """A drift of 2 takes X from 0 to 1 in half a year, and the neutral drift would need a whole one."""
    state = {"start": 0, "drift": "a", "volatility": 0.1}
    keys = {"states": {"X": state}, "payoff": "min(X, 1)", "discount": 0.05, "terminal": None, "T": 2}
    outlook = fbr_core.outlook(fbr_core.solve(merton((0, 2), **keys)), paths=500)
    assert np.interp([0.35, 0.65], outlook.times, outlook.stopped) == pytest.approx([0, 1], abs=0.02)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the grid is coarse")
@settings(max_examples=6)
@given(st.floats(0.1, 0.5))
def test_a_control_with_equal_limits_is_a_constant(sigma):
    fixed = option(
        stock={"volatility": "v * S"}, controls={"v": {"between": ["sigma"] * 2}}, constants={"sigma": sigma}
    )
    assert value(fixed, COARSE) == pytest.approx(value(option(constants={"sigma": sigma})), rel=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the grid is coarse")
@settings(max_examples=6)
@given(st.floats(0, 0.1), st.floats(0, 0.1), st.floats(0, 0.1))
def test_wider_limits_never_lower_the_value(low, width, more):
    limits = [low, low + width], [low - more, low + width + more]
    narrow, wide = (value(known("venture", controls={"effort": {"between": one}}), COARSE) for one in limits)
    assert wide >= narrow - 3e-5


def steered(drift, volatility, between, start=0, **keys):
    state = {"start": start, "drift": drift, "volatility": volatility}
    return merton(between, states={"X": state}, **keys)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the grid is coarse")
def test_a_control_that_can_turn_the_noise_off_keeps_no_overshoot():
    """The chance of doubling one's money before losing it (Browne, 1999). The limit on the stake lowers it a little."""
    barriers = {"X": {"low": 0, "high": 1, "pay": "X"}}
    found = value(steered("0.1 * a", "0.3 * a", (0, 50), 0.5, terminal=0, barriers=barriers), COARSE)
    assert found == pytest.approx(0.63056, abs=1e-3)


def test_a_best_control_on_a_kink():
    curves = {"gain": {"at": [0, 0.7, 2], "values": [0, 2, 2.5]}}
    problem = steered("gain(a)", 1, (0, 2), curves=curves, reward="-a", terminal="X")
    assert value(problem, COARSE) == pytest.approx(1.3, rel=1e-5)


def test_the_domain_follows_a_control_that_goes_far():
    assert value(steered("a", 0.1, (0, 100), reward="X", terminal=0)) == pytest.approx(50, rel=1e-6)
