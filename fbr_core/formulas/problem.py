"""A problem in formulas that has an answer."""

import math
from contextlib import suppress
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

import numpy as np
from pydantic import model_validator

from fbr_core.basics.arrays import Array, Mask
from fbr_core.basics.days import Calendar
from fbr_core.basics.errors import InputError
from fbr_core.basics.schema import brief
from fbr_core.basics.words import plural
from fbr_core.formulas.control.hamiltonian import Hamiltonian
from fbr_core.formulas.language.kinks import distinct, smooth_pieces, with_ramps
from fbr_core.formulas.language.maxima import Outline, outline
from fbr_core.formulas.language.tree import STEPS, TIME, Node, apply, number, rewritten
from fbr_core.formulas.model.bounds import Bounds
from fbr_core.formulas.model.cautions import cautions
from fbr_core.formulas.model.keys import FormulaKeys
from fbr_core.formulas.model.outcomes import Outcomes
from fbr_core.formulas.model.system import System
from fbr_core.formulas.model.timeline import Timeline
from fbr_core.formulas.simulation.envelope import PathEnvelope
from fbr_core.formulas.simulation.initial_policy import with_an_initial_policy
from fbr_core.formulas.simulation.scheme import Scheme
from fbr_core.settings import NetworkSettings, Settings


class _Model:
    """What follows from a problem's keys. The parts that need simulation are made when they are first asked for."""

    def __init__(self, keys: FormulaKeys) -> None:
        self.system = System(keys)
        self.bounds = Bounds(self.system)
        self.timeline = Timeline(self.system)
        self.outcomes = Outcomes(self.system, self.bounds)
        self._hamiltonian = Hamiltonian(self.system, self.bounds)
        try:
            with np.errstate(all="ignore"):
                self._require_sense(*self.bounds.sweep())
        except InputError:
            _ = self.envelope  # Only paths can tell whether the states really go there.

    def _require_sense(self, time: Array, states: Array) -> None:
        system = self.system
        self.outcomes.require_possible(time, states)
        for one in system.transitions.events:
            if len(dates := one.trigger.schedule.dates):
                own = one.draws.standard(np.zeros((one.draws.count, len(time))))
                self.outcomes.of(one, np.resize(dates, len(time)), states, own, on_paths=True)

    @cached_property
    def scheme(self) -> Scheme:
        scheme = Scheme(self.outcomes, self.timeline, self._hamiltonian)
        return with_an_initial_policy(scheme) if self.system.controls else scheme

    @cached_property
    def envelope(self) -> PathEnvelope:
        return PathEnvelope(self.scheme, self.system.hull)


@lru_cache(32)
def _model_of(keys: FormulaKeys, text: str) -> _Model:
    """`text` tells apart problems that list the same states in another order."""
    return _Model(keys)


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


# On fixed dates a network sees at most so many states, and of a large maximum so many leaders and smooth maxima.
SHOWN_STATES, LEADERS, SMOOTH_MAXIMA = 12, 6, 5
MAX_NETWORKS = 1000


def _the(noun: str, names: list[str]) -> str:
    return f"the {plural(noun, len(names))} {brief(', '.join(names))}"


