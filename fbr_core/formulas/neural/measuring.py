"""Taking the form's scales from the formulas, at points drawn as for training."""

import numpy as np

from fbr_core.basics.arrays import Array, chunks
from fbr_core.basics.errors import InputError
from fbr_core.engine.jets import Carry, Jet
from fbr_core.formulas.language.derivatives import Jets
from fbr_core.formulas.language.kinks import NOT_A_MAXIMUM
from fbr_core.formulas.language.tree import evaluate
from fbr_core.formulas.neural.contact import ContactForm
from fbr_core.formulas.neural.coverage import measure_coverage
from fbr_core.formulas.neural.form import Form
from fbr_core.formulas.neural.sampling import Places, draw
from fbr_core.formulas.neural.scales import Scales
from fbr_core.formulas.problems.problem import contact_inputs

POINTS, CHUNK = 4096, 512
# With several pieces to stop on, each one's term is kept narrow, so that it has died out where one stops on another.
# Among more than two, so narrow a term is harder to learn than what it saves.
NARROWING_OF_TWO, NARROWING_OF_MORE = 0.25, 0.5
FLOOR_SHARE = 0.1
# With many states, the value depends on each alone only a little, so each input is scaled down.
FEW_STATES, SHARE_OF_FEW, SHARE_OF_MANY = 3, 0.5, 0.1


def _require_the_payoff(form: ContactForm, places: Places) -> None:
    system, time = form.system, form.system.T - places.tau
    pieces = np.array([evaluate(one, time, places.states) for one in form.base.pieces])
    at_the_end = np.array([evaluate(one, system.T, places.states) for one in form.base.pieces]).max(axis=0)
    payoff, *last = (
        evaluate(one, when, places.states)
        for one, when in ((system.payoff, time), (system.payoff, system.T), (system.contract.terminal, system.T))
    )
    if not np.isfinite(pieces).all():
        raise InputError(
            "the accurate recipe needs a payoff that is the largest of some smooth formulas, and here one of them is "
            "undefined where it is not the largest, as the root is in sqrt(max(x, 0)); use the grid or the recipe quick"
        )
    misses = [at_the_end - np.max(last, axis=0)]
    misses += [pieces[form.stopping_pieces].max(axis=0) - payoff] if system.contract.has_payoff else []
    if not np.abs(misses).max() <= 1e-9 * np.abs(pieces).max():
        raise InputError(NOT_A_MAXIMUM)


def measure(form: Form) -> Scales:
    """The same for every seed."""
    random = np.random.default_rng(0)
    places = draw(form.motion, random, POINTS)
    form.system.require_finite(form.system.T - places.tau, places.states)
    reach = measure_coverage(form.problem, random, places.states)
    return _for_contact(form, places, reach) if isinstance(form, ContactForm) else _for_plain(form, places, reach)


def _for_plain(form: Form, places: Places, reach: tuple[Array, Array, Array]) -> Scales:
    """The states are scaled so that the box of their envelope is (-1, 1)."""
    system, (low, high) = form.system, reach[0][-1]
    payoff, reward = (evaluate(one, system.T - places.tau, places.states) for one in (system.paid, system.reward))
    size = payoff.std() / system.T + np.sqrt(np.mean(reward**2)) or 1.0
    middles, spreads = np.append(payoff.mean(), (low + high) / 2), np.maximum(high - low, form.deviation) / 2
    return Scales(*reach, np.ones(1), np.empty(0), np.array(size), middles, spreads)


def _motion_jets(form: ContactForm, part: Places) -> tuple[Jets, Jet, Array | None]:
    """With those of tau, and the first policy's controls."""
    controls = form.motion.first_policy(form.system.T - part.tau, part.states) if form.system.controls else None
    return *form.jets(*part, Carry.MOTION, controls), controls


def _costs(form: ContactForm, part: Places, floors: Array, trends: Array) -> Array:
    """Rows for G of the base, G of each piece, and the base."""
    jets, tau, controls = _motion_jets(form, part)
    values = [form.base.fold(jets, tau, list(floors), tuple(trends))[0], *map(jets.of, form.base.pieces)]
    return np.vstack([form.operator(jets, part.states, values, controls)[0], values[0].value])


