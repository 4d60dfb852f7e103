"""The ranking, the paper's Tables 1 to 3, and the rows of results.csv."""

from collections.abc import Sequence
from dataclasses import asdict, fields

from study.report.findings import Findings
from study.report.formats import Figures, Table, as_printed, summary, to_csv
from study.search.ranking import Standing, all_standings
from study.search.records import Configuration, SeedResult, counted, in_words

FORMAT_1_FIELDS = 21
FORMAT_3_FIELDS = 26
_MEASURED = "this study"
PUBLISHED = "published in the paper"
_PROTOCOLS = {"corrected": "corrected", "paper": "as printed"}


def _ranking_row(rank: str, one: Standing, measures: Sequence[str]) -> list[str]:
    pooled = len({result.trial for result in one.results}) > 1
    errors = [summary([one.mean(name)] if pooled else counted(one.results, name, one.objective)) for name in measures]
    seconds = summary([result.train_seconds for result in one.usable or one.results], 1)
    seeds = Figures(f"{len(one.usable)}/{len(one.results)}", {"": len(one.usable), "out of": len(one.results)})
    return [rank, one.configuration.label, *errors, seconds, seeds, _parameters(one.configuration)]


def _parameters(one: Configuration) -> str:
    return Figures(one.describe_parameters(), dict(one.parameters))


def ranks(ranked: Sequence[Standing]) -> list[int]:
    """Those that the judge cannot tell apart share a rank."""
    first: dict[tuple[bool, float | None], int] = {}
    return [first.setdefault((bool(one.usable), one.resolved_score), rank) for rank, one in enumerate(ranked, 1)]


def ranking_table(findings: Findings, measures: Sequence[str], most: int | None = None) -> Table:
    """With `most`, only the best that many are shown, and every fixed configuration."""
    rows = [
        _ranking_row(str(rank), one, measures)
        for rank, one in zip(ranks(findings.ranking), findings.ranking, strict=True)
        if not most or rank <= most or one.configuration.name
    ]
    for market in (one for one in findings.markets if one.baseline):
        errors = [summary([market.baseline.get(measure)]) for measure in measures]
        rows.append(["-", "closed-form baseline", *errors, "-", "-", market.name])
    names = [f"{in_words(one).capitalize()} %" for one in measures]
    header = ["Rank", "Configuration", *names, "Training s", "Seeds ok", "Parameters"]
    mean = "Geometric mean over the problems of the mean" if findings.plan.is_suite else "Mean ± deviation"
    note = f"Ranked by {in_words(findings.objective)}. {mean} over seeds. A seed without a model counts as 100 %."
    return Table("ranking", "Ranking", note, header, rows)


def unranked_table(findings: Findings) -> Table:
    standings = all_standings(findings.store)
    rows = [
        _ranking_row("void" if one.void else "not measured" if one.finished else one.state, one, findings.measures)
        for one in standings
        if not one.is_ranked
    ]
    header = ["State", *ranking_table(findings, findings.measures).header[1:]]
    return Table(
        "unranked",
        "Not ranked",
        "These have had fewer seeds or steps than the rest, or lack the measure that ranks.",
        header,
        rows,
    )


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
            label = f"{findings.label(one.configuration)}, {len(one.results)} seeds"
            rows.append([market.name, label, f"{_MEASURED}, recipe {one.configuration.recipe}", *errors, *times])
        for key, label in market.scoring.untrained.items():
            if "refused" not in (method := market.reference.methods[key]):
                errors = [summary([method["value_error"]]), summary([method["value_spread"]])]
                rows.append([market.name, label, _MEASURED, *errors, "-", summary([method["query_seconds"]], 1e3)])
        if published := market.published:
            rows += [[market.name, name, PUBLISHED, *map(as_printed, cells)] for name, cells in published.value.items()]
    header = ["Market", "Method", "Source", "Mean abs. difference %", "Std. of difference %", "Training s", "Query ms"]
    note = "Relative differences from the reference over the wealth points at t = 0; ± is over seeds."
    if findings.plan.confirms:
        note += " The winner and the fixed configurations are shown on fresh seeds."
    return Table("table1_value", "Table 1: the value", note, header, rows)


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
        "What following the model earns against the value that it claims; ± is over training seeds. A difference "
        "within about two standard errors is noise."
    )
    if any(row[2] == PUBLISHED for row in rows):
        title = f"Table {number}: the {check} check"
        note += " Compare with the paper only under the protocol as printed."
    header += ["Standard error %", "Paths past the domain %"]
    measured = any(row[2] == _MEASURED for row in rows)
    return Table(f"table{number}_{check}", title, note, header, rows if measured else [])


def results_csv(findings: Findings, seeds: range) -> str:
    store, searched = findings.store, list(findings.plan.space.parameters)
    checks = [f"{check}_check_{name}" for check in ("wealth", "control") for name in ("difference", "standard_error")]
    own = [field.name for field in fields(SeedResult) if field.name != "late"]
    late = dict.fromkeys(name for result in store.results.values() for name in result.late_columns())
    # The columns of earlier formats keep their places.
    header = [
        *own[:FORMAT_1_FIELDS],
        "configuration",
        "recipe",
        "pruned",
        *searched,
        *checks,
        *own[FORMAT_1_FIELDS:FORMAT_3_FIELDS],
        *late,
        "problem",
        *own[FORMAT_3_FIELDS:],
    ]
    rows = []
    for one in store.configurations:
        settings = one.flat()
        for result in store.seed_results(one.trial, seeds):
            corrected = store.checked(one.trial, result.seed).get("corrected", {})
            row: dict[str, object] = {
                f"{check}_check_{k}": v for check, found in corrected.items() for k, v in found.scalars().items()
            }
            row |= settings | asdict(result) | result.late_columns()
            row |= {"configuration": one.label, "recipe": one.own_recipe, "pruned": one.pruned}
            row |= {"trial": one.number, "problem": one.problem}
            rows.append([row.get(name) for name in header])
    return to_csv(header, rows)
