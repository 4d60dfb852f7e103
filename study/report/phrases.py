"""The words in which a verdict is given."""

from collections.abc import Sequence

import numpy as np

from fbr_core.basics.words import plural, so_many
from study.search.comparisons import Comparison
from study.search.flags import Flag
from study.search.records import Configuration
from study.search.statistics import Ratio

VAST = 10_000
_READINGS = {
    "mean": "its norms read as means",
    "integral": "its norms read as plain integrals",
    "pairs": "its double integrals taken by random pairs",
}
_TERMS = {"fbr_initial": "initial", "fbr_lateral": "side value", "fbr_slope": "side slope"}
_FBR_KEYS = ("loss.fbr_", "loss.norms", "loss.equal_terms", "loss.pair_guard", "loss.fractional_nodes")


def listed(items: Sequence[str], last: str = "and") -> str:
    return f"{', '.join(items[:-1])} {last} {items[-1]}" if len(items) > 1 else "".join(items)


def rounded(number: float, digits: int = 2) -> str:
    """With no exponent."""
    short = float(f"{number:.{digits}g}")
    return f"{short:,.0f}" if short >= 100 else np.format_float_positional(short, trim="-")


def per_cent(share: float) -> str:
    return f"{rounded(100 * share)} %"


def factor(ratio: float) -> str:
    """With enough digits to show on which side of 1 it lies."""
    if not 0.5 <= ratio < 2:
        return rounded(ratio)
    return f"{ratio:.3f}" if 0 < abs(ratio - 1) < 0.005 else f"{ratio:.2f}"


def interval(ratio: Ratio) -> str:
    """Two seeds can give one so wide that its digits would mean nothing."""
    is_vast = ratio.high > VAST * ratio.low
    low = "nearly 0" if is_vast and ratio.low < 1 / VAST else factor(ratio.low)
    high = f"over {VAST:,}" if is_vast and ratio.high > VAST else factor(ratio.high)
    return f"{low} to {high}"


def seeds_in_words(count: int, fresh: bool, after_a_search: bool) -> str:
    return so_many(count, "fresh seed" if fresh else "search seed" if after_a_search else "seed")


def flagged(name: str, flags: Sequence[Flag]) -> str:
    """As in `mine is flagged overran (it trained for up to 26 s of its 20 s)`."""
    return f"{name} is flagged {listed([f'{flag.name} (it {flag.reason})' for flag in flags])}"


def tests_fbr(comparison: Comparison) -> bool:
    mine, theirs = comparison.subject.settings.flat(), comparison.other.settings.flat()
    only_fbr = all(key.startswith(_FBR_KEYS) for key in mine if mine[key] != theirs.get(key))
    return only_fbr and (comparison.subject.method, comparison.other.method) == ("FBR-DGM", "DGM")


def weights_of(one: Configuration, in_full: bool = True) -> str:
    """Of a configuration with FBR. In short, it leaves out the numbers and the reading of the norms."""
    loss = one.settings.loss
    weights = {term: getattr(loss, key) for key, term in _TERMS.items() if getattr(loss, key)}
    named = f" ({listed([f'{rounded(weight)} on the {term} term' for term, weight in weights.items()])})" * in_full
    if not one.name:
        return f"the best weights that the search found{named}"
    if set(weights.values()) != {1}:
        return f"the weights of {one.name}{named}"
    if loss.balance and not loss.equal_terms:
        return f"unit weights ({one.name}), which this recipe's balance makes far heavier than the paper's"
    if len(weights) < len(_TERMS):
        return f"the paper's {listed(list(weights))} {plural('term', len(weights))} alone"
    return "the paper's weights" + f" (1 on each of its three terms) and {_READINGS[loss.norms]}" * in_full
