"""Exercise dates, events, barriers and curves, on the grid."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm

import fbr_core
from fbr_core import Problem
from tests.awkward import black
from tests.formulas import ONE_STATE_CONTRACTS, STOCK, errors, known, option
from tests.peers import quantlib_contracts

pytestmark = pytest.mark.filterwarnings("error")
PUT, CALL = "max(K - S, 0)", "max(S - K, 0)"
MARKETS = st.fixed_dictionaries({"r": st.floats(0, 0.1), "q": st.floats(0, 0.08), "sigma": st.floats(0.1, 0.5)})
EUROPEAN_CALL = np.exp(-0.05) * black(100 * np.exp(0.05), 100, 0.2)


def value(problem, time=0, **state):
    return float(fbr_core.solve(problem).evaluate(time, state).value)


def european(terminal=CALL, **keys):
    return option(None, terminal=terminal, **keys)


@pytest.mark.parametrize("name", ONE_STATE_CONTRACTS)
def test_known_answers_with_one_state(name):
    found = errors(fbr_core.solve(known(name)), name)
    assert found["value"] < 3e-6 and found["slopes"] < 1e-3


@pytest.mark.slow
def test_the_known_answer_with_two_states():
    assert errors(fbr_core.solve(known("heston_bermudan")), "heston_bermudan")["value"] < 1e-4


@pytest.mark.parametrize("index", range(len(quantlib_contracts.KINDS) - 2))
def test_a_random_contract_agrees_with_quantlib(index):
    assert quantlib_contracts.compare(index).agree


@settings(max_examples=5)
@given(MARKETS, st.integers(1, 8))
def test_more_chances_to_stop_never_lower_the_value(market, count):
    bermudan = [option(constants=market, exercise={"count": dates}) for dates in (count, 2 * count)]
    values = [value(one) for one in (european(PUT, constants=market), *bermudan, option(constants=market))]
    assert (np.diff(values) > -2e-6 * values[0]).all()


@settings(max_examples=4)
@given(MARKETS, st.floats(0.01, 0.99), st.sampled_from(["any", {"count": 5}]))
def test_an_idle_event_a_far_barrier_and_a_flat_curve_change_nothing(market, date, exercise):
    flat = {"curves": {"rate": {"at": [0, date], "values": ["r", "r"]}}, "discount": "rate(t)"}
    changes = [{}, {"events": {"idle": {"at": date, "set": {"S": "S"}}}}, {"barriers": {"S": {"high": 5000}}}, flat]
    plain, *others = (value(option(constants=market, exercise=exercise, **keys)) for keys in changes)
    assert others == pytest.approx([plain] * 3, rel=3e-6)


def test_on_one_date_the_choice_comes_first_then_the_events_in_order_then_terminal():
    events = {"halve": {"at": 1, "set": {"S": "S / 2"}, "pay": "S / 10"}, "add": {"at": 1, "set": {"S": "S + 3"}}}
    solution = fbr_core.solve(option(terminal="S", events=events, exercise=[1]))
    points = solution.evaluate(1, {"S": [20, 90]})
    assert points.value.tolist() == [80, 57] and points.stop.tolist() == [True, False]


def test_dates_that_differ_by_rounding_are_one_and_close_dates_are_two():
    def call(exercise):
        return value(option(CALL, exercise=[exercise], events={"d": {"at": 0.3, "set": {"S": "0.8 * S"}}}))

    assert call(0.1 + 0.2) == pytest.approx(call(0.3 - 1e-8), rel=1e-6)
    assert call(0.3 + 1e-8) < 0.7 * call(0.3)


def test_between_exercise_dates_one_cannot_stop():
    solution = fbr_core.solve(option(exercise={"every": "1/4"}))
    assert solution.evaluate([0, 0.25, 0.3], {"S": 50}).stop.tolist() == [False, True, False]
    assert [len(solution.boundaries(time)) for time in (0, 0.25, 0.3)] == [0, 1, 0]


def test_two_barriers_that_pay():
    """X^2 - t is a martingale, and from 0.3 a path takes 1.3 * 1.7 years on average to reach -1 or 2."""
    states, barriers = {"X": {"start": 0.3, "volatility": 1}}, {"X": {"low": -1, "high": 2, "pay": "X^2"}}
    problem = Problem(kind="stopping", T=60, states=states, terminal="X^2", barriers=barriers)
    assert value(problem) == pytest.approx(0.3**2 + 1.3 * 1.7, rel=1e-6)


def test_one_stops_an_instant_before_a_barrier_that_pays_less_than_the_payoff():
    knocked = option(CALL, barriers={"S": {"high": 120}})
    assert value(knocked) == pytest.approx(value(european(barriers={"S": {"high": 120, "pay": 20}})), rel=2e-6)


def test_the_outlook_counts_those_knocked_out():
    states = {"X": {"start": 0, "volatility": 1}}
    problem = Problem(kind="stopping", states=states, terminal=1, barriers={"X": {"high": 1}})
    outlook = fbr_core.outlook(fbr_core.solve(problem), paths=20_000)
    assert outlook.knocked_out == pytest.approx(2 * norm.cdf(-1), abs=0.01) and outlook.stopped_early == 0


def test_the_time_slope_is_the_options_theta():
    theta = -100 * norm.pdf(0.35) * 0.1 - 5 * np.exp(-0.05) * norm.cdf(0.15)
    assert fbr_core.solve(european()).evaluate(0).time_slope == pytest.approx(theta, rel=1e-4)


def test_curves_come_from_pandas_and_are_flat_beyond_their_ends():
    rate = pd.Series([0.02, 0.08], index=[0.25, 0.75])
    surface = pd.DataFrame(0.2, index=[0, 1], columns=[50, 100, 150])
    stock = {"drift": "rate(t) * S", "volatility": "vol(t, S) * S"}
    keys = {"constants": {"K": 100}, "states": {"S": STOCK | stock}, "discount": "rate(t)", "terminal": CALL}
    problem = Problem(kind="stopping", curves={"rate": rate, "vol": surface}, **keys)
    assert value(problem) == pytest.approx(EUROPEAN_CALL, rel=1e-6)


def test_formulas_of_constants_follow_a_change():
    constants = {"K": 100, "months": 6, "cap": "9 * K"}
    keys = {"T": "months / 12", "definitions": {"gain": "S - K"}, "barriers": {"S": {"high": "cap"}}}
    problem = european("max(gain, 0)", stock={"start": "K"}, constants=constants, **keys)
    changed = fbr_core.solve(problem, settings={"problem.constants.K": 200, "problem.constants.months": 12})
    assert changed.evaluate(0).value == pytest.approx(2 * EUROPEAN_CALL, rel=1e-6)
