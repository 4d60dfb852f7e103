"""The figures of a study: the paper's Figures 1 to 3, the derivatives, the policy and the error map."""

from collections.abc import Iterator, Sequence

import numpy as np

from fbr_core.basics.drawing import REFERENCE, Picture, band, legend_below, panels
from fbr_core.portfolio.checks.errors import Profile, evaluation_points, relative_errors
from fbr_core.scoring.figures import BANDS, SMALLEST_PERCENT, error_maps, percent
from fbr_core.scoring.interface import Contestant, Exhibit


def _profiles(contestant: Contestant) -> list[Profile]:
    return [Profile(**one) for one in contestant.profiles]


def _value_error(exhibits: Sequence[Exhibit]) -> Picture:
    figure, axes = panels(len(exhibits), height=3.9)
    for axis, exhibit in zip(axes, exhibits, strict=True):
        reference = Profile.of(exhibit.reference)
        order = np.argsort(reference.wealth)
        wealth = np.array(reference.wealth)[order]
        for one in exhibit.contestants:
            band(
                axis,
                wealth,
                [percent(relative_errors(p.value, reference))[order] for p in _profiles(one)],
                one.label,
                one.colour,
            )
        for key, label, style in (("baseline", "closed-form baseline", "--"), ("gca", "GCA", ":")):
            if values := exhibit.reference.methods[key].get("value"):
                errors = 100 * np.abs(relative_errors(values, reference))[order]
                shown = np.where(errors > SMALLEST_PERCENT, errors, np.nan)
                axis.plot(wealth, shown, label=label, marker=".", color="grey", linestyle=style)
        axis.set(title=exhibit.name, xlabel="initial wealth", ylabel="value error (%)", yscale="log")
        legend_below(axis)
    note = f"{BANDS} The baseline and GCA are exact, and not drawn, where it is right to stop."
    return Picture("figure1_value", "Value error against initial wealth", note, figure)


def _check(exhibits: Sequence[Exhibit], check: str, number: int) -> Iterator[Picture]:
    cases = [
        (exhibit, protocol)
        for protocol in ("corrected", "paper")
        for exhibit in exhibits
        if any("wealth" in checks.get(protocol, {}) for one in exhibit.contestants for checks in one.checks)
    ]
    if not cases:
        return
    figure, axes = panels(len(cases), height=3.7)
    for axis, (exhibit, protocol) in zip(axes, cases, strict=True):
        order = np.argsort(exhibit.settings.wealth_points())
        wealth = exhibit.settings.wealth_points()[order]
        for one in exhibit.contestants:
            if seeds := [checks[protocol][check] for checks in one.checks if protocol in checks]:
                means, errors = 100 * np.array([[seed.mean[order], seed.error[order]] for seed in seeds]).swapaxes(0, 1)
                band(axis, wealth, means, one.label, one.colour)
                axis.errorbar(
                    wealth, means.mean(axis=0), errors.mean(axis=0), fmt="none", color=one.colour, linewidth=0.8
                )
        axis.axhline(0, **REFERENCE)
        title = f"{exhibit.name}, {'corrected' if protocol == 'corrected' else 'as printed'}"
        axis.set(title=title, xlabel="initial wealth", ylabel="earned less claimed (%)")
        legend_below(axis)
    note = f"{BANDS} Bars are one standard error of a single model's simulation."
    yield Picture(f"figure{number}_{check}", f"The {check} check against initial wealth", note, figure)


def _policy(exhibit: Exhibit, suffix: str) -> Picture:
    figure, (left, right) = panels(2)
    reference = Profile.of(exhibit.reference)

    def scatter(boundaries: list[list[float]]) -> tuple[list[float], list[float]]:
        pairs = [(time, x) for time, row in zip(reference.map_time, boundaries, strict=True) for x in row]
        return [time for time, _ in pairs], [x for _, x in pairs]

    for one in exhibit.contestants:
        for profile in _profiles(one):
            left.plot(*scatter(profile.boundaries), ".", color=one.colour, alpha=0.6)
        band(right, reference.map_wealth, [profile.map_holding[0] for profile in _profiles(one)], one.label, one.colour)
    left.plot(*scatter(reference.boundaries), "_", markersize=14, **REFERENCE)
    left.set(title="free boundary", xlabel="time", ylabel="wealth")
    right.plot(reference.map_wealth, reference.map_holding[0], label="judge", **REFERENCE)
    right.set(title="holding at t = 0", xlabel="wealth", ylabel="money in the stock")
    right.legend(fontsize=8)
    note = "A dot is a wealth, within the study's range, at which one seed's stop call changes. Black is the judge."
    return Picture(f"policy{suffix}", f"Free boundary and holding: {exhibit.name}", note, figure)


def _derivatives(exhibit: Exhibit, suffix: str) -> Iterator[Picture]:
    lines = [one for one in exhibit.contestants if all(p.slope for p in _profiles(one))]
    if not lines:
        return
    figure, axes = panels(2, height=3.7)
    for axis, name, symbol in zip(axes, ("slope", "curvature"), ("$v_z$", "$v_{zz}$"), strict=True):
        right = np.array(getattr(Profile.of(exhibit.reference), name))
        for one in lines:
            errors = (np.array([getattr(p, name) for p in _profiles(one)]) - right) / np.sqrt(np.mean(right**2))
            band(
                axis,
                evaluation_points(exhibit.settings),
                percent(np.sqrt(np.mean(errors**2, axis=1))),
                one.label,
                one.colour,
            )
        axis.set(
            title=f"{name}, {symbol}",
            xlabel="z, the log of the marginal value of wealth",
            ylabel="error (%)",
            yscale="log",
        )
        legend_below(axis)
    note = f"Root mean square over time, against the judge, as a share of the derivative's typical size. {BANDS}"
    yield Picture(f"derivatives{suffix}", f"Errors of the derivatives: {exhibit.name}", note, figure)


def _error_map(exhibit: Exhibit, suffix: str) -> Picture:
    right = Profile.of(exhibit.reference)
    errors = {
        one.label: np.subtract([p.map_value for p in _profiles(one)], right.map_value) / right.map_scale
        for one in exhibit.contestants
    }
    figure = error_maps(errors, right.map_wealth, right.map_time, "wealth")
    note = "Mean over seeds, against the judge. Cells are blank where wealth is infeasible or a model does not answer."
    return Picture(f"error_map{suffix}", f"Error over time and wealth: {exhibit.name}", note, figure)


def overview_pictures(exhibits: Sequence[Exhibit]) -> Iterator[Picture]:
    if scored := [one for one in exhibits if one.reference.methods]:
        yield _value_error(scored)
    yield from _check(exhibits, "wealth", 2)
    yield from _check(exhibits, "control", 3)


def pictures(exhibit: Exhibit, suffix: str) -> Iterator[Picture]:
    if exhibit.reference.profile:
        yield from _derivatives(exhibit, suffix)
        yield _policy(exhibit, suffix)
        yield _error_map(exhibit, suffix)
