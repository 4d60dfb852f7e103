"""What a method's problem reports to: a clock for its budget, its curves, and its answers along the way."""

import os
import random
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

# Scoring takes time, so after so many answers, one is scored only once training has run so much longer.
FIRST_ANSWERS = 20
GROWTH = 1.25


@contextmanager
def _same_random_numbers(device: str) -> Iterator[None]:
    """Being scored must not change what the method draws next. Left to itself, `fork_rng` would start CUDA."""
    plain, of_numpy = random.getstate(), np.random.get_state()
    with torch.random.fork_rng(devices=[] if device == "cpu" else [0]):
        yield
    random.setstate(plain)
    np.random.set_state(of_numpy)


class MethodHost(ABC):
    def __init__(self, seconds: float | None, device: str) -> None:
        self.device = device
        self._seconds = seconds
        self._zero = 0.0
        self._scored_at: list[float] = []

    @abstractmethod
    def _record(self, step: int, values: dict[str, float]) -> None: ...

    @abstractmethod
    def _score(self, step: int, answer: object) -> None: ...

    def clock(self) -> float:
        """CPU time, with that of the children that have ended; or on a GPU, the time of day."""
        return time.process_time() + sum(os.times()[2:4]) if self.device == "cpu" else time.monotonic()

    def start_the_clock(self) -> None:
        self._zero = self.clock()

    def spent(self) -> float:
        return self.clock() - self._zero

    def progress(self) -> float | None:
        return self.spent() / self._seconds if self._seconds else None

    def log(self, step: int, values: dict[str, float], answer: object) -> None:
        self._record(step, values)
        spent = self.spent()
        if answer is not None and (len(self._scored_at) < FIRST_ANSWERS or spent > GROWTH * self._scored_at[-1]):
            self._scored_at.append(spent)
            with _same_random_numbers(self.device):
                self._score(step, answer)
            self._zero = self.clock() - spent
