"""The study's conclusions, in a few sentences. The figures behind them are in `comparison_tables`."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

from fbr_core.api import scoring_of
from fbr_core.basics.words import so_many
from fbr_core.settings import Settings
from study.report import caveats
from study.report.findings import Findings
from study.report.phrases import amount, is_whole, listed, outcome, per_cent, spoken, tests_fbr, weights_of
from study.search.comparisons import Comparison
from study.search.ranking import Standing, ranking
from study.search.records import Configuration, in_words

# So many comparisons on one problem of a suite are told in every measure, and more in the objective alone.
MOST_IN_FULL = 3


def _seeds(comparisons: Sequence[Comparison]) -> str:
    count = min(one.seeds for one in comparisons)
    return so_many(count, "fresh seed" if comparisons[0].fresh else "seed")


def _late_note(findings: Findings, one: Comparison) -> str:
    measures = spoken(findings).keys() & one.late.keys() & one.ratios.keys()
    changed = {m: one.late[m] for m in measures if one.late[m].verdict != one.ratios[m].verdict}
    return (
        f" Averaged near the end of training, which is steadier, it is {outcome(findings, changed)}." if changed else ""
    )


def _where(one: Comparison) -> str:
    return f" on {one.problems} problems, pooled" if one.problems > 1 else one.subject.on_problem


def _beyond_note(findings: Findings, one: Comparison) -> str:
    if not one.beyond:
        return ""
    found = outcome(findings, one.beyond)
    return f" That allows for the luck of seeds alone. Allowing for the choice of problems too, it is {found}."


def _on_fbr(findings: Findings, group: list[Comparison]) -> str:
    settings, recipe = group[0].other.settings, group[0].other.recipe
    market = _where(group[0]) or f" on {scoring_of(settings.problem).phrase(settings)}"
    text = f"We compared FBR-DGM with plain DGM{market}, using the {recipe} recipe and {_seeds(group)}."
    for one in sorted(group, key=lambda one: not one.subject.name):
        text += (
            f" With {weights_of(one.subject)}, FBR-DGM is {outcome(findings, one.ratios)}.{_late_note(findings, one)}"
        )
        text += _beyond_note(findings, one)
    return text


def _the_winner(one: Configuration) -> str:
    return f"the search's winner ({one.label}: {one.describe_parameters()})"


def _on_others(findings: Findings, group: list[Comparison]) -> str:
    other, objective = group[0].other.label, findings.objective
    names, where = [one.subject.name or _the_winner(one.subject) for one in group], _where(group[0])
    if where:
        where += ","
    if len(group) <= 2:
        return " ".join(
            f"Compared with {other}{where} on {_seeds([one])}, {name} is {outcome(findings, one.ratios)}."
            + _beyond_note(findings, one)
            for name, one in zip(names, group, strict=True)
        )
    by_verdict = defaultdict(list)
    for name, one in zip(names, group, strict=True):
        if ratio := one.ratios.get(objective):
            clear = ratio.verdict in ("better", "worse")
            by_verdict[ratio.verdict if clear else "not distinguishable"].append(
                name + (f" ({amount(ratio.ratio)})" if clear else "")
            )
    lists = " ".join(f"{verdict.capitalize()}: {listed(found)}." for verdict, found in by_verdict.items())
    measure = spoken(findings)[objective]
    return f"We compared {len(group)} variants with {other}{where} in {measure}, on {_seeds(group)}. {lists}"


def _on_one_problem(findings: Findings, group: list[Comparison]) -> str:
    """Of a suite. The pooled paragraphs have said what was compared, and how."""
    if len(group) > MOST_IN_FULL:
        return _on_others(findings, group)
    names = [one.subject.name or "the search's winner" for one in group]
    outcomes = "; ".join(f"{name} is {outcome(findings, one.ratios)}" for name, one in zip(names, group, strict=True))
    return f"On {group[0].subject.problem} alone, compared with {group[0].other.label}, {outcomes}."


def _leaders(ranked: list[Standing]) -> list[Standing]:
    return [one for one in ranked if one.usable and one.resolved_score == ranked[0].resolved_score]


def _on_each_problems_best(findings: Findings) -> str:
    best = {name: _leaders(ranking(findings.store, None, i)) for i, name in enumerate(findings.plan.parts)}
    said = [
        f"on {name}, {listed([one.configuration.label for one in found])} ({per_cent(found[0].score)})"
        for name, found in best.items()
        if found
    ]
    return f" The lowest for each problem: {'; '.join(said)}."


def _on_the_best(findings: Findings) -> list[str]:
    leaders, objective, plan = _leaders(findings.ranking), findings.objective, findings.plan
    if not leaders:
        return ["No configuration has finished with a model."]
    best, names = leaders[0], listed([f'"{one.configuration.label}"' for one in leaders])
    text = f"The lowest mean {in_words(objective)} was {per_cent(best.score)}, for the configuration {names}."
    if len(leaders) > 1:
        text = (
            f"The configurations {names} share the lowest mean {in_words(objective)}: the judge cannot tell them apart."
        )
    if plan.is_suite:
        text += " That is the geometric mean over the problems."
    text += _on_each_problems_best(findings) if plan.is_suite and plan.methods else ""
    closed_form = findings.references.get(best.configuration.settings).methods.get("baseline", {}).get(objective)
    if not plan.is_suite and closed_form is not None:
        text += f" A closed form that needs no solver has {per_cent(closed_form)}."
    guided = [one.guided for one in findings.store.configurations[:: len(plan.parts)] if one.guided is not None]
    if len(guided) > 1 and plan.space.sampler == "tpe":
        text += (
            f" Earlier results guided {sum(guided)} of the search's {len(guided)} suggestions; the rest were random."
        )
    return [text]


def _grouped(comparisons: Iterable[Comparison]) -> list[list[Comparison]]:
    """By the problem, and by what they are compared against."""
    groups: dict[tuple[str, str, Settings], list[Comparison]] = defaultdict(list)
    for one in comparisons:
        groups[_where(one), one.other.users_method or "", one.other.settings].append(one)
    return list(groups.values())


def paragraphs(findings: Findings) -> list[str]:
    """What was compared, which is better in value and in derivatives, by how much, and how sure that is."""
    # That a searched FBR-DGM beats a fixed one is a detail for the table.
    told = [one for one in findings.comparisons if one.subject.name or tests_fbr(one) or not _tests_any(findings, one)]
    whole = [one for one in told if is_whole(findings, one)]
    said = [
        *(_on_fbr(findings, group) for group in _grouped(filter(tests_fbr, whole))),
        *(_on_others(findings, group) for group in _grouped(one for one in whole if not tests_fbr(one))),
        *(_on_one_problem(findings, group) for group in _grouped(one for one in told if not is_whole(findings, one))),
    ]
    return [
        *caveats.on_void_rankings(findings),
        *said,
        *([caveats.how_sure(findings)] if said else []),
        *caveats.on_the_measure(findings),
        *caveats.on_those_left_out(findings),
        *caveats.on_failures(findings),
        *caveats.on_time(findings),
        *_on_the_best(findings),
        *caveats.on_the_judges(findings),
    ]


def _tests_any(findings: Findings, comparison: Comparison) -> bool:
    return any(tests_fbr(one) and one.subject == comparison.subject for one in findings.comparisons)
