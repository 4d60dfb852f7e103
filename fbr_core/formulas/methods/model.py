"""A user's method as the judge sees it: by its replies alone."""

from typing import Self

import numpy as np

from fbr_core.basics.arrays import Array, Indices, Mask, chunks
from fbr_core.basics.errors import SolverError
from fbr_core.engine.jets import Carry, Jet
from fbr_core.formulas.language.tree import evaluate
from fbr_core.formulas.methods.answer import MethodAnswer
from fbr_core.formulas.methods.problem import TorchProblem
from fbr_core.formulas.model.generator import Generator
from fbr_core.formulas.networks.continuous.model import Seeing, Seen
from fbr_core.formulas.networks.shared import sampling
from fbr_core.formulas.results.judged import Judged
from fbr_core.formulas.simulation.scheme import Scheme
from fbr_core.scoring.methods import Host, Reply
from fbr_core.settings import Settings

CHUNK_POINTS = 4096
SAMPLE_POINTS = 256
SINGLE_PRECISION = 2e-6


class OutsideModel(Seeing):
    """With no rule of its own, it stops where f - payoff is the lesser of the min, as our plain networks do.

    That needs two derivatives of f. With fewer, or on fixed dates, it stops where f is not above the payoff.
    """

    exact_at_the_end = False
    difference = 1e-3  # It may work in single precision.

    def __init__(self, settings: Settings, reply: Reply) -> None:
        self.settings = settings
        self.scheme = settings.problem.scheme
        self.system = self.scheme.system
        self._reply = reply
        self._bermudan = settings.problem.bermudan
        self.smoothness, self._has_rule, self._has_control, self._has_action = map(int, reply("abilities", [])[0])
        self.steers = bool(self._has_control) or self.smoothness > 0

    def covering(self, time: Array, states: Array) -> Self:
        return self

    def _chunk_size(self, carry: Carry) -> int:
        return CHUNK_POINTS

    def _ask(self, question: str, time: Array, states: Array) -> Array:
        return self._reply(question, [time, states])[0] if len(time) else np.empty(0)

    def claimed(self, time: Array, states: Array) -> Array:
        parts = [self._ask("value", time[rows], states[:, rows]) for rows in chunks(len(time), CHUNK_POINTS)]
        return np.concatenate([np.empty(0), *parts])

    def _jet(self, time: Array, states: Array, carry: Carry, line: Array | None) -> Jet:
        """A derivative that autograd does not give is 0."""
        order = 0 if carry is Carry.VALUE else 1 if carry in (Carry.SLOPE, Carry.GRADIENT) else 2
        order = min(order, self.smoothness) if len(time) else 0
        if not order:
            slopes = np.zeros((1 if carry.along_a_line else len(states), len(time)))
            return Jet(self._ask("value", time, states), slopes, np.zeros_like(time))
        controls, line = (line, None) if carry is Carry.MOTION else (None, line)
        generator, mixing = self._generator(time, states, controls), self.system.mixing
        if order < 2 or carry is Carry.TIME:
            lines = np.empty((0, *states.shape))
        else:
            units = np.eye(mixing.sources)[..., None]
            lines = np.array([generator.moves(unit) for unit in units]) if line is None else line[None]
        value, time_slope, slope, second_order = self._reply("derivatives", [time, states, lines])
        if carry is Carry.TIME:
            return Jet(value, np.zeros((1, len(time))), -time_slope)
        if line is not None:
            return Jet(value, np.sum(slope * line, axis=0, keepdims=True), -second_order)
        return Jet(value, slope, generator.pde(time_slope, slope, second_order))

    def _generator(self, time: Array, states: Array, controls: Array | None) -> Generator:
        return self.system.generator(self.system.before_the_end(time), states, controls)

    def _operator(self, time: Array, states: Array, f: Jet, controls: Array | None) -> Array:
        return self._generator(time, states, controls).of(f.value, f.pde)

    def policy(self, time: Array, states: Array) -> Array:
        """Its own control, or else the best for its f. Raises `SolverError` if it breaks a limit."""
        if not self._has_control:
            return super().policy(time, states) if self.smoothness > 0 else self.system.controls.neutral(time, states)
        own = self._reply("control", [time, states])[0].T
        low, high = self.system.controls.limits(time, states)
        slack = SINGLE_PRECISION * np.abs(own)
        outside = np.argwhere((own < low - slack) | (own > high + slack))
        if len(outside):
            i, j = outside[0]
            raise SolverError(
                f"control(t, x) gives {self.system.controls.labels[i]} = {own[i, j]:.6g} at "
                f"{self.system.place(states[:, j])}, which is outside its limits, {low[i, j]:g} to {high[i, j]:g}"
            )
        return np.clip(own, low, high)

    def acting(self, time: Array, states: Array) -> Indices:
        """With no action of its own, it never acts."""
        if not self._has_action:
            return super().acting(time, states)
        chosen, count = self._ask("action", time, states), len(self.system.transitions.options)
        for wrong in chosen[~np.isin(chosen, np.arange(count + 1))]:
            raise SolverError(
                f"action(t, x) must return whole numbers from 0, for no action, to {count}, but returned {wrong:g}"
            )
        return chosen.astype(np.intp)

    def _rule(self, time: Array, states: Array) -> Mask:
        stop = self.scheme.timeline.may_stop(time) & bool(self._has_rule or self.smoothness >= 0)
        if stop.any():
            rule = self._own_rule if self._has_rule else self._by_value if self._bermudan else self._by_equation
            stop[stop] = rule(time[stop], states[:, stop])
        return stop

    def _own_rule(self, time: Array, states: Array) -> Mask:
        return self._ask("stop", time, states) > 0

    def _by_value(self, time: Array, states: Array) -> Mask:
        """An f that is the larger of the payoff and something else may have been rounded to single precision."""
        payoff = evaluate(self.system.payoff, time, states)
        return self._ask("value", time, states) < payoff + SINGLE_PRECISION * np.abs(payoff)

    def _by_equation(self, time: Array, states: Array) -> Mask:
        stop = self.scheme.hamiltonian.waiting_cost(self.system.before_the_end(time), states) > 0
        time, states = time[stop], states[:, stop]
        by_branch = self.smoothness > 1 and self.settings.network.stop_rule == "active_branch"
        controls = self.policy(time, states) if by_branch and self.system.controls and len(time) else None
        f = self._jet(time, states, Carry.MOTION if by_branch else Carry.VALUE, controls)
        margin = np.nan_to_num(self.system.T * self._operator(time, states, f, controls)) if by_branch else 0.0
        stop[stop] = f.value - evaluate(self.system.payoff, time, states) <= margin
        return stop

    def stops(self, time: Array, states: Array) -> Mask:
        parts = [self._rule(time[rows], states[:, rows]) for rows in chunks(len(time), CHUNK_POINTS)]
        return np.concatenate([np.empty(0, dtype=bool), *parts])

    def _see(self, time: Array, states: Array, carry: Carry, line: Array | None, with_rule: bool) -> Seen:
        f = self._jet(time, states, carry, line)
        gap = f.value - evaluate(self.system.paid, time, states)
        # Only those who follow the model ask for its gradient, and only they need its rule.
        stop = self._rule(time, states) if carry is Carry.GRADIENT and with_rule else np.zeros(len(time), dtype=bool)
        return Seen(
            *f.parts(),
            self._operator(time, states, f, line if carry is Carry.MOTION else None),
            gap,
            stop,
            np.zeros_like(gap),
        )


