"""Each error against the loss along training. The paper argues that they fall together, and leaves the rate open.

A recipe may keep its points for many steps, and its loss on those can be far below its loss on fresh ones. The two are
never fitted together.
"""

from collections.abc import Iterator

import numpy as np
from matplotlib.ticker import LogLocator, NullFormatter

from fbr_core.basics.arrays import Array
from fbr_core.basics.drawing import Picture, legend, literal, panels
from study.report.findings import Featured, Findings
from study.report.formats import Table
from study.report.model_figures import MOST_MARKETS, drawn
from study.search.records import ALONG_TRAINING, MEASURE_NAMES, in_words


def _paths(one: Featured, measure: str, fresh: bool) -> list[Array]:
    """For each seed, rows of the loss and the error: at the steps that have just drawn new points, or at the others."""
    every = one.configuration.settings.sampling.resample_every
    pairs = (
        [
            (point.get("loss/total", 0), point.get(measure, 0))
            for point in curve
            if (point["step"] % every == 0) == fresh
        ]
        for curve in one.curves
    )
    return [np.array(kept) for seed in pairs if (kept := [pair for pair in seed if min(pair) > 0])]


def convergence_rate(paths: list[Array]) -> float | None:
    """p in error ~ loss^p, fitted within seeds, so that a seed that is poor throughout does not count as a trend."""
    loss, error = np.vstack([np.empty((0, 2)), *(np.log(path) - np.log(path).mean(axis=0) for path in paths)]).T
    return float(loss @ error / (loss @ loss)) if loss @ loss > 1e-6 else None


def rate_table(findings: Findings) -> Table:
    rows = []
    for market in findings.markets:
        for one in market.featured:
            for fresh in (False, True):
                rates = [convergence_rate(_paths(one, measure, fresh)) for measure in ALONG_TRAINING]
                if any(rate is not None for rate in rates):
                    names = [market.name, findings.label(one.configuration), "fresh" if fresh else "fitted"]
                    rows.append([*names, *("-" if rate is None else f"{rate:z.2f}" for rate in rates)])
    note = (
        "A rate of 0.5 means that the error falls as the root of the loss, and a rate near 0 that the two do not move "
        "together. The loss is the one that each method minimises, taken on points that the network has been fitted "
        "to, or on fresh ones."
    )
    header = [findings.heading, "Method", "Points", *(MEASURE_NAMES[measure] for measure in ALONG_TRAINING)]
    return Table("convergence_rates", "How fast each error falls with the loss", note, header, rows, 3)


def convergence_pictures(findings: Findings) -> Iterator[Picture]:
    markets = [
        market
        for market in findings.markets
        if any(_paths(one, "slope_error", fresh) for one in market.featured for fresh in (False, True))
    ]
    if not (markets := markets[:MOST_MARKETS]):
        return
    figure, axes = panels(3 * len(markets), most_columns=3, height=2.5)
    for axis, (market, measure) in zip(axes, ((a, b) for a in markets for b in ALONG_TRAINING), strict=True):
        for one, label, colour in drawn(findings, market):
            if any(_paths(one, measure, fresh) for fresh in (False, True)):
                axis.scatter([], [], s=9, color=colour, marker="s", label=literal(label))
            for fresh in (False, True):
                if paths := _paths(one, measure, fresh):
                    loss, error = np.vstack(paths).T
                    axis.loglog(loss, 100 * error, "x" if fresh else ".", color=colour, markersize=3, alpha=0.55)
        axis.set_title(literal(market.name), fontsize=9)
        axis.set(xlabel="loss", ylabel=f"{in_words(measure)} (%)")
        low, high = axis.get_ylim()
        ticks = LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,))
        axis.yaxis.set(major_locator=ticks, major_formatter="{x:g}", minor_formatter=NullFormatter())
        axis.tick_params(which="both", labelsize=7)
        if measure == ALONG_TRAINING[0]:
            legend(axis, fontsize=7, markerscale=2)
    note = (
        "Each mark is one seed at one step. A dot has the loss on points that the network has been fitted to, and a "
        "cross the loss on fresh ones."
    )
    yield Picture("error_against_loss", "Each error against the loss, along training", note, figure)
