"""One seed of a user's own method. It has no checkpoint and no model file, so it is scored and checked here too."""

import tempfile
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from fbr_core.api import scoring_of
from fbr_core.basics.errors import InputError, ShortOfMemoryError, SolverError
from fbr_core.scoring.simulation import StoredChecks
from study.execution.job import Job, Update
from study.execution.methods.curves import MOST_NAMES, Curves
from study.execution.methods.process import MethodError, MethodProcess
from study.execution.scores import judged, query_seconds, seed_result
from study.execution.trial import LIVE_SECONDS

# Importing a large library may take so long. Any more, before `train` is called, is taken for work.
LOADING_SECONDS = 5.0


class MethodRun:
    def __init__(self, job: Job, device: str, gpus: str = "") -> None:
        self._job = job
        self._device = device
        self._gpus = gpus
        self._scoring = scoring_of(job.settings.problem)
        self._kit = self._scoring.method_kit()
        self._curves = Curves()
        self._notes: list[str] = []
        self._seconds = 0.0
        self._off_the_clock = 0.0
        self._process: MethodProcess | None = None
        self._outcome: Future[Update] | None = None

    def advance(self, seconds: float, live: bool = False) -> Update:
        """Wait for about this long. The seed runs in a thread, so that its curves can be reported meanwhile."""
        if self._outcome is None:
            pool = ThreadPoolExecutor(1)
            self._outcome = pool.submit(self._run)
            pool.shutdown(wait=False)
        if wait([self._outcome], min(seconds, LIVE_SECONDS) if live else seconds).done:
            return self._outcome.result()
        return Update(0.0, detail={"curves": self._curves.points()})

    def abandon(self) -> None:
        if self._process:
            self._process.end(politely=False)

    @contextmanager
    def _asked(self, process: MethodProcess) -> Iterator[object]:
        """The answer that the method offers. Being asked is off the clock, so work that is put off until then is noted.

        That is the time of the first, small questions; or of all of them, if its answers have changed meanwhile.
        """
        start = process.seconds()
        model = self._kit.model(self._job.settings, process.ask)
        before = self._kit.sample_answers(model)
        between = process.seconds()
        yield model
        later = process.seconds()
        same = np.allclose(self._kit.sample_answers(model), before, rtol=1e-6, atol=0)
        again = process.seconds() - later
        self._off_the_clock += max(between - start - 3 * again, 0.0) if same else later - start

    def _score_interim(self, process: MethodProcess, step: int) -> None:
        try:
            with self._asked(process) as model:
                errors = self._scoring.quick_errors(model, self._job.reference, with_rule=True)
            self._curves.add_scores(step, self._seconds, errors)
        except (MethodError, SolverError) as error:
            self._notes.append(f"the answer logged at step {step} could not be scored: {error}")

    def _train(self, process: MethodProcess) -> None:
        """Until the method offers its last answer."""
        resumed = 0.0
        while True:
            try:
                kind, fields, _ = process.receive()
            except MethodError:
                self._seconds += process.seconds() - resumed if resumed else 0.0
                raise
            if kind == "log":
                self._curves.add_own(fields["step"], fields["values"])
                continue
            spent = process.seconds() - resumed
            if kind == "training":
                self._off_the_clock += max(spent - LOADING_SECONDS, 0.0)
            elif kind != "loading":
                self._seconds += spent
            if kind == "answer":
                return
            if kind == "interim":
                self._score_interim(process, fields["step"])
            resumed = process.seconds()
            process.send("go on")

    def _checks(self, model: object) -> StoredChecks:
        try:
            found = [self._scoring.simulate(model, "corrected", one) for one in self._job.settings.checks.seeds]
        except (MethodError, SolverError) as error:
            return {"corrected": [{"error": str(error)}]}
        return {"corrected": [asdict(one) for one in found if one]}

    def _run(self) -> Update:
        job = self._job
        values: dict[str, Any]
        with tempfile.TemporaryDirectory(prefix="fbr-method-", ignore_cleanup_errors=True) as scratch:
            process = self._process = MethodProcess(job, self._device, Path(scratch))
            try:
                self._train(process)
                with self._asked(process) as model:
                    values, detail = judged(model, job.settings, job.reference)
                    values["query_seconds"] = query_seconds(model, job.settings)
                    detail["checks"] = self._checks(model)
                status = "ok"
            except ShortOfMemoryError:
                raise  # The seed is tried again.
            except (MethodError, SolverError, InputError) as error:
                status, values = "failed", {"message": str(error)[:2000]}
                detail = {"traceback": getattr(error, "traceback", "")}
                self._notes += filter(None, [detail["traceback"]])
            finally:
                process.close()
            if self._curves.left_out:
                self._notes.append(
                    f"only the first {MOST_NAMES} curves are kept, and {len(self._curves.left_out)} are not"
                )
            detail |= {"curves": self._curves.points(), "files": process.files(self._notes)}
        values |= {"steps": self._curves.last_step, "train_seconds": self._seconds}
        result = seed_result(job, status, self._device, self._gpus, **values, seconds_off_the_clock=self._off_the_clock)
        return Update(1.0, result=result, detail=detail)
