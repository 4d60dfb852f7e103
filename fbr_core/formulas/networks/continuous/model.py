"""A trained network as a solution."""

from abc import abstractmethod
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from fbr_core.basics.arrays import Array, Mask, chunks
from fbr_core.engine.jets import Carry, Jet
from fbr_core.engine.model_file import TrainingRecord
from fbr_core.engine.network import Network
from fbr_core.formulas.control.date_rule import STOP
from fbr_core.formulas.control.hamiltonian import DIFFERENCE
from fbr_core.formulas.control.terms import Derivatives
from fbr_core.formulas.language.tree import evaluate
from fbr_core.formulas.networks.continuous.contact import ContactForm
from fbr_core.formulas.networks.continuous.form import Ansatz
from fbr_core.formulas.networks.continuous.plain import PlainForm
from fbr_core.formulas.networks.continuous.scales import Scales
from fbr_core.formulas.networks.shared.coverage import FormulaModel
from fbr_core.formulas.results.judged import Judged
from fbr_core.formulas.results.points import Reading
from fbr_core.settings import Settings


def form_of(settings: Settings) -> Ansatz:
    return (ContactForm if settings.network.form == "contact" else PlainForm)(settings.problem)


class Seen(NamedTuple):
    """f at some points. `operator` is G[f] if the jets follow the motion, and `gap` is f less the top piece."""

    value: Array
    slope: Array
    pde: Array
    operator: Array
    gap: Array
    stop: Mask
    missed: Array


class Seeing(Judged):
    """A function over all times, whose derivatives the bracket and the simulation can ask for."""

    exact_at_the_end: bool
    # The step between two gradients that gives a second derivative, as a share of the state.
    difference = DIFFERENCE

    @abstractmethod
    def _chunk_size(self, carry: Carry) -> int: ...

    @abstractmethod
    def _see(self, time: Array, states: Array, carry: Carry, line: Array | None, with_rule: bool) -> Seen: ...

    @abstractmethod
    def covering(self, time: Array, states: Array) -> Self: ...

    def see(self, time: Array, states: Array, carry: Carry, line: Array | None = None, with_rule: bool = True) -> Seen:
        """`line` is the direction of a slope or a curvature, with a column for each point.

        For jets that follow the motion it has the controls, which are the best ones unless it is given. Without
        `with_rule`, `stop` means nothing.
        """
        if carry is Carry.MOTION and line is None and self.system.controls:
            line = self.best_policy(time, states)
        parts = [
            self._see(time[rows], states[:, rows], carry, None if line is None else line[:, rows], with_rule)
            for rows in list(chunks(len(time), self._chunk_size(carry))) or [slice(0)]
        ]
        return Seen(*(np.concatenate(one, axis=-1) for one in zip(*parts, strict=True)))

    def _gradient(self, time: Array, states: Array) -> Jet:
        seen = self.see(time, states, Carry.GRADIENT, with_rule=False)
        return Jet(seen.value, seen.slope)

    def local(self, time: Array, states: Array) -> Derivatives:
        return self.scheme.hamiltonian.local(self._gradient, time, states, self.difference)

    def claimed(self, time: Array, states: Array) -> Array:
        return self.see(time, states, Carry.VALUE, with_rule=False).value

    def unclipped(self, time: Array, states: Array) -> Reading:
        """Each state's curvature takes a pass of its own."""
        count, points = states.shape
        lines = np.eye(count).repeat(points, axis=1)
        seen = self.see(np.tile(time, count), np.tile(states, count), Carry.CURVATURE, lines)
        slopes, curvatures = seen.slope.reshape(count, -1), -seen.pde.reshape(count, -1)
        time_slope = -self.see(time, states, Carry.TIME, with_rule=False).pde
        return Reading(seen.value[:points], slopes, curvatures, time_slope, STOP * seen.stop[:points].astype(np.intp))


class ContinuousModel(FormulaModel, Seeing):
    """One network over time and the states, for stopping at any time."""

    def __init__(self, settings: Settings, scales: Scales, parameters: Tensor, training: TrainingRecord) -> None:
        super().__init__(settings.problem, scales)
        self.settings, self.scales, self.parameters, self.training = settings, scales, parameters, training
        self._form, self._network = form_of(settings), Network(settings.network, settings.problem)
        self._layers = self._network.layers(parameters.double())
        self.file_format = 5 if settings.problem.needs_format_5 else 4 if settings.problem.needs_format_4 else 3
        self.exact_at_the_end = settings.network.form == "contact"
        self._by_branch = not self.exact_at_the_end and settings.network.stop_rule == "active_branch"
        self._by_branch &= self.system.can_stop

    def _own_header(self) -> dict[str, Any]:
        return {"scales": self.scales.header(), "order": list(self.settings.flat())}

    def _chunk_size(self, carry: Carry) -> int:
        return self._form.chunk_size(carry)

    def _see(self, time: Array, states: Array, carry: Carry, line: Array | None, with_rule: bool) -> Seen:
        frame = self._form.frame(self.scales, self.system.T - time, states, carry, line)
        inputs, jets = map(torch.from_numpy, frame.framed)
        gap, level = self._form.shape(Jet.from_streams(self._network.outputs(self._layers, inputs)), jets)
        value, slope, pde = (self.scales.size * self.system.T * part.numpy() for part in gap.parts())
        operator, f = pde + frame.rate * value + frame.source, Jet(value, np.atleast_2d(slope), pde) + frame.top
        stop = (level.numpy() <= 0) & self.system.can_stop
        if self._by_branch and carry is Carry.MOTION:
            stop = (value <= self.system.T * operator) & (frame.source > 0)
        elif self._by_branch and with_rule:
            stop = self.see(time, states, Carry.MOTION).stop
        return Seen(*f.parts(), operator, value * self.scales.widths.any(), stop, frame.missed)

    def _read(self, time: Array, states: Array) -> Reading:
        return self.unclipped(time, states)

    def local(self, time: Array, states: Array) -> Derivatives:
        return Seeing.local(self, time, states)

    def slopes(self, time: Array, states: Array) -> Array:
        return self._gradient(time, states).slope

    def stops_within(self, time: Array, states: Array) -> Mask:
        if self.settings.network.stop_rule == "below_payoff" and not self.exact_at_the_end:
            return self.see(time, states, Carry.VALUE).stop
        stop = (
            np.ones(len(time), dtype=bool)
            if self.exact_at_the_end
            else self.scheme.hamiltonian.waiting_cost(time, states) > 0
        )
        stop[stop] = self.see(time[stop], states[:, stop], Carry.MOTION if self._by_branch else Carry.VALUE).stop
        return stop

    def _values(self, time: Array, states: Array) -> Array:
        seen, payoff = self.see(time, states, Carry.VALUE), evaluate(self.system.payoff, time, states)
        return np.where(seen.stop, payoff, np.maximum(seen.value, payoff))
