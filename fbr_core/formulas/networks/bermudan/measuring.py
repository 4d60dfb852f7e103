"""Taking the scales of a model on fixed dates from the formulas, at points along paths."""

from itertools import pairwise

import numpy as np

from fbr_core.basics.arrays import Array
from fbr_core.engine.jets import Carry
from fbr_core.formulas.language.tree import Node, evaluate
from fbr_core.formulas.model.system import System
from fbr_core.formulas.networks.bermudan.inputs import BermudanScales, Inputs
from fbr_core.formulas.networks.bermudan.periods import Period
from fbr_core.formulas.networks.shared.coverage import measure_coverage
from fbr_core.formulas.networks.shared.sampling import WIDENING, draw, starts
from fbr_core.formulas.problem import SHOWN_STATES, FormulaProblem
from fbr_core.formulas.simulation.scheme import Scheme
from fbr_core.formulas.simulation.simulator import Simulator

POINTS, FEW_POINTS, TIMES = 4096, 256, 8
# With many states, the value depends on each alone only a little, so each input is scaled down.
FEW_STATES, SHARE_OF_FEW, SHARE_OF_MANY = 3, 0.7, 0.5


def _line(x: Array, y: Array) -> Array:
    """The least-squares line: its value at 0, and its slope. Digits that are only rounding are dropped."""
    slope = np.mean((x - x.mean()) * y) / x.var() if x.std() > 1e-9 * np.abs(x).max() else 0.0
    at_zero = y.mean() - slope * x.mean()
    return np.array([float(f"{one:.8g}") for one in (at_zero * (abs(at_zero) > 1e-9 * np.abs(y).max()), slope)])


def _motion_of(system: System, nodes: list[Node], time: Array, states: Array) -> tuple[Array, Array, Array]:
    """Of each formula: its value, its noise from each source of risk, and its trend."""
    jets = system.jets(time, states, Carry.MOTION)
    found = [jets.of(node) + jets.zero for node in nodes]
    values, slopes, pdes = (np.nan_to_num([one.parts()[i] for one in found]) for i in range(3))
    return values, 2**0.5 * slopes, -pdes


def _maxima(inputs: Inputs, system: System, time: Array, states: Array) -> tuple[Array, Array, list[Array]]:
    """The scales' noises and prospects, and for each pair its noise and trend at each point."""
    noises, prospects, of_pairs, points = [], [], [], np.arange(len(time))
    for node, terms in inputs.outline.terms.items():
        values, shocks, trends = _motion_of(system, terms, time, states)
        first, second = np.argsort(-values, axis=0)[[0, min(1, len(terms) - 1)]]
        noise = np.linalg.norm(shocks[first, :, points] - shocks[second, :, points], axis=1)
        lead = values[first, points] - values[second, points]
        # A state that only events move has no noise of its own, and yet it spreads.
        typical = max(np.median(noise), 0.5 * np.median(lead) / system.T**0.5, 0.1 * noise.mean()) or 1.0
        at_zero, rise = _line(values[first, points], noise) if np.median(noise) == typical else (typical, 0.0)
        noises.append([at_zero, rise, 0.25 * typical])
        if node in inputs.outline.pairs:
            of_pairs += [noise, trends[0] - trends[1]]
        if node in inputs.outline.large:
            own_noises = np.linalg.norm(shocks, axis=1)
            prospects += [[*_line(x, a), *_line(x, b)] for x, a, b in zip(values, own_noises, trends, strict=True)]
    return np.reshape(noises, (-1, 3)), np.reshape(prospects, (-1, 4)).T, of_pairs


