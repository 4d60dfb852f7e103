"""The losses J1 and J2 as named blocks. DGM is FBR-DGM with the three `fbr_` weights at zero.

    interior      min(G[f], f - g) in L2 of the domain
    initial       f - g in L2 at tau = 0            } each half of the parabolic boundary's
    lateral       f - data in L2 on the two sides   } measure, as in the paper's batches
    fbr_initial   f - g in H^1 at tau = 0
    fbr_lateral   f - data in H^(3/4, 3/2) on the sides
    fbr_slope     f_z - data_z in H^(1/4, 1/2) on the sides

Every difference is first divided by a scale, which the task gives.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fbr_core.basics.arrays import Array, Indices
from fbr_core.engine.blocks import Averaged, Block, Local, Mixing, PairMatrix
from fbr_core.engine.devices import uploaded
from fbr_core.engine.fractional import gauss_nodes, seminorm_factor
from fbr_core.engine.jets import Carry
from fbr_core.engine.task import Framed, Places, Task


def _value_misfit(at: Local) -> Tensor:
    return (at.gap.value - at.data.target) / at.data.scale


def _slope_misfit(at: Local) -> Tensor:
    return (at.gap.slope - at.data.target) / at.data.scale


def _misfit_and_its_slope(at: Local) -> Tensor:
    misfit = _value_misfit(at)
    return torch.stack([misfit, (at.gap.slope - at.data.target_slope - misfit * at.data.slope) / at.data.scale])


def with_huber_weights(interior: Block, residuals: Tensor) -> Block:
    """Residuals above the median then count by their size, not its square. Points that rightly stop have none.

    Where a boundary is misplaced, a few can be 10,000 times the rest, and would bend the whole fit to their needs.
    """
    size = residuals.abs()
    ratio = (size / size.where(size > 0, torch.nan).nanmedian()).nan_to_num(1.0)
    return replace(interior, data=interior.data._replace(scale=interior.data.scale * ratio.clamp(min=1).sqrt()))


class Loss:
    """Builds the blocks for one task, on one device."""

    def __init__(self, task: Task, device: torch.device) -> None:
        self._task, self._settings, self._options, self._device = task, task.settings, task.settings.loss, device
        self._balance = task.horizon if self._options.balance else 1.0

    def _tensor(self, array: object) -> Tensor:
        return uploaded(np.ascontiguousarray(array, dtype=self._settings.network.precision), self._device)

    def _block(
        self, name: str, framed: Framed, pointwise: Callable[[Local], Tensor], data: Any, mixing: Mixing | None = None
    ) -> Block:
        inputs, jets, rows = map(self._tensor, (*framed, data))
        return Block(name, self._weight(name), inputs, jets, self._task.shape, data._make(rows), pointwise, mixing)

    def _weight(self, name: str) -> float:
        """The balance shrinks the operator's term. With equal terms, the FBR terms shrink with it."""
        equal = self._options.equal_terms and name.startswith("fbr_")
        return getattr(self._options, name) * (self._balance**2 if equal else 1.0)

    def _inequality(self, at: Local) -> Tensor:
        """The residual of min(G[f], f - g) = 0. Times L, the operator has the size of the gap; the root is the same."""
        w, data = at.gap, at.data
        operator = self._balance * (self._task.operator(w, data.rate) + data.source) / data.scale
        if not self._task.has_obstacle:
            return operator
        excess = w.value / data.scale
        if self._settings.network.form == "contact":
            excess = self._task.excess(w.value, at.level, data.layer) / data.scale
            # Stopping where G[g] < 0 is a fault that the gap, being 0, cannot feel. The level says how to mend it.
            operator = operator * (1 - at.level.clamp(max=0))
        if self._options.complementarity == "min":
            return torch.minimum(operator, excess)
        return operator + excess - (operator**2 + excess**2 + 1e-30).sqrt()

    def interior(self, places: Places) -> Block:
        framed, data = self._task.interior(places)
        return self._block("interior", framed, self._inequality, data)

    def _lateral_norm(self, exponent: float, across: bool) -> Tensor:
        """The matrix whose product with the values on both sides' nodes has the norm as its length."""
        count, horizon = self._options.fractional_nodes, self._task.horizon
        side, time = (0.5, 1.0) if self._options.norms == "mean" else (1.0, horizon)
        l2 = np.diag(np.sqrt(time * gauss_nodes(count)[1]))
        double = time * horizon ** (-exponent / 2) * seminorm_factor(count, exponent)
        rows = [np.kron(np.eye(2), side**0.5 * l2), np.kron(np.eye(2), double)]
        if across:
            rows.append(np.hstack([-l2, l2]) / self._task.edges.width)
        return self._tensor(np.vstack(rows))

    def _norm_by_pairs(self, times: Array, partner: Indices, exponent: float, across: bool) -> PairMatrix:
        """The same as means over a batch of times, each paired with one other for the double integrals."""
        count = len(times)
        own, others = np.arange(2 * count), np.concatenate([partner, count + partner])
        lags = self._task.horizon * np.abs(times - times[partner])
        double = np.tile((count * (lags**exponent + self._options.pair_guard)) ** -0.5, 2)
        columns = [[own, own], [own, others]]
        entries = [np.outer([(2 * count) ** -0.5, 0], np.ones(2 * count)), np.outer([1, -1], double)]
        if across:
            columns.append([own[:count], own[count:]])
            entries.append(np.outer([-1, 1], np.full(count, count**-0.5 / self._task.edges.width)))
        return PairMatrix(uploaded(np.hstack(columns), self._device), self._tensor(np.hstack(entries)))

    def _fractional_blocks(
        self, times: Array, norm: Callable[[float, bool], Tensor | PairMatrix], along: Array | None
    ) -> list[Block]:
        """Where a side is more than one point, each norm is taken at each place `along` it, and averaged."""
        task, count = self._task, 1 if along is None else len(along)
        repeated = None if along is None else along.repeat(2 * len(times), axis=0)
        side = task.edges.side(np.tile(times, (2 * count, 1)), repeated)
        first, second = (one if along is None else Averaged(one, count) for one in (norm(2.5, False), norm(1.5, True)))
        return [
            self._block("fbr_lateral", task.frame(side.places, Carry.VALUE), _value_misfit, side.values, first),
            self._block("fbr_slope", task.frame(side.places, Carry.SLOPE), _slope_misfit, side.slopes, second),
        ]

    def _by_quadrature(self, along: Array | None) -> list[Block]:
        return self._fractional_blocks(gauss_nodes(self._options.fractional_nodes)[0], self._lateral_norm, along)

    @cached_property
    def _constant_quadrature(self) -> list[Block]:
        return self._by_quadrature(None)

    def _by_pairs(self, random: np.random.Generator, times: Array, along: Array | None) -> list[Block]:
        ring, partner = random.permutation(len(times)), np.empty(len(times), dtype=np.intp)
        partner[ring] = np.roll(ring, 1)
        return self._fractional_blocks(times, partial(self._norm_by_pairs, times, partner), along)

    def _initial_blocks(self, random: np.random.Generator) -> list[Block]:
        """Only the plain form can miss the initial condition."""
        if self._settings.network.form != "plain":
            return []
        task = self._task
        places, misfit, others, rescaled = task.edges.initial(random)
        misfit = misfit._replace(scale=2**0.5 * misfit.scale)
        with_slope = self._block("fbr_initial", task.frame(others, Carry.SLOPE), _misfit_and_its_slope, rescaled)
        return [
            self._block("initial", task.frame(places, Carry.VALUE), _value_misfit, misfit),
            replace(with_slope, components=2),
        ]

    def boundary(self, random: np.random.Generator) -> list[Block]:
        """Every boundary block, those of zero weight too."""
        task = self._task
        if not task.has_sides:
            return self._initial_blocks(random)
        times = 1 - task.edges.unit(random, self._settings.sampling.lateral, 2)
        side = task.edges.side(times, task.edges.along(random, task.horizon * times.ravel()))
        misfit = side.values._replace(scale=2**0.5 * side.values.scale)
        lateral = self._block("lateral", task.frame(side.places, Carry.VALUE), _value_misfit, misfit)
        blocks = [*self._initial_blocks(random), lateral]
        along = task.edges.along(random, np.full(self._settings.sampling.drifts, task.horizon / 2))
        # Pairs are drawn last, so that every reading of the norms sees the same points.
        if self._options.norms == "pairs":
            return blocks + self._by_pairs(random, times[0], along)
        return blocks + (self._constant_quadrature if along is None else self._by_quadrature(along))
