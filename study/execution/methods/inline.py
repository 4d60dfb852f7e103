"""One seed of a method in this very process, for `fbr try`. Its exceptions pass through, so a debugger can see them."""

import tempfile
from pathlib import Path

from fbr_core.api import scoring_of
from fbr_core.basics.arrays import Array
from fbr_core.scoring.methods import SOLVER_CALLS, Reply
from study.execution.job import Job, Update
from study.execution.methods.examiner import Examiner
from study.execution.methods.host import MethodHost
from study.execution.methods.loading import importable, load, seed_everything, warm_up
from study.execution.scores import seed_result


class InlineRun(MethodHost):
    """Answers along the way are not scored, since nothing would show them."""

    def __init__(self, job: Job, device: str) -> None:
        super().__init__(job.seconds, device)
        self._job = job
        self._kit = scoring_of(job.settings.problem).method_kit()
        self._answering = 0.0
        self._examiner = Examiner(job, lambda: self._answering)

    def _record(self, step: int, values: dict[str, float]) -> None:
        self._examiner.curves.add_own(step, values)

    def _score(self, step: int, answer: object) -> None:
        pass

    def _timed_reply(self, returned: object) -> Reply:
        replies: list[Reply] = []

        def reply(question: str, arrays: list[Array]) -> list[Array]:
            start = self.clock()
            if not replies:
                replies.append(self._kit.reply(self._job.settings, returned, self.device))
            found = replies[0](question, arrays)
            self._answering += self.clock() - start
            return found

        return reply

    def run(self) -> Update:
        job, examiner, solver_calls = self._job, self._examiner, SOLVER_CALLS.total()
        assert job.method
        problem = self._kit.problem(job.settings, job.seed, self.device, self)
        with tempfile.TemporaryDirectory(prefix="fbr-method-") as code, importable(job.method, Path(code)):
            warm_up(job.method, self.device)
            seed_everything(job.seed)
            self.start_the_clock()
            train = load(job.method)
            examiner.import_seconds = self.spent()
            self.start_the_clock()
            returned = train(problem, job.seed, job.method.options)
            examiner.train_seconds = self.spent()
            values, detail = examiner.score(self._timed_reply(returned))
        examiner.used_the_solver = SOLVER_CALLS.total() > solver_calls
        result = seed_result(job, "ok", self.device, "", **values | examiner.accounts())
        return Update(1.0, result=result, detail=detail)
