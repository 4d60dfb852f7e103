"""The ranking of all configurations, and the paper's Tables 1 to 3."""

from collections.abc import Sequence

from study.report.findings import Findings
from study.report.formats import Figures, Table, as_printed, between, summary
from study.report.phrases import seeds_in_words
from study.search.ranking import Standing, all_standings
from study.search.records import Configuration, counted, in_words
from study.search.statistics import jackknife_factor

_MEASURED = "this study"
PUBLISHED = "published in the paper"
_PROTOCOLS = {"corrected": "corrected", "paper": "as printed"}


def _pooled(one: Standing, measure: str) -> str:
    """With an interval over the seeds that have run on every problem."""
    mean, seeds = one.mean(measure), sorted({result.seed for result in one.results})
    others = [one.without_seed(seed).mean(measure) for seed in seeds]
    if mean is None or len(seeds) < 2 or not one.finished or None in others:
        return summary([mean])
    factor = jackknife_factor([other for other in others if other is not None])
    return between(mean, mean / factor, mean * factor) if factor > 1 + 1e-9 else summary([mean])


def _ranking_row(rank: str, one: Standing, measures: Sequence[str]) -> list[str]:
    pooled = len({result.trial for result in one.results}) > 1
    errors = [_pooled(one, name) if pooled else summary(counted(one.results, name, one.objective)) for name in measures]
    seconds = summary([result.train_seconds for result in one.usable or one.results], 1)
    seeds = Figures(f"{len(one.usable)}/{len(one.results)}", {"": len(one.usable), "out of": len(one.results)})
    return [rank, one.configuration.label, *errors, seconds, seeds, _parameters(one.configuration)]


def _parameters(one: Configuration) -> str:
    return Figures(one.describe_parameters(), dict(one.parameters))


def ranks(ranked: Sequence[Standing]) -> list[int]:
    """Those that the judge cannot tell apart share a rank."""
    first: dict[tuple[bool, float | None], int] = {}
    return [first.setdefault((bool(one.usable), one.resolved_score), rank) for rank, one in enumerate(ranked, 1)]


def ranking_table(findings: Findings, measures: Sequence[str]) -> Table:
    ranked = zip(ranks(findings.ranking), findings.ranking, strict=True)
    rows = [_ranking_row(str(rank), one, measures) for rank, one in ranked]
    for market in (one for one in findings.markets if one.baseline):
        errors = [summary([market.baseline.get(measure)]) for measure in measures]
        rows.append(["-", "closed-form baseline", *errors, "-", "-", market.name * (len(findings.markets) > 1)])
    names = [f"{in_words(one).capitalize()} %" for one in measures]
    header = ["Rank", "Configuration", *names, "Training s", "Seeds ok", "Parameters"]
    seeds = seeds_in_words(findings.plan.seeds, False, findings.plan.confirms)
    mean = f"Means ± deviations over {seeds}"
    if findings.plan.is_suite:
        mean = f"Geometric means over the problems, with 95 % intervals over {seeds}"
    note = f"Ranked by {in_words(findings.objective)}. {mean}."
    if any(result.lost for one in findings.ranking for result in one.results):
        note += " A seed without a model counts as 100 %."
    return Table("ranking", "Ranking in every measure", note, header, rows, 2)


def _why_unranked(one: Standing, problems: int) -> str:
    if one.void or not one.finished:
        return "void" if one.void else one.state
    return f"takes {problems - one.skipped} of {problems} problems" if one.skipped else "not measured"


def unranked_table(findings: Findings) -> Table:
    standings = all_standings(findings.store)
    rows = [
        _ranking_row(_why_unranked(one, len(findings.plan.parts)), one, findings.measures)
        for one in standings
        if not one.is_ranked
    ]
    header = ["State", *ranking_table(findings, findings.measures).header[1:]]
    note = "Their figures do not compare with the ranking's, for the reason in the column State."
    return Table("unranked", "Not in that ranking", note, header, rows, 2)


def value_table(findings: Findings) -> Table:
    rows = []
    for market in (one for one in findings.markets if one.reference.methods):
        for one in market.featured:
            errors = [
                summary([r.counted("value_error") for r in one.results]),
                summary([r.value_spread for r in one.results]),
            ]
            times = [
                summary([r.train_seconds for r in one.results], 1),
                summary([r.query_seconds for r in one.results], 1e3),
            ]
            label = f"{findings.label(one.configuration)}, {findings.seeds_of(one)}"
            rows.append([market.name, label, f"{_MEASURED}, recipe {one.configuration.recipe}", *errors, *times])
        for key, label in market.scoring.untrained.items():
            if "refused" not in (method := market.reference.methods[key]):
                errors = [summary([method["value_error"]]), summary([method["value_spread"]])]
                rows.append([market.name, label, _MEASURED, *errors, "-", summary([method["query_seconds"]], 1e3)])
        if published := market.published:
            rows += [[market.name, name, PUBLISHED, *map(as_printed, cells)] for name, cells in published.value.items()]
    header = ["Market", "Method", "Source", "Mean abs. difference %", "Std. of difference %", "Training s", "Query ms"]
    note = "Relative differences from the reference over the wealth points at t = 0; ± is over seeds."
    title = "The value, beside the paper's Table 1" if any(PUBLISHED in row for row in rows) else "The value"
    return Table("table1_value", title, note, header, rows, 3)


def check_table(findings: Findings, check: str, number: int) -> Table:
    rows = []
    for market in findings.markets:
        for one in market.featured:
            for protocol, described in _PROTOCOLS.items():
                if seeds := [
                    checks[protocol][check].scalars() for checks in one.checks if check in checks.get(protocol, {})
                ]:
                    keys = ("difference", "path_deviation", "standard_error", "left_domain")
                    cells = [summary([seed[key] for seed in seeds]) for key in keys]
                    rows.append([market.name, findings.label(one.configuration), _MEASURED, described, *cells])
        if published := market.published:
            figures = published.checks[check].items()
            rows += [
                [market.name, name, PUBLISHED, _PROTOCOLS["paper"], *map(as_printed, cells), "-", "-"]
                for name, cells in figures
            ]
    header = [findings.heading, "Method", "Source", "Protocol", "Mean abs. difference %", "Std. over paths %"]
    title = f"The {check} check"
    note = (
        "What following the model earns against the value that it claims; ± is over "
        f"{findings.featured_seeds}. A difference within about two standard errors is noise."
    )
    if any(row[2] == PUBLISHED for row in rows):
        title += f", beside the paper's Table {number}"
        note += " Compare with the paper only under the protocol as printed."
    header += ["Standard error %", "Paths past the domain %"]
    measured = any(row[2] == _MEASURED for row in rows)
    return Table(f"table{number}_{check}", title, note, header, rows if measured else [], 4)
