"""Sending results to MLflow from a thread of the driver, so that a slow or dead server never holds up training."""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from study.storage.store import Store
from study.tracking.quiet import quieten
from study.tracking.uri import without_password

log = logging.getLogger(__name__)

if TYPE_CHECKING:
    from study.tracking.runs import MlflowRuns

RETRY_SECONDS = 2.0
# At the end, a server that keeps failing gets this long to come back.
PATIENCE_SECONDS = 15.0


class Tracker:
    """Starts by sending whatever the store holds and MLflow lacks."""

    def __init__(self, store: Store, uri: str) -> None:
        quieten(MLFLOW_HTTP_REQUEST_TIMEOUT="20")
        self._store, self._uri = store, uri
        self._queue: deque[tuple[int, int] | None] = deque(store.results)
        self._wake, self._sending = threading.Event(), threading.Lock()
        self._failing = self._closed = False
        self._last_success = time.monotonic()
        self._thread: threading.Thread | None = None

    def start(self) -> None:
        """Call this once Ray is up: two threads that import large libraries, or fork, can deadlock."""
        if self._thread is None:
            from study.tracking.runs import MlflowRuns

            for name in ("mlflow", "alembic", "urllib3"):
                logging.getLogger(name).setLevel(logging.CRITICAL)
            connect = partial(MlflowRuns, self._store, self._uri)
            self._thread = threading.Thread(target=self._work, args=(connect,), name="mlflow", daemon=True)
            self._thread.start()

    def send(self, trial: int, seed: int) -> None:
        self._queue.append((trial, seed))
        self._wake.set()

    def finish(self) -> bool:
        """Send the report and wait for the queue. False if the server stayed away."""
        self.start()
        self._queue.append(None)
        self._wake.set()
        self._last_success = time.monotonic()
        while self._queue:
            if self._failing and time.monotonic() - self._last_success > PATIENCE_SECONDS:
                return False
            time.sleep(0.05)
        return True

    def close(self) -> None:
        """Let the record under way arrive, so that Ctrl-C leaves no run open, and send no more."""
        self._closed = True
        self._sending.acquire(timeout=5)

    def _work(self, connect: Callable[[], "MlflowRuns"]) -> None:
        runs = None
        while not self._closed:
            try:
                runs = runs or connect()
                self._wake.clear()
                while self._queue and not self._closed:
                    key = self._queue[0]
                    with self._sending:
                        runs.send_report() if key is None else runs.send_seed(*key)
                    self._queue.popleft()
                    self._failing, self._last_success = False, time.monotonic()
                self._wake.wait()
            except Exception as error:
                if not self._failing:
                    cause = str(error).replace(self._uri, "it").partition("\n")[0][:160]
                    log.warning(f"MLflow at {without_password(self._uri)} fails ({cause}); its records will follow")
                runs, self._failing = None, True
                time.sleep(RETRY_SECONDS)
