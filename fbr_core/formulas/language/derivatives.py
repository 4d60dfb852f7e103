"""The jets of a formula: its value with its slopes and PDE term, by forward differentiation.

A vector's slopes would be [directions, elements, points]. They are kept as a few factors instead, so that a formula
that acts element by element costs in proportion to the states.
"""

from dataclasses import dataclass
from functools import reduce
from itertools import product
from operator import mul
from typing import Any

import numpy as np
from scipy.special import ndtr

from fbr_core.basics.arrays import Array, Indices, Mask
from fbr_core.engine.jets import Jet
from fbr_core.formulas.language.curves import Curve
from fbr_core.formulas.language.tree import Node


@dataclass(frozen=True, eq=False)
class _Own:
    """Each element moves with its own state, whose slopes are its row of `mix`, [elements, directions]."""

    mix: Array

    def inner(self, other: "_Own | _Shared") -> Array:
        return (self.mix * other.mix).sum(axis=1)[:, None] if isinstance(other, _Own) else self.mix @ other.slope

    def summed(self, factor: Array) -> Array:
        return self.mix.T @ factor

    def spread(self, factor: Array) -> Array:
        return self.mix.T[:, :, None] * factor


@dataclass(frozen=True, eq=False)
class _Shared:
    """All elements move with one number, whose `slope` is [directions, points]."""

    slope: Array

    def inner(self, other: "_Own | _Shared") -> Array:
        return other.inner(self) if isinstance(other, _Own) else (self.slope * other.slope).sum(axis=0)

    def summed(self, factor: Array) -> Array:
        return self.slope * factor.sum(axis=0)

    def spread(self, factor: Array) -> Array:
        return self.slope[:, None] * factor


@dataclass(frozen=True)
class Factored:
    """The slopes of a vector: a sum of terms, each with a factor that broadcasts to [elements, points]."""

    terms: dict[_Own | _Shared, Array | float]

    __array_ufunc__ = None

    def __add__(self, other: "Factored") -> "Factored":
        mine = self.terms
        return Factored(mine | {term: mine[term] + one if term in mine else one for term, one in other.terms.items()})

    def __mul__(self, factor: Array | float) -> "Factored":
        return Factored({term: own * factor for term, own in self.terms.items()})

    __rmul__ = __mul__

    def __neg__(self) -> "Factored":
        return self * -1.0

    def paired_with(self, other: "Factored") -> Array | float:
        return sum(a * b * one.inner(two) for one, a in self.terms.items() for two, b in other.terms.items())

    def summed(self, shape: tuple[int, ...]) -> Array:
        return sum(term.summed(np.broadcast_to(factor, shape)) for term, factor in self.terms.items())  # type: ignore[return-value]

    def write(self, out: Array) -> None:
        """Those of a function of each element's own state, into `out`, [directions, points, elements]."""
        for number, (term, factor) in enumerate(self.terms.items()):
            assert isinstance(term, _Own)
            part = np.multiply(
                term.mix.T[:, None], np.ascontiguousarray(np.transpose(factor)), out=None if number else out
            )
            if number:
                out += part

    def in_full(self, shape: tuple[int, ...]) -> Array:
        """[directions, elements, points]"""
        first, *rest = (term.spread(np.broadcast_to(factor, shape)) for term, factor in self.terms.items())
        return sum(rest, first)


def _power(u: Jet, exponent: Array) -> Jet:
    """Unlike `**` on jets, it holds at 0 and below wherever the power itself does."""
    first = exponent * u.value ** np.where(exponent == 0, 0, exponent - 1)
    second = exponent * (exponent - 1) * u.value ** np.where((exponent == 0) | (exponent == 1), 0, exponent - 2)
    return u.through(u.value**exponent, first, second)


def function(name: str, u: Jet) -> Jet:
    x = u.value
    if name == "exp":
        return u.through(*[np.exp(x)] * 3)
    if name == "log":
        return u.through(np.log(x), 1 / x, -1 / x**2)
    if name == "sqrt":
        root = np.sqrt(x)
        return u.through(root, 0.5 / root, -0.25 / (root * x))
    if name == "normcdf":
        density = np.exp(-x * x / 2) / np.sqrt(2 * np.pi)
        return u.through(ndtr(x), density, -x * density)
    if name == "tanh":
        value = np.tanh(x)
        return u.through(value, 1 - value**2, -2 * value * (1 - value**2))
    value = np.sin(x) if name == "sin" else np.cos(x)
    return u.through(value, np.cos(x) if name == "sin" else -np.sin(x), -value)


def _larger(first: Any, second: Any) -> Jet:
    """The jets of the larger one. At a kink itself, those of the first."""
    wins = getattr(first, "value", first) >= getattr(second, "value", second)
    return first * wins + second * ~wins


