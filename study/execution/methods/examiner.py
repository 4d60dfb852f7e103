"""Scoring what a method offers, and keeping account of what its answers cost."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

import numpy as np

from fbr_core.api import scoring_of
from fbr_core.basics.arrays import Array
from fbr_core.basics.errors import SolverError
from fbr_core.scoring.methods import Reply
from fbr_core.scoring.simulation import StoredChecks
from study.execution.job import Job
from study.execution.methods.curves import Curves
from study.execution.scores import judged, query_seconds

# A pass of autograd costs about so many plain answers.
ANSWERS_IN_A_PASS = 3


class MethodError(Exception):
    """The method is at fault. `traceback` is empty unless the fault passed through its own code."""

    def __init__(self, cause: str, traceback: str = "") -> None:
        super().__init__(cause)
        self.traceback = traceback


class Examiner:
    """`clock` gives the seconds that the method has spent so far, of which answering is all that changes meanwhile."""

    def __init__(self, job: Job, clock: Callable[[], float]) -> None:
        self._job = job
        self._clock = clock
        self._scoring = scoring_of(job.settings.problem)
        self._kit = self._scoring.method_kit()
        self.curves = Curves()
        self.notes: list[str] = []
        self.import_seconds = 0.0
        self.train_seconds = 0.0
        self.used_the_solver = False
        self._answer_seconds = 0.0
        self._answers = 0
        self._put_off = 0.0
        self._changed = False

    def _counting(self, reply: Reply) -> Reply:
        def counted(question: str, arrays: list[Array]) -> list[Array]:
            each = ANSWERS_IN_A_PASS * (2 + len(arrays[2])) if question == "derivatives" else 1
            self._answers += each * len(arrays[0]) if arrays else 0
            return reply(question, arrays)

        return counted

    @contextmanager
    def _asked(self, reply: Reply) -> Iterator[object]:
        """The same few questions come first and last. They show work that was put off, and answers that change."""
        start = self._clock()
        try:
            model = self._kit.model(self._job.settings, self._counting(reply))
            before = self._kit.sample_answers(model)
            first = self._clock() - start
            yield model
            later = self._clock()
            self._changed |= not np.allclose(self._kit.sample_answers(model), before, rtol=1e-6, atol=0)
            self._put_off += max(first - 3 * (self._clock() - later), 0.0)
        finally:
            self._answer_seconds += self._clock() - start

    def score_interim(self, reply: Reply, step: int) -> None:
        try:
            with self._asked(reply) as model:
                errors = self._scoring.quick_errors(model, self._job.reference, with_rule=True)
            self.curves.add_scores(step, self.train_seconds, errors)
        except (MethodError, SolverError) as error:
            self.notes.append(f"the answer logged at step {step} could not be scored: {error}")

    def _checks(self, model: object) -> StoredChecks:
        try:
            found = [self._scoring.simulate(model, "corrected", one) for one in self._job.settings.checks.seeds]
        except (MethodError, SolverError) as error:
            return {"corrected": [{"error": str(error)}]}
        return {"corrected": [asdict(one) for one in found if one]}

    def score(self, reply: Reply) -> tuple[dict[str, Any], dict[str, Any]]:
        """The fields of its result, and the detail."""
        with self._asked(reply) as model:
            values, detail = judged(model, self._job.settings, self._job.reference)
            values["query_seconds"] = query_seconds(model, self._job.settings)
            detail["checks"] = self._checks(model)
        return values, detail

    def accounts(self) -> dict[str, Any]:
        """The fields of its result that say how it spent its time."""
        ours = self._answers * (self._job.reference.seconds_for_a_point or 0.0)
        return {
            "steps": self.curves.last_step,
            "train_seconds": self.train_seconds,
            "import_seconds": self.import_seconds,
            "answer_seconds": self._answer_seconds,
            "seconds_off_the_clock": self.import_seconds + max(self._answer_seconds - ours, self._put_off),
            "changed_answers": self._changed,
            "used_the_solver": self.used_the_solver,
        }
