import json

import pytest

from search_spaces.loader import shipped
from tests.study.harness import TINY, set_options


def test_solve_prints_only_json(fbr, tmp_path):
    (tmp_path / "market.yaml").write_text("utility: non-hara\nbeta: 0.2\n")
    words = ["--problem", "market.yaml", "--set", "problem.beta=10%", "--time", 0.5, "--wealth", 1.3, "--wealth", 2]
    code, out, _ = fbr("solve", *words, "--json")
    waiting, stopped = json.loads(out)["points"]
    expected = {"time": 0.5, "wealth": 1.3, "value": 1.15859346, "dual": 1.924437, "holding": 0.44735, "stop": False}
    assert waiting.pop("holdings") == [waiting["holding"]]
    assert code == 0 and waiting == pytest.approx(expected, rel=1e-4)
    assert stopped["stop"] is True and stopped["holding"] == 0


@pytest.mark.parametrize("method", ["fd", "btm", "gca"])
def test_solve_prints_a_table_at_the_default_wealth(fbr, method):
    code, out, _ = fbr("solve", "--method", method, "--set", "problem.K=100")
    assert code == 0 and out.count("yes") == 5 and "7.2568" in out and "changes at wealth 15" in out


@pytest.mark.slow
def test_train_then_solve_then_check(fbr):
    code, out, err = fbr("train", "--output", "m", "--wealth", 1.2, "--wealth", 3, "--set", "optimiser.steps=25")
    assert code == 0 and "budget" in err and "warning" not in err and "Estimated" in out
    answer = json.loads(fbr("solve", "--model", "m", "--json")[1])
    assert [point["value"] for point in answer["points"]] == pytest.approx([0.93866411, 2 * 2**0.5], rel=1e-5)
    code, _, err = fbr("solve", "--model", "m", "--wealth", 1.1)
    assert code == 2 and "1.2 to 3" in err
    assert fbr("solve", "--model", "m", "--set", "problem.beta=0.1")[0] == 0
    assert "trained with problem.beta = 0.1, not 0.2" in fbr("solve", "--model", "m", "--set", "problem.beta=0.2")[2]
    checked = json.loads(fbr("check", "m", "--paths", 500, "--json")[1])
    assert checked["convex"] and checked["warnings"] == [] and checked["points"][0]["control_check"]["consistent"]
    assert len(checked["points"]) == 10
    assert "lower bound" in fbr("check", "m", "--paths", 100)[1]


def test_a_poor_model_is_saved_with_a_warning_and_a_diverged_one_is_not(fbr, tmp_path):
    code, _, err = fbr("train", "--output", "poor", "--recipe", "quick", *set_options(TINY))
    assert code == 0 and "warning: this model is poor" in err
    code, _, err = fbr("train", "--output", "bad", "--recipe", "paper", *set_options(TINY | {"optimiser.rate": 1e30}))
    assert code == 1 and "optimiser.rate" in err
    assert [path.name for path in tmp_path.iterdir()] == ["poor"]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("solve --set problem.sigma=0", "problem.sigma"),
        ("solve --set problem.gamma=1.5", "problem.gamma"),
        ("solve --set problem.mu=nan", "finite"),
        ("solve --set problem.gamma=3", "write gamma: -2"),
        ("solve --set problem.kind=retirement --set problem.lifetime=5 --set problem.K=1", "K applies"),
        ("solve --set problem.kind=retirement --set problem.lifetime=5 --wealth -2", "future earnings"),
        ("solve --method gca --set problem.gamma=-2", "GCA covers"),
        ("solve --vary problem.beta", "KEY=A,B,C"),
        ("solve --vary problem.bta=1,2", "'problem.beta'"),
        ("solve --vary problem.r=0,0.1 --set problem.r=0", "both"),
        ("solve --csv --json", "leave out --json"),
        ("solve --problem https://example.org/p.yaml", "is a URL"),
        ("plot --output plan.jpg", ".png, .pdf or .svg"),
        ("plot --output plan.png --time 1", "last date"),
        ("plot --output gs://bucket/plan.png", "is a URL"),
        ("market missing.csv --output m.yaml", "missing.csv"),
        ("train --output s3://bucket/x", "is a URL"),
        ("search fbr_weights --output s3://bucket/x", "is a URL"),
        ("search fbr_weights --tracking-uri sqlite:///:memory:", "should name a file"),
        ("search fbr_weights --tracking-uri postgres://host/db", "postgresql"),
        ("solve --drift 0.2", "drift is constant"),
        ("solve --drift high", "--drift: 'high' is not a number"),
        ("ui --tracking-uri databricks", "pages of its own"),
        ("solve --set problem.r=0,05", "comma"),
        ("solve --set problem.r", "KEY=VALUE"),
        ("solve --set problem.r=0 --set problem.r=1", "twice"),
        ("solve --wealth 0.5", "infeasible"),
        ("solve --wealth nan", "finite"),
        ("solve --time 2", "outside [0, T]"),
        ("solve --method tree", "unknown method"),
        ("solve --problem missing.yaml", "missing.yaml"),
        ("solve --model missing", "missing"),
        ("solve --model m --method fd", "not both"),
        ("solve --method gca --set problem.beta=0", "no free boundary"),
        ("train --output .", "cannot write"),
        ("train --output m --recipe acurate", "'accurate'"),
        ("train --output m --seed -1", "seed"),
        ("search", "name a search space"),
        ("search fbr_weight", "'fbr_weights'"),
        ("search fbr_weights --trials 1", "always run"),
        ("search fbr_weights --seeds 0", "seeds"),
        ("search fbr_weights --set problem.sigma=-1", "problem.sigma"),
        ("search fbr_weights --set loss.fbr_slope=1", "clashes"),
        ("search fbr_weights --set optimiser.steps=1e12", "optimiser.steps"),
        ("search fbr_weights --gpus-per-trial -1", "gpus-per-trial"),
        ("search fbr_weights --tracking-uri mlruns", "tracking URI"),
        ("report .", "no study"),
        ("ui", "no MLflow store"),
    ],
)
def test_bad_input_gives_exit_2_one_message_and_no_files(fbr, tmp_path, words, cause):
    code, out, err = fbr(*words.split())
    assert (code, out, err.count("\n")) == (2, "", 1) and cause in err
    assert not list(tmp_path.iterdir())


def test_listing_and_dry_runs_write_nothing(fbr, tmp_path):
    assert all(name in fbr("search", "--list")[1] for name in shipped())
    code, out, _ = fbr("search", "fbr_weights", "--dry-run", "--trials", 5)
    assert code == 0 and "5 configurations x 3 seeds; 45 runs" in out and "Resources" in out and "Estimated time" in out
    assert not list(tmp_path.iterdir())


def test_a_study_does_not_write_over_other_files(fbr, tmp_path):
    (tmp_path / "results.csv").write_text("mine")
    code, _, err = fbr("search", "fbr_weights", "--output", ".")
    assert code == 2 and "results.csv" in err and (tmp_path / "results.csv").read_text() == "mine"


def test_a_missing_database_driver_is_named(fbr):
    code, _, err = fbr("ui", "--tracking-uri", "postgresql+pg8000://me:hunter@127.0.0.1:9/db")
    assert code == 2 and "pg8000 is not installed" in err and "hunter" not in err
