"""One seed of one of our own networks, as a worker runs it."""

import time
from typing import TYPE_CHECKING, Any

import numpy as np

from fbr_core.api import scoring_of, start_training
from fbr_core.basics.errors import InputError, ShortOfMemoryError, SolverError
from fbr_core.engine.bracket import Spread, one_by_one
from fbr_core.scoring.interface import Errors
from fbr_core.settings import OptimiserSettings
from search_spaces.space import MEASURES
from study.execution.job import Job, Update
from study.execution.milestones import milestones, passes
from study.execution.scores import judged, query_seconds, seed_result
from study.search.records import CLOCK, PENALTY, SeedResult

if TYPE_CHECKING:
    from fbr_core.engine.training import Trainer

# A new point of the curves is reported at once, but no more often than this.
LIVE_SECONDS = 3.0
# The regret is followed at every so many points of the curves.
REGRET_EVERY = 4
# The kinds of training whose kernels this process has compiled or loaded.
_warm: set[tuple[object, ...]] = set()


def _warm_up(trainer: "Trainer") -> None:
    """Take a step and undo it, so that compiling is off the clock."""
    settings = trainer.settings
    network = settings.network
    kind = network.precision, network.kernels, settings.optimiser.method, min(settings.problem.followed_states, 8)
    if kind not in _warm and not trainer.finished:
        state = trainer.state()
        trainer.step()
        trainer.restore(state)
        _warm.add(kind)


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
        self._seconds = 0.0
        self._resumed_from = 0
        self._share_resumed = 0.0

    def _start(self) -> "Trainer":
        from fbr_core.engine.budget import open_ended
        from fbr_core.engine.envelope import CHECKPOINT_FORMAT, unpack

        job = self._job
        trainer = start_training(job.settings, job.seed, self._device)
        if job.seconds:
            trainer.reschedule(open_ended(job.settings.optimiser))
        _warm_up(trainer)
        if job.checkpoint:
            try:
                header, state = unpack("checkpoint", CHECKPOINT_FORMAT, job.checkpoint, "the checkpoint")
            except InputError:
                return trainer  # Training from the start gives the same weights.
            if job.seconds:
                trainer.reschedule(OptimiserSettings(**header["optimiser"]))
            trainer.restore(state)
            self._late = header.get("late", [])
            self._curves = header["curves"]
            self._seconds = header["seconds"]
            self._resumed_from = trainer.steps
            self._share_resumed = self._place(trainer) / self._milestones.end
        return trainer

    def _place(self, trainer: "Trainer") -> float:
        return self._seconds if self._job.seconds else trainer.steps

    def _step(self, trainer: "Trainer") -> None:
        from fbr_core.engine.budget import stretch

        if budget := self._job.seconds:
            stretch(trainer, self._job.settings.optimiser, self._seconds / budget)
        start = self._clock()
        trainer.step()
        self._seconds += self._clock() - start

    def _checkpoint(self, trainer: "Trainer") -> Update:
        from fbr_core.engine.envelope import CHECKPOINT_FORMAT, pack

        header = {"curves": self._curves, "late": self._late, "seconds": self._seconds}
        header |= {"optimiser": trainer.settings.optimiser.model_dump()} if self._job.seconds else {}
        return Update(
            min(self._place(trainer) / self._milestones.end, 1.0),
            pack("checkpoint", CHECKPOINT_FORMAT, header, trainer.state()),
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
            return self._scored(trainer)
        except ShortOfMemoryError:
            raise  # That says nothing of the method, so the seed is tried again.
        except (SolverError, InputError) as error:
            return Update(1.0, result=self._result("diverged", message=str(error)), detail={"curves": self._curves})

    def _record_curves(self, trainer: "Trainer", with_rule: bool) -> None:
        point = {"step": trainer.steps, CLOCK: self._seconds}
        point |= {f"loss/{name}": term for name, term in trainer.losses().items()}
        if (reference := self._job.reference).profile:
            point |= self._scoring.quick_errors(trainer.model(), reference, with_rule and self._job.follows_regret)
        self._curves.append(point)

    def _record_late(self, trainer: "Trainer") -> None:
        if (reference := self._job.reference).profile:
            model = trainer.model()
            try:
                self._late.append(self._scoring.late_errors(model, reference))
            except ShortOfMemoryError:
                raise
            except (SolverError, InputError):
                # A network with no answer at some wealth still has derivatives.
                self._late.append(dict.fromkeys(MEASURES, PENALTY) | self._scoring.quick_errors(model, reference))

    def _late_summary(self, final: Errors) -> dict[str, list[float]]:
        everywhere = [name for name in MEASURES if all(one.get(name) is not None for one in (*self._late, final))]
        errors = {name: [one[name] for one in (*self._late, final)] for name in everywhere}
        return {name: [float(np.mean(row)), float(np.std(row, ddof=1))] for name, row in errors.items() if len(row) > 1}

    def _scored(self, trainer: "Trainer") -> Update:
        job, model = self._job, trainer.model()
        measures: Errors = {"query_seconds": query_seconds(model, job.settings)}
        errors, detail = judged(model, job.settings, job.reference)
        measures |= errors | {"late": self._late_summary(errors)}
        if job.wants_bracket:
            # A bracket that says nothing counts like a seed without a model.
            measures["bracket_width"] = min(PENALTY, self._scoring.bracket_width(model, self._spread))
        result = self._result("ok", stopped_by=trainer.stopped_by, message="; ".join(trainer.warnings()), **measures)
        return Update(1.0, None, result, {"curves": self._curves, **detail}, model.to_bytes())

    def _result(self, status: str, **values: Any) -> SeedResult:
        steps = self._trainer.steps if self._trainer else 0
        spent = {"steps": steps, "train_seconds": self._seconds, "resumed_from_step": self._resumed_from}
        return seed_result(self._job, status, self._device, self._gpus, **spent, **values)
