"""The contact form: how the network's output N becomes the value f.

The payoff is the largest of some smooth pieces phi_j. With u = base + tau size N,

    f = u + sum_j eps_j chi(level_j),   level_j = (u - phi_j) / eps_j + 2 / pi,   eps_j = tau width_j

where chi(x) = c(x) - x + 2 / pi, and c(x) is the integral of erf(x sqrt(pi) / 2) from 0 for x > 0, and 0 below. So f is
u far above the payoff. Where a level reaches 0, f meets that piece with smooth fit and a jump in curvature, and beyond
that one stops. There f exceeds the payoff only by the other pieces' terms, which training drives towards 0.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fbr_core.basics.arrays import Array, Indices
from fbr_core.engine.jets import Carry, Jet, asinh, sqrt
from fbr_core.engine.task import Framed, Shaped
from fbr_core.formulas.language.curves import Curve
from fbr_core.formulas.language.derivatives import Jets, function
from fbr_core.formulas.networks.continuous.base import Base, Kink
from fbr_core.formulas.networks.continuous.form import Ansatz, AnsatzFrame, stacked_jets
from fbr_core.formulas.networks.continuous.scales import Scales
from fbr_core.formulas.problem import FormulaProblem

# The level where there is no piece on which one might stop.
NEVER = 1e30
POOLING = (0.5, 1.5, 4.0)
_K = math.sqrt(math.pi) / 2


def _rounded(level: Jet, top: bool) -> Jet:
    """c(level) for the top piece, and chi(level) for another."""
    x = level.value.clamp(min=0)
    bell = torch.exp(-((_K * x) ** 2))
    slope = torch.erf(_K * x) if top else -torch.erfc(_K * x)
    value = level.value * slope + 2 / math.pi * (torch.expm1(-((_K * x) ** 2)) if top else bell)
    return level.through(value, slope, bell * (level.value > 0))


def _shape(output: Jet, jets: Tensor) -> Shaped:
    """`jets` are the base and the gate, and then eps, 1 / eps and the piece for each piece, all less the top one."""
    base, gate, *rest = map(Jet.from_streams, jets)
    u = base + gate * output
    if not rest:
        return Shaped(u, torch.full_like(u.value, NEVER))
    level = u * rest[1] + 2 / math.pi
    gap = rest[0] * _rounded(level, top=True)
    for eps, inverse, piece in zip(rest[3::3], rest[4::3], rest[5::3], strict=True):
        gap = gap + eps * _rounded((u - piece) * inverse + 2 / math.pi, top=False)
    return Shaped(gap, level.value)


def _relative_size(base: Jet, relative: Array) -> Jet | None:
    """The base's size over its usual one."""
    if not len(relative):
        return None
    usual, floor = relative
    return sqrt((base / usual) ** 2 + (floor / usual) ** 2)


class _Ranked(NamedTuple):
    """The piece that holds one rank at each point: its number, and its jet."""

    numbers: Indices
    piece: Jet


def _from_the_top(pieces: list[Jet], active: Indices) -> list[_Ranked]:
    """The `active` pieces, sorted at each point by itself."""
    if not len(active):
        return []
    stacked = stacked_jets(pieces)
    points = np.arange(stacked.shape[-1])
    ranked = []
    for numbers in active[np.argsort(-stacked[active, 0], axis=0)]:
        streams = stacked[numbers, :, points].T
        ranked.append(_Ranked(numbers, Jet(streams[0], streams[1:-1], streams[-1])))
    return ranked


