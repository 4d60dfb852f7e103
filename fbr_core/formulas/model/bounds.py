"""What the formulas say of the states before any path is drawn: their scale, and how each meets its bounds."""

from functools import cached_property

import numpy as np

from fbr_core.basics.arrays import Array, Mask
from fbr_core.basics.errors import InputError
from fbr_core.formulas.language.tree import Node, evaluate
from fbr_core.formulas.model.charts import Charts
from fbr_core.formulas.model.system import System

PROBES = 24
# A sweep goes so many scales from the start.
SWEEP = 7.0
# No state comes nearer to a bound than this share of its scale, since formulas need not be finite on the bound.
NEAREST = 1e-10


def _span(system: System, drift: Array, volatility: Array) -> float:
    """With no last date: the time in which discounting, or else the motion, changes things much."""
    if (discount := float(evaluate(system.discount, 0.0, system.start[:, None])[0])) > 0:
        return 1 / discount
    speeds = []
    for i in range(system.continuous):
        room = np.abs(system.bounds[:, i] - system.start[i]).min()
        size = room if 0 < room < np.inf else np.ptp(system.hull[:, i]) or abs(system.start[i]) or 1.0
        speeds += [(volatility[i] / size) ** 2, drift[i] / size]
    return float(1 / (max(speeds) or 1.0))


