"""A method's process as the worker sees it: its messages, its clock, and what it leaves behind."""

import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

from fbr_core.basics.arrays import Array
from fbr_core.basics.errors import ShortOfMemoryError
from study.execution.job import Job
from study.execution.methods.channel import Message, receive, send

OUTPUT = "output.txt"
# What is kept travels in a message, so there is a limit to it.
MOST_OUTPUT_BYTES = 2**22
MOST_FILE_BYTES = 2**26
MOST_FILES = 1000
EXIT_SECONDS = 3.0


class MethodError(Exception):
    """The method is at fault. `traceback` is empty unless the fault passed through its file."""

    def __init__(self, cause: str, traceback: str = "") -> None:
        super().__init__(cause)
        self.traceback = traceback


class MethodProcess:
    """It runs in an empty folder within `scratch`. Call `end` whatever happens."""

    def __init__(self, job: Job, device: str, scratch: Path) -> None:
        assert job.method
        self._device = device
        self._output = scratch / OUTPUT
        self._folder = scratch / "work"
        self._folder.mkdir()
        path = os.pathsep.join(os.path.abspath(one) for one in sys.path)
        with self._output.open("wb") as output:
            self._process = subprocess.Popen(
                [sys.executable, "-u", "-P", "-m", f"{__package__}.guest"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=output,
                cwd=self._folder,
                env=os.environ | {"PYTHONPATH": path, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
            )
        self._family = {psutil.Process(self._process.pid)}
        self._last_seconds = 0.0
        about = {"path": job.method.path, "options": job.method.options, "settings": job.settings.flat()}
        source = np.frombuffer(job.method.source, np.uint8)
        self.send("job", [source], **about, seed=job.seed, device=device, seconds=job.seconds)  # type: ignore[list-item]

    def seconds(self) -> float:
        """On a GPU, the clock. Otherwise the CPU time of all its threads, and of the processes that it has started."""
        if self._device != "cpu":
            return time.monotonic()
        with suppress(psutil.Error):
            own = psutil.Process(self._process.pid)
            living = [own, *own.children(recursive=True)]
            self._family.update(living)
            self._last_seconds = sum(sum(one.cpu_times()[:4]) for one in living)
        return self._last_seconds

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
            if code == -getattr(signal, "SIGKILL", 9):
                raise ShortOfMemoryError("the method's process was killed, perhaps for lack of memory") from None
            how = f"on the signal {signal.Signals(-code).name}" if code < 0 else f"with the exit code {code}"
            raise MethodError(f"the method's process ended {how}; its {OUTPUT} may say why") from None
        if message.kind == "error" and message.fields["memory"]:
            raise ShortOfMemoryError(f"the method ran out of memory: {message.fields['cause']}")
        if message.kind == "error":
            raise MethodError(message.fields["cause"], message.fields["traceback"])
        return message

    def ask(self, question: str, arrays: list[Array]) -> list[Array]:
        self.send(question, arrays)
        while (message := self.receive()).kind != "reply":
            if message.kind != "log":
                raise MethodError("an answer may not log another answer while it is being asked")
        return message.arrays

    def end(self, politely: bool = True) -> None:
        """It first gets a moment to close its files."""
        self.seconds()
        if politely:
            self.send("go on")
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(EXIT_SECONDS)
        for process in self._family:
            with suppress(psutil.Error):
                process.kill()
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
