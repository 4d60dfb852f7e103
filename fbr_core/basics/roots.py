"""Where something changes along a line: the sign of a sum of exponentials, or a decision."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fbr_core.basics.arrays import Array, Indices, Mask

# How far from a centre a root is sought, in logs of the largest power. Floating point holds nothing beyond.
LARGEST_LOG = 600.0
BISECTIONS = 30


def bisect(function: Callable[[float], float], low: float, high: float) -> float:
    """A sign change between `low` and `high`, to the last digit."""
    rising = function(high) > function(low)
    while high - low > 1e-15 and low < (middle := (low + high) / 2) < high:
        low, high = (low, middle) if (function(middle) > 0) == rising else (middle, high)
    return (low + high) / 2


def sign_changes(c: Array, q: Array, centre: float = 0.0) -> Array:
    """The z, in increasing order, at which sum_j c_j exp(q_j z) changes sign.

    Divided by its first power, the sum has a derivative with one term fewer, and is monotone between that one's roots.
    """
    reach = LARGEST_LOG / max(1.0, np.abs(q).max())
    c, q = c[c != 0], q[c != 0]
    if len(c) < 3:
        roots = np.log(-c[:1] / c[1]) / (q[1] - q[0]) if len(c) == 2 and (c[0] > 0) != (c[1] > 0) else np.empty(0)
        return roots[np.abs(roots - centre) < reach]
    signs, logs = np.sign(c), np.log(np.abs(c))

    def scaled(z: float) -> float:
        exponents = logs + q * z
        return float(signs @ np.exp(exponents - exponents.max()))

    turns = sign_changes(c * (q - q[0]), q, centre)
    ends = [centre - reach, *turns[np.abs(turns - centre) < reach], centre + reach]
    return np.array(
        [bisect(scaled, *ends[i : i + 2]) for i in range(len(ends) - 1) if scaled(ends[i]) * scaled(ends[i + 1]) < 0]
    )


class Changes(NamedTuple):
    """Each lies on a `line`, between `low` and `high`, where the decision turns from `before` to `after`."""

    line: Indices
    low: Array
    high: Array
    before: Mask | Indices
    after: Mask | Indices


def changes(
    decide: Callable[[Indices, Array], Mask | Indices], scan: Array, lines: int = 1, tolerance: float = 0.0
) -> Changes:
    """By a scan of some rising places, and then bisection. `decide` gets the line and the place of each point."""
    scanned = decide(np.arange(lines).repeat(len(scan)), np.tile(scan, lines)).reshape(lines, -1)
    line, cell = np.nonzero(np.diff(scanned, axis=1))
    low, high, before = scan[cell], scan[cell + 1], scanned[line, cell]
    for _ in range(BISECTIONS):
        if not (high - low > tolerance).any():
            break
        middle = (low + high) / 2
        same = decide(line, middle) == before
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    return Changes(line, low, high, before, scanned[line, cell + 1])
