"""Running real studies in their own processes, and reading back what they left."""

import csv
import ipaddress
import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import optuna
import psutil
import yaml
from mlflow import MlflowClient

from study.execution.environment import ROOT
from study.tracking.uri import sqlite_uri

TIMEOUT = 400
TINY = {
    "optimiser.steps": 15,
    "network.width": 6,
    "network.depth": 2,
    "sampling.interior": 128,
    "sampling.initial": 32,
    "sampling.lateral": 8,
    "checks.paths": 20,
    "checks.steps": 10,
    "reference.fd_nodes": 500,
    "reference.fd_steps": 100,
    "reference.gca_paths": 100,
}
# Many cheap steps: long enough to be caught in the middle.
SLOW = {"optimiser.method": "adam", "optimiser.rate": 0.01, "optimiser.steps": 1200, "checks.seeds": []}
RANGE = {"loss.fbr_slope": {"type": "log", "low": 1e-8, "high": 1e-4}}


def set_options(changes):
    return [word for key, value in changes.items() for word in ("--set", f"{key}={value}")]


def write_space(path, changes=None, **space):
    path.write_text(yaml.safe_dump({"seeds": 1, "confirm": False, "set": TINY | (changes or {}), **space}))
    return path


def wait_for(condition, seconds=TIMEOUT):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.05)
    return found


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class Command:
    """A process in a session of its own, so that all that it starts can be found."""

    def __init__(self, words, cwd, env=None):
        self._logs = [Path(cwd) / f"{name}-{time.monotonic_ns()}.log" for name in ("out", "err")]
        with open(self._logs[0], "w") as out, open(self._logs[1], "w") as err:
            self.process = subprocess.Popen(
                [str(word) for word in words],
                cwd=cwd,
                env=os.environ | (env or {}),
                stdout=out,
                stderr=err,
                start_new_session=True,
                # A shell ignores Ctrl-C in its background jobs, and their children inherit that.
                preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
            )

    @property
    def out(self):
        return self._logs[0].read_text()

    @property
    def err(self):
        return self._logs[1].read_text()

    def family(self):
        members = []
        for process in psutil.process_iter():
            with suppress(psutil.Error, ProcessLookupError):
                if os.getsid(process.pid) == self.process.pid and process.status() != psutil.STATUS_ZOMBIE:
                    members.append(process)
        return members

    def trial_workers(self):
        workers = []
        for process in self.family():
            with suppress(psutil.Error):
                workers += [process] if "SeedTrainable" in " ".join(process.cmdline()) else []
        return workers

    def until(self, condition):
        def met():
            found = condition()
            assert found or self.process.poll() is None, self.err
            return found

        return wait_for(met)

    def finish(self, code=0):
        """Wait for the exit code, and for every process that it started to end."""
        try:
            assert self.process.wait(TIMEOUT) == code, self.err
            wait_for(lambda: not self.family(), 20)
        finally:
            self.end()
        return self

    def end(self):
        for process in self.family():
            with suppress(psutil.Error):
                process.kill()


def search(space, *options, cwd, env=None, prefix=()):
    return Command([*prefix, sys.executable, ROOT / "study/run.py", "--search", space, *options], cwd, env)


def tracing(trace):
    if not shutil.which("strace"):
        return []
    strace = [
        "strace",
        "-f",
        "-qq",
        "--seccomp-bpf",
        "-e",
        "trace=connect,bind,sendto,sendmsg,sendmmsg",
        "-s",
        0,
        "-o",
        trace,
    ]
    # Where it can, the study runs with no route out, so that a regression is seen in the trace but reaches nobody.
    isolated = os.geteuid() == 0 and shutil.which("ip")
    return ["unshare", "--net", "sh", "-c", 'ip link set lo up && exec "$@"', "sh", *strace] if isolated else strace


def assert_only_loopback(trace):
    found = re.findall(r'inet_addr\("([^"]+)"|inet_pton\(AF_INET6, "([^"]+)"', trace.read_text())
    addresses = {ipaddress.ip_address((v4 or v6).removeprefix("::ffff:")) for v4, v6 in found}
    assert addresses and not [address for address in addresses if not address.is_loopback]


def rows(folder, name="results.csv"):
    with open(folder / name, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def result_files(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.glob("trials/*/*.result.json")}


def mlflow_runs(folder, uri):
    client, study = MlflowClient(uri), json.loads((folder / "study.json").read_text())
    experiment = client.get_experiment_by_name(study["name"])
    return client.search_runs([experiment.experiment_id], f"tags.`fbr.study` = '{study['id']}'")


def optuna_trials(folder):
    storage = sqlite_uri(folder / "optuna.db")
    return optuna.load_study(study_name=sorted(optuna.get_all_study_names(storage))[-1], storage=storage).trials


def assert_whole(folder, uri, trials, seeds):
    """Every seed once in the results and in MLflow, nothing left open, and no suggestion made twice."""
    expected = [(str(trial), str(seed)) for trial in range(trials) for seed in range(seeds)]
    assert [(row["trial"], row["seed"]) for row in rows(folder)] == expected
    runs = mlflow_runs(folder, uri)
    assert not [run for run in runs if run.info.status == "RUNNING"]
    searched = Counter(run.data.tags["fbr.key"] for run in runs if run.data.tags.get("phase") != "confirmation")
    assert searched == Counter([*map(str, range(trials)), *map("/".join, expected)])
    assert len({run.data.tags["fbr.key"] for run in runs}) == len(runs)
    for run in runs:
        steps = [point.step for point in MlflowClient(uri).get_metric_history(run.info.run_id, "loss/total")]
        assert len(set(steps)) == len(steps)
    configurations = [json.loads(path.read_text()) for path in folder.glob("trials/*/configuration.json")]
    suggested = [str(one["parameters"]) for one in configurations if one["parameters"]]
    told = [trial for trial in optuna_trials(folder) if trial.state.name != "FAIL"]
    assert len(set(suggested)) == len(suggested)
    assert sorted(str(trial.params) for trial in told) == sorted(suggested)
    assert all(trial.state.name == "COMPLETE" for trial in told)
