"""The part of G[f] that depends on the controls, with its derivatives in them. It is minus the Hamiltonian."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from fbr_core.basics.arrays import Array, Indices, Mask
from fbr_core.formulas.language.kinks import gradient
from fbr_core.formulas.language.tree import Node, apply, joined, state, value_of
from fbr_core.formulas.model.controls import Controls
from fbr_core.formulas.model.dynamics import Dynamics


class Derivatives(NamedTuple):
    """A function at some points. For choosing controls, `hessian` has only the rows of `ControlledTerms.shaken`."""

    value: Array
    slopes: Array
    hessian: Array


def degree(node: Node, rows: range) -> float:
    """As a polynomial in the leaves on these rows. It is infinite if it is none."""
    known: dict[Node, float] = {}
    for one in node.order:
        args = [known[arg] for arg in one.args]
        if not any(args):
            known[one] = float(one.op == "state" and one.value in rows)
        elif one.op in ("add", "sum") or (one.op == "div" and not args[1]) or (one.op == "if" and not args[0]):
            known[one] = max(args)
        elif one.op == "mul":
            known[one] = sum(args)
        elif one.op == "pow" and one.args[1].constant and np.isin(one.args[1].value, (1, 2)).all():
            known[one] = args[0] * np.max(one.args[1].value)
        else:
            known[one] = math.inf
    return known[node]


class _Term(NamedTuple):
    """A formula, with the first row of its weight and the weight's size, which is 0 for a single number."""

    formula: Node
    row: int
    size: int

    def weighted(self) -> Node:
        product = state(self.row, self.size) * self.formula
        return apply("sum", product) if product.size else product


def _in_order(trees: Iterable[Node]) -> list[Node]:
    """Each node of these trees once, after its arguments."""
    return list(dict.fromkeys(node for tree in trees for node in tree.order))


class _Pairs(NamedTuple):
    """The pairs of exposures that move together, of which the first is controlled.

    `bends` picks from a Hessian the curvature along each pair. `starts` has where each first one's pairs begin.
    """

    correlation: Array
    bends: tuple[Indices, Indices]
    second: Indices
    both_controlled: Mask
    starts: Indices


class ControlledTerms:
    """Each formula that holds a control is multiplied by a *weight*, and the products are summed into one tree.

    The weights are further rows below the states and the controls: those of the drifts, the discount, the reward and
    the volatilities. `controlled` marks the exposures whose volatility is controlled, and `shaken` has their states.
    `moving` has the nodes that change with the controls.
    """

    def __init__(self, dynamics: Dynamics, controls: Controls) -> None:
        self.dynamics = dynamics
        self.controls = controls
        owners = dynamics.mixing.owners
        self.states = int(owners[-1]) + 1
        self.first_weight = self.states + controls.count
        discount_row = self.first_weight + self.states
        self._first_noise_row = discount_row + 2
        self._plain_terms = [
            *(_Term(one.drift, self.first_weight + one.rows.start, one.leaf.size) for one in dynamics.states),
            _Term(dynamics.discount, discount_row, 0),
            _Term(dynamics.reward, discount_row + 1, 0),
        ]
        self.noises = [noise for one in dynamics.states for noise in one.noises if controls.occur_in(noise.volatility)]
        self.controlled = np.zeros(len(owners), dtype=bool)
        for noise in self.noises:
            self.controlled[noise.exposures] = True
        self.shaken = np.unique(owners[self.controlled])
        terms = [one for one in self._plain_terms if controls.occur_in(one.formula)] + self._noise_terms()
        self.tree = joined("add", [one.weighted() for one in terms])
        self.slopes = [(leaf, slope) for leaf, slope in gradient(self.tree) if controls.is_one(leaf)]
        self.volatility_order = _in_order(noise.volatility for noise in self.noises)
        self.slope_order = _in_order(slope for _, slope in self.slopes)
        self.moving = self._moving_nodes()
        self.pairs = self._pairs()

    def _pairs(self) -> _Pairs:
        owners, correlation = self.dynamics.mixing.owners, self.dynamics.mixing.correlation[self.controlled]
        first, second = np.nonzero(correlation)
        return _Pairs(
            correlation=correlation[first, second, None],
            bends=(np.searchsorted(self.shaken, owners[self.controlled][first]), owners[second]),
            second=second,
            both_controlled=self.controlled[second, None],
            starts=np.flatnonzero(np.diff(first, prepend=-1)),
        )

    def _noise_terms(self) -> list[_Term]:
        terms = []
        row = self._first_noise_row
        for volatility, exposures in self.noises:
            count = exposures.stop - exposures.start
            is_vector = count > 1 or volatility.size > 0
            terms.append(_Term(volatility, row, count if is_vector else 0))
            row += count
        return terms

    def _moving_nodes(self) -> set[Node]:
        """A volatility's weight is among them, since it holds the other volatilities."""
        moving: set[Node] = set()
        for one in (*self.tree.order, *self.slope_order):
            is_noise_weight = one.op == "state" and one.value >= self._first_noise_row
            if self.controls.is_one(one) or is_noise_weight or not moving.isdisjoint(one.args):
                moving.add(one)
        return moving

    def degree(self, rows: slice) -> float:
        """In these controls. A volatility counts twice, since G holds its square."""
        among = range(self.states + rows.start, self.states + rows.stop)
        degrees = [degree(one.formula, among) for one in self._plain_terms]
        return max(degrees + [2 * degree(noise.volatility, among) for noise in self.noises])


