"""Where formulas have a kink or change sharply along one variable, which is time or a state.

Sampling alone would miss a narrow pulse. So the tree is searched too: a pulse lies where the argument of some operation
passes 0 or turns, and each such place is found before the operations above it are sampled. The other variables are held
still meanwhile, and a factor in them may be 0 just there. So the factors of a product are sampled one by one too.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from fbr_core.basics.arrays import Array
from fbr_core.formulas.language.tree import STEPS, Node, elements

# A formula's values at some values of the variable.
Along = Callable[[Node, Array], Array]
# Whether a formula depends on some variable.
Depends = Callable[[Node], bool]

_BENDING = ("exp", "log", "sqrt", "tanh", "sin", "cos", "pow", "normcdf")
# An interval is halved while a straight line across it misses the formula by this share of its size there, and the
# miss is this share of its integral.
STRAIGHT, NEGLIGIBLE = 1e-3, 1e-8
MOST_HALVINGS = 32
MOST_SAMPLES = 40_000
MOST_WATCHED = 400
MOST_TURNS = 200
WHOLE_NUMBERS = np.arange(-20_000.0, 20_001.0)


class Features(NamedTuple):
    """`turns` are where an argument passes 0 or turns. Between the `samples`, every formula is nearly straight."""

    kinks: Array
    turns: Array
    samples: Array


def _crossings(function: Callable[[Array], Array], samples: Array, levels: Array) -> Array:
    """Where it passes any of the rising `levels`. Secants, exact for a straight line, alternate with halving."""
    values = function(samples)
    known = np.isfinite(values[:-1] + values[1:])
    passed = np.searchsorted(levels, values, side="right")
    first, last = np.sort([passed[:-1], passed[1:]], axis=0)
    # A cell is listed once for each level that is crossed in it.
    counts = known * (last - first)
    cells = np.repeat(np.arange(len(known)), counts)[:MOST_SAMPLES]
    first_listing = np.cumsum(counts) - counts
    level = levels[first[cells] + np.arange(len(cells)) - first_listing[cells]]
    low, high = samples[cells], samples[cells + 1]
    below, above = values[cells] - level, values[cells + 1] - level
    guess, rounding = low, 1e-15 * np.maximum(np.abs(level), np.abs(above - below))
    for attempt in range(100 if len(cells) else 0):
        guess = (low + high) / 2 if attempt % 2 else low + (high - low) * below / (below - above)
        miss = function(guess) - level
        if ((np.abs(miss) <= rounding) | (high - low <= 4e-16 * np.abs(high))).all():
            break
        same = (miss >= 0) == (below >= 0)
        low, below = np.where(same, guess, low), np.where(same, miss, below)
        high, above = np.where(same, high, guess), np.where(same, above, miss)
    return guess


def _turning_points(function: Callable[[Array], Array], samples: Array) -> Array:
    values = function(samples)
    rises = np.diff(values)
    turns = (rises[:-1] * rises[1:] < 0) | ((rises[:-1] != 0) & (rises[1:] == 0))
    turns &= np.abs(rises[:-1]) > 1e-13 * np.abs(values[1:-1])
    cells = np.flatnonzero(turns)[:MOST_TURNS]
    low, high, rising = samples[cells], samples[cells + 2], np.sign(rises[cells])[:, None]
    for _ in range(8 if len(cells) else 0):
        finer = np.linspace(low, high, 65, axis=1)
        best = np.nan_to_num(rising * function(finer.ravel()).reshape(finer.shape), nan=-np.inf).argmax(axis=1)
        low, high = (finer[np.arange(len(cells)), np.clip(best + side, 0, 64)] for side in (-1, 1))
    return (low + high) / 2


def _bends(node: Node) -> bool:
    return node.op in _BENDING or (node.op == "div" and not node.args[1].constant)


def _watched(node: Node) -> Iterator[tuple[Node, Array, bool]]:
    """For one operation: a formula, the levels of it that matter, and whether the operation has a kink at those."""
    zero = np.zeros(1)
    if node.op in ("max", "at_least"):
        yield node.args[0] - node.args[1], zero, True
    elif node.op == "floor":
        yield node.args[0], WHOLE_NUMBERS, True
    elif node.op == "curve":
        yield from ((arg, places, True) for arg, places in zip(node.args, node.value.places, strict=True))
    elif _bends(node):
        yield from ((arg, zero, False) for arg in node.args[node.op == "div" :])


def has_features(formula: Node) -> bool:
    """Whether it is more than sums and products, which have no kink and no narrow peak."""
    return any(one.op in ("max", "curve", *STEPS) or _bends(one) for one in formula.order)


def _merged(samples: Array, *more: Array) -> Array:
    return np.unique(np.concatenate([samples, *more]))


def _resolved(function: Callable[[Array], Array], samples: Array) -> Array:
    """With intervals halved until the function is nearly straight across each."""
    values, open_cells = function(samples), np.arange(len(samples) - 1)
    for _ in range(MOST_HALVINGS):
        low, high = samples[open_cells], samples[open_cells + 1]
        middle = (low + high) / 2
        across = np.array([values[open_cells], function(middle), values[open_cells + 1]])
        miss = np.abs(across[1] - (across[0] + across[2]) / 2)
        whole = np.trapezoid(np.nan_to_num(np.abs(values), posinf=0), samples)
        rough = (miss > STRAIGHT * np.abs(across).max(axis=0)) & (miss * (high - low) > NEGLIGIBLE * whole)
        if not rough.any() or len(samples) > MOST_SAMPLES:
            break
        cells = open_cells[rough]
        samples, values = np.insert(samples, cells + 1, middle[rough]), np.insert(values, cells + 1, across[1, rough])
        first_halves = cells + np.arange(len(cells))
        open_cells = np.column_stack([first_halves, first_halves + 1]).ravel()
    return samples


def _may_be_hidden(operations: Iterable[Node], varies: Depends, held: Depends) -> list[Node]:
    """The curved operands of each product and each max in which a variable that is held still has a say."""
    return [
        operand
        for one in operations
        if one.op in ("mul", "max", "if") and held(one)
        for operand in one.args
        if varies(operand) and any(_bends(part) and varies(part) for part in operand.order)
    ]


def find_features(formulas: Sequence[Node], varies: Depends, held: Depends, along: Along, samples: Array) -> Features:
    """From some first `samples` of the variable.

    `varies` says whether a formula depends on that variable, and `held` whether it depends on any other.
    """
    kinks, turns, bends = [np.empty(0)], [np.empty(0)], False
    operations = dict.fromkeys(one for formula in formulas for one in formula.order if one.args and varies(one))
    watched = [
        (part, levels, is_kink)
        for one in operations
        for whole, levels, is_kink in _watched(one)
        for part in elements(whole)[:2]
    ]
    with np.errstate(all="ignore"):
        for formula, levels, is_kink in [one for one in watched if varies(one[0])][:MOST_WATCHED]:
            function = partial(along, formula)
            if formula.args:
                turns.append(_turning_points(function, samples))
                samples = _merged(samples, turns[-1])
            crossed = _crossings(function, samples, levels)
            (kinks if is_kink else turns).append(crossed)
            samples = _merged(samples, crossed)
            bends |= not is_kink
        sampled = [*filter(varies, formulas), *_may_be_hidden(operations, varies, held)[:MOST_WATCHED]] if bends else []
        for formula in [part for one in sampled for part in elements(one)[:2]]:
            samples = _resolved(partial(along, formula), samples)
    return Features(_merged(*kinks), _merged(*turns), samples)
