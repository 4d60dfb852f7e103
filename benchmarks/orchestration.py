"""What the driver costs, from a real study of 500 tiny trials."""

import csv
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import psutil

from benchmarks.timing import Row
from study.environment import ROOT

TRIALS = 500
TINY = ["optimiser.steps=5", "network.width=6", "network.depth=2", "sampling.interior=64", "checks.seeds=[]"]


def driver() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        options = ["--trials", str(TRIALS), "--seeds", "1", *(word for change in TINY for word in ("--set", change))]
        command = [sys.executable, str(ROOT / "study/run.py"), "--search", "fbr_weights", *options]
        process = psutil.Popen(command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        study, samples = Path(folder) / "runs/fbr_weights", []
        while process.poll() is None:
            if (started := len(list(study.glob("trials/*")))) < TRIALS:
                samples.append((started, sum(process.cpu_times()[:2]), process.memory_info().rss / 2**20))
            time.sleep(0.5)
        with open(study / "results.csv") as file:
            rows = len(list(csv.DictReader(file)))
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
