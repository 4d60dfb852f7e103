"""The *first policy*: the controls that paths follow until better ones are known. It is chosen by simulation."""

from functools import partial
from itertools import product

import numpy as np

from fbr_core.basics.arrays import Array
from fbr_core.formulas.language.features import has_features
from fbr_core.formulas.language.tree import TIME, evaluate, number
from fbr_core.formulas.problems.controls import Controls, Policy
from fbr_core.formulas.problems.motion import Motion
from fbr_core.formulas.problems.walker import Walker

PATHS, STEPS = 384, 16
# The weight of the reward changes by this factor, at most so often.
FACTOR, MOST_CHANGES = 4.0, 12
# Strong controls lie these shares of the way from the neutral ones to their limits.
BOLDNESS = (0.25, 0.5, 1.0)
# The slope towards a far state is taken over this share of the way.
FIRST_STRIDE = 1e-4


def _gains(motion: Motion, policy: Policy) -> Array:
    return _gains_and_ends(motion, policy)[0]


def _gains_and_ends(motion: Motion, policy: Policy) -> tuple[Array, Array]:
    """Of never stopping under this policy, on the same paths for every policy; and the states in which they end."""
    system, random = motion.system, np.random.default_rng(0)
    low, high = system.hull[..., None]
    starts = motion.bounds.inside(low + (high - low) * random.random((system.count, PATHS)))
    walker = Walker(motion, 0.0, starts, random, accounts=True, policy=policy)
    walker.walk(motion.bounds.span, STEPS)
    return np.nan_to_num(walker.gain() if system.endless else walker.final_gain(), nan=-np.inf), walker.states


def _earns_far_more(gains: Array, others: Array) -> bool:
    return bool(np.median(gains - others) > 0.5 * np.median(np.abs(others)))


def _earns_more_on_average(gains: Array, others: Array) -> bool:
    lead = gains - others
    return bool(lead.mean() > 3 * lead.std() / PATHS**0.5)


def _earns_clearly_more(gains: Array, others: Array) -> bool:
    return _earns_more_on_average(gains, others) or _earns_far_more(gains, others)


def _looking_ahead(motion: Motion, weight: float) -> Policy:
    """The best controls if the value were what one gets at T, plus `weight` times today's reward for the time left."""
    system = motion.system
    left = number(motion.bounds.span) if system.endless else -TIME + system.T
    return partial(system.best_for, system.at_the_end + left * system.controls.at_neutral(system.reward) * weight)


def _best_look_ahead(motion: Motion) -> tuple[Policy, Array]:
    """With its gains. The weight rises from 1 for as long as that helps, or else it falls."""
    weight = 1.0
    gains = _gains(motion, _looking_ahead(motion, weight))
    for factor in (FACTOR, 1 / FACTOR):
        for _ in range(MOST_CHANGES):
            rival = _gains(motion, _looking_ahead(motion, weight * factor))
            if not np.median(rival) > np.median(gains):
                break
            weight *= factor
            gains = rival
        if weight != 1:
            break
    return _looking_ahead(motion, weight), gains


def _towards_an_extreme(controls: Controls, side: int, share: float, time: Array, states: Array) -> Array:
    neutral = controls.neutral(time, states)
    return neutral + share * (controls.extremes(time, states)[side] - neutral)


def _holds_a_prize(motion: Motion, usual: Array, far: Array) -> bool:
    """Whether more is paid at the `far` state than the slope at the `usual` one promises.

    That is never so where each further gain is worth less, as it is to a saver. There a wild gamble can win on every
    path that is simulated, and still be ruinous.
    """
    system = motion.system
    money = system.at_the_end + system.controls.at_neutral(system.reward) * system.T
    states = usual[:, None] + np.outer(far - usual, [0, FIRST_STRIDE, 1])
    here, nearby, there = evaluate(money, system.before_the_end(system.T), states)
    promised = here + (nearby - here) / FIRST_STRIDE
    return bool(there - promised > 1e-3 * max(abs(there), abs(promised)))


def _go_after_a_far_prize(motion: Motion) -> None:
    """Nothing near the paths hints at a prize that only a strong control reaches, so steady strong ones are tried.

    One is taken if it leads to a prize where the first policy never goes, and earns more on average.
    """
    gains, ends = _gains_and_ends(motion, motion.first_policy)
    for side, share in product((0, 1), BOLDNESS):
        bold = partial(_towards_an_extreme, motion.system.controls, side, share)
        its_gains, its_ends = _gains_and_ends(motion, bold)
        reached = np.median(its_ends, axis=1)
        goes_elsewhere = ((reached < ends.min(axis=1)) | (reached > ends.max(axis=1))).any()
        finds_a_prize = goes_elsewhere and _holds_a_prize(motion, np.median(ends, axis=1), reached)
        if finds_a_prize and _earns_more_on_average(its_gains, gains):
            motion.first_policy = bold
            motion.looks_ahead = True
            gains = its_gains


@np.errstate(all="ignore")
def choose_first_policy(motion: Motion) -> None:
    """The short-sighted one, unless keeping the controls neutral clearly earns more.

    Neither heeds the reward that is still to come: a saver would spend everything within a year or two. So one that
    looks ahead is taken if it earns far more than they do.
    """
    system = motion.system
    gains = _gains(motion, system.short_sighted)
    neutral = _gains(motion, system.controls.neutral)
    if _earns_clearly_more(neutral, gains):
        motion.first_policy = system.controls.neutral
        gains = neutral
    if system.controls.at_neutral(system.reward).has_states:
        ahead, its_gains = _best_look_ahead(motion)
        if _earns_far_more(its_gains, gains):
            motion.first_policy = ahead
            motion.looks_ahead = True
    if not system.endless and has_features(system.at_the_end + system.reward):
        _go_after_a_far_prize(motion)
