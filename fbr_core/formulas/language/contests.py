"""What stands out in some formulas: where a largest of several is taken, and where a vector is summed."""

from collections.abc import Sequence
from typing import NamedTuple

from fbr_core.formulas.language.tree import Node

# A network is shown so many of each kind at most, the outermost first.
MOST_PAIRS, MOST_CROWDS, MOST_SUMS = 6, 2, 6


class Outline(NamedTuple):
    """A *contest* is a `max` with all those nested directly in it. `rivals` has the formulas that compete in each.

    A contest of two is a *pair*, and one of more a *crowd*. `order` has the nodes that are needed to work out the
    formulas from the rivals, each after its arguments.
    """

    order: list[Node]
    rivals: dict[Node, list[Node]]
    pairs: list[Node]
    crowds: list[Node]
    sums: list[Node]


def _is_contest(node: Node) -> bool:
    return node.op == "max" and node.has_states and not node.size


def _rivals(node: Node) -> list[Node]:
    found: dict[Node, None] = {}
    waiting = [node]
    while waiting:
        one = waiting.pop()
        if _is_contest(one):
            waiting += reversed(one.args)
        else:
            found[one] = None
    return list(found)


def outline(formulas: Sequence[Node]) -> Outline:
    order = Node("all", tuple(formulas)).order[:-1]
    needed, rivals = set(formulas), {}
    for node in reversed(order):
        if node in needed and _is_contest(node):
            rivals[node] = _rivals(node)
        if node in needed:
            needed.update(rivals.get(node, node.args))
    order = [node for node in order if node in needed]
    pairs = [node for node, own in rivals.items() if len(own) == 2]
    crowds = [node for node, own in rivals.items() if len(own) > 2]
    sums = [node for node in reversed(order) if node.op == "sum"]
    return Outline(order, rivals, pairs[:MOST_PAIRS], crowds[:MOST_CROWDS], sums[:MOST_SUMS])
