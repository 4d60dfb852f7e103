"""What a date's network is shown, and the *base* to which its output is added. All of it comes from the formulas.

The value of waiting is smooth where the payoff has kinks. So each contest is settled by a smooth maximum, which is as
wide as the noise that is still to come. The base is the payoff with its contests so settled.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fbr_core.basics.arrays import Array, SingleArray
from fbr_core.formulas.dated.kernels import arcsinh, highest, soft_weights
from fbr_core.formulas.language.tree import Node, value_of
from fbr_core.formulas.neural.coverage import Coverage
from fbr_core.formulas.problems.problem import LEADERS, FormulaProblem

# The width of a smooth maximum, in deviations of the noise to come.
WIDTH = 0.4
# What a rival may come to: so many deviations above its trend.
HOPES = (0.5, 1.5)


@dataclass(frozen=True)
class DatedScales(Coverage):
    """A model file stores these, since its weights depend on them."""

    # For each contest, the noise a year between its two leaders: at 0, its rise with their level, and its floor.
    noises: Array
    # [4, rivals of all crowds]: each one's noise and trend a year, each at 0 and as its rise with the rival's value.
    prospects: Array
    # [shown, states]: the mixtures of the states' charts that are shown.
    mixtures: Array
    # The typical size of the value, and the middle and the spread of each input.
    size: Array
    middles: Array
    spreads: Array
    # For each period: 1 if a single step crosses it exactly.
    exact: Array


class Shown(NamedTuple):
    """`inputs` is [inputs, points]. The value of waiting is the base plus `size` times the network's output."""

    inputs: Array
    base: Array
    size: Array


class Settled(NamedTuple):
    """A contest's smooth maximum with its width, and the rivals with their leaders."""

    value: Array
    width: Array
    rivals: Array
    leaders: Array
    weights: SingleArray


class Inputs:
    def __init__(self, problem: FormulaProblem) -> None:
        self._motion = problem.motion
        self._system = self._motion.system
        self.outline = problem.outline()
        self._numbers = {node: number for number, node in enumerate(self.outline.rivals)}

    def _settle(self, rivals: Array, noise: Array, left: float) -> Settled:
        at_zero, rise, floor = noise * WIDTH * left**0.5
        leaders = highest(rivals, min(len(rivals), LEADERS))
        rough = leaders[0] + 4 * floor * np.log(soft_weights(leaders, leaders[0], 4 * floor).sum(axis=0))
        width = np.sqrt((at_zero + rise * rough) ** 2 + floor**2)
        weights = soft_weights(rivals, leaders[0], width)
        return Settled(leaders[0] + width * np.log(weights.sum(axis=0)), width, rivals, leaders, weights)

    def _of_a_crowd(self, crowd: Settled, prospects: Array, left: float) -> list[Array]:
        """How far its leaders lie below the smooth maximum, and how far from it others lie that are sharper or softer.

        Two of those are over what each rival may come to, which tells apart rivals that are level but move unlike.
        """
        value, width, rivals, leaders, weights = crowd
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
            hopes = (1 + growth[:, None]) * rivals + shift[:, None]
            top = hopes.max(axis=0)
            inputs.append((top - value) / width + 2 * np.log(soft_weights(hopes, top, 2 * width).sum(axis=0)))
        return inputs

    def raw(self, noises: Array, prospects: Array, time: float, states: Array) -> tuple[Array, list[Array]]:
        """The base, and the inputs other than the states, before they are standardised."""
        order, rivals, pairs, crowds, sums = self.outline
        left, points = self._system.T - time, states.shape[1]
        known: dict[Node, Any] = {}
        settled: dict[Node, Settled] = {}
        for node in order:
            if node in rivals:
                rows = np.empty((len(rivals[node]), points))
                for row, rival in zip(rows, rivals[node], strict=True):
                    row[:] = known[rival]
                settled[node] = self._settle(rows, noises[self._numbers[node]], left)
                known[node] = settled[node].value
            else:
                known[node] = value_of(node, known, time, states)
        base = np.broadcast_to(known[self._system.paid], points)
        inputs = [base, *(known[node] for node in sums)]
        for pair in map(settled.__getitem__, pairs):
            inputs.append(arcsinh((pair.rivals[0] - pair.rivals[1]) / (4 * pair.width)))
        ends = np.cumsum([len(rivals[node]) for node in crowds], dtype=int)
        for node, own in zip(crowds, np.split(prospects.reshape(4, -1), ends, axis=1), strict=False):
            inputs += self._of_a_crowd(settled[node], own, left)
        return base, inputs

    def shown(self, scales: DatedScales, time: float, states: Array) -> Shown:
        base, raw = self.raw(scales.noises, scales.prospects, time, states)
        inputs = np.empty((len(scales.middles), states.shape[1]))
        inputs[: len(raw)] = raw
        inputs[len(raw) :] = self._motion.charts.mixed_places(scales.mixtures, states, self._system.start)
        inputs -= scales.middles[:, None]
        inputs /= scales.spreads[:, None]
        size = scales.size * np.sqrt(1 + ((base - scales.middles[0]) / (2 * scales.size)) ** 2)
        tailed = 1 + len(self.outline.sums)
        inputs[:tailed] = arcsinh(inputs[:tailed])
        return Shown(inputs, base, size)
