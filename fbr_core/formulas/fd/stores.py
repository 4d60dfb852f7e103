"""Recognising a store, such as a gas cavern or a battery, for which the grid has a scheme of its own."""

from typing import NamedTuple

import numpy as np

from fbr_core.formulas.control.terms import degree
from fbr_core.formulas.simulation.scheme import Scheme

# A store gets its own scheme if it can be filled between so many times before T.
FILLINGS = (0.5, 30.0)


class Store(NamedTuple):
    """A state that controls alone move between its bounds, with the same top `speed` in each way that it can go."""

    axis: int
    speed: float


def store_of(scheme: Scheme) -> Store | None:
    """With two states, of which the controls move only the store."""
    system, bounds, controls = scheme.system, scheme.bounds, scheme.system.controls
    driven = [one for one in system.states if controls.occur_in(one.drift)]
    if system.continuous != 2 or len(driven) != 1 or driven[0].leaf.size or len(scheme.hamiltonian.terms.shaken):
        return None
    axis, drift = driven[0].rows.start, driven[0].drift
    limits = [end for one in controls.each for end in (one.low, one.high)]
    is_steady = not drift.timed and min(drift.reads) >= system.count and all(one.constant for one in limits)
    is_closed = bounds.touches[:, axis].all() and np.isinf(system.walls[:, axis]).all()
    is_linear = controls.count <= 2 and degree(drift, range(system.count, system.count + controls.count)) == 1
    if bounds.motions[1][axis] or not (is_steady and is_closed and is_linear):
        return None
    start = system.start[:, None]
    corners = np.reshape(np.meshgrid(*np.hstack(controls.limits(0.0, start))), (controls.count, -1))
    speeds = system.coefficients(0.0, start.repeat(corners.shape[1], axis=1), corners)[0][axis]
    slower, faster = sorted(np.abs([speeds.min(), speeds.max()]))
    fillings = faster * system.T / np.ptp(bounds.ends[:, axis])
    is_even = slower == 0 or np.isclose(slower, faster)
    return Store(axis, float(faster)) if is_even and FILLINGS[0] <= fillings <= FILLINGS[1] else None
