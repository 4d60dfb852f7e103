"""What stands out in some formulas: where a largest of several is taken, and where a vector is summed."""

from collections.abc import Sequence
from typing import NamedTuple

from fbr_core.formulas.language.tree import Node

# A network is shown so many of each kind at most, the outermost first.
MOST_PAIRS, MOST_LARGE, MOST_SUMS = 6, 2, 6


class Outline(NamedTuple):
    """A *maximum* is a `max` with all those nested directly in it. `terms` has the formulas that compete in each.

    A maximum of two terms is a *pair*, and one of more is *large*. `order` has the nodes that are needed to work out
    the formulas from the terms, each after its arguments. `first` is the first formula.
    """

    first: Node
    order: list[Node]
    terms: dict[Node, list[Node]]
    pairs: list[Node]
    large: list[Node]
    sums: list[Node]


def _is_maximum(node: Node) -> bool:
    return node.op == "max" and node.has_states and not node.size


def _terms(node: Node) -> list[Node]:
    found: dict[Node, None] = {}
    waiting = [node]
    while waiting:
        one = waiting.pop()
        if _is_maximum(one):
            waiting += reversed(one.args)
        else:
            found[one] = None
    return list(found)


def outline(formulas: Sequence[Node]) -> Outline:
    order = Node("all", tuple(formulas)).order[:-1]
    needed, terms = set(formulas), {}
    for node in reversed(order):
        if node in needed and _is_maximum(node):
            terms[node] = _terms(node)
        if node in needed:
            needed.update(terms.get(node, node.args))
    order = [node for node in order if node in needed]
    pairs = [node for node, own in terms.items() if len(own) == 2]
    large = [node for node, own in terms.items() if len(own) > 2]
    sums = [node for node in reversed(order) if node.op == "sum"]
    return Outline(formulas[0], order, terms, pairs[:MOST_PAIRS], large[:MOST_LARGE], sums[:MOST_SUMS])
