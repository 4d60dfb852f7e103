"""What a grid's axes stand for, and the equation's terms along them.

Usually each axis is a state. But a grid is poor where a drift outruns the noise, or where two states move almost as
one. It is then *straightened*: its nodes follow the drift, and its second axis keeps only what the first does not
explain. With the states' charts y and their path m(t) without noise, the axes are then shear (y - m(t)).
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev

from fbr_core.basics.arrays import Array
from fbr_core.formulas.control.terms import Derivatives
from fbr_core.formulas.language.tree import Node, evaluate
from fbr_core.formulas.model.charts import Charts
from fbr_core.formulas.simulation.envelope import PathEnvelope
from fbr_core.formulas.simulation.scheme import Scheme

TREND_STEPS, TREND_DEGREE = 64, 8
# Straightening is tried first if the drift covers so many deviations of the noise, or the correlation is so high.
FAST, TIED = 4.0, 0.95
# And it is not tried at all below these.
SLOW, LOOSE = 1.0, 0.7


class GridTerms(NamedTuple):
    """`drift` is [axes, points] and `covariance` [axes, axes, points]."""

    drift: Array
    covariance: Array
    discount: Array
    reward: Array


def _column(values: Array, like: Array) -> Array:
    """With an axis of length 1 for each of the points' axes."""
    return values.reshape(len(values), *[1] * (like.ndim - 1))


class Trend:
    """The path from the middle of a box without noise, as a smooth function of time, and how the noises go together."""

    def __init__(self, scheme: Scheme, box: Array, begin: float) -> None:
        system, charts = scheme.system, scheme.charts
        # A bound that can be touched, or a barrier, must stay where it is on the grid.
        self.free = ~scheme.bounds.touching[:, 0] & np.isinf(system.walls).all(axis=0)
        self.free[system.discrete.rows] = False
        for barrier in system.transitions.barriers:
            self.free[barrier.trigger.leaf.rows] = False
        self._scheme = scheme
        self._times = np.linspace(begin, system.T, TREND_STEPS + 1)
        self._path = [charts.state(charts.place(scheme.bounds.inside(box.T)).mean(axis=1, keepdims=True))]
        _, spread = scheme.in_charts(begin, self._path[0])
        self.correlation = 0.0
        if self.free[:2].sum() == 2 and spread[:2].all():
            covariance = system.generator(begin, self._path[0]).covariance()[..., 0]
            self.correlation = float(covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1]))

    @cached_property
    def _places(self) -> Array:
        scheme, still = self._scheme, np.zeros((self._scheme.system.mixing.sources, 1))
        with np.errstate(all="ignore"):
            for time, dt in zip(self._times, np.diff(self._times), strict=False):
                self._path.append(scheme.step(time, self._path[-1], dt, still))
            return np.nan_to_num(scheme.charts.place(np.hstack(self._path)))

    def _speed(self, envelope: PathEnvelope) -> float:
        """How many deviations of the noise the drift carries the paths, at most."""
        return float(np.max(self.free * self._scheme.bounds.motions[0] * np.abs(envelope.travel) / envelope.noise))

    def may_help(self, envelope: PathEnvelope) -> bool:
        return self._speed(envelope) > SLOW or abs(self.correlation) > LOOSE

    def comes_first(self, envelope: PathEnvelope) -> bool:
        return self._speed(envelope) > FAST or abs(self.correlation) > TIED

    def paths(self) -> list[Chebyshev]:
        return [Chebyshev.fit(self._times, one, TREND_DEGREE) for one in self._places]

    def shear(self) -> Array:
        """The second state less what the first explains of it."""
        scheme, shear = self._scheme, np.eye(len(self.free))
        if abs(self.correlation) > LOOSE:
            spread = scheme.in_charts(scheme.system.before_the_end(self._times), scheme.charts.state(self._places))[1]
            shear[1, 0] = -self.correlation * np.mean(np.abs(spread[0] * spread[1])) / np.mean(spread[0] ** 2)
        return shear


