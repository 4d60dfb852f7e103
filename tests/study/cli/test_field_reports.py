"""Inputs that once got a wrong answer. Each file begins with its command and the right answer."""

import csv
import json
import math
import re
import shlex

import pytest

from fbr_core import Problem
from tests.markets import DATA

FIELD = DATA / "field"


@pytest.fixture
def run(fbr):
    """The command in a file's first line. Gives the exit code, stdout, and stderr on one line."""

    def run(name, *more):
        path = FIELD / f"{name}.yaml"
        words = shlex.split(path.read_text().splitlines()[0].removeprefix("# Command: fbr "))
        code, out, err = fbr(*(path if word == path.name else word for word in words), *more)
        return code, out, " ".join(err.split())

    return run


@pytest.mark.parametrize(
    ("name", "right", "tolerance"),
    [
        ("week_coupon", 2.2615663, 1e-6),
        ("short_event", 14.717072, 1e-5),
        ("vol_pulse", 11.338789, 1e-5),
        ("falling_payoff", 7.9251, 2e-5),
        ("stock_peak", 0.633726, 1e-5),
        ("wide_range", 0.2820948, 1e-5),
        ("near_the_end", 0.0367105, 1e-4),
        ("last_day", 0.4085097, 1e-5),
        ("drift_dom", 0.3989423, 1e-5),
        ("lowvol_call", 0.593000, 1e-5),
        ("lookalike_letter", 11.837046, 1e-6),
        pytest.param("asian_late", 0.15289, 5e-4, marks=pytest.mark.slow),
    ],
)
def test_the_value_is_right_and_needs_no_warning(run, name, right, tolerance):
    code, out, err = run(name, "--json")
    assert (code, err) == (0, "")
    (point,) = json.loads(out)["points"]
    assert point["value"] == pytest.approx(right, rel=tolerance) and not point["stop"]


@pytest.mark.parametrize(
    ("name", "code", "message"),
    [
        ("comma_in_number", 0, "4,200"),
        ("positive_part", 0, "max(S - K, 0)"),
        ("wrong_advice", 2, "max(S - K, 0)"),
        ("bounded_called_infinite", 2, "give a discount above 0, or a finite T"),
        ("discount_factor", 0, "a rate"),
        ("percent_constants", 0, "500 %"),
        ("beta_factor", 0, "0.0408"),
    ],
)
def test_the_true_cause_is_named(run, name, code, message):
    found, _, err = run(name)
    assert found == code and message in err


@pytest.mark.slow
@pytest.mark.thorough
def test_two_stocks_that_move_as_one_get_a_warning_that_covers_the_error(run):
    _, out, err = run("exchange", "--json")
    admitted = float(re.search(r"off by about (\S+) %", err)[1]) / 100
    assert admitted < 0.01 and json.loads(out)["points"][0]["value"] == pytest.approx(0.0826, rel=admitted)


@pytest.mark.slow
def test_a_value_that_is_nearly_infinite_is_found(run):
    assert json.loads(run("exp_square", "--json")[1])["points"][0]["value"] == pytest.approx(331.86, rel=1e-4)


def test_the_curvature_on_a_bound(run):
    (point,) = json.loads(run("cir_curvature", "--json")[1])["points"]
    assert point["curvatures"]["r"] == pytest.approx(2.772, rel=2e-3)


def test_a_volatility_that_falls_slowly_to_0_at_the_bound_is_taken(run):
    code, out, err = run("cev_refused", "--json")
    assert (code, err) == (0, "") and 0 < json.loads(out)["points"][0]["value"] < 100


def test_an_infinite_value_is_refused(run):
    code, _, err = run("exp_square", "--set", "problem.T=0.55")
    assert code == 2 and "infinite" in err


def test_a_state_called_boundary_keeps_its_own_column(run):
    names = next(csv.reader(run("state_named_boundary")[1].splitlines()))
    assert "boundary" in names and len(set(names)) == len(names)


@pytest.mark.slow
@pytest.mark.parametrize(("days", "spending"), [(91.25, 2001), (4, 2000), (4, 10_000)])
def test_spending_is_flat_until_the_pension(fbr, days, spending):
    wealth = spending * -math.expm1(-0.02 * days / 365) / 0.02
    where = ("--retired", "--time", 32 - days / 365, "--wealth", wealth)
    _, out, err = fbr("solve", "--problem", FIELD / "pension_bridge.yaml", *where, "--json")
    assert err == "" and json.loads(out)["points"][0]["consumption"] == pytest.approx(spending, rel=1e-3)


@pytest.mark.slow
def test_a_bracket_is_not_trusted_where_rare_paths_carry_the_value(fbr):
    steps = ("--set", "optimiser.steps=5")
    assert fbr("train", "--problem", FIELD / "bracket_exp.yaml", *steps, "--output", "m")[0] == 0
    result = json.loads(fbr("check", "m", "--paths", 200, "--json")[1])
    assert any("there is no bracket" in warning for warning in result["warnings"])
    assert result["points"][0]["value_high"] is None


def test_dates_that_a_spreadsheet_swapped_are_read_rightly(fbr):
    code, _, err = fbr("market", FIELD / "swapped_dates.xlsx", "--output", "market.yaml")
    assert code == 0 and Problem.read(None, "market.yaml").sigma == pytest.approx([0.2, 0.2], abs=0.02)
    assert "day" in err and "split" not in err


def test_a_warning_names_its_case(fbr):
    coarse = ("--set", "reference.fd_nodes=100", "--set", "reference.fd_steps=20")
    err = fbr("solve", "--problem", FIELD / "last_day.yaml", *coarse, "--vary", "problem.T=20,30")[2]
    assert "T = 20" in err and "T = 30" in err
