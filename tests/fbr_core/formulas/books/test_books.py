import datetime

import numpy as np
import pandas as pd
import pytest

from fbr_core import AccuracyWarning, InputError, Problem, calibrate, solve, solve_cases
from fbr_core.formulas.books.pricing import Book
from tests.awkward import black
from tests.formulas import KNOWN, ONE_STATE_CONTRACTS, known, option
from tests.test_layout import ROOT

CHAIN = Problem.read(ROOT / "docs/examples/chain.yaml")
CEV = {"volatility": "sigma * 100 * (S / 100)^beta"}


@pytest.fixture
def lanes_only(monkeypatch):
    monkeypatch.delattr(Book, "_on_its_own_grid")


def test_european_values_and_greeks_are_black_and_scholes(lanes_only):
    u, names = np.random.default_rng(0).uniform, ["S", "T", "sigma", "r"]
    cases = pd.DataFrame(u([85, 0.2, 0.15, -0.02], [130, 3, 0.6, 0.08], (40, 4)), columns=names)
    found = solve_cases(option(None, terminal="max(S - K, 0)"), cases, greeks=["sigma", "r"])

    def price(**shifts):
        S, T, sigma, r = (cases[name] + shifts.get(name, 0) for name in names)
        return np.exp(-r * T) * black(S * np.exp(r * T), 100, sigma * T**0.5)

    assert (abs(found.value / price() - 1) <= found.error_estimate + 1e-8).all() and found.error_estimate.max() <= 1e-5
    slopes = [found["slope S"], -found.time_slope, found.d_value_d_sigma, found.d_value_d_r]
    for name, slope in zip(names, slopes, strict=True):
        assert np.allclose(slope, (price(**{name: 1e-5}) - price(**{name: -1e-5})) / 2e-5, rtol=1e-3)


@pytest.mark.parametrize("name", ["put", *ONE_STATE_CONTRACTS])
def test_known_answers(name):
    problem, points = known(name), KNOWN[name]["points"]
    found = solve_cases(problem, [one["state"] for one in points])
    right = [one["value"] for one in points]
    assert found.value.tolist() == pytest.approx(right, rel=1e-5, abs=KNOWN[name]["error"]) and not found.message.any()


def test_a_row_is_the_problem_with_its_numbers_put_in(lanes_only):
    cases = pd.DataFrame({"K": [90, 150], "T": pd.to_datetime(["2027-03-19", "2027-09-17"]), "id": "a"}, index=[7, 3])
    found = solve_cases(CHAIN, cases)
    assert found[list(cases)].equals(cases)
    for row in found.itertuples():
        alone = solve(CHAIN, settings={"problem.constants.K": row.K, "problem.T": row.T}).evaluate()
        assert row.value == pytest.approx(alone.value, rel=1e-5) and row.stop == alone.stop


def test_constants_that_follow_others_and_two_boundaries():
    problem = option(constants={"K": "2 * half", "half": 50, "r": -0.01, "q": -0.05}, stock={"start": "0.7 * K"}, T=0.5)
    row, alone = solve_cases(problem, {"half": [5]}).iloc[0], solve(problem)
    assert 10 * row.value == pytest.approx(alone.evaluate().value, rel=1e-5)
    assert 10 * row.filter(like="boundary").iloc[-1] == pytest.approx(alone.boundaries()[-1], rel=5e-3)


def test_a_bad_row_costs_no_other():
    found = solve_cases(option(), {"T": [1, -1, None, "soon", "1 / 2"], "sigma": [0.2, 0.2, 0.2, 0.2, "20%"]})
    assert found.value.isna().tolist() == [False, True, True, True, False]
    assert (
        found.message[1].startswith("T: should be") and found.message[2] == "T is blank" and "soon" in found.message[3]
    )
    assert "per cent" in solve_cases(option(), {"sigma": [20]}, tolerance=1e-2).message[0]


def test_an_implied_constant_or_the_reason_why_there_is_none():
    cases = pd.DataFrame({"K": [100, 120, 130, 130], "sigma": [0.13, 0.7, 0.05, 0.05]})
    cases["mid"] = solve_cases(option(), cases).value - [0, 0, 0, 1]
    found = solve_cases(option(), cases.drop(columns="sigma"), implied={"sigma": "mid"})
    assert found.implied_sigma[:2].tolist() == pytest.approx([0.13, 0.7], rel=1e-5) and found.value[2:].isna().all()
    assert found.message[2].startswith("many values of sigma") and found.message[3].startswith("no sigma")


def test_calibration_recovers_two_constants_and_knows_when_it_cannot():
    quotes = pd.DataFrame({"K": [85, 100, 115] * 2, "T": [0.5] * 3 + [1] * 3})
    quotes["mid"] = solve_cases(option(stock=CEV, constants={"sigma": 0.3, "beta": 0.6}), quotes).value
    fit = calibrate(option(stock=CEV, constants={"beta": 0.9}), quotes, free=["sigma", "beta"], target="mid")
    assert fit.constants == pytest.approx({"sigma": 0.3, "beta": 0.6}, rel=1e-4) and abs(fit.residuals).max() < 1e-4
    product = option(stock={"volatility": "sigma * beta * S"}, constants={"beta": 0.9})
    with pytest.warns(AccuracyWarning, match="cannot tell sigma and beta apart"):
        calibrate(product, quotes, free=["sigma", "beta"], target="mid", tolerance=1e-3)


def test_a_single_problem_with_a_tolerance_takes_the_lanes_and_still_answers_everything():
    quick, careful = solve(option(), settings={"reference.tolerance": 1e-5}), solve(option())
    assert quick.evaluate().value == pytest.approx(careful.evaluate().value, rel=1e-5)
    assert "_main_and_its_error" not in vars(quick)
    assert quick.evaluate(0.5).value == pytest.approx(careful.evaluate(0.5).value, rel=1e-5)


def test_days_of_the_calendar():
    dated = option(
        today="2026-12-25", T=datetime.date(2027, 6, 25), exercise={"every": "3 months"}, day_count="actual/360"
    )
    plain = option(T=182 / 360, exercise=[90 / 360, 182 / 360])
    assert solve(dated).evaluate("2027-01-04").value == pytest.approx(solve(plain).evaluate(10 / 360).value, rel=1e-9)
    with pytest.raises(InputError, match="today"):
        solve(plain).evaluate("2027-01-04")
