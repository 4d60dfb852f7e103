"""The *initial policy*: the controls that paths follow until better ones are known. It is chosen by simulation."""

from functools import partial
from itertools import product

import numpy as np

from fbr_core.basics.arrays import Array
from fbr_core.formulas.language.features import has_features
from fbr_core.formulas.language.tree import TIME, number
from fbr_core.formulas.model.controls import Controls, Policy
from fbr_core.formulas.model.money import all_money, beats_its_tangent
from fbr_core.formulas.simulation.scheme import Scheme
from fbr_core.formulas.simulation.simulator import Simulator

PATHS, STEPS = 384, 16
# The weight of the reward changes by this factor, at most so often.
FACTOR, MOST_CHANGES = 4.0, 12
MOST_DAMPINGS = 8
# Strong controls lie these shares of the way from the neutral ones to their limits.
BOLDNESS = (0.25, 0.5, 1.0)
# The slope towards a far state is taken over this share of the way.
FIRST_STRIDE = 1e-4


def _gains(scheme: Scheme, policy: Policy) -> Array:
    return _gains_and_ends(scheme, policy)[0]


def _gains_and_ends(scheme: Scheme, policy: Policy) -> tuple[Array, Array]:
    """Of never stopping under this policy, on the same paths for every policy; and the states in which they end."""
    system, random = scheme.system, np.random.default_rng(0)
    low, high = system.hull[..., None]
    starts = scheme.bounds.inside(low + (high - low) * random.random((system.count, PATHS)))
    simulator = Simulator(scheme, 0.0, starts, random, accounts=True, policy=policy)
    simulator.walk(scheme.bounds.span, STEPS)
    return np.nan_to_num(
        simulator.gain() if system.perpetual else simulator.final_gain(), nan=-np.inf
    ), simulator.states


def _earns_far_more(gains: Array, others: Array) -> bool:
    return bool(np.median(gains - others) > 0.5 * np.median(np.abs(others)))


def _earns_more_on_average(gains: Array, others: Array) -> bool:
    lead = gains - others
    return bool(lead.mean() > 3 * lead.std() / PATHS**0.5)


def _earns_clearly_more(gains: Array, others: Array) -> bool:
    return _earns_more_on_average(gains, others) or _earns_far_more(gains, others)


def _looking_ahead(scheme: Scheme, weight: float) -> Policy:
    """The best controls if the value were what one gets at T, plus `weight` times today's reward for the time left."""
    system = scheme.system
    left = number(scheme.bounds.span) if system.perpetual else -TIME + system.T
    return partial(
        scheme.hamiltonian.best_for, system.at_the_end + left * system.controls.at_neutral(system.reward) * weight
    )


def _best_look_ahead(scheme: Scheme) -> tuple[Policy, Array]:
    """With its gains. The weight rises from 1 for as long as that helps, or else it falls."""
    weight = 1.0
    gains = _gains(scheme, _looking_ahead(scheme, weight))
    for factor in (FACTOR, 1 / FACTOR):
        for _ in range(MOST_CHANGES):
            rival = _gains(scheme, _looking_ahead(scheme, weight * factor))
            if not np.median(rival) > np.median(gains):
                break
            weight *= factor
            gains = rival
        if weight != 1:
            break
    return _looking_ahead(scheme, weight), gains


def _towards_an_extreme(controls: Controls, side: int, share: float, time: Array, states: Array) -> Array:
    neutral = controls.neutral(time, states)
    return neutral + share * (controls.extremes(time, states)[side] - neutral)


def _damped(scheme: Scheme, share: float, time: Array, states: Array) -> Array:
    neutral = scheme.system.controls.neutral(time, states)
    return neutral + share * (scheme.hamiltonian.short_sighted(time, states) - neutral)


def _best_damped(scheme: Scheme) -> tuple[Policy, Array]:
    """With its gains. The short-sighted policy may point the right way, and only be far too strong."""
    policies = [partial(_damped, scheme, FACTOR**-times) for times in range(1, MOST_DAMPINGS + 1)]
    return max(((one, _gains(scheme, one)) for one in policies), key=lambda pair: np.median(pair[1]))


def _towards_a_tail_payoff(scheme: Scheme) -> Scheme:
    """Nothing near the paths hints at a sum that only a strong control reaches, so steady strong ones are tried.

    One is taken if it leads to such a sum where the initial policy never goes, and earns more on average.
    """
    gains, ends = _gains_and_ends(scheme, scheme.initial_policy)
    for side, share in product((0, 1), BOLDNESS):
        bold = partial(_towards_an_extreme, scheme.system.controls, side, share)
        its_gains, its_ends = _gains_and_ends(scheme, bold)
        usual, reached = np.median(ends, axis=1), np.median(its_ends, axis=1)
        goes_elsewhere = ((reached < ends.min(axis=1)) | (reached > ends.max(axis=1))).any()
        on_the_way = usual[:, None] + np.outer(reached - usual, [0, FIRST_STRIDE, 1])
        if goes_elsewhere and beats_its_tangent(scheme.system, on_the_way) and _earns_more_on_average(its_gains, gains):
            scheme = scheme.following(bold, looks_ahead=True)
            gains = its_gains
    return scheme


@np.errstate(all="ignore")
def with_an_initial_policy(scheme: Scheme) -> Scheme:
    """The short-sighted one, unless keeping the controls neutral clearly earns more.

    Neither heeds the reward that is still to come: a saver would spend everything within a year or two. So one that
    looks ahead is taken if it earns far more than they do.
    """
    system = scheme.system
    gains = _gains(scheme, scheme.initial_policy)
    neutral = _gains(scheme, system.controls.neutral)
    if _earns_clearly_more(neutral, gains):
        scheme = scheme.following(system.controls.neutral, looks_ahead=False)
        gains = neutral
        if np.isinf(system.controls.limits(0.0, system.start[:, None])).any() and not scheme.bounds.motions[1].all():
            damped, its_gains = _best_damped(scheme)
            if _earns_far_more(its_gains, gains):
                scheme, gains = scheme.following(damped, looks_ahead=False), its_gains
    if system.controls.at_neutral(system.reward).has_states:
        ahead, its_gains = _best_look_ahead(scheme)
        if _earns_far_more(its_gains, gains):
            scheme = scheme.following(ahead, looks_ahead=True)
    if not system.perpetual and any(has_features(money) for money, _ in all_money(system)):
        return _towards_a_tail_payoff(scheme)
    return scheme