def _trends(form: ContactForm, parts: list[Places]) -> Array:
    """Of the sums in a smooth terminal value, if a base that follows them solves the equation far better."""
    none, sums = np.empty(0), form.base.sums()
    if not (form.system.controls and sums) or len(form.base.pieces) > 1 or form.system.contract.has_payoff:
        return none
    jets = _motion_jets(form, parts[0])[0]
    trends = np.array([-jets.of(one).heat.mean() for one in sums])
    plain, ahead = (np.abs(_costs(form, parts[1], none, one)[0]).mean() for one in (none, trends))
    return trends if ahead < plain / 2 else none


def _growth(bases: Array, relative: Array) -> Array:
    return np.hypot(bases, relative[1]) / relative[0] if len(relative) else np.ones_like(bases)


def _relative(form: ContactForm, costs: Array, bases: Array) -> Array:
    """The base's usual size and its floor, if G[base] is more even in proportion to it, as with a power of wealth."""
    sizes = np.abs(bases)
    if not (form.system.controls and len(form.base.pieces) == 1 and bases.min() * bases.max() > 0):
        return np.empty(0)
    as_it_is, in_proportion = (one.std() / one.mean() for one in (np.abs(costs), np.abs(costs) / sizes))
    varies = sizes.max() > 3 * sizes.min()
    return (
        np.array([np.median(sizes), 0.01 * sizes.min()]) if varies and in_proportion < 1.1 * as_it_is else np.empty(0)
    )


def _for_contact(form: ContactForm, places: Places, reach: tuple[Array, Array, Array]) -> Scales:
    last, count = form.system.T, form.system.count
    _require_the_payoff(form, places)
    parts = [places.take(rows) for rows in chunks(POINTS, CHUNK)]
    kink_count = len(form.base.pieces) - 1
    floors: Array = np.full(kink_count, 1e-100)
    found = []
    for part in parts[: 2 * bool(kink_count)]:
        kinks = form.base.fold(*form.jets(*part, Carry.VALUE), list(floors))[1]
        noise, spread = np.array([[kink.variance.value.mean(), kink.difference.value.var() / last] for kink in kinks]).T
        floors = FLOOR_SHARE * (noise + (noise <= 0.01 * spread) * spread) / last + 1e-100
    trends = _trends(form, parts)
    costs, (bases,) = np.split(np.hstack([_costs(form, part, floors, trends) for part in parts]), [-1])
    relative = _relative(form, costs[0], bases)
    (of_base, *of_pieces), level = costs / _growth(bases, relative), np.abs(bases).mean() / last
    if not np.isfinite([of_base, *of_pieces]).all():
        raise InputError("a network needs two derivatives of the payoff's pieces, and they are not finite everywhere")
    size = max(np.quantile(np.abs(of_base), 0.9), 0.1 * np.abs(of_base).mean(), 1e-9 * level) or 1.0
    active = np.array([one.max() > 1e-11 * (size + level) for one in of_pieces]) & form.stopping_pieces
    if form.system.controls:  # The costs are those of the first policy, and a better one goes elsewhere.
        active = form.stopping_pieces
    widths = active * np.maximum(np.sqrt(np.mean(np.square(of_pieces), axis=1)), 0.02 * size)
    widths *= NARROWING_OF_MORE if active.sum() > 2 else NARROWING_OF_TWO if active.sum() == 2 else 1.0
    for part in parts:
        features = form.features(
            *form.jets(*part, Carry.VALUE), floors, np.where(active, widths, size), trends, relative
        )[1]
        found.append(np.vstack([*(one.value for one in features), form.motion.charts.place(part.states)]))
    inputs = np.hstack(found)
    # An input that hardly varies is not blown up.
    counts = contact_inputs(kink_count + 1, len(form.curves), count)
    # The pieces' distances are scaled as the kinks are.
    of_kinks, of_costs = (
        np.ones(counts.kinks + kink_count + 1),
        np.full(counts.pieces + counts.pooled - kink_count - 1, 0.2),
    )
    least = np.concatenate(
        [
            [0.1 if len(relative) else 1e-3 * size * last, 1e-3 * size, 0],
            of_kinks,
            of_costs,
            np.full(counts.curves, 1e-30),
            1e-3 * form.deviation,
        ]
    )
    spreads = np.maximum(inputs.std(axis=1), least)
    spreads[-count:] /= SHARE_OF_FEW if count <= FEW_STATES else SHARE_OF_MANY
    return Scales(*reach, widths, floors, np.array(size), inputs.mean(axis=1), spreads, relative, trends)
