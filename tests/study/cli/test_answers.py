import csv
import json
import re

import numpy as np
import pytest

import fbr_core
from search_spaces.loader import load_problem
from study.execution.environment import ROOT

EXAMPLES = ROOT / "docs/examples"
RETIREMENT = ["--problem", EXAMPLES / "free_borrowing.yaml"]


def test_every_time_is_answered_and_another_repeated_option_is_announced(fbr):
    answer = json.loads(fbr("solve", "--time", 0, "--time", 0.5, "--wealth", 1.3, "--json")[1])
    assert [point["value"] for point in answer["points"]] == pytest.approx([1.11374312, 1.10563947])
    assert [one["time"] for one in answer["boundaries_by_time"]] == [0, 0.5]
    assert "--method is given 2 times" in fbr("solve", "--method", "btm", "--method=fd")[2]


def test_the_version(fbr):
    code, out, _ = fbr("--version")
    assert code == 0 and re.match(r"fbr-dgm \d+\.\d+", out)


@pytest.mark.parametrize("name", ["retirement", "free_borrowing", "three_stocks", "no_deadline"])
@pytest.mark.slow
def test_each_example_solves_and_plots(fbr, tmp_path, name):
    problem = ["--problem", EXAMPLES / f"{name}.yaml"]
    code, out, err = fbr("solve", *problem, "--json")
    answer = json.loads(out)
    assert (code, len(answer["boundaries"])) == (0, 1)
    borrows = any(point["holding"] > 1.000001 * point["wealth"] for point in answer["points"])
    assert [line.startswith("warning: this plan borrows") for line in err.splitlines()] == [True] * borrows
    assert {point["stop"] for point in answer["points"]} == {True, False}
    assert fbr_core.Problem(**answer["problem"]) == load_problem(problem[1])
    assert fbr("plot", *problem, "--output", "plan.svg")[::2] == (0, "")
    assert "Chance of having" in (tmp_path / "plan.svg").read_text()


@pytest.mark.slow
def test_cases_are_tabulated_for_people_spreadsheets_and_programs(fbr):
    words = ["solve", *RETIREMENT, "--vary", "problem.leisure=2,3", "--wealth", 3e5, "--wealth", 2e6]
    cases = json.loads(fbr(*words, "--json")[1])["cases"]
    table = list(csv.DictReader(fbr(*words, "--csv")[1].splitlines()))
    assert [float(row["consumption"]) for row in table] == [p["consumption"] for case in cases for p in case["points"]]
    assert [row["problem.leisure"] for row in table] == ["2.0", "2.0", "3.0", "3.0"]
    assert f"leisure = 3: Retire once wealth reaches {cases[1]['boundaries'][0]:,.0f}." in fbr(*words)[1]
    assert cases[0]["boundaries"] > cases[1]["boundaries"]


def test_each_stock_has_its_column_or_its_row(fbr):
    (row,) = csv.DictReader(
        fbr("solve", "--problem", EXAMPLES / "three_stocks.yaml", "--wealth", 1.1e5, "--csv")[1].splitlines()
    )
    assert float(row["holding growth"]) + float(row["holding value"]) == pytest.approx(float(row["holding"]))
    assert "in stock 7" in fbr("solve", "--set", f"problem.mu={[0.07] * 7}")[1]


@pytest.mark.slow
def test_the_outlook_in_json_and_in_words(fbr):
    words = ["solve", *RETIREMENT, "--wealth", 3e5, "--outlook"]
    (outlook,) = json.loads(fbr(*words, "--json")[1])["outlook"]
    assert f"retired before year 32 is {outlook['stopped_early']:.0%}" in fbr(*words)[1]


def test_a_file_that_is_incomplete_alone_is_completed_by_set(fbr, tmp_path):
    (tmp_path / "part.yaml").write_text("kind: retirement\nT: 10\n")
    assert fbr("solve", "--problem", "part.yaml", "--set", "problem.lifetime=30")[0] == 0


@pytest.mark.filterwarnings("always")
def test_a_poor_model_is_called_off(fbr, poor_model):
    poor_model.save("poor")
    assert "warning: the model is off here" in fbr("solve", "--model", "poor")[2]


@pytest.mark.slow
def test_a_plot_draws_the_solutions_own_numbers(accurate_model):
    plans = {"grid": fbr_core.solve(), "network": accurate_model}
    axes = {axis.get_title("left"): axis for axis in fbr_core.plot(plans, wealth=1.2).axes}
    for plan, edge, holding in zip(
        plans.values(), axes["When to stop"].lines, axes["What to hold now"].lines, strict=True
    ):
        assert edge.get_ydata()[0] == plan.boundaries(0)[0]
        wealth, drawn = holding.get_xydata()[~np.isnan(holding.get_xdata())].T
        assert drawn == pytest.approx(plan.evaluate(0, wealth).holding)
    assert "starting with wealth 1.2" in axes["Chance of having stopped"].get_xlabel()
