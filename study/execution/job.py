"""What passes between the driver and a worker. Everything travels in messages: no file system is shared."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from fbr_core.scoring.interface import Reference
from fbr_core.settings import Settings
from study.search.records import SeedResult


@dataclass(frozen=True)
class UsersMethod:
    """The file's text travels with the job, so that it reaches any worker."""

    path: str
    source: bytes
    options: dict[str, Any]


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


@dataclass(frozen=True)
class Update:
    """While the run goes on, perhaps a checkpoint; at its end, a result. `detail` always has the curves so far."""

    share_done: float
    checkpoint: bytes | None = None
    result: SeedResult | None = None
    detail: dict[str, Any] | None = None
    model: bytes | None = None
    share_resumed: float = 0.0
