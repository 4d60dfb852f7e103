"""The process in which a user's code runs: it trains, and then answers the worker's questions."""

import linecache
import os
import queue
import random
import sys
import threading
import time
import traceback
from contextlib import suppress
from importlib.util import decode_source
from types import ModuleType
from typing import IO

import numpy as np
import psutil
import torch

from fbr_core.api import scoring_of
from fbr_core.basics.memory import is_lack_of_memory
from fbr_core.settings import Settings
from study.execution.environment import use_threads
from study.execution.methods.channel import Message, receive, send

# Scoring takes time, so after so many answers, one is scored only once training has run so much longer.
FIRST_ANSWERS = 20
GROWTH = 1.25


def _load(path: str, source: bytes) -> ModuleType:
    module, text = ModuleType("users_method"), decode_source(source)
    module.__file__, sys.modules[module.__name__] = path, module
    linecache.cache[path] = (len(text), None, text.splitlines(keepends=True), path)
    exec(compile(source, path, "exec"), vars(module))
    return module


def _listen(pipe: IO[bytes], inbox: "queue.Queue[Message]") -> None:
    """This process ends with the worker, even in the middle of training."""
    with suppress(EOFError):
        while True:
            inbox.put(receive(pipe))
    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            child.kill()
    os._exit(1)


class Guest:
    """It is the `Host` of the method's problem."""

    def __init__(self, inbox: "queue.Queue[Message]", outbox: IO[bytes]) -> None:
        self._inbox = inbox
        self._outbox = outbox
        _, self._job, (self._source,) = inbox.get()
        self._settings = Settings().replace(self._job["settings"])
        self._kit = scoring_of(self._settings.problem).method_kit()
        self._zero = 0.0
        self._scored_at: list[float] = []

    def _clock(self) -> float:
        """Only for the method's own use. The worker has a clock of its own."""
        return time.process_time() + sum(os.times()[2:4]) if self._job["device"] == "cpu" else time.monotonic()

    def progress(self) -> float | None:
        return (self._clock() - self._zero) / self._job["seconds"] if self._job["seconds"] else None

    def log(self, step: int, values: dict[str, float], answer: object) -> None:
        send(self._outbox, "log", step=step, values=values)
        spent = self._clock() - self._zero
        if answer is not None and (len(self._scored_at) < FIRST_ANSWERS or spent > GROWTH * self._scored_at[-1]):
            self._scored_at.append(spent)
            with torch.random.fork_rng():  # Being scored must not change what the method draws next.
                self._offer("interim", answer, step=step)
            self._zero = self._clock() - spent

    def _report(self, error: BaseException) -> None:
        """With the traceback from the user's file on, if the fault passed through it."""
        frames = traceback.extract_tb(error.__traceback__)
        own = [i for i, frame in enumerate(frames) if frame.filename == self._job["path"]]
        cause = "".join(traceback.format_exception_only(error)).strip() if own else str(error)
        lines = ["Traceback (most recent call last):\n", *traceback.format_list(frames[own[0] :]), cause] if own else []
        send(self._outbox, "error", cause=cause, traceback="".join(lines), memory=is_lack_of_memory(error))

    def _offer(self, kind: str, returned: object, **fields: int) -> None:
        """Answer questions about it, until the worker has no more."""
        send(self._outbox, kind, (), **fields)
        reply = None
        while (question := self._inbox.get()).kind != "go on":
            try:
                reply = reply or self._kit.reply(self._settings, returned, self._job["device"])
                send(self._outbox, "reply", reply(question.kind, question.arrays))
            except (Exception, SystemExit) as error:
                self._report(error)

    def _warm_up(self) -> None:
        """Torch imports for a second or two when the first optimiser is made, and a GPU takes as long to start."""
        weight = torch.zeros(1, device=self._job["device"], requires_grad=True)
        if b"optim" in self._source.tobytes():
            torch.optim.SGD([weight], lr=1.0).step()

    def _train(self) -> object:
        job = self._job
        problem = self._kit.problem(self._settings, job["seed"], job["device"], self)
        self._warm_up()
        random.seed(job["seed"])
        np.random.seed(job["seed"])
        torch.manual_seed(job["seed"])
        self._offer("loading", None)
        module = _load(job["path"], self._source.tobytes())
        self._offer("training", None)
        self._zero = self._clock()
        return module.train(problem, job["seed"], job["options"])

    def run(self) -> None:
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
    Guest(inbox, outward).run()


if __name__ == "__main__":
    main()
