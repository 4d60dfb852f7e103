"""Everything that can be said about a model without a reference, and plain warnings from it."""

from collections.abc import Mapping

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
from fbr_core.formulas.answers.checked import CheckedState, StateCheck, as_the_user_counts, named_state, where_to_check
from fbr_core.formulas.language.tree import evaluate
from fbr_core.formulas.neural.bracket import survey
from fbr_core.formulas.neural.model import Seeing
from fbr_core.formulas.neural.rare_paths import WARNING, rare_paths_carry_the_value
from fbr_core.formulas.neural.second_opinion import follow_rule, step_count

# Rounding, as a share of the value.
LEAST_WIDTH = 1e-12
# An error above this may come from a value that training chases without end.
RUNAWAY = 0.02
SECOND_ORDER = 4.0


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


def check_model(
    model: Seeing, time: float, state: Mapping[str, ArrayLike] | None, paths: int | None, spread: Spread = one_by_one
) -> StateCheck:
    """At the scored points, or at `state`. `paths` is for each point's second opinion; 0 skips it."""
    system, options, paths = model.system, model.settings.checks, USUAL_PATHS if paths is None else paths
    time, asked = where_to_check(model.motion, time, state)
    seed = options.seeds[0] if options.seeds else DEFAULT_SEED
    states, now = model.motion.bounds.inside(asked), np.full(asked.shape[1], time)
    model.covering(now, states)
    seen, payoff = model.see(now, states, Carry.VALUE), evaluate(system.payoff, now, states)
    value = np.where(seen.stop, payoff, np.maximum(seen.value, payoff))
    scale, starts = float(np.abs(value).mean()) or 1.0, np.split(states, len(now), axis=1)
    below, above, rms, worst, _ = np.array(
        spread(survey, model, [(time, one, options.bracket_paths, seed) for one in starts])
    ).T
    if system.controls:  # The best policy strays from the model's by about its error, and so meets other residuals.
        above = above * (1 + SECOND_ORDER * (above + below) / scale)
    # Where the model stops at once, its rule earns the payoff and no more.
    low = np.fmin(np.fmax(np.where(seen.stop, payoff, seen.value - below), payoff), value) - LEAST_WIDTH * scale
    high = np.fmax(seen.value + above, value) + LEAST_WIDTH * scale
    if unbounded := rare_paths_carry_the_value(model.motion, time, states):
        low, high = payoff, np.full_like(high, np.inf)
    estimates = np.nan_to_num(np.maximum(high - value, value - low) / scale, nan=np.inf, posinf=np.inf)
    points, warnings = [], [WARNING] if unbounded else poor_model_warning(estimates.max(), model.settings)
    if estimates.max() > RUNAWAY and system.controls and np.isinf(system.controls.limits(now, states)).any():
        warnings.append(
            "a control has no limit, so the value may even be infinite; see if limits on it change the value"
        )
    for i, claimed in enumerate(np.column_stack([low, value, high])):
        opinion = _second_opinion(model, time, starts[i], claimed, paths, seed, scale) if paths else None
        least, own, most = as_the_user_counts(system, claimed)
        named = named_state(system, asked[:, i])
        points.append(CheckedState(named, own, least, most, float(estimates[i]), opinion))
        if opinion and not opinion.consistent:
            warnings.append(
                f"the second opinion fails at {system.place(asked[:, i])}: following the model does not earn the "
                "value that it claims"
            )
    residuals = float(np.sqrt(np.mean(rms**2)) / scale), float(worst.max() / scale)
    return StateCheck(*residuals, float(estimates.max()), float((high - low).max() / scale), paths, points, warnings)
