"""A scratch folder, and a small process that clears up after the driver however it ends.

After `kill -9`, Ray's agents would stay for a minute, and its folder for good.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

# Ray starts most of its processes in its first moments, so those are watched closely.
START_SECONDS = 30
# Inherited by all that the driver starts. It finds those that were born after the last look, and are orphans by now.
MARK = "FBR_SCRATCH"


@contextmanager
def tended_scratch() -> Iterator[Path]:
    """On leaving, or on this process's death, the folder goes, with every process that this one started meanwhile."""
    # Ray's socket paths are limited to about 100 bytes, so its folder must be short.
    short = "/tmp" if len(os.fsencode(tempfile.gettempdir())) > 20 and os.path.isdir("/tmp") else None
    scratch = tempfile.mkdtemp(prefix="fbr-", dir=short)
    command = [sys.executable, "-P", __file__, str(os.getpid()), scratch]
    with subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True):
        os.environ[MARK] = scratch
        try:
            yield Path(scratch)
        finally:
            del os.environ[MARK]


def _marked(scratch: str) -> set[psutil.Process]:
    return {one for one in psutil.process_iter(["environ"]) if (one.info["environ"] or {}).get(MARK) == scratch}


def _tend(driver_id: int, scratch: str) -> None:
    ended, me = threading.Event(), psutil.Process()
    started: set[psutil.Process] = set()

    def wait_for_driver() -> None:
        sys.stdin.read()
        ended.set()

    threading.Thread(target=wait_for_driver, daemon=True).start()
    with suppress(psutil.Error):
        driver, begun = psutil.Process(driver_id), time.monotonic()
        earlier = {me, *(one for one in driver.children(recursive=True) if one.create_time() < me.create_time())}
        while True:
            last_look = ended.wait(0.2 if time.monotonic() - begun < START_SECONDS else 5)
            started = {one for one in started if one.is_running()} | set(driver.children(recursive=True)) - earlier
            if last_look:
                break
    started |= _marked(scratch)
    for process in started:
        with suppress(psutil.Error):
            process.kill()
    psutil.wait_procs(list(started), timeout=0.5)
    shutil.rmtree(scratch, ignore_errors=True)


if __name__ == "__main__":
    _tend(int(sys.argv[1]), sys.argv[2])
