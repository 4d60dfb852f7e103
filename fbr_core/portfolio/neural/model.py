"""A trained network as a solution."""

from collections.abc import Iterator
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from fbr_core.basics.arrays import Array, Mask, chunks
from fbr_core.basics.errors import InputError, SolverError
from fbr_core.basics.inputs import ROUNDING
from fbr_core.engine.jets import Carry, Jet
from fbr_core.engine.model_file import Model, TrainingRecord
from fbr_core.engine.network import Network
from fbr_core.portfolio.answers.lookup import Lookup, origin
from fbr_core.portfolio.answers.points import Answers
from fbr_core.portfolio.answers.solution import PortfolioSolution, Transform
from fbr_core.portfolio.duals.dual import DualValue
from fbr_core.portfolio.duals.moving_dual import MovingDual
from fbr_core.portfolio.neural.forms import gap
from fbr_core.portfolio.neural.moving_form import form_of
from fbr_core.portfolio.reference.methods import closed_form
from fbr_core.settings import Settings

# From this many queries in one call, interpolating a table of exact answers pays.
BULK_QUERIES = 20_000
FRAME_POINTS = 16_384
Z_STEP = 1e-7


class PortfolioModel(PortfolioSolution, Model):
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
        self.needs_no_network = interval[0] == interval[1]
        if settings.domain.rule != "auto" and not self.needs_no_network:
            self.bounds = interval
        self._form, self._network = form_of(settings, interval), Network(settings.network, settings.problem)
        self._layers = self._network.layers(parameters.double())
        self._lookup: Lookup | None = None

    def _own_header(self) -> dict[str, Any]:
        return {"interval": self.interval}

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
        if len(time) < BULK_QUERIES or transform != "root" or low >= high or self.dual.drift.moves:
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

    def to_follow(self, time: float, wealth: float) -> PortfolioSolution:
        return self._exact.to_follow(time, wealth) if self._exact else self

    def at_drift(self, m: Array, time: Array) -> Self:
        if not self.needs_no_network:
            self._form.require_covered(time, m)
        return self.given(m)

    def outside(self, z: Array) -> Mask:
        low, high = self.bounds if self.dual.drift.moves else self.interval
        return (z < low) | (z > high) | self.needs_no_network

    def _gap(self, tau: Array, z: Array, carry: Carry) -> Iterator[tuple[Jet, Jet]]:
        """The gap and the level, in chunks that keep the jets of many stocks small."""
        streams = 3 if carry.along_a_line else 2 + len(self.dual.drift.start)
        size = self._network.chunk_size(self.parameters.device, streams)
        for rows in chunks(len(z), max(size, FRAME_POINTS * 3 // streams)):
            frame = self._form.frame(tau[rows], z[rows], self.for_rows(rows).dual.m, carry)
            output = self._network.outputs(self._layers, torch.from_numpy(frame.inputs)).numpy()
            yield gap(Jet.from_streams(output), frame.base, frame.gate, frame.envelope)

    def inequality(self, tau: Array, z: Array) -> tuple[Array, Array]:
        """G[f] and f - g inside the domain."""
        operator, value = np.hstack(
            [(np.ravel(self._form.operator(w)), w.value) for w, _ in self._gap(tau, z, Carry.MOTION)]
        )
        return operator + self.dual.source(z), value

    def _network_value(self, tau: Array, z: Array) -> DualValue:
        payoff, options = self.dual.payoff(tau, z), self.settings.network
        if not len(z):
            return payoff
        value, slope, pde, level = np.hstack(
            [np.array([*w.parts(), level.value]) for w, level in self._gap(tau, z, Carry.CURVATURE)]
        )
        stop = level <= 0
        if options.form != "contact" and options.stop_rule == "active_branch":
            stop = (value <= self.dual.L * self.inequality(tau, z)[0]) & (self.dual.source(z) >= 0)
        return DualValue(payoff.value + value, payoff.slope + slope, payoff.curvature - pde, stop)

    def _dual_value(self, tau: Array, z: Array) -> DualValue:
        if self._exact:
            return self._exact.dual_value(tau, z)
        inside = ~self.outside(z)
        if inside.all():
            return self._network_value(tau, z)
        result = self.dual.far_field(tau, z)
        if inside.any():
            result.put(inside, self.for_rows(inside)._network_value(tau[inside], z[inside]))
        return result

    def drift_slopes(self, tau: Array, z: Array, stop: Mask) -> tuple[Array, Array]:
        """The gap's v_zm is a difference in z of its v_m."""
        assert isinstance(self.dual, MovingDual)
        outside = self.outside(z)
        first, mixed = self.dual.drift_slopes(
            tau, z, (outside & ~stop) * self.dual.years_left(tau) if outside.any() else None
        )
        if len(rows := np.flatnonzero(~stop & ~outside)):
            here, tau, z = self.for_rows(rows), tau[rows], z[rows]
            slopes = [
                np.hstack([np.atleast_2d(w.slope) for w, _ in here._gap(tau, z + step, Carry.GRADIENT)]).T
                for step in (0, Z_STEP)
            ]
            first[rows] += slopes[0]
            mixed[rows] += (slopes[1] - slopes[0]) / Z_STEP
        return first, mixed
