"""What is valid in a problem, but probably not what its author meant."""

import re
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from fbr_core.basics.schema import brief, factor_caution
from fbr_core.formulas.language.curves import Curve
from fbr_core.formulas.language.spelling import skeleton
from fbr_core.formulas.language.tree import TIME, Node, evaluate
from fbr_core.formulas.model.keys import NAMING, FormulaKeys
from fbr_core.formulas.model.outcomes import Outcomes

# A rate or a volatility that is at least this high was probably typed in per cent.
HIGH_RATE, HIGH_VOLATILITY = 1.0, 3.0
# A discount from here up to 1 is probably a yearly factor.
LEAST_FACTOR = 0.8
# As exp(-r*T), e^-r, 1/(1+r)^T and (1+r)^-T are.
WRITTEN_AS_A_FACTOR = re.compile(r"exp\(-|e\^\(?-|1/\(1\+|\(1\+[^()]*\)\^\(?-")


def _of_names(keys: FormulaKeys, used: set[str]) -> Iterator[str]:
    """A name that no formula uses is mostly a misspelt one, whose new value would go unnoticed."""
    for group in ("constants", "curves", "definitions"):
        unused = [name for name in getattr(keys, group) if name not in used]
        if len(unused) == 1:
            yield f"no formula uses the {NAMING[group]} {brief(unused[0])}, so its value makes no difference"
        elif unused:
            yield f"no formula uses the {group} {brief(', '.join(unused))}, so their values make no difference"
    alike = defaultdict(list)
    for name in (name for group in NAMING for name in getattr(keys, group)):
        alike[skeleton(name)].append(name)
    for names in (names for names in alike.values() if len(names) > 1):
        yield f"the names {' and '.join(names)} look alike, but are typed with different letters; rename one"


def _factor_caution(text: str, model: Outcomes) -> str | None:
    """If the discount looks like a factor: it lies just below 1, is written as a factor is, or falls from near 1."""
    discount, start = model.system.discount, model.system.start[:, None].repeat(2, axis=1)
    now, later = evaluate(discount, np.array([0.0, model.system.before_the_end(model.bounds.span)]), start)
    if discount.constant and LEAST_FACTOR <= now < 1:
        return factor_caution("discount", now)
    if discount.timed:
        is_factor = 0 < min(now, later) < max(now, later) and abs(max(now, later) - 1) < 1e-9
        is_factor |= 0 < later <= now <= 1 and now >= (0.9 if later < now else LEAST_FACTOR)
    else:
        is_factor = bool(WRITTEN_AS_A_FACTOR.match(text)) and (0 if discount.constant else LEAST_FACTOR) < now < 1
    return factor_caution("discount", None) if is_factor else None


def _of_rates(keys: FormulaKeys, model: Outcomes) -> Iterator[str]:
    system, bounds = model.system, model.bounds
    times = system.before_the_end(np.linspace(0, bounds.span, 9))
    now = float(np.median(evaluate(system.discount, times, system.start[:, None].repeat(len(times), axis=1))))
    high = []
    is_chosen = system.controls.occur_in(system.dynamics.discount)
    text = str(keys.discount).replace(" ", "").replace("**", "^")
    if not is_chosen and (caution := _factor_caution(text, model)):
        yield caution
    elif now >= HIGH_RATE and not is_chosen:
        high.append(f"the discount is {100 * now:,.6g} %")
    states = bounds.inside(bounds.probes)
    drifts, volatilities = (
        np.median(one / np.maximum(states, 1e-100), axis=1) for one in system.coefficients(bounds.probe_times, states)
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


def _of_a_curve(name: str, lookups: list[Node], model: Outcomes) -> Iterator[str]:
    """A table that is read only beyond its ends has its places in other units, or its arguments the wrong way round."""
    time, states = model.bounds.sweep()
    time = np.append(np.linspace(0, model.bounds.span, len(time)), time)
    states = np.hstack([model.bounds.inside(model.bounds.probes), states])
    curve: Curve = lookups[0].value
    for axis, places in enumerate(curve.places):
        asked = np.concatenate([evaluate(one.args[axis], time, states).ravel() for one in lookups])
        low, high = np.nanmin(asked), np.nanmax(asked)
        is_time = all(one.args[axis] is TIME for one in lookups)
        in_days = is_time and len(places) > 1 and places[places > 0].min(initial=0) >= max(7, 4 * high)
        if in_days or (
            len(places) > 1 and not (is_time and high <= places[0] < 7) and (high < places[0] or low > places[-1])
        ):
            advice = "give them in years, and not in days" if in_days else "check their unit, and the arguments' order"
            yield (
                f"curves.{name}: it is looked up from {low:.4g} to {high:.4g}, but its places run from "
                f"{places[0]:g} to {places[-1]:g}, so only its edge is used; {advice}"
            )


def _of_curves(model: Outcomes) -> Iterator[str]:
    lookups = [one for formula in model.system.formulas for one in formula.node.order if one.op == "curve"]
    for name, curve in model.system.names.curves.items():
        if own := [one for one in lookups if one.value is curve]:
            yield from _of_a_curve(name, own, model)


def _of_transitions(model: Outcomes) -> Iterator[str]:
    system = model.system
    schedules = [one.trigger.schedule for one in system.transitions.events]
    schedules += [one.trigger.schedule for one in system.transitions.choices]
    yield from filter(None, (one.doubt for one in schedules))
    if not model.at_barriers(0.0, system.start[:, None]).alive[0]:
        yield f"the start, {system.place(system.start)}, is on or beyond a barrier, so the value is what that pays"


def cautions(keys: FormulaKeys, model: Outcomes) -> list[str]:
    names = model.system.names
    misread = [f"{key}: {doubt}" for key, doubts in names.doubts.items() for doubt in doubts]
    found = [*_of_names(keys, names.used), *_of_rates(keys, model), *_of_curves(model), *_of_transitions(model)]
    return [*misread, *found]
