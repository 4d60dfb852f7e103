"""Messages, tables and progress. Results go to stdout, and everything else to stderr."""

import logging
import shutil
import sys
import textwrap
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn
from rich.table import Table

# Without a terminal, progress is a plain line at most this often.
LINE_SECONDS = 10.0


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


class _Speaker(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage())


def speak_for_other_rooms() -> None:
    """They log what the user should hear, and never print."""
    for log in map(logging.getLogger, ("study", "fbr_core")):
        log.handlers, log.propagate = [_Speaker()], False
        log.setLevel(logging.INFO)


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


def amount(number: float, digits: int = 6) -> str:
    return f"{number:,.0f}" if 1e4 <= abs(number) < 1e15 else f"{number:,.{digits}g}"


def print_paragraph(text: str, after_a_gap: bool = True) -> None:
    """It is wrapped for a terminal only, so that a log can be searched."""
    width = min(shutil.get_terminal_size().columns, 110)
    if sys.stdout.isatty():
        indent = "" if after_a_gap else "  "
        text = textwrap.fill(text, width, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False)
    print("\n" * after_a_gap + text)


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table = Table(*header, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for column in table.columns:
        column.overflow = "fold"
    for row in rows:
        table.add_row(*row)
    console = Console(markup=False, highlight=False, emoji=False, width=None if sys.stdout.isatty() else 240)
    console.print(table)


class Meter:
    """Progress with the time left, judged from the pace since the first update."""

    def __init__(self, bar: Progress | None, label: str) -> None:
        self._bar, self._label = bar, label
        self._task = bar.add_task(label, note="") if bar else None
        self._start = self._last_line = time.monotonic()
        self._done_at_start: float | None = None

    def update(self, done: float, total: float, note: str = "", carried: float = 0.0) -> None:
        """`carried` is the part of `done` that came from checkpoints since the first update, and so took no time."""
        now = time.monotonic()
        if self._done_at_start is None:
            self._done_at_start, self._start = done, now
        text = f"{int(done)}/{int(total)}"
        # The very first progress is mostly start-up, and says little about the pace.
        if done < total and (made := done - carried - self._done_at_start) >= min(2, total / 30):
            text += f", about {duration((now - self._start) * (total - done) / made)} left"
        text += f", {note}" if note else ""
        if self._bar and self._task is not None:
            self._bar.update(self._task, completed=done, total=total, note=text)
        elif now - self._last_line >= LINE_SECONDS:
            self._last_line = now
            say(f"{self._label}: {text}")


@contextmanager
def progress(label: str) -> Iterator[Meter]:
    if not sys.stderr.isatty():
        yield Meter(None, label)
        return
    columns = TextColumn("{task.description}"), BarColumn(), TextColumn("{task.fields[note]}", markup=False)
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        yield Meter(bar, label)
