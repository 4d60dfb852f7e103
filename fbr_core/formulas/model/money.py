"""All the money that a problem pays, for finding *tail payoffs*: large sums where paths hardly ever go."""

import numpy as np

from fbr_core.basics.arrays import Array
from fbr_core.formulas.language.tree import Node, apply, elements, evaluate, joined
from fbr_core.formulas.model.system import System
from fbr_core.formulas.model.transitions import AnyTransition, AtRandom, OnTouching

# An event whose pay changes with time is looked at on so many of its dates.
SOME_DATES = 4
INFINITE = {-np.inf, np.inf}


def payment(one: AnyTransition) -> Node:
    """What a transition pays, which is 0 where it does not happen."""
    happens = one.when
    if isinstance(one.trigger, OnTouching):
        leaf, low, high, _ = one.trigger
        beyond = [
            apply("at_least", *pair) for x in elements(leaf) for pair in ((low, x), (x, high)) if not {*pair} & INFINITE
        ]
        happens = happens * joined("max", beyond)
    return one.typical(one.pay if happens.constant else apply("if", happens, one.pay, 0.0))


def all_money(system: System) -> list[tuple[Node, float]]:
    """Formulas, each with a time at which to take it. The first is roughly what paths get with no transition."""
    last = 0.0 if system.perpetual else float(system.before_the_end(system.T))
    found = [(system.paid + system.terminal + system.reward * (1.0 if system.perpetual else system.T), last)]
    for one in (one for one in system.transitions.each if one is not system.transitions.stop):
        dates = np.empty(0) if isinstance(one.trigger, OnTouching | AtRandom) else one.trigger.schedule.dates
        some = dates[:: -max(len(dates) // SOME_DATES, 1)][: SOME_DATES if one.timed else 1]
        if (money := payment(one)).has_states:
            found += [(money, time) for time in some.tolist() or [last]]
    return found


def beats_its_tangent(system: System, line: Array) -> bool:
    """Whether more is paid along a line of states than the slope between the first two promises.

    That is never so where each further gain is worth less, as it is to a saver. There a wild gamble can win on every
    path that is simulated, and still be ruinous.
    """
    distances = np.linalg.norm(line - line[:, :1], axis=0)
    for money, time in all_money(system):
        sums = evaluate(money, time, line)
        promised = sums[0] + distances * (sums[1] - sums[0]) / distances[1]
        if np.isfinite(sums).all() and (sums - promised > 1e-3 * np.maximum(np.abs(sums), np.abs(promised))).any():
            return True
    return False
