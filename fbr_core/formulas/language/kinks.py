"""The kinks of a formula: where they lie, its smooth pieces, their gradients, and a version without kinks."""

from collections.abc import Callable, Iterator

import numpy as np

from fbr_core.basics.arrays import Array
from fbr_core.basics.errors import InputError
from fbr_core.formulas.language.tree import Node, apply, elements, joined, number, rewritten

MAX_PIECES = 32
_RISING = ("exp", "log", "sqrt", "tanh", "normcdf")
NOT_A_MAXIMUM = (
    "a network needs a payoff that is the largest of some smooth formulas (the smallest, with goal: minimise), and this"
    " one has a kink that bends the other way, as a cap does"
)

# A formula's values at some typical points.
Probe = Callable[[Node], Array]


def distinct(pieces: list[Node], probe: Probe) -> list[Node]:
    kept: list[tuple[Node, Array]] = []
    for piece in pieces:
        values = probe(piece)
        size = 1e-12 * np.abs(values).max()
        if not any(np.abs(values - other).max() <= size for _, other in kept):
            kept.append((piece, values))
        if len(kept) > MAX_PIECES:
            raise InputError(f"a network takes a payoff of up to {MAX_PIECES} smooth pieces, and this one has more")
    return [piece for piece, _ in kept]


def _unfolded(node: Node, rising: bool, probe: Probe) -> list[Node]:
    """Smooth formulas of which `node` is the largest if `rising`, and else the smallest."""
    if not node.kinked:
        return [node]
    if node.op == "curve":
        raise InputError(
            "a network cannot take a curve of the states in the payoff; the grid can, with one or two states"
        )
    if node.op == "sum":
        return _unfolded(joined("add", elements(node.args[0])), rising, probe)
    first, last = node.args[0], node.args[-1]

    def inside(arg: Node, same_way: bool = True) -> list[Node]:
        return _unfolded(arg, rising == same_way, probe)

    if node.op == "max" and rising:
        return distinct(inside(first) + inside(last), probe)
    if node.op == "add":
        others = inside(last)
        return distinct([one + other for one in inside(first) for other in others], probe)
    if node.op in _RISING:
        return [apply(node.op, one) for one in inside(first)]
    if node.op == "pow" and last.constant and last.value > 1 and _kinks_at_zero(first):
        return [node]  # The power has rounded the kink off.
    if node.op in ("mul", "div", "pow") and not last.kinked:
        return [apply(node.op, one, last) for one in inside(first, bool(probe(last).mean() >= 0))]
    if node.op == "mul" and not first.kinked:
        return [first * one for one in inside(last, bool(probe(first).mean() >= 0))]
    raise InputError(NOT_A_MAXIMUM)


def _kinks_at_zero(node: Node) -> bool:
    """As max(x, 0) and abs(x) do."""
    if node.op != "max" or any(arg.kinked for arg in node.args):
        return False
    first, second = node.args
    return any(arg.constant and arg.value == 0 for arg in node.args) or second.args[:1] == (first,)


def smooth_pieces(node: Node, probe: Probe) -> list[Node]:
    """Of which the formula is the largest, with constants last. Raises `InputError` if it has no such form.

    A factor is taken to keep the sign that it has at the probe's points, so the caller must compare the result.
    """
    return sorted(_unfolded(node, True, probe), key=lambda piece: piece.constant)


def _smooth_table(node: Node, args: list[Node], probe: Probe, last: float) -> Node:
    """A smooth formula that is near a curve at the time `last`: a parabola in each argument that holds a state."""
    args = [rewritten(arg, lambda one, _: number(last) if one.op == "time" else None) for arg in args]
    terms = [number(1.0)]
    for arg in (arg for arg in args if not arg.constant):
        values = probe(arg)
        squashed = apply("tanh", (arg + -values.mean()) / (4 * values.std() or 1.0))
        terms += [squashed, squashed * squashed]
    wanted = probe(apply(node.value, *args))
    columns = [np.broadcast_to(probe(term), wanted.shape).ravel() for term in terms]
    weights = np.linalg.lstsq(np.transpose(columns), wanted.ravel())[0]
    return joined("add", [term * weight for term, weight in zip(terms, weights, strict=True)])


def softened(node: Node, probe: Probe, last: float | None = None) -> Node:
    """With each kink rounded off, over a quarter of the distance at which the probe's points lie from it.

    With the time `last`, each curve also gives way to a smooth one.
    """

    def soften(one: Node, args: list[Node]) -> Node | None:
        if one.op == "curve" and last is not None:
            return _smooth_table(one, args, probe, last)
        if one.op != "max":
            return None
        apart = args[0] - args[1]
        width = np.mean(probe(apart) ** 2) / 16 or 1.0
        return (args[0] + args[1] + apply("sqrt", apart * apart + width)) / 2

    return rewritten(node, soften)


def with_ramps(formulas: list[Node], probe: Probe, continuous: int) -> list[Node]:
    """With each condition on the first so many states as a short ramp between two kinks, and each `if` as a blend."""

    def ramp(one: Node, args: list[Node]) -> Node | None:
        if one.op == "at_least" and min(one.reads, default=continuous) < continuous:
            apart = args[0] - args[1]
            half = probe(apart).std() / 8 or 1.0
            return (apply("max", apart + half, 0.0) - apply("max", apart + -half, 0.0)) / (2 * half)
        return args[2] + args[0] * (args[1] - args[2]) if one.op == "if" and args[0] is not one.args[0] else None

    changed = {one: rewritten(one, ramp) for one in formulas}
    return [changed[one] for one in formulas]


def _partials(node: Node) -> Iterator[Node]:
    """With respect to each argument."""
    first, last, one = node.args[0], node.args[-1], number(1.0)
    if node.op in ("add", "sum"):
        yield from [one] * len(node.args)
    elif node.op in ("mul", "div"):
        yield from (last, first) if node.op == "mul" else (one / last, -node / last)
    elif node.op == "max":
        apart = first - last
        ahead = apply("max", apart, 0.0) / apply("max", apart, 1e-300)
        yield from (ahead, one - ahead)
    elif node.op == "if":
        yield from (number(0.0), apply("if", first, 1.0, 0.0), apply("if", first, 0.0, 1.0))
    elif node.steps:
        yield from [number(0.0)] * len(node.args)
    elif node.op == "curve":
        for i, places in enumerate(node.value.places):
            step = 1e-7 * (np.ptp(places) or 1.0)
            yield (apply(node.value, *(arg + step * (i == j) for j, arg in enumerate(node.args))) - node) / step
    elif node.op == "pow":
        yield from (last * apply("pow", first, last + -1.0), node * apply("log", first))
    else:
        yield {
            "exp": node,
            "log": one / first,
            "sqrt": number(0.5) / node,
            "tanh": one - node * node,
            "normcdf": apply("exp", first * first * -0.5) / np.sqrt(2 * np.pi),
            "sin": apply("cos", first),
            "cos": -apply("sin", first),
        }[node.op]


def gradient(node: Node) -> list[tuple[Node, Node]]:
    """Each state that occurs in a formula, with the derivative as a formula of its own."""
    parts: dict[Node, list[Node]] = {node: [number(1.0)]}
    found = []
    for one in reversed(node.order):
        if not one.has_states:
            continue
        total = joined("add", parts[one])
        if one.op == "state":
            found.append((one, total))
            continue
        for arg, partial in zip(one.args, _partials(one), strict=True):
            part = total * partial
            if one.size and not arg.size:  # The number stood for every element.
                part = apply("sum", part) if part.size else part * one.size
            parts.setdefault(arg, []).append(part)
    return found
