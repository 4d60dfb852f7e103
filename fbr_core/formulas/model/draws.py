"""The random numbers that an event or a jump draws. Each is a function of a standard normal variable of its own.

So paths sample them all in one way, and a grid integrates over them all by one rule.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from fbr_core.basics.arrays import Array
from fbr_core.basics.errors import InputError
from fbr_core.formulas.language.features import find_features
from fbr_core.formulas.language.tree import Node, apply, evaluate, joined, number, state, substituted
from fbr_core.formulas.model.names import Names
from fbr_core.formulas.model.parts import DrawKeys

# The rule covers so many deviations each way, in panels of three Gauss points. At a fineness of 1, a panel spans one.
DEVIATIONS = 8
NEGLIGIBLE = 1e-14
# Up to so many draws get a product rule. More get so many Sobol points for each unit of fineness.
FEW, SOBOL_POINTS = 2, 512


class Draw(NamedTuple):
    """`formula` is the number that is drawn, in terms of the `leaf`, which is `standard` of a normal variable.

    One from a list has its `chances`. `spread` is a formula that must not be negative.
    """

    leaf: Node
    formula: Node
    standard: Callable[[Array], Array]
    chances: Array | None = None
    spread: Node = number(0.0)


class Quadrature(NamedTuple):
    """`normals` is [draws, points], and the `weights` sum to 1."""

    normals: Array
    weights: Array


def _from_a_list(values: Array, chances: Array, normal: Array) -> Array:
    return values[np.searchsorted(np.cumsum(chances)[:-1], ndtr(normal), side="right")]


def read_draw(names: Names, key: str, keys: DrawKeys, row: int) -> Draw:
    leaf = state(row, keys.size or 0)

    def read(law: str, given: float | str) -> Node:
        return names.formula(f"{key}.{law}", given, leaf.size)

    if keys.normal:
        mean, deviation = (read("normal", one) for one in keys.normal)
        return Draw(leaf, mean + deviation * leaf, np.asarray, spread=deviation)
    if keys.uniform:
        low, high = (read("uniform", one) for one in keys.uniform)
        return Draw(leaf, low + (high - low) * leaf, ndtr, spread=high - low)
    if keys.exponential is not None:
        mean = read("exponential", keys.exponential)
        return Draw(leaf, mean * leaf, lambda normal: -log_ndtr(-normal), spread=mean)
    values = names.listed(f"{key}.values", keys.values or ())
    chances = np.atleast_1d(names.numbers(f"{key}.chances", keys.chances or ()))
    if len(chances) != len(values):
        raise InputError(f"{key}.chances: there are {len(chances)}, for {len(values)} values")
    if chances.min() < 0:
        raise InputError(f"{key}.chances: a chance cannot be negative, got {chances.min():g}")
    if abs(chances.sum() - 1) > 1e-6:
        raise InputError(f"{key}.chances: these sum to {chances.sum():.7g}, and must sum to 1; a third is written 1/3")
    chances = chances / chances.sum()
    return Draw(leaf, leaf, partial(_from_a_list, values, chances), chances)


def _rule(draw: Draw, fineness: float, breaks: Array) -> Quadrature:
    """For one draw. A panel ends at each of the `breaks`."""
    if draw.chances is not None:
        return Quadrature(ndtri(np.cumsum(draw.chances) - draw.chances / 2)[None], draw.chances)
    ends = np.union1d(np.linspace(-DEVIATIONS, DEVIATIONS, max(round(2 * DEVIATIONS * fineness), 8) + 1), breaks)
    places, weights = np.polynomial.legendre.leggauss(3)
    normals = (ends[:-1, None] + np.outer(np.diff(ends), places + 1) / 2).ravel()
    weights = np.outer(np.diff(ends), weights).ravel() * np.exp(-(normals**2) / 2)
    return Quadrature(normals[None], weights / weights.sum())


def _product(rules: list[Quadrature]) -> Quadrature:
    normals = np.reshape(np.meshgrid(*(one.normals[0] for one in rules), indexing="ij"), (len(rules), -1))
    weights = np.prod(np.meshgrid(*(one.weights for one in rules), indexing="ij"), axis=0).ravel()
    return Quadrature(normals[:, weights > NEGLIGIBLE], weights[weights > NEGLIGIBLE])


class Draws:
    """Those of one transition, which may have none. `formulas` are the transition's, whose kinks the rule heeds."""

    def __init__(self, each: list[Draw], formulas: list[Node]) -> None:
        self.each = each
        self._formulas = formulas
        self._by_row = [one for one in each for _ in range(one.leaf.size or 1)]
        self.count = len(self._by_row)
        self._first = each[0].leaf.value if each else 0
        self._rows = frozenset(range(self._first, self._first + self.count))
        self.quadrature = cache(self._quadrature)

    def standard(self, normals: Array) -> Array:
        """The rows of the leaves."""
        found = [one.standard(row) for one, row in zip(self._by_row, normals, strict=True)]
        return np.reshape(found, normals.shape)

    def _on_rows(self, formula: Node, normals: Array) -> Array:
        """A formula of the draws alone."""
        return evaluate(formula, 0.0, np.vstack([np.zeros((self._first, normals.shape[1])), self.standard(normals)]))

    def _is_own(self, formula: Node) -> bool:
        return formula.has_states and not formula.timed and formula.reads <= self._rows

    def _breaks(self, index: int) -> Array:
        """Where a part that holds this draw alone has a kink or a step, as in `U < 0.3`."""
        alone = {self._first + index}
        parts = [one for whole in self._formulas for one in whole.order if one.kinked and one.reads == alone]

        def along(formula: Node, normal: Array) -> Array:
            return self._on_rows(formula, np.tile(normal, (self.count, 1)))

        first = np.linspace(-DEVIATIONS, DEVIATIONS, 65)
        return find_features(parts, self._is_own, lambda _: False, along, first).kinks

    def _quadrature(self, fineness: float) -> Quadrature:
        if not self.count:
            return Quadrature(np.empty((0, 1)), np.ones(1))
        smooth = sum(one.chances is None for one in self._by_row)
        listed = np.prod([float(len(one.chances)) for one in self._by_row if one.chances is not None])
        if smooth <= FEW and listed <= SOBOL_POINTS:
            each = fineness / max(smooth, 1) ** 2
            return _product([_rule(one, each, self._breaks(i)) for i, one in enumerate(self._by_row)])
        from scipy.stats import qmc

        half = ndtri(qmc.Sobol(self.count, seed=0).random_base2(round(np.log2(SOBOL_POINTS * fineness / 2)))).T
        return Quadrature(np.hstack([half, -half]), np.full(2 * half.shape[1], 0.5 / half.shape[1]))

    def _marginal(self, formula: Node, fineness: float) -> Quadrature:
        """For the mean of each element of a formula. Unless it mixes them, a vector's elements can share one rule."""
        used = [one for one in self.each if one.leaf.reads & formula.reads]
        leaves = [one for one in formula.order if one.op == "state" and one.value in self._rows]
        mixes = any(one.op == "sum" for one in formula.order) or any(
            one.size != self._by_row[one.value - self._first].leaf.size for one in leaves
        )
        if mixes or len(used) > FEW:
            return self.quadrature(fineness)
        normals, weights = _product([_rule(one, fineness, self._breaks(one.leaf.value - self._first)) for one in used])
        by_leaf = {one.leaf: row for one, row in zip(used, normals, strict=True)}
        return Quadrature(np.array([by_leaf.get(one.leaf, 0 * weights) for one in self._by_row]), weights)

    def at(self, formula: Node, normals: Array) -> Node:
        """The formula for one outcome, with a normal number for each row."""
        values = np.append(np.zeros(self._first), self.standard(normals[:, None]))
        for one in self.each:
            formula = substituted(formula, one.leaf, number(values[one.leaf.rows]))
        return formula

    def mean(self, formula: Node) -> Node:
        """Its mean over the draws, as a formula in time and the states. Sums and factors are taken apart first."""
        random = [arg for arg in formula.args if arg.reads & self._rows]
        if not formula.reads & self._rows:
            return formula
        if self._is_own(formula):
            normals, weights = self._marginal(formula, 8.0)
            return number(self._on_rows(formula, normals) @ weights)
        is_factor = len(random) == 1 and (formula.op == "mul" or (formula.op == "div" and random[0] is formula.args[0]))
        if formula.op in ("add", "sum") or is_factor or (formula.op == "if" and formula.args[0] not in random):
            return apply(formula.op, *map(self.mean, formula.args))
        normals, weights = self._marginal(formula, 0.75)
        return joined("add", [self.at(formula, one) * weight for one, weight in zip(normals.T, weights, strict=True)])
