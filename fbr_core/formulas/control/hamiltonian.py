"""Maximising the Hamiltonian: the best control at each point, for a function whose derivatives there are known.

Where G is linear or quadratic in a control, that has a closed form. Elsewhere it takes Newton's method from the last
answer, and the limits are tried too, since G need not be convex.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import cast

import numpy as np

from fbr_core.basics.arrays import Array, Mask, chunks
from fbr_core.basics.errors import InputError
from fbr_core.engine.jets import Carry, Jet
from fbr_core.formulas.control.constraints import Constraint
from fbr_core.formulas.control.quadratics import least_of_each, least_together
from fbr_core.formulas.control.terms import AtPoints, ControlledTerms, Derivatives
from fbr_core.formulas.language.tree import STEPS, Node
from fbr_core.formulas.model.bounds import Bounds
from fbr_core.formulas.model.controls import Controls, combinations
from fbr_core.formulas.model.dynamics import Dynamics
from fbr_core.formulas.model.system import System

# Newton's method ends with a step below this share of the control, which leaves about its square.
SETTLED, FEW_STEPS, MOST_STEPS, MOST_SWEEPS = 1e-4, 3, 80, 30
# A curvature is taken over this share of the control or the state.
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
# A control so many times its neutral value is no guide.
SPENDTHRIFT = 1e4
# Points are taken so many numbers at a time, which stay in the cache.
CHUNK_NUMBERS = 2**15

# From times and states to a function's jet, with its gradient as the slope.
Gradient = Callable[[Array, Array], Jet]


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


class Hamiltonian:
    """Raises `InputError` if a control is unused, or plainly has no best value."""

    def __init__(self, system: System, bounds: Bounds) -> None:
        self._system = system
        self._bounds = bounds
        self._controls = controls = system.controls
        if not controls:
            return
        _require_all_used(system.dynamics, controls)
        self.terms = ControlledTerms(system.dynamics, controls)
        self._holding = np.argwhere(bounds.holds).tolist()
        self._listed = combinations(controls.each).T if controls.listed else None
        self._quadratic = np.zeros((controls.count, 1), dtype=bool)
        low, high = controls.limits(0.0, system.start[:, None])
        is_open = np.isinf(low) | np.isinf(high)
        for one in controls.each:
            degree = self.terms.degree(one.rows)
            self._quadratic[one.rows] = degree <= 2
            if degree <= 1 and is_open[one.rows].any():
                raise controls.no_best(one.rows.start, ", since it acts in proportion to its size")
        self._kinked = any(one.op in ("max", "curve", *STEPS) for one in self.terms.moving)
        self._all_quadratic = self.terms.degree(slice(0, controls.count)) <= 2

    @cached_property
    def _apart(self) -> bool:
        """Is the best value of each control the same whatever the others are? It is asked of a random function."""
        random = np.random.default_rng(0)
        count = self._controls.count
        system, states = self._system, self._system.count
        time = (0.0 if system.perpetual else system.T) * random.random(PROBES)
        points = np.where(system.start == 0, 1.0, system.start)[:, None] * np.exp(random.normal(size=(states, PROBES)))
        points = system.discrete.in_turn(np.clip(points, *system.bounds[..., None]))
        here = self._controls.neutral(time, points) * random.uniform(0, 2, (count, PROBES))
        shapes = ((PROBES,), (states, PROBES), (len(self.terms.shaken), states, PROBES))
        at = AtPoints(self.terms, time, points, Derivatives(*map(random.standard_normal, shapes)), here)
        changes = self._changes(at, here, at.gradient(here), 0.01 * np.abs(here) + 0.01)
        return not (np.abs(changes[~np.eye(count, dtype=bool)]) > 0).any()

    @staticmethod
    def _changes(at: AtPoints, here: Array, slopes: Array, steps: Array) -> Array:
        """The Hessian, by differences."""
        units = np.eye(len(here))[..., None]
        return np.array(
            [(at.gradient(here + unit * steps) - slopes) / step for unit, step in zip(units, steps, strict=True)]
        )

    def _slopes_and_curvatures(
        self, at: AtPoints, here: Array, low: Array, high: Array, small: Array | None
    ) -> tuple[Array, Array]:
        """In each control by itself. A curvature is a difference of slopes over a `small` step.

        For a quadratic, a long step is exact, and there need be no small one.
        """
        free = low < high
        slopes = np.where(free, at.gradient(here), 0.0)
        steps = free * (1 + np.abs(here))
        if small is not None:
            # The difference is taken downhill, so that it meets a kink at which the least value lies.
            downwards = (here + small > high) | ((slopes > 0) & (here - small > low))
            steps = np.where(self._quadratic, steps, free * np.where(downwards, -small, small))
        return slopes, np.where(free, (at.gradient(here + steps) - slopes) / steps, 1.0)

    def _newton(self, at: AtPoints, here: Array, low: Array, high: Array, most_steps: int) -> Array:
        """In each control by itself. The slope's sign keeps a range, `below` to `above`, that holds a least value."""
        if (self._quadratic | ~(low < high)).all():
            return least_of_each(*self._slopes_and_curvatures(at, here, low, high, None), here, low, high)
        size = np.minimum(high - low, 1.0)
        furthest = np.where(np.isinf(high - low), RUNAWAY * (1 + np.abs(np.clip(0.0, low, high))), np.inf)
        below, above = low, high
        for _ in range(most_steps):
            scale = np.abs(here) + TINY * size
            small = DIFFERENCE * scale
            slopes, curvatures = self._slopes_and_curvatures(at, here, low, high, small)
            exact = least_of_each(slopes, curvatures, here, low, high)
            below = np.where(slopes < 0, here, below)
            above = np.where(slopes > 0, here, above)
            new = here - slopes / curvatures
            tolerance = SETTLED * scale
            trusted = ((curvatures > 0) & (new >= below) & (new <= above)) | self._quadratic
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

    def _within(self, at: AtPoints, here: Array, low: Array, high: Array, thorough: bool) -> Array:
        steps = MOST_STEPS if thorough or self._kinked else FEW_STEPS
        best = self._descend(at, here, low, high, steps)
        if self._all_quadratic or (self._apart and self._quadratic.all()):
            return best
        best = _better(at, here, best)
        for start in self._other_starts(at, best, low, high, thorough):
            best = _better(at, self._descend(at, start, low, high, steps), best)
        return best

    def _unconstrained(
        self, time: Array | float, states: Array, local: Derivatives, last: Array | None, most: Array | None
    ) -> Array:
        low, high = self._controls.limits(time, states)
        if most is not None:
            low, high = np.clip(-most, low, high), np.clip(most, low, high)
        here = self._controls.neutral(time, states) if last is None else last.clip(low, high)
        at = AtPoints(self.terms, time, states, local, here)
        if self._listed is None:
            return self._within(at, here, low, high, last is None)
        best = None
        for listed in self._listed[..., None]:
            found, *limits = (np.where(np.isnan(listed), one, listed) for one in (here, low, high))
            if np.isnan(listed).any():
                found = self._within(at, found, limits[0], limits[1], last is None)
            best = found if best is None else _better(at, found, best)
        return cast(Array, best)

    def _on_a_bound(
        self, side: int, i: int, time: Array, states: Array, local: Derivatives, free: Array, most: Array | None
    ) -> Array:
        """`free` would be best with no bound. No noise is allowed there, as an infinite concavity would ask."""
        bounds, hessian = self._bounds, local.hessian.copy()
        steepness = np.abs(local.slopes[i]) + 1e-9 * np.abs(local.value) / bounds.scale[i] + 1e-100
        hessian[self.terms.shaken == i, i] = -1e15 * steepness / bounds.scale[i]

        def tilted(rows: Mask, tilt: Array) -> Array:
            slopes = local.slopes[:, rows]
            slopes[i] += tilt * steepness[rows]
            there = Derivatives(local.value[rows], slopes, hessian[..., rows])
            return self._unconstrained(
                time[rows], states[:, rows], there, None, None if most is None else most[:, rows]
            )

        if i in self.terms.shaken:
            free = tilted(np.ones(len(time), dtype=bool), np.zeros(len(time)))
        least = -np.abs(states[i] - bounds.ends[side, i]) / bounds.span
        return Constraint(self._system, side, i, time, states, least).kept(free, tilted)

    @np.errstate(all="ignore")
    def best(
        self,
        time: Array | float,
        states: Array,
        local: Derivatives,
        last: Array | None = None,
        most: Array | None = None,
    ) -> Array:
        """NaN where there is none. From a `last` answer it takes only a few steps, for a caller that asks again.

        `most` limits the size of each control further.
        """
        best = self._unconstrained(time, states, local, last, most)
        for side, i in self._holding:
            if (rows := self._bounds.lie_on(side, i, states)).any():
                there = Derivatives(*(one[..., rows] for one in local))
                now = np.broadcast_to(time, len(rows))[rows]
                best[:, rows] = self._on_a_bound(
                    side, i, now, states[:, rows], there, best[:, rows], None if most is None else most[:, rows]
                )
        return best

    def loss(self, time: Array, states: Array, local: Derivatives, controls: Array) -> Array:
        """What these controls cost a year, beside the best. It is 0 where there is no best."""
        with np.errstate(all="ignore"):
            at = AtPoints(self.terms, time, states, local, controls)
            best = self.best(time, states, local)
            return np.where(np.isnan(best).any(axis=0), 0.0, np.fmax(at.value(controls) - at.value(best), 0))

    def local(self, function: Gradient, time: Array, states: Array, share: float = DIFFERENCE) -> Derivatives:
        """What the best control depends on. Curvatures are differences of the gradient, over this share of a state."""
        here, shaken = function(time, states), self.terms.shaken
        hessian, size = np.empty((len(shaken), *states.shape)), np.abs(self._system.hull).max(axis=0)
        for row, i in zip(hessian, shaken, strict=True):
            room = np.abs(states[i] - self._system.bounds[:, i, None]).min(axis=0)
            step = share * np.minimum(np.abs(states[i]) + 0.01 * (size[i] or 1.0), room)
            moved = states.copy()
            moved[i] += step
            row[:] = (function(time, moved).slope - here.slope) / step
        return Derivatives(here.value, here.slope, hessian)

    def best_if_any(self, node: Node, time: Array, states: Array, when: Array | None = None) -> Array:
        """The best controls if this formula, taken at the times `when`, were the value. NaN where there are none."""

        def function(time: Array, states: Array) -> Jet:
            return self._system.jets(time, states, Carry.GRADIENT).of(node)

        with np.errstate(all="ignore"):
            return self.best(time, states, self.local(function, time if when is None else when, states))

    def best_for(self, node: Node, time: Array, states: Array, when: Array | None = None) -> Array:
        """The same, with the neutral controls where there are none."""
        best = self.best_if_any(node, time, states, when)
        return np.where(np.isnan(best), self._controls.neutral(time, states), best)

    @cached_property
    def _has_no_guide(self) -> bool:
        """With no last date: is the short-sighted policy the neutral one wherever it is probed?"""
        there = self._bounds.probe_times, self._bounds.inside(self._bounds.probes)
        return self._system.perpetual and np.array_equal(self._at_the_end(*there), self._controls.neutral(*there))

    def short_sighted(self, time: Array, states: Array) -> Array:
        """The policy of someone who thinks that the end has come."""
        return self._controls.neutral(time, states) if self._has_no_guide else self._at_the_end(time, states)

    def _at_the_end(self, time: Array, states: Array) -> Array:
        last = np.zeros_like(time) if self._system.perpetual else np.full_like(time, self._system.T)
        best = self.best_for(self._system.at_the_end, time, states, last)
        if self._system.at_the_end.has_states:
            return best
        # With nothing to save for, spending more always does better, and a search for the best only ends far out.
        neutral = self._controls.neutral(time, states)
        return np.where(np.abs(best) > SPENDTHRIFT * (1 + np.abs(neutral)), neutral, best)

    def waiting_cost(self, time: Array, states: Array) -> Array:
        """G[payoff]: what it costs a year to put off stopping. One can rightly stop only where it is not negative."""
        costs = [np.empty(0)]
        for rows in chunks(len(time), CHUNK_NUMBERS // self._system.count):
            there = time[rows], states[:, rows]
            controls = self.best_for(self._system.payoff, *there) if self._controls else None
            payoff = self._system.jets(*there, Carry.MOTION, controls).of(self._system.payoff)
            costs.append(self._system.generator(*there, controls).of(payoff.value, payoff.pde))
        return np.concatenate(costs)
