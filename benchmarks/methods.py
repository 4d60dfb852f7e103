"""What a researcher's method meets: the speed of paths, of scoring and of `fbr try`, and the strength of `lsm`."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch

import fbr_core
from benchmarks.timing import Row, best_times
from fbr_core import baselines
from fbr_core.api import cached_judge, settings_for_methods
from fbr_core.basics.problem import Problem
from search_spaces.loader import problem_path
from study.execution.job import Job, UsersMethod
from study.execution.methods.run import MethodRun
from study.search.records import SeedResult

TRIVIAL_RULE = "def train(problem, seed, options):\n    return {'stop': lambda t, x: x[:, 0] < 80}\n"


def _shipped(name: str) -> Problem:
    return fbr_core.Problem.read(problem_path(Path(name)))


def baseline_result(name: str, problem: Problem, budget: float, seed: int = 0) -> SeedResult:
    """Of a shipped baseline, trained for so long in a process of its own."""
    settings = settings_for_methods(problem, {"checks.seeds": []})
    judge = cached_judge(settings, problem.model_dump_json())
    method = UsersMethod(name, baselines.FILES[name].read_bytes(), {})
    result = MethodRun(Job(0, seed, settings, judge, method=method, seconds=budget), "cpu").advance(1e6).result
    assert result and result.status == "ok"
    return result


def _walk_beside_plain_torch(name: str, count: int, dates: int) -> Row:
    """The plain line gives the states alone. A walk also gives their noise, the discount and the gain."""
    problem = fbr_core.torch_problem(_shipped(name))
    times, states = np.linspace(0, problem.T, dates + 1)[1:], len(problem.names)
    ours, plain = best_times(
        lambda: problem.walk(count, times),
        lambda: 100 * (0.001 + 0.03 * torch.randn(count, dates, states)).cumsum(dim=1).exp(),
    )
    return f"{name}: {count:,} paths on {dates} dates", f"{ours / plain:.2f} times one line of torch ({ours:.3f} s)"


def walk_speed() -> Iterator[Row]:
    for name, count, dates in (("put", 50_000, 50), ("best_of_5", 50_000, 9), ("best_of_100", 5000, 9)):
        yield _walk_beside_plain_torch(name, count, dates)


def lsm_on_the_put() -> Iterator[Row]:
    for budget in (1, 20):
        regrets = [100 * (baseline_result("lsm", _shipped("put"), budget, seed).regret or 0) for seed in range(3)]
        yield f"{budget} s", f"regret {np.mean(regrets):.4f} % (worst of 3 seeds {max(regrets):.4f} %)"


def scoring_time() -> Iterator[Row]:
    """All that a seed takes beyond its training: starting its process, its answers, its errors and its bounds."""
    for name in ("put", "best_of_2", "best_of_20"):
        baseline_result("lsm", _shipped(name), 0.1)  # This makes the judge.
        start = time.perf_counter()
        result = baseline_result("lsm", _shipped(name), 2)
        yield f"lsm on {name}", f"{time.perf_counter() - start - result.train_seconds:.1f} s"


def try_time() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "rule.py").write_text(TRIVIAL_RULE)

        def python(*words: str) -> None:
            subprocess.run([sys.executable, "-c", *words], cwd=folder, check=True, capture_output=True)

        ours, importing = best_times(
            lambda: python("from study.cli import main; main()", "try", "rule.py"), lambda: python("import torch")
        )
    yield "fbr try, a trivial rule on put", f"{ours / importing:.2f} times the import of torch ({ours:.1f} s)"
