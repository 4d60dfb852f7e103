"""Taking the form's scales from the formulas, at points drawn as for training."""

import numpy as np

from fbr_core.basics.arrays import Array, chunks
from fbr_core.basics.errors import InputError
from fbr_core.engine.jets import Carry, Jet
from fbr_core.formulas.language.derivatives import Jets
from fbr_core.formulas.language.kinks import NOT_A_MAXIMUM
from fbr_core.formulas.language.tree import evaluate
from fbr_core.formulas.networks.continuous.contact import ContactForm
from fbr_core.formulas.networks.continuous.form import Ansatz
from fbr_core.formulas.networks.continuous.scales import Scales
from fbr_core.formulas.networks.shared.coverage import measure_coverage
from fbr_core.formulas.networks.shared.sampling import StatePlaces, draw
from fbr_core.formulas.problem import contact_inputs

POINTS, CHUNK = 4096, 512
# With several pieces to stop on, each one's term is kept narrow, so that it has died out where one stops on another.
# Among more than two, so narrow a term is harder to learn than what it saves.
NARROWING_OF_TWO, NARROWING_OF_MORE = 0.25, 0.5
FLOOR_SHARE = 0.1
# With many states, the value depends on each alone only a little, so each input is scaled down.
FEW_STATES, SHARE_OF_FEW, SHARE_OF_MANY = 3, 0.5, 0.1
# A piece on which waiting costs less than this share of the usual size is never one to stop on.
NO_COST = 1e-11


def _require_the_payoff(form: ContactForm, places: StatePlaces) -> None:
    """The pieces must be finite, and their largest must be what is paid: before T, and at T."""
    system, states = form.system, places.states
    time = system.T - places.tau
    pieces = np.array([evaluate(one, time, states) for one in form.base.pieces])
    if not np.isfinite(pieces).all():
        raise InputError(
            "the accurate recipe needs a payoff that is the largest of some smooth formulas, and here one of them is "
            "undefined where it is not the largest, as the root is in sqrt(max(x, 0)); use the grid or the recipe quick"
        )
    pieces_at_the_end = [evaluate(one, system.T, states) for one in form.base.pieces]
    paid_at_the_end = [evaluate(one, system.T, states) for one in (system.payoff, system.terminal)]
    misses = [np.max(pieces_at_the_end, axis=0) - np.max(paid_at_the_end, axis=0)]
    if system.can_stop:
        misses.append(pieces[form.stopping_pieces].max(axis=0) - evaluate(system.payoff, time, states))
    if not np.abs(misses).max() <= 1e-9 * np.abs(pieces).max():
        raise InputError(NOT_A_MAXIMUM)


def measure(form: Ansatz) -> Scales:
    """The same for every seed."""
    random = np.random.default_rng(0)
    places = draw(form.scheme, random, POINTS)
    form.system.require_finite(form.system.T - places.tau, places.states)
    envelope = measure_coverage(form.problem, random, places.states)
    return _for_contact(form, places, envelope) if isinstance(form, ContactForm) else _for_plain(form, places, envelope)


def _for_plain(form: Ansatz, places: StatePlaces, envelope: tuple[Array, Array, Array]) -> Scales:
    """The states are scaled so that the box of their envelope is (-1, 1)."""
    system, (low, high) = form.system, envelope[0][-1]
    payoff, reward = (evaluate(one, system.T - places.tau, places.states) for one in (system.paid, system.reward))
    size = payoff.std() / system.T + np.sqrt(np.mean(reward**2)) or 1.0
    middles, spreads = np.append(payoff.mean(), (low + high) / 2), np.maximum(high - low, form.deviation) / 2
    return Scales(*envelope, np.ones(1), np.empty(0), np.array(size), middles, spreads)


def _motion_jets(form: ContactForm, part: StatePlaces) -> tuple[Jets, Jet, Array | None]:
    """With those of tau, and the first policy's controls."""
    controls = form.scheme.initial_policy(form.system.T - part.tau, part.states) if form.system.controls else None
    return *form.jets(*part, Carry.MOTION, controls), controls


def _costs(form: ContactForm, part: StatePlaces, floors: Array, trends: Array) -> Array:
    """Rows for G of the base, G of each piece, and the base."""
    jets, tau, controls = _motion_jets(form, part)
    values = [form.base.fold(jets, tau, list(floors), tuple(trends))[0], *map(jets.of, form.base.pieces)]
    return np.vstack([form.operator(jets, part.states, values, controls)[0], values[0].value])


def _floors(form: ContactForm, parts: list[StatePlaces]) -> Array:
    """For each kink: a share of its usual variance, or of how far it spreads if it has next to no noise of its own."""
    last = form.system.T
    floors: Array = np.full(len(form.base.pieces) - 1, 1e-100)
    if not len(floors):
        return floors
    # A kink's variance depends on the floors of those before it, so the first result is refined once.
    for part in parts[:2]:
        kinks = form.base.fold(*form.jets(*part, Carry.VALUE), list(floors))[1]
        noise = np.array([kink.variance.value.mean() for kink in kinks])
        spread = np.array([kink.difference.value.var() / last for kink in kinks])
        floors = FLOOR_SHARE * np.where(noise <= 0.01 * spread, noise + spread, noise) / last + 1e-100
    return floors


