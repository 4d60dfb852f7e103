"""What goes wrong in real studies, with real processes."""

import http.client
import json
import os
import random
import signal
import sys
import threading
import time
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import psutil
import pytest
import torch
from mlflow import MlflowClient

import fbr_core
from study.execution.tuning import ROUND_TRIALS
from study.search.schedule import MAX_ATTEMPTS
from study.tracking.uri import sqlite_file, sqlite_uri
from tests.study.harness import (
    RANGE,
    SLOW,
    TINY,
    Command,
    assert_whole,
    free_port,
    mlflow_runs,
    optuna_trials,
    result_files,
    rows,
    search,
    wait_for,
    write_space,
)

OFTEN = {"FBR_CHECKPOINT_SECONDS": "0.3"}


def kill(processes):
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.kill()


def changed_since(moment, paths):
    with suppress(FileNotFoundError):
        return any(path.stat().st_mtime > moment for path in paths)


@pytest.mark.slow
def test_a_killed_or_interrupted_driver_resumes_and_keeps_out_a_second(tmp_path, fbr):
    space, folder = write_space(tmp_path / "s.yaml", SLOW, trials=4, seeds=2, parameters=RANGE), tmp_path / "runs/s"
    first = search(space, cwd=tmp_path, env=OFTEN)
    first.until(lambda: (folder / "study.json").exists())
    code, _, message = fbr("search", space)
    assert code == 2 and f"in use by process {first.process.pid}" in message
    first.until(lambda: result_files(folder))
    first.process.kill()
    first.finish(-signal.SIGKILL)
    finished = result_files(folder)

    second = search(space, cwd=tmp_path, env=OFTEN)
    second.until(lambda: len(result_files(folder)) > len(finished))
    os.killpg(second.process.pid, signal.SIGINT)
    assert "same command resumes" in second.finish(130).err and "Traceback" not in second.err
    finished = result_files(folder) | finished
    assert len(finished) < 8
    assert "RUNNING" not in {run.info.status for run in mlflow_runs(folder, sqlite_uri(tmp_path / "mlflow.db"))}

    search(space, cwd=tmp_path).finish()
    assert finished.items() <= result_files(folder).items()
    assert_whole(folder, sqlite_uri(tmp_path / "mlflow.db"), trials=4, seeds=2)


@pytest.mark.slow
@pytest.mark.thorough
def test_kills_at_random_moments_lose_nothing(tmp_path):
    """Each run extends the study, so that kills meet every stage, from the first start to the last report."""
    changes = SLOW | {"optimiser.steps": 400, "checks.seeds": [60]}
    space, folder = write_space(tmp_path / "s.yaml", changes, seeds=2, parameters=RANGE), tmp_path / "runs/s"
    chance, finished, kills, trials = random.Random(0), {}, 0, 1
    # The first change to these files marks a stage, and the kill follows it by up to so many seconds.
    stages = [("study.json", 10), ("trials/*/*.checkpoint", 1), ("trials/*/*.result.json", 1)]
    stages += [("trials/*/*.checks.json", 0.3), ("results.csv", 2)]
    while kills < len(stages):
        (pattern, longest), ending = stages[kills], chance.choice(["kill", "kill", "ctrl-c"])
        started, trials = time.time(), trials + 1
        command = search(space, "--trials", trials, cwd=tmp_path, env=OFTEN)
        while command.process.poll() is None and not changed_since(started, folder.glob(pattern)):
            time.sleep(0.02)
        time.sleep(chance.uniform(0, longest))
        if command.process.poll() is None:
            command.process.kill() if ending == "kill" else os.killpg(command.process.pid, signal.SIGINT)
        code = command.process.wait(60)
        assert code in (0, 130, -signal.SIGKILL, -signal.SIGINT), command.err
        kills += code != 0
        command.finish(code)
        assert finished.items() <= result_files(folder).items()
        finished = result_files(folder)
    search(space, "--trials", trials, cwd=tmp_path).finish()
    assert finished and finished.items() <= result_files(folder).items()
    assert_whole(folder, sqlite_uri(tmp_path / "mlflow.db"), trials, seeds=2)
    unbroken = search(space, "--trials", 1, "--output", "unbroken", cwd=tmp_path).finish()
    assert "Rank" in unbroken.out
    for model in (tmp_path / "unbroken/models").iterdir():
        assert model.read_bytes() == (folder / "models" / model.name).read_bytes()


