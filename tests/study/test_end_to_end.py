"""One tiny study through real Ray, Optuna and MLflow, started from another folder, into an awkward path."""

import re
import shutil
import signal
import sys
from itertools import product
from types import SimpleNamespace

import numpy as np
import pytest
from mlflow import MlflowClient

import fbr_core
from study.report.build import write_report
from study.storage.store import Store
from study.tracking.uri import sqlite_uri
from tests.markets import DATA
from tests.study import harness
from tests.study.harness import (
    TINY,
    Command,
    assert_only_loopback,
    assert_whole,
    mlflow_runs,
    optuna_trials,
    rows,
    search,
    set_options,
    tracing,
)

pytestmark = [pytest.mark.xdist_group("end_to_end"), pytest.mark.longest]

OPTIONS = ["--trials", 4, "--seeds", 2, *set_options(TINY)]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    home = tmp_path_factory.mktemp("étude 100% à moi")
    folder = home / ("très long " * 12).strip() / "résultats [1]"
    command = search("fbr_weights", *OPTIONS, "--output", folder, cwd=home, prefix=tracing(home / "trace")).finish()
    return SimpleNamespace(home=home, folder=folder, command=command, uri=sqlite_uri(home / "mlflow.db"))


def test_every_seed_is_stored_once(study):
    assert_whole(study.folder, study.uri, trials=4, seeds=2)
    assert [row["configuration"] for row in rows(study.folder)[:4]] == ["dgm", "dgm", "fbr", "fbr"]
    fresh = rows(study.folder, "confirmation.csv")
    assert len(fresh) == 3 * 4 and not {row["seed"] for row in fresh} & {"0", "1"}


def test_the_stored_error_is_the_models_error_against_the_tree(study):
    row, wealth = rows(study.folder)[1], np.arange(11, 21) / 10
    model = fbr_core.load(study.folder / "models/trial-0000-seed-1.safetensors")
    error = np.abs(model.evaluate(0, wealth).value / fbr_core.solve(method="btm").evaluate(0, wealth).value - 1).mean()
    assert float(row["value_error"]) == pytest.approx(error, rel=1e-9)
    assert model.parameters.equal(fbr_core.train(recipe="quick", seed=1, settings=TINY).parameters)
    assert len(list(study.folder.glob("references/*.json"))) == 1


def test_optuna_is_told_the_mean_over_seeds(study):
    for trial in optuna_trials(study.folder):
        own = [
            float(row["value_error"] or 1)
            for row in rows(study.folder)
            if int(row["trial"]) == trial.user_attrs["trial"]
        ]
        assert trial.value == pytest.approx(np.mean(own))


def test_mlflow_holds_curves_checks_and_models(study):
    client, runs = (
        MlflowClient(study.uri),
        {run.data.tags["fbr.key"]: run for run in mlflow_runs(study.folder, study.uri)},
    )
    parent, child = runs["0"], runs["0/1"]
    assert child.data.tags["mlflow.parentRunId"] == parent.info.run_id and "source" in child.data.tags["code_version"]
    assert (child.data.params["seed"], child.data.params["network.width"]) == ("1", "6")
    terms = ("interior", "initial", "lateral", "fbr_initial", "fbr_lateral", "fbr_slope")
    assert all(len(client.get_metric_history(child.info.run_id, f"loss/{term}")) == 15 for term in terms)
    assert len(client.get_metric_history(child.info.run_id, "value_error")) > 5
    assert child.data.metrics["value_error"] == float(rows(study.folder)[1]["value_error"])
    assert len(client.get_metric_history(child.info.run_id, "curvature_error")) == 15
    assert {"slope_error", "curvature_error", "holding_map_error"} <= parent.data.metrics.keys()
    assert {"holding_error", "boundary_error", "check/corrected/control/standard_error"} <= child.data.metrics.keys()
    (model,) = client.list_artifacts(child.info.run_id, "model")
    assert fbr_core.load(client.download_artifacts(child.info.run_id, model.path)).training.seed == 1
    (report,) = client.search_runs([parent.info.experiment_id], "run_name = 'report'")
    sent = {artifact.path for artifact in client.list_artifacts(report.info.run_id)}
    assert sent == {"report.html", "results.csv", "confirmation.csv", "tables", "figures"}


def test_the_terminal_begins_and_ends_with_the_verdict_and_holds_no_noise(study):
    parts = [r"\A\nFBR with the paper's", "Rank", "closed-form baseline needs no training", "0.064 %"]
    assert re.search(".*".join([*parts, "fbr ui", "in short"]), study.command.out, re.DOTALL)
    assert all(
        line.startswith(("Study ", "Making the judge ", "Training ", "Runs: ", "Checks: "))
        for line in study.command.err.splitlines()
    )


@pytest.mark.skipif(not shutil.which("strace"), reason="needs strace")
def test_only_loopback_is_used(study):
    assert_only_loopback(study.home / "trace")


