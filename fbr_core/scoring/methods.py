"""What passes between a study and a user's method. The method runs in a process of its own, without the judge."""

from collections.abc import Callable
from typing import Protocol, TypeVar

from fbr_core.basics.arrays import Array
from fbr_core.settings import Settings

Model = TypeVar("Model")
# From the name of a question and some arrays, to the arrays of the reply. Only such data crosses between processes.
Reply = Callable[[str, list[Array]], list[Array]]


class Host(Protocol):
    """The study, as a method's problem sees it."""

    def progress(self) -> float | None:
        """The share of the time budget that is spent, or None if there is no budget."""

    def log(self, step: int, values: dict[str, float], answer: object) -> None:
        """`answer` is what the method would return now, or None."""


class MethodKit(Protocol[Model]):
    def problem(self, settings: Settings, seed: int, device: str, host: Host) -> object:
        """In the method's process: what its `train` is given."""

    def reply(self, settings: Settings, returned: object, device: str) -> Reply:
        """In the method's process: what answers for it. Raises `SolverError` if `returned` is no answer."""

    def model(self, settings: Settings, reply: Reply) -> Model:
        """In the judge's process: what is scored."""

    def sample_answers(self, model: Model) -> Array:
        """Its answers at some fixed points, which show whether it has changed."""
