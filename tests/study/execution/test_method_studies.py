"""Whole studies with users' methods, and with early stopping."""

import json
import os
import re
import shutil
import signal

import pytest
from mlflow import MlflowClient

from study.tracking.uri import sqlite_uri
from tests.markets import DATA
from tests.study.harness import ROOT, SLOW, TINY, result_files, rows, search, set_options, write_space
from tests.study.methods import THREE_FILES, write_files

EXAMPLES = ROOT / "docs/examples"
TALKER = """
import pathlib, time

def train(problem, seed, options):
    print("a line")  # Since this names a device, it gets the GPU.
    pathlib.Path("out").mkdir()
    pathlib.Path("out/weights.txt").write_text("1 2 3")
    problem.log(1, **{"loss/": 1.0, "a//b": 2.0})
    while not pathlib.Path(options["gate"]).exists():
        time.sleep(0.05)
    return {"stop": lambda t, x: x[:, 0] < 80}
"""


@pytest.mark.slow
def test_a_suite_with_methods_survives_a_kill(tmp_path):
    (tmp_path / "broken.py").write_text("def train(problem, seed, options):\n    raise KeyError('no luck')\n")
    words = [word for name in ("put", "spread_trade") for word in ("--problem", EXAMPLES / f"{name}.yaml")]
    words += ["--method", f"gated={EXAMPLES / 'gated_network.py'}", "--method", "broken=broken.py"]
    words += ["--trials", 4, "--seeds", 2, *set_options(TINY | {"options.steps": 20})]
    folder, first = tmp_path / "runs/fbr_weights", search("fbr_weights", *words, cwd=tmp_path)
    first.until(lambda: len(result_files(folder)) >= 5)
    os.kill(first.process.pid, signal.SIGKILL)
    first.end()
    before, second = result_files(folder), search("fbr_weights", *words, cwd=tmp_path).finish()
    assert before.items() <= result_files(folder).items()
    assert second.err.count("Traceback") == 1 and "The method broken failed in 4 of its 4 runs" in second.out
    assert re.search(r"gated is [a-z ]+ than dgm over 2 problems: it has .* on 2 seeds", second.out)
    assert "has the lowest regret on" in second.out.splitlines()[-1] and "broken is flagged failed_seeds" in second.out
    assert [row["status"] for row in rows(folder)] == ["ok"] * 12 + ["failed"] * 4
    assert (folder / "figures/error_against_loss.pdf").exists()
    client = MlflowClient(sqlite_uri(tmp_path / "mlflow.db"))
    (seed,) = client.search_runs(["1"], "tags.configuration = 'gated' and tags.problem = 'put' and tags.seed = '1'")
    assert len(client.get_metric_history(seed.info.run_id, "loss")) == 20 and seed.data.params["options.steps"] == "20"
    assert "check/corrected/control/difference" in seed.data.metrics


@pytest.mark.slow
def test_asha_stops_searched_configurations_and_survives_a_kill(tmp_path):
    rates = {"optimiser.rate": {"type": "choice", "values": [1e-2, 8e-3, 1e-5, 1e-6, 1e-7]}}
    changes = {key: value for key, value in SLOW.items() if key not in rates} | {"optimiser.steps": 600}
    fixed, own = {"slow": {"set": {"optimiser.rate": 1e-8}}}, {"problems": [str(EXAMPLES / "put.yaml")]}
    space = write_space(tmp_path / "s.yaml", changes, fixed=fixed, parameters=rates, sampler="grid", asha=True, **own)
    folder, first = tmp_path / "runs/s", search(space, cwd=tmp_path)
    first.until(lambda: len(result_files(folder)) >= 2)
    first.end()
    out, found = search(space, cwd=tmp_path).finish().out, rows(folder)
    assert [(row["status"], row["steps"]) for row in (found[0], *found[3:])] == [
        ("ok", "600"),
        *[("stopped", "60")] * 3,
    ]
    assert "Stopped early, and not ranked" in out and "gave no model" not in out
    assert {"trial 3", "trial 4", "trial 5"} <= {row["Configuration"] for row in rows(folder, "tables/unranked.csv")}
    assert "trial 3" not in {row["Configuration"] for row in rows(folder, "tables/ranking.csv")}