class ContactForm(Ansatz):
    shape = staticmethod(_shape)

    def __init__(self, problem: FormulaProblem) -> None:
        super().__init__(problem)
        self.base = Base(problem)
        self.stopping_pieces = problem.stopping_pieces()
        self.curves = problem.curves_of_time()
        self._reward = self.base.smoothed(self.system.reward)
        self._features = 4 * len(self.base.pieces)

    def features(
        self, jets: Jets, tau: Jet, floors: Array, widths: Array, trends: Array, relative: Array
    ) -> tuple[Jet, list[Jet]]:
        """The base, and the inputs other than the states, before they are standardised."""
        base, kinks = self.base.fold(jets, tau, list(floors), tuple(trends))
        size = _relative_size(base, relative)
        features = [base if size is None else function("log", size), jets.of(self._reward), sqrt(tau)]
        features += [asinh(kink.eta / 2) for kink in kinks] + [function("log", kink.floored) for kink in kinks]
        # Where the base is taken ahead, the piece itself only brings back the sharpness that this avoids.
        apart = [(base - jets.of(piece)) * (not len(trends)) for piece in self.base.pieces]
        costs = [jets.of(cost) * (not len(trends)) for cost in self.base.costs]
        if size is not None:
            features[1] = features[1] / size
            apart, costs = ([one / size for one in group] for group in (apart, costs))
        features += [asinh(one / (width * tau)) for one, width in zip(apart, widths, strict=True)]
        features += [asinh(cost / (2 * width)) for cost, width in zip(costs, widths, strict=True)]
        if len(kinks) > 1:
            features += self._pooled(jets, base, kinks, tau)
        return base, features + [self._still_to_come(curve.value, jets.time) for curve in self.curves]

    def _still_to_come(self, curve: Curve, time: Jet) -> Jet:
        """The integral of a curve up to T. Where the curve jumps, the value has a kink in time, and so has this."""
        return time.through(
            curve.integral(np.array(self.system.T)) - curve.integral(time.value), -curve(time.value), 0.0
        )

    def _pooled(self, jets: Jets, base: Jet, kinks: list[Kink], tau: Jet) -> list[Jet]:
        """How near the pieces lie to the base, as smooth minima of their distances that are ever sharper."""
        unit = (sum((kink.floored for kink in kinks), jets.zero) * tau / len(kinks)) ** -0.5
        distances = [(base - jets.of(piece)) * unit for piece in self.base.pieces if not piece.constant]
        sums = (sum((function("exp", -rate * one) for one in distances), jets.zero + 0.01) for rate in POOLING)
        return [function("log", one) for one in sums]

    def _inputs(self, jets: Jets, states: Array, scales: Scales, features: list[Jet]) -> Array:
        """[streams, points, inputs]: the features, and then the states."""
        inputs = np.empty((len(jets.time.slope) + 2, states.shape[1], len(features) + self.system.count))
        inputs[..., : len(features)] = stacked_jets(features).transpose(1, 2, 0)
        self._state_inputs(jets, states, scales, inputs[..., len(features) :])
        return inputs

    def frame(self, scales: Scales, tau: Array, states: Array, carry: Carry, line: Array | None = None) -> AnsatzFrame:
        jets, clock = self.jets(tau, states, carry, line)
        widths = np.where(scales.widths > 0, scales.widths, scales.size)
        base, raw = self.features(jets, clock, scales.floors, widths, scales.trends, scales.relative)
        level, reward, *rest = ((one - scales.middles[i]) / scales.spreads[i] for i, one in enumerate(raw))
        inputs = self._inputs(jets, states, scales, [asinh(level), asinh(reward), *rest])
        # Far out, where the payoff or the reward is large, so is what the network must add.
        grown = _relative_size(base, scales.relative)
        size = scales.size * (sqrt(1 + (level**2 + reward**2) / 16) if grown is None else grown)
        # A last piece of 0 stands at the top if there is none on which one might stop.
        pieces = [*map(jets.of, self.base.pieces), jets.zero]
        sources, rate = self.operator(jets, states, pieces, line if carry is Carry.MOTION else None)
        ranked = _from_the_top(pieces, np.flatnonzero(scales.widths))
        top = ranked[0] if ranked else _Ranked(np.full(len(tau), -1), jets.zero)
        # Single precision holds any unit of money, once it is divided out.
        per_unit = 1 / (scales.size * self.system.T)
        parts = [(base - top.piece) * per_unit, clock * size * per_unit]
        for numbers, piece in ranked:
            width = scales.widths[numbers] * per_unit * (1.0 if grown is None else grown)
            parts += [width * clock, 1 / clock / width, (piece - top.piece) * per_unit]
        passed_over = (scales.widths == 0) & self.stopping_pieces
        return AnsatzFrame(
            framed=Framed(inputs[carry.streams], stacked_jets(parts)),
            top=top.piece,
            rate=rate,
            source=sources[top.numbers, np.arange(len(tau))],
            width=np.append(scales.widths, scales.size)[top.numbers] * (1.0 if grown is None else grown.value),
            size=size.value,
            missed=np.maximum(sources[:-1][passed_over], 0).sum(axis=0),
        )
