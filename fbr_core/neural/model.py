"""A trained network as a solution."""

from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from fbr_core.arrays import Array, Mask, chunks
from fbr_core.dual import DualValue
from fbr_core.errors import InputError, SolverError
from fbr_core.files import local_path, write_atomically
from fbr_core.inputs import ROUNDING
from fbr_core.lookup import Lookup, origin
from fbr_core.neural.devices import own_modes
from fbr_core.neural.envelope import pack
from fbr_core.neural.forms import Form, gap
from fbr_core.neural.jets import Jet
from fbr_core.neural.network import Network
from fbr_core.reference.methods import closed_form
from fbr_core.schema import Schema
from fbr_core.settings import Settings
from fbr_core.solution import Answers, Solution, Transform

MODEL_FORMAT = 2
# From this many queries in one call, interpolating a table of exact answers pays.
BULK_QUERIES = 20_000


class TrainingRecord(Schema):
    """`stopped_by` is `tolerance`, `budget`, or `closed_form` where the wealth range needs no network."""

    seed: int
    steps: int
    stopped_by: str


class Model(Solution):
    """Answers for the wealth range of its settings, at all times. `settings`, `training` and `save` are public."""

    root_tolerance = 1e-7

    def __init__(
        self, settings: Settings, interval: tuple[float, float], parameters: Tensor, training: TrainingRecord
    ) -> None:
        super().__init__(settings.problem)
        self.settings, self.interval, self.parameters, self.training = settings, interval, parameters, training
        # A derived domain ends where the far field becomes exact, so answers need not stop at its edges.
        self.wealth_range = float(settings.wealth_points().min()), float(settings.wealth_points().max())
        self._exact = closed_form(settings.problem)
        if settings.domain.rule != "auto" and not self._exact:
            self.bounds = interval
        self._form, self._network = Form(settings, interval), Network(settings.network)
        self._layers = self._network.layers(parameters.double())
        self._lookup: Lookup | None = None

    def save(self, path: str | Path) -> None:
        """Write a safetensors file with the problem and the settings. An old file is replaced whole or not at all."""
        write_atomically(local_path(path), self.to_bytes())

    def to_bytes(self) -> bytes:
        header = {"settings": self.settings.flat(), "interval": self.interval, "training": self.training.model_dump()}
        return pack("model", MODEL_FORMAT, header, {"parameters": self.parameters})

    def _require_covered(self, time: Array, wealth: Array) -> None:
        low, high = self.wealth_range
        bad = (wealth < low - ROUNDING * abs(low or high)) | (wealth > high + ROUNDING * abs(high or low))
        if bad.any():
            raise InputError(
                f"wealth {wealth[bad][0]:.10g} is outside this model's range, {low:.10g} to {high:.10g}; "
                "train one for a wider range with --wealth"
            )

    def _answer(self, time: Array, wealth: Array, transform: Transform) -> Answers:
        if self._exact:
            return self._exact._answer(time, wealth, transform)
        exact, (low, high) = partial(super()._answer, transform=transform), self.wealth_range
        low = max(low, origin(self.problem) + 0.01 * self.dual.objective.unit)
        if len(time) < BULK_QUERIES or transform != "root" or low >= high:
            return exact(time, wealth)
        try:
            if time.min() == time.max():
                lookup = Lookup(exact, self.problem, low, high, time[0])
            else:
                lookup = self._lookup = self._lookup or Lookup(exact, self.problem, low, high, None)
        except (InputError, SolverError):
            return exact(time, wealth)  # A corner of the table that no query needs may have no answer.
        return lookup.answer(time, wealth)

    def _switches(self, tau: float) -> Array:
        return self._exact._switches(tau) if self._exact else super()._switches(tau)

    def wealth_at(self, tau: float, z: Array) -> Array:
        return self._exact.wealth_at(tau, z) if self._exact else super().wealth_at(tau, z)

    def to_follow(self, time: float, wealth: float) -> Solution:
        return self._exact.to_follow(time, wealth) if self._exact else self

    def outside(self, z: Array) -> Mask:
        return (z < self.interval[0]) | (z > self.interval[1]) | (self.interval[0] == self.interval[1])

    def _gap(self, tau: Array, z: Array, time_derivative: bool) -> tuple[Jet, Jet]:
        frame = self._form.frame(tau, z, time_derivative)
        output = np.empty((3, len(z)))
        for part in chunks(len(z), self._network.chunk_size(self.parameters.device)):
            inputs = torch.from_numpy(np.ascontiguousarray(frame.inputs[:, part]))
            with own_modes():
                output[:, part] = self._network.forward(self._layers, inputs)[0].numpy()
        return gap(Jet(*output), frame.base, frame.gate, frame.envelope)

    def inequality(self, tau: Array, z: Array) -> tuple[Array, Array]:
        """G[f] and f - g inside the domain."""
        w = self._gap(tau, z, time_derivative=True)[0]
        return w.heat + self.dual.kappa * w.slope + self.dual.rho * w.value + self.dual.source(z), w.value

    def _network_value(self, tau: Array, z: Array) -> DualValue:
        (w, level), payoff, options = (
            self._gap(tau, z, time_derivative=False),
            self.dual.payoff(tau, z),
            self.settings.network,
        )
        stop = level.value <= 0
        if options.form != "contact" and options.stop_rule == "active_branch":
            stop = (w.value <= self.dual.L * self.inequality(tau, z)[0]) & (self.dual.source(z) >= 0)
        return DualValue(payoff.value + w.value, payoff.slope + w.slope, payoff.curvature - w.heat, stop)

    def _dual_value(self, tau: Array, z: Array) -> DualValue:
        if self._exact:
            return self._exact.dual_value(tau, z)
        inside = ~self.outside(z)
        if inside.all():
            return self._network_value(tau, z)
        result = self.dual.far_field(tau, z)
        if inside.any():
            result.put(inside, self._network_value(tau[inside], z[inside]))
        return result
