"""The study's conclusions, in sentences."""

from study.report.findings import Findings
from study.report.formats import Table
from study.search.records import MEASURES
from study.search.statistics import Comparison, Ratio


def _interval(ratio: Ratio) -> str:
    return f"{ratio.ratio:.3g}" + (f" [{ratio.low:.3g}, {ratio.high:.3g}]" if ratio.seeds > 1 else "")


def _recipes(comparison: Comparison) -> str:
    return " against ".join(dict.fromkeys([comparison.subject.recipe, comparison.other.recipe]))


def _sentence(findings: Findings, comparison: Comparison) -> str:
    parts = [
        f"{measure.removesuffix('_error')} {ratio.verdict}, error ratio {_interval(ratio)}"
        for measure, ratio in comparison.ratios.items()
    ]
    names = f"{findings.label(comparison.subject)} against {findings.label(comparison.other)}"
    lost = " Seeds without a model: {} and {}.".format(*comparison.lost) if any(comparison.lost) else ""
    return f"{names} (recipe {_recipes(comparison)}{', fresh seeds' * comparison.fresh}): {'; '.join(parts)}.{lost}"


def headlines(findings: Findings) -> list[str]:
    """Whether FBR helps, for each comparison in which only the FBR weights differ, and how the best one stands."""
    lines = []
    for comparison in findings.comparisons:
        mine, theirs = comparison.subject.settings.flat(), comparison.other.settings.flat()
        changed = [key for key in mine if mine[key] != theirs[key]]
        if comparison.other.method == "DGM" and changed and all(key.startswith("loss.fbr_") for key in changed):
            verdict = comparison.ratios["value_error"].verdict
            relation = f"is {verdict} than DGM" if verdict in ("better", "worse") else f"and DGM are {verdict}"
            lines.append(
                f"Recipe {_recipes(comparison)}, {findings.label(comparison.subject)}: in value, FBR-DGM {relation}."
            )
    best = next((one for one in findings.ranking if one.usable), None)
    if best is None:
        return [*lines, "No configuration has finished with a model."]
    reference = findings.references.get(best.configuration.settings)
    described = f"{best.configuration.label} {best.configuration.describe_parameters()}".strip()
    baseline = reference["methods"]["baseline"]["value_error"]
    lines.append(
        f"Lowest mean value error on the search seeds: {100 * best.score:.3g} %, by {described}. "
        f"The closed-form baseline, which needs no solver, has {100 * baseline:.3g} %."
    )
    return lines + [f"Caution: {caution}." for caution in reference.get("cautions", [])]


def sentences(findings: Findings) -> list[str]:
    return [_sentence(findings, comparison) for comparison in findings.comparisons]


def comparison_table(findings: Findings) -> Table:
    rows = []
    for one in findings.comparisons:
        cells = [f"{one.ratios[m].verdict}: {_interval(one.ratios[m])}" if m in one.ratios else "-" for m in MEASURES]
        seeds = f"{one.ratios['value_error'].seeds}{' fresh' * one.fresh}"
        seeds += " ({} and {} without a model)".format(*one.lost) if any(one.lost) else ""
        rows.append([findings.label(one.subject), findings.label(one.other), _recipes(one), seeds, *cells])
    note = (
        "Error ratios over paired seeds, with 95 % intervals; below 1 is better. Each interval stands alone, so about "
        "one in twenty shows a difference by chance. A verdict holds for its recipe only."
    )
    return Table(
        "comparisons",
        "Comparisons",
        note,
        ["Configuration", "Against", "Recipe", "Seeds", "Value", "Holding", "Boundary"],
        rows,
    )
