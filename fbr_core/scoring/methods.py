"""What passes between a study and a user's method. The method runs in a process of its own, without the judge."""

import time
from collections import Counter
from collections.abc import Callable
from typing import Protocol, TypeVar

from fbr_core.basics.arrays import Array
from fbr_core.settings import Settings

Model = TypeVar("Model")
# From the name of a question and some arrays, to the arrays of the reply. Only such data crosses between processes.
Reply = Callable[[str, list[Array]], list[Array]]
# How often this process has called each of our own solvers. A method that does so is flagged.
SOLVER_CALLS: Counter[str] = Counter()


class Host(Protocol):
    """The study, as a method's problem sees it."""

    def progress(self) -> float | None:
        """The share of the time budget that is spent, or None if there is no budget."""

    def log(self, step: int, values: dict[str, float], answer: object) -> None:
        """`answer` is what the method would return now, or None."""


class NoStudy:
    """The `Host` of a method that runs by itself. Its clock starts at once, and what it logs is dropped."""

    def __init__(self, seconds: float | None, device: str) -> None:
        self._seconds = seconds
        self._clock = time.process_time if device == "cpu" else time.monotonic
        self._start = self._clock()

    def progress(self) -> float | None:
        return (self._clock() - self._start) / self._seconds if self._seconds else None

    def log(self, step: int, values: dict[str, float], answer: object) -> None:
        pass


class MethodKit(Protocol[Model]):
    def problem(self, settings: Settings, seed: int, device: str, host: Host) -> object:
        """In the method's process: what its `train` is given."""

    def reply(self, settings: Settings, returned: object, device: str) -> Reply:
        """In the method's process: what answers for it. Raises `SolverError` if `returned` is no answer."""

    def model(self, settings: Settings, reply: Reply) -> Model:
        """In the judge's process: what is scored."""

    def sample_answers(self, model: Model) -> Array:
        """Its answers at some fixed points, which show whether it has changed."""
