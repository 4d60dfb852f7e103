"""The part of G[f] that depends on the controls, with its derivatives in them. The best control makes it least."""

import math
from typing import Any, NamedTuple

import numpy as np

from fbr_core.basics.arrays import Array
from fbr_core.formulas.language.kinks import gradient
from fbr_core.formulas.language.tree import Node, apply, joined, state, value_of
from fbr_core.formulas.problems.controls import Controls
from fbr_core.formulas.problems.dynamics import Dynamics


class Local(NamedTuple):
    """A function at some points. `bends` has the rows of its Hessian for the states in `Objective.shaken`."""

    value: Array
    slopes: Array
    bends: Array


def _degree(node: Node, rows: range) -> float:
    """As a polynomial in the leaves on these rows. It is infinite if it is none."""
    known: dict[Node, float] = {}
    for one in node.order:
        args = [known[arg] for arg in one.args]
        if not any(args):
            known[one] = float(one.op == "state" and one.value in rows)
        elif one.op in ("add", "sum") or (one.op == "div" and not args[1]):
            known[one] = max(args)
        elif one.op == "mul":
            known[one] = sum(args)
        elif one.op == "pow" and one.args[1].constant and np.isin(one.args[1].value, (1, 2)).all():
            known[one] = args[0] * np.max(one.args[1].value)
        else:
            known[one] = math.inf
    return known[node]


class Objective:
    """Each formula that holds a control is multiplied by a *weight*, and the products are summed into one tree.

    The weights are further rows below the states and the controls: those of the drifts, the discount, and the
    volatilities. `shaken` has the states whose noise is controlled.
    """

    def __init__(self, dynamics: Dynamics, controls: Controls) -> None:
        self.dynamics = dynamics
        self.controls = controls
        owners = dynamics.mixing.owners
        self.states = count = int(owners[-1]) + 1
        self.first_weight = first = count + controls.count
        self._others = [(one.drift, first + one.rows.start, one.leaf.size) for one in dynamics.states]
        self._others += [(dynamics.discount, first + count, 0), (dynamics.reward, first + count + 1, 0)]
        self.noises = [noise for one in dynamics.states for noise in one.noises if controls.occur_in(noise.volatility)]
        self.steered = np.zeros(len(owners), dtype=bool)
        for noise in self.noises:
            self.steered[noise.exposures] = True
        self.shaken = np.unique(owners[self.steered])
        terms, row = [one for one in self._others if controls.occur_in(one[0])], first + count + 2
        for noise in self.noises:
            size = noise.exposures.stop - noise.exposures.start
            terms.append((noise.volatility, row, size * (size > 1 or noise.volatility.size > 0)))
            row += size
        products = [state(row, size) * formula for formula, row, size in terms]
        self.tree = joined("add", [apply("sum", one) if one.size else one for one in products])
        self.slopes = [(leaf, slope) for leaf, slope in gradient(self.tree) if controls.is_one(leaf)]
        self.volatility_order = list(dict.fromkeys(one for noise in self.noises for one in noise.volatility.order))
        self.slope_order = list(dict.fromkeys(one for _, slope in self.slopes for one in slope.order))
        # The nodes that change with the controls.
        self.moving: set[Node] = set()
        for one in (*self.tree.order, *self.slope_order):
            is_noise_weight = one.op == "state" and one.value >= first + count + 2
            if controls.is_one(one) or is_noise_weight or not self.moving.isdisjoint(one.args):
                self.moving.add(one)

    def degree(self, rows: slice) -> float:
        """In these controls. A volatility counts twice, since G holds its square."""
        among = range(self.states + rows.start, self.states + rows.stop)
        degrees = [_degree(formula, among) for formula, _, _ in self._others]
        return max(degrees + [2 * _degree(noise.volatility, among) for noise in self.noises])


class AtPoints:
    """The objective for one function at some points. What does not depend on the controls is worked out once."""

    def __init__(self, objective: Objective, time: Array | float, states: Array, local: Local, controls: Array) -> None:
        self._objective = objective
        self._time = time
        steered, mixing, points = objective.steered, objective.dynamics.mixing, states.shape[1]
        weights = [-local.slopes, local.value, np.full(points, -1.0), np.empty((steered.sum(), points))]
        self._rows = np.vstack([states, controls, *weights])
        self._noise_weights = self._rows[len(self._rows) - steered.sum() :]
        self._known: dict[Node, Any] = {}
        # For each pair of exposures that move together, of which the first is controlled: f's bend along the two.
        self._first, second = np.nonzero(mixing.correlation[steered])
        bends = local.bends[
            np.searchsorted(objective.shaken, mixing.owners[steered][self._first]), mixing.owners[second]
        ]
        self._pairs = mixing.correlation[steered][self._first, second, None] * bends
        self._second, self._both_steered = second, steered[second, None]
        self._starts = np.flatnonzero(np.diff(self._first, prepend=-1))
        self._volatility = np.empty((len(steered), points))
        if not self._both_steered.all():
            self._volatility = objective.dynamics.motion(time, self._rows)[1]

    def _work_out(self, order: list[Node]) -> None:
        known, moving = self._known, self._objective.moving
        for one in order:
            if one in moving or one not in known:
                known[one] = value_of(one, known, self._time, self._rows)

    def _take(self, controls: Array, halve: bool) -> None:
        """The sum over pairs counts twice each pair of two controlled exposures. That is right for a derivative."""
        objective = self._objective
        self._rows[objective.states : objective.first_weight] = controls
        if objective.noises:
            self._work_out(objective.volatility_order)
            for noise in objective.noises:
                self._volatility[noise.exposures] = self._known[noise.volatility]
            parts = self._pairs * self._volatility[self._second]
            parts = np.where(self._both_steered, parts / 2, parts) if halve else parts
            self._noise_weights[:] = -(
                parts if len(parts) == len(self._starts) else np.add.reduceat(parts, self._starts)
            )

    def value(self, controls: Array) -> Array:
        """It is infinite where it is undefined, so that such a control is never the best."""
        self._take(controls, halve=True)
        self._work_out(self._objective.tree.order)
        found = self._known[self._objective.tree]
        return np.where(np.isnan(found), np.inf, found)

    def gradient(self, controls: Array) -> Array:
        objective, found = self._objective, np.zeros_like(controls)
        self._take(controls, halve=False)
        self._work_out(objective.slope_order)
        for leaf, slope in objective.slopes:
            first = leaf.value - objective.states
            found[first : first + (leaf.size or 1)] += self._known[slope]
        return found
