"""What is valid in a problem, but probably not what its author meant."""

import re
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from fbr_core.basics.schema import brief, factor_caution
from fbr_core.formulas.language.spelling import skeleton
from fbr_core.formulas.language.tree import evaluate
from fbr_core.formulas.problems.keys import NAMING, FormulaKeys
from fbr_core.formulas.problems.motion import Motion

# A rate or a volatility that is at least this high was probably typed in per cent.
HIGH_RATE, HIGH_VOLATILITY = 1.0, 3.0
# A discount from here up to 1 is probably a yearly factor.
LEAST_FACTOR = 0.8
# As exp(-r*T), e^-r, 1/(1+r)^T and (1+r)^-T are.
WRITTEN_AS_A_FACTOR = re.compile(r"exp\(-|e\^\(?-|1/\(1\+|\(1\+[^()]*\)\^\(?-")


def _of_names(keys: FormulaKeys, used: set[str]) -> Iterator[str]:
    """A name that no formula uses is mostly a misspelt one, whose new value would go unnoticed."""
    for group in ("constants", "curves", "definitions"):
        if unused := ", ".join(name for name in getattr(keys, group) if name not in used):
            yield f"no formula uses the {NAMING[group]} {brief(unused)}, so its value makes no difference"
    alike = defaultdict(list)
    for name in (name for group in NAMING for name in getattr(keys, group)):
        alike[skeleton(name)].append(name)
    for names in (names for names in alike.values() if len(names) > 1):
        yield f"the names {' and '.join(names)} look alike, but are typed with different letters; rename one"


def _factor_caution(text: str, motion: Motion) -> str | None:
    """If the discount looks like a factor: it lies just below 1, is written as a factor is, or falls from 1."""
    discount, start = motion.system.discount, motion.system.start[:, None].repeat(2, axis=1)
    now, later = evaluate(discount, np.array([0.0, motion.system.before_the_end(motion.bounds.span)]), start)
    if discount.constant and LEAST_FACTOR <= now < 1:
        return factor_caution("discount", now)
    if discount.timed:
        is_factor = 0 < min(now, later) < max(now, later) and abs(max(now, later) - 1) < 1e-9
    else:
        is_factor = bool(WRITTEN_AS_A_FACTOR.match(text)) and (0 if discount.constant else LEAST_FACTOR) < now < 1
    return factor_caution("discount", None) if is_factor else None


def _of_rates(keys: FormulaKeys, motion: Motion) -> Iterator[str]:
    system, bounds = motion.system, motion.bounds
    now = float(evaluate(system.discount, 0.0, system.start[:, None])[0])
    high = []
    is_chosen = system.controls.occur_in(system.dynamics.discount)
    text = str(keys.discount).replace(" ", "").replace("**", "^")
    if not is_chosen and (caution := _factor_caution(text, motion)):
        yield caution
    elif now >= HIGH_RATE and not is_chosen:
        high.append(f"the discount is {100 * now:,.6g} %")
    states = bounds.inside(bounds.probes)
    drifts, volatilities = (
        np.median(one / np.maximum(states, 1e-100), axis=1) for one in system.motion(bounds.probe_times, states)
    )
    like_stocks = (bounds.ends[0] == 0) & np.isinf(bounds.ends[1]) & ~bounds.touching[:, 0]
    for state in system.states:  # How a controlled state moves is a matter of choice.
        own = (state.drift, *(noise.volatility for noise in state.noises))
        like_stocks[state.rows] &= not any(map(system.controls.occur_in, own))
    for what, values, least in (("drift", drifts, HIGH_RATE), ("volatility", volatilities, HIGH_VOLATILITY)):
        if like_stocks.any() and (sizes := like_stocks * np.abs(values)).max() >= least:
            high.append(f"the {what} of {system.labels[sizes.argmax()]} is {100 * values[sizes.argmax()]:,.4g} %")
    if high:
        yield f"rates are fractions, so {' and '.join(high)} a year. If you meant per cent, write 5% or 0.05 for 5"


def cautions(keys: FormulaKeys, motion: Motion) -> list[str]:
    names = motion.system.names
    misread = [f"{key}: {doubt}" for key, doubts in names.doubts.items() for doubt in doubts]
    return [*misread, *_of_names(keys, names.used), *_of_rates(keys, motion)]
