"""Where the loss is evaluated: along paths from the ranges, with more noise than the real ones have."""

from typing import NamedTuple

import numpy as np

from fbr_core.basics.arrays import Array, Indices
from fbr_core.formulas.problems.motion import Motion
from fbr_core.formulas.problems.walker import Walker

WIDENING = 1.3
# Starts are spread by the noise of this share of T, so that slopes at t = 0 are learned too.
HEAD_START = 0.05
# The share of paths that start at a later date, so that the ranges are covered at all times.
LATER_SHARE = 0.2


class Places(NamedTuple):
    tau: Array
    states: Array

    def take(self, rows: Indices | slice) -> "Places":
        return Places(self.tau[rows], self.states[:, rows])


def across_ranges(motion: Motion, random: np.random.Generator, count: int) -> Array:
    """In half of these states, the elements of each vector lie at the same place in theirs."""
    system, shares = motion.system, random.random((motion.system.count, count))
    for state in system.states:
        shares[state.rows, ::2] = shares[state.rows.start, ::2]
    low, high = system.hull[..., None]
    return motion.bounds.inside(low + (high - low) * shares)


def starts(motion: Motion, random: np.random.Generator, count: int, share: Array | float = 1.0) -> Array:
    """With this share of the usual head start."""
    states = across_ranges(motion, random, count)
    return motion.step(
        0.0, states, share * HEAD_START * motion.system.T, motion.shocks(random, count), WIDENING, drifting=False
    )


def draw(motion: Motion, random: np.random.Generator, count: int, tau: Array | None = None) -> Places:
    """Unless `tau` is given, they lean towards T, where the value changes fastest."""
    last, states = motion.system.T, starts(motion, random, count)
    tau = last * (1 - random.random(count)) ** 1.4 if tau is None else tau
    begun = (last - tau) * random.random(count) * (random.random(count) < LATER_SHARE)
    walker = Walker(motion, begun, states, random, wider=WIDENING)
    walker.walk(last - tau, motion.step_count(last, 3, 1, 40))
    return Places(tau, walker.states)
