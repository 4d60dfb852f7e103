"""The verdict in short, which is what stays on the screen."""

from collections import defaultdict
from itertools import groupby

from fbr_core.api import scoring_of
from study.report import caveats
from study.report.findings import Findings
from study.report.phrases import is_whole, listed, outcome, per_cent, spoken, tests_fbr, weights_of
from study.search.comparisons import Comparison
from study.search.plan import SHIPPED
from study.search.ranking import Standing
from study.search.records import in_words

MOST_NAMED = 10


def _exceptions(findings: Findings, pooled: list[Comparison]) -> str:
    """The problems of a suite on which FBR goes against its pooled outcome in the objective."""
    objective, text = findings.objective, ""
    for verdict, verb in (("better", "helped"), ("worse", "hurt")):
        found = [
            one
            for one in findings.comparisons
            if tests_fbr(one) and objective in one.ratios and one.ratios[objective].verdict == verdict
        ]
        if found and not any(one in pooled for one in found):
            problems = listed(list(dict.fromkeys(one.subject.problem for one in found)))
            text += f" Taken one problem at a time, it {verb} the {spoken(findings)[objective]} on {problems}."
    return text


def _changed(findings: Findings, one: Comparison, verdict: str) -> str:
    """The measures with this verdict, at the last step or else near it."""
    last, late = (
        [word for measure, word in spoken(findings).items() if measure in ratios and ratios[measure].verdict == verdict]
        for ratios in (one.ratios, one.late)
    )
    only_late = [word for word in late if word not in last]
    parts = [f"the {listed(last)}"] if last else []
    if only_late:
        parts.append(f"the {listed(only_late)} (averaged near the end of training)")
    return " and ".join(parts)


def _effect(findings: Findings, one: Comparison) -> str:
    helped, hurt = (_changed(findings, one, verdict) for verdict in ("better", "worse"))
    effects = [f"improved {helped}"] if helped else []
    if hurt:
        effects.append(f"made {hurt} worse")
    return ", but ".join(effects) or "made no difference beyond seed noise"


def _form(tests: list[Comparison], one: Comparison) -> str:
    """Its weights, and its problem if the others have another."""
    settings = one.subject.settings
    form = weights_of(one.subject) if one.subject.name else "the best weights that the search found"
    if len({test.subject.settings.loss.norms for test in tests}) == 1:
        form = form.partition(" and its ")[0]
    several = len({test.subject.settings.problem for test in tests}) > 1
    return form + (f" ({', '.join(scoring_of(settings.problem).words(settings))})" if several else "")


def _gist_of_fbr(findings: Findings, tests: list[Comparison]) -> str:
    forms = defaultdict(list)
    for one in sorted(tests, key=lambda one: not one.subject.name):
        forms[_effect(findings, one)].append(_form(tests, one))
    if len(forms) == 1 and len(tests) > 1:
        said = [f"in all {len(tests)} forms that were tried, FBR {effect}." for effect in forms]
    else:
        said = [f"with {', or with '.join(some)}, FBR {effect}." for effect, some in forms.items()]
    return f"{_joined(said)}{_exceptions(findings, tests)} That holds for this recipe only."


def _joined(sentences: list[str]) -> str:
    """The first goes on from a colon, and so keeps its small letter."""
    return " ".join([sentences[0], *(one[0].upper() + one[1:] for one in sentences[1:])])


def _place(tied: list[Standing]) -> str:
    names = " level with ".join(one.configuration.label for one in tied)
    bound = "at most " if (tied[0].resolved_score or 0.0) > tied[0].score * (1 + 1e-9) else ""
    return f"{names} ({bound}{per_cent(tied[0].resolved_score or 0.0)})"


def in_short(findings: Findings) -> str | None:
    """The gist of how the user's methods fared and of whether FBR helped, if the study asked either."""
    if caveats.on_void_rankings(findings):
        return "Verdict, in short: the ranking of your method is void. Run the study's command again to mend it."
    whole = [one for one in findings.comparisons if is_whole(findings, one) and one.seeds > 1]
    said = [
        f"your method {one.subject.name}, compared with {one.other.label}, is {outcome(findings, one.ratios)}."
        for one in whole
        if one.subject.name and findings.plan.methods.get(one.subject.users_method or "", SHIPPED) != SHIPPED
    ]
    if SHIPPED in findings.plan.methods.values() and (ranked := [one for one in findings.ranking if one.usable]):
        tied = [list(group) for _, group in groupby(ranked[:MOST_NAMED], lambda one: one.resolved_score)]
        said.append(
            f"from the lowest mean {in_words(findings.objective)} up, they are {listed(list(map(_place, tied)))}."
        )
    if tests := list(filter(tests_fbr, whole)):
        said.append(_gist_of_fbr(findings, tests))
    if said and caveats.on_time(findings):
        said.append("not all kept to their time: see the cautions above.")
    pooled = " over all the problems together," if findings.plan.is_suite else ""
    return f"Verdict, in short:{pooled} {_joined(said)}" if said else None
