"""Ray Tune runs the schedule: one Tune trial for each (configuration, seed)."""

import gc
import logging
import os
import socket
import time
import traceback
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import wraps
from pathlib import Path
from typing import Any

import ray
from ray import tune
from ray.tune.schedulers import FIFOScheduler
from ray.tune.search import Searcher

from fbr_core.api import scoring_of
from fbr_core.basics.errors import SolverError
from fbr_core.basics.files import write_atomically
from fbr_core.basics.memory import is_lack_of_memory
from study.execution.cluster import Resources
from study.execution.early_stopping import EarlyStopping
from study.execution.environment import checkpoint_seconds, use_threads
from study.execution.job import Job, Unscored, Update, UsersMethod
from study.execution.methods.run import MethodRun
from study.execution.tasks import remote_surveys
from study.execution.trial import SeedRun, scored
from study.execution.waiting import Waiting
from study.search.ranking import overall, searched_by
from study.search.records import Configuration, SeedResult, in_words
from study.search.schedule import Key, Schedule
from study.storage.references import ReferenceCache
from study.storage.store import Store

log = logging.getLogger(__name__)

# Tune's loop slows, and grows, with every trial that it has seen. So it starts afresh after this many for each worker.
ROUND_TRIALS = 50

# A seed that was short of memory is tried again after this long, by when the shortage may be over.
MEMORY_PAUSE_SECONDS = 5.0
# Takes the runs done, the runs in all, and a note.
Progress = Callable[[float, float, str, float], None]


class Envelope:
    """Tune keeps copies of every config and result for good. They all share this, so it can be emptied after use."""

    def __init__(self, content: Any) -> None:
        self.content = content

    def __deepcopy__(self, memo: dict[int, Any]) -> "Envelope":
        return self

    def __repr__(self) -> str:
        return "envelope"

    def take(self) -> Any:
        content, self.content = self.content, None
        return content


@dataclass(frozen=True)
class Started:
    """A trial's first message, sent before it trains."""

    warning: str | None


class SeedTrainable(tune.Trainable):
    @classmethod
    def default_resource_request(cls, config: dict[str, Any]) -> tune.PlacementGroupFactory:
        return tune.PlacementGroupFactory([config.get("needs", {"CPU": 1})])

    def setup(self, config: dict[str, Any]) -> None:
        self.reset_config(config)

    def reset_config(self, new_config: dict[str, Any]) -> bool:
        from fbr_core.engine.devices import cuda_fault, survey_cuda

        use_threads(1)
        job: Job = new_config["job"].take()
        # A task that was given no GPU can still see them all, so the assignment decides.
        gpus = ",".join(str(gpu) for gpu in ray.get_gpu_ids())
        # A method's own process needs the GPU, which may admit one process only.
        fault = None if not gpus else survey_cuda().fault if job.method else cuda_fault()
        device = "cuda" if gpus and not fault else "cpu"
        self._job = job
        self._run = MethodRun(job, device, gpus) if job.method else SeedRun(job, device, gpus, remote_surveys)
        self._start: Started | None = Started(fault and f"trials on {socket.gethostname()} use the CPU: {fault}")
        self._seconds = new_config["checkpoint_seconds"]
        return True

    def step(self) -> dict[str, Any]:
        if self._start:
            start, self._start = self._start, None
            return {"done": False, "update": Envelope(start)}
        try:
            if trained := self._job.unscored:
                update = scored(self._job, trained, remote_surveys)
            else:
                update = self._run.advance(self._seconds, live=True)
        except Exception as error:
            if is_lack_of_memory(error):
                time.sleep(MEMORY_PAUSE_SECONDS)
            return {"done": True, "update": Envelope("".join(traceback.format_exception_only(error)).strip())}
        return {"done": bool(update.result or update.unscored), "update": Envelope(update)}

    def cleanup(self) -> None:
        if isinstance(self._run, MethodRun):
            self._run.abandon()


class _Watch(tune.Callback):
    def __init__(self, gpus: float) -> None:
        self._waiting = Waiting(gpus)

    def on_step_begin(self, iteration: int, trials: list[Any], **info: Any) -> None:
        self._waiting.note(placed=any(trial.status == trial.RUNNING for trial in reversed(trials)))


