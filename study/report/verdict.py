"""The study's conclusions, in a few sentences. The figures behind them are in `comparison_tables`."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from fbr_core.api import scoring_of
from fbr_core.settings import Settings
from study.report.findings import Findings
from study.search.records import Configuration, in_words
from study.search.statistics import Comparison, Ratio

_SPOKEN = {"value_error": "value", "slope_error": "slope", "curvature_error": "curvature"}
_READINGS = {
    "mean": "its norms read as means",
    "integral": "its norms read as plain integrals",
    "pairs": "its double integrals taken by random pairs",
}
_TERMS = {"fbr_initial": "initial", "fbr_lateral": "side value", "fbr_slope": "side slope"}
# So many comparisons on one problem of a suite are told in every measure, and more in the objective alone.
MOST_IN_FULL = 3
_FBR_KEYS = ("loss.fbr_", "loss.norms", "loss.equal_terms", "loss.pair_guard", "loss.fractional_nodes")


def _listed(items: Sequence[str], last: str = "and") -> str:
    return f"{', '.join(items[:-1])} {last} {items[-1]}" if len(items) > 1 else "".join(items)


def _rounded(number: float) -> str:
    return f"{float(f'{number:.2g}'):,g}"


def _amount(ratio: float) -> str:
    if ratio > 1.5:
        return f"{_rounded(ratio)} times the error"
    return f"{_rounded(100 * abs(ratio - 1))} % {'more' if ratio > 1 else 'less'} error"


def _spoken(findings: Findings) -> dict[str, str]:
    objective = findings.plan.space.objective
    return _SPOKEN | {objective: in_words(objective).removesuffix(" error")}


def _outcome(findings: Findings, ratios: dict[str, Ratio]) -> str:
    """As in `better in value (20 % less error), and no different, beyond seed noise, in slope or curvature`."""
    known = {word: ratios[measure] for measure, word in _spoken(findings).items() if measure in ratios}
    parts = []
    for verdict in ("better", "worse"):
        if found := [f"in {word} ({_amount(one.ratio)})" for word, one in known.items() if one.verdict == verdict]:
            parts.append(f"{verdict} {_listed(found)}")
    if ties := [word for word, one in known.items() if one.verdict not in ("better", "worse")]:
        parts.append(f"not distinguishable in {_listed(ties, 'or')}")
    return ", but ".join(parts[:2]) + "".join(f", and {part}" for part in parts[2:])


def _tests_fbr(comparison: Comparison) -> bool:
    mine, theirs = comparison.subject.settings.flat(), comparison.other.settings.flat()
    only_fbr = all(key.startswith(_FBR_KEYS) for key in mine if mine[key] != theirs.get(key))
    return only_fbr and (comparison.subject.method, comparison.other.method) == ("FBR-DGM", "DGM")


def _weights(one: Configuration) -> str:
    loss = one.settings.loss
    weights = {term: getattr(loss, key) for key, term in _TERMS.items() if getattr(loss, key)}
    if not one.name:
        named = _listed([f"{weight:.2g} on the {term} term" for term, weight in weights.items()])
        return f"the best weights that the search found ({named})"
    if set(weights.values()) != {1}:
        return f"the weights of {one.name}"
    if loss.balance and not loss.equal_terms:
        return f"unit weights ({one.name}), which this recipe's balance makes far heavier than the paper's"
    if len(weights) < len(_TERMS):
        return f"the paper's {_listed(list(weights))} term{'s' * (len(weights) > 1)} alone"
    return f"the paper's weights and {_READINGS[loss.norms]}"


def _seeds(comparisons: Sequence[Comparison]) -> str:
    count = min(one.seeds for one in comparisons)
    return f"{count} {'fresh ' * comparisons[0].fresh}seed{'s' * (count != 1)}"


def _late_note(findings: Findings, one: Comparison) -> str:
    measures = _spoken(findings).keys() & one.late.keys() & one.ratios.keys()
    changed = {m: one.late[m] for m in measures if one.late[m].verdict != one.ratios[m].verdict}
    return (
        f" Averaged near the end of training, which is steadier, it is {_outcome(findings, changed)}."
        if changed
        else ""
    )


def _where(one: Comparison) -> str:
    return f" on {one.problems} problems, pooled" if one.problems > 1 else one.subject.on_problem


def _beyond_note(findings: Findings, one: Comparison) -> str:
    if not one.beyond:
        return ""
    outcome = _outcome(findings, one.beyond)
    return f" That allows for the luck of seeds alone. Allowing for the choice of problems too, it is {outcome}."


def _on_fbr(findings: Findings, group: list[Comparison]) -> str:
    settings, recipe = group[0].other.settings, group[0].other.recipe
    market = _where(group[0]) or f" on {scoring_of(settings.problem).phrase(settings)}"
    text = f"We compared FBR-DGM with plain DGM{market}, using the {recipe} recipe and {_seeds(group)}."
    for one in sorted(group, key=lambda one: not one.subject.name):
        text += (
            f" With {_weights(one.subject)}, FBR-DGM is {_outcome(findings, one.ratios)}.{_late_note(findings, one)}"
        )
        text += _beyond_note(findings, one)
    return text


def _the_winner(one: Configuration) -> str:
    return f"the search's winner ({one.label}: {one.describe_parameters()})"


def _on_others(findings: Findings, group: list[Comparison]) -> str:
    other, objective = group[0].other.label, findings.plan.space.objective
    names, where = [one.subject.name or _the_winner(one.subject) for one in group], _where(group[0])
    where += "," * bool(where)
    if len(group) <= 2:
        return " ".join(
            f"Compared with {other}{where} on {_seeds([one])}, {name} is {_outcome(findings, one.ratios)}."
            + _beyond_note(findings, one)
            for name, one in zip(names, group, strict=True)
        )
    by_verdict = defaultdict(list)
    for name, one in zip(names, group, strict=True):
        if ratio := one.ratios.get(objective):
            clear = ratio.verdict in ("better", "worse")
            by_verdict[ratio.verdict if clear else "not distinguishable"].append(
                name + f" ({_amount(ratio.ratio)})" * clear
            )
    lists = " ".join(f"{verdict.capitalize()}: {_listed(found)}." for verdict, found in by_verdict.items())
    measure = _spoken(findings)[objective]
    return f"We compared {len(group)} variants with {other}{where} in {measure}, on {_seeds(group)}. {lists}"


def _on_one_problem(findings: Findings, group: list[Comparison]) -> str:
    """Of a suite. The pooled paragraphs have said what was compared, and how."""
    if len(group) > MOST_IN_FULL:
        return _on_others(findings, group)
    names = [one.subject.name or "the search's winner" for one in group]
    outcomes = "; ".join(f"{name} is {_outcome(findings, one.ratios)}" for name, one in zip(names, group, strict=True))
    return f"On {group[0].subject.problem} alone, compared with {group[0].other.label}, {outcomes}."


def _how_sure(findings: Findings) -> str:
    ratios = [r for one in findings.comparisons for m, r in one.ratios.items() if m in _spoken(findings)]
    if max(ratio.seeds for ratio in ratios) < 2:
        return "One seed cannot tell a difference from luck; run again with --seeds 3 or more."
    text = f"{scoring_of(findings.plan.base.problem).derivatives} "
    text = (
        text
        if "slope_error" in findings.measures
        else "No reference exists, so a narrower bracket is all that counts. "
    )
    text += "We say better or worse only with 95 % confidence."
    if widths := [one.high / one.ratio for one in ratios if one.verdict not in ("better", "worse") and one.seeds > 1]:
        width = float(np.median(widths))
        size = f"{_rounded(100 * (width - 1))} %" if width < 2 else f"a factor of {_rounded(width)}"
        text += f" With these seeds, a difference of less than about {size} can go unseen."
    if any(any(one.lost) for one in findings.comparisons):
        text += " Some seeds gave no model; one that diverged counts as an error of 100 %."
    return text


def _on_the_best(findings: Findings) -> list[str]:
    best, objective = next((one for one in findings.ranking if one.usable), None), findings.plan.space.objective
    if best is None:
        return ["No configuration has finished with a model."]
    reference, name = findings.references.get(best.configuration.settings), in_words(objective)
    text = f'The lowest mean {name} was {100 * best.score:.2g} %, for the configuration "{best.configuration.label}".'
    text += " That is the geometric mean over the problems." * findings.plan.is_suite
    if not findings.plan.is_suite and (baseline := reference.methods.get("baseline", {}).get(objective)) is not None:
        text += f" A closed form that needs no solver has {100 * baseline:.2g} %."
    guided = [
        one.guided for one in findings.store.configurations[:: len(findings.plan.parts)] if one.guided is not None
    ]
    if len(guided) > 1 and findings.plan.space.sampler == "tpe":
        text += (
            f" Earlier results guided {sum(guided)} of the search's {len(guided)} suggestions; the rest were random."
        )
    references = [reference, *(one.reference for one in findings.markets if findings.plan.is_suite)]
    return [text, *dict.fromkeys(f"Caution: {caution}." for one in references for caution in one.cautions)]


def _on_failures(findings: Findings) -> list[str]:
    """A failed seed is left out of each comparison, which could leave a user's method unmentioned."""
    failures: dict[str, list[str]] = defaultdict(list)
    for (trial, _), result in findings.store.results.items():
        if result.status == "failed" and (method := findings.store.configurations[trial].users_method):
            failures[method].append(result.message)
    return [
        f"The method {method} failed in {len(causes)} of its runs, which are not compared. One cause: {causes[0]}"
        for method, causes in failures.items()
    ]


