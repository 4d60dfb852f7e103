"""Figures of the study as a whole: the comparisons, the search's history, and which parameters mattered."""

from collections.abc import Iterator

import numpy as np
import optuna
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from fbr_core.basics.drawing import COLOURS, REFERENCE, Picture, literal, panels
from study.report.findings import Findings
from study.report.phrases import seeds_in_words
from study.search.ranking import Standing, ranking, searched_by
from study.search.records import MEASURE_NAMES, in_words
from study.search.statistics import SMALLEST_ERROR
from study.search.suggestions import distributions

LEAST_FOR_IMPORTANCE = 5
MOST_RATIOS = 20


def _ratios(findings: Findings) -> Picture:
    comparisons = findings.comparisons
    if len(comparisons) > MOST_RATIOS:  # The table has each problem's.
        comparisons = findings.whole_comparisons
    measures = [name for name in findings.measures if any(name in one.ratios for one in comparisons)]
    figure, axes = panels(len(measures) or 1, most_columns=3, height=1.2 + 0.3 * len(comparisons))
    labels = [
        literal(": ".join([*findings.where(one), f"{findings.label(one.subject)} / {findings.label(one.other)}"]))
        for one in comparisons
    ]
    for index, (axis, measure) in enumerate(zip(axes, measures, strict=False)):
        for row, comparison in enumerate(comparisons):
            if ratio := comparison.ratios.get(measure):
                colour = {"better": COLOURS[2], "worse": COLOURS[1]}.get(ratio.verdict, "grey")
                axis.plot(ratio.ratio, row, "o", color=colour)
                if ratio.seeds > 1:
                    axis.plot(np.clip([ratio.low, ratio.high], 1e-12, 1e12), [row, row], color=colour)
        axis.axvline(1, **REFERENCE)
        axis.set(
            title=MEASURE_NAMES[measure].lower(), xscale="log", xlabel="error ratio", ylim=(len(labels) - 0.5, -0.5)
        )
        low, high = axis.set_xlim(min(axis.get_xlim()[0], 0.45), max(axis.get_xlim()[1], 2.2))
        ticks = LogLocator(subs=(1, 2, 5) if high < 150 * low else (1,), numticks=9 if high < 150 * low else 5)
        axis.xaxis.set(major_locator=ticks, major_formatter="{x:g}", minor_formatter=NullFormatter())
        axis.set_yticks(range(len(labels)), [] if index % 3 else labels, fontsize=9)
    seeds = seeds_in_words(max(one.seeds for one in comparisons), comparisons[0].fresh, findings.plan.confirms)
    note = f"On {seeds}, with 95 % intervals. Green is better, orange is worse, and grey is not clearly either."
    return Picture("comparisons", "Error ratios", note, figure)


def _score(one: Standing) -> float:
    return 100 * max(one.score, SMALLEST_ERROR)


def _in_the_searchs_measure(findings: Findings) -> list[Standing]:
    return sorted(ranking(findings.store, searched_by(findings.store)), key=lambda one: one.configuration.trial)


def _history(findings: Findings, searched: list[Standing]) -> Picture:
    parameters = findings.plan.space.parameters
    figure, (history, *others) = panels(1 + len(parameters), height=2.9)
    trials, scores = [one.configuration.number for one in searched], [_score(one) for one in searched]
    history.plot(trials, scores, "o", color="black", markersize=4)
    history.step(trials, np.minimum.accumulate(scores), where="post", label="best so far", **REFERENCE)
    history.set_xlabel("trial")
    history.xaxis.set_major_locator(MaxNLocator(integer=True))
    for axis, (key, parameter) in zip(others, parameters.items(), strict=True):
        values = [one.configuration.parameters[key] for one in searched]
        if parameter.values:
            values = [parameter.values.index(value) for value in values]
            axis.set_xticks(range(len(parameter.values)), [literal(str(value)) for value in parameter.values])
        axis.plot(values, scores, "o", color="black", markersize=4)
        axis.set_xlabel(key)
        if parameter.type == "log":
            axis.set_xscale("log")
        elif parameter.type == "integer":
            axis.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    fixed = [one for one in _in_the_searchs_measure(findings) if one.configuration.name]
    for axis in (history, *others):
        for one, colour in zip(fixed, COLOURS, strict=False):
            axis.axhline(
                _score(one), label=literal(one.configuration.label), color=colour, linestyle="--", linewidth=1.2
            )
        axis.set(ylabel=f"mean {in_words(searched[0].objective)} (%)", yscale="log")
    history.legend(fontsize=8)
    note = f"Each dot is a finished configuration, on {seeds_in_words(findings.plan.seeds, False, True)}."
    return Picture("search", "Search history", note + " Dashed lines are the fixed ones." * bool(fixed), figure)


def _importance(findings: Findings, searched: list[Standing]) -> Picture:
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study, ranges = optuna.create_study(), distributions(findings.plan.space)
    for one in searched:
        value = float(np.log(_score(one)))
        study.add_trial(optuna.create_trial(params=one.configuration.parameters, distributions=ranges, value=value))
    evaluator = optuna.importance.PedAnovaImportanceEvaluator(target_quantile=0.3)
    shares = optuna.importance.get_param_importances(study, evaluator=evaluator)
    figure, (axis,) = panels(1, height=1.0 + 0.35 * len(shares))
    axis.barh(list(shares)[::-1], list(shares.values())[::-1], color=COLOURS[0])
    axis.set_xlabel("share of importance")
    note = f"Optuna's PED-ANOVA on {len(searched)} configurations. With a few dozen or fewer, read it as a hint."
    return Picture("importance", "Parameter importance", note, figure)


def verdict_pictures(findings: Findings) -> Iterator[Picture]:
    if findings.comparisons:
        yield _ratios(findings)


def search_pictures(findings: Findings) -> Iterator[Picture]:
    searched = [one for one in _in_the_searchs_measure(findings) if not one.configuration.name]
    if searched:
        yield _history(findings, searched)
    varied = len({one.score for one in searched}) > 1
    if len(searched) >= LEAST_FOR_IMPORTANCE and len(findings.plan.space.parameters) > 1 and varied:
        yield _importance(findings, searched)
