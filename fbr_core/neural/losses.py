"""The losses J1 and J2 as named blocks. DGM is FBR-DGM with the three `fbr_` weights at zero.

    interior      min(G[f], f - g) in L2 of the domain
    initial       f - g in L2 at tau = 0            } each half of the parabolic boundary's
    lateral       f - data in L2 on the two sides   } measure, as in the paper's batches
    fbr_initial   f - g in H^1 at tau = 0
    fbr_lateral   f - data in H^(3/4, 3/2) on the sides
    fbr_slope     f_z - data_z in H^(1/4, 1/2) on the sides

Every difference is divided by a scale first: 1 + |g|, or 1 + |g_z| for slopes.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from fbr_core.arrays import Array, Indices
from fbr_core.neural.blocks import Block, Local, PairMatrix
from fbr_core.neural.forms import Form
from fbr_core.neural.fractional import gauss_nodes, seminorm_factor
from fbr_core.neural.sampling import Sampler
from fbr_core.settings import Settings


def _value_misfit(at: Local) -> Tensor:
    target, scale = at.data
    return (at.gap.value - target) / scale


def _slope_misfit(at: Local) -> Tensor:
    target, scale = at.data
    return (at.gap.slope - target) / scale


def _misfit_and_its_slope(at: Local) -> Tensor:
    scale, scale_slope = at.data
    misfit = at.gap.value / scale
    return torch.stack([misfit, (at.gap.slope - misfit * scale_slope) / scale])


class Loss:
    """Builds the blocks for one problem, on one device."""

    def __init__(self, settings: Settings, interval: tuple[float, float], device: torch.device) -> None:
        self._settings, self._options, self._interval, self._device = settings, settings.loss, interval, device
        self._form = Form(settings, interval)
        self._dual = self._form.dual
        self._balance = self._dual.L if self._options.balance else 1.0
        self.sampler = Sampler(settings.sampling, self._form, interval)

    def _tensor(self, array: object) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(array, dtype=self._settings.network.precision)).to(self._device)

    def _block(
        self,
        name: str,
        points: tuple[Array, Array],
        streams: int,
        pointwise: Callable[[Local], Tensor],
        data: list[Array],
        mixing: Tensor | PairMatrix | None = None,
    ) -> Block:
        frame, unit = self._form.frame(*points), self._form.unit
        jets = np.array([jet.parts() for jet in (frame.base, frame.gate, frame.envelope) if jet is not None])
        # Utility in real money can be 1e-50, which single precision cannot hold. All `data` is in utility too.
        jets[0 if frame.envelope is None else 2 :] /= unit
        inputs, parts, rows = (self._tensor(array) for array in (frame.inputs[:streams], jets, np.divide(data, unit)))
        return Block(name, self._weight(name), inputs, parts, rows, pointwise, mixing)

    def _weight(self, name: str) -> float:
        """The balance shrinks the operator's term. With equal terms, the FBR terms shrink with it."""
        equal = self._options.equal_terms and name.startswith("fbr_")
        return getattr(self._options, name) * (self._balance**2 if equal else 1.0)

    def _scales(self, tau: Array, z: Array) -> tuple[Array, Array]:
        """The scales of values and of slopes. `value` makes the residual a relative error of the primal value."""
        if self._options.scale == "payoff":
            payoff = self._dual.payoff(tau, z)
            return self._form.unit + np.abs(payoff.value), self._form.unit + np.abs(payoff.slope)
        floor_gain = np.abs(self._dual.early_gain(np.array([self._dual.L]))[0, -1]) * np.exp(z)
        size = self._dual.primal_size(tau, z) + floor_gain
        return size, size

    def _inequality(self, at: Local) -> Tensor:
        """The residual of min(G[f], f - g) = 0. Times L, the operator has the size of the gap; the root is the same."""
        source, scale, layer_size = at.data
        w, dual = at.gap, self._dual
        operator = self._balance * (w.heat + dual.kappa * w.slope + dual.rho * w.value + source) / scale
        excess = w.value / scale
        if self._settings.network.form == "contact":
            # The gap is flat at a boundary, so the level stands in for it: that lets a boundary move back.
            excess = layer_size * at.level.clamp(min=0) / scale
            # Stopping where G[g] < 0 is a fault that the gap, being 0, cannot feel. The level says how to mend it.
            operator = operator * (1 - at.level.clamp(max=0))
        if self._options.complementarity == "min":
            return torch.minimum(operator, excess)
        return operator + excess - (operator**2 + excess**2 + 1e-30).sqrt()

    def interior(self, tau: Array, z: Array) -> Block:
        dual = self._dual
        terms = dual.sources(z)
        # The size of L G[g] within a boundary's layer.
        layer_size = dual.L * (dual.sizes @ np.abs(terms)) * np.minimum(self._form.layer_width(tau), 1) / 2
        data = [terms.sum(axis=0), self._scales(tau, z)[0], layer_size]
        return self._block("interior", (tau, z), 3, self._inequality, data)

    def _sides(self, times: Array) -> tuple[tuple[Array, Array], list[Array], list[Array]]:
        """Points on both sides from two rows of s, and there the target and scale of the gap and of its slope."""
        tau, z = self._dual.L * times.ravel(), np.repeat(self._interval, times.shape[1])
        payoff = self._dual.payoff(tau, z)
        data = payoff if self._settings.domain.lateral == "payoff" else self._dual.far_field(tau, z)
        scale, slope_scale = self._scales(tau, z)
        return (tau, z), [data.value - payoff.value, scale], [data.slope - payoff.slope, slope_scale]

    def _lateral_norm(self, exponent: float, across: bool) -> Tensor:
        """The matrix whose product with the values on both sides' nodes has the norm as its length."""
        count, horizon = self._options.fractional_nodes, self._dual.L
        side, time = (0.5, 1.0) if self._options.norms == "mean" else (1.0, horizon)
        l2 = np.diag(np.sqrt(time * gauss_nodes(count)[1]))
        double = time * horizon ** (-exponent / 2) * seminorm_factor(count, exponent)
        rows = [np.kron(np.eye(2), side**0.5 * l2), np.kron(np.eye(2), double)]
        if across:
            rows.append(np.hstack([-l2, l2]) / np.ptp(self._interval))
        return self._tensor(np.vstack(rows))

    def _norm_by_pairs(self, times: Array, partner: Indices, exponent: float, across: bool) -> PairMatrix:
        """The same as means over a batch of times, each paired with one other for the double integrals."""
        count = len(times)
        own, others = np.arange(2 * count), np.concatenate([partner, count + partner])
        lags = self._dual.L * np.abs(times - times[partner])
        double = np.tile((count * (lags**exponent + self._options.pair_guard)) ** -0.5, 2)
        columns = [[own, own], [own, others]]
        entries = [np.outer([(2 * count) ** -0.5, 0], np.ones(2 * count)), np.outer([1, -1], double)]
        if across:
            columns.append([own[:count], own[count:]])
            entries.append(np.outer([-1, 1], np.full(count, count**-0.5 / np.ptp(self._interval))))
        return PairMatrix(torch.from_numpy(np.hstack(columns)).to(self._device), self._tensor(np.hstack(entries)))

    def _fractional_blocks(self, times: Array, norm: Callable[[float, bool], Tensor | PairMatrix]) -> list[Block]:
        points, values, slopes = self._sides(np.tile(times, (2, 1)))
        return [
            self._block("fbr_lateral", points, 1, _value_misfit, values, norm(2.5, False)),
            self._block("fbr_slope", points, 2, _slope_misfit, slopes, norm(1.5, True)),
        ]

    @cached_property
    def _by_quadrature(self) -> list[Block]:
        return self._fractional_blocks(gauss_nodes(self._options.fractional_nodes)[0], self._lateral_norm)

    def _by_pairs(self, random: np.random.Generator, times: Array) -> list[Block]:
        ring, partner = random.permutation(len(times)), np.empty(len(times), dtype=np.intp)
        partner[ring] = np.roll(ring, 1)
        return self._fractional_blocks(times, partial(self._norm_by_pairs, times, partner))

    def _initial_blocks(self, random: np.random.Generator) -> list[Block]:
        normal, uniform = self.sampler.unit(random, self._settings.sampling.initial, 2)
        z, tau = self.sampler.normal_z(normal), np.zeros_like(normal)
        initial = self._block("initial", (tau, z), 1, _value_misfit, [tau, 2**0.5 * self._scales(tau, z)[0]])
        z, step = self.sampler.uniform_z(uniform), 1e-6
        measure = np.ptp(self._interval) ** -0.5 if self._options.norms == "integral" else 1.0
        below, scale, above = (measure * self._scales(tau, z + shift)[0] for shift in (-step, 0, step))
        data = [scale, (above - below) / (2 * step)]
        return [initial, replace(self._block("fbr_initial", (tau, z), 2, _misfit_and_its_slope, data), components=2)]

    def boundary(self, random: np.random.Generator) -> list[Block]:
        """Every boundary block, those of zero weight too. Only the plain form can miss the initial condition."""
        times = 1 - self.sampler.unit(random, self._settings.sampling.lateral, 2)
        points, (target, scale), _ = self._sides(times)
        lateral = self._block("lateral", points, 1, _value_misfit, [target, 2**0.5 * scale])
        initial = self._initial_blocks(random) if self._settings.network.form == "plain" else []
        # Pairs are drawn last, so that every reading of the norms sees the same points.
        fractional = self._by_pairs(random, times[0]) if self._options.norms == "pairs" else self._by_quadrature
        return [*initial, lateral, *fractional]
