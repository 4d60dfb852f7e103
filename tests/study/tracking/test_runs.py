"""MLflow as people keep it. The study's folder is the record, so a repeated command heals each of these."""

import json
import logging
import shutil
import socket
import sys
from pathlib import Path

import pytest
from mlflow import MlflowClient, MlflowException
from mlflow.tracking._tracking_service import utils

from study.search.records import SeedResult
from study.search.schedule import Schedule
from study.storage.store import Store
from study.tracking.experiment import VIEW_TAG
from study.tracking.fitting import fitted
from study.tracking.tracker import Tracker
from study.tracking.ui import choose_port
from study.tracking.uri import DATABASES, SERVICES, sqlite_file, sqlite_uri, uri_of_study
from tests.study.harness import RANGE, mlflow_runs
from tests.study.synthetic import drive, open_store

KEYS = ["0", "0/0", "0/1"]


@pytest.fixture(scope="module")
def empty_store(tmp_path_factory):
    path = tmp_path_factory.mktemp("empty") / "mlflow.db"
    MlflowClient(sqlite_uri(path)).search_experiments()
    return path


@pytest.fixture
def project(tmp_path, empty_store):
    (tmp_path / "project").mkdir()
    uri = sqlite_uri(Path(shutil.copy(empty_store, tmp_path / "project")))
    store = open_store(tmp_path / "project/runs/s", uri, seeds=2, fixed={"only": {}})
    for name in ("report.html", "results.csv"):
        (store.folder / name).touch()
    return store, uri, MlflowClient(uri)


def send(store, uri):
    utils._artifact_repos_cache.clear()  # As in a new process.
    tracker = Tracker(store, uri)
    assert tracker.finish()
    tracker.close()
    runs = mlflow_runs(store.folder, uri)
    assert sorted(run.data.tags["fbr.key"] for run in runs) == KEYS
    assert {run.info.status for run in runs} == {"FINISHED"}
    return {run.data.tags["fbr.key"]: run for run in runs}


def finished(project):
    drive(project[0], lambda one, seed: 0.01)
    return project


def test_a_moved_project_is_found_and_its_artifacts_follow(project, tmp_path):
    store, uri, _ = finished(project)
    send(store, uri)
    moved = (tmp_path / "project").rename(tmp_path / "renamed")
    store, uri = Store(moved / "runs/s"), sqlite_uri(moved / "mlflow.db")
    assert uri_of_study(store, None) == uri
    runs = send(store, uri)
    assert not (tmp_path / "project").exists()
    assert len(MlflowClient(uri).list_artifacts(runs["0/1"].info.run_id, "model")) == 1


@pytest.fixture
def warnings_logged(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("study"), "propagate", True)
    return lambda: [record.getMessage() for record in caplog.records if record.name.startswith("study")]


def test_an_artifact_store_that_cannot_be_used_holds_up_nothing(project, warnings_logged, tmp_path):
    store, uri, client = finished(project)
    (tmp_path / "blocked").touch()
    client.create_experiment(store.plan.name, (tmp_path / "blocked/artifacts").as_uri())
    runs = send(store, uri)
    (message,) = warnings_logged()
    assert "cannot take models and reports" in message and runs["0/1"].data.metrics["value_error"] == 0.01
    (tmp_path / "blocked").unlink()
    assert len(client.list_artifacts(send(store, uri)["0/1"].info.run_id, "model")) == 1


def test_s3_without_boto3_is_named_once(project, warnings_logged, monkeypatch):
    store, uri, client = finished(project)
    monkeypatch.setitem(sys.modules, "boto3", None)
    client.create_experiment(store.plan.name, "s3://bucket/artifacts")
    send(store, uri)
    (message,) = warnings_logged()
    assert "boto3 is not installed" in message


def test_a_run_that_the_server_refuses_is_skipped(project, warnings_logged):
    store, uri, client = finished(project)
    tags = {"fbr.study": store.id, "fbr.key": "0/0"}
    run = client.create_run(client.create_experiment(store.plan.name), tags=tags)
    client.log_param(run.info.run_id, "seed", "changed by hand")
    assert Tracker(store, uri).finish()
    statuses = {run.data.tags["fbr.key"]: run.info.status for run in mlflow_runs(store.folder, uri)}
    assert statuses == {"0": "FINISHED", "0/0": "KILLED", "0/1": "FINISHED"} and len(warnings_logged()) == 1


def test_the_seeds_of_a_deleted_parent_get_a_new_one_and_a_restored_one_is_no_double(project):
    store, uri, client = finished(project)
    first = send(store, uri)["0"].info.run_id
    for change in (client.delete_run, client.restore_run):
        change(first)
        runs = send(store, uri)
        assert {runs[key].data.tags["mlflow.parentRunId"] for key in KEYS[1:]} == {runs["0"].info.run_id}


def test_a_deleted_experiments_runs_stay_deleted(project):
    store, uri, client = finished(project)
    experiment = send(store, uri)["0"].info.experiment_id
    other = client.create_run(experiment).info.run_id
    client.delete_run(other)
    client.delete_experiment(experiment)
    send(store, uri)
    assert client.get_run(other).info.lifecycle_stage == "deleted"


