"""A formula as a tree of a few operations, and its values. A tree may use one branch in several places."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from fbr_core.basics.arrays import Array
from fbr_core.formulas.language.curves import Curve, past_rounding

FUNCTIONS = {"exp": np.exp, "log": np.log, "sqrt": np.sqrt, "tanh": np.tanh, "sin": np.sin, "cos": np.cos}
# The operations whose value jumps. `at_least` gives 1 or 0, and every comparison is made of it.
STEPS = ("at_least", "floor")
OPERATIONS: dict[str, Callable[..., Array]] = FUNCTIONS | {
    "normcdf": ndtr,
    "floor": lambda x: np.floor(past_rounding(x)),
    "at_least": lambda first, second: np.heaviside(past_rounding(first) - second, 1.0),
    "if": lambda condition, first, second: np.where(condition != 0, first, second) + 0 * condition,
    "add": np.add,
    "mul": np.multiply,
    "div": np.divide,
    "pow": np.power,
    "max": np.maximum,
    "sum": lambda vector: vector.sum(axis=0),
}


@dataclass(frozen=True, eq=False)
class Node:
    """`op` is one of `OPERATIONS`; `curve`, whose `value` is the table; or a leaf: `number`, `time` or `state`.

    A state's `value` is its row. `size` is the length of a vector, and 0 for one number. `timed` says that time occurs
    at or below this node. `kinked` says that a `max` does, or a curve or a step of something other than time.
    """

    op: str
    args: tuple["Node", ...] = ()
    value: Any = None
    size: int = 0
    kinked: bool = False
    timed: bool = False
    has_states: bool = False

    @cached_property
    def order(self) -> list["Node"]:
        """Every node once, each after its arguments."""
        done: dict[Node, None] = {}
        waiting = [self]
        while waiting:
            if missing := [arg for arg in waiting[-1].args if arg not in done]:
                waiting += missing
            else:
                done[waiting.pop()] = None
        return list(done)

    @cached_property
    def operation(self) -> Callable[..., Array]:
        return self.value if self.op == "curve" else OPERATIONS[self.op]

    @property
    def constant(self) -> bool:
        return self.op == "number"

    @property
    def rows(self) -> slice | int:
        """Of a state, in an array with a row for each."""
        return slice(self.value, self.value + self.size) if self.size else self.value

    @property
    def steps(self) -> bool:
        """Does this operation's own value jump?"""
        return self.op in STEPS or (self.op == "curve" and self.value.steps)

    @cached_property
    def reads(self) -> frozenset[int]:
        """The rows of all the states that occur in it."""
        leaves = (one for one in self.order if one.op == "state")
        return frozenset(row for one in leaves for row in range(one.value, one.value + (one.size or 1)))

    def __add__(self, other: "Node | float") -> "Node":
        return apply("add", self, other)

    def __mul__(self, other: "Node | float") -> "Node":
        return apply("mul", self, other)

    def __truediv__(self, other: "Node | float") -> "Node":
        return apply("div", self, other)

    def __neg__(self) -> "Node":
        return self * -1.0

    def __sub__(self, other: "Node") -> "Node":
        return self + -other


TIME = Node("time", timed=True)


def number(value: ArrayLike) -> Node:
    """A vector is kept as a column, which broadcasts against [elements, points]."""
    if np.ndim(value):
        return Node("number", value=np.reshape(value, (-1, 1)).astype(float), size=np.size(value))
    return Node("number", value=np.asarray(value, dtype=float)[()])


def state(row: int, size: int = 0) -> Node:
    return Node("state", value=row, size=size, has_states=True)


def apply(op: str | Curve, *operands: Node | float) -> Node:
    """Operations on numbers alone are done at once."""
    args = tuple(one if isinstance(one, Node) else number(one) for one in operands)
    name, curve = ("curve", op) if isinstance(op, Curve) else (op, None)
    if all(arg.constant for arg in args):
        with np.errstate(all="ignore"):
            value = (curve or OPERATIONS[name])(*(arg.value for arg in args))
        return number(value[0] if name == "sum" else value)
    size = 0 if name == "sum" else max(arg.size for arg in args)
    has_states = any(arg.has_states for arg in args)
    kinked = name == "max" or (name in ("curve", *STEPS) and has_states) or any(arg.kinked for arg in args)
    return Node(name, args, curve, size, kinked, any(arg.timed for arg in args), has_states)


