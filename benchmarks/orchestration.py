"""What orchestration costs, in real studies: one of 500 tiny trials, and the main one."""

import csv
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from unittest import mock

import numpy as np
import psutil

from benchmarks.timing import Row
from fbr_core.basics.cgroups import usable_cores
from study.execution.environment import ROOT
from study.search.suggestions import Suggestions
from tests.study.synthetic import simulate_cluster

TRIALS = 500
MAIN_STUDY = [sys.executable, str(ROOT / "study/run.py"), "--search", "fbr_weights"]
TINY = ["optimiser.steps=5", "network.width=6", "network.depth=2", "sampling.interior=64", "checks.seeds=[]"]


def _rows(path: Path) -> list[dict[str, str]]:
    with open(path) as file:
        return list(csv.DictReader(file))


def guided_search() -> Iterator[Row]:
    """On a simulated cluster, against a schedule that never holds a suggestion back."""
    for slots, trials in ((2, 16), (8, 16), (32, 16), (32, 64)):
        with tempfile.TemporaryDirectory() as folder:
            ours = simulate_cluster(Path(folder, "ours"), slots, trials)
            with mock.patch.object(Suggestions, "should_wait", False):
                eager = simulate_cluster(Path(folder, "eager"), slots, trials)
        yield (
            f"{slots} slots, {trials} trials",
            f"{ours.guided} of {ours.suggested} guided, {ours.idle:.0%} idle, {ours.duration / eager.duration:.2f} "
            f"times as long as never waiting, which guides {eager.guided} and is {eager.idle:.0%} idle",
        )


def driver() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        options = ["--trials", str(TRIALS), "--seeds", "1", *(word for change in TINY for word in ("--set", change))]
        command = [*MAIN_STUDY, *options]
        process = psutil.Popen(command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        study, samples = Path(folder) / "runs/fbr_weights", []
        while process.poll() is None:
            if (started := len(list(study.glob("trials/*")))) < TRIALS:
                samples.append((started, sum(process.cpu_times()[:2]), process.memory_info().rss / 2**20))
            time.sleep(0.5)
        rows = len(_rows(study / "results.csv"))
    if rows != TRIALS:
        raise RuntimeError(f"the study gave {rows} rows of {TRIALS}")
    count, cpu, memory = np.array(samples).T
    marks = np.array([100, 200, 300, 400, 490])
    cost = np.diff(np.interp(marks, count, cpu)) / np.diff(marks)
    yield "driver CPU a trial, from trial 100 by hundreds", ", ".join(f"{1e3 * x:.0f}" for x in cost) + " ms"
    yield (
        "driver memory, from trial 100 by hundreds",
        ", ".join(f"{x:.0f}" for x in np.interp(marks, count, memory)) + " MiB",
    )


def watch_study(command: list[str], folder: Path) -> Iterator[Row]:
    """Time, memory and the share of orchestration for a command that runs `fbr_weights` in `folder`."""
    start, process = time.monotonic(), psutil.Popen(command, cwd=folder)
    cpu: dict[int, float] = {}
    workers, peak = set(), 0
    while process.poll() is None:
        memory = 0
        for member in (process, *process.children(recursive=True)):
            with suppress(psutil.Error):
                cpu[member.pid] = sum(member.cpu_times()[:2])
                memory += member.memory_full_info().pss
                if (title := " ".join(member.cmdline())).startswith("ray::") and "Agent" not in title:
                    workers.add(member.pid)
        peak = max(peak, memory)
        time.sleep(3)
    elapsed = time.monotonic() - start
    core_time = elapsed * usable_cores()
    runs = [row for name in ("results.csv", "confirmation.csv") for row in _rows(folder / "runs/fbr_weights" / name)]
    overhead = sum(seconds for pid, seconds in cpu.items() if pid not in workers)
    training = sum(float(row["train_seconds"]) for row in runs)
    yield f"fbr_weights, {len(runs)} runs", f"{elapsed / 60:.1f} min, peak memory {peak / 1e9:.1f} GB"
    yield "CPU of the driver and Ray's services", f"{100 * overhead / core_time:.1f} % of the cores' time"
    yield "inside training steps", f"{100 * training / core_time:.0f} % of the cores' time"


def main_study() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        yield from watch_study(MAIN_STUDY, Path(folder))
