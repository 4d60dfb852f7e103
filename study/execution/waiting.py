"""Saying what is awaited when Ray can place no work."""

import logging
import time

log = logging.getLogger(__name__)

FIRST_SECONDS = 60.0
REPEAT_SECONDS = 300.0


class Waiting:
    """Call `note` often. It speaks when nothing has been placed for a minute, and then every five."""

    def __init__(self, gpus: float) -> None:
        self._gpus = gpus
        self._restart()

    def _restart(self) -> None:
        self._since = time.monotonic()
        self._due = self._since + FIRST_SECONDS

    def note(self, placed: bool) -> None:
        now = time.monotonic()
        if placed:
            self._restart()
        elif now >= self._due:
            self._due = now + REPEAT_SECONDS
            gpu = f" and {self._gpus:g} GPU" if self._gpus else ""
            quota = " A new AWS account has a quota of 0 for GPU spot instances; see docs/cluster.md." if gpu else ""
            log.warning(
                f"nothing could be placed for {(now - self._since) / 60:.0f} min: the study waits for a node with "
                f"1 free CPU{gpu}. `ray status` shows what is pending or busy, and "
                f"/tmp/ray/session_latest/logs/monitor.log on the head says why a machine does not start.{quota}"
            )
