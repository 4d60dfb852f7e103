"""What a reader must know before trusting a verdict: its noise, its judge, its failures and its clock."""

from collections import defaultdict

from fbr_core.api import scoring_of
from study.report.findings import Findings, Market
from study.report.phrases import is_whole, listed, per_cent, rounded, spoken
from study.search.leaving_out import left_out_notes
from study.search.ranking import is_void
from study.search.records import SeedResult, in_words
from study.search.statistics import mean_and_spread

# A method is named if it takes this share of its time on top, or as much off the clock.
OVERRUN = 0.25
LEAST_SECONDS = 1.0
_REGRET = "Regret is the share of the value that is lost by following a method's rule for stopping."


def _unseen(findings: Findings) -> list[str]:
    """For each measure, half the width of its widest interval."""
    sizes = []
    for measure, word in spoken(findings).items():
        ratios = [
            one.ratios[measure] for one in findings.comparisons if is_whole(findings, one) and measure in one.ratios
        ]
        width = max((one.high / one.ratio for one in ratios if one.seeds > 1), default=1.0)
        if width > 1.0001:
            size = f"{rounded(100 * (width - 1))} %" if width < 2 else f"a factor of {rounded(width)}"
            sizes.append(f"{size} in {word}")
    return sizes


def how_sure(findings: Findings) -> str:
    if max(one.seeds for one in findings.comparisons) < 2:
        return "One seed cannot tell a difference from luck; run again with --seeds 3 or more."
    said = [scoring_of(findings.plan.base.problem).derivatives] if "slope_error" in findings.measures else []
    said += ["We say better or worse only with 95 % confidence."]
    if sizes := _unseen(findings):
        said.append(f"With these seeds, a difference can go unseen if it is less than about {listed(sizes, 'or')}.")
    if any(any(one.lost) for one in findings.comparisons):
        said.append("Some seeds gave no model; one that diverged counts as an error of 100 %.")
    return " ".join(said)


def _by_method(findings: Findings) -> dict[str, list[SeedResult]]:
    """Our own networks go by their configurations' labels."""
    results = defaultdict(list)
    for (trial, _), result in findings.store.results.items():
        one = findings.store.configurations[trial]
        results[one.users_method or one.label].append(result)
    return results


def on_void_rankings(findings: Findings) -> list[str]:
    void = [name for name, results in _by_method(findings).items() if any(is_void(findings.store, r) for r in results)]
    if not void:
        return []
    return [
        f"This study's ranking of {listed(void)} is void. It rested on a bracket from the method's own derivatives, "
        "which a function with a kink can fool. Run the study's command again: those seeds are then trained anew, and "
        "all are scored against one judge."
    ]


def on_the_measure(findings: Findings) -> list[str]:
    asked, used = findings.plan.space.objective, findings.objective
    said = [_REGRET] if "regret" in spoken(findings) and "regret" in findings.measures else []
    if used == "bracket_width":
        said.append("All are ranked by the width of their bracket, the range in which the true value should lie.")
    elif used != asked:
        usable = {name: [r for r in results if r.status == "ok"] for name, results in _by_method(findings).items()}
        wanted = "value_error" if used == "regret" else asked
        lacking = [name for name, results in usable.items() if any(r.counted(wanted) is None for r in results)]
        lack = "only a rule, and no value" if used == "regret" else f"no {in_words(asked)}"
        said.append(f"All are ranked by {in_words(used)}, since we have {lack} from {listed(lacking)}.")
    return [" ".join(said)] if said else []


def on_failures(findings: Findings) -> list[str]:
    """A failed seed is left out of each comparison, which could leave a user's method unmentioned."""
    return [
        f"The method {name} failed in {len(causes)} of its runs, which are not compared. One cause: {causes[0]}"
        for name, results in _by_method(findings).items()
        if name in findings.plan.methods and (causes := [one.message for one in results if one.status == "failed"])
    ]


def on_those_left_out(findings: Findings) -> list[str]:
    return left_out_notes(findings.plan)


def on_time(findings: Findings) -> list[str]:
    budget, said = findings.plan.space.seconds, []
    for name, results in _by_method(findings).items():
        longest = max(one.train_seconds for one in results)
        if budget and longest > (1 + OVERRUN) * budget:
            said.append(f"{name} overran its {budget:g} s: it trained for up to {longest:.3g} s.")
        extra = max(one.seconds_off_the_clock or 0.0 for one in results)
        if extra > max(OVERRUN * (budget or longest), LEAST_SECONDS):
            said.append(
                f"{name} went on working for up to {extra:.3g} s outside its train function, or changed its answers "
                "while it was being asked. Its training time leaves that out."
            )
    return [f"Caution: {sentence}" for sentence in said]


def _judge(market: Market, named: bool) -> str:
    where = f"On {market.name}, the" if named else "The"
    return (
        f"{where} judge is {market.reference.judge}, whose own error is about {per_cent(market.reference.error or 0)}."
    )


def on_the_judges(findings: Findings) -> list[str]:
    judged = [one for one in findings.markets if one.reference.error is not None]
    said = [_judge(one, len(findings.markets) > 1) for one in judged]
    below = [
        findings.label(one.configuration) + one.configuration.on_problem
        for market in judged
        for one in market.featured
        if (mean := mean_and_spread([r.value_error for r in one.results])[0]) is not None
        and mean < (market.reference.error or 0.0)
    ]
    if below:
        said.append(
            f"The value error of {listed(below)} is below that, so it is only known to be small. Two such errors are "
            "not ranked against each other."
        )
    references = [one.reference for one in findings.markets]
    references += [findings.references.get(one.configuration.settings) for one in findings.ranking[:1]]
    cautions = dict.fromkeys(f"Caution: {caution}." for one in references for caution in one.cautions)
    return [" ".join(said), *cautions] if said else list(cautions)