def _keeping_errors(method: Callable[..., Any]) -> Callable[..., Any]:
    """Tune would take an error of the driver, such as a full disk, for a failed trial. End the run with it instead."""

    @wraps(method)
    def guarded(self: "ScheduleSearcher", *arguments: Any, **options: Any) -> Any:
        try:
            return method(self, *arguments, **options)
        except Exception as error:
            raise _Abort from error

    return guarded


class _Abort(BaseException):
    pass


class ScheduleSearcher(Searcher):
    def __init__(
        self,
        store: Store,
        schedule: Schedule,
        references: ReferenceCache,
        show: Progress,
        methods: dict[str, UsersMethod],
        needs: Callable[[Configuration, bool], dict[str, float]],
        concurrency: int,
    ) -> None:
        """`needs` is told whether only the scoring is left. Such runs come on top of the `concurrency` that train."""
        super().__init__()
        self._needs = needs
        self._concurrency = concurrency
        self._unscored: deque[tuple[Key, Unscored]] = deque()
        self._scoring: set[str] = set()
        self._methods, asha = methods, store.plan.space.asha
        self._early = EarlyStopping(store, asha) if asha else None
        self._store, self._schedule, self._references, self._update = store, schedule, references, show
        self._active: dict[str, tuple[Key, Envelope]] = {}
        self._shares: dict[str, float] = {}
        self._carried = 0.0
        self._warnings: set[str] = set()
        self._failed: set[str | None] = set()
        self.left_in_round = 0
        self._seconds = checkpoint_seconds()
        self._show()

    def _show(self) -> None:
        best = self._schedule.best_score
        note = f"best {in_words(searched_by(self._store))} {100 * best:.2g} %" if best < float("inf") else ""
        self._update(self._schedule.done + sum(self._shares.values()), self._store.plan.run_count, note, self._carried)

    @_keeping_errors
    def suggest(self, trial_id: str) -> Any:
        if not self.left_in_round:
            return Searcher.FINISHED
        if self._unscored:
            key, trained = self._unscored.popleft()
            self._scoring.add(trial_id)
            self._shares[trial_id] = 1.0
            return self._configured(trial_id, key, replace(self._job(key), checkpoint=None, unscored=trained))
        if len(self._active) - len(self._scoring) >= self._concurrency:
            return None
        if (next_key := self._schedule.start_next()) is None:
            return Searcher.FINISHED if self._schedule.finished else None
        self.left_in_round -= 1
        return self._configured(trial_id, next_key, self._job(next_key))

    def _configured(self, trial_id: str, key: Key, job: Job) -> dict[str, object]:
        self._active[trial_id] = key, (envelope := Envelope(job))
        needs = self._needs(self._store.configurations[key[0]], job.unscored is not None)
        return {"job": envelope, "checkpoint_seconds": self._seconds, "needs": needs}

    def _job(self, key: Key) -> Job:
        plan, one, path = self._store.plan, self._store.configurations[key[0]], self._store.checkpoint_path(*key)
        # Beside users' methods, all get the same bounds instead.
        bracketed = scoring_of(one.settings.problem).always_bracketed(one.settings) and not plan.methods
        return Job(
            *key,
            one.settings,
            self._references.to_score_with(one.settings),
            path.read_bytes() if path.exists() else None,
            bracketed or plan.objective == "bracket_width",
            self._early.rungs if self._early and not one.name and key[1] in plan.search_seeds else (),
            replace(self._methods[one.users_method], options=one.options) if one.users_method else None,
            plan.space.seconds,
            bool(plan.methods) or plan.objective == "regret",
        )

    def _warn_once(self, warning: str | None) -> None:
        if warning and warning not in self._warnings:
            self._warnings.add(warning)
            log.warning(warning)

    def _judge(self, key: Key) -> None:
        number = self._store.plan.number_of(key[0])
        if self._early and key[1] == 0 and self._early.should_stop(number):
            self._schedule.abandon(number, stopped=True)

    @_keeping_errors
    def goes_on(self, trial_id: str, message: Envelope) -> bool:
        """Take in a message from a run that has not ended. If ASHA ends it, its result is left in the envelope."""
        update, key = message.take(), self._active[trial_id][0]
        if isinstance(update, Started):
            self._warn_once(update.warning)
            self._schedule.advanced(key, self._store.live.get(key, []) if trial_id in self._scoring else [])
            return True
        # The checkpoint comes first, so that no point which MLflow has is ever computed again.
        if update.checkpoint:
            write_atomically(self._store.checkpoint_path(*key), update.checkpoint)
        self._schedule.advanced(key, update.detail["curves"])
        self._carried += update.share_resumed * (trial_id not in self._shares)
        self._shares[trial_id] = update.share_done
        self._show()
        self._judge(key)
        if stopped := self._store.configurations[key[0]].stopped:
            spent = {"steps": update.detail["steps"], "train_seconds": update.detail["seconds"]}
            result = SeedResult(*key, "stopped", stopped_by="asha", **spent)
            message.content = Update(1.0, result=result, detail={"curves": update.detail["curves"]})
        return not stopped

    @_keeping_errors
    def on_trial_complete(self, trial_id: str, result: dict[str, Any] | None = None, error: bool = False) -> None:
        if trial_id not in self._active:
            return
        key, job = self._active.pop(trial_id)
        job.take()
        self._shares.pop(trial_id, None)
        self._scoring.discard(trial_id)
        update = result["update"].take() if result and not error else "its worker or node died"
        one = self._store.configurations[key[0]]
        if isinstance(update, str):
            log.warning(f"trial {one.number}{one.on_problem}, seed {key[1]} crashed: {update}")
            self._schedule.crashed(key, update)
        elif update.unscored:
            self._schedule.advanced(key, update.unscored.curves)
            self._unscored.append((key, update.unscored))
        else:
            self._schedule.finish(update.result, update.detail, update.model)
            if update.result.status == "failed" and one.users_method not in self._failed:
                self._failed.add(one.users_method)
                why = update.detail["traceback"] or update.result.message
                log.warning(
                    f"{one.users_method} failed{one.on_problem}, on seed {key[1]}; results.csv lists any others.\n{why}"
                )
            # A run that ends before a rung is judged by how it ended.
            if not overall(self._store, one.number).finished:
                self._judge(key)
        self._show()

    def save(self, checkpoint_path: str) -> None:
        """The study's folder is the resume state, so Tune has nothing to save."""
        Path(checkpoint_path).touch()