def _grouped(comparisons: Iterable[Comparison]) -> list[list[Comparison]]:
    """By the problem, and by what they are compared against."""
    groups: dict[tuple[str, str, Settings], list[Comparison]] = defaultdict(list)
    for one in comparisons:
        groups[_where(one), one.other.users_method or "", one.other.settings].append(one)
    return list(groups.values())


def paragraphs(findings: Findings) -> list[str]:
    """What was compared, which is better in value and in derivatives, by how much, and how sure that is."""
    # That a searched FBR-DGM beats a fixed one is a detail for the table.
    told = [one for one in findings.comparisons if one.subject.name or _tests_fbr(one) or not _tests_any(findings, one)]
    whole = [one for one in told if _is_whole(findings, one)]
    said = [
        *(_on_fbr(findings, group) for group in _grouped(filter(_tests_fbr, whole))),
        *(_on_others(findings, group) for group in _grouped(one for one in whole if not _tests_fbr(one))),
        *(_on_one_problem(findings, group) for group in _grouped(one for one in told if not _is_whole(findings, one))),
    ]
    return [*said, *([_how_sure(findings)] if said else []), *_on_failures(findings), *_on_the_best(findings)]


def _is_whole(findings: Findings, comparison: Comparison) -> bool:
    return comparison.problems == len(findings.plan.parts)


