"""One seed of one configuration, as a worker runs it. Everything travels in messages: no file system is shared."""

import socket
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fbr_core.api import scoring_of
from fbr_core.basics.errors import InputError, SolverError
from fbr_core.scoring.interface import Reference
from fbr_core.settings import Settings
from search_spaces.space import MEASURES
from study.execution.environment import code_version
from study.search.records import PENALTY, SeedResult

# A curve has 20 points. A long run's has one every 200 steps, and 200 at most.
CURVE_POINTS, CURVE_STEPS, MOST_CURVE_POINTS = 20, 200, 200
# A new point of the curves is reported at once, but no more often than this.
LIVE_SECONDS = 3.0
# Adam's errors swing from step to step, so they are also measured this many times over the last twentieth of a run.
LATE_POINTS = 10
LATE_SHARE = 0.05


@dataclass(frozen=True)
class Job:
    trial: int
    seed: int
    settings: Settings
    reference: Reference
    checkpoint: bytes | None = None
    wants_bracket: bool = False
    # Shares of the steps at which ASHA wants a report.
    rungs: Sequence[float] = ()
    method: "UsersMethod | None" = None


@dataclass(frozen=True)
class UsersMethod:
    """The file's text travels with the job, so that it reaches any worker."""

    path: str
    source: bytes
    options: dict[str, Any]


def rung_step(share: float, settings: Settings) -> int:
    return max(round(share * settings.optimiser.steps), 1)


@dataclass(frozen=True)
class Update:
    """A checkpoint while the run goes on; at its end, a result. `detail` always has the curves so far."""

    share_done: float
    checkpoint: bytes | None = None
    result: SeedResult | None = None
    detail: dict[str, Any] | None = None
    model: bytes | None = None
    share_resumed: float = 0.0


class SeedRun:
    """The trainer gets the settings and the seed. The reference stays here, and only scores what it produces."""

    def __init__(self, job: Job, device: str, gpus: str = "", spread: Any = None) -> None:
        self._scoring, self._spread = scoring_of(job.settings.problem), spread
        self._job, self._device, self._gpus = job, device, gpus
        self._trainer: Any = None
        self._curves: list[dict[str, float]] = []
        self._late: list[dict[str, Any]] = []
        self._seconds, self._resumed_from = 0.0, 0
        options = job.settings.optimiser
        spacing = max(1, round(LATE_SHARE * options.steps / LATE_POINTS))
        earliest = max(options.steps - LATE_POINTS * spacing, (1 - LATE_SHARE) * options.steps)
        self._late_steps = (
            range(options.steps - spacing, int(earliest) - 1, -spacing) if options.method == "adam" else ()
        )

    def _start(self) -> None:
        from fbr_core.api import start_training
        from fbr_core.engine.envelope import CHECKPOINT_FORMAT, unpack

        self._trainer = start_training(self._job.settings, self._job.seed, self._device)
        if self._job.checkpoint:
            try:
                header, state = unpack("checkpoint", CHECKPOINT_FORMAT, self._job.checkpoint, "the checkpoint")
            except InputError:
                return  # Training from the start gives the same weights.
            self._trainer.restore(state)
            self._late = header.get("late", [])
            self._curves, self._seconds, self._resumed_from = header["curves"], header["seconds"], self._trainer.steps

    def advance(self, seconds: float, live: bool = False) -> Update:
        """Train for about this long, and for one step at least. With `live`, a new point of the curves ends it too."""
        from fbr_core.engine.envelope import CHECKPOINT_FORMAT, pack

        try:
            if self._trainer is None:
                self._start()
            trainer, budget, begun = self._trainer, self._job.settings.optimiser.steps, time.monotonic()
            spacing = max(1, budget // MOST_CURVE_POINTS, min(budget // CURVE_POINTS, CURVE_STEPS))
            while not trainer.finished:
                start = time.monotonic()
                trainer.step()
                self._seconds += time.monotonic() - start
                if trainer.finished:
                    break
                at_a_rung = trainer.steps in (rung_step(share, self._job.settings) for share in self._job.rungs)
                if trainer.steps % spacing == 0 or at_a_rung:
                    self._record_curves()
                    seconds = min(seconds, LIVE_SECONDS) if live else seconds
                if trainer.steps in self._late_steps:
                    self._record_late()
                if at_a_rung or time.monotonic() > begun + seconds:
                    header = {"curves": self._curves, "late": self._late, "seconds": self._seconds}
                    checkpoint = pack("checkpoint", CHECKPOINT_FORMAT, header, trainer.state())
                    return Update(
                        trainer.steps / budget,
                        checkpoint,
                        detail={"curves": self._curves, "steps": trainer.steps, "seconds": self._seconds},
                        share_resumed=self._resumed_from / budget,
                    )
            self._record_curves()
            return self._scored(trainer.model(), trainer.stopped_by)
        except (SolverError, InputError) as error:
            return Update(1.0, result=self._result("diverged", message=str(error)), detail={"curves": self._curves})

    def _record_curves(self) -> None:
        point = {"step": self._trainer.steps} | {f"loss/{name}": term for name, term in self._trainer.losses().items()}
        if (reference := self._job.reference).profile:
            point |= self._scoring.quick_errors(self._trainer.model(), reference)
        self._curves.append(point)

    def _record_late(self) -> None:
        if (reference := self._job.reference).profile:
            model = self._trainer.model()
            try:
                self._late.append(self._scoring.all_errors(model, reference)[0])
            except (SolverError, InputError):
                # A network with no answer at some wealth still has derivatives.
                self._late.append(dict.fromkeys(MEASURES, PENALTY) | self._scoring.quick_errors(model, reference))

    def _late_summary(self, final: dict[str, Any]) -> dict[str, list[float]]:
        errors = {name: [one[name] for one in (*self._late, final)] for name in MEASURES if final.get(name) is not None}
        return {name: [float(np.mean(row)), float(np.std(row, ddof=1))] for name, row in errors.items() if len(row) > 1}

    def _scored(self, model: Any, stopped_by: str) -> Update:
        from fbr_core.engine.bracket import one_by_one

        start = time.perf_counter()
        count = len(self._scoring.values(model))
        measures: dict[str, Any] = {"query_seconds": (time.perf_counter() - start) / count}
        detail: dict[str, Any] = {"curves": self._curves}
        if self._job.reference.profile:
            errors, profile = self._scoring.all_errors(model, self._job.reference)
            measures |= errors
            detail |= {"profile": profile} if profile else {}
        measures["late"] = self._late_summary(measures)
        if self._job.wants_bracket:
            # A bracket that says nothing counts like a seed without a model.
            measures["bracket_width"] = min(PENALTY, self._scoring.bracket_width(model, self._spread or one_by_one))
        content = None if self._job.method else model.to_bytes()
        return Update(1.0, None, self._result("ok", stopped_by=stopped_by, **measures), detail, content)

    def _result(self, status: str, **values: Any) -> SeedResult:
        return SeedResult(
            self._job.trial,
            self._job.seed,
            status,
            steps=self._trainer.steps if self._trainer else max((int(one["step"]) for one in self._curves), default=0),
            train_seconds=self._seconds,
            resumed_from_step=self._resumed_from,
            device=self._device,
            gpus=self._gpus,
            node=socket.gethostname(),
            code_version=code_version(),
            **values,
        )
