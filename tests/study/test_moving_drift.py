"""The commands and a study, on a problem that no grid can solve."""

import json
import re
import shlex

import pytest

from study.tracking.uri import sqlite_uri
from tests.study.cli.test_market import PLAIN
from tests.study.harness import assert_whole, optuna_trials, rows, search, write_space

MARKET = {"problem.mu": [0.09, 0.08], "problem.mu_uncertainty": [0.03, 0.012], "wealth": [1.2, 1.6]}
QUICKLY = ["--set", "optimiser.steps=15", "--set", "sampling.interior=500", "--set", "checks.bracket_paths=128"]


@pytest.mark.slow
def test_solve_gives_the_command_to_train_and_the_model_answers_checks_and_plots(fbr, tmp_path):
    problem = ["--set", "problem.mu=[0.09, 0.08]", "--set", "problem.mu_uncertainty=[0.03, 0.012]"]
    code, _, err = fbr("solve", *problem, "--wealth", 1.2, "--wealth", 1.6)
    assert code == 2
    code, out, _ = fbr(*shlex.split(re.search("`fbr (train .*?)`", err)[1]), *QUICKLY)
    assert code == 0 and "The bracket, in which the true value should lie" in out
    model = ["--model", "model.safetensors", "--time", 0.5]
    usual, higher = (
        json.loads(fbr("solve", *model, *more, "--json")[1])["points"][0] for more in ([], ["--drift", "9.2%,0.08"])
    )
    assert higher["holdings"][0] > usual["holdings"][0] and usual["hedge"] == sum(usual["hedges"]) > 0
    assert "of which hedge" in fbr("solve", *model)[1]
    assert "plausibly reach" in fbr("solve", *model, "--drift", "0.2,0.08")[2]
    point = json.loads(fbr("check", "model.safetensors", "--paths", 0, "--json")[1])["points"][0]
    assert point["value_low"] < point["value"] < point["value_high"]
    assert fbr("plot", *model, "--output", "plan.svg")[0] == 0
    assert "hedge against the drift" in (tmp_path / "plan.svg").read_text()


def test_a_market_can_be_marked_as_estimated(fbr, tmp_path):
    (tmp_path / "prices.csv").write_text(PLAIN)
    assert fbr("market", "prices.csv", "--learn", "--output", "market.yaml")[0] == 0
    assert "mu_history: 1.136" in (tmp_path / "market.yaml").read_text()


@pytest.mark.slow
@pytest.mark.thorough
def test_without_a_reference_a_study_minimises_the_bracket(tmp_path):
    widths = {"network.width": {"type": "choice", "values": [3, 6]}}
    changes = MARKET | {"checks.bracket_paths": 64, "checks.seeds": [60], "optimiser.bracket": 0}
    space = write_space(tmp_path / "s.yaml", changes, recipe="accurate", sampler="grid", parameters=widths)
    command, folder = search(space, cwd=tmp_path).finish(), tmp_path / "runs/s"
    assert_whole(folder, sqlite_uri(tmp_path / "mlflow.db"), trials=2, seeds=1)
    assert [trial.value for trial in optuna_trials(folder)] == [float(row["bracket_width"]) for row in rows(folder)]
    assert not rows(folder)[0]["value_error"] and rows(folder)[0]["control_check_difference"]
    assert "has the lowest bracket width" in command.out and "<img" in (folder / "report.html").read_text()