def _tests_any(findings: Findings, comparison: Comparison) -> bool:
    return any(_tests_fbr(one) and one.subject == comparison.subject for one in findings.comparisons)


def _exceptions(findings: Findings, pooled: list[Comparison]) -> str:
    """The problems of a suite on which FBR goes against its pooled outcome in the objective."""
    objective, text = findings.plan.space.objective, ""
    for verdict, verb in (("better", "helped"), ("worse", "hurt")):
        found = [
            one
            for one in findings.comparisons
            if _tests_fbr(one) and objective in one.ratios and one.ratios[objective].verdict == verdict
        ]
        if found and not any(one in pooled for one in found):
            problems = _listed(list(dict.fromkeys(one.subject.problem for one in found)))
            text += f" Taken one problem at a time, it {verb} the {_spoken(findings)[objective]} on {problems}."
    return text


def _changed_by_fbr(findings: Findings, tests: list[Comparison], verdict: str) -> tuple[str, str]:
    """The measures with this verdict, and in how many of the forms of FBR that were tried."""
    last, late = (
        [{m for m in _spoken(findings) if m in ratios and ratios[m].verdict == verdict} for ratios in by_form]
        for by_form in ([one.ratios for one in tests], [one.late for one in tests])
    )
    at_last = set().union(*last)
    only_late = set().union(*late) - at_last
    words = [_listed([word for m, word in _spoken(findings).items() if m in found]) for found in (at_last, only_late)]
    endings = ("", " (averaged near the end of training)")
    measures = " and ".join(f"the {some}{ending}" for some, ending in zip(words, endings, strict=True) if some)
    always = all(at_last <= one for one in last) and all(only_late <= one for one in late)
    return measures, f" in {'all' if always else 'some'} of its forms" * (len(tests) > 1)


def _gist_of_fbr(findings: Findings, tests: list[Comparison]) -> str:
    (helped, helped_in), (hurt, hurt_in) = (_changed_by_fbr(findings, tests, one) for one in ("better", "worse"))
    gain = f"FBR improved {helped}{helped_in}" if helped else "FBR gave no gain in accuracy beyond seed noise"
    loss = f", and it made {hurt} worse{hurt_in}" if hurt else ""
    return f"{gain}{loss}.{_exceptions(findings, tests)} That holds for this recipe only."


def in_short(findings: Findings) -> str | None:
    """The gist of how the user's methods fared and of whether FBR helped, if the study asked either."""
    whole = [one for one in findings.comparisons if _is_whole(findings, one) and one.seeds > 1]
    said = [
        f"your method {one.subject.name}, compared with {one.other.label}, is {_outcome(findings, one.ratios)}."
        for one in whole
        if one.subject.name and one.subject.users_method
    ]
    if tests := list(filter(_tests_fbr, whole)):
        said.append(_gist_of_fbr(findings, tests))
    pooled = " over all the problems together," * findings.plan.is_suite
    later = "".join(f" {sentence[0].upper()}{sentence[1:]}" for sentence in said[1:])
    return f"Verdict, in short:{pooled} {said[0]}{later}" if said else None
