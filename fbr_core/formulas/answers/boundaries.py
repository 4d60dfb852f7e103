"""Where a rule's decision changes along a line of states."""

from collections.abc import Callable

import numpy as np

from fbr_core.basics.arrays import Array, Indices, Mask

SCAN_POINTS = 2001
BISECTIONS = 30


def changes(stops: Callable[[Indices, Array], Mask], lines: int) -> tuple[Mask, list[Array]]:
    """For each line: whether one stops at its start, and the shares of its length at which that changes.

    `stops` is asked with the number of a line and a share, for each point.
    """
    shares = np.linspace(0, 1, SCAN_POINTS)
    scanned = stops(np.arange(lines).repeat(SCAN_POINTS), np.tile(shares, lines)).reshape(lines, -1)
    line, cell = np.nonzero(np.diff(scanned, axis=1))
    low, high = shares[cell], shares[cell + 1]
    for _ in range(BISECTIONS if len(cell) else 0):
        middle = (low + high) / 2
        same = stops(line, middle) == scanned[line, cell]
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    return scanned[:, 0], [(low + high)[line == one] / 2 for one in range(lines)]
