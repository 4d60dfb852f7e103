"""Saying that long work is still going on. The words go to the log, which the command line prints."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

# The first words come after so many seconds, and later ones ever more rarely, up to this far apart.
FIRST_WORDS, LONGEST_SILENCE = 2.5, 30.0

log = logging.getLogger(__name__)


@dataclass
class _Work:
    doing: str
    start: float
    due: float


_work: ContextVar[_Work | None] = ContextVar("work", default=None)


@contextmanager
def working(doing: str) -> Iterator[None]:
    """Within it, `report` speaks once the work has taken long. `doing` is a word such as `solving`."""
    token = _work.set(_work.get() or _Work(doing, time.monotonic(), FIRST_WORDS))
    try:
        yield
    finally:
        _work.reset(token)


def report(note: str) -> None:
    if (work := _work.get()) and (spent := time.monotonic() - work.start) >= work.due:
        work.due = spent + min(spent, LONGEST_SILENCE)
        log.info(f"Still {work.doing} after {spent:.0f} s: {note}.")
