"""The study's conclusions: its answer in one sentence, and then what each comparison shows."""

import math
from collections import Counter, defaultdict

from fbr_core.basics.words import so_many
from study.report.findings import Findings
from study.report.phrases import flagged, listed, per_cent, seeds_in_words, tests_fbr
from study.report.sentences import Sentences, is_clear
from study.search.comparisons import Comparison, compare
from study.search.flags import flags_of
from study.search.leaderboard import Entry
from study.search.plan import SHIPPED
from study.search.records import Configuration, SeedResult, in_words

# So many forms of FBR are told one by one in the answer, and more are counted.
MOST_IN_THE_ANSWER = 2


def _ranked(entries: list[Entry]) -> list[Entry]:
    return [one for one in entries if one.rank]


def _leaders(entries: list[Entry]) -> list[Entry]:
    return [one for one in entries if one.rank == 1 and one.usable]


def _mean_of(findings: Findings, entry: Entry) -> str:
    """As in `0.0015 % (on 10 fresh seeds)`."""
    size = f"at most {per_cent(entry.resolution)}" if entry.is_below_the_judge else per_cent(entry.mean or 0.0)
    return f"{size} (on {seeds_in_words(len(entry.results), entry.fresh, findings.plan.confirms)})"


def _against_the_next(findings: Findings, entries: list[Entry]) -> Comparison | None:
    first, *rest = _ranked(entries)
    trials = [first.configuration.trial], [one.configuration.trial for one in rest[:1]]
    return compare(findings.store, *trials, first.fresh) if rest else None


def _who_leads_on_one_problem(findings: Findings, entries: list[Entry]) -> str:
    leaders, measure = _leaders(entries), in_words(findings.objective)
    names = listed([findings.label(one.configuration) for one in leaders])
    flags = "".join(f"; but {flagged(findings.label(one.configuration), one.flags)}" for one in leaders if one.flags)
    if len(leaders) > 1:
        return f"{names} share the lowest {measure}, {_mean_of(findings, leaders[0])}, which is the judge's own{flags}"
    lead = f"{names} has the lowest {measure}, {_mean_of(findings, leaders[0])}"
    if comparison := _against_the_next(findings, entries):
        return f"{lead}, and {Sentences(findings, comparison).main(in_full=False)}"
    return lead + flags


def _who_leads_a_suite(findings: Findings) -> str:
    led, clear = defaultdict(list), 0
    winning_runs: dict[str, list[SeedResult]] = defaultdict(list)
    boards = {name: entries for name, entries in findings.leaderboard.items() if _leaders(entries)}
    for problem, entries in boards.items():
        for one in _leaders(entries):
            led[findings.label(one.configuration)].append(problem)
            winning_runs[findings.label(one.configuration)] += one.results
        comparison = _against_the_next(findings, entries)
        clear += bool(comparison and Sentences(findings, comparison).ratio.verdict == "better")
    (best, most), *others = sorted(led.items(), key=lambda pair: -len(pair[1]))
    first = _leaders(next(iter(boards.values())))[0]
    seeds = seeds_in_words(len(first.results), first.fresh, findings.plan.confirms)
    shared = ", alone or level with another," if sum(map(len, led.values())) > len(boards) else ""
    leads = [
        f"{best} has the lowest {in_words(findings.objective)}{shared} on {len(most)} of the {len(boards)} problems"
    ]
    leads += [f"{name} on {listed(problems)}" for name, problems in others]
    sure = f"on {clear or 'none'} of them, the lead over the second is clear of seed noise (at 95 %, on {seeds})"
    flags = {name: flags_of(results, findings.plan.space.seconds) for name, results in winning_runs.items()}
    return f"{listed(leads)}; {sure}" + "".join(f"; but {flagged(name, own)}" for name, own in flags.items() if own)


def who_leads(findings: Findings) -> str:
    if not any(map(_leaders, findings.leaderboard.values())):
        return "No configuration has finished with a model"
    if findings.plan.is_suite:
        return _who_leads_a_suite(findings)
    return _who_leads_on_one_problem(findings, *findings.leaderboard.values())


def _own_methods(findings: Findings) -> list[Configuration]:
    """The user's, each on its first problem."""
    firsts = findings.store.configurations[:: len(findings.plan.parts)]
    featured = (one for one in firsts if one.name or findings.is_winner(one))
    return [one for one in featured if findings.plan.methods.get(one.users_method or "", SHIPPED) != SHIPPED]


def _against_its_best_rival(findings: Findings, own: Configuration) -> Comparison | None:
    """Of those that share the most problems with it."""
    plan, entries = findings.plan, [one for board in findings.leaderboard.values() for one in _ranked(board)]
    rivals = {one.configuration.number for one in entries if one.usable} - {own.number}
    fresh = any(one.fresh for one in entries)
    found = (compare(findings.store, plan.trials_of(own.number), plan.trials_of(other), fresh) for other in rivals)
    comparable = [one for one in found if one and findings.objective in one.ratios]
    return max(comparable, key=lambda one: (one.problems, one.ratios[findings.objective].ratio), default=None)