def _mixtures(system: System, places: Array, telling: list[Array]) -> Array:
    """Of many states: those that stand alone, each vector's mean, and the mixtures that best explain `telling`."""
    count = system.continuous
    if count <= SHOWN_STATES:
        return np.eye(count)
    spreads = places.std(axis=1) + 1e-300
    centred = (places - places.mean(axis=1, keepdims=True)) / spreads[:, None]
    explaining = [
        np.linalg.lstsq(centred.T, one - one.mean(), rcond=1e-6)[0] / spreads for one in telling if np.ptp(one)
    ]
    named = sorted((one for one in system.states if one.rows.start < count), key=lambda one: one.leaf.size)
    means = [np.isin(np.arange(count), np.arange(count)[one.rows]) / spreads for one in named]
    rows = [*means[: SHOWN_STATES // 2], *explaining, *means[SHOWN_STATES // 2 :]][:SHOWN_STATES]
    return np.vstack([*rows, np.zeros((SHOWN_STATES - len(rows), count))])


def exact_periods(problem: FormulaProblem, random: np.random.Generator) -> Array:
    """For each period, 1 if a single step crosses it exactly."""
    scheme, exact = problem.scheme, []
    simulator = Simulator(scheme, 0.0, starts(scheme, random, FEW_POINTS), random, wider=1.5 * WIDENING)
    for start, end in pairwise(problem.dates().tolist()):
        exact.append(Period(scheme, start, end, exact=True).takes_one_step(simulator.states))
        simulator.walk(end, scheme.step_count(end - start, 1, 1, 8))
    return np.array(exact, dtype=float)


def _spreads(seen: Array, in_widths: slice, shown_states: int, states: int) -> Array:
    """Of each input. A constant one gets a spread so large that the network sees 0."""
    spreads = seen.std(axis=1)
    spreads = np.where(spreads > 1e-9 * np.abs(seen.mean(axis=1)), spreads, np.inf)
    # Inputs that are measured in widths have their own unit, and one that hardly varies is not blown up.
    spreads[in_widths] = np.maximum(spreads[in_widths], 0.5)
    spreads[-shown_states:] /= SHARE_OF_FEW if states <= FEW_STATES else SHARE_OF_MANY
    return np.minimum(spreads, 1e300)


def _typical_size(scheme: Scheme, random: np.random.Generator) -> float:
    """Of how the gain of never stopping varies from path to path; or of the gain itself, if it does not vary."""
    last = scheme.system.T
    simulator = Simulator(scheme, 0.0, starts(scheme, random, POINTS), random, accounts=True)
    simulator.walk(last, scheme.step_count(last, 2, 1, 16))
    gains, system = simulator.final_gain(), scheme.system
    for one in system.transitions.actions:
        gains = gains + np.nan_to_num(evaluate(one.typical(one.pay), last, simulator.states))
    return float(np.abs(gains - np.median(gains)).mean() or np.abs(gains).mean() or 1.0)


def measure(problem: FormulaProblem) -> BermudanScales:
    """The same for every seed."""
    scheme, system = problem.scheme, problem.scheme.system
    random = np.random.default_rng(0)
    inputs = Inputs(problem)
    times = system.T * (np.arange(TIMES) + 0.5) / TIMES
    time = times.repeat(POINTS // TIMES)
    states = draw(scheme, random, POINTS, system.T - time).states
    system.require_finite(time, states)
    some = slice(None, None, max(system.count // 25, 1))
    noises, prospects, telling = _maxima(inputs, system, time[some], states[:, some])
    telling += [evaluate(one, time[some], states[:, some]) for one in (system.discount, system.reward)]
    places = scheme.charts.place(states)[: system.continuous]
    mixtures = _mixtures(system, places[:, some], telling)
    raw = np.hstack([inputs.raw(noises, prospects, now, states[:, time == now])[1] for now in times.tolist()])
    seen = np.vstack([raw, mixtures @ places])
    in_widths = slice(1 + len(inputs.outline.sums), len(raw))
    size = _typical_size(scheme, random)
    return BermudanScales(
        *measure_coverage(problem, random, states),
        noises=noises,
        prospects=prospects,
        mixtures=mixtures,
        size=np.array(size),
        middles=seen.mean(axis=1),
        spreads=_spreads(seen, in_widths, len(mixtures), system.continuous),
        exact=exact_periods(problem, random),
    )