class FormulaProblem(FormulaKeys):
    """The best time s <= T to stop: it maximises E[int_0^s D reward dt + D(s) payoff], where D is the discount factor.

    Each state follows dX = drift dt + volatility dW. `fbr_core.Problem(kind="stopping", ...)` builds one.
    """

    family: ClassVar[str] = "formulas"

    if TYPE_CHECKING:  # Keys are typed as people write them, and not as they are kept.

        def __new__(cls, /, **keys: object) -> Self: ...
        def __init__(self, /, **keys: object) -> None: ...

    @model_validator(mode="after")
    def _makes_sense(self) -> Self:
        _ = self._model
        return self

    @property
    def _model(self) -> _Model:
        return _model_of(self, self.model_dump_json())

    @property
    def system(self) -> System:
        return self._model.system

    @property
    def calendar(self) -> Calendar:
        return self.system.names.calendar

    @property
    def bounds(self) -> Bounds:
        return self._model.bounds

    @property
    def scheme(self) -> Scheme:
        return self._model.scheme

    @property
    def envelope(self) -> PathEnvelope:
        return self._model.envelope

    @property
    def state_count(self) -> int:
        """Of those that are continuous."""
        return self.system.continuous

    def pieces(self) -> list[Node]:
        """The smooth formulas of which the value at T is the largest. Raises `InputError` if there are none."""
        return self._pieces()[0]

    def stopping_pieces(self) -> Mask:
        """Which of `pieces` are the payoff's. The others are paid at T alone."""
        return self._pieces()[1]

    def _pieces(self) -> tuple[list[Node], Mask]:
        system, probe = self.system, self._model.bounds.probe
        stopping = smooth_pieces(system.payoff, probe) if system.can_stop else []
        if system.terminal is system.payoff:
            return stopping, np.ones(len(stopping), dtype=bool)
        at_the_end = rewritten(system.terminal, lambda one, _: number(system.T) if one is TIME else None)
        pieces = sorted(distinct(stopping + smooth_pieces(at_the_end, probe), probe), key=lambda one: one.constant)
        return pieces, np.array([any(piece is own for own in stopping) for piece in pieces])

    def curves_of_time(self) -> list[Node]:
        """Each place where a formula looks up a curve by time alone, once for each curve."""
        nodes = (one for formula in self.system.formulas for one in formula.node.order)
        return list({one.value: one for one in nodes if one.op == "curve" and one.args == (TIME,)}.values())

    @property
    def bermudan(self) -> bool:
        """Is nothing decided between dates? Then a model has a network for each date, and else one for all times."""
        system = self.system
        is_free = any(math.isfinite(one.trigger.schedule.free_from) for one in system.transitions.choices)
        return not (is_free or system.perpetual or system.controls)

    @property
    def needs_format_5(self) -> bool:
        """Does it use a key, or a part of the formulas' language, that model format 4 lacks?"""
        system = self.system
        operations = {one.op for formula in system.formulas for one in formula.node.order}
        is_plain = system.transitions.are_plain and not (system.discrete or self.today)
        return (
            not is_plain
            or any(one.with_ for one in self.events.values())
            or not operations.isdisjoint((*STEPS, "if", "normcdf"))
        )

    def dates(self) -> Array:
        """0, T, and those between that have a network: where one may choose, and where a plain event falls."""
        timeline, system = self._model.timeline, self.system
        events = timeline.events if system.transitions.are_plain and not system.discrete else ()
        return np.unique([0.0, system.T, *timeline.exercise, *timeline.actions, *events])

    def outline(self) -> Outline:
        """Of all the money that the problem pays, with the payoff first, and of the conditions on which that turns."""
        system, probe = self.system, self._model.bounds.probe
        formulas = [
            system.paid,
            system.terminal,
            system.reward,
            *(one.typical(one.pay) for one in system.transitions.events),
        ]
        formulas += [apply("max", one.typical(one.pay), 0.0) for one in system.transitions.actions]
        formulas += [one.typical(one.when) for one in system.transitions.each if one.when.has_states]
        return outline(with_ramps(formulas, probe, system.continuous))

    @property
    def network_count(self) -> int:
        return max(len(self.dates()) - 2, 1) if self.bermudan else 1

    @property
    def variant(self) -> str:
        if self.bermudan:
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
        return 1 if self.bermudan else max(self.state_count, self.system.mixing.sources)

    def input_count(self, network: NetworkSettings) -> int:
        if self.bermudan:
            _, _, terms, pairs, large, sums = self.outline()
            of_large = sum(min(len(terms[one]), LEADERS) + SMOOTH_MAXIMA for one in large)
            return (
                1
                + len(pairs)
                + of_large
                + len(sums)
                + min(self.state_count, SHOWN_STATES)
                + len(self.system.discrete.as_inputs(self.system.start[:, None]))
            )
        if network.form == "plain":
            return 1 + self.state_count
        try:
            return sum(contact_inputs(len(self.pieces()), len(self.curves_of_time()), self.state_count))
        except InputError:
            return 0  # No network can take this payoff, and training says why.

    def require_suitable(self, settings: Settings) -> None:
        if settings.network.form == "premium":
            raise InputError("network.form: a problem of kind: stopping takes the plain or the contact form")
        if settings.wealth:
            raise InputError("a problem of kind: stopping has no wealth; its states have a start and a range")

    def _why_none_on_dates(self) -> str | None:
        for one in self.system.transitions.actions:
            if one.trigger.side < 0:
                return f"{one.key}: a network cannot take an opponent"
            if any(amount.values is None for amount in one.amounts):
                return f"{one.key}: a network takes amounts from a list of values, and not from a range"
        return f"a network takes up to {MAX_NETWORKS:,} dates" if self.network_count > MAX_NETWORKS else None

    def _why_no_network(self) -> str | None:
        system, model = self.system, self._model
        transitions, has_first_date = system.transitions, system.can_stop and model.timeline.free_from > 0
        if system.perpetual:
            return "a network needs a last date"
        if transitions.barriers:
            return "a network cannot take barriers"
        if self.bermudan:
            return self._why_none_on_dates()
        for key, given in {"discrete states": system.discrete, "jumps": self.jumps, "actions": self.actions}.items():
            if given:
                return f"a network takes {key} only where every choice is on fixed dates, and there are no controls"
        if system.controls and (transitions.events or has_first_date):
            return "a network takes controls only with no events, and with stopping at any time or not at all"
        if system.controls.listed or model.bounds.holds.any():
            return "a network cannot take a control with a list of values, or one that could cross a state's bound"
        if transitions.events or has_first_date:
            return "a network takes events, or a first date to stop, only together with exercise dates"
        if any(one.steps for one in system.at_the_end.order if system.can_stop or one.op != "curve"):
            return "a network cannot take a payoff that jumps, as a condition or a curve of steps does"
        return None

    @property
    def why_no_grid(self) -> str | None:
        return f"no grid can follow {self.state_count} states" if self.state_count > 2 else None

    def require_trainable(self) -> None:
        if why := self._why_no_network():
            if self.why_no_grid:
                raise InputError(f"{why}. Only the grid takes that, and {self.why_no_grid}")
            raise InputError(f"{why}; the grid takes this problem, so use `fbr solve`")
        _ = self.envelope  # Its paths show whether the formulas hold wherever the states go.

    def cautions(self) -> list[str]:
        return cautions(self, self._model.outcomes)

    def _when(self) -> str:
        system, timeline = self.system, self._model.timeline
        by = f"by T = {system.T:g}"
        if not (len(timeline.exercise) or math.isfinite(timeline.free_from)):
            return "go on for ever" if system.perpetual else f"go on until T = {system.T:g}"
        if len(timeline.exercise) > 1:
            return f"stop on one of {len(timeline.exercise):,} dates {by}"
        if len(timeline.exercise):
            return f"stop at time {timeline.exercise[0]:g} or {by}"
        if timeline.free_from:
            return f"stop from time {timeline.free_from:g} on, {by},"
        return "stop at any time" if system.perpetual else f"stop {by}"

    def describe(self) -> str:
        states = self.system.states
        named = [f"{one.name} (a vector of {one.leaf.size})" if one.leaf.size else one.name for one in states]
        parts = [_the("state", named)]
        formulas = {key: getattr(self, key) for key in ("payoff", "terminal", "reward", "discount")}
        parts += [f"{key} {brief(formula)}" for key, formula in formulas.items() if formula]
        nouns = {"control": [*self.controls], "event": [*self.events], "jump": [*self.jumps], "action": [*self.actions]}
        parts += [_the(noun, names) for noun, names in nouns.items() if names]
        if self.barriers:
            parts.append(f"a barrier on {brief(' and '.join(self.barriers))}")
        return f"The problem is to {self._when()} and {self.goal} the value, with {'; '.join(parts)}."
