"""The best control at each point, for a function whose derivatives there are known.

Where G is linear or quadratic in a control, that has a closed form. Elsewhere it takes Newton's method from the last
answer, and the limits are tried too, since G need not be convex.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from fbr_core.basics.arrays import Array, Mask
from fbr_core.basics.errors import InputError
from fbr_core.formulas.problems.controls import Controls
from fbr_core.formulas.problems.dynamics import Dynamics
from fbr_core.formulas.problems.objective import AtPoints, Local, Objective
from fbr_core.formulas.problems.quadratics import least_of_each, least_together

# Newton's method ends with a step below this share of the control, which leaves about its square.
SETTLED, FEW_STEPS, MOST_STEPS, MOST_SWEEPS = 1e-4, 3, 80, 30
# A bend is taken over this share of the control.
DIFFERENCE = 1e-6
# Near 0, a control is measured against this share of its range.
TINY = 1e-6
# A control that has grown by this factor has no best value.
RUNAWAY = 1e12
# A thorough search also starts from so many values between the limits.
LATTICE = 7
# Up to so many controls are tried at other values one by one, and more all at once.
FEW = 8
PROBES = 64
ROUNDING = 1e-9


def _cautious_step(here: Array, end: Array, is_limit: Mask, size: Array, tolerance: Array) -> Array:
    """Most of the way to a limit, and onto it once that is near; halfway to an earlier try; or far, with no end."""
    share = np.where(is_limit, np.where(np.abs(end - here) <= tolerance, 1.0, 0.9), 0.5)
    return np.where(np.isinf(end), here + np.sign(end) * 30 * (np.abs(here) + size), end + (1 - share) * (here - end))


def _better(at: AtPoints, rival: Array, best: Array) -> Array:
    """At each point, the better of two sets of controls. A point with no best control stays without one."""
    wins = (at.value(rival) < at.value(best)) & ~np.isnan(best).any(axis=0)
    return np.where(wins, rival, best)


def _require_all_used(dynamics: Dynamics, controls: Controls) -> None:
    formulas = [dynamics.discount, dynamics.reward, *(state.drift for state in dynamics.states)]
    formulas += [noise.volatility for state in dynamics.states for noise in state.noises]
    used_rows = {node.value for formula in formulas for node in formula.order if node.op == "state"}
    for one in controls.each:
        rows = range(one.leaf.value, one.leaf.value + (one.leaf.size or 1))
        if used_rows.isdisjoint(rows):
            raise InputError(
                f"controls.{one.name}: no drift, volatility, discount or reward uses this control, so there is "
                "nothing to choose; use it in one of them, or remove it"
            )


class Chooser:
    """`start` and `bounds` are those of the states, and `last` is T.

    Raises `InputError` if a control is unused, or plainly has no best value.
    """

    def __init__(self, dynamics: Dynamics, controls: Controls, start: Array, bounds: Array, last: float) -> None:
        self._controls = controls
        self._start = start
        self._bounds = bounds
        self._span = last if np.isfinite(last) else 0.0
        _require_all_used(dynamics, controls)
        self.objective = Objective(dynamics, controls)
        self._quadratic = np.zeros((controls.count, 1), dtype=bool)
        low, high = controls.limits(0.0, start[:, None])
        is_open = np.isinf(low) | np.isinf(high)
        for one in controls.each:
            degree = self.objective.degree(one.rows)
            self._quadratic[one.rows] = degree <= 2
            if degree <= 1 and is_open[one.rows].any():
                raise controls.no_best(one.rows.start, ", since it acts in proportion to its size")
        self._kinked = any(one.op in ("max", "curve") for one in self.objective.moving)
        self._all_quadratic = self.objective.degree(slice(0, controls.count)) <= 2

    @cached_property
    def _apart(self) -> bool:
        """Is the best value of each control the same whatever the others are? It is asked of a random function."""
        random = np.random.default_rng(0)
        count = self._controls.count
        states = len(self._start)
        time = self._span * random.random(PROBES)
        points = np.where(self._start == 0, 1.0, self._start)[:, None] * np.exp(random.normal(size=(states, PROBES)))
        points = np.clip(points, *self._bounds[..., None])
        here = self._controls.neutral(time, points) * random.uniform(0, 2, (count, PROBES))
        shapes = ((PROBES,), (states, PROBES), (len(self.objective.shaken), states, PROBES))
        at = AtPoints(self.objective, time, points, Local(*map(random.standard_normal, shapes)), here)
        changes = self._changes(at, here, at.gradient(here), 0.01 * np.abs(here) + 0.01)
        return not (np.abs(changes[~np.eye(count, dtype=bool)]) > 0).any()

    @staticmethod
    def _changes(at: AtPoints, here: Array, slopes: Array, steps: Array) -> Array:
        """The Hessian, by differences."""
        units = np.eye(len(here))[..., None]
        return np.array(
            [(at.gradient(here + unit * steps) - slopes) / step for unit, step in zip(units, steps, strict=True)]
        )

    def _slopes_and_bends(
        self, at: AtPoints, here: Array, low: Array, high: Array, small: Array
    ) -> tuple[Array, Array]:
        """In each control by itself. A bend is a difference of slopes, which for a quadratic is exact over any step."""
        free = low < high
        slopes = np.where(free, at.gradient(here), 0.0)
        # The difference is taken downhill, so that it meets a kink at which the least value lies.
        downwards = (here + small > high) | ((slopes > 0) & (here - small > low))
        steps = free * np.where(self._quadratic, 1 + np.abs(here), np.where(downwards, -small, small))
        return slopes, np.where(free, (at.gradient(here + steps) - slopes) / steps, 1.0)

    def _newton(self, at: AtPoints, here: Array, low: Array, high: Array, most_steps: int) -> Array:
        """In each control by itself. The slope's sign keeps a range, `below` to `above`, that holds a least value."""
        size = np.minimum(high - low, 1.0)
        furthest = np.where(np.isinf(high - low), RUNAWAY * (1 + np.abs(np.clip(0.0, low, high))), np.inf)
        has_closed_form = (self._quadratic | ~(low < high)).all()
        below, above = low, high
        for _ in range(most_steps):
            scale = np.abs(here) + TINY * size
            small = DIFFERENCE * scale
            slopes, bends = self._slopes_and_bends(at, here, low, high, small)
            exact = least_of_each(slopes, bends, here, low, high)
            if has_closed_form:
                return exact
            below = np.where(slopes < 0, here, below)
            above = np.where(slopes > 0, here, above)
            new = here - slopes / bends
            tolerance = SETTLED * scale
            trusted = ((bends > 0) & (new >= below) & (new <= above)) | self._quadratic
            if not trusted.all():
                downhill_end = np.where(slopes > 0, below, np.where(slopes < 0, above, here))
                is_limit = (downhill_end == low) | (downhill_end == high)
                new = np.where(trusted, new, _cautious_step(here, downhill_end, is_limit, size, tolerance))
                tolerance = np.where(trusted, tolerance, small / 4)
            new = np.where(self._quadratic, exact, np.where(np.abs(new) > furthest, np.nan, new))
            if not (np.abs(new - here) > tolerance).any():
                return new
            here = new
        return here

    def _descend(self, at: AtPoints, here: Array, low: Array, high: Array, most_steps: int) -> Array:
        if self._apart:
            return self._newton(at, here, low, high, most_steps)
        if self._all_quadratic:
            slopes = at.gradient(here)
            return least_together(slopes, self._changes(at, here, slopes, 1 + np.abs(here)), here, low, high)
        for _ in range(min(most_steps, MOST_SWEEPS)):
            before = here
            for free in np.eye(len(here), dtype=bool)[..., None]:
                here = self._newton(at, here, np.where(free, low, here), np.where(free, high, here), most_steps)
            if not (np.abs(here - before) > SETTLED * np.abs(here)).any():
                break
        return here

    def _other_starts(self, at: AtPoints, best: Array, low: Array, high: Array, thorough: bool) -> Iterator[Array]:
        """Some controls are set to each of a row of values. One that beats the best so far is a start for a new
        descent, and so is every one if the row has more than one valley.
        """
        curved = ~self._quadratic if self._apart else np.ones_like(self._quadratic)
        groups = np.eye(len(low), dtype=bool)[curved[:, 0], :, None] if len(low) <= FEW else [curved]
        shares = (np.arange(LATTICE) + 0.5) / LATTICE if thorough else ()
        row = [low, *(low + share * (high - low) for share in shares), high]
        least = at.value(best)
        for group in groups:
            tries = [np.where(group & np.isfinite(values), values, best) for values in row]
            found = np.array([at.value(one) for one in tries])
            rises = np.diff(found, axis=0) / np.abs(least)
            falls_after_a_rise = (np.maximum.accumulate(rises) > ROUNDING) & (rises < -ROUNDING)
            for one, value in zip(tries, found, strict=True):
                worth = falls_after_a_rise.any(axis=0) | (value < least - ROUNDING * np.abs(least))
                if worth.any():
                    yield np.where(worth, one, best)

    def best(self, time: Array | float, states: Array, local: Local, last: Array | None = None) -> Array:
        """NaN where there is none. From a `last` answer it takes only a few steps, for a caller that asks again."""
        with np.errstate(all="ignore"):
            low, high = self._controls.limits(time, states)
            here = self._controls.neutral(time, states) if last is None else np.clip(last, low, high)
            at = AtPoints(self.objective, time, states, local, here)
            steps = MOST_STEPS if last is None or self._kinked else FEW_STEPS
            best = self._descend(at, here, low, high, steps)
            if self._all_quadratic or (self._apart and self._quadratic.all()):
                return best
            best = _better(at, here, best)
            for start in self._other_starts(at, best, low, high, last is None):
                best = _better(at, self._descend(at, start, low, high, steps), best)
            return best

    def loss(self, time: Array, states: Array, local: Local, controls: Array) -> Array:
        """What these controls cost a year, beside the best. It is 0 where there is no best."""
        with np.errstate(all="ignore"):
            at = AtPoints(self.objective, time, states, local, controls)
            best = self.best(time, states, local)
            return np.where(np.isnan(best).any(axis=0), 0.0, np.fmax(at.value(controls) - at.value(best), 0))
