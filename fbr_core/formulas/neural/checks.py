"""Everything that can be said about a model without a reference, and plain warnings from it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fbr_core.basics.arrays import Array
from fbr_core.basics.errors import InputError
from fbr_core.engine.bracket import (
    DEFAULT_SEED,
    STANDARD_ERRORS,
    SimulatedValue,
    Spread,
    one_by_one,
    poor_model_warning,
)
from fbr_core.engine.jets import Carry
from fbr_core.formulas.answers.points import by_name, read_query, read_times, scored_states
from fbr_core.formulas.language.tree import evaluate
from fbr_core.formulas.neural.bracket import survey
from fbr_core.formulas.neural.model import Seeing
from fbr_core.formulas.neural.rare_paths import WARNING, rare_paths_carry_the_value
from fbr_core.formulas.neural.second_opinion import follow_rule, step_count

# Rounding, as a share of the value.
LEAST_WIDTH = 1e-12


@dataclass(frozen=True)
class CheckedState:
    """The true value should lie from `value_low` to `value_high`. `control_check` is the second opinion."""

    state: dict[str, Any]
    value: float
    value_low: float
    value_high: float
    error_estimate: float
    control_check: SimulatedValue | None


@dataclass(frozen=True)
class StateCheck:
    """Errors, widths and residuals are relative to the mean size of the points' values.

    `error_estimate` and `bracket_width` are the largest over the points. A model to trust has no `warnings`.
    """

    residual_rms: float
    residual_max: float
    error_estimate: float
    bracket_width: float
    paths: int
    points: list[CheckedState]
    warnings: list[str]


def _second_opinion(
    model: Seeing, time: float, start: Array, claimed: Array, paths: int, seed: int, scale: float
) -> SimulatedValue:
    """`claimed` is the low side, the value and the high side. A run on steps four times as long measures their bias."""
    steps, (low, value, high) = step_count(model, time), claimed
    (mean, error), (rough, rough_error) = (
        follow_rule(model, time, start, max(paths, 2), count, seed) for count in (steps, max(steps // 4, 1))
    )
    bias = abs(mean - rough) + rough_error / 3
    allowed = STANDARD_ERRORS * error + bias
    consistent = bool(low - allowed <= mean <= high + allowed)
    return SimulatedValue(float(model.system.sign * (mean - value) / scale), error / scale, bias / scale, consistent)


def _states_to_check(model: Seeing, time: float, state: Mapping[str, ArrayLike] | None) -> Array:
    states = scored_states(model.system) if state is None else read_query(model.motion, time, state).states
    if not states.size:
        raise InputError("there is no state to check")
    model.covering(np.full(states.shape[1], time), model.motion.bounds.inside(states))
    return states


def check_model(
    model: Seeing, time: float, state: Mapping[str, ArrayLike] | None, paths: int, spread: Spread = one_by_one
) -> StateCheck:
    """At the scored points, or at `state`. `paths` is for each point's second opinion; 0 skips it."""
    system, options, time = model.system, model.settings.checks, float(read_times(model.motion, time))
    if time == system.T:
        raise InputError(f"at the last date, T = {time:g}, one stops, so there is nothing to check")
    asked, seed = _states_to_check(model, time, state), options.seeds[0] if options.seeds else DEFAULT_SEED
    states, now = model.motion.bounds.inside(asked), np.full(asked.shape[1], time)
    seen, payoff = model.see(now, states, Carry.VALUE), evaluate(system.payoff, now, states)
    value = np.where(seen.stop, payoff, np.maximum(seen.value, payoff))
    scale, starts = float(np.abs(value).mean()) or 1.0, np.split(states, len(now), axis=1)
    below, above, rms, worst, _ = np.array(
        spread(survey, model, [(time, one, options.bracket_paths, seed) for one in starts])
    ).T
    # Where the model stops at once, its rule earns the payoff and no more.
    low = np.fmin(np.fmax(np.where(seen.stop, payoff, seen.value - below), payoff), value) - LEAST_WIDTH * scale
    high = np.fmax(seen.value + above, value) + LEAST_WIDTH * scale
    if unbounded := rare_paths_carry_the_value(model.motion, time, states):
        low, high = payoff, np.full_like(high, np.inf)
    estimates = np.nan_to_num(np.maximum(high - value, value - low) / scale, nan=np.inf, posinf=np.inf)
    points, warnings = [], [WARNING] if unbounded else poor_model_warning(estimates.max(), model.settings)
    for i, claimed in enumerate(np.column_stack([low, value, high])):
        opinion = _second_opinion(model, time, starts[i], claimed, paths, seed, scale) if paths else None
        least, own, most = (system.sign * claimed[:: int(system.sign)]).tolist()
        named = {name: one.tolist() for name, one in by_name(system, asked[:, [i]], ()).items()}
        points.append(CheckedState(named, own, least, most, float(estimates[i]), opinion))
        if opinion and not opinion.consistent:
            warnings.append(
                f"the second opinion fails at {system.place(asked[:, i])}: following the model does not earn the "
                "value that it claims"
            )
    residuals = float(np.sqrt(np.mean(rms**2)) / scale), float(worst.max() / scale)
    return StateCheck(*residuals, float(estimates.max()), float((high - low).max() / scale), paths, points, warnings)
