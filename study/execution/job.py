"""What passes between the driver and a worker. Everything travels in messages: no file system is shared."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from fbr_core.scoring.interface import Errors, Reference
from fbr_core.settings import Settings
from study.search.records import SeedResult


class Module(NamedTuple):
    path: str
    source: bytes


@dataclass(frozen=True)
class UsersMethod:
    """Its code travels with the job, so that it reaches any worker.

    `modules` has its other files, by their places below the folder that they are imported from. A function from Python
    has a `fingerprint`, and its `source` is that function as Ray serialises it.
    """

    path: str
    source: bytes
    options: dict[str, Any]
    modules: dict[str, Module] = field(default_factory=dict)
    fingerprint: str = ""

    @property
    def asks_for_a_gpu(self) -> bool:
        """Does its code name the problem's device, or CUDA? One that does neither would leave a GPU idle."""
        sources = (self.source, *(one.source for one in self.modules.values()))
        return any(word in source for source in sources for word in (b"device", b"cuda"))


@dataclass(frozen=True)
class Unscored:
    """A seed that has been trained. `late` has the errors at Adam's late steps, and `late_models` those to measure."""

    result: SeedResult
    model: bytes
    curves: list[dict[str, float]]
    late: list[Errors]
    late_models: list[bytes]


@dataclass(frozen=True)
class Job:
    trial: int
    seed: int
    settings: Settings
    reference: Reference
    checkpoint: bytes | None = None
    wants_bracket: bool = False
    # Shares of the training at which ASHA wants a report.
    rungs: Sequence[float] = ()
    method: UsersMethod | None = None
    # The time budget, if there is one.
    seconds: float | None = None
    # Whether the curves also follow the regret, which costs more than the other measures.
    follows_regret: bool = False
    # With this, only the scoring is left to do.
    unscored: Unscored | None = None


@dataclass(frozen=True)
class Update:
    """While the run goes on, perhaps a checkpoint; at its end, a result. `detail` always has the curves so far.

    A run that has a GPU ends with its model `unscored`, so that the next can have the GPU.
    """

    share_done: float
    checkpoint: bytes | None = None
    result: SeedResult | None = None
    detail: dict[str, Any] | None = None
    model: bytes | None = None
    share_resumed: float = 0.0
    unscored: Unscored | None = None
