import csv
import io
import json
import shutil
from dataclasses import asdict

import pytest

import fbr_core
from fbr_core.portfolio.checks.errors import profile, reference_profile, score
from fbr_core.scoring.interface import Reference
from study.execution.job import Job
from study.execution.trial import SeedRun
from study.report.build import write_report
from study.search.schedule import Schedule
from study.storage.references import ReferenceCache
from study.storage.rows import results_csv, to_csv
from study.storage.store import Store
from tests.markets import DATA
from tests.study.harness import TINY, result_files, rows
from tests.study.synthetic import drive, open_store

NAMES = ["=1+1<script>alert(1)</script>", "_$\\frac{$ & 100% [b]#{{7*7}}"]


@pytest.mark.slow
def test_names_stay_text_in_every_format(tmp_path, fbr):
    fixed = {NAMES[0]: {}, NAMES[1]: {"set": {"loss.fbr_slope": 1e-6}, "against": NAMES[0]}}
    store = open_store(tmp_path, seeds=2, set=TINY | {"problem.beta": 0.12}, fixed=fixed, description="<img src=x>")
    schedule = Schedule(store, lambda trial, seed: None)
    while key := schedule.start_next():
        settings = store.configurations[key[0]].settings
        update = SeedRun(
            Job(*key, settings, ReferenceCache(tmp_path, store.plan.is_judged).get(settings)), "cpu"
        ).advance(1e9)
        schedule.finish(update.result, update.detail, update.model)
    code, out, _ = fbr("report", tmp_path)
    assert code == 0 and all(name in out for name in NAMES)
    page = (tmp_path / "report.html").read_text()
    assert "<script" not in page and "<img src=x" not in page and "&lt;script&gt;" in page and "{{7*7}}" in page
    assert "published in the paper" not in page  # This is not the paper's market.
    assert (
        rows(tmp_path)[0]["configuration"] == rows(tmp_path, "tables/comparisons.csv")[0]["Against"] == f"'{NAMES[0]}"
    )
    assert r"\_\$\textbackslash{}frac\{\$ \& 100\% {[}b{]}\#" in (tmp_path / "tables/ranking.tex").read_text()
    assert (tmp_path / "figures/figure1_value.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.slow
def test_a_stored_study_opens_whole(tmp_path, version):
    folder = shutil.copytree(DATA / f"study-format-{version}", tmp_path / "study")
    stored = rows(folder)
    store = Store(folder)
    write_report(store)
    assert [{key: row[key] for key in stored[0]} for row in rows(folder)] == stored
    model = fbr_core.load(store.model_path(0, 0))
    measured = score(profile(model, model.settings), reference_profile(model.settings))
    for name in ("slope_error", "curvature_error", "holding_map_error"):
        assert float(rows(folder)[0][name]) == pytest.approx(measured[name])
    assert result_files(folder) == result_files(DATA / f"study-format-{version}")
    assert "Table 3" in (folder / "report.html").read_text()
    assert all(fbr_core.load(store.model_path(*key)).training.seed == key[1] for key in store.results)
    assert Schedule(Store.for_plan(folder, store.plan, store.tracking_uri), lambda trial, seed: None).finished


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_stored_checkpoint_is_taken_up(version):
    store = Store(DATA / f"study-format-{min(version, 2)}")
    settings = store.configurations[0].settings
    reference = Reference(asdict(reference_profile(settings)))
    job = Job(0, 0, settings, reference, (DATA / f"checkpoint-format-{version}.safetensors").read_bytes())
    result = SeedRun(job, "cpu").advance(1e9).result
    assert (result.status, result.resumed_from_step, result.steps) == ("ok", 1, settings.optimiser.steps)


def test_a_study_with_bounds_and_flags_opens_whole_and_only_its_failed_seed_runs_again(tmp_path):
    store = Store(folder := shutil.copytree(DATA / "study-format-5", tmp_path / "study"))
    stored, found = rows(folder), csv.DictReader(io.StringIO(results_csv(store, store.plan.search_seeds)))
    assert [{key: row[key] for key in stored[0]} for row in found] == stored
    failed = [key for key, result in store.results.items() if result.status == "failed"]
    assert drive(Store.for_plan(folder, store.plan, store.tracking_uri), lambda one, seed: 0.01) == failed != []


def test_a_newer_or_damaged_study_is_refused_by_name(tmp_path, fbr):
    for content, cause in ((json.dumps({"format": 99}), "upgrade"), ('{"form', "study.json is damaged")):
        (tmp_path / "study.json").write_text(content)
        code, _, err = fbr("report", tmp_path)
        assert code == 2 and cause in err


def test_a_negative_number_stays_a_number_in_a_csv_file():
    assert to_csv(["-0.05", "-", "-1e-05", "-1+1"], []) == "-0.05,-,-1e-05,'-1+1\n"