class Bounds:
    """`span` is T, or a typical time if there is none, and `scale` about how far each state moves in it.

    `ends` is [2, states]: the bounds, with 0 added where the motion fades towards it as a stock's does. `touches` marks
    those at which it does not fade in proportion to the distance, and `holds` those of them that some controls would
    cross, which are then not allowed. Raises `InputError` if a bound can be crossed whatever one does.
    """

    def __init__(self, system: System) -> None:
        self._system, start = system, system.start[:, None]
        system.require_finite(0.0, start)
        drift, volatility = (np.abs(one[:, 0]) for one in system.coefficients(0.0, start))
        self.span = _span(system, drift, volatility) if system.perpetual else system.T
        moves = np.where(volatility > 0, volatility * self.span**0.5, drift * self.span)
        scale = np.maximum(moves, np.ptp(system.hull, axis=0) / 2)
        self.scale = np.where(scale > 0, scale, np.where(system.start != 0, 0.1 * np.abs(system.start), 1.0))
        self.ends, self.touches = system.bounds.copy(), np.zeros(system.bounds.shape, dtype=bool)
        self.holds = self.touches.copy()
        self._place_probes()
        for i in range(system.continuous):
            stays_positive = system.hull[0, i] > 0 and not self._only_jumps(i)
            if np.isinf(self.ends[0, i]) and stays_positive and self._fades(i, 0.0, 1.0):
                self.ends[0, i] = 0.0
            for side in np.flatnonzero(np.isfinite(self.ends[:, i])):
                inwards, bound = 1.0 - 2 * side, self.ends[side, i]
                if inwards * (system.walls[side, i] - bound) >= 0 and not self._fades(i, bound, inwards):
                    self.ends[side, i] = -inwards * np.inf  # The barrier ends the problem before the bound matters.
                else:
                    self.touches[side, i] = self._touches(i, int(side))
        self.touching = (self.touches[0] | self.touches[1])[:, None]
        sides = np.array([[1.0], [-1.0]])
        room = np.abs(system.start - self.ends)
        beyond = np.where(self.touches, np.maximum(room, self.scale) / 2, 0.0)
        self.charts = Charts(*(self.ends - sides * beyond)[..., None])
        margin = np.where(self.touches, NEAREST * self.scale, 1e-100) + NEAREST * np.abs(np.nan_to_num(self.ends))
        self.inner = (self.ends + sides * margin)[..., None]

    def _place_probes(self) -> None:
        """Points near the start that depend on no random numbers, so that a stored model finds them again."""
        system = self._system
        turns = np.sin(np.outer((np.arange(system.count + 1) + 1.618) ** 2, np.arange(PROBES)))
        room = np.minimum(np.abs(system.start - np.clip(self.ends, *system.walls)), self.scale)
        room[0] = np.where(system.start > 0, np.minimum(room[0], system.start), room[0])
        shift = np.where(turns[:-1] < 0, room[0][:, None], room[1][:, None]) * turns[:-1] / 2
        self.probe_times = self.span * np.abs(turns[-1])
        self.probes = system.discrete.in_turn(system.start[:, None] + shift)

    def probe(self, node: Node) -> Array:
        return np.nan_to_num(evaluate(node, self.probe_times, self.probes))

    def _coefficients_at(self, i: int, value: float, safe_from: int | None = None) -> tuple[Array, Array]:
        """The probes take turns among three sets of controls, or else have those that are `safe_from` one side."""
        states = self.probes.copy()
        states[i] = value
        system, time = self._system, self.probe_times
        with np.errstate(all="ignore"):
            choices = [system.controls.neutral(time, states), *system.controls.extremes(time, states)]
            controls = np.choose(np.arange(PROBES) % 3, choices)
            if safe_from is not None:
                controls = system.safest_controls(time, states, safe_from, i)
            drift, volatility = system.coefficients(time, states, controls)
        return drift[i], np.abs(volatility[i])

    def _only_jumps(self, i: int) -> bool:
        """Transitions move it, and it has no motion of its own."""
        is_set = any(i in one.moved for one in self._system.transitions.each)
        return is_set and not np.any(self._coefficients_at(i, self._system.start[i]))

    def _fades(self, i: int, bound: float, inwards: float) -> bool:
        """Whether the drift and the volatility fall in proportion to the distance, or nearly so."""
        room = abs(self._system.start[i] - bound) or self.scale[i]
        far, near = (
            np.array(self._coefficients_at(i, bound + inwards * room * share)) / share for share in (1e-4, 1e-8)
        )
        return bool(np.all(np.abs(near).max(axis=1) <= 2.5 * np.abs(far).max(axis=1)))

    def _touches(self, i: int, side: int) -> bool:
        system, bound, inwards = self._system, self.ends[side, i], 1.0 - 2 * side
        key = f"{('above', 'below')[side]}: {bound:g}"
        name = f"states.{system.labels[i].partition('[')[0]}"
        if self._only_jumps(i):
            return True
        if self._fades(i, bound, inwards):
            if bound in system.hull[:, i]:
                raise InputError(
                    f"{name}: its start or range lies on its bound, {key}, from where it would never move; "
                    "keep them inside"
                )
            return False
        if not self._why_it_crosses(i, side, None):
            return True
        if cause := self._why_it_crosses(i, side, side):
            whatever = ", whatever the controls" if system.controls else ""
            raise InputError(
                f"{name}: {system.labels[i]} can cross its bound, {key}{whatever}: {cause}. A bound does not stop or "
                "reflect a state, as a barrier does; change the formula, or remove the bound"
            )
        self.holds[side, i] = True
        return True

    def _why_it_crosses(self, i: int, side: int, safe_from: int | None) -> str | None:
        bound, inwards = self.ends[side, i], 1.0 - 2 * side
        distance = 1e-14 * max(self.scale[i], 100 * abs(bound))
        drift, volatility = self._coefficients_at(i, bound + inwards * distance, safe_from)
        # A Bessel process keeps its noise, and is held back by a drift that grows without limit.
        noisy = volatility * self.span**0.5 > 1e-3 * self.scale[i]
        noisy &= volatility**2 > 2.1 * inwards * drift * distance
        # So is one whose noise fades, however slowly, as a power of the distance does.
        noisy &= ~(volatility < 0.9 * self._coefficients_at(i, bound + inwards * 1e6 * distance, safe_from)[1])
        if noisy.any():
            return f"its volatility there is {volatility.max():.3g}, and must be 0"
        if (inwards * drift * self.span < -1e-5 * self.scale[i]).any():
            return f"its drift there is {inwards * np.nanmin(inwards * drift):.3g}, which points across"
        return None

    def sweep(self) -> tuple[Array, Array]:
        """Times and states that reach well beyond the probes, about as far as paths ever go."""
        probes = self.inside(self.probes)
        turns = np.cos(np.outer(np.arange(len(probes)) + 1, np.arange(PROBES)))
        moves = SWEEP * turns * self.scale[:, None] * self.charts.derivatives(probes)[0]
        far = self.charts.state(self.charts.place(probes) + np.where(self.charts.plain, moves, np.clip(moves, -30, 30)))
        return self.probe_times, self._system.discrete.in_turn(
            self.inside(np.clip(far, *self._system.walls[..., None]))
        )

    @cached_property
    def motions(self) -> tuple[Mask, Mask]:
        """Which states drift at some probe, and which have noise at some."""
        drift, volatility = self._system.coefficients(self.probe_times, self.inside(self.probes))
        return np.count_nonzero(drift, axis=1) > 0, np.count_nonzero(volatility, axis=1) > 0

    def lie_on(self, side: int, i: int, states: Array) -> Mask:
        """Which points are on this bound of state i, as near as any state comes to it."""
        return np.abs(states[i] - self.ends[side, i]) <= 2 * abs(self.inner[side, i, 0] - self.ends[side, i])

    def inside(self, states: Array) -> Array:
        """The states, moved off any bound on which they lie."""
        return np.clip(states, *self.inner)