def test_curves_grow_and_a_restart_doubles_no_point(project):
    store, uri, client = project
    curves = [{"step": step, "loss/total": 1 / step} for step in (1, 2, 3)]
    for known in (1, 2):
        tracker = Tracker(store := Store(store.folder), uri)
        schedule = Schedule(store, tracker.send)
        schedule.advanced(key := schedule.start_next(), curves[:known])
        assert tracker.finish()
        (seed,) = (run for run in mlflow_runs(store.folder, uri) if "seed" in run.data.tags)
        assert len(client.get_metric_history(seed.info.run_id, "loss/total")) == known and seed.info.status == "KILLED"
        tracker.close()
    schedule.finish(SeedResult(*key, "ok", 0.01, steps=3), {"curves": curves}, b"model")
    drive(store, lambda one, seed: 0.01)
    assert send(store, uri)["0/0"].info.run_id == seed.info.run_id
    assert sorted(point.step for point in client.get_metric_history(seed.info.run_id, "loss/total")) == [1, 2, 3]


def test_a_final_figure_wins_over_an_answer_that_was_logged_at_the_last_step(project):
    store, uri, _ = project
    schedule = Schedule(store, lambda *key: None)
    while key := schedule.start_next():
        schedule.finish(SeedResult(*key, "ok", 0.268, steps=3), {"curves": [{"step": 3, "value_error": 0.414}]}, None)
    assert send(store, uri)["0/0"].data.metrics["value_error"] == 0.268


def test_a_file_whose_name_would_cut_an_address_keeps_the_rest_of_it(project):
    store, uri, client = project
    schedule, files = Schedule(store, lambda *key: None), {"run#1.png": b"1", "run?2.png": b"2"}
    while key := schedule.start_next():
        schedule.finish(SeedResult(*key, "ok", 0.01), {"curves": [], "files": files}, None)
    sent = client.list_artifacts(send(store, uri)["0/0"].info.run_id, "files")
    assert sorted(one.path for one in sent) == ["files/run_1.png", "files/run_2.png"]


def test_the_fresh_seeds_means_and_ratios_stand_beside_those_of_the_search(tmp_path, empty_store):
    uri = sqlite_uri(Path(shutil.copy(empty_store, tmp_path)))
    fixed = {"dgm": {}, "fbr": {"set": {"loss.fbr_lateral": 1}, "against": "dgm"}}
    store = open_store(tmp_path / "s", uri, seeds=1, trials=3, fixed=fixed, parameters=RANGE)
    drive(store, lambda one, seed: 0.01 * (1 if one.name != "fbr" else 1.29 if seed else 2.5))
    assert Tracker(store, uri).finish()
    (fbr,) = (run.data for run in mlflow_runs(store.folder, uri) if run.data.tags["fbr.key"] == "1")
    figures = [fbr.metrics[f"{prefix}value_error"] for prefix in ("", "fresh/", "ratio/")]
    assert figures == pytest.approx([0.025, 0.0129, 1.29])
    assert (fbr.tags["against"], fbr.tags["means"]) == ("dgm", "1 search seed; under fresh/ and ratio/, 2 fresh seeds")


def listed_by_the_view(store, client):
    experiment = client.get_experiment_by_name(store.plan.name)
    runs = client.search_runs([experiment.experiment_id], json.loads(experiment.tags[VIEW_TAG])["searchFilter"])
    return sorted(run.data.tags["fbr.key"] for run in runs if run.info.run_name != "report")


def test_the_view_lists_configurations_and_the_seeds_that_still_train(project):
    store, uri, client = project
    tracker = Tracker(store, uri)
    schedule = Schedule(store, tracker.send)
    schedule.finish(SeedResult(*schedule.start_next(), "ok", 0.01, steps=3), {"curves": []}, b"model")
    schedule.advanced(schedule.start_next(), [])
    assert tracker.finish()
    tracker.close()
    assert listed_by_the_view(store, client) == ["0", "0/1"]


def test_a_server_too_old_for_the_views_filter_lists_every_run(project, monkeypatch):
    store, uri, client = finished(project)
    search_runs = MlflowClient.search_runs

    def old(self, experiments, query, **options):
        if "IS NULL" in query:
            raise MlflowException.invalid_parameter_value("Invalid clause(s) in filter string")
        return search_runs(self, experiments, query, **options)

    monkeypatch.setattr(MlflowClient, "search_runs", old)
    send(store, uri)
    assert listed_by_the_view(store, client) == KEYS


def test_the_schemes_are_mlflows_own():
    assert {*DATABASES, *SERVICES} == set(utils._tracking_store_registry._registry) - {"", "file"}


def test_a_taken_port_is_passed_over(monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        monkeypatch.setattr("study.tracking.ui.USUAL_PORTS", [port])
        assert choose_port(None) not in (0, port)
        with pytest.raises(ValueError, match="in use"):
            choose_port(port)


def test_long_texts_are_cut_between_words_with_a_digest(tmp_path, empty_store):
    uri = sqlite_uri(Path(shutil.copy(empty_store, tmp_path)))
    rows = [[1.0 if i == j else 0.123456789 for j in range(50)] for i in range(50)]
    space = {"description": "word " * 5000, "set": {"problem.correlation": rows, "problem.mu": 0.06}}
    store = open_store(tmp_path / "s", uri, seeds=2, fixed={"only": {}}, **space)
    for name in ("report.html", "results.csv"):
        (store.folder / name).touch()
    drive(store, lambda one, seed: 0.01)
    sent = send(store, uri)["0"].data.params["problem.correlation"]
    assert len(sent) <= 6000 and "0.123456789, ... [cut from 32,200 characters; sha256 " in sent
    assert fitted("x" * 7000 + "a", 6000) != fitted("x" * 7000 + "b", 6000)


@pytest.mark.parametrize("folder", ["why?", "a?b=c", "100%", "a%20b", "x#y"])
def test_any_folder_survives_the_sqlite_uri(tmp_path, folder):
    assert sqlite_file(sqlite_uri(tmp_path / folder / "mlflow.db")) == tmp_path / folder / "mlflow.db"
