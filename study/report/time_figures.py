"""Error against the time spent on training."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator

from fbr_core.basics.drawing import REFERENCE, Picture, literal, panels
from fbr_core.scoring.figures import percent
from study.report.findings import Featured, Findings
from study.report.model_figures import MOST_MARKETS, contestants
from study.search.records import CLOCK, JUDGED, in_words, resolution

SHORTEST_SECONDS = 1e-3


def _draw(axis: Axes, one: Featured, measure: str, colour: str) -> bool:
    """Returns whether it has this measure."""
    results = [result for result in one.results if result.status == "ok"]
    seeds = [
        (result, curve)
        for result, curve in zip(results, one.curves, strict=False)
        if result.counted(measure) is not None
    ]
    for result, curve in seeds:
        points = [(point[CLOCK], point[measure]) for point in curve if CLOCK in point and measure in point]
        seconds, errors = np.array([*points, (result.train_seconds, result.counted(measure))]).T
        seconds = np.maximum(seconds, SHORTEST_SECONDS)
        errors = percent(np.maximum(errors, result.resolution(measure) * (measure == "regret")))
        axis.loglog(seconds, errors, color=colour, linewidth=0.8, alpha=0.5)
        axis.loglog(seconds[-1:], errors[-1:], "o", color=colour, markersize=4)
    return bool(seeds)


def time_pictures(findings: Findings) -> Iterator[Picture]:
    measures = [name for name in dict.fromkeys([findings.objective, *JUDGED]) if name in findings.measures]
    cases = [
        (market, measure)
        for market in findings.markets[:MOST_MARKETS]
        for measure in measures
        if any(getattr(result, measure) is not None for one in market.featured for result in one.results)
    ]
    if not cases:
        return
    figure, axes = panels(len(cases), most_columns=max(len(measures), 2), height=2.9)
    keys = {}
    for axis, (market, measure) in zip(axes, cases, strict=True):
        for one, label, colour in contestants(findings, market):
            if _draw(axis, one, measure, colour):
                keys[label] = Line2D([], [], color=colour, marker="o", markersize=4, label=literal(label))
        own = resolution((result for one in market.featured for result in one.results), measure)
        if 100 * own > axis.get_ylim()[0] / 3:
            keys[""] = axis.axhline(100 * own, linestyle=":", label="the judge's own error", **REFERENCE)
        axis.set_title(literal(market.name), fontsize=10)
        axis.set(xlabel="seconds of training", ylabel=f"{in_words(measure)} (%)")
        axis.tick_params(which="both", labelsize=7)
        if np.ptp(np.log10(axis.get_xlim())) > 0.5:  # The usual labels of a short axis would run into each other.
            axis.xaxis.set(major_locator=LogLocator(subs=(1, 3)), major_formatter="{x:g}", minor_formatter="")
    figure.legend(handles=list(keys.values()), loc="outside lower center", ncols=min(len(keys), 5), fontsize=8)
    note = f"A line is one of {findings.featured_seeds}, and its dot is where it ended."
    if any(
        "regret" in point for one in findings.markets for own in one.featured for curve in own.curves for point in curve
    ):
        note += " Along the way, regret is measured on fewer paths."
    yield Picture("error_against_time", "Error against time", note, figure)
