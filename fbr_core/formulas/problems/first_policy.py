"""The *first policy*: the controls that paths follow until better ones are known. It is chosen by simulation."""

from functools import partial

import numpy as np

from fbr_core.basics.arrays import Array
from fbr_core.formulas.language.tree import TIME, number
from fbr_core.formulas.problems.controls import Policy
from fbr_core.formulas.problems.motion import Motion
from fbr_core.formulas.problems.walker import Walker

PATHS, STEPS = 384, 16
# The weight of the reward changes by this factor, at most so often.
FACTOR, MOST_CHANGES = 4.0, 12


def _gains(motion: Motion, policy: Policy) -> Array:
    """Of never stopping under this policy, on the same paths for every policy."""
    system, random = motion.system, np.random.default_rng(0)
    low, high = system.hull[..., None]
    starts = motion.bounds.inside(low + (high - low) * random.random((system.count, PATHS)))
    walker = Walker(motion, 0.0, starts, random, accounts=True, policy=policy)
    walker.walk(motion.bounds.span, STEPS)
    return np.nan_to_num(walker.gain() if system.endless else walker.final_gain(), nan=-np.inf)


def _earns_far_more(gains: Array, others: Array) -> bool:
    return bool(np.median(gains - others) > 0.5 * np.median(np.abs(others)))


def _earns_clearly_more(gains: Array, others: Array) -> bool:
    lead = gains - others
    return bool(lead.mean() > 3 * lead.std() / PATHS**0.5) or _earns_far_more(gains, others)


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
