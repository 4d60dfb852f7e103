"""A formula as a tree of a few operations, and its values. A tree may use one branch in several places."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fbr_core.basics.arrays import Array

FUNCTIONS = {"exp": np.exp, "log": np.log, "sqrt": np.sqrt, "tanh": np.tanh, "sin": np.sin, "cos": np.cos}
OPERATIONS: dict[str, Callable[..., Any]] = FUNCTIONS | {
    "add": np.add,
    "mul": np.multiply,
    "div": np.divide,
    "pow": np.power,
    "max": np.maximum,
    "sum": lambda vector: vector.sum(axis=0),
}


@dataclass(frozen=True, eq=False)
class Node:
    """`op` is one of `OPERATIONS`, or a leaf: `number`, `time`, or `state`, whose `value` is its row.

    `size` is the length of a vector, and 0 for one number. `kinked` says that a `max` lies at or below this node.
    """

    op: str
    args: tuple["Node", ...] = ()
    value: Any = None
    size: int = 0
    kinked: bool = False
    timed: bool = False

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

    @property
    def constant(self) -> bool:
        return self.op == "number"

    @property
    def rows(self) -> Any:
        """Of a state, in an array with a row for each."""
        return slice(self.value, self.value + self.size) if self.size else self.value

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


def number(value: Any) -> Node:
    """A vector is kept as a column, which broadcasts against [elements, points]."""
    if np.ndim(value):
        return Node("number", value=np.reshape(value, (-1, 1)).astype(float), size=np.size(value))
    return Node("number", value=np.float64(value))


def apply(op: str, *operands: Node | float) -> Node:
    """Operations on numbers alone are done at once."""
    args = tuple(one if isinstance(one, Node) else number(one) for one in operands)
    if all(arg.constant for arg in args):
        with np.errstate(all="ignore"):
            value = OPERATIONS[op](*(arg.value for arg in args))
        return number(value[0] if op == "sum" else value)
    size = 0 if op == "sum" else max(arg.size for arg in args)
    return Node(op, args, None, size, op == "max" or any(arg.kinked for arg in args), any(arg.timed for arg in args))


def joined(op: str, parts: Sequence[Node]) -> Node:
    """One operation over many parts, as a balanced tree, which stays shallow."""
    half = len(parts) // 2
    return apply(op, joined(op, parts[:half]), joined(op, parts[half:])) if half else parts[0]


def element(node: Node, index: int) -> Node:
    """One element of a vector, as a tree of its own. One number stands for every element."""
    if not node.size:
        return node
    if node.constant:
        return number(node.value[index, 0])
    if node.op == "state":
        return Node("state", value=node.value + index)
    return apply(node.op, *(element(arg, index) for arg in node.args))


def elements(node: Node) -> list[Node]:
    return [element(node, index) for index in range(node.size or 1)]


def _values(node: Node, time: Array | float, states: Array, like: dict[Node, Any] | None = None) -> dict[Node, Any]:
    """Of every node. Each max takes the argument that is the larger in `like`, if that is given."""
    known: dict[Node, Any] = {}
    with np.errstate(all="ignore"):
        for one in node.order:
            if like and one.op == "max":
                first, second = one.args
                known[one] = np.where(like[first] >= like[second], known[first], known[second])
            elif one.args:
                known[one] = OPERATIONS[one.op](*(known[arg] for arg in one.args))
            else:
                known[one] = one.value if one.constant else time if one.op == "time" else states[one.rows]
    return known


def evaluate(node: Node, time: Array | float, states: Array, branch_at: Array | None = None) -> Array:
    """At `states` [states, points]. It is [points] or [elements, points], and NaN or infinite where it is undefined.

    With `branch_at`, it is the smooth branch that holds at those states, continued across any kink.
    """
    value = _values(node, time, states, None if branch_at is None else _values(node, time, branch_at))[node]
    shape = (node.size, states.shape[1]) if node.size else states.shape[1:]
    return value if np.shape(value) == shape else np.broadcast_to(value, shape)