def growing_runs(folder, uri):
    with suppress(AttributeError):  # The experiment is not there yet.
        if sqlite_file(uri).exists():
            return [run for run in mlflow_runs(folder, uri) if "loss/total" in run.data.metrics]


@pytest.mark.slow
def test_a_seed_is_live_in_mlflow_and_outlives_its_worker_with_the_same_weights(tmp_path):
    changes = SLOW | {"optimiser.steps": 4000}
    space, folder = write_space(tmp_path / "s.yaml", changes, fixed={"only": {}}), tmp_path / "runs/s"
    command = search(space, cwd=tmp_path, env=OFTEN)
    command.until(lambda: list(folder.glob("trials/*/*.checkpoint")))
    uri = sqlite_uri(tmp_path / "mlflow.db")
    (live,) = command.until(lambda: growing_runs(folder, uri))
    assert live.info.status == "RUNNING" and not result_files(folder)
    kill(command.trial_workers())
    command.finish()
    assert_whole(folder, uri, trials=1, seeds=1)
    assert len(MlflowClient(uri).get_metric_history(live.info.run_id, "loss/total")) == 20
    (row,) = rows(folder)
    assert (row["status"], row["attempts"]) == ("ok", "2") and int(row["resumed_from_step"]) > 0
    unbroken = fbr_core.train(recipe="quick", settings=TINY | changes)
    assert fbr_core.load(folder / "models/trial-0000-seed-0.safetensors").parameters.equal(unbroken.parameters)
    assert not list(folder.glob("trials/*/*.checkpoint"))


@pytest.mark.slow
@pytest.mark.thorough
def test_retries_are_bounded(tmp_path):
    command = search(write_space(tmp_path / "s.yaml", SLOW, fixed={"only": {}}), cwd=tmp_path)
    wait_for(lambda: kill(command.trial_workers()) or command.process.poll() is not None)
    assert "worker or node died" in command.finish(1).err
    assert [(row["status"], row["attempts"]) for row in rows(tmp_path / "runs/s")] == [("failed", str(MAX_ATTEMPTS))]


@pytest.mark.slow
@pytest.mark.thorough
def test_two_studies_start_together_and_count_their_diverged_seeds(tmp_path):
    changes, uri = {"optimiser.method": "adam", "optimiser.steps": 300}, sqlite_uri(tmp_path / "mlflow.db")
    spaces = [
        write_space(
            tmp_path / f"{name}.yaml",
            changes,
            sampler="grid",
            parameters={"optimiser.rate": {"type": "choice", "values": rates}},
        )
        for name, rates in (("some", [1e200, 0.01]), ("all", [1e200]))
    ]
    some, every = (search(space, cwd=tmp_path) for space in spaces)
    assert "1 of 2 runs gave no model" in some.finish().out
    assert "Hint: lower optimiser.rate" in every.finish(1).err
    assert [row["status"] for row in rows(tmp_path / "runs/some")] == ["diverged", "ok"]
    assert optuna_trials(tmp_path / "runs/some")[0].value == 1
    assert {run.info.status for run in mlflow_runs(tmp_path / "runs/all", uri) if "seed" in run.data.tags} == {"FAILED"}
    assert_whole(tmp_path / "runs/some", uri, trials=2, seeds=1)
    assert_whole(tmp_path / "runs/all", uri, trials=1, seeds=1)