class _Relay(FIFOScheduler):
    """Only a scheduler can end a running trial, so the searcher gets its messages through this one."""

    def __init__(self, searcher: ScheduleSearcher) -> None:
        super().__init__()
        self._searcher = searcher

    def on_trial_result(self, tune_controller: Any, trial: Any, result: dict[str, Any]) -> str:
        return self.CONTINUE if self._searcher.goes_on(trial.trial_id, result["update"]) else self.STOP


def run_trials(schedule: Schedule, searcher: ScheduleSearcher, resources: Resources) -> None:
    while not schedule.finished:
        searcher.left_in_round = ROUND_TRIALS * resources.concurrency
        _run_round(searcher, resources)
        if searcher.left_in_round and not schedule.finished:
            raise SolverError("Ray Tune stopped early; the same command resumes the study")


def _run_round(searcher: ScheduleSearcher, resources: Resources) -> None:
    at_once = resources.concurrency * (2 if resources.gpus_per_trial else 1)  # A GPU's last run is scored meanwhile.
    os.environ["TUNE_MAX_PENDING_TRIALS_PG"] = str(at_once)
    try:
        tune.run(
            SeedTrainable,
            name="study",
            search_alg=searcher,
            scheduler=_Relay(searcher),
            num_samples=-1,
            max_concurrent_trials=at_once,
            reuse_actors=True,
            storage_path=str(resources.scratch),
            trial_dirname_creator=lambda trial: trial.trial_id,
            raise_on_failed_trial=False,
            callbacks=[_Watch(resources.gpus_per_trial)],
            verbose=0,
        )
    except _Abort as abort:
        raise abort.__cause__ or abort from None
    gc.collect()  # Tune's trials refer to each other.
