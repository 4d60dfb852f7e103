"""The limits that Linux's control groups put on this process. A container has one group, and Slurm nests several."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

MEMBERSHIP = Path("/proc/self/cgroup")
GROUPS = Path("/sys/fs/cgroup")
# In version 2 and in version 1: the limit, what is used, and the entry for the files' pages that can be given up.
_MEMORY_FILES = (
    ("memory.max", "memory.current", ("inactive_file", "active_file")),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", ("total_inactive_file", "total_active_file")),
)


def _folders(controller: str) -> Iterator[Path]:
    """This process's group and all above it. The limit of each applies."""
    yield from (GROUPS, GROUPS / controller)
    with suppress(OSError, ValueError):
        for line in MEMBERSHIP.read_text().splitlines():
            _, controllers, place = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = Path(place.lstrip("/"))
                yield from (GROUPS / controllers / one for one in (own, *own.parents))


def _taken(folder: Path, used: str, cached: tuple[str, ...], least: int) -> int:
    with suppress(OSError, ValueError):
        figures = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        return int((folder / used).read_text()) - sum(int(figures.get(name, 0)) for name in cached)
    return least


def memory_room(own_bytes: int) -> float:
    """The bytes that may still be taken. A group that does not say what it uses is taken to use `own_bytes`."""
    room = math.inf
    for folder in _folders("memory"):
        for limit, used, cached in _MEMORY_FILES:
            with suppress(OSError, ValueError):  # There is no such file, or it says "max".
                room = min(room, int((folder / limit).read_text()) - _taken(folder, used, cached, own_bytes))
    return room


def cpu_quota() -> float:
    """How many cores' worth of time may be used."""
    cores = math.inf
    for folder in _folders("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):
                quota, period = map(int, " ".join((folder / name).read_text() for name in names).split())
                cores = min(cores, quota / period) if quota > 0 else cores
    return cores


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(int(min(cores, cpu_quota())), 1)
