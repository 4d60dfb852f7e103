"""The figures behind the verdict: error ratios, each measure with its interval, and the noise of Adam's last step."""

from collections.abc import Sequence

import numpy as np

from fbr_core.scoring.interface import Scoring
from fbr_core.scoring.simulation import CheckSummary
from study.report.findings import Findings
from study.report.formats import Figures, Table, as_printed, number, summary, with_interval
from study.report.tables import PUBLISHED
from study.search.comparisons import Comparison
from study.search.records import MEASURE_NAMES, counted
from study.search.statistics import Ratio, mean_and_margin, paired_ratio

_PROTOCOLS = {"paper": "as printed", "corrected": "corrected"}


def _ratio(ratio: Ratio | None, word: str | None = None) -> str:
    """A `word` takes the place of better or worse."""
    if ratio is None:
        return "-"
    if ratio.verdict in ("better", "worse"):
        word = word or ratio.verdict
    elif ratio.unresolved:
        word = "too close"
    elif ratio.spoiled:
        word = "unsettled"
    else:
        word = ""
    if ratio.seeds < 2:
        return Figures(number(ratio.ratio), {"": ratio.ratio})
    parts = {"": ratio.ratio, "low": ratio.low, "high": ratio.high, "verdict": word}
    return Figures(f"{number(ratio.ratio)} [{number(ratio.low)}, {number(ratio.high)}] {word}".strip(), parts)


def _seeds(one: Comparison) -> str:
    text = f"{one.seeds} fresh" if one.fresh else str(one.seeds)
    lost = {}
    if any(one.lost):
        own, other = one.lost
        text += f" ({own} and {other} without a model)"
        lost = {"lost": own, "lost by the other": other}
    return Figures(text, {"": one.seeds, "kind": "fresh" if one.fresh else "", **lost})


def comparison_table(findings: Findings, measures: Sequence[str]) -> Table:
    rows = []
    for one in findings.comparisons:
        recipes = " against ".join(filter(None, dict.fromkeys([one.subject.own_recipe, one.other.own_recipe])))
        recipes = "" if one.subject.users_method else recipes
        for when, ratios in (("", one.ratios), (", near the end", one.late), ("", one.beyond)):
            if ratios:
                where = ["others like them"] if ratios is one.beyond else findings.where(one)
                names = [*where, findings.label(one.subject) + when, findings.label(one.other)]
                rows.append([*names, recipes, _seeds(one), *(_ratio(ratios.get(measure)) for measure in measures)])
    note = "Ratios of errors on the same seeds, with 95 % intervals. Below 1 is better."
    shown = [ratio for one in findings.comparisons for name, ratio in one.ratios.items() if name in measures]
    if any(ratio.unresolved for ratio in shown):
        note += " Too close means that the judge cannot tell the two apart."
    if any(ratio.spoiled and not ratio.unresolved for ratio in shown):
        note += " Unsettled means that failed seeds turn the result round on average."
    if any(one.beyond for one in findings.comparisons):
        note += (
            " The pooled interval covers the luck of the seeds alone; that for others like them covers the choice of "
            "problems too."
        )
    header = [
        *["Problem"] * bool(findings.plan.space.problems),
        "Configuration",
        "Against",
        "Recipe",
        "Seeds",
        *(MEASURE_NAMES[measure] for measure in measures),
    ]
    return Table("comparisons", "Comparisons", note, header, rows, header.index("Against") + 1)


def _checked_pairs(findings: Findings, comparison: Comparison, protocol: str) -> list[list[dict[str, CheckSummary]]]:
    """Both sides' checks, for the seeds on which both were checked."""
    pairs = []
    for seed in findings.plan.fresh_seeds if comparison.fresh else findings.plan.search_seeds:
        sides = [
            findings.store.checked(one.trial, seed).get(protocol, {}) for one in (comparison.subject, comparison.other)
        ]
        if all(sides):
            pairs.append(sides)
    return pairs


def _check_ratio(pairs: list[list[dict[str, CheckSummary]]], check: str) -> str:
    """Every model meets the same simulated paths, so an interval over seeds does not cover their noise."""
    if check not in pairs[0][0]:
        return "-"
    differences, errors = (
        np.array([[side[check].scalars()[name] for side in pair] for pair in pairs])
        for name in ("difference", "standard_error")
    )
    noise = (differences.mean(axis=0) < 2 * errors.mean(axis=0)).all()
    return _ratio(paired_ratio(*differences.T), "within noise" if noise else None)


