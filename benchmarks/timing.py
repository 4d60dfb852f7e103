"""Timing that tolerates a noisy machine."""

import time
import tracemalloc
from collections.abc import Callable

Row = tuple[str, str]


def best_times(*contenders: Callable[[], object], repeats: int = 7) -> list[float]:
    """The least of several runs of each, taken in turns after a warm-up, so that all meet the same conditions."""
    times = []
    for _ in range(repeats + 1):
        times.append([seconds(contender) for contender in contenders])
    return [min(column) for column in zip(*times[1:], strict=True)]


def seconds(function: Callable[[], object]) -> float:
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def peak_bytes(function: Callable[[], object]) -> int:
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak
