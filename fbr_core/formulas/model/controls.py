"""The controls of a problem, and their limits. An array of controls is [controls, points]."""

import math
from collections.abc import Callable, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from fbr_core.basics.arrays import Array
from fbr_core.basics.errors import InputError
from fbr_core.formulas.language.tree import Node, apply, broadcastable, number, substituted
from fbr_core.formulas.model.keys import FormulaKeys
from fbr_core.formulas.model.names import Names
from fbr_core.formulas.model.parts import ControlKeys

# From times and states to controls.
Policy = Callable[[Array, Array], Array]
# Where a control has no limit, `extremes` goes so far from its neutral value.
FAR = 10.0
MAX_LISTED = 1000


class NoBestControlError(InputError):
    """Taking a control ever further keeps doing better."""


class Control(NamedTuple):
    """`rows` are its places among the controls. `neutral` is a moderate value within its limits, and not 0.

    One that is chosen from a list has its `values`. An action's amounts are of this type too.
    """

    name: str
    leaf: Node
    rows: slice
    low: Node
    high: Node
    neutral: Node
    values: Array | None = None


def _is_open(limit: Node) -> bool:
    return limit.constant and bool(np.isinf(limit.value).all())


def _neutral(low: Node, high: Node) -> Node:
    if low.constant and high.constant:
        nearest_to_0 = np.clip(0.0, low.value, high.value)
        step = np.minimum((high.value - low.value) / 2, 1.0)
        return number(np.where(nearest_to_0 + step <= high.value, nearest_to_0 + step, nearest_to_0 - step))
    if _is_open(high):
        return low + 1.0
    if _is_open(low):
        return high + -1.0
    return apply("add", low, high) / 2


def read_control(names: Names, key: str, keys: ControlKeys, leaf: Node, first_row: int) -> Control:
    name, rows = key.rpartition(".")[2], slice(first_row, first_row + (leaf.size or 1))
    if keys.values is not None:
        values = np.unique(names.listed(f"{key}.values", keys.values))
        return Control(
            name, leaf, rows, number(values[0]), number(values[-1]), number(values[len(values) // 2]), values
        )
    low, high = (
        number(end) if end in (-math.inf, math.inf) else names.formula(f"{key}.between[{side}]", end, leaf.size)
        for side, end in enumerate(keys.between)
    )
    if low.constant and high.constant and np.any(low.value - high.value > 1e-9 * np.abs(low.value)):
        raise InputError(
            f"{key}.between: the limits cross: the lowest value, {np.max(low.value):.6g}, is above the highest, "
            f"{np.min(high.value):.6g}"
        )
    return Control(name, leaf, rows, low, high, _neutral(low, high))


def combinations(each: Sequence[Control]) -> Array:
    """[rows, combinations] of the values of those that have a list. The others are NaN."""
    by_row = [[np.nan] if one.values is None else one.values for one in each for _ in range(one.leaf.size or 1)]
    return np.array(list(product(*by_row)), dtype=float).T


class Controls:
    """There may be none. In a tree, a control is a leaf like a state's, whose rows come after those of the states."""

    def __init__(self, keys: FormulaKeys, names: Names, states: int) -> None:
        self._names = names
        self._states = states
        self.each = [
            read_control(names, f"controls.{name}", keys.controls[name], leaf, leaf.value - states)
            for name, leaf in names.controls.items()
        ]
        self.listed = [one for one in self.each if one.values is not None]
        if (
            math.prod(len(one.values) ** (one.leaf.size or 1) for one in self.each if one.values is not None)
            > MAX_LISTED
        ):
            raise InputError(f"controls: their values pass the limit of {MAX_LISTED:,} combinations; use between")
        self.labels = [
            f"{one.name}[{i}]" if one.leaf.size else one.name for one in self.each for i in range(one.leaf.size or 1)
        ]
        self.count = len(self.labels)

    def __bool__(self) -> bool:
        return self.count > 0

    def owner(self, row: int) -> Control:
        return next(one for one in self.each if row < one.rows.stop)

    def is_one(self, node: Node) -> bool:
        return node.op == "state" and self._states <= node.value < self._states + self.count

    def occur_in(self, node: Node) -> bool:
        return any(map(self.is_one, node.order))

    def at_neutral(self, node: Node) -> Node:
        """The formula with each control at its neutral value, so that it holds time and states alone."""
        for one in self.each:
            node = substituted(node, one.leaf, one.neutral)
        return node

    def _rows(self, formulas: list[Node], time: Array | float, states: Array) -> Array:
        """From a formula for each control."""
        rows = np.empty((self.count, *np.broadcast(time, states[0]).shape))
        for one, formula in zip(self.each, formulas, strict=True):
            rows[one.rows] = broadcastable(formula, time, states)
        return rows

    def neutral(self, time: Array | float, states: Array) -> Array:
        return self._rows([one.neutral for one in self.each], time, states)

    def limits(self, time: Array | float, states: Array) -> tuple[Array, Array]:
        """Raises `InputError` where they cross by more than rounding."""
        low = self._rows([one.low for one in self.each], time, states)
        high = self._rows([one.high for one in self.each], time, states)
        if (low > high).any():
            self._require_order(low, high, np.broadcast_to(time, low.shape[1:]), states)
        return low, np.maximum(low, high)

    def _require_order(self, low: Array, high: Array, time: Array, states: Array) -> None:
        crossed = np.argwhere(low - high > 1e-9 * np.abs(low))
        if not len(crossed):
            return
        row, point = crossed[0]
        control = self.owner(row)
        where = f" at {self._names.place(states[:, point])}, t = {time[point]:.4g}"
        raise InputError(
            f"controls.{control.name}.between: the limits cross{where}: the lowest value, "
            f"{low[row, point]:.6g}, is above the highest, {high[row, point]:.6g}"
        )

    def extremes(self, time: Array | float, states: Array) -> list[Array]:
        """All at their lowest, and all at their highest."""
        neutral, ends = self.neutral(time, states), self.limits(time, states)
        return [np.where(np.isinf(end), neutral + FAR * np.sign(end), end) for end in ends]

    def no_best(self, row: int, where: str) -> NoBestControlError:
        name = self.owner(row).name
        return NoBestControlError(
            f"controls.{name}: there is no best {name}{where}: taking it ever further from 0 keeps doing better. Give "
            "it a limit on each side with between: [lowest, highest], and check that wider limits change nothing"
        )
