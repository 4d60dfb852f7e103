"""Numbers that read well, but are not what an estimate needs: returns, unadjusted splits and filled gaps."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import permutations

import numpy as np
from numpy.typing import NDArray

from fbr_core.basics.arrays import Array, Indices
from fbr_core.basics.errors import InputError
from fbr_core.portfolio.problems.estimation import price_step

# Shares after a split, for each share before it. A larger factor than the last is suspect whatever its size.
SPLITS = {"5:4": 5 / 4, "4:3": 4 / 3, "3:2": 3 / 2, "2:1": 2.0, "5:2": 2.5, "3:1": 3.0}
# A split stands out from the stock's other moves by this many of their deviations.
DEVIATIONS = 4.0
MOST_SPLITS_NAMED = 3
SHORTEST_FILL = 4


def _jumps_around(values: Array) -> bool:
    """Prices wander, so each lies near the last. Returns and volumes jump around one level."""
    return len(values) > 20 and np.diff(values).var() > 1.2 * values.var() > 0


def require_prices(name: str, prices: Array, lines: Indices) -> None:
    known = prices[~np.isnan(prices)]
    if not len(known):
        raise InputError(f"{name} has no prices")
    if (known < 0).mean() > 0.1 or (_jumps_around(known) and np.median(known) < 1.1):
        raise InputError(f"{name} looks like returns, not prices; give the prices themselves")
    if (bad := prices <= 0).any():
        raise InputError(
            f"line {lines[bad.argmax()]}: {name} has a price of {prices[bad.argmax()]:g}; "
            "a price must be above 0, and a missing one left empty"
        )
    if len(known) > 50 and known.min() >= 100 and not (known % 1).any() and _jumps_around(np.log(known)):
        raise InputError(f"{name} looks like the number of shares traded, not a price; drop it, or name it Volume")


def require_separate_stocks(columns: Mapping[str, Array]) -> None:
    """One stock's high, low and close are known by their numbers, in whatever language they are named."""
    if not 3 <= len(columns) <= 8 or len({len(prices) for prices in columns.values()}) > 1:
        return
    for high, between, low in permutations(columns, 3):
        top, middle, bottom = (columns[name] for name in (high, between, low))
        if ((top >= middle) & (middle >= bottom)).mean() > 0.98:
            spread = np.log(top / bottom)[np.isfinite(top * bottom)]
            if len(spread) > 20 and np.diff(spread).var() > 0.6 * spread.var():
                raise InputError(
                    f"its columns {high}, {low} and {between} seem to describe one stock, as its high, its low and a "
                    "price between them; keep the date and the adjusted close, or name that column Close"
                )


def _deviation(moves: Array) -> float:
    """Of ordinary moves: a few large ones do not raise it."""
    return float(np.quantile(np.abs(moves), 0.8) / 1.28)


def _splits(name: str, days: NDArray[np.datetime64], prices: Array, column: int) -> Iterator[str]:
    moves = np.diff(np.log(prices[:, column]))
    usual, others = _deviation(moves), np.arange(prices.shape[1]) != column
    large = np.flatnonzero(np.abs(moves) > min(max(0.2, DEVIATIONS * usual), np.log(3)))
    found = []
    for row in large[np.argsort(-np.abs(moves[large]))][:100]:
        size = abs(moves[row])
        shared = np.sign(moves[row]) * np.median(np.log(prices[row + 1] / prices[row])[others]) if others.any() else 0
        ratio = min(SPLITS, key=lambda one: abs(np.log(SPLITS[one]) - size))
        near = abs(np.log(SPLITS[ratio]) - size) < 3 * usual + 0.005
        # Small splits are rare, and small reverse splits unheard of, so these must stand out twice as far.
        near &= size > (0.33 if moves[row] < 0 else 0.55) or size > 2 * DEVIATIONS * usual
        if shared < 0.3 * size and (near or size > np.log(1.5)):
            kind = f"a {ratio} split" if moves[row] < 0 else f"a {ratio[2]}:{ratio[0]} reverse split"
            alone = " while the other stocks do not" if others.any() else ""
            found.append(
                f"{name} {'falls' if moves[row] < 0 else 'rises'} by a factor of {np.exp(size):.3g} on {days[row + 1]}"
                f"{alone}, as after {kind if near else 'a split'}. "
                "If it was one, use prices that are adjusted for splits, since these estimates are far off"
            )
    yield from found[:MOST_SPLITS_NAMED]


def _fills(name: str, days: NDArray[np.datetime64], prices: Array) -> Iterator[str]:
    """A price can repeat by chance, the more often the more coarsely it is rounded."""
    # Repeating Friday's price over the weekend does no harm.
    if (weekdays := np.is_busday(days)).mean() > 0.7:
        days, prices = days[weekdays], prices[weekdays]
    changes = np.abs(np.diff(prices))
    if changes.all() or not changes.any():
        return
    chance = min(max(0.7 * price_step(prices) / np.median(changes[changes > 0]), 0.03), 1.0)
    edges = np.flatnonzero(np.diff(np.concatenate([[False], changes == 0, [False]])))
    starts, lengths = edges[::2], edges[1::2] - edges[::2]
    longest, share = lengths.argmax(), float(np.mean(changes == 0))
    if lengths[longest] >= SHORTEST_FILL and len(prices) * chance ** lengths[longest] < 0.01:
        first, last = days[starts[longest]], days[starts[longest] + lengths[longest]]
        fault = f"{name} keeps the same price from {first} to {last}, and repeats it on {share:.0%} of all dates"
    elif share > max(0.2, 3 * chance) and len(starts) > 5:
        fault = f"{name} repeats its last price on {share:.0%} of all dates, first on {days[starts[0] + 1]}"
    else:
        return
    yield f"{fault}. If gaps were filled in, leave them empty: filling distorts volatilities and correlations"


def suspicions(names: Sequence[str], days: NDArray[np.datetime64], prices: Array) -> Iterator[str]:
    """A warning, with the stock and the date, for each likely split and each stretch of filled gaps."""
    for column, name in enumerate(names):
        yield from _splits(name, days, prices, column)
        yield from _fills(name, days, prices[:, column])
