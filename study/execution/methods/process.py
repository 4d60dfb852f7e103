"""A method's process as the worker sees it: its messages, its clock, and what it leaves behind."""

import math
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil

from fbr_core.basics.arrays import Array
from fbr_core.basics.errors import ShortOfMemoryError
from study.execution.job import Job
from study.execution.methods.channel import Message, receive, send
from study.execution.methods.examiner import MethodError
from study.execution.methods.family import MARK, end_family

OUTPUT = "output.txt"
# What is kept travels in a message, so there is a limit to it.
MOST_OUTPUT_BYTES = 2**22
MOST_FILE_BYTES = 2**26
MOST_FILES = 1000
EXIT_SECONDS = 3.0
# With a time budget, training is ended after so many times that and so many seconds more, by the clock. Starting, and
# each answer, get as long and a little more.
MOST_BUDGETS, SPARE_SECONDS, SPARE_OUTSIDE_TRAINING = 5.0, 30.0, 60.0
# With or without one, a method that takes less than this share of a core for so long is stuck.
IDLE_SHARE, IDLE_SECONDS = 1e-3, 600.0
WATCH_SECONDS = 0.5


class _Deadline(NamedTuple):
    moment: float
    work: str
    seconds: float


class MethodProcess:
    """It runs in an empty folder within `scratch`. Call `end` whatever happens."""

    def __init__(self, job: Job, device: str, scratch: Path) -> None:
        assert job.method
        self._device = device
        self._output = scratch / OUTPUT
        self._folder = scratch / "work"
        self._folder.mkdir()
        path = os.pathsep.join(os.path.abspath(one) for one in sys.path)
        one_thread = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
        self._mark = str(scratch)
        with self._output.open("wb") as output:
            self._process = subprocess.Popen(
                [sys.executable, "-u", "-P", "-m", f"{__package__}.child"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=output,
                cwd=self._folder,
                env=os.environ | one_thread | {"PYTHONPATH": path, MARK: self._mark},
            )
        self._family = {psutil.Process(self._process.pid)}
        self._last_seconds = 0.0
        self.used_the_solver = False
        self._training_limit = MOST_BUDGETS * job.seconds + SPARE_SECONDS if job.seconds else math.inf
        self._allow("start", self._training_limit + SPARE_OUTSIDE_TRAINING)
        self._why_ended = ""
        threading.Thread(target=self._watch, daemon=True).start()
        method = job.method
        sources = [method.source, *(one.source for one in method.modules.values())]
        self.send(
            "job",
            [np.frombuffer(source, np.uint8) for source in sources],
            path=method.path,
            options=method.options,
            modules={place: one.path for place, one in method.modules.items()},
            fingerprint=method.fingerprint,
            code=str(scratch / "code"),
            settings=job.settings.flat(),
            seed=job.seed,
            device=device,
            seconds=job.seconds,
        )

    def _allow(self, work: str, seconds: float) -> None:
        self._deadline = _Deadline(time.monotonic() + seconds, work, seconds)

    def begin_training(self) -> None:
        self._allow("return from train", self._training_limit)

    @contextmanager
    def answering(self) -> Iterator[None]:
        """The time for training stands still meanwhile."""
        deadline, begun = self._deadline, time.monotonic()
        self._allow("", math.inf)
        try:
            yield
        finally:
            self._deadline = deadline._replace(moment=deadline.moment + time.monotonic() - begun)

    def _watch(self) -> None:
        """Once its process has ended, so do its children, which may hold the pipe that `receive` is waiting on."""
        busy_at, spent = time.monotonic(), 0.0
        while self._process.poll() is None and not self._why_ended:
            time.sleep(WATCH_SECONDS)
            now, deadline = time.monotonic(), self._deadline
            if abs(self._cpu_seconds() - spent) > IDLE_SHARE * IDLE_SECONDS or not deadline.work:
                busy_at, spent = now, self._last_seconds
            if now > deadline.moment:
                self._why_ended = f"it did not {deadline.work} within {deadline.seconds:.0f} s, far beyond its budget"
            elif now > busy_at + IDLE_SECONDS:
                self._why_ended = f"it did no work for {IDLE_SECONDS:.0f} s, and seems to be stuck"
        end_family(self._mark, self._family)

    def _cpu_seconds(self) -> float:
        with suppress(psutil.Error):
            own = psutil.Process(self._process.pid)
            living = [own, *own.children(recursive=True)]
            self._family = self._family | set(living)
            self._last_seconds = sum(sum(one.cpu_times()[:4]) for one in living)
        return self._last_seconds

    def seconds(self) -> float:
        """On a GPU, the clock. Otherwise the CPU time of all its threads, and of the processes that it has started."""
        return self._cpu_seconds() if self._device == "cpu" else time.monotonic()

    def send(self, kind: str, arrays: list[Array] | None = None, **fields: object) -> None:
        assert self._process.stdin
        with suppress(BrokenPipeError):  # `receive` then says how it ended.
            send(self._process.stdin, kind, arrays or (), **fields)

    def receive(self) -> Message:
        """Raises `MethodError` if the method fails or its process ends, and `ShortOfMemoryError` if that is why."""
        assert self._process.stdout
        try:
            message = receive(self._process.stdout)
        except EOFError:
            self.seconds()
            code = self._process.wait()
            if self._why_ended:
                raise MethodError(f"the method was ended, since {self._why_ended}") from None
            if code == -getattr(signal, "SIGKILL", 9):
                raise ShortOfMemoryError("the method's process was killed, perhaps for lack of memory") from None
            how = f"on the signal {signal.Signals(-code).name}" if code < 0 else f"with the exit code {code}"
            raise MethodError(f"the method's process ended {how}; its {OUTPUT} may say why") from None
        self.used_the_solver |= message.fields.get("used_the_solver", False)
        if message.kind == "error" and message.fields["memory"]:
            raise ShortOfMemoryError(f"the method ran out of memory: {message.fields['cause']}")
        if message.kind == "error":
            raise MethodError(message.fields["cause"], message.fields["traceback"])
        return message

    def ask(self, question: str, arrays: list[Array]) -> list[Array]:
        self._allow("answer one question", self._training_limit + SPARE_OUTSIDE_TRAINING)
        self.send(question, arrays)
        while (message := self.receive()).kind != "reply":
            if message.kind != "log":
                raise MethodError("an answer may not log another answer while it is being asked")
        self._allow("", math.inf)
        return message.arrays

    def end(self, politely: bool = True) -> None:
        """It first gets a moment to close its files."""
        self._cpu_seconds()
        if politely:
            self.send("go on")
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(EXIT_SECONDS)
        end_family(self._mark, self._family)
        self._process.wait()

    def close(self) -> None:
        self.end()
        for pipe in filter(None, (self._process.stdin, self._process.stdout)):
            with suppress(OSError):
                pipe.close()

    def files(self, notes: list[str]) -> dict[str, bytes]:
        """What it wrote, by name, and what it printed with `notes` at the end."""
        kept: dict[str, bytes] = {}
        room, notes = MOST_FILE_BYTES, list(notes)
        paths = [path for path in self._folder.rglob("*") if path.is_file() and not path.is_symlink()]
        for path in sorted(paths, key=lambda path: path.stat().st_size):
            name = path.relative_to(self._folder).as_posix()
            if path.stat().st_size > room or len(kept) >= MOST_FILES:
                notes.append(
                    f"{name} is not kept: the limit is {MOST_FILES} files of {MOST_FILE_BYTES >> 20} MiB in all"
                )
            else:
                kept[f"own_{name}" if name.split("/")[0] == OUTPUT else name] = path.read_bytes()
                room -= path.stat().st_size
        with self._output.open("rb") as file:
            if skipped := file.seek(max(self._output.stat().st_size - MOST_OUTPUT_BYTES, 0)):
                notes.append(f"the first {skipped:,} bytes of what was printed are not kept")
            printed = file.read() + "".join(f"fbr-dgm: {note}\n" for note in notes).encode(errors="replace")
        return kept | ({OUTPUT: printed} if printed else {})