class FlakyProxy(BaseHTTPRequestHandler):
    """Answers 500 while `broken`. After that it loses the answer to the first of each kind of write."""

    def forward(self):
        body, server = self.rfile.read(int(self.headers.get("Content-Length", 0))), self.server
        status, answer = 500, b"{}"
        if not server.broken:
            upstream = http.client.HTTPConnection("127.0.0.1", server.upstream)
            upstream.request(self.command, self.path, body, {"Content-Type": self.headers.get("Content-Type", "")})
            response = upstream.getresponse()
            if self.path.endswith(("runs/create", "log-batch")) and self.path not in server.lost:
                server.lost.add(self.path)
            else:
                status, answer = response.status, response.read()
        self.send_response(status)
        self.send_header("Content-Length", str(len(answer)))
        self.end_headers()
        self.wfile.write(answer)

    do_GET = do_POST = do_PUT = forward

    def log_message(self, *_):
        pass


@pytest.mark.slow
def test_records_reach_a_remote_server_that_was_down_and_then_failed(tmp_path):
    space, folder = write_space(tmp_path / "s.yaml", trials=2, parameters=RANGE), tmp_path / "runs/s"
    port, upstream = free_port(), free_port()
    uri = f"http://127.0.0.1:{port}"
    options = ["--host", "127.0.0.1", "--port", upstream, "--workers", 1, "--backend-store-uri", "sqlite:///server.db"]
    server = Command(
        [sys.executable, "-m", "mlflow", "server", *options], tmp_path, {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    )
    down = search(space, "--tracking-uri", uri, cwd=tmp_path).finish()
    assert "the same command sends the rest" in down.err and len(rows(folder)) == 2

    server.until(lambda: "startup complete" in server.err + server.out)
    with ThreadingHTTPServer(("127.0.0.1", port), FlakyProxy) as proxy:
        proxy.broken, proxy.upstream, proxy.lost = True, upstream, set()
        threading.Thread(target=proxy.serve_forever, daemon=True).start()
        failing = search(space, cwd=tmp_path, env={"MLFLOW_TRACKING_URI": uri})
        failing.until(lambda: "its records will follow" in failing.err)
        proxy.broken = False
        assert "still fails" not in failing.finish().err and len(proxy.lost) == 2
        proxy.shutdown()
    assert_whole(folder, f"http://127.0.0.1:{upstream}", trials=2, seeds=1)
    assert not (tmp_path / "mlflow.db").exists()


@pytest.mark.slow
@pytest.mark.thorough
def test_trials_share_declared_gpus(tmp_path):
    space, declared = write_space(tmp_path / "s.yaml", trials=2, parameters=RANGE), json.dumps({"GPU": 1, "CPU": 2})
    command = search(space, "--gpus-per-trial", 0.5, cwd=tmp_path, env={"RAY_OVERRIDE_RESOURCES": declared}).finish()
    assert "Training 2 at a time, with 0.5 GPU each" in command.err
    assert torch.cuda.is_available() or command.err.count("use the CPU") == 1
    assert [row["gpus"] for row in rows(tmp_path / "runs/s")] == ["0", "0"]


@pytest.mark.slow
def test_a_study_that_can_never_get_a_gpu_fails_at_once(tmp_path):
    command = search("fbr_weights", "--gpus-per-trial", 1, cwd=tmp_path, env={"RAY_OVERRIDE_RESOURCES": '{"GPU": 0}'})
    assert "no node that this cluster has or can start" in command.finish(2).err


@pytest.mark.slow
@pytest.mark.thorough
def test_a_study_longer_than_one_round_of_tune_is_whole(tmp_path):
    count, one_cpu = ROUND_TRIALS + 3, {"RAY_OVERRIDE_RESOURCES": '{"CPU": 1}'}
    space = write_space(tmp_path / "s.yaml", {"checks.seeds": []}, trials=count, parameters=RANGE)
    assert "Training 1 at a time" in search(space, cwd=tmp_path, env=one_cpu).finish().err
    assert_whole(tmp_path / "runs/s", sqlite_uri(tmp_path / "mlflow.db"), trials=count, seeds=1)


@pytest.mark.slow
def test_an_address_with_no_cluster_is_refused(tmp_path):
    assert (
        "no Ray answers" in search("fbr_weights", "--address", f"127.0.0.1:{free_port()}", cwd=tmp_path).finish(2).err
    )
