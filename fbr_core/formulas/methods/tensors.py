"""A formula as a differentiable function of tensors."""

import math
from itertools import product

import torch
from torch import Tensor

from fbr_core.formulas.language.curves import Curve
from fbr_core.formulas.language.tree import FUNCTIONS, Node

_OPERATIONS = {name: getattr(torch, name) for name in (*FUNCTIONS, "add", "mul", "div", "pow")}
_OPERATIONS |= {"max": torch.maximum, "sum": lambda vector: vector.sum(dim=0), "normcdf": torch.special.ndtr}
_OPERATIONS["if"] = lambda condition, first, second: torch.where(condition != 0, first, second)


def _step(node: Node, args: list[Tensor]) -> Tensor:
    """Single precision rounds more, so its allowance for rounding is wider."""
    x, *level = (one.detach() for one in args)
    x = x + 4 * torch.finfo(x.dtype).eps * x.abs()
    return x.floor() if node.op == "floor" else (x >= level[0]).to(x.dtype)


def _looked_up(curve: Curve, args: list[Tensor]) -> Tensor:
    """Within a cell the table is linear in each argument, so autograd can follow its expansion about the point."""
    places = [one.detach().double().cpu().numpy() for one in args]
    if curve.steps:
        places = [one + 4 * torch.finfo(args[0].dtype).eps * abs(one) for one in places]
    total = args[0].new_tensor(curve(*places))
    for orders in list(product((0, 1), repeat=len(args)))[1:]:
        moves = (one - one.detach() for one, order in zip(args, orders, strict=True) if order)
        total = total + math.prod(moves, start=args[0].new_tensor(curve.derivative(orders, *places)))
    return total


def _maxima_of_neighbours(formula: Node) -> dict[Node, slice]:
    """The columns of each maximum over states that stand side by side, as in max(S). It then takes one operation."""
    columns: dict[Node, slice] = {}
    for node in formula.order:
        if node.op == "state" and not node.size:
            columns[node] = slice(node.value, node.value + 1)
        elif node.op == "max" and all(arg in columns for arg in node.args):
            first, second = (columns[arg] for arg in node.args)
            if first.stop == second.start:
                columns[node] = slice(first.start, second.stop)
    return {node: own for node, own in columns.items() if own.stop - own.start > 2}


class TensorFormula:
    """`t` is [points] and `x` is [points, rows]. Its constants are sent to each device once."""

    def __init__(self, formula: Node) -> None:
        self._formula = formula
        self._maxima = _maxima_of_neighbours(formula)
        needed = {formula}
        for node in reversed(formula.order):
            if node in needed and node not in self._maxima:
                needed.update(node.args)
        self._order = [node for node in formula.order if node in needed]
        self._constants: dict[tuple[torch.device, torch.dtype], dict[Node, Tensor]] = {}

    def _constants_for(self, x: Tensor) -> dict[Node, Tensor]:
        place = x.device, x.dtype
        if place not in self._constants:
            with torch.inference_mode(False):  # A later call may need them for autograd.
                self._constants[place] = {node: x.new_tensor(node.value) for node in self._order if node.constant}
        return self._constants[place]

    def bare(self, t: Tensor, x: Tensor) -> Tensor:
        """Its value, which broadcasts against [elements, points]."""
        known = dict(self._constants_for(x))
        for node in self._order:
            if node in self._maxima:
                known[node] = x[:, self._maxima[node]].amax(dim=1)
            elif node.op == "curve":
                known[node] = _looked_up(node.value, [known[arg] for arg in node.args])
            elif node.steps:
                known[node] = _step(node, [known[arg] for arg in node.args])
            elif node.args:
                known[node] = _OPERATIONS[node.op](*(known[arg] for arg in node.args))
            elif not node.constant:
                known[node] = t if node.op == "time" else x.T[node.rows]
        return known[self._formula]

    def __call__(self, t: Tensor, x: Tensor) -> Tensor:
        """[points], or [elements, points]. It depends on t and x, if only by 0, so autograd can always be asked."""
        return self.bare(t, x) + 0 * (t + x[:, 0]) ** 2
