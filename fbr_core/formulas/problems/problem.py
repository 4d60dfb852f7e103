"""A problem in formulas that has an answer."""

import math
from contextlib import suppress
from functools import lru_cache
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from pydantic import model_validator

from fbr_core.basics.arrays import Array, Mask
from fbr_core.basics.errors import InputError
from fbr_core.basics.schema import brief
from fbr_core.basics.words import plural
from fbr_core.formulas.language.contests import Outline, outline
from fbr_core.formulas.language.kinks import distinct, smooth_pieces
from fbr_core.formulas.language.tree import TIME, Node, number, rewritten
from fbr_core.formulas.problems.bounds import Bounds
from fbr_core.formulas.problems.cautions import cautions
from fbr_core.formulas.problems.first_policy import choose_first_policy
from fbr_core.formulas.problems.keys import FormulaKeys
from fbr_core.formulas.problems.motion import Motion
from fbr_core.formulas.problems.reach import Reach
from fbr_core.formulas.problems.system import System


@lru_cache(32)
def _worked_out(keys: FormulaKeys, text: str) -> tuple[Motion, Reach]:
    """`text` tells apart problems that list the same states in another order."""
    system = System(keys)
    motion = Motion(system, Bounds(system))
    if system.controls:
        choose_first_policy(motion)
    return motion, Reach(motion, system.hull)


class ContactInputs(NamedTuple):
    """How many inputs of each kind the contact form shows a network, in their order."""

    base_reward_and_time: int
    kinks: int
    pieces: int
    pooled: int
    curves: int
    states: int


def contact_inputs(pieces: int, curves: int, states: int) -> ContactInputs:
    return ContactInputs(3, 2 * (pieces - 1), 2 * pieces, 3 * (pieces > 2), curves, states)


# On fixed dates a network sees at most so many states, and of a crowd so many leaders and smooth maxima.
SHOWN_STATES, LEADERS, SMOOTH_MAXIMA = 12, 6, 5
MAX_NETWORKS = 1000


def _the(noun: str, names: list[str]) -> str:
    return f"the {plural(noun, len(names))} {brief(', '.join(names))}"