def _trends(form: ContactForm, parts: list[StatePlaces]) -> Array:
    """Of the sums in a smooth terminal value, if a base that follows them solves the equation far better."""
    none = np.empty(0)
    sums = form.base.sums()
    if not (form.system.controls and sums) or len(form.base.pieces) > 1 or form.system.can_stop:
        return none
    jets = _motion_jets(form, parts[0])[0]
    trends = np.array([-jets.of(one).pde.mean() for one in sums])
    plain, ahead = (np.abs(_costs(form, parts[1], none, one)[0]).mean() for one in (none, trends))
    return trends if ahead < plain / 2 else none


def _relative(form: ContactForm, costs: Array, bases: Array) -> Array:
    """The base's usual size and its floor, if G[base] is more even in proportion to it, as with a power of wealth."""
    keeps_its_sign = bases.min() * bases.max() > 0
    if not (form.system.controls and len(form.base.pieces) == 1 and keeps_its_sign):
        return np.empty(0)
    sizes = np.abs(bases)
    as_it_is, in_proportion = (one.std() / one.mean() for one in (np.abs(costs), np.abs(costs) / sizes))
    if sizes.max() > 3 * sizes.min() and in_proportion < 1.1 * as_it_is:
        return np.array([np.median(sizes), 0.01 * sizes.min()])
    return np.empty(0)


def _widths(form: ContactForm, costs: Array, size: float, level: float) -> Array:
    """For each piece, from what waiting costs on it. It is 0 for a piece on which one never stops."""
    active = form.stopping_pieces
    # With controls the costs are those of the first policy, and a better one goes elsewhere.
    if not form.system.controls:
        active = active & (costs.max(axis=1) > NO_COST * (size + level))
    widths = active * np.maximum(np.sqrt(np.mean(np.square(costs), axis=1)), 0.02 * size)
    if active.sum() > 2:
        return widths * NARROWING_OF_MORE
    return widths * NARROWING_OF_TWO if active.sum() == 2 else widths


def _least_spreads(form: ContactForm, size: float, is_relative: bool) -> Array:
    """For each input, so that one that hardly varies is not blown up."""
    pieces = len(form.base.pieces)
    counts = contact_inputs(pieces, len(form.curves), form.system.count)
    base = 0.1 if is_relative else 1e-3 * size * form.system.T
    base_reward_and_time = [base, 1e-3 * size, 0]
    kinks_and_distances = np.ones(counts.kinks + pieces)
    costs_and_pooled = np.full(pieces + counts.pooled, 0.2)
    curves = np.full(counts.curves, 1e-30)
    return np.concatenate([base_reward_and_time, kinks_and_distances, costs_and_pooled, curves, 1e-3 * form.deviation])


def _for_contact(form: ContactForm, places: StatePlaces, envelope: tuple[Array, Array, Array]) -> Scales:
    _require_the_payoff(form, places)
    parts = [places.take(rows) for rows in chunks(POINTS, CHUNK)]
    floors = _floors(form, parts)
    trends = _trends(form, parts)
    rows = np.hstack([_costs(form, part, floors, trends) for part in parts])
    costs, bases = rows[:-1], rows[-1]
    relative = _relative(form, costs[0], bases)
    if len(relative):
        usual, floor = relative
        costs = costs / (np.hypot(bases, floor) / usual)
    if not np.isfinite(costs).all():
        raise InputError("a network needs two derivatives of the payoff's pieces, and they are not finite everywhere")
    of_base, of_pieces = np.abs(costs[0]), costs[1:]
    level = np.abs(bases).mean() / form.system.T
    size = max(np.quantile(of_base, 0.9), 0.1 * of_base.mean(), 1e-9 * level) or 1.0
    widths = _widths(form, of_pieces, size, level)

    def inputs_at(part: StatePlaces) -> Array:
        jets, tau = form.jets(*part, Carry.VALUE)
        features = form.features(jets, tau, floors, np.where(widths > 0, widths, size), trends, relative)[1]
        return np.vstack([*(one.value for one in features), form.scheme.charts.place(part.states)])

    inputs = np.hstack([inputs_at(part) for part in parts])
    spreads = np.maximum(inputs.std(axis=1), _least_spreads(form, size, len(relative) > 0))
    count = form.system.count
    spreads[-count:] /= SHARE_OF_FEW if count <= FEW_STATES else SHARE_OF_MANY
    return Scales(*envelope, widths, floors, np.array(size), inputs.mean(axis=1), spreads, relative, trends)
