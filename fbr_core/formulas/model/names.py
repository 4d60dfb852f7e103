"""The names that a problem's formulas may use, each worked out after those that it uses itself."""

import math
import re
from copy import copy
from enum import Enum, auto
from graphlib import CycleError, TopologicalSorter
from typing import Any, NamedTuple

import numpy as np

from fbr_core.basics.arrays import Array
from fbr_core.basics.days import Calendar, is_day, read_day
from fbr_core.basics.errors import InputError
from fbr_core.basics.schema import unknown_name
from fbr_core.basics.text import naming
from fbr_core.formulas.language.curves import Curve
from fbr_core.formulas.language.parser import CALLS, MAX_OPERATIONS, NAME, Vocabulary, parse
from fbr_core.formulas.language.spelling import known_as, misreadings
from fbr_core.formulas.language.tree import TIME, Node, number, state
from fbr_core.formulas.model.discrete import DiscreteStates, Listed
from fbr_core.formulas.model.keys import FormulaKeys
from fbr_core.formulas.model.parts import CurveKeys, StateKeys
from fbr_core.formulas.model.values import MAX_STATES, MAX_VALUES, Amount, ValueKeys, texts_in

MAX_CONTROLS = 1000


class Start(NamedTuple):
    leaf: Node
    values: Array


class Role(Enum):
    """Where a formula acts."""

    COEFFICIENT = auto()  # a drift, a volatility, the discount or a jump's rate
    REWARD = auto()
    PAYOFF = auto()
    TERMINAL = auto()
    LIMIT = auto()  # of a control
    ON_DATES = auto()  # of an event, or of an action on dates
    SUDDEN = auto()  # of a barrier, a jump, or an action at any time


class Formula(NamedTuple):
    """It holds time and states alone: any control, draw or amount is at a typical value."""

    key: str
    node: Node
    role: Role


def _in_order(uses: dict[str, set[str]]) -> list[str]:
    try:
        return list(TopologicalSorter(uses).static_order())
    except CycleError as error:
        circle = error.args[1][::-1]
        raise InputError(f"these names use each other in a circle: {' uses '.join(circle)}") from None


def _value_names(keys: FormulaKeys, own: list[str]) -> dict[str, tuple[str, ...]]:
    """For each discrete state whose values are given by name."""
    found = {}
    for name, one in keys.states.items():
        listed = one.values if isinstance(one.values, tuple) else ()
        words = tuple(word for word in listed if isinstance(word, str) and re.fullmatch(NAME, word) and word not in own)
        if words and len(set(words)) < len(listed):
            raise InputError(
                f"states.{name}.values: give numbers, or else names that differ and mean nothing else here"
            )
        if words:
            found[name] = words
    return found