@pytest.mark.parametrize(
    ("space", "change", "difference"),
    [
        ("fbr_weights", ["--set", "problem.beta=0.08"], "problem.beta is 0.1 there and 0.08 now"),
        ("fbr_weights", ["--recipe", "accurate"], "recipe is quick there and accurate now"),
        ("domain", [], "sampler is tpe there and grid now"),
    ],
)
def test_a_changed_study_is_refused_and_nothing_is_touched(study, fbr, space, change, difference):
    before = (study.folder / "study.json").read_bytes()
    code, _, message = fbr("search", space, *OPTIONS, "--output", study.folder, *change)
    assert code == 2 and difference in message
    assert (study.folder / "study.json").read_bytes() == before


@pytest.mark.slow
def test_extending_and_mending_a_study(study, tmp_path):
    folder = shutil.copytree(study.folder, tmp_path / "copy")
    damaged = ["models/trial-0000-seed-0.safetensors", "trials/0000/seed-1.checks.json", "optuna.db"]
    for path in [*(folder / name for name in damaged), *folder.glob("references/*")]:
        path.write_bytes(path.read_bytes()[:200])
    (folder / "trials/0000/seed-2.checkpoint").write_bytes(b"cut sh")
    before = harness.result_files(folder)
    del before["trials/0000/seed-0.result.json"]
    command = search("fbr_weights", *OPTIONS, "--output", folder, "--trials", 5, "--seeds", 3, cwd=tmp_path).finish()
    assert_whole(folder, sqlite_uri(tmp_path / "mlflow.db"), trials=5, seeds=3)
    assert before.items() <= harness.result_files(folder).items()
    assert "trial-0000-seed-0.safetensors is damaged" in command.err
    for name in damaged[:2]:
        assert (folder / name).read_bytes() == (study.folder / name).read_bytes()
    assert rows(folder)[2]["status"] == "ok"


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium")
@pytest.mark.slow
def test_the_report_and_the_mlflow_ui_in_a_browser(study, tmp_path):
    from playwright.sync_api import expect, sync_playwright

    words = [sys.executable, "-c", "from study.cli import main; main()", "ui", study.folder, "--no-browser"]
    server = Command([*words, "--port", harness.free_port()], tmp_path, {"PYTHONPATH": str(harness.ROOT)})
    with sync_playwright() as playwright:
        flags = ["--host-resolver-rules=MAP * ~NOTFOUND , EXCLUDE 127.0.0.1"]
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=flags)
        page, requests = browser.new_page(viewport={"width": 1500, "height": 1000}), []
        page.set_default_timeout(90_000)
        page.on("request", lambda request: requests.append(request.url))
        write_report(Store(suite := shutil.copytree(DATA / "study-format-5", tmp_path / "suite")))
        for folder, width in product((suite, study.folder), (400, 1280)):
            page.set_viewport_size({"width": width, "height": 1000})
            page.goto((folder / "report.html").as_uri())
            assert page.evaluate("document.documentElement.scrollWidth") == width
            assert set(page.eval_on_selector_all("td span", "all => all.map(e => e.getClientRects().length)")) == {1}
            assert page.eval_on_selector_all("nav a", "all => all.every(e => document.getElementById(e.hash.slice(1)))")
            hidden = page.eval_on_selector_all(".wide", "all => all.map(e => e.scrollWidth - e.clientWidth)")
            assert width == 400 or set(hidden) == {0}
        with page.expect_download() as download:
            page.locator("#item-leaderboard").get_by_role("link", name="LaTeX").click()
        assert download.value.path().read_bytes() == (study.folder / "tables/leaderboard.tex").read_bytes()
        page.set_viewport_size({"width": 1500, "height": 1000})
        assert [url for url in requests if not url.startswith(("data:", "file:"))] == []
        assert page.locator("h2").first.inner_text().startswith("Leaderboard") and "FBR" in page.inner_text(".answer")
        widths = page.eval_on_selector_all("img", "images => images.map(image => image.naturalWidth)")
        assert len(widths) >= 8 and min(widths) > 500
        assert "0.263 ± 0.077" in page.locator("#table1_value tr.published").nth(1).inner_text()

        url = server.until(lambda: server.out.strip())
        assert url.startswith("http://127.0.0.1:")
        page.goto(url)
        for _ in range(2):
            for measure in ("fresh/value_error", "ratio/value_error", "value_error"):
                column = page.locator(f'.ag-row [col-id="metrics.`{measure}`"]').first
                expect(column).to_be_in_viewport(timeout=90_000)
            page.reload()
        board = rows(study.folder, "tables/leaderboard.csv")
        ranked = [row["configuration"] for row in board if row["fresh"] == "True"]
        listed = [page.locator(f'.ag-row[row-index="{i}"] a').first.inner_text() for i in range(3)]
        assert all(name.startswith(label) and "seed" not in name for name, label in zip(listed, ranked, strict=False))
        for name in ("dgm", "fbr"):
            index = page.locator(".ag-row", has=page.get_by_role("link", name=name, exact=True)).get_attribute(
                "row-index"
            )
            page.locator(f'.ag-row[row-index="{index}"] input.ag-checkbox-input').check()
        page.get_by_role("button", name="Compare").click()
        expect(page.get_by_text("Comparing 2 Runs").first).to_be_visible(timeout=90_000)
        expect(page.get_by_text("loss.fbr_slope").first).to_be_attached(timeout=90_000)
    server.process.send_signal(signal.SIGINT)
    server.finish()
