"""Bounds on the value from a model's own residual, in any number of dimensions.

Let s be the first time that the model stops, and let all terms be discounted. By Ito's formula,

    v >= f - E int_0^s G[f]^+ dt - E (f - g)^+ at s         the model's own rule is one way to stop
    v <= f + E int_0^T G[f]^- dt + E sup (g - f)^+          no rule earns more than a supermartingale above g

In the contact form f >= g, so the last term is 0. A path is looked at once in each of `LOOKS` spans, at a random
moment, which has no bias. A stop between two looks is missed, which only adds to the first integral.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fbr_core.basics.arrays import Array, Mask, chunks
from fbr_core.settings import Settings

LOOKS = 24
BLOCK_PATHS = 512
STANDARD_ERRORS = 4.0
# Covers the steps' error in the law of the paths, which is a few per cent of the residual at most.
MARGIN = 1.1
DEFAULT_SEED = 60
# Of a simulation that follows a model, for each point.
USUAL_PATHS = 2000
# On the paper's markets, a closed form that needs no solver is about this good.
POOR_VALUE_ERROR = 1e-3


class Trail(NamedTuple):
    """What some paths met, as [looks, paths]. All but `flow` may have further rows, for moments that span no time.

    `flow` is the discounted G[f] times the span of its look, and `gap` the discounted f - g. `relative` is the residual
    in the problem's measure, and `concave` marks the paths that met a shape that the true value cannot have.
    If the model never stops on some part of the payoff, `missed` is that part's G^+, discounted as `flow` is.
    """

    flow: Array
    gap: Array
    stops: Mask
    relative: Array
    concave: Mask
    missed: Array | None = None


class Survey(NamedTuple):
    """What the paths from one start met: how far v may lie below and above f, and the relative residual."""

    below: float
    above: float
    residual_rms: float
    residual_max: float
    convex: bool


@dataclass(frozen=True)
class SimulatedValue:
    """What following the model earned, less the value that it claims, in the problem's measure of error."""

    difference: float
    standard_error: float
    step_bias: float
    consistent: bool


# Calls a function with a model and each tuple of further arguments, perhaps on other machines.
Spread = Callable[[Callable[..., Any], Any, list[tuple[Any, ...]]], list[Any]]


def one_by_one(function: Callable[..., object], model: object, calls: list[tuple[object, ...]]) -> list[Any]:
    return [function(model, *arguments) for arguments in calls]


def poor_model_warning(error: float, settings: Settings) -> list[str]:
    if error <= POOR_VALUE_ERROR:
        return []
    size = f"up to {100 * error:.2g} %" if error < 1 else "more than 100 %"
    advice = (
        "raise optimiser.steps" if settings.network.form == "contact" else "train longer, or use the accurate recipe"
    )
    return [f"this model is poor: its value may be off by {size}; {advice}"]


def look_times(count: int, random: np.random.Generator) -> Array:
    """[looks, paths], in spans from the start."""
    return np.arange(LOOKS)[:, None] + random.random((LOOKS, count))


def _by_path(trail: Trail) -> Array:
    """The two sides, the relative residual's mean square and largest size, and any concavity."""
    flow, gap, stops, relative, concave, missed = trail
    waiting = np.cumsum(stops, axis=0)[: len(flow)] == 0
    below = np.sum(waiting * np.maximum(flow, 0), axis=0) + np.max(stops * np.maximum(gap, 0), axis=0)
    above = np.sum(np.maximum(-flow, 0), axis=0) + np.max(np.maximum(-gap, 0), axis=0)
    above += 0.0 if missed is None else missed.sum(axis=0)
    return np.array([below, above, np.mean(relative**2, axis=0), np.abs(relative).max(axis=0), concave])


def survey_paths(follow: Callable[[int, np.random.Generator], Trail], paths: int, seed: int) -> Survey:
    """`follow` simulates so many paths. A side is infinite if the model was not finite on one."""
    blocks = enumerate(chunks(paths, BLOCK_PATHS))
    found = np.hstack(
        [_by_path(follow(part.stop - part.start, np.random.default_rng([seed, i]))) for i, part in blocks]
    )
    found = np.where(np.isnan(found), np.inf, found)
    with np.errstate(invalid="ignore", over="ignore"):
        sides = MARGIN * (found[:2].mean(axis=1) + STANDARD_ERRORS * found[:2].std(axis=1, ddof=1) / np.sqrt(paths))
    below, above = np.nan_to_num(sides, nan=np.inf, posinf=np.inf)
    return Survey(
        float(below), float(above), float(np.sqrt(found[2].mean())), float(found[3].max()), not found[4].any()
    )
