"""One seed of one of our own networks, as a worker runs it."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from fbr_core.api import model_from_bytes, scoring_of, start_training
from fbr_core.basics.errors import InputError, ShortOfMemoryError, SolverError
from fbr_core.engine.bracket import Spread, one_by_one
from fbr_core.scoring.interface import Errors
from fbr_core.settings import OptimiserSettings, Settings
from search_spaces.space import MEASURES
from study.execution.job import Job, Unscored, Update
from study.execution.milestones import milestones, passes
from study.execution.scores import judged, query_seconds, seed_result
from study.search.records import CLOCK, PENALTY, SeedResult

if TYPE_CHECKING:
    from fbr_core.engine.training import Trainer

# A new point of the curves is reported at once, but no more often than this.
LIVE_SECONDS = 3.0
# The regret is followed at every so many points of the curves.
REGRET_EVERY = 4
WARM_UP_POINTS = 64
# The kinds of training whose kernels this process has compiled or loaded.
_warm: set[tuple[object, ...]] = set()


def _warm_up(settings: Settings, device: str) -> None:
    """A step of another trainer, on a few points, so that compiling is off the clock and all real work is on it."""
    kind = settings.problem, settings.network, settings.optimiser.method
    if kind in _warm:
        return
    _warm.add(kind)
    with suppress(SolverError):  # The real trainer will meet any fault that matters.
        trainer = start_training(settings.replace({"sampling.interior": WARM_UP_POINTS}), 0, device)
        if not trainer.finished:
            trainer.step()


def _late_errors(job: Job, model: object) -> Errors:
    scoring = scoring_of(job.settings.problem)
    try:
        return scoring.late_errors(model, job.reference)
    except ShortOfMemoryError:
        raise
    except (SolverError, InputError):
        # A network with no answer at some wealth still has derivatives.
        return dict.fromkeys(MEASURES, PENALTY) | scoring.quick_errors(model, job.reference)


def _late_summary(steps: list[Errors]) -> dict[str, list[float]]:
    everywhere = [name for name in MEASURES if all(one.get(name) is not None for one in steps)]
    errors = {name: [one[name] for one in steps] for name in everywhere}
    return {name: [float(np.mean(row)), float(np.std(row, ddof=1))] for name, row in errors.items() if len(row) > 1}


def _diverged(result: SeedResult, error: Exception, curves: list[dict[str, float]]) -> Update:
    if isinstance(error, ShortOfMemoryError):
        raise error  # That says nothing of the method, so the seed is tried again.
    return Update(1.0, result=replace(result, status="diverged", message=str(error)), detail={"curves": curves})


def scored(job: Job, trained: Unscored, spread: Spread = one_by_one) -> Update:
    """All of this takes the CPU alone."""
    try:
        model = model_from_bytes(trained.model, "the model")
        measures: Errors = {"query_seconds": query_seconds(model, job.settings)}
        errors, detail = judged(model, job.settings, job.reference)
        late = [_late_errors(job, model_from_bytes(one, "the model")) for one in trained.late_models]
        measures |= errors | {"late": _late_summary([*trained.late, *late, errors])}
        if job.wants_bracket:
            # A bracket that says nothing counts like a seed without a model.
            measures["bracket_width"] = min(PENALTY, scoring_of(job.settings.problem).bracket_width(model, spread))
    except (SolverError, InputError) as error:
        return _diverged(trained.result, error, trained.curves)
    return Update(1.0, None, replace(trained.result, **measures), {"curves": trained.curves, **detail}, trained.model)


class SeedRun:
    """The trainer gets the settings and the seed. The reference stays here, and only scores what it produces."""

    def __init__(self, job: Job, device: str, gpus: str = "", spread: Spread = one_by_one) -> None:
        self._job = job
        self._device = device
        self._gpus = gpus
        self._spread = spread
        self._scoring = scoring_of(job.settings.problem)
        self._milestones = milestones(job.settings.optimiser, job.seconds, job.rungs)
        self._clock = time.thread_time if device == "cpu" else time.monotonic
        self._trainer: Trainer | None = None
        self._curves: list[dict[str, float]] = []
        self._late: list[Errors] = []
        self._late_models: list[bytes] = []
        self._seconds = 0.0
        self._longest_step = 0.0
        self._resumed_from = 0
        self._share_resumed = 0.0

    @contextmanager
    def _on_the_clock(self) -> Iterator[None]:
        start = self._clock()
        yield
        self._seconds += self._clock() - start

    def _start(self) -> "Trainer":
        from fbr_core.engine.budget import open_ended
        from fbr_core.engine.envelope import CHECKPOINT_FORMAT, unpack

        job = self._job
        _warm_up(job.settings, self._device)
        with self._on_the_clock():
            trainer = start_training(job.settings, job.seed, self._device)
        if job.seconds:
            trainer.reschedule(open_ended(job.settings.optimiser))
        if job.checkpoint:
            try:
                header, state = unpack("checkpoint", CHECKPOINT_FORMAT, job.checkpoint, "the checkpoint")
            except InputError:
                return trainer  # Training from the start gives the same weights.
            if job.seconds:
                trainer.reschedule(OptimiserSettings(**header["optimiser"]))
            trainer.restore(state)
            self._late = header.get("late", [])
            self._late_models = [state[f"late/{i}"].numpy().tobytes() for i in range(header.get("late_models", 0))]
            self._curves = header["curves"]
            self._seconds = header["seconds"]
            self._resumed_from = trainer.steps
            self._share_resumed = self._place(trainer) / self._milestones.end
        return trainer

    def _place(self, trainer: "Trainer") -> float:
        return self._seconds if self._job.seconds else trainer.steps

    def _step(self, trainer: "Trainer") -> None:
        from fbr_core.engine.budget import stretch

        before = self._seconds
        with self._on_the_clock():
            trainer.step()
        if budget := self._job.seconds:
            self._longest_step = max(self._longest_step, self._seconds - before)
            with self._on_the_clock():
                stretch(trainer, self._job.settings.optimiser, self._seconds / budget, self._longest_step / budget)

    def _checkpoint(self, trainer: "Trainer") -> Update:
        import torch

        from fbr_core.engine.envelope import CHECKPOINT_FORMAT, pack

        header: dict[str, object] = {"curves": self._curves, "late": self._late, "seconds": self._seconds}
        header |= {"optimiser": trainer.settings.optimiser.model_dump()} if self._job.seconds else {}
        header |= {"late_models": len(self._late_models)} if self._late_models else {}
        late = {f"late/{i}": torch.tensor(np.frombuffer(one, np.uint8)) for i, one in enumerate(self._late_models)}
        return Update(
            min(self._place(trainer) / self._milestones.end, 1.0),
            pack("checkpoint", CHECKPOINT_FORMAT, header, trainer.state() | late),
            detail={"curves": self._curves, "steps": trainer.steps, "seconds": self._seconds},
            share_resumed=self._share_resumed,
        )

    def advance(self, seconds: float, live: bool = False) -> Update:
        """Train for about this long, and for one step at least. With `live`, a new point of the curves ends it too."""
        try:
            trainer = self._trainer = self._trainer or self._start()
            begun = time.monotonic()
            while not trainer.finished:
                before = self._place(trainer)
                self._step(trainer)
                if trainer.finished:
                    break
                after = self._place(trainer)
                at_a_rung = passes(self._milestones.rungs, before, after)
                if at_a_rung or passes(self._milestones.curve, before, after):
                    self._record_curves(trainer, len(self._curves) % REGRET_EVERY == 0)
                    seconds = min(seconds, LIVE_SECONDS) if live else seconds
                if passes(self._milestones.late, before, after):
                    self._record_late(trainer)
                if at_a_rung or time.monotonic() > begun + seconds:
                    return self._checkpoint(trainer)
            self._record_curves(trainer, False)
            result = self._result(stopped_by=trainer.stopped_by, message="; ".join(trainer.warnings()))
            trained = Unscored(result, trainer.model().to_bytes(), self._curves, self._late, self._late_models)
        except (SolverError, InputError) as error:
            return _diverged(self._result(), error, self._curves)
        if self._gpus:
            return Update(1.0, detail={"curves": self._curves}, unscored=trained)
        return scored(self._job, trained, self._spread)

    def _record_curves(self, trainer: "Trainer", with_rule: bool) -> None:
        point = {"step": trainer.steps, CLOCK: self._seconds}
        point |= {f"loss/{name}": term for name, term in trainer.losses().items()}
        if (reference := self._job.reference).profile:
            point |= self._scoring.quick_errors(trainer.model(), reference, with_rule and self._job.follows_regret)
        self._curves.append(point)

    def _record_late(self, trainer: "Trainer") -> None:
        if self._job.reference.profile and self._gpus:
            self._late_models.append(trainer.model().to_bytes())
        elif self._job.reference.profile:
            self._late.append(_late_errors(self._job, trainer.model()))

    def _result(self, **values: object) -> SeedResult:
        steps = self._trainer.steps if self._trainer else 0
        spent = {"steps": steps, "train_seconds": self._seconds, "resumed_from_step": self._resumed_from}
        return seed_result(self._job, "ok", self._device, self._gpus, **spent, **values)
