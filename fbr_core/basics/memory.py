"""Refusing work that cannot fit in memory, before any of it is allocated."""

import re

from fbr_core.basics.cgroups import memory_room
from fbr_core.basics.errors import ShortOfMemoryError

# Any machine that can run the product has this much to spare, so smaller needs are not looked into.
ALWAYS_THERE = 2**28


def usable_bytes() -> float:
    """What this process can still get: the least that the machine, its control groups and `ulimit` allow."""
    import psutil

    process = psutil.Process()
    used = process.memory_info()
    room = [psutil.virtual_memory().available + psutil.swap_memory().free, memory_room(used.rss)]
    for name, taken in (("RLIMIT_AS", used.vms), ("RLIMIT_DATA", getattr(used, "data", used.rss))):
        if hasattr(psutil, name) and (limit := process.rlimit(getattr(psutil, name))[0]) != psutil.RLIM_INFINITY:
            room.append(limit - taken)
    return float(min(room))


def require_memory(needed: float, work: str, advice: str, usable: float | None = None) -> None:
    """Raises `ShortOfMemoryError` unless `needed` bytes can be had, of the main memory or else of `usable` bytes."""
    if needed > ALWAYS_THERE and needed > (free := usable_bytes() if usable is None else usable):
        raise ShortOfMemoryError(
            f"{work} needs about {needed / 1e9:,.1f} GB of memory, and only {max(free, 0) / 1e9:,.1f} GB are free; "
            f"{advice}"
        )


def is_lack_of_memory(error: BaseException) -> bool:
    """Torch reports one as a `RuntimeError`."""
    by_torch = isinstance(error, RuntimeError) and re.search(
        "can't allocate memory|out of memory|bad_alloc", str(error)
    )
    return bool(by_torch) or isinstance(error, MemoryError | ShortOfMemoryError)