class Names:
    """`used` has the names that occur in any formula, and `doubts` what may have been misread, by key.

    In a tree, a leaf is a row. The rows are the `continuous` states, then the discrete ones, then the controls, and
    from `free_row` on whatever one transition draws or chooses.
    """

    def __init__(self, keys: FormulaKeys) -> None:
        self._keys = keys
        self._known: dict[str, Node | Curve] = {"t": TIME}
        self._own = ["t", "T", *keys.constants, *keys.states, *keys.curves, *keys.definitions, *keys.controls]
        self.calendar = Calendar(read_day(keys.today) if keys.today else None, int(keys.day_count[-3:]))
        self.used: set[str] = set()
        self.doubts: dict[str, list[str]] = {}
        self.starts: dict[str, Start] = {}
        self.controls: dict[str, Node] = {}
        self.curves: dict[str, Curve] = {}
        self.discrete = DiscreteStates(0, [])
        self.T = math.inf
        self._words = _value_names(keys, self._own)
        self._add_value_names()
        fixed = {"T": keys.T, **keys.constants} | {name: (one.at, one.values) for name, one in keys.curves.items()}
        uses = {name: self._names_in(value) for name, value in (fixed | keys.definitions).items()}
        order = [name for name in _in_order(uses) if name in uses]
        self._uses = {name: uses[name] for name in order}
        # A definition that holds no state is as good as a constant, and a start may use it.
        moving = {*keys.states, *keys.controls}
        for name in order:
            if uses[name] & moving and name in keys.definitions:
                moving.add(name)
            else:
                self._work_out(name)
        self._add_states()
        self.free_row = len(self.labels)
        for name, control in keys.controls.items():
            self._known[name] = self.controls[name] = state(self.free_row, control.size or 0)
            self.free_row += control.size or 1
        if (count := self.free_row - len(self.labels)) > MAX_CONTROLS:
            raise InputError(f"controls: these are {count:,} in all, and the limit is {MAX_CONTROLS:,}")
        for name in (name for name in order if name in moving):
            self._work_out(name)

    def lifted(self, rows: dict[str, int], longest: float | None) -> "Names":
        """A copy in which these constants, or T, are rows as states are. For dates, `longest` stands in for T.

        Raises `InputError` if a list or a curve depends on them.
        """
        names, changed = copy(self), set(rows)
        names._known = self._known | {name: state(row) for name, row in rows.items()}
        names.used, names.doubts, names.T = set(), {}, longest or self.T
        formulas = {"T": self._keys.T, **self._keys.constants, **self._keys.definitions}
        for name, uses in self._uses.items():
            if name not in rows and uses & changed:
                if not isinstance(formula := formulas.get(name), str):
                    raise InputError(f"{name} is a list or a curve, and depends on a constant that varies")
                names._known[name] = names._tree(name, formula)
                changed.add(name)
        return names

    def _add_value_names(self) -> None:
        meanings: dict[str, int] = {}
        for name, words in self._words.items():
            for position, word in enumerate(words):
                if meanings.setdefault(word, position) != position or word in CALLS:
                    raise InputError(f"states.{name}.values: the name {word} already has another meaning; rename it")
        self._known |= {word: number(position) for word, position in meanings.items()}
        self._own += meanings

    def _add_states(self) -> None:
        states, listed = self._keys.states, []
        for name in (name for name, one in states.items() if one.values is None):
            self._add_state(name, states[name])
        self.continuous = sum(len(one.values) for one in self.starts.values())
        for name, one in states.items():
            if one.values is not None:
                self._add_state(name, one)
                own = Listed(np.unique(self.listed(f"states.{name}.values", one.values)), self._words.get(name, ()))
                starts = self.starts[name].values
                for start in starts[own.position(starts) < 0]:
                    raise InputError(f"states.{name}.start: {start:g} is not among its values, {own}")
                listed += [own] * len(starts)
        self.labels = [
            f"{name}[{i}]" if leaf.size else name
            for name, (leaf, _) in self.starts.items()
            for i in range(leaf.size or 1)
        ]
        if listed and not self.continuous:
            raise InputError("states: all of these are discrete; add one that is not, such as x: {start: 0}")
        if not 1 <= self.continuous <= MAX_STATES:
            raise InputError(f"states: a problem needs from 1 to {MAX_STATES} states, got {self.continuous}")
        self.discrete = DiscreteStates(self.continuous, listed)

    def _names_in(self, value: object) -> set[str]:
        typed = {name for text in texts_in(value) for name in re.findall(NAME, text)}
        return {known_as(name, self._own) for name in typed} & set(self._own)

    def _work_out(self, name: str) -> None:
        keys = self._keys
        if name == "T":
            self.T = math.inf if math.inf == keys.T else self.number("T", keys.T)
            if not (1e-6 <= self.T <= 1e6 or math.inf == self.T):
                cause = f"{keys.T} is not after today" if is_day(keys.T) else "should be from 1e-6 to 1e6, or inf"
                raise InputError(f"T: {cause}, got {self.T:g}")
            self._known[name] = TIME if math.isinf(self.T) else number(self.T)
        elif name in keys.constants:
            self._known[name] = number(self.numbers(f"constants.{name}", keys.constants[name]))
        elif name in keys.curves:
            self._known[name] = self.curves[name] = self._curve(f"curves.{name}", keys.curves[name])
        else:
            self._known[name] = self._tree(f"definitions.{name}", keys.definitions[name])

    def _curve(self, key: str, one: CurveKeys) -> Curve:
        places = tuple(self.numbers(f"{key}.at", axis) for axis in one.axes)
        for axis in places:
            for i in np.flatnonzero(np.diff(axis) <= 0):
                raise InputError(f"{key}.at: the places are out of order: {axis[i + 1]:g} comes after {axis[i]:g}")
        return Curve(places, self.numbers(f"{key}.values", one.values), one.shape == "steps")

    def _add_state(self, name: str, one: StateKeys) -> None:
        start = self.numbers(f"states.{name}.start", one.start)
        if start.ndim and one.size not in (None, len(start)):
            raise InputError(f"states.{name}: size is {one.size}, but start lists {len(start)} numbers")
        length = len(start) if start.ndim else one.size or 0
        first = sum(len(earlier.values) for earlier in self.starts.values())
        self._known[name] = leaf = state(first, length)
        self.starts[name] = Start(leaf, np.broadcast_to(start, length or 1))

    def _tree(self, key: str, formula: Amount, own: dict[str, Node] | None = None) -> Node:
        if not isinstance(formula, str):
            return number(formula)
        names = self._names_in(formula) - (own or {}).keys()
        self.used |= names
        with naming(key):
            for name in names - self._known.keys():
                raise InputError(f"a number is due here, but {name} changes with the states")
            node = parse(formula, Vocabulary(self._known | (own or {}), self.calendar, self.discrete.values_of))
            if len(node.order) > 5 * MAX_OPERATIONS:
                raise InputError(f"with its definitions, it passes the limit of {5 * MAX_OPERATIONS:,} operations")
        if doubts := misreadings(formula):
            self.doubts[key] = doubts
        return node

    def numbers(self, key: str, value: Amount | tuple[Any, ...]) -> Array:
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

    def listed(self, key: str, given: ValueKeys) -> Array:
        """From a list, or from the whole numbers between two."""
        if isinstance(given, tuple):
            return self.numbers(key, given)
        first, last = (self.number(f"{key}.{end}", given[end]) for end in ("from", "to"))
        if first % 1 or last % 1 or not 0 <= last - first < MAX_VALUES:
            raise InputError(
                f"{key}: from and to must be rising whole numbers, with at most {MAX_VALUES:,} values in all; got "
                f"{first:g} and {last:g}"
            )
        return np.arange(first, last + 1)

    def formula(
        self, key: str, formula: Amount, length: int = 0, own: dict[str, Node] | None = None, controlled: bool = False
    ) -> Node:
        """It may be a vector of `length`, and use names of its `own`. Only a `controlled` one may hold a control."""
        for name in (own or {}).keys() & set(self._own):
            raise InputError(f"{key}: the name {name} has a meaning in this problem, and another here; rename one")
        node = self._tree(key, formula, own)
        with naming(key):
            for name, leaf in self.controls.items():
                if not controlled and node.reads & leaf.reads:
                    raise InputError(
                        f"the control {name} cannot stand here, but only in a drift, a volatility, the discount or the "
                        "reward. To be paid for its effect, let it move a state, and use that state here"
                    )
            if (
                node.size
                and not length
                and own is not None
                and not any(one.op == "state" and one.size for one in node.order)
            ):
                raise InputError(
                    f"this is a list of {node.size} where one number is needed. For an amount on each date, give the "
                    "event `with: {D: [1, 2]}` in place of the constant; for one in each regime, write D[regime]"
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
        return node

    def place(self, state: Array, most: int = 4) -> str:
        """One point, for a message."""
        words = [*state[: self.continuous], *map(Listed.shown, self.discrete.each, state[self.discrete.rows])]
        shown = [
            f"{label} = {one:{'' if isinstance(one, str) else '.6g'}}"
            for label, one in zip(self.labels, words, strict=True)
        ]
        return ", ".join(shown[:most]) + (", ..." if len(shown) > most else "")

    def state_named(self, key: str, name: str) -> Node:
        if (name := known_as(name, self.starts)) not in self.starts:
            raise InputError(f"{key}: {unknown_name('state', name, self.starts)}")
        return self.starts[name].leaf
