"""Sending runs to MLflow from a thread of the driver, so that a slow or dead server never holds up training."""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING

from study.storage.store import Store
from study.tracking.quiet import quieten
from study.tracking.secrets import cause, masked

if TYPE_CHECKING:
    from study.tracking.runs import MlflowRuns

log = logging.getLogger(__name__)

RETRY_SECONDS = 2.0
# At the end, a server that keeps failing gets this long to come back.
PATIENCE_SECONDS = 15.0
# A record that a working server fails this often is skipped. One that it refuses outright gets a second try only.
MOST_TRIES = 5

Record = Callable[["MlflowRuns"], None]


def _refused(error: Exception) -> bool:
    status = getattr(error, "get_http_status_code", lambda: 500)()
    return 400 <= status < 500 and status not in (408, 429)


class Tracker:
    """Starts by sending whatever the store holds and MLflow lacks."""

    def __init__(self, store: Store, uri: str) -> None:
        quieten(MLFLOW_HTTP_REQUEST_TIMEOUT="20")
        self._store, self._uri = store, uri
        self._queue: deque[Record] = deque()
        self._wake, self._sending = threading.Event(), threading.Lock()
        self._failing = self._closed = False
        self._last_success = time.monotonic()
        self._thread: threading.Thread | None = None
        self._runs: MlflowRuns | None = None
        self._said: set[str] = set()
        self._send_all()

    def start(self) -> None:
        """Call this once Ray is up: two threads that import large libraries, or fork, can deadlock."""
        if self._thread is None:
            from study.tracking.runs import MlflowRuns

            for name in ("mlflow", "alembic", "urllib3", "sqlalchemy"):
                logging.getLogger(name).setLevel(logging.CRITICAL)
            connect = partial(MlflowRuns, self._store, self._uri, partial(self._skip, "models and reports"))
            self._thread = threading.Thread(target=self._work, args=(connect,), name="mlflow", daemon=True)
            self._thread.start()

    def _push(self, record: Record) -> None:
        self._queue.append(record)
        self._wake.set()

    def send(self, trial: int, seed: int) -> None:
        self._push(lambda runs: runs.send_seed(trial, seed))

    def _send_all(self) -> None:
        for key in self._store.results:
            self.send(*key)

    def finish(self) -> bool:
        """Try once more what was skipped, send the report, and wait. False if the server stayed away."""
        self.start()
        if self._said:
            self._push(lambda runs: setattr(runs, "sends_files", True))
            self._send_all()
        self._push(lambda runs: runs.send_report())
        self._push(lambda runs: runs.close_open_runs())
        self._last_success = time.monotonic()
        while self._queue:
            if self._failing and time.monotonic() - self._last_success > PATIENCE_SECONDS:
                return False
            time.sleep(0.05)
        return True

    def close(self) -> None:
        """Let the record under way arrive, and send no more. Ctrl-C leaves no run open."""
        self._closed = True
        self._wake.set()
        if self._sending.acquire(timeout=5):
            if self._runs:
                with suppress(Exception):  # The next command closes them.
                    self._runs.close_open_runs()
            self._sending.release()

    def _skip(self, what: str, error: Exception) -> None:
        if what not in self._said:
            self._said.add(what)
            log.warning(
                f"MLflow cannot take {what} ({cause(error, self._uri)}). They stay in the study's folder, and the "
                "rest is sent; once that is mended, the same command sends them too"
            )

    def _work(self, connect: Callable[[], "MlflowRuns"]) -> None:
        tries = 0
        while not self._closed:
            try:
                self._runs = self._runs or connect()
                self._wake.clear()
                while self._queue and not self._closed:
                    with self._sending:
                        if self._closed:
                            return
                        self._queue[0](self._runs)
                    self._queue.popleft()
                    tries, self._failing, self._last_success = 0, False, time.monotonic()
                self._wake.wait()
            except Exception as error:
                connected, self._runs = self._runs is not None, None
                tries += connected
                if connected and tries >= (2 if _refused(error) else MOST_TRIES):
                    self._skip("some runs", error)
                    self._queue.popleft()
                    tries, self._last_success = 0, time.monotonic()
                elif not (connected and _refused(error)):
                    if not self._failing:
                        why = cause(error, self._uri)
                        log.warning(f"MLflow at {masked(self._uri)} fails ({why}); its records will follow")
                    self._failing = True
                    time.sleep(RETRY_SECONDS)
