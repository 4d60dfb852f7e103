"""What a date's network is shown, and the *base* to which its output is added. All of it comes from the formulas.

The continuation value is smooth where the payoff has kinks. So each maximum is settled by a smooth maximum, which is as
wide as the noise that is still to come. The base is the payoff with its maxima so settled.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fbr_core.basics.arrays import Array, SingleArray
from fbr_core.formulas.language.tree import Node, value_of
from fbr_core.formulas.networks.bermudan.kernels import arcsinh, highest, soft_weights
from fbr_core.formulas.networks.shared.coverage import Coverage
from fbr_core.formulas.problem import LEADERS, FormulaProblem

# The width of a smooth maximum, in deviations of the noise to come.
WIDTH = 0.4
# What a term may come to: so many deviations above its trend.
HOPES = (0.5, 1.5)


@dataclass(frozen=True)
class BermudanScales(Coverage):
    """A model file stores these, since its weights depend on them."""

    # For each maximum, the noise a year between its two leaders: at 0, its rise with their level, and its floor.
    noises: Array
    # [4, terms of all large maxima]: the noise and the trend a year, at 0 and as its rise with the term's value.
    prospects: Array
    # [shown, states]: the mixtures of the states' charts that are shown.
    mixtures: Array
    # The typical size of the value, and the middle and the spread of each input.
    size: Array
    middles: Array
    spreads: Array
    # For each period: 1 if a single step crosses it exactly.
    exact: Array


class NetworkInputs(NamedTuple):
    """`inputs` is [inputs, points]. The continuation value is the base plus `size` times the network's output."""

    inputs: Array
    base: Array
    size: Array


class Settled(NamedTuple):
    """A maximum's smooth maximum with its width, and the terms with their leaders."""

    value: Array
    width: Array
    terms: Array
    leaders: Array
    weights: SingleArray


class Inputs:
    def __init__(self, problem: FormulaProblem) -> None:
        self._scheme = problem.scheme
        self._system = self._scheme.system
        self._moving = slice(self._system.continuous)
        self._charts = self._scheme.charts.row(self._moving)
        self.outline = problem.outline()
        self._numbers = {node: number for number, node in enumerate(self.outline.terms)}

    def _settle(self, terms: Array, noise: Array, left: float) -> Settled:
        at_zero, rise, floor = noise * WIDTH * left**0.5
        leaders = highest(terms, min(len(terms), LEADERS))
        rough = leaders[0] + 4 * floor * np.log(soft_weights(leaders, leaders[0], 4 * floor).sum(axis=0))
        width = np.sqrt((at_zero + rise * rough) ** 2 + floor**2)
        weights = soft_weights(terms, leaders[0], width)
        return Settled(leaders[0] + width * np.log(weights.sum(axis=0)), width, terms, leaders, weights)

    def _of_a_large_maximum(self, maximum: Settled, prospects: Array, left: float) -> list[Array]:
        """How far its leaders lie below the smooth maximum, and how far from it others lie that are sharper or softer.

        Two of those are over what each term may come to, which tells apart terms that are level but move unlike.
        """
        value, width, terms, leaders, weights = maximum
        lead = (leaders[0] - value) / width
        inputs = list(arcsinh((leaders - value) / width))
        inputs.append(lead + np.log(np.einsum("ip,ip->p", weights, weights)) / 2)
        inputs.append(lead + 2 * np.log(np.sqrt(weights).sum(axis=0)))
        inputs.append(np.log(width))
        for hope in HOPES:
            shift, growth = hope * left**0.5 * prospects[:2] + left * prospects[2:]
            if np.ptp(shift) + np.ptp(growth) == 0:
                inputs.append(np.zeros_like(value))
                continue
            hopes = (1 + growth[:, None]) * terms + shift[:, None]
            top = hopes.max(axis=0)
            inputs.append((top - value) / width + 2 * np.log(soft_weights(hopes, top, 2 * width).sum(axis=0)))
        return inputs

    def raw(self, noises: Array, prospects: Array, time: float, states: Array) -> tuple[Array, list[Array]]:
        """The base, and the inputs other than the states, before they are standardised."""
        paid, order, terms, pairs, large, sums = self.outline
        left, points = self._system.T - time, states.shape[1]
        known: dict[Node, Array] = {}
        settled: dict[Node, Settled] = {}
        for node in order:
            if node in terms:
                rows = np.empty((len(terms[node]), points))
                for row, term in zip(rows, terms[node], strict=True):
                    row[:] = known[term]
                settled[node] = self._settle(rows, noises[self._numbers[node]], left)
                known[node] = settled[node].value
            else:
                known[node] = value_of(node, known, time, states)
        base = np.broadcast_to(known[paid], points)
        inputs = [base, *(known[node] for node in sums)]
        for pair in map(settled.__getitem__, pairs):
            inputs.append(arcsinh((pair.terms[0] - pair.terms[1]) / (4 * pair.width)))
        ends = np.cumsum([len(terms[node]) for node in large], dtype=int)
        for node, own in zip(large, np.split(prospects.reshape(4, -1), ends, axis=1), strict=False):
            inputs += self._of_a_large_maximum(settled[node], own, left)
        return base, inputs + self._system.discrete.as_inputs(states)

    def shown(self, scales: BermudanScales, time: float, states: Array) -> NetworkInputs:
        base, raw = self.raw(scales.noises, scales.prospects, time, states)
        inputs = np.empty((len(scales.middles), states.shape[1]))
        inputs[: len(raw)] = raw
        inputs[len(raw) :] = self._charts.mixed_places(
            scales.mixtures, states[self._moving], self._system.start[self._moving]
        )
        inputs -= scales.middles[:, None]
        inputs /= scales.spreads[:, None]
        size = scales.size * np.sqrt(1 + ((base - scales.middles[0]) / (2 * scales.size)) ** 2)
        tailed = 1 + len(self.outline.sums)
        inputs[:tailed] = arcsinh(inputs[:tailed])
        return NetworkInputs(inputs, base, size)
