"""One seed of a user's own method. It has no checkpoint and no model file, so it is scored and checked here too."""

import tempfile
from concurrent.futures import Future, ThreadPoolExecutor, wait
from pathlib import Path

from fbr_core.basics.errors import InputError, ShortOfMemoryError, SolverError
from study.execution.job import Job, Update
from study.execution.methods.curves import MOST_NAMES
from study.execution.methods.examiner import Examiner, MethodError
from study.execution.methods.process import MethodProcess
from study.execution.scores import seed_result
from study.execution.trial import LIVE_SECONDS


def _train(process: MethodProcess, examiner: Examiner) -> None:
    """Until the method offers its last answer. Whenever it waits for us, its clock is read."""
    resumed, training = 0.0, False
    while True:
        try:
            kind, fields, _ = process.receive()
        except MethodError:
            examiner.train_seconds += training * (process.seconds() - resumed)
            raise
        if kind == "log":
            examiner.curves.add_own(fields["step"], fields["values"])
            continue
        if kind == "training":
            examiner.import_seconds, training = process.seconds() - resumed, True
        elif training:
            examiner.train_seconds += process.seconds() - resumed
        if kind == "answer":
            return
        if kind == "interim":
            with process.answering():
                examiner.score_interim(process.ask, fields["step"])
        if kind == "training":
            process.begin_training()
        resumed = process.seconds()
        process.send("go on")


class MethodRun:
    def __init__(self, job: Job, device: str, gpus: str = "") -> None:
        self._job = job
        self._device = device
        self._gpus = gpus
        self._process: MethodProcess | None = None
        self._examiner = Examiner(job, lambda: self._process.seconds() if self._process else 0.0)
        self._outcome: Future[Update] | None = None

    def advance(self, seconds: float, live: bool = False) -> Update:
        """Wait for about this long. The seed runs in a thread, so that its curves can be reported meanwhile."""
        if self._outcome is None:
            pool = ThreadPoolExecutor(1)
            self._outcome = pool.submit(self._run)
            pool.shutdown(wait=False)
        if wait([self._outcome], min(seconds, LIVE_SECONDS) if live else seconds).done:
            return self._outcome.result()
        return Update(0.0, detail={"curves": self._examiner.curves.points()})

    def abandon(self) -> None:
        if self._process:
            self._process.end(politely=False)

    def _run(self) -> Update:
        examiner = self._examiner
        values: dict[str, object]
        with tempfile.TemporaryDirectory(prefix="fbr-method-", ignore_cleanup_errors=True) as scratch:
            process = self._process = MethodProcess(self._job, self._device, Path(scratch))
            try:
                _train(process, examiner)
                with process.answering():
                    values, detail = examiner.score(process.ask)
                status = "ok"
            except ShortOfMemoryError:
                raise  # The seed is tried again.
            except (MethodError, SolverError, InputError) as error:
                status, values = "failed", {"message": str(error)[:2000]}
                detail = {"traceback": getattr(error, "traceback", "")}
                examiner.notes += filter(None, [detail["traceback"]])
            finally:
                process.close()
            if left_out := examiner.curves.left_out:
                examiner.notes.append(f"only the first {MOST_NAMES} curves are kept, and {len(left_out)} are not")
            detail |= {"curves": examiner.curves.points(), "files": process.files(examiner.notes)}
        examiner.used_the_solver = process.used_the_solver
        result = seed_result(self._job, status, self._device, self._gpus, **values | examiner.accounts())
        return Update(1.0, result=result, detail=detail)
