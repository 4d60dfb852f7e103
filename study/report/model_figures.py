"""Figures of the featured models: their curves, and what their family draws of them."""

from collections.abc import Iterator
from dataclasses import replace

from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from fbr_core.basics.drawing import COLOURS, Picture, band, literal, panels
from fbr_core.scoring.interface import Contestant, Exhibit
from study.report.findings import Featured, Findings, MarketFindings
from study.search.records import CLOCK, MEASURE_NAMES, in_words

MOST_MARKETS = 12
MOST_CURVES = 16


def contestants(findings: Findings, market: MarketFindings) -> list[tuple[Featured, str, str]]:
    """As many configurations as there are colours, the last among them, each with its label and its colour."""
    shown = market.featured[: len(COLOURS) - 1] + market.featured[len(COLOURS) - 1 :][-1:]
    numbers = sorted({one.configuration.number for own in findings.markets for one in own.featured})
    # A configuration keeps its colour from problem to problem, if there are enough.
    places = [numbers.index(one.configuration.number) for one in shown] if len(numbers) <= len(COLOURS) else None
    colours = [COLOURS[place] for place in places or range(len(shown))]
    return [(one, findings.label(one.configuration), colour) for one, colour in zip(shown, colours, strict=True)]


def drawn(findings: Findings, market: MarketFindings) -> list[tuple[Featured, str, str]]:
    """Those of them that left something to draw."""
    return [entry for entry in contestants(findings, market) if entry[0].profiles or any(entry[0].curves)]


def _draw_curve(axis: Axes, one: Featured, name: str, label: str, colour: str) -> bool:
    """Returns whether there was anything to draw. Seeds that were measured at different steps each get a line."""
    unit = 100 if name in MEASURE_NAMES else 1
    seeds = [{point["step"]: unit * point[name] for point in curve if name in point} for curve in one.curves]
    seeds = [seed for seed in seeds if seed]
    if seeds and all(seed.keys() == seeds[0].keys() for seed in seeds):
        band(axis, list(seeds[0]), [list(seed.values()) for seed in seeds], label, colour)
    else:
        for seed in seeds:
            axis.plot(list(seed), list(seed.values()), color=colour, linewidth=0.8, marker="." if len(seed) < 3 else "")
    return bool(seeds)


def _losses(findings: Findings, market: MarketFindings, suffix: str) -> Iterator[Picture]:
    lines = drawn(findings, market)
    points = [point for one, *_ in lines for curve in one.curves for point in curve]
    names = list({name: 0 for point in points for name in point if name not in ("step", CLOCK)})[:MOST_CURVES]
    if not names:
        return
    figure, axes = panels(len(names), most_columns=4, height=2.5)
    keys = {}
    for axis, name in zip(axes, names, strict=True):
        for one, label, colour in lines:
            if _draw_curve(axis, one, name, label, colour):
                keys[label] = Line2D([], [], color=colour, label=literal(label))
        values = [point[name] for point in points if name in point]
        if min(values) >= 0 and max(values) > 0:
            axis.set_yscale("log", nonpositive="mask")
        title = f"{in_words(name)} (%)" if name in MEASURE_NAMES else name.replace("loss/", "loss: ")
        axis.set_title(literal(title), fontsize=10)
        axis.set_xlabel("step")
        axis.tick_params(which="both", labelsize=7)
    figure.legend(handles=list(keys.values()), loc="outside lower center", ncols=len(keys), fontsize=8)
    note = "A line is one seed, or the mean of those that its band spans."
    if any(name.startswith("loss/") for name in names):
        note += " Each term of our loss is shown before its weight, also where that is zero."
    yield Picture(f"losses{suffix}", f"Curves along training: {market.name}", note, figure)


def _exhibit(findings: Findings, market: MarketFindings) -> Exhibit:
    contestants = [
        Contestant(label, colour, one.profiles, one.checks) for one, label, colour in drawn(findings, market)
    ]
    return Exhibit(market.name, market.settings, market.reference, contestants)


def _model_pictures(findings: Findings) -> Iterator[Picture]:
    markets = [market for market in findings.markets if drawn(findings, market)][:MOST_MARKETS]
    by_family = {type(market.scoring): market.scoring for market in markets}
    for family, scoring in by_family.items():
        yield from scoring.overview_pictures(
            [_exhibit(findings, one) for one in markets if type(one.scoring) is family]
        )
    for number, market in enumerate(markets, 1):
        yield from market.scoring.pictures(_exhibit(findings, market), f"_{number}")
        yield from _losses(findings, market, f"_{number}")


def model_pictures(findings: Findings) -> Iterator[Picture]:
    return (replace(one, note=f"On {findings.featured_seeds}. {one.note}") for one in _model_pictures(findings))
