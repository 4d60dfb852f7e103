"""Discrete states, jumps and actions on the grid."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fbr_core
from fbr_core import InputError, Problem, solve
from tests.formulas import KNOWN, STOCK, errors, known, option
from tests.test_layout import ROOT

QUICK = ("merton_put", "regime_put", "convertible", "knock_in", "entry_exit", "lumpy_dividends", "russian")
SLOW = (
    "kou_put",
    "swing",
    "storage",
    "autocall",
    "dividends",
    "risky_income",
    "bates",
    "two_prices",
    "factor_exit",
    "flow_storage",
)
strikes = st.floats(85, 115)
REGIMES = {"S": STOCK, "regime": {"start": "calm", "values": ["calm", "storm"]}}

pytestmark = pytest.mark.filterwarnings("error::fbr_core.AccuracyWarning")


def value(problem, **state):
    return float(solve(problem).evaluate(0, state).value)


@pytest.mark.parametrize("name", [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)])
def test_known_answers(name):
    solution = solve(known(name))
    found = errors(solution, name)
    assert found["value"] < {1: 1e-5, 2: 5e-4 if name == "flow_storage" else 1e-4}[solution.problem.state_count]
    assert found.get("controls", 0) < 2e-3
    if thresholds := KNOWN[name].get("thresholds"):
        ends = sorted(end for one in solution.regions() for end in (one.low, one.high) if end is not None)
        assert ends == pytest.approx(sorted(one for key, one in thresholds.items() if key != "down_to"), rel=2e-3)
        if "down_to" in thresholds:
            assert 9 - solution.evaluate(0, {"X": 9}).amounts["q"] == pytest.approx(thresholds["down_to"], rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "hazard", "published", "within"),
    [("convertible", 0.02, 122.73, 0.005), ("convertible", 0, 125.953, 0.002), ("exchange_rate", None, 0.6132, 2e-4)],
)
def test_published_problems(name, hazard, published, within):
    changes = {} if hazard is None else {"problem.constants.hazard": hazard}
    solution = solve(Problem.read(ROOT / f"docs/examples/{name}.yaml"), settings=changes)
    assert solution.evaluate().value == pytest.approx(published, abs=within)


@settings(max_examples=2)
@given(strikes)
def test_a_rate_of_0_and_equal_regimes_change_nothing(strike):
    payoff = f"max({strike} - S, 0)"
    never = {"crash": {"rate": 0, "set": {"S": "S / 2"}}}
    weather = {"weather": {"rate": 2, "set": {"regime": "1 - regime"}}}
    found = [value(option(payoff, jumps=never)), value(option(payoff, states=REGIMES, jumps=weather))]
    assert found == pytest.approx([value(option(payoff))] * 2, rel=2e-5)


@settings(max_examples=2)
@given(strikes)
def test_one_right_is_a_bermudan_option_and_an_opponent_never_helps(strike):
    states, dates = {"S": STOCK, "left": {"start": 1, "values": [0, 1]}}, {"count": 6}
    take = {"take": {"at": dates, "pay": f"{strike} - S", "set": {"left": "left - 1"}}}
    call = {"call": {"by": "opponent", "at": [0.4], "pay": 9, "end": True}}
    alone, opposed = (value(option(None, states=states, terminal=0, actions=one)) for one in (take, take | call))
    assert alone == pytest.approx(value(option(f"max({strike} - S, 0)", exercise=dates)), rel=1e-5) and opposed < alone


@settings(max_examples=2)
@given(st.floats(70, 95))
def test_in_plus_out_is_the_whole(level):
    put, states = "max(K - S, 0)", {"S": STOCK, "hit": {"start": 0, "values": [0, 1]}}
    knock_in = {"S": {"low": level, "when": "hit == 0", "set": {"hit": 1}}}
    knocked_in = value(option(None, states=states, terminal=f"hit * {put}", barriers=knock_in))
    knocked_out = value(option(None, terminal=put, barriers={"S": {"low": level}}))
    assert knocked_in + knocked_out == pytest.approx(value(option(None, terminal=put)), rel=2e-5)


@pytest.mark.parametrize("name", ["merton_put", "convertible"])
def test_simulated_paths_earn_the_value(name):
    solution = solve(known(name))
    table = fbr_core.simulate(solution, paths=3000, seed=1).to_pandas()
    earned = table.groupby("path").discounted_cash.sum()
    assert list(table) == ["path", "time", "S", "action", "cash", "discounted_cash", "ended"]
    assert table.groupby("path").ended.sum().eq(1).all()
    assert earned.mean() == pytest.approx(solution.evaluate().value, abs=3.5 * earned.sem())


def test_an_answer_names_the_action_and_the_discrete_state():
    found = solve(known("entry_exit")).evaluate(0, {"P": [0.5, 1, 2], "plant": ["running", "idle", "idle"]})
    assert found.action.tolist() == ["leave", None, "enter"] and "plant" not in found.slopes
    assert np.diff(found.value).min() > 0 and found.state["plant"][0] == "running"


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"jumps": {"a": {"rate": -1, "end": True}}}, "jumps.a.rate: a rate cannot be negative"),
        ({"jumps": {"a": {"rate": 1, "draw": {"J": {"values": [1, 2], "chances": [0.5, 0.6]}}, "pay": "J"}}}, "sum to"),
        ({"states": REGIMES, "events": {"a": {"at": 0.5, "set": {"regime": 2}}}}, "events.a.set.*not among its values"),
        ({"states": {"S": STOCK, "n": {"start": 0, "values": [0, 1], "drift": 1}}}, "states.n.*drift"),
        ({"states": REGIMES, "actions": {"a": {"pay": 1, "set": {"regime": "1 - regime"}}}}, "infinite"),
        ({"states": {"S": STOCK, "n": {"start": 0, "size": 20, "values": [0, 1]}}}, "limit"),
        ({"regimes": 2}, "values"),
        ({"impulse": 2}, "action"),
    ],
)
def test_bad_input_gets_its_key_and_its_cause(keys, cause):
    with pytest.raises(InputError, match=cause):
        value(option(**keys))


@pytest.mark.slow
def test_a_knock_in_that_is_watched_daily_on_two_stocks_meets_its_published_interval():
    low, high = KNOWN["reverse_convertible_2"]["interval"]
    assert low < value(known("reverse_convertible_2")) < high


@pytest.mark.parametrize("drift", [-0.6, 0.6])
def test_what_a_reflecting_barrier_pays_is_exact_to_second_order(drift):
    states, mirror = {"X": {"start": 0.1, "drift": drift, "volatility": 0.5}}, {"low": 0, "reflect": True, "pay": 1}
    problem = Problem(kind="stopping", T=np.inf, states=states, discount=0.3, barriers={"X": mirror})
    decay = (drift + np.sqrt(drift**2 + 2 * 0.3 * 0.25)) / 0.25
    assert value(problem) == pytest.approx(np.exp(-0.1 * decay) / decay, rel=2e-7)