def _only_where(one: Any, holds: Mask) -> Any:
    """0 elsewhere, even if it is undefined there."""
    if isinstance(one, Jet):
        return Jet(*(_only_where(part, holds) for part in one.parts()))
    if isinstance(one, Factored):
        return Factored({term: _only_where(factor, holds) for term, factor in one.terms.items()})
    return np.where(holds, one, 0.0)


def _widened(one: Any) -> Any:
    """A number's jet, as one that stands for each element of a vector."""
    if not isinstance(one, Jet) or isinstance(one.slope, Factored):
        return one
    return Jet(one.value, Factored({_Shared(one.slope): 1.0}), one.pde)


class Jets:
    """Formulas at some points, given how the states move there. Each node is worked out once.

    State i has the slopes scale[i] mix[i], and the PDE term -drift[i]. `clock` says whether time moves too. With
    `owners`, a state's slopes are the sum over the rows that it owns.
    """

    def __init__(
        self,
        time: Array,
        states: Array,
        scale: Array,
        mix: Array,
        drift: Array,
        clock: bool,
        owners: Indices | None = None,
    ) -> None:
        self._owners = owners
        self._states, self._scale, self._mix, self._drift = states, scale, mix, drift
        self.zero = Jet(np.zeros_like(time), np.zeros((mix.shape[1], len(time))), np.zeros_like(time))
        self.time = Jet(time, self.zero.slope, self.zero.pde - clock)
        self._known: dict[Node, Any] = {}

    def of(self, node: Node) -> Jet:
        """The slopes of a vector are `Factored`. Where the formula is undefined, the jet is not finite."""
        with np.errstate(all="ignore"):
            for one in node.order:
                if one not in self._known:
                    self._known[one] = self._work_out(one)
        if node.constant:
            return (_widened(self.zero) if node.size else self.zero) + node.value
        return self._known[node]

    def _work_out(self, node: Node) -> Any:
        if node.constant or node.op == "time":
            return node.value if node.constant else self.time
        if node.op == "state":
            return Jet(self._states[node.rows], self._slope_of(node), -self._drift[node.rows])
        first, *others = (_widened(self._known[arg]) if node.size else self._known[arg] for arg in node.args)
        if node.op == "sum":
            shape = (node.args[0].size, len(self.time.value))
            value, pde = (np.broadcast_to(part, shape).sum(axis=0) for part in (first.value, first.pde))
            return Jet(value, first.slope.summed(shape), pde)
        zero = _widened(self.zero) if node.size else self.zero
        if node.steps:
            return zero + node.operation(*(getattr(one, "value", one) for one in (first, *others)))
        if node.op == "if":
            holds = getattr(first, "value", first) != 0
            return zero + _only_where(others[0], holds) + _only_where(others[1], ~holds)
        if node.op == "curve":
            return _looked_up(node.value, [first, *others])
        jet = _binary(node.op, first, *others) if others else function(node.op, first)
        return _still_where_flat(jet, first) if node.op in ("sqrt", "pow") and node.args[0].kinked else jet

    def _slope_of(self, leaf: Node) -> Factored | Array:
        if self._owners is None:
            scale, mix = self._scale[leaf.rows], self._mix[leaf.rows]
            return Factored({_Own(mix): scale}) if leaf.size else np.outer(mix, scale)
        own = np.flatnonzero((self._owners >= leaf.value) & (self._owners < leaf.value + (leaf.size or 1)))
        if not leaf.size:
            return self._mix[own].T @ self._scale[own]
        return Factored({_Own(self._mix[rows]): self._scale[rows] for rows in own.reshape(-1, leaf.size)})


def _still_where_flat(root: Jet, inner: Jet) -> Jet:
    """A root of max(x, 0) does not move where x < 0, though its own slope at 0 is infinite."""
    if isinstance(root.slope, Factored):
        return root
    flat = inner.value == 0
    return Jet(root.value, *(np.where(flat & np.isnan(part), 0.0, part) for part in (root.slope, root.pde)))


def _binary(op: str, first: Any, second: Any) -> Jet:
    if op == "pow" and isinstance(second, Jet):
        return function("exp", second * (function("log", first) if isinstance(first, Jet) else np.log(first)))
    if op in ("pow", "max"):
        return _power(first, second) if op == "pow" else _larger(first, second)
    return first + second if op == "add" else first * second if op == "mul" else first / second


def _looked_up(curve: Curve, args: list[Any]) -> Jet:
    """Within a cell the table is linear in each argument, so its expansion about the point is exact."""
    places = [getattr(one, "value", one) for one in args]
    moves = [one - place if isinstance(one, Jet) else None for one, place in zip(args, places, strict=True)]
    total: Any = curve(*places)
    for orders in list(product((0, 1), repeat=len(args)))[1:]:
        factors = [move for move, order in zip(moves, orders, strict=True) if order]
        if all(move is not None for move in factors):
            total = total + reduce(mul, factors, curve.derivative(orders, *places))
    return total
