"""State constraints: on a bound that holds, only the controls that keep the state within it may be used."""

from collections.abc import Callable

import numpy as np

from fbr_core.basics.arrays import Array, Mask
from fbr_core.formulas.model.bounds import Bounds
from fbr_core.formulas.model.system import System

# A step of a path may use up this share of the distance to the bound.
USABLE = 0.95
SECANTS = 8
# The Lagrange multiplier of the constraint is sought between these powers of 2 of the slope.
MULTIPLIERS, BISECTIONS = (-12.0, 30.0), 12

# From the rows of some points and an addition to the slope at each, to the controls that are then best.
Tilted = Callable[[Mask, Array], Array]


class Constraint:
    """That of one side of state `i`, at some points. The drift away from the bound must be `least` or more."""

    def __init__(self, system: System, side: int, i: int, time: Array, states: Array, least: Array) -> None:
        self._system = system
        self._side = side
        self._i = i
        self._time = time
        self._states = states
        self._least = least

    def _slack(self, rows: Mask, controls: Array) -> Array:
        drift = self._system.coefficients(self._time[rows], self._states[:, rows], controls)[0][self._i]
        return (1 - 2 * self._side) * drift - self._least[rows]

    def _by_its_multiplier(self, rows: Mask, tilted: Tilted, wrong: Array, safe: Array) -> tuple[Array, Array]:
        """With several controls, the best way to keep the constraint is the best for a steeper slope."""
        low, high = np.repeat(np.array(MULTIPLIERS)[:, None], wrong.shape[1], axis=1)
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            tried = tilted(rows, (1 - 2 * self._side) * 2**middle)
            slack = self._slack(rows, tried)
            wrong, safe = np.where(slack < 0, tried, wrong), np.where(slack >= 0, tried, safe)
            low, high = np.where(slack >= 0, low, middle), np.where(slack >= 0, middle, high)
        return wrong, safe

    def kept(self, controls: Array, tilted: Tilted | None = None) -> Array:
        """The controls, moved just far enough towards the safest ones. A point that has none gets those."""
        system, rows = self._system, np.isfinite(self._least)
        short = self._slack(rows, controls[:, rows])
        rows[rows] = is_wrong = ~(short >= 0)
        if not rows.any():
            return controls
        time, states, wrong, short = self._time[rows], self._states[:, rows], controls[:, rows], short[is_wrong]
        safe = system.safest_controls(time, states, self._side, self._i)
        # Where more always does better, as spending does at a slope of 0, the constraint is what limits it.
        if lacks := np.isnan(short).any():
            wrong = np.where(np.isnan(wrong), system.safest_controls(time, states, 1 - self._side, self._i), wrong)
        if tilts := tilted and (system.controls.count > 1 or system.controls.listed):
            wrong, safe = self._by_its_multiplier(rows, tilted, wrong, safe)
        controls = controls.copy()
        short = self._slack(rows, wrong) if lacks or tilts else short
        controls[:, rows] = safe if system.controls.listed else self._between(rows, wrong, safe, short)
        return controls

    def _between(self, rows: Mask, wrong: Array, safe: Array, short: Array) -> Array:
        """Where the slack is 0, by false position. That is exact at once if the drift is linear in the controls."""
        spare = self._slack(rows, safe)
        for _ in range(SECANTS):
            found = safe + np.clip(np.nan_to_num(spare / (spare - short)), 0, 1) * (wrong - safe)
            slack = self._slack(rows, found)
            if not (np.abs(slack) > 1e-12 * (spare - short)).any():
                break
            wrong, short = np.where(slack < 0, found, wrong), np.where(slack < 0, slack, short)
            safe, spare = np.where(slack < 0, safe, found), np.where(slack < 0, spare, slack)
        return found


@np.errstate(all="ignore")
def kept_over_a_step(
    system: System, bounds: Bounds, time: Array, states: Array, controls: Array, dt: Array | None
) -> Array:
    """For paths, which hold their controls throughout a step. With no `dt`, only for the points on a bound."""
    for side, i in np.argwhere(bounds.holds).tolist():
        room = np.abs(states[i] - bounds.ends[side, i])
        least = (
            np.where(bounds.lie_on(side, i, states), -room / bounds.span, -np.inf)
            if dt is None
            else -USABLE * room / dt
        )
        controls = Constraint(system, side, i, time, states, least).kept(controls)
    return controls
