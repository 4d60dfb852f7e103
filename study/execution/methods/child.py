"""The process in which a user's code runs: it trains, and then answers the worker's questions."""

import os
import queue
import threading
import traceback
from contextlib import suppress
from pathlib import Path
from typing import IO

import psutil

from fbr_core.api import scoring_of
from fbr_core.basics.memory import is_lack_of_memory
from fbr_core.scoring.methods import SOLVER_CALLS
from fbr_core.settings import Settings
from study.execution.environment import use_threads
from study.execution.job import Module, UsersMethod
from study.execution.methods.channel import Message, receive, send
from study.execution.methods.family import MARK, end_family
from study.execution.methods.host import MethodHost
from study.execution.methods.loading import importable, is_own_file, load, seed_everything, warm_up


def _listen(pipe: IO[bytes], inbox: "queue.Queue[Message]") -> None:
    """This process ends with the worker, even in the middle of training."""
    with suppress(EOFError):
        while True:
            inbox.put(receive(pipe))
    end_family(os.environ[MARK], psutil.Process().children(recursive=True))
    os._exit(1)


class MethodChild(MethodHost):
    def __init__(self, inbox: "queue.Queue[Message]", outbox: IO[bytes]) -> None:
        self._inbox = inbox
        self._outbox = outbox
        _, job, arrays = inbox.get()
        super().__init__(job["seconds"], job["device"])
        source, *others = (one.tobytes() for one in arrays)
        modules = {place: Module(path, own) for (place, path), own in zip(job["modules"].items(), others, strict=True)}
        self._job = job
        self._method = UsersMethod(job["path"], source, job["options"], modules, job["fingerprint"])
        self._settings = Settings().replace(job["settings"])
        self._kit = scoring_of(self._settings.problem).method_kit()

    def _record(self, step: int, values: dict[str, float]) -> None:
        send(self._outbox, "log", step=step, values=values)

    def _score(self, step: int, answer: object) -> None:
        self._offer("interim", answer, step=step)

    def _report(self, error: BaseException) -> None:
        """With the traceback from the user's code on, if the fault passed through it."""
        frames = traceback.extract_tb(error.__traceback__)
        own = [i for i, frame in enumerate(frames) if is_own_file(self._method, frame.filename)]
        cause = "".join(traceback.format_exception_only(error)).strip() if own else str(error)
        lines = ["Traceback (most recent call last):\n", *traceback.format_list(frames[own[0] :]), cause] if own else []
        send(self._outbox, "error", cause=cause, traceback="".join(lines), memory=is_lack_of_memory(error))

    def _offer(self, kind: str, returned: object, **fields: int) -> None:
        """Answer questions about it, until the worker has no more."""
        send(self._outbox, kind, (), **fields)
        reply = None
        while (question := self._inbox.get()).kind != "go on":
            try:
                reply = reply or self._kit.reply(self._settings, returned, self.device)
                arrays = reply(question.kind, question.arrays)
                send(self._outbox, "reply", arrays, used_the_solver=bool(SOLVER_CALLS))
            except (Exception, SystemExit) as error:
                self._report(error)

    def _train(self) -> object:
        seed = self._job["seed"]
        problem = self._kit.problem(self._settings, seed, self.device, self)
        warm_up(self._method, self.device)
        seed_everything(seed)
        self._offer("loading", None)
        train = load(self._method)
        self._offer("training", None)
        self.start_the_clock()
        return train(problem, seed, self._method.options)

    def run(self) -> None:
        with importable(self._method, Path(self._job["code"])):
            try:
                returned = self._train()
            except (Exception, SystemExit) as error:
                self._report(error)
            else:
                self._offer("answer", returned)


def main() -> None:
    """The worker speaks through stdin and stdout, so the method gets an empty stdin, and prints to stderr."""
    inward, outward = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    inbox: queue.Queue[Message] = queue.Queue()
    threading.Thread(target=_listen, args=(inward, inbox), daemon=True).start()
    use_threads(1)
    MethodChild(inbox, outward).run()


if __name__ == "__main__":
    main()
