"""The processes that a method has started, however far they have strayed."""

from collections.abc import Iterable
from contextlib import suppress

import psutil

# In the environment of a method's process, and so of all that it starts. It finds those whose parent has gone.
MARK = "FBR_METHOD"
# A process may start another while it is being ended.
ROUNDS = 5


def end_family(mark: str, known: Iterable[psutil.Process] = ()) -> None:
    """End every process with this mark, and the `known` ones, but not this one."""
    found = set(known)
    for _ in range(ROUNDS):
        found |= {one for one in psutil.process_iter(["environ"]) if (one.info["environ"] or {}).get(MARK) == mark}
        found.discard(psutil.Process())
        if not found:
            return
        for process in found:
            with suppress(psutil.Error):
                process.kill()
        found = set()
