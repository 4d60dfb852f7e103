"""The words in which a verdict is given."""

from collections.abc import Sequence

import numpy as np

from fbr_core.basics.words import plural
from study.report.findings import Findings
from study.search.comparisons import Comparison
from study.search.records import Configuration, in_words
from study.search.statistics import Ratio

_SPOKEN = {"value_error": "value", "slope_error": "slope", "curvature_error": "curvature"}
_READINGS = {
    "mean": "its norms read as means",
    "integral": "its norms read as plain integrals",
    "pairs": "its double integrals taken by random pairs",
}
_TERMS = {"fbr_initial": "initial", "fbr_lateral": "side value", "fbr_slope": "side slope"}
_FBR_KEYS = ("loss.fbr_", "loss.norms", "loss.equal_terms", "loss.pair_guard", "loss.fractional_nodes")


def listed(items: Sequence[str], last: str = "and") -> str:
    return f"{', '.join(items[:-1])} {last} {items[-1]}" if len(items) > 1 else "".join(items)


def rounded(number: float) -> str:
    short = float(f"{number:.2g}")
    return f"{short:,.0f}" if short >= 100 else f"{short:g}"


def amount(ratio: float) -> str:
    if ratio > 1.5:
        return f"{rounded(ratio)} times the error"
    if ratio < 0.1:
        return f"an error {rounded(1 / ratio)} times smaller"
    return f"{rounded(100 * abs(ratio - 1))} % {'more' if ratio > 1 else 'less'} error"


def spoken(findings: Findings) -> dict[str, str]:
    """The measures of which the verdict speaks, each with its word."""
    others = [findings.objective]
    if findings.plan.methods:
        others.append("regret")
    if "control_error" in findings.measures:
        others.append("control_error")
    return _SPOKEN | {name: in_words(name).removesuffix(" error") for name in others}


def outcome(findings: Findings, ratios: dict[str, Ratio]) -> str:
    """As in `better in value (20 % less error), and no different, beyond seed noise, in slope or curvature`."""
    known = {word: ratios[measure] for measure, word in spoken(findings).items() if measure in ratios}
    parts = []
    for verdict in ("better", "worse"):
        if found := [f"in {word} ({amount(one.ratio)})" for word, one in known.items() if one.verdict == verdict]:
            parts.append(f"{verdict} {listed(found)}")
    if ties := [word for word, one in known.items() if one.verdict not in ("better", "worse")]:
        parts.append(f"not distinguishable in {listed(ties, 'or')}")
    return ", but ".join(parts[:2]) + "".join(f", and {part}" for part in parts[2:])


def tests_fbr(comparison: Comparison) -> bool:
    mine, theirs = comparison.subject.settings.flat(), comparison.other.settings.flat()
    only_fbr = all(key.startswith(_FBR_KEYS) for key in mine if mine[key] != theirs.get(key))
    return only_fbr and (comparison.subject.method, comparison.other.method) == ("FBR-DGM", "DGM")


def weights_of(one: Configuration) -> str:
    loss = one.settings.loss
    weights = {term: getattr(loss, key) for key, term in _TERMS.items() if getattr(loss, key)}
    if not one.name:
        named = listed([f"{weight:.2g} on the {term} term" for term, weight in weights.items()])
        return f"the best weights that the search found ({named})"
    if set(weights.values()) != {1}:
        return f"the weights of {one.name}"
    if loss.balance and not loss.equal_terms:
        return f"unit weights ({one.name}), which this recipe's balance makes far heavier than the paper's"
    if len(weights) < len(_TERMS):
        return f"the paper's {listed(list(weights))} {plural('term', len(weights))} alone"
    return f"the paper's weights and {_READINGS[loss.norms]}"


def is_whole(findings: Findings, comparison: Comparison) -> bool:
    return comparison.problems == len(findings.plan.parts)


def per_cent(share: float) -> str:
    return f"{np.format_float_positional(100 * share, 2, fractional=False, trim='-')} %"
