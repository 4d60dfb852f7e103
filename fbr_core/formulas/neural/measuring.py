"""Taking the form's scales from the formulas, at points drawn as for training."""

import numpy as np

from fbr_core.basics.arrays import Array, chunks
from fbr_core.basics.errors import InputError
from fbr_core.engine.jets import Carry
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


def _for_contact(form: ContactForm, places: Places, reach: tuple[Array, Array, Array]) -> Scales:
    last, count = form.system.T, form.system.count
    _require_the_payoff(form, places)
    parts = [places.take(rows) for rows in chunks(POINTS, CHUNK)]
    kink_count = len(form.base.pieces) - 1
    floors: Array = np.full(kink_count, 1e-100)
    costs, sizes, found = [], [], []
    for part in parts[: 2 * bool(kink_count)]:
        kinks = form.base.fold(*form.jets(*part, Carry.VALUE), list(floors))[1]
        noise, spread = np.array([[kink.variance.value.mean(), kink.difference.value.var() / last] for kink in kinks]).T
        floors = FLOOR_SHARE * (noise + (noise <= 0.01 * spread) * spread) / last + 1e-100
    for part in parts:
        jets, tau = form.jets(*part, Carry.MOTION)
        values = [form.base.fold(jets, tau, list(floors))[0], *map(jets.of, form.base.pieces)]
        costs.append(form.operator(jets, part.states, values)[0])
        sizes.append([np.abs(one.value) for one in values])
    (of_base, *of_pieces), level = np.hstack(costs), np.hstack(sizes)[0].mean() / last
    if not np.isfinite([of_base, *of_pieces]).all():
        raise InputError("a network needs two derivatives of the payoff's pieces, and they are not finite everywhere")
    size = max(np.quantile(np.abs(of_base), 0.9), 0.1 * np.abs(of_base).mean(), 1e-9 * level) or 1.0
    active = np.array([one.max() > 1e-11 * (size + level) for one in of_pieces]) & form.stopping_pieces
    widths = active * np.maximum(np.sqrt(np.mean(np.square(of_pieces), axis=1)), 0.02 * size)
    widths *= NARROWING_OF_MORE if active.sum() > 2 else NARROWING_OF_TWO if active.sum() == 2 else 1.0
    for part in parts:
        features = form.features(*form.jets(*part, Carry.VALUE), floors, np.where(active, widths, size))[1]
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
        [[1e-3 * size * last, 1e-3 * size, 0], of_kinks, of_costs, np.full(counts.curves, 1e-30), 1e-3 * form.deviation]
    )
    spreads = np.maximum(inputs.std(axis=1), least)
    spreads[-count:] /= SHARE_OF_FEW if count <= FEW_STATES else SHARE_OF_MANY
    return Scales(*reach, widths, floors, np.array(size), inputs.mean(axis=1), spreads)