class FormulaProblem(FormulaKeys):
    """The best time s <= T to stop: it maximises E[int_0^s D reward dt + D(s) payoff], where D is the discount factor.

    Each state follows dX = drift dt + volatility dW. `fbr_core.Problem(kind="stopping", ...)` builds one.
    """

    family: ClassVar[str] = "formulas"

    @model_validator(mode="after")
    def _solvable(self) -> Self:
        _worked_out(self, self.model_dump_json())
        return self

    @property
    def motion(self) -> Motion:
        return _worked_out(self, self.model_dump_json())[0]

    @property
    def reach(self) -> Reach:
        return _worked_out(self, self.model_dump_json())[1]

    @property
    def state_count(self) -> int:
        return self.motion.system.count

    def pieces(self) -> list[Node]:
        """The smooth formulas of which the value at T is the largest. Raises `InputError` if there are none."""
        return self._pieces()[0]

    def stopping_pieces(self) -> Mask:
        """Which of `pieces` are the payoff's. The others are paid at T alone."""
        return self._pieces()[1]

    def _pieces(self) -> tuple[list[Node], Mask]:
        contract, probe = self.motion.system.contract, self.motion.bounds.probe
        stopping = smooth_pieces(contract.payoff, probe) if contract.has_payoff else []
        if contract.terminal is contract.payoff:
            return stopping, np.ones(len(stopping), dtype=bool)
        at_the_end = rewritten(contract.terminal, lambda one, _: number(self.motion.system.T) if one is TIME else None)
        pieces = sorted(distinct(stopping + smooth_pieces(at_the_end, probe), probe), key=lambda one: one.constant)
        return pieces, np.array([any(piece is own for own in stopping) for piece in pieces])

    def curves_of_time(self) -> list[Node]:
        """Each place where a formula looks up a curve by time alone, once for each curve."""
        nodes = (one for formula in self.motion.system.formulas.values() for one in formula.order)
        return list({one.value: one for one in nodes if one.op == "curve" and one.args == (TIME,)}.values())

    @property
    def dated(self) -> bool:
        """Is nothing decided between dates? Then a model has a network for each date, and else one for all times."""
        system = self.motion.system
        return math.isinf(system.contract.free_from) and not (system.endless or system.controls)

    def dates(self) -> Array:
        """0, T, and those between on which one may stop or an event falls."""
        timeline = self.motion.timeline
        return np.unique([0.0, self.motion.system.T, *timeline.exercise, *timeline.events])

    def outline(self) -> Outline:
        """Of all the money that the problem pays."""
        system = self.motion.system
        return outline([system.paid, system.contract.terminal, system.reward, *(e.pay for e in system.contract.events)])

    @property
    def network_count(self) -> int:
        return max(len(self.dates()) - 2, 1) if self.dated else 1

    @property
    def variant(self) -> str:
        if self.dated:
            return "dates"
        if self.controls:
            return (
                "controls"
                if self.state_count <= 2
                else "many_controlled"
                if self.state_count <= 30
                else "very_many_controlled"
            )
        if self.state_count <= 2:
            return "formulas"
        with suppress(InputError):
            if len(self.pieces()) > 3:
                return "many_kinks"
        return "many_states" if self.state_count <= 30 else "very_many_states"

    @property
    def followed_states(self) -> int:
        return 1 if self.dated else max(self.state_count, self.motion.system.mixing.sources)

    def input_count(self, network: Any) -> int:
        if self.dated:
            _, rivals, pairs, crowds, sums = self.outline()
            of_crowds = sum(min(len(rivals[one]), LEADERS) + SMOOTH_MAXIMA for one in crowds)
            return 1 + len(pairs) + of_crowds + len(sums) + min(self.state_count, SHOWN_STATES)
        if network.form == "plain":
            return 1 + self.state_count
        try:
            return sum(contact_inputs(len(self.pieces()), len(self.curves_of_time()), self.state_count))
        except InputError:
            return 0  # No network can take this payoff, and training says why.

    def require_suitable(self, settings: Any) -> None:
        if settings.network.form == "premium":
            raise InputError("network.form: a problem of kind: stopping takes the plain or the contact form")
        if settings.wealth:
            raise InputError("a problem of kind: stopping has no wealth; its states have a start and a range")

    def _why_no_network(self) -> str | None:
        system = self.motion.system
        contract = system.contract
        if system.endless:
            return "a network needs a last date"
        if contract.barriers:
            return "a network cannot take barriers"
        if self.dated:
            return f"a network takes up to {MAX_NETWORKS:,} dates" if self.network_count > MAX_NETWORKS else None
        if system.controls and (contract.events or (contract.has_payoff and contract.free_from)):
            return "a network takes controls only with no events, and with stopping at any time or not at all"
        if contract.events or (contract.has_payoff and contract.free_from):
            return "a network takes events, or a first date to stop, only together with exercise dates"
        if any(one.op == "curve" and one.value.steps for one in contract.payoff.order):
            return "a network cannot take a payoff that jumps, as a curve of steps does"
        return None

    @property
    def why_no_grid(self) -> str | None:
        if self.state_count > 2:
            return f"no grid can follow {self.state_count} states"
        return "no grid can follow 2 states with controls" if self.controls and self.state_count > 1 else None

    def require_trainable(self) -> None:
        if why := self._why_no_network():
            if self.why_no_grid:
                raise InputError(f"{why}. Only the grid takes that, and {self.why_no_grid}")
            raise InputError(f"{why}; the grid takes this problem, so use `fbr solve`")

    def cautions(self) -> list[str]:
        return cautions(self, self.motion)

    def _when(self) -> str:
        system = self.motion.system
        contract, by = system.contract, f"by T = {system.T:g}"
        if not contract.has_payoff:
            return "go on for ever" if system.endless else f"go on until T = {system.T:g}"
        if count := len(contract.exercise):
            return (
                f"stop on one of {count:,} dates {by}"
                if count > 1
                else f"stop at time {contract.exercise[0]:g} or {by}"
            )
        if contract.free_from:
            return f"stop from time {contract.free_from:g} on, {by},"
        return "stop at any time" if system.endless else f"stop {by}"

    def describe(self) -> str:
        states = self.motion.system.states
        named = [f"{one.name} (a vector of {one.leaf.size})" if one.leaf.size else one.name for one in states]
        parts = [_the("state", named)]
        formulas = {key: getattr(self, key) for key in ("payoff", "terminal", "reward", "discount")}
        parts += [f"{key} {brief(formula)}" for key, formula in formulas.items() if formula]
        if self.controls:
            parts.append(_the("control", list(self.controls)))
        if self.events:
            parts.append(_the("event", list(self.events)))
        if self.barriers:
            parts.append(f"a barrier on {brief(' and '.join(self.barriers))}")
        return f"The problem is to {self._when()} and {self.goal} the value, with {'; '.join(parts)}."
