import csv
import json
import shlex

import pytest

import fbr_core
from fbr_core import Problem
from tests.controls import merton
from tests.formulas import KNOWN
from tests.marks import first_in_ci
from tests.study.harness import ROOT, set_options

EXAMPLES = ROOT / "docs/examples"
PUT = ("--problem", EXAMPLES / "put.yaml")


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.yaml")), ids=lambda path: path.stem)
def test_no_example_gets_a_caution(path):
    assert Problem.read(path).cautions() == []


def test_solve_prints_json_with_the_promised_fields(fbr):
    code, out, _ = fbr("solve", *PUT, "--at", "S=90", "--time", 0, "--outlook", "--json")
    answer, right = json.loads(out), KNOWN["put"]
    (point,) = answer["points"]
    assert code == 0
    assert set(point) == {
        "time",
        "state",
        "value",
        "payoff",
        "stop",
        "slopes",
        "curvatures",
        "time_slope",
        "action",
        "amounts",
    }
    assert point["value"] == pytest.approx(right["points"][1]["value"], rel=2e-6) and point["state"] == {"S": 90}
    assert answer["boundaries"] == pytest.approx(right["boundaries"], rel=1e-3)
    assert 0 < answer["outlook"][0]["stopped_early"] < 1


def test_vary_gives_a_row_for_each_value_with_its_boundary(fbr):
    rows = list(csv.DictReader(fbr("solve", *PUT, "--vary", "problem.constants.K=90,110", "--csv")[1].splitlines()))
    assert float(rows[1]["boundary"]) / float(rows[0]["boundary"]) == pytest.approx(110 / 90, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "sentence"),
    [
        ("real_option", "Stop when V is at or above 2"),
        ("spread_trade", "Stop when X is at or above"),
        ("sequential_test", " or at or above 0."),
    ],
)
def test_the_boundaries_are_told_in_words(fbr, name, sentence):
    code, out, err = fbr("solve", "--problem", EXAMPLES / f"{name}.yaml")
    assert (code, err) == (0, "") and sentence in out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ((*PUT, "--wealth", 3), "use --at"),
        ((*PUT, "--at", "S"), "--at needs NAME=VALUE"),
        ((*PUT, "--method", "btm"), "solved by fd or by training"),
        (("--at", "S=1"), "kind: stopping"),
    ],
)
def test_an_option_of_another_kind_is_refused(fbr, words, message):
    code, _, err = fbr("solve", *words)
    assert code == 2 and message in " ".join(err.split())


@pytest.mark.slow
def test_many_states_go_through_train_solve_check_and_plot(fbr, tmp_path):
    code, _, err = fbr("solve", "--problem", EXAMPLES / "twenty_stocks.yaml")
    brief = {"optimiser.steps": 3, "sampling.interior": 200, "checks.bracket_paths": 64, "checks.steps": 16}
    assert code == 2 and fbr(*shlex.split(" ".join(err.split()).split("`")[1])[1:], *set_options(brief))[0] == 0
    model = ("--model", "model.safetensors")
    (point,) = json.loads(fbr("solve", *model, "--at", "S=1.02", "--json")[1])["points"]
    assert point["state"] == {"S": [1.02] * 20} and len(point["slopes"]["S"]) == 20
    table = fbr("solve", *model)[1]
    assert "S[19]" in table and max(map(len, table.splitlines()[:-1])) <= 120
    (checked,) = json.loads(fbr("check", model[1], "--paths", 20, "--json")[1])["points"]
    assert checked["value_low"] <= KNOWN["geometric_20"]["points"][0]["value"] <= checked["value_high"]
    assert "every S = 1" in fbr("check", model[1], "--paths", 0)[1]
    assert fbr("plot", *model, "--output", "many.png")[0] == 0 and (tmp_path / "many.png").stat().st_size > 10_000


@pytest.mark.slow
def test_controls_are_shown_in_json_csv_and_the_table(fbr):
    asked = ("solve", "--problem", EXAMPLES / "venture.yaml", "--at", "P=0.5", "--at", "P=1")
    stopping, going = json.loads(fbr(*asked, "--json")[1])["points"]
    assert stopping["controls"] is None and going["controls"] == {"effort": pytest.approx(0.064051, rel=1e-3)}
    cells = [row["control effort"] for row in csv.DictReader(fbr(*asked, "--csv")[1].splitlines())]
    assert cells[0] == "" and float(cells[1]) == going["controls"]["effort"]
    assert "0.06405" in fbr(*asked)[1]


@pytest.mark.slow
def test_the_plot_of_trading_costs_shows_the_band_with_no_trade():
    solution = fbr_core.solve(Problem.read(EXAMPLES / "trading_costs.yaml"))
    legend = fbr_core.plot(solution).axes[2].get_legend()
    assert [one.get_text() for one in legend.texts] == [
        "buy at its highest",
        "sell at its highest",
        "no buy and no sell",
    ]


def test_a_constant_control_is_drawn_in_one_shade():
    (shades,) = fbr_core.plot(fbr_core.solve(merton())).axes[2].collections
    assert sum(len(path.vertices) > 0 for path in shades.get_paths()) == 1


def test_the_outlook_of_a_problem_with_no_stopping_speaks_of_its_barrier(fbr):
    keys = ["problem.T=inf", "problem.payoff=null", "problem.reward=1", "problem.barriers.S.low=80"]
    out = fbr("solve", "--problem", EXAMPLES / "put.yaml", "--outlook", *(f"--set={key}" for key in keys))[1]
    assert "knocked out at a barrier" in out and "stopped" not in out and "go on for ever" in out


CONTRACTS = ("bermudan_put", "dividends", "american_barrier", "callable_bond", "staff_option")


@pytest.mark.slow
@pytest.mark.parametrize("name", [*CONTRACTS, "paper_primal", "annuity"])
def test_an_example_is_drawn_with_no_warning(fbr, tmp_path, name):
    code, _, err = fbr("plot", "--problem", EXAMPLES / f"{name}.yaml", "--output", "plot.png")
    assert code == 0 and "warning" not in err.lower() and (tmp_path / "plot.png").stat().st_size > 10_000


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "steps", "said"),
    first_in_ci(1, [("best_of_five", 80, "These are true bounds"), ("moving_sharpe", 20, "high end is an estimate")]),
)
def test_an_example_is_trained_asked_checked_and_drawn(fbr, name, steps, said):
    quick = set_options({"optimiser.steps": steps, "sampling.interior": 1000, "checks.bracket_paths": 256})
    assert fbr("train", "--problem", EXAMPLES / f"{name}.yaml", "--output", "m.safetensors", *quick)[0] == 0
    (point,) = json.loads(fbr("solve", "--model", "m.safetensors", "--json")[1])["points"]
    assert point["value"] == pytest.approx(26.155 if name == "best_of_five" else 2.07034, rel=5e-3)
    assert said in fbr("check", "m.safetensors", "--paths", 256)[1]
    assert fbr("plot", "--model", "m.safetensors", "--output", "plot.png")[0] == 0
