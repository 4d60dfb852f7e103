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
from fbr_core.dual import Dual
from fbr_core.neural.blocks import Averaged, Block, Local, Mixing, PairMatrix
from fbr_core.neural.fractional import gauss_nodes, seminorm_factor
from fbr_core.neural.moving_form import MovingForm, form_of
from fbr_core.neural.path_sampling import PathSampler
from fbr_core.neural.sampling import Points, Sampler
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


def with_huber_weights(interior: Block, residuals: Tensor) -> Block:
    """Residuals above the median then count by their size, not its square. Points that rightly stop have none.

    Where a boundary is misplaced, a few can be 10,000 times the rest, and would bend the whole fit to their needs.
    """
    size, (source, scale, layer_size) = residuals.abs(), interior.data
    ratio = (size / size.where(size > 0, torch.nan).nanmedian()).nan_to_num(1.0)
    return replace(interior, data=torch.stack([source, scale * ratio.clamp(min=1).sqrt(), layer_size]))


class Loss:
    """Builds the blocks for one problem, on one device."""

    def __init__(self, settings: Settings, interval: tuple[float, float], device: torch.device) -> None:
        self._settings, self._options, self._interval, self._device = settings, settings.loss, interval, device
        self._form = form_of(settings, interval)
        self._dual = self._form.dual
        self._balance = self._dual.L if self._options.balance else 1.0
        form = self._form
        self.sampler = (
            PathSampler(settings, form, interval)
            if isinstance(form, MovingForm)
            else Sampler(settings.sampling, form, interval)
        )

    def _tensor(self, array: object) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(array, dtype=self._settings.network.precision)).to(self._device)

    def _block(
        self,
        name: str,
        points: Points,
        streams: int,
        pointwise: Callable[[Local], Tensor],
        data: list[Array],
        mixing: Mixing | None = None,
    ) -> Block:
        frame, unit = self._form.frame(*points, along="motion" if streams > 2 else "z"), self._form.unit
        jets = np.array([np.vstack(jet.parts()) for jet in (frame.base, frame.gate, frame.envelope) if jet is not None])
        # Utility in real money can be 1e-50, which single precision cannot hold. All `data` is in utility too.
        jets[0 if frame.envelope is None else 2 :] /= unit
        inputs, parts, rows = (
            self._tensor(array)
            for array in (frame.inputs[: streams if streams < 3 else None], jets, np.divide(data, unit))
        )
        return Block(name, self._weight(name), inputs, parts, rows, pointwise, mixing)

    def _weight(self, name: str) -> float:
        """The balance shrinks the operator's term. With equal terms, the FBR terms shrink with it."""
        equal = self._options.equal_terms and name.startswith("fbr_")
        return getattr(self._options, name) * (self._balance**2 if equal else 1.0)

    def _at(self, points: Points) -> Dual:
        return self._dual if points.m is None else self._dual.given(points.m)

    def _scales(self, points: Points) -> tuple[Array, Array]:
        """The scales of values and of slopes. `value` makes the residual an error in the problem's own measure."""
        dual, (tau, z, _) = self._at(points), points
        if self._options.scale == "payoff":
            payoff = dual.payoff(tau, z)
            return self._form.unit + np.abs(payoff.value), self._form.unit + np.abs(payoff.slope)
        # The form must draw what money gains by waiting. With a moving drift it does so without the network.
        floor_gain = np.abs(dual.early_gain(np.array([dual.L]))[0, -1]) * np.exp(z) * (points.m is None)
        size = dual.primal_size(tau, z) + floor_gain
        return size, size

    def _inequality(self, at: Local) -> Tensor:
        """The residual of min(G[f], f - g) = 0. Times L, the operator has the size of the gap; the root is the same."""
        source, scale, layer_size = at.data
        w = at.gap
        operator = self._balance * (self._form.operator(w) + source) / scale
        excess = w.value / scale
        if self._settings.network.form == "contact":
            # The gap is flat at a boundary, so the level stands in for it: that lets a boundary move back.
            excess = layer_size * at.level.clamp(min=0) / scale
            # Stopping where G[g] < 0 is a fault that the gap, being 0, cannot feel. The level says how to mend it.
            operator = operator * (1 - at.level.clamp(max=0))
        if self._options.complementarity == "min":
            return torch.minimum(operator, excess)
        return operator + excess - (operator**2 + excess**2 + 1e-30).sqrt()

    def interior(self, points: Points) -> Block:
        dual = self._at(points)
        terms = dual.sources(points.z)
        # The size of L G[g] within a boundary's layer.
        layer_size = dual.L * (dual.sizes @ np.abs(terms)) * np.minimum(self._form.layer_width(points.tau), 1) / 2
        return self._block(
            "interior", points, 3, self._inequality, [terms.sum(axis=0), self._scales(points)[0], layer_size]
        )

    def _sides(self, times: Array, m: Array | None) -> tuple[Points, list[Array], list[Array]]:
        """Points on the sides in turn, from rows of s, and there the target and scale of the gap and of its slope."""
        tau, z = self._dual.L * times.ravel(), np.repeat(np.resize(self._interval, len(times)), times.shape[1])
        points = Points(tau, z, m)
        payoff = self._at(points).payoff(tau, z)
        data = payoff if self._settings.domain.lateral == "payoff" else self._at(points).far_field(tau, z)
        scale, slope_scale = self._scales(points)
        return points, [data.value - payoff.value, scale], [data.slope - payoff.slope, slope_scale]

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

    def _fractional_blocks(
        self, times: Array, norm: Callable[[float, bool], Tensor | PairMatrix], m: Array | None
    ) -> list[Block]:
        """With a moving drift, each norm is taken along the sides at each row of `m`, and averaged."""
        count = 1 if m is None else len(m)
        points, values, slopes = self._sides(
            np.tile(times, (2 * count, 1)), m if m is None else m.repeat(2 * len(times), axis=0)
        )
        first, second = (one if m is None else Averaged(one, count) for one in (norm(2.5, False), norm(1.5, True)))
        return [
            self._block("fbr_lateral", points, 1, _value_misfit, values, first),
            self._block("fbr_slope", points, 2, _slope_misfit, slopes, second),
        ]

    def _by_quadrature(self, m: Array | None) -> list[Block]:
        return self._fractional_blocks(gauss_nodes(self._options.fractional_nodes)[0], self._lateral_norm, m)

    @cached_property
    def _constant_quadrature(self) -> list[Block]:
        return self._by_quadrature(None)

    def _by_pairs(self, random: np.random.Generator, times: Array, m: Array | None) -> list[Block]:
        ring, partner = random.permutation(len(times)), np.empty(len(times), dtype=np.intp)
        partner[ring] = np.roll(ring, 1)
        return self._fractional_blocks(times, partial(self._norm_by_pairs, times, partner), m)

    def _initial_blocks(self, random: np.random.Generator) -> list[Block]:
        normal, uniform = self.sampler.unit(random, self._settings.sampling.initial, 2)
        tau = np.zeros_like(normal)
        points = Points(tau, self.sampler.normal_z(normal), self.sampler.states(random, tau))
        initial = self._block("initial", points, 1, _value_misfit, [tau, 2**0.5 * self._scales(points)[0]])
        points, step = points._replace(z=self.sampler.uniform_z(uniform)), 1e-6
        measure = np.ptp(self._interval) ** -0.5 if self._options.norms == "integral" else 1.0
        below, scale, above = (
            measure * self._scales(points._replace(z=points.z + shift))[0] for shift in (-step, 0, step)
        )
        data = [scale, (above - below) / (2 * step)]
        return [initial, replace(self._block("fbr_initial", points, 2, _misfit_and_its_slope, data), components=2)]

    def boundary(self, random: np.random.Generator) -> list[Block]:
        """Every boundary block, those of zero weight too. Only the plain form can miss the initial condition.

        Points that follow the paths of a moving drift meet no sides.
        """
        sampling = self._settings.sampling
        initial = self._settings.network.form == "plain"
        if self._settings.states and sampling.distribution == "layer":
            return self._initial_blocks(random) if initial else []
        times = 1 - self.sampler.unit(random, sampling.lateral, 2)
        points, (target, scale), _ = self._sides(times, self.sampler.states(random, self._dual.L * times.ravel()))
        lateral = self._block("lateral", points, 1, _value_misfit, [target, 2**0.5 * scale])
        blocks = [*(self._initial_blocks(random) if initial else []), lateral]
        m = self.sampler.states(random, np.full(sampling.drifts, self._dual.L / 2))
        # Pairs are drawn last, so that every reading of the norms sees the same points.
        if self._options.norms == "pairs":
            return blocks + self._by_pairs(random, times[0], m)
        return blocks + (self._constant_quadrature if m is None else self._by_quadrature(m))
