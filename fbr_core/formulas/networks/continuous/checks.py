"""Everything that can be said about a model without a reference, and plain warnings from it."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fbr_core.basics.arrays import Array
from fbr_core.engine.bracket import (
    DEFAULT_SEED,
    STANDARD_ERRORS,
    USUAL_PATHS,
    SimulatedValue,
    Spread,
    one_by_one,
    poor_model_warning,
)
from fbr_core.engine.jets import Carry
from fbr_core.formulas.language.tree import evaluate
from fbr_core.formulas.networks.continuous import last_moments
from fbr_core.formulas.networks.continuous.bracket import survey
from fbr_core.formulas.networks.continuous.model import Seeing
from fbr_core.formulas.networks.continuous.policy_evaluation import follow_rule, step_count
from fbr_core.formulas.networks.shared.rare_paths import WARNING, rare_paths_carry_the_value
from fbr_core.formulas.results.checked import CheckedState, StateCheck, as_the_user_counts, where_to_check
from fbr_core.formulas.results.points import named_state

# Rounding, as a share of the value.
LEAST_WIDTH = 1e-12
# An error above this may come from a value that training chases without end.
RUNAWAY = 0.02
MAY_BE_INFINITE = "a control has no limit, so the value may even be infinite; see if limits on it change the value"
# With controls, the high side is raised by so many times the bracket's relative width.
SECOND_ORDER = 4.0


class _Bracket(NamedTuple):
    """At each point, in money: the two sides with the model's value, and the residuals that their paths met."""

    low: Array
    value: Array
    high: Array
    residual_rms: Array
    residual_max: Array

    @property
    def scale(self) -> float:
        return _mean_size(self.value)


def _mean_size(values: Array) -> float:
    return float(np.abs(values).mean()) or 1.0


def _bracket(model: Seeing, time: float, states: Array, seed: int, spread: Spread) -> _Bracket:
    now = np.full(states.shape[1], time)
    seen = model.see(now, states, Carry.VALUE)
    payoff = evaluate(model.system.payoff, now, states)
    value = np.where(seen.stop, payoff, np.maximum(seen.value, payoff))
    scale = _mean_size(value)
    calls = [(time, start[:, None], model.settings.checks.bracket_paths, seed) for start in states.T]
    below, above, rms, worst, _ = np.transpose(spread(survey, model, calls))
    # The best policy strays from the model's by about its error, and so meets other residuals.
    if model.system.controls:
        above = above * (1 + SECOND_ORDER * (above + below) / scale)
    # Where the model stops at once, its rule earns the payoff and no more.
    earned = np.where(seen.stop, payoff, seen.value - below)
    low = np.fmin(np.fmax(earned, payoff), value) - LEAST_WIDTH * scale
    high = np.fmax(seen.value + above, value) + LEAST_WIDTH * scale
    return _Bracket(low, value, high, rms, worst)


def _policy_evaluation(
    model: Seeing, time: float, start: Array, claimed: Array, paths: int, seed: int, scale: float
) -> SimulatedValue:
    """`claimed` is the low side, the value and the high side. A run on steps four times as long measures their bias."""
    low, value, high = claimed
    steps = step_count(model, time)
    mean, error = follow_rule(model, time, start, max(paths, 2), steps, seed)
    rough, rough_error = follow_rule(model, time, start, max(paths, 2), max(steps // 4, 1), seed)
    bias = abs(mean - rough) + rough_error / 3
    allowed = STANDARD_ERRORS * error + bias
    consistent = bool(low - allowed <= mean <= high + allowed)
    return SimulatedValue(float(model.system.sign * (mean - value) / scale), error / scale, bias / scale, consistent)


def _has_an_open_control(model: Seeing, time: float, states: Array) -> bool:
    controls = model.system.controls
    return bool(controls and np.isinf(controls.limits(time, states)).any())


def check_model(
    model: Seeing, time: float, state: Mapping[str, ArrayLike] | None, paths: int | None, spread: Spread = one_by_one
) -> StateCheck:
    """At the scored points, or at `state`. `paths` is for each point's simulation; 0 skips it."""
    system = model.system
    paths = USUAL_PATHS if paths is None else paths
    seeds = model.settings.checks.seeds
    seed = seeds[0] if seeds else DEFAULT_SEED
    time, asked = where_to_check(model.scheme, time, state)
    states = model.scheme.bounds.inside(asked)
    model.covering(np.full(states.shape[1], time), states)
    found = _bracket(model, time, states, seed, spread)
    low, value, high = found.low, found.value, found.high
    warnings = []
    if rare_paths_carry_the_value(model.scheme, time, states):
        low = evaluate(system.payoff, np.full(len(value), time), states)
        warnings.append(WARNING)
    elif name := last_moments.control_that_shoots_up(model):
        warnings.append(last_moments.warning(name))
    if warnings:
        high = np.full_like(high, np.inf)
    estimates = np.nan_to_num(np.maximum(high - value, value - low) / found.scale, nan=np.inf, posinf=np.inf)
    if not warnings:
        warnings = poor_model_warning(estimates.max(), model.settings)
        if estimates.max() > RUNAWAY and _has_an_open_control(model, time, states):
            warnings.append(MAY_BE_INFINITE)
    points = []
    for i, claimed in enumerate(np.column_stack([low, value, high])):
        opinion = _policy_evaluation(model, time, states[:, [i]], claimed, paths, seed, found.scale) if paths else None
        least, own, most = as_the_user_counts(system, claimed)
        points.append(CheckedState(named_state(system, asked[:, i]), own, least, most, float(estimates[i]), opinion))
        if opinion and not opinion.consistent:
            warnings.append(
                f"the simulation fails at {system.place(asked[:, i])}: following the model does not earn the "
                "value that it claims"
            )
    return StateCheck(
        residual_rms=float(np.sqrt(np.mean(found.residual_rms**2)) / found.scale),
        residual_max=float(found.residual_max.max() / found.scale),
        error_estimate=float(estimates.max()),
        bracket_width=float((high - low).max() / found.scale),
        paths=paths,
        points=points,
        warnings=warnings,
    )
