"""What a reader must know before trusting a verdict: its measure, its judge, its failures and who is missing."""

from collections import defaultdict

from fbr_core.basics.words import so_many
from study.report.findings import Findings
from study.report.phrases import flagged, listed, per_cent
from study.search.flags import flags_of
from study.search.records import JUDGED, SeedResult, in_words

# A bound that lies so many standard errors on the wrong side of the judge's value is named.
STANDARD_ERRORS = 4.0


def _by_method(findings: Findings) -> dict[str, list[SeedResult]]:
    """Our own networks go by their configurations' labels."""
    results = defaultdict(list)
    for (trial, _), result in findings.store.results.items():
        one = findings.store.configurations[trial]
        results[one.users_method or one.label].append(result)
    return results


def _on_void_rankings(findings: Findings) -> list[str]:
    if not findings.void:
        return []
    return [
        f"This study's ranking of {listed(findings.void)} is void. It rested on a bracket from the method's own "
        "derivatives, which a function with a kink can fool. Run the study's command again: those seeds are then "
        "trained anew, and all are scored against one judge."
    ]


def _on_the_measure(findings: Findings) -> list[str]:
    asked, used = findings.plan.wanted_ranking, findings.objective
    if used == asked:
        return []
    usable = {name: [r for r in results if r.status == "ok"] for name, results in _by_method(findings).items()}
    wanted = "value_error" if used == "regret" else asked
    lacking = [name for name, results in usable.items() if any(r.counted(wanted) is None for r in results)]
    lack = "only a rule, and no value" if used == "regret" else f"no {in_words(asked)}"
    return [f"All are ranked by {in_words(used)}, since we have {lack} from {listed(lacking)}."]


def _on_failures(findings: Findings) -> list[str]:
    return [
        f"The method {name} failed in {len(causes)} of its {so_many(len(results), 'run')}. One cause: {causes[0]}"
        for name, results in _by_method(findings).items()
        if name in findings.plan.methods and (causes := [one.message for one in results if one.status == "failed"])
    ]


def _on_other_flags(findings: Findings) -> list[str]:
    """Those of a method that no comparison speaks of."""
    compared = {side.users_method for one in findings.whole_comparisons for side in (one.subject, one.other)}
    results = _by_method(findings)
    flags = {name: flags_of(results[name], findings.plan.space.seconds) for name in findings.plan.methods}
    return [f"{flagged(name, found)}." for name, found in flags.items() if found and name not in compared]


def _on_those_left_out(findings: Findings) -> list[str]:
    problems, names = defaultdict(list), defaultdict(list)
    for one in (one for one in findings.store.configurations if one.left_out):
        problems[one.label].append(one.problem)
    for name, own in problems.items():
        names[listed(own, "or")].append(name)
    absent = "; ".join(f"{listed(who)} cannot take {where}" for where, who in names.items())
    return [*findings.plan.left_out, *[f"Not every method takes every problem: {absent}."] * bool(absent)]


def _on_the_judges(findings: Findings) -> list[str]:
    by_judge = defaultdict(list)
    for market in (one for one in findings.markets if one.reference.error is not None):
        where = f" on {market.name}" if len(findings.markets) > 1 else ""
        by_judge[market.reference.judge].append(f"{per_cent(market.reference.error or 0)}{where}")
    said = [f"The judge is {judge}, whose own error is about {listed(errors)}." for judge, errors in by_judge.items()]
    if len(said) > 1:
        said[1:] = [one.replace("The judge", "Elsewhere the judge") for one in said[1:]]
    ours = [market for market in findings.markets if market.reference.model]
    if any(one.configuration.own_recipe == "accurate" for market in ours for one in market.featured):
        said.append(
            "That recipe also competes, so a fault that its networks share would not show in their errors. There the "
            "bounds are the evidence, since they hold whatever the judge says."
        )
    entries = [one for board in findings.leaderboard.values() for one in board if one.rank]
    if findings.objective in JUDGED and any(one.is_below_the_judge for one in entries):
        said.append("An error below the judge's own counts as the judge's own, since it is only known to be small.")
    references = [one.reference for one in findings.markets]
    references += [findings.references.get(one.configuration.settings) for one in findings.ranking[:1]]
    cautions = dict.fromkeys(f"The judge warns that {caution}." for one in references for caution in one.cautions)
    return [" ".join(said), *cautions] if said else list(cautions)


def _on_crossed_bounds(findings: Findings) -> list[str]:
    """Time steps that are not exact leave an error in the paths, which no standard error covers."""
    crossed = []
    for market in findings.markets:
        value = market.scoring.value_at_the_start(market.settings, market.reference)
        if value is None:
            continue
        for side, sign in (("lower", 1), ("upper", -1)):
            bounds = filter(None, (one.bound(side) for one in findings.leaderboard[market.problem]))
            beyond = (sign * (one.value - value) - STANDARD_ERRORS * one.standard_error for one in bounds)
            if max(beyond, default=0.0) > abs(value) * (market.reference.error or 0.0):
                crossed.append(market.name)
                break
    if not crossed:
        return []
    return [
        f"On {listed(crossed)}, a bound lies on the wrong side of the judge's value, by more than its noise. Either "
        "the paths' time steps are too long for this problem, or the judge is wrong: do not rely on either there."
    ]


def cautions(findings: Findings) -> list[str]:
    parts = (
        _on_void_rankings,
        _on_the_measure,
        _on_failures,
        _on_other_flags,
        _on_those_left_out,
        _on_the_judges,
        _on_crossed_bounds,
    )
    return [sentence for part in parts for sentence in part(findings)]