def _place_of(findings: Findings, own: Configuration) -> str:
    boards = [_ranked(board) for board in findings.leaderboard.values()]
    ranks = [one.rank for board in boards for one in board if one.configuration.number == own.number]
    if findings.plan.is_suite:
        return f"comes first on {ranks.count(1) or 'none'} of {so_many(len(ranks), 'problem')}"
    return f"has rank {ranks[0]} of {len(boards[0])}" if ranks else "is not ranked"


def _on_your_method(findings: Findings, own: Configuration) -> str | None:
    if not (comparison := _against_its_best_rival(findings, own)):
        return None
    place = f"Your method {_place_of(findings, own)} by {in_words(findings.objective)}"
    return f"{place}. Beside its strongest rival, {Sentences(findings, comparison).main(in_full=False)}"


def _on_fbr(findings: Findings, tests: list[Comparison]) -> str:
    told = [Sentences(findings, one) for one in sorted(tests, key=lambda one: not one.subject.name)]
    if len(tests) <= MOST_IN_THE_ANSWER:
        by_norms = len({one.subject.settings.loss.norms for one in tests}) > 1
        return ". ".join(one.main(in_full=by_norms) for one in told)
    counts = Counter(one.ratio.verdict if is_clear(one.ratio) else "not clearly different" for one in told)
    outcomes = listed([f"{verdict} in {count}" for verdict, count in counts.most_common()])
    measure, flags = in_words(told[0].measure), "".join(dict.fromkeys(one.flags() for one in told))
    trials = f"Over {len(tests)} comparisons of FBR with plain DGM"
    return f"{trials}, its {measure} is {outcomes} (at 95 %, on {told[0].seeds} each){flags}"


def answer(findings: Findings) -> str:
    """One sentence, with how sure it is; or one for each form of FBR."""
    if findings.void:
        return f"The ranking of {listed(findings.void)} is void: run the study's command again to mend it."
    own, tests = _own_methods(findings), [one for one in findings.whole_comparisons if tests_fbr(one)]
    said = _on_your_method(findings, own[0]) if len(own) == 1 else None
    if said is None:
        said = _on_fbr(findings, tests) if tests and not findings.plan.methods else who_leads(findings)
    if caution := findings.on_a_single_point():
        said += f"; but {caution}"
    if not findings.is_finished:
        return f"This study is not finished ({len(findings.store.results)} runs so far). {said}."
    return f"{said}."


def _on_untrained_solvers(findings: Findings) -> list[str]:
    said, measure = [], findings.objective
    for market in findings.markets:
        trials = {one.configuration.trial for one in market.featured}
        entries = [one for one in _ranked(findings.leaderboard[market.problem]) if one.configuration.trial in trials]
        where = f"On {market.name}, " if len(findings.markets) > 1 else ""
        for key, label in market.scoring.untrained.items():
            error = market.reference.methods.get(key, {}).get(measure, math.inf)
            beaten = [one for one in entries if error is not None and error < one.standing()[1]]
            if beaten:
                whom = listed([findings.label(one.configuration) for one in beaten])
                whom = "every network here" if len(beaten) == len(entries) else whom
                solver = where + (label if label[0].isupper() else f"the {label}")
                said.append(
                    f"{solver[0].upper()}{solver[1:]} needs no training and does better than {whom}: its "
                    f"{in_words(measure)} is {per_cent(error)}, against {_mean_of(findings, beaten[0])} for "
                    f"{findings.label(beaten[0].configuration)}."
                )
    return said


def _on_the_search(findings: Findings) -> list[str]:
    plan, best = findings.plan, findings.winner
    if best is None:
        return []
    said = f"The search's winner is {best.label}, with {best.describe_parameters()}."
    guided = [one.guided for one in findings.store.configurations[:: len(plan.parts)] if one.guided is not None]
    if len(guided) > 1 and plan.space.sampler == "tpe":
        said += f" Earlier results guided {sum(guided)} of its {len(guided)} suggestions, and the rest were random."
    return [said]


def _tests_any(findings: Findings, comparison: Comparison) -> bool:
    return any(tests_fbr(one) and one.subject == comparison.subject for one in findings.comparisons)


def points(findings: Findings) -> list[str]:
    """A short paragraph for each comparison, and what else the results show."""
    # That a searched FBR-DGM beats a fixed one is a detail for the table.
    wholes = findings.whole_comparisons
    told = [one for one in wholes if one.subject.name or tests_fbr(one) or not _tests_any(findings, one)]
    said = [Sentences(findings, one).in_full() for one in sorted(told, key=lambda one: not one.subject.name)]
    if findings.plan.is_suite and findings.plan.methods and _own_methods(findings):
        said.append(f"{who_leads(findings)}.")
    return [*said, *_on_untrained_solvers(findings), *_on_the_search(findings)]