def sample_points(scheme: Scheme, count: int) -> tuple[Array, Array]:
    """Times at which one may stop, and states: the same at every call."""
    tau, states = sampling.draw(scheme, np.random.default_rng(0), count)
    time, dates = scheme.system.T - tau, np.union1d(scheme.timeline.exercise, list(scheme.timeline.actions))
    if len(dates):
        time = dates[np.minimum(np.searchsorted(dates, time), len(dates) - 1)]
    return time, states


class FormulaKit:
    """`MethodKit` says what each of these is for."""

    def problem(self, settings: Settings, seed: int, device: str, host: Host) -> TorchProblem:
        return TorchProblem(settings, seed, device, host)

    def reply(self, settings: Settings, returned: object, device: str) -> Reply:
        return MethodAnswer(returned, settings.problem.scheme, device)

    def model(self, settings: Settings, reply: Reply) -> Judged:
        return OutsideModel(settings, reply)

    def sample_answers(self, model: Judged) -> Array:
        time, states = sample_points(model.scheme, SAMPLE_POINTS)
        values = model.claimed(time, states) if model.smoothness >= 0 else np.empty(0)
        controls = model.policy(time, states).ravel() if model.system.controls else np.empty(0)
        actions = (
            model.acting(np.full_like(time, time.max()), states) if model.system.transitions.actions else np.empty(0)
        )
        return np.concatenate([values, model.stops(time, states), controls, actions])