class Coordinates:
    """Points on a grid are [axes, ...], and the time broadcasts against their other axes."""

    def __init__(self, scheme: Scheme, trend: Trend | None = None) -> None:
        self._scheme = scheme
        self._system = scheme.system
        self.straight = np.zeros(scheme.system.count, dtype=bool) if trend is None else trend.free
        self.moves = bool(self.straight.any())
        self._paths = trend.paths() if trend else []
        self._shear = trend.shear() if trend else np.eye(scheme.system.count)
        # How nodes are spread along each axis: evenly in the state's chart, or evenly as they are.
        straight, charts = self.straight[:, None], scheme.charts
        self.charts = Charts(np.where(straight, -np.inf, charts.low), np.where(straight, np.inf, charts.high))

    def _trend(self, time: Array | float, like: Array, order: int = 0) -> Array:
        rows = np.array([path.deriv(order)(time) * free for path, free in zip(self._paths, self.straight, strict=True)])
        return rows if np.ndim(time) else _column(rows, like)

    def _own_charts(self, like: Array) -> Charts:
        """Those of the states that are straightened. The others are taken as they are."""
        straight, charts = _column(self.straight, like), self._scheme.charts
        return Charts(
            np.where(straight, _column(charts.low, like), -np.inf),
            np.where(straight, _column(charts.high, like), np.inf),
        )

    def view(self, time: Array | float, places: Array) -> Array:
        """From the states' charts to the axes' own."""
        return np.tensordot(self._shear, places - self._trend(time, places), 1)

    def points(self, time: Array | float, states: Array) -> Array:
        return self.view(time, self._own_charts(states).place(states)) if self.moves else states

    def states(self, time: Array | float, points: Array) -> Array:
        if not self.moves:
            return points
        places = np.tensordot(np.linalg.inv(self._shear), points, 1) + self._trend(time, points)
        low, high = (_column(one, points) for one in self._scheme.bounds.inner)
        states = np.clip(self._own_charts(points).state(places), low, high)
        states[~self.straight] = np.broadcast_to(points, states.shape)[~self.straight]
        return states

    def _require_finite(self, time: Array | float, states: Array, *fields: Array) -> None:
        if not all(np.isfinite(one.sum()) for one in fields):
            shape = np.broadcast_shapes(np.shape(time), states.shape[1:])
            flat = np.broadcast_to(states, (len(states), *shape)).reshape(len(states), -1)
            self._system.require_finite(np.broadcast_to(time, shape).ravel(), flat)

    def field(self, node: Node, time: Array | float, points: Array) -> Array:
        states = self.states(time, points)
        field = evaluate(node, time, states)
        self._require_finite(time, states, field)
        return field

    def terms(self, time: Array | float, points: Array, controls: Array | None = None) -> GridTerms:
        states = self.states(time, points)
        generator = self._system.generator(time, states, controls)
        drift, covariance = generator.drift, generator.covariance()
        self._require_finite(time, states, drift, covariance, generator.discount, generator.reward)
        if self.moves:  # By Ito's formula.
            first, second = self._own_charts(states).derivatives(states)
            variance = np.einsum("ii...->i...", covariance)
            drift = np.tensordot(self._shear, first * drift + second * variance / 2 - self._trend(time, states, 1), 1)
            covariance = np.einsum("ai,ij...,bj->ab...", self._shear, first[:, None] * covariance * first, self._shear)
        return GridTerms(drift, covariance, generator.discount, generator.reward)

    def in_the_states(self, states: Array, found: Derivatives) -> Derivatives:
        """From derivatives along the axes."""
        if not self.moves:
            return found
        first, second = self._own_charts(states).derivatives(states)
        slopes = self._shear.T @ found.slopes
        hessian = first[:, None] * np.einsum("ai,abp,bj->ijp", self._shear, found.hessian, self._shear) * first
        return Derivatives(found.value, first * slopes, hessian + np.eye(len(states))[..., None] * second * slopes)