def rewritten(node: Node, change: Callable[[Node, list[Node]], Node | None]) -> Node:
    """From the leaves up. `change` gets each node with its new arguments, and returns None to keep its operation."""
    new: dict[Node, Node] = {}
    for one in node.order:
        args = [new[arg] for arg in one.args]
        if changed := change(one, args):
            new[one] = changed
        elif all(arg is old for arg, old in zip(args, one.args, strict=True)):
            new[one] = one
        else:
            new[one] = apply(one.value if one.op == "curve" else one.op, *args)
    return new[node]


def substituted(node: Node, leaf: Node, new: Node) -> Node:
    """With another formula in place of a leaf, and its elements in place of the leaf's."""

    def replace(one: Node, _: list[Node]) -> Node | None:
        if one.op != "state" or one.value not in leaf.reads:
            return None
        if one.size:
            return new if new.size else new + number(np.zeros(one.size))
        return element(new, one.value - leaf.value)

    return rewritten(node, replace) if node.reads & leaf.reads else node


def joined(op: str, parts: Sequence[Node]) -> Node:
    """One operation over many parts, as a balanced tree, which stays shallow."""
    half = len(parts) // 2
    return apply(op, joined(op, parts[:half]), joined(op, parts[half:])) if half else parts[0]


def element(node: Node, index: int) -> Node:
    """One element of a vector, as a tree of its own. One number stands for every element."""

    def pick(one: Node, _: list[Node]) -> Node | None:
        if not one.size:
            return one
        if one.args:
            return None
        return number(one.value[index, 0]) if one.constant else state(one.value + index)

    return rewritten(node, pick) if node.size else node


def elements(node: Node) -> list[Node]:
    return [element(node, index) for index in range(node.size or 1)]


def value_of(node: Node, known: dict[Node, Array], time: Array | float, states: Array) -> Array:
    """Of one node, whose arguments are `known`."""
    if node.args:
        return node.operation(*[known[arg] for arg in node.args])
    if node.constant:
        return node.value.reshape(-1, *[1] * (states.ndim - 1)) if node.size else node.value
    return np.asarray(time) if node.op == "time" else states[node.rows]


def all_values(
    node: Node, time: Array | float, states: Array, like: dict[Node, Array] | None = None
) -> dict[Node, Array]:
    """Of every node. Each max and each condition goes as it does in `like`, if that is given."""
    known: dict[Node, Array] = {}
    with np.errstate(all="ignore"):
        for one in node.order:
            if like and one.op == "max":
                first, second = one.args
                known[one] = np.where(like[first] >= like[second], known[first], known[second])
            elif like and one.op in STEPS:
                known[one] = like[one]
            else:
                known[one] = value_of(one, known, time, states)
    return known


def broadcastable(node: Node, time: Array | float, states: Array) -> Array:
    """Its value without the axes along which it stays the same, which is quicker for filling an array."""
    return all_values(node, time, states)[node] if node.args else value_of(node, {}, time, states)


def evaluate(node: Node, time: Array | float, states: Array, branch_at: Array | None = None) -> Array:
    """At `states` [states, points]. It is [points] or [elements, points], and NaN or infinite where it is undefined.

    The points may have several axes, against which the time broadcasts. With `branch_at`, it is the smooth
    branch that holds at those states, continued across any kink.
    """
    if branch_at is None:
        value = broadcastable(node, time, states)
    else:
        value = all_values(node, time, states, like=all_values(node, time, branch_at))[node]
    points = np.broadcast_shapes(np.shape(time), states.shape[1:]) if states.ndim > 2 else states.shape[1:]
    shape = (node.size, *points) if node.size else points
    return value if np.shape(value) == shape else np.broadcast_to(value, shape)