class AtPoints:
    """The terms for one function at some points. What does not depend on the controls is worked out once."""

    def __init__(
        self, terms: ControlledTerms, time: Array | float, states: Array, local: Derivatives, controls: Array
    ) -> None:
        self._terms = terms
        self._time = time
        points, noises = states.shape[1], len(terms.pairs.starts)
        weights = [-local.slopes, local.value[None], np.full((1, points), -1.0), np.empty((noises, points))]
        self._rows = np.concatenate([states, controls, *weights])
        self._noise_weights = self._rows[len(self._rows) - noises :]
        self._known: dict[Node, Array] = {}
        self._bends = terms.pairs.correlation * local.hessian[terms.pairs.bends]
        self._volatility = np.empty((len(terms.controlled), points))
        if not terms.pairs.both_controlled.all():
            self._volatility = terms.dynamics.coefficients(time, self._rows)[1]

    def _work_out(self, order: list[Node]) -> None:
        known, moving = self._known, self._terms.moving
        for one in order:
            if one in moving or one not in known:
                known[one] = value_of(one, known, self._time, self._rows)

    def _take(self, controls: Array, halve: bool) -> None:
        """The sum over pairs counts twice each pair of two controlled exposures. That is right for a derivative."""
        terms = self._terms
        self._rows[terms.states : terms.first_weight] = controls
        if terms.noises:
            self._work_out(terms.volatility_order)
            for noise in terms.noises:
                self._volatility[noise.exposures] = self._known[noise.volatility]
            parts = self._bends * self._volatility[terms.pairs.second]
            parts = np.where(terms.pairs.both_controlled, parts / 2, parts) if halve else parts
            if len(parts) > len(terms.pairs.starts):
                parts = np.add.reduceat(parts, terms.pairs.starts)
            self._noise_weights[:] = -parts

    def value(self, controls: Array) -> Array:
        """It is infinite where it is undefined, so that such a control is never the best."""
        self._take(controls, halve=True)
        self._work_out(self._terms.tree.order)
        found = self._known[self._terms.tree]
        return np.where(np.isnan(found), np.inf, found)

    def gradient(self, controls: Array) -> Array:
        terms = self._terms
        found = np.zeros_like(controls)
        self._take(controls, halve=False)
        self._work_out(terms.slope_order)
        for leaf, slope in terms.slopes:
            first = leaf.value - terms.states
            found[first : first + (leaf.size or 1)] += self._known[slope]
        return found
