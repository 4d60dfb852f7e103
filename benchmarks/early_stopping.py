"""What early stopping saves, and what it loses: the same Adam study with ASHA and without."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from benchmarks.timing import Row
from study.execution.environment import ROOT
from study.search.ranking import winner
from study.search.records import Configuration
from study.search.statistics import paired_ratio
from study.storage.store import Store

RANGES = [
    ("optimiser.rate", {"type": "log", "low": 1e-4, "high": 3e-2}),
    ("network.width", {"type": "integer", "low": 8, "high": 48}),
    ("network.depth", {"type": "integer", "low": 1, "high": 4}),
]
# Random suggestions do not depend on results, so both searches of a repeat meet the same candidates.
SPACE = {
    "problems": [str(ROOT / "docs/examples/put.yaml")],
    "sampler": "random",
    "trials": 20,
    "seeds": 3,
    "set": {
        "optimiser.method": "adam",
        "optimiser.steps": 800,
        "optimiser.halve_every": 200,
        "sampling.interior": 128,
        "sampling.initial": 48,
        "sampling.lateral": 24,
        "sampling.resample_every": 20,
        "checks.seeds": [],
    },
}


def _search(folder: Path, space: dict[str, Any]) -> tuple[Store, Configuration]:
    """The finished study and its winner."""
    folder.mkdir()
    (folder / "adam.yaml").write_text(yaml.safe_dump(space, sort_keys=False))
    command = [sys.executable, str(ROOT / "study/run.py"), "--search", "adam.yaml"]
    subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
    store = Store(folder / "runs/adam")
    if (best := winner(store)) is None:
        raise RuntimeError("no configuration gave a model")
    return store, best


def _steps(store: Store) -> int:
    """Of every run, the winner's fresh seeds too."""
    return sum(result.steps for result in store.results.values())


def _fresh_errors(store: Store, best: Configuration) -> list[float]:
    return [one.counted("value_error") or 0.0 for one in store.seed_results(best.trial, store.plan.fresh_seeds)]


def early_stopping() -> Iterator[Row]:
    """Each repeat lists the ranges in another order, which gives it other candidates."""
    for repeat in range(len(RANGES)):
        space = SPACE | {"parameters": dict(RANGES[repeat:] + RANGES[:repeat])}
        with tempfile.TemporaryDirectory() as folder:
            full, best = _search(Path(folder, "full"), space)
            short, chosen = _search(Path(folder, "asha"), space | {"asha": True})
        ratio = paired_ratio(_fresh_errors(short, chosen), _fresh_errors(full, best))
        outcome = (
            "the same winner"
            if chosen.parameters == best.parameters
            else f"another winner, with {ratio.ratio:.2f} [{ratio.low:.2f}, {ratio.high:.2f}] times the value error"
        )
        stopped = sum(one.stopped for one in short.configurations)
        yield f"repeat {repeat + 1}", f"{stopped} stopped, {_steps(short) / _steps(full):.0%} of the steps, {outcome}"
