"""A problem with one state, parsed once for all its cases. The constants that vary become rows, as states are.

The lanes take a problem only if its formulas can hide nothing between two nodes or two steps. `lift` decides that from
the formulas' form, and any other problem goes to the adaptive grid.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fbr_core.basics.arrays import Array
from fbr_core.basics.errors import InputError
from fbr_core.formulas.language.tree import TIME, Node, number, value_of
from fbr_core.formulas.model.schedules import Schedule, read_schedule
from fbr_core.formulas.model.transitions import ALWAYS, TransitionReader
from fbr_core.formulas.model.values import DateKeys, texts_in
from fbr_core.formulas.problem import FormulaProblem

# Row 0 of a case is its state.
STATE = 0
GENTLE = ("exp", "log", "sqrt", "pow", "div")
MOST_CURVE_PLACES = 200


def at(node: Node, time: Array | float, state: Array, cases: Array) -> Array:
    """`cases` is [rows, lanes], and the time and the state broadcast against the lanes. A constant stays one number."""
    known: dict[Node, Array] = {}
    for one in node.order:
        is_the_state = one.op == "state" and one.value == STATE
        known[one] = state if is_the_state else value_of(one, known, time, cases)
    return known[node]


def _bends(node: Node) -> set[Node]:
    """The parts in which a formula is linear. For a formula that is linear in the state, that is the state alone."""
    moving = [one for one in node.args if STATE in one.reads]
    is_scaled = len(moving) == 1 and (node.op == "mul" or (node.op == "div" and moving[0] is node.args[0]))
    if node.op == "add" or is_scaled or STATE not in node.reads:
        return set().union(*map(_bends, moving))
    return {node}


def _is_linear(node: Node) -> bool:
    return all(one.op == "state" for one in _bends(node))


def _is_plain(node: Node, may_have_kinks: bool) -> bool:
    """Is it free of narrow peaks and of steps, with each kink at a place that a search is sure to find?"""
    for one in (one for one in node.order if STATE in one.reads and one.args):
        if one.op == "max":
            bends = _bends(one.args[0] - one.args[1])
            is_monotone = len(bends) == 1 and all(bend.op in ("state", "exp", "log") for bend in bends)
            if not (may_have_kinks and is_monotone):
                return False
        elif _bends(one) == {one} and one.op != "mul":
            arguments = one.args[1:] if one.op == "div" else one.args
            if one.op not in GENTLE or not all(map(_is_linear, arguments)):
                return False
    return not any(one.size for one in node.order)


def _curve_places(formulas: list[Node]) -> Array | None:
    """Where the curves of time turn; or None if time occurs in any other way."""
    users = [one for formula in formulas for one in formula.order if TIME in one.args]
    if TIME in formulas or any(one.op != "curve" or len(one.args) > 1 for one in users):
        return None
    return np.unique(np.concatenate([np.empty(0), *(one.value.places[0] for one in users)]))


class Wall(NamedTuple):
    """A barrier that ends the problem. A side that has none is infinite."""

    low: Node
    high: Node
    pay: Node


class _EventReader(TransitionReader):
    """Each case has its own dates. Here they only tell which amount of `with` belongs to which date."""

    def __init__(self, lifted: "LiftedProblem") -> None:
        super().__init__(lifted.names, lifted.system.sign)
        self._stated = lifted.system.names

    def schedule(self, key: str, given: DateKeys) -> Schedule:
        return read_schedule(key, given, self._names.T, self._stated.calendar, self._stated.numbers)


class LiftedProblem:
    """`varying` names the rows of a case after the state's. `longest` is the latest T of any case."""

    def __init__(self, problem: FormulaProblem, varying: Sequence[str], longest: float | None) -> None:
        self.problem = problem
        self.system = system = problem.system
        self.bounds = problem.bounds
        self.names = names = system.names.lifted({name: row for row, name in enumerate(varying, 1)}, longest)
        ((name, state),) = problem.states.items()
        if isinstance(state.volatility, dict) or isinstance(state.start, tuple):
            raise InputError("the lanes take no shocks and no vectors")
        self.last_date = names.formula("T", "T")
        self.start = names.formula("start", state.start)
        self.drift = names.formula("drift", state.drift)
        self.volatility = names.formula("volatility", state.volatility)
        self.discount = names.formula("discount", problem.discount)
        self.reward = names.formula("reward", problem.reward) * system.sign
        self.payoff = None if problem.payoff is None else names.formula("payoff", problem.payoff) * system.sign
        self.terminal = self.payoff or number(0.0)
        if problem.terminal is not None:
            self.terminal = names.formula("terminal", problem.terminal) * system.sign
        self.events = [_EventReader(self).event(f"events.{key}", one) for key, one in problem.events.items()]
        self.wall = Wall(number(-math.inf), number(math.inf), number(0.0))
        for one in problem.barriers.values():
            low = self.wall.low if one.low is None else names.formula("low", one.low)
            high = self.wall.high if one.high is None else names.formula("high", one.high)
            self.wall = Wall(low, high, names.formula("pay", one.pay) * system.sign)
        for bound in (one for one in (state.above, state.below) if one is not None):
            names.number(f"states.{name}", bound)  # It raises if a bound varies.
        self.coefficients = [self.drift, self.volatility, self.discount]
        # The formulas that are needed between dates.
        self.running = [*self.coefficients, self.reward, self.wall.pay, *filter(None, [self.payoff])]
        self.money = [self.terminal, self.reward, self.wall.pay, *filter(None, [self.payoff])]
        self.money += [one.pay for one in self.events]
        self.turns = _curve_places(self.running)

    def _amounts_keep_their_dates(self) -> bool:
        for one in (one for one in self.problem.events.values() if one.with_):
            given = tuple(one.at.values()) if isinstance(one.at, dict) else one.at
            is_shifted = any(not self.names.formula("at", text).constant for text in texts_in(given))
            if is_shifted or (isinstance(one.at, dict) and "count" in one.at and not self.last_date.constant):
                return False
        return True

    def suits_the_lanes(self) -> bool:
        moves = [new for one in self.events for _, new in one.sets]
        return (
            self.turns is not None
            and len(self.turns) <= MOST_CURVE_PLACES
            and not self.reward.kinked
            and all(_is_plain(one, may_have_kinks=False) for one in self.coefficients)
            and all(_is_plain(one, may_have_kinks=True) for one in (*self.money, *moves))
            and self._amounts_keep_their_dates()
        )


def lift(problem: FormulaProblem, varying: Sequence[str], longest: float | None = None) -> LiftedProblem | None:
    """None if the lanes cannot take this problem."""
    system, transitions = problem.system, problem.system.transitions
    barriers = transitions.barriers
    are_walls = all(one.end and one.when is ALWAYS for one in barriers) and not (barriers and transitions.events)
    if system.count > 1 or system.perpetual or system.controls or not (transitions.are_plain and are_walls):
        return None
    try:
        lifted = LiftedProblem(problem, varying, longest)
        return lifted if lifted.suits_the_lanes() else None
    except InputError:  # A constant that varies stands where one number is needed.
        return None
