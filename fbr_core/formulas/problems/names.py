"""The names that a problem's formulas may use, each worked out after those that it uses itself."""

import math
import re
from graphlib import CycleError, TopologicalSorter
from typing import Any, NamedTuple

import numpy as np

from fbr_core.basics.arrays import Array
from fbr_core.basics.errors import InputError
from fbr_core.basics.schema import unknown_name
from fbr_core.basics.text import naming
from fbr_core.formulas.language.curves import Curve
from fbr_core.formulas.language.parser import MAX_OPERATIONS, NAME, parse
from fbr_core.formulas.language.spelling import known_as, misreadings
from fbr_core.formulas.language.tree import TIME, Node, number, state
from fbr_core.formulas.problems.keys import FormulaKeys
from fbr_core.formulas.problems.parts import CurveKeys, StateKeys
from fbr_core.formulas.problems.values import Amount, texts_in


class Start(NamedTuple):
    leaf: Node
    values: Array


def _in_order(uses: dict[str, set[str]]) -> list[str]:
    try:
        return list(TopologicalSorter(uses).static_order())
    except CycleError as error:
        circle = error.args[1][::-1]
        raise InputError(f"these names use each other in a circle: {' uses '.join(circle)}") from None


class Names:
    """`formulas` has the trees that have been read, by key. `used` has the names that occur in any formula, and
    `doubts` what may have been misread, by key.
    """

    def __init__(self, keys: FormulaKeys) -> None:
        self._keys = keys
        self._known: dict[str, Node | Curve] = {"t": TIME}
        self._own = ["t", "T", *keys.constants, *keys.states, *keys.curves, *keys.definitions, *keys.controls]
        self.formulas: dict[str, Node] = {}
        self.used: set[str] = set()
        self.doubts: dict[str, list[str]] = {}
        self.starts: dict[str, Start] = {}
        self.controls: dict[str, Node] = {}
        self.T = math.inf
        fixed = {"T": keys.T, **keys.constants} | {name: (one.at, one.values) for name, one in keys.curves.items()}
        uses = {name: self._names_in(value) for name, value in (fixed | keys.definitions).items()}
        order = [name for name in _in_order(uses) if name in uses]
        # A definition that holds no state is as good as a constant, and a start may use it.
        moving = {*keys.states, *keys.controls}
        for name in order:
            if uses[name] & moving and name in keys.definitions:
                moving.add(name)
            else:
                self._work_out(name)
        for name, one in keys.states.items():
            self._add_state(name, one)
        self.labels = [
            f"{name}[{i}]" if leaf.size else name
            for name, (leaf, _) in self.starts.items()
            for i in range(leaf.size or 1)
        ]
        row = len(self.labels)
        for name, control in keys.controls.items():
            self._known[name] = self.controls[name] = state(row, control.size or 0)
            row += control.size or 1
        for name in (name for name in order if name in moving):
            self._work_out(name)

    def _names_in(self, value: Any) -> set[str]:
        typed = {name for text in texts_in(value) for name in re.findall(NAME, text)}
        return {known_as(name, self._own) for name in typed} & set(self._own)

    def _work_out(self, name: str) -> None:
        keys = self._keys
        if name == "T":
            self.T = math.inf if math.inf == keys.T else self.number("T", keys.T)
            if not (1e-6 <= self.T <= 1e6 or math.inf == self.T):
                raise InputError(f"T: should be from 1e-6 to 1e6, or inf, got {self.T:g}")
            self._known[name] = TIME if math.isinf(self.T) else number(self.T)
        elif name in keys.constants:
            self._known[name] = number(self.numbers(f"constants.{name}", keys.constants[name]))
        elif name in keys.curves:
            self._known[name] = self._curve(f"curves.{name}", keys.curves[name])
        else:
            self._known[name] = self._tree(f"definitions.{name}", keys.definitions[name])

    def _curve(self, key: str, one: CurveKeys) -> Curve:
        places = tuple(self.numbers(f"{key}.at", axis) for axis in one.axes)
        for axis in places:
            require_rising(f"{key}.at", axis, "places")
        return Curve(places, self.numbers(f"{key}.values", one.values), one.shape == "steps")

    def _add_state(self, name: str, one: StateKeys) -> None:
        start = self.numbers(f"states.{name}.start", one.start)
        if start.ndim and one.size not in (None, len(start)):
            raise InputError(f"states.{name}: size is {one.size}, but start lists {len(start)} numbers")
        length = len(start) if start.ndim else one.size or 0
        first = sum(len(earlier.values) for earlier in self.starts.values())
        self._known[name] = leaf = state(first, length)
        self.starts[name] = Start(leaf, np.broadcast_to(start, length or 1))

    def _tree(self, key: str, formula: Amount) -> Node:
        if not isinstance(formula, str):
            return number(formula)
        names = self._names_in(formula)
        self.used |= names
        with naming(key):
            for name in names - self._known.keys():
                raise InputError(f"a number is due here, but {name} changes with the states")
            node = parse(formula, self._known)
            if len(node.order) > 5 * MAX_OPERATIONS:
                raise InputError(f"with its definitions, it passes the limit of {5 * MAX_OPERATIONS:,} operations")
        if doubts := misreadings(formula):
            self.doubts[key] = doubts
        return node

    def numbers(self, key: str, value: Any) -> Array:
        """From a number, a formula of constants, or lists of those."""
        if isinstance(value, tuple):
            if all(isinstance(item, float) for item in value):
                return np.array(value)
            return np.array(
                [self.numbers(key, one) if isinstance(one, tuple) else self.number(key, one) for one in value]
            )
        node = self._tree(key, value)
        if not node.constant:
            advice = "; a name for such a formula belongs under definitions" if key.startswith("constants.") else ""
            raise InputError(f"{key}: a number is due here, but this changes with time or with the states{advice}")
        return node.value[:, 0] if node.size else np.array(node.value)

    def number(self, key: str, value: Amount) -> float:
        if (found := self.numbers(key, value)).ndim:
            raise InputError(f"{key}: this is a list of {len(found)}, where one number is needed")
        return float(found)

    def formula(self, key: str, formula: Amount, length: int = 0, steered: bool = False) -> Node:
        """It may be a vector of `length`, if that is not 0. Only one that is `steered` may hold a control."""
        node = self._tree(key, formula)
        with naming(key):
            rows = {one.value for one in node.order if one.op == "state"} if self.controls and not steered else set()
            for name, leaf in self.controls.items():
                if rows.intersection(range(leaf.value, leaf.value + (leaf.size or 1))):
                    raise InputError(
                        f"the control {name} cannot stand here, but only in a drift, a volatility, the discount or the "
                        "reward. To be paid for its effect, let it move a state, and use that state here"
                    )
            if node.size and not length:
                raise InputError(
                    f"this is a vector of {node.size} where one number is needed; take its mean, sum, max or min, or "
                    "an element, as in S[0]"
                )
            if node.size not in (0, length):
                raise InputError(f"lists of unequal length: this has {node.size} elements, and the state has {length}")
            if node.timed and math.isinf(self.T):
                raise InputError("with T = inf, no formula may use t or T; give a finite T")
        self.formulas[key] = node
        return node

    def place(self, state: Array, most: int = 4) -> str:
        """One point, for a message."""
        shown = [f"{label} = {value:.6g}" for label, value in zip(self.labels, state, strict=True)]
        return ", ".join(shown[:most]) + (", ..." if len(shown) > most else "")

    def state_named(self, key: str, name: str) -> Node:
        if (name := known_as(name, self.starts)) not in self.starts:
            raise InputError(f"{key}: {unknown_name('state', name, self.starts)}")
        return self.starts[name].leaf


def require_rising(key: str, values: Array, what: str) -> None:
    for i in np.flatnonzero(np.diff(values) <= 0):
        raise InputError(
            f"{key}: the {what} are out of order: {values[i + 1]:g} comes after {values[i]:g}, and they must rise"
        )