def check_comparison_table(findings: Findings) -> Table:
    rows = []
    for one in (one for one in findings.comparisons if one.problems == 1):
        for protocol, described in _PROTOCOLS.items():
            if pairs := _checked_pairs(findings, one, protocol):
                names = [*findings.where(one), findings.label(one.subject), findings.label(one.other)]
                ratios = [_check_ratio(pairs, check) for check in ("wealth", "control")]
                rows.append([*names, described, str(len(pairs)), *ratios])
    note = (
        "Ratios of each check's mean absolute difference over paired seeds, with 95 % intervals; below 1 is better. "
        "A check asks whether a model agrees with itself, not whether it is right."
    )
    if any("within noise" in cell for row in rows for cell in row):
        note += (
            " Within noise means that both differences are under two standard errors of the simulation, whose paths "
            "every seed shares; more checks.paths would tell them apart."
        )
    header = [
        *["Problem"] * bool(findings.plan.space.problems),
        "Configuration",
        "Against",
        "Checks",
        "Seeds",
        "Wealth check",
        "Control check",
    ]
    return Table("check_comparisons", "Comparisons of the checks", note, header, rows, header.index("Checks") + 1)


def overview_table(findings: Findings) -> Table:
    inner = findings.plan.base.scoring.transform == "grid"
    measures = ["value_error", *["inner_value_error"] * inner, "slope_error", "curvature_error"]
    of_rules = ["control_error"] * ("control_error" in findings.measures)
    of_rules += ["regret", "boundary_error"] * ("regret" in findings.measures)
    measures += of_rules
    rows = []
    for market in (one for one in findings.markets if one.reference.profile):
        protocol = "corrected" if market.settings.checks.protocol == "corrected" else "paper"
        described = _PROTOCOLS[protocol]
        for one in market.featured:
            errors = [counted(one.results, measure, findings.objective) for measure in measures]
            checked = [checks[protocol] for checks in one.checks if protocol in checks]
            errors += [
                [seed[name].scalars()["difference"] for seed in checked if name in seed]
                for name in ("wealth", "control")
            ]
            seconds = summary([result.train_seconds for result in one.results if not result.lost], 1)
            cells = [with_interval(*mean_and_margin(by_seed)) for by_seed in errors]
            source = "this study" if market.published else ""
            protocol_used = described if checked else ""
            label = findings.label(one.configuration)
            rows.append([market.name, label, source, *cells, protocol_used, seconds])
        if published := market.published:
            for name in published.checks["control"]:
                checks = [as_printed(by_method[name][0]) for by_method in published.checks.values()]
                blanks = ["-"] * (len(measures) - 1)
                rows.append(
                    [
                        market.name,
                        name,
                        PUBLISHED,
                        as_printed(published.value[name][0]),
                        *blanks,
                        *checks,
                        "as printed",
                        "-",
                    ]
                )
    names = {one.scoring.derivative_names for one in findings.markets}
    derivatives = [f"{name} %" for name in (names.pop() if len(names) == 1 else Scoring.derivative_names)]
    header = [findings.heading, "Method", "Source", "Value %", *["Value, inner grid %"] * inner, *derivatives]
    header += [f"{MEASURE_NAMES[one]} %" for one in of_rules]
    header += ["Wealth check %", "Control check %", "Checks", "Training s"]
    note = f"Mean errors with 95 % intervals over {findings.featured_seeds}."
    if any(PUBLISHED in row for row in rows):
        note += " Published figures are means ± deviations over five seeds."
    if inner:
        note += " The inner grid seeks the minimum over y on the paper's evaluation domain alone."
    return Table("overview", "Errors in every measure", note, header, rows, 3)


def late_table(findings: Findings) -> Table:
    rows = []
    for one in (one for market in findings.markets for one in market.featured):
        for measure, name in MEASURE_NAMES.items():
            if seeds := [(r.counted(measure), *r.late[measure]) for r in one.results if measure in r.late]:
                rows.append(
                    [
                        findings.label(one.configuration) + one.configuration.on_problem,
                        name,
                        *map(summary, zip(*seeds, strict=True)),
                    ]
                )
    header = ["Configuration", "Error", "Last step %", "Mean near the end %", "Spread near the end %"]
    note = (
        "Adam does not settle, so the last step is one draw among many. Near the end means up to eleven steps in the"
        f" last twentieth of a run; ± is over {findings.featured_seeds}. The setting optimiser.average removes much of "
        "this noise."
    )
    return Table("late_steps", "The noise of the last step", note, header, rows, 2)