@pytest.mark.slow
def test_a_method_joins_a_finished_study_and_is_seen_live(tmp_path):
    rates = {"optimiser.damping": {"type": "log", "low": 1e-3, "high": 1}}
    own = {"problems": [str(EXAMPLES / "put.yaml")], "confirm": True, "trials": 3, "seconds": 0.5}
    own["objective"] = "value_error"
    space = write_space(tmp_path / "s.yaml", {"checks.seeds": []}, fixed={"dgm": {}}, parameters=rates, **own)
    search(space, cwd=tmp_path).finish()
    folder, client = tmp_path / "runs/s", MlflowClient(sqlite_uri(tmp_path / "mlflow.db"))
    before = result_files(folder)
    (tmp_path / "talker.py").write_text(TALKER)
    options = set_options({"options.gate": tmp_path / "gate", "options.lr@start": 1, "options.bias": "no"})
    declared = {"RAY_OVERRIDE_RESOURCES": json.dumps({"GPU": 1, "CPU": 2})}
    joined = search(space, "--method", "talker=talker.py", *options, cwd=tmp_path, env=declared)
    query = "tags.configuration = 'talker' and metrics.loss = 1 and attributes.status = 'RUNNING'"
    seed, *_ = joined.until(lambda: client.search_runs(["1"], query))
    (tmp_path / "gate").touch()
    out, after = joined.finish().out, result_files(folder)
    assert before.items() <= after.items() and {name[:11] for name in after.keys() - before.keys()} == {"trials/0003"}
    assert "All are ranked by regret, since we have only a rule, and no value from talker" in out
    assert [(row["gpus"], row["value_error"] == "") for row in rows(folder)] == [("", False)] * 3 + [("0", True)]
    assert seed.data.metrics["a/b"] == 2 and seed.data.params["options.lr_start"] == "1"
    assert seed.data.params["options.bias"] == "False" and "network.width" not in seed.data.params
    assert (folder / "trials/0003/seed-0.files/output.txt").read_text() == "a line\n"
    assert [one.path for one in client.list_artifacts(seed.info.run_id, "files/out")] == ["files/out/weights.txt"]
    assert {"boundary_1.pdf", "error_map_1.pdf", "error_against_time.pdf"} <= set(os.listdir(folder / "figures"))


@pytest.mark.slow
def test_a_void_ranking_is_mended_by_the_command_that_made_it(tmp_path):
    folder = shutil.copytree(DATA / "study-format-3-void", tmp_path / "study")
    model = (folder / "models/trial-0000-seed-0.safetensors").read_bytes()
    out = search(folder / "space.yaml", "--method", "payoff=study/payoff.py.txt", "--output", folder, cwd=tmp_path)
    assert "is void" not in out.finish().out and "Scoring 1 stored models anew" in out.err
    dgm, payoff = rows(folder)
    assert (folder / "models/trial-0000-seed-0.safetensors").read_bytes() == model
    assert payoff["bracket_width"] == "" and float(payoff["value_error"]) == pytest.approx(1) != float(
        dgm["value_error"]
    )
    assert [row["Configuration"] for row in rows(folder, "tables/ranking.csv")] == ["dgm", "payoff"]


@pytest.mark.slow
def test_an_edit_to_any_file_of_a_method_is_noticed_and_redo_trains_it_alone(tmp_path, fbr):
    write_files(tmp_path / "code", THREE_FILES)
    words = ["--method", "lsm", "--method", "mine=code/mine.py", "--problem", "put", "--set", "options.steps=1"]
    words += ["--seeds", 1, "--workers", 1]
    assert "Training 1 at a time" in search("compare", *words, cwd=tmp_path).finish().err
    folder = tmp_path / "runs/compare"
    old, before = rows(folder), result_files(folder)
    for name, text in THREE_FILES.items():
        write_files(tmp_path / "code", THREE_FILES | {name: text.replace("80", "90") + "# An edit.\n"})
        code, _, err = fbr("search", "compare", *words)
        assert code == 2 and "--redo mine" in err and result_files(folder) == before
    search("compare", *words, "--redo", "mine", cwd=tmp_path).finish()
    assert rows(folder)[0] == old[0] and float(rows(folder)[1]["regret"]) > float(old[1]["regret"])
    assert rows(folder, "replaced/mine-1/results.csv") == old[1:]
    (seed,) = MlflowClient(sqlite_uri(tmp_path / "mlflow.db")).search_runs(["1"], "run_name LIKE 'mine%seed 0'")
    assert seed.data.metrics["regret"] == float(rows(folder)[1]["regret"])
