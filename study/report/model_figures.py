"""Figures of the featured models: their curves, and what their family draws of them."""

from collections.abc import Iterator

import numpy as np
from matplotlib.lines import Line2D

from fbr_core.basics.drawing import COLOURS, Picture, band, literal, panels
from fbr_core.scoring.figures import BANDS
from fbr_core.scoring.interface import Contestant, Exhibit
from study.report.findings import Featured, Findings, Market

MOST_MARKETS = 8
MOST_CURVES = 16


def drawn(findings: Findings, market: Market) -> list[tuple[Featured, str, str]]:
    """As many configurations as there are colours, the winner among them."""
    usable = [one for one in market.featured if any(one.curves)]
    shown = usable[: len(COLOURS) - 1] + usable[len(COLOURS) - 1 :][-1:]
    return [(one, findings.label(one.configuration), colour) for one, colour in zip(shown, COLOURS, strict=False)]


def _losses(findings: Findings, market: Market, suffix: str) -> Picture:
    lines = drawn(findings, market)
    names = list(
        dict.fromkeys(name for one, *_ in lines for point in one.curves[0] for name in point if name != "step")
    )[:MOST_CURVES]
    figure, axes = panels(len(names), most_columns=4, height=2.5)
    for axis, name in zip(axes, names, strict=True):
        for one, label, colour in (line for line in lines if any(name in point for point in line[0].curves[0])):
            steps = sorted({point["step"] for curve in one.curves for point in curve})
            by_step = [{point["step"]: point.get(name) or np.nan for point in curve} for curve in one.curves]
            band(axis, steps, [[values.get(step, np.nan) for step in steps] for values in by_step], label, colour)
        if np.isfinite(axis.dataLim.y1):
            axis.set_yscale("log")
        axis.set_title(name.removeprefix("loss/").replace("_error", " error"), fontsize=10)
        axis.set_xlabel("step")
        axis.tick_params(which="both", labelsize=7)
    keys = [Line2D([], [], color=colour, label=literal(label)) for _, label, colour in lines]
    figure.legend(handles=keys, loc="outside lower center", ncols=len(lines), fontsize=8)
    note = f"Each term before its weight, also where the weight is zero. {BANDS}"
    return Picture(f"losses{suffix}", f"Loss curves by term: {market.name}", note, figure)


def _exhibit(findings: Findings, market: Market) -> Exhibit:
    contestants = [
        Contestant(label, colour, one.profiles, one.checks) for one, label, colour in drawn(findings, market)
    ]
    return Exhibit(market.name, market.settings, market.reference, contestants)


def model_pictures(findings: Findings) -> Iterator[Picture]:
    markets = [market for market in findings.markets if drawn(findings, market)][:MOST_MARKETS]
    by_family = {type(market.scoring): market.scoring for market in markets}
    for family, scoring in by_family.items():
        yield from scoring.overview_pictures(
            [_exhibit(findings, one) for one in markets if type(one.scoring) is family]
        )
    for number, market in enumerate(markets, 1):
        yield from market.scoring.pictures(_exhibit(findings, market), f"_{number}")
        yield _losses(findings, market, f"_{number}")
