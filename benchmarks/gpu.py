"""`python -m benchmarks.gpu` times a step of the paper's recipe at its full size. It needs neither Ray nor MLflow."""

import multiprocessing
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from threading import Barrier

from benchmarks.timing import Row
from fbr_core.api import start_training
from fbr_core.basics.cgroups import usable_cores
from fbr_core.engine.devices import survey_cuda
from fbr_core.recipes import resolve
from fbr_core.settings import Settings
from study.execution.environment import use_threads

# The paper trains FBR-DGM for 20,000 steps in 846 s, on an A100.
PUBLISHED_MILLISECONDS = 42
SECONDS = 10.0
WARM_STEPS = 5
START_SECONDS = 300


def _step_seconds(settings: Settings, device: str, seconds: float, together: Barrier) -> float:
    """Each step ends by waiting for the card, so the clock is right."""
    use_threads(1)
    try:
        trainer = start_training(settings, 0, device)
        for _ in range(WARM_STEPS):
            trainer.step()
    except BaseException:
        together.abort()
        raise
    together.wait(START_SECONDS)
    start = time.perf_counter()
    while (spent := time.perf_counter() - start) < seconds:
        trainer.step()
    return spent / (trainer.steps - WARM_STEPS)


def step_times(settings: Settings, device: str, counts: list[int], seconds: float = SECONDS) -> Iterator[Row]:
    """With so many trials on the device at once, each in a process of its own."""
    context = multiprocessing.get_context("spawn")
    for count in counts:
        with context.Manager() as manager, ProcessPoolExecutor(count, context) as pool:
            together = manager.Barrier(count)
            runs = [pool.submit(_step_seconds, settings, device, seconds, together) for _ in range(count)]
            failures = [error for run in runs if (error := run.exception()) and str(error)]
            if failures:
                yield f"{count} at once", f"failed: {failures[0]}"
                return
            milliseconds = 1e3 * sum(run.result() for run in runs) / count
        yield f"{count} at once", f"{milliseconds:.1f} ms a step for each, and so {milliseconds / count:.1f} ms in all"


if __name__ == "__main__":
    if fault := survey_cuda().fault:
        print(f"No step was timed, since {fault}. The tests ran on a stand-in.")
    else:
        print(f"A step of FBR-DGM at the paper's size, for which the paper has {PUBLISHED_MILLISECONDS} ms on an A100:")
        for label, figures in step_times(resolve("paper"), "cuda", [n for n in (1, 2, 4, 8) if n <= usable_cores()]):
            print(f"  {label:<12}{figures}", flush=True)
