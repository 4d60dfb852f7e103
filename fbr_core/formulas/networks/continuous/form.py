"""What the forms share. A form says what the network is shown, and how its output becomes the value f."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from fbr_core.basics.arrays import Array
from fbr_core.engine.jets import Carry, Jet
from fbr_core.engine.task import Framed, Shaped
from fbr_core.formulas.language.derivatives import Jets
from fbr_core.formulas.networks.continuous.scales import Scales
from fbr_core.formulas.problem import FormulaProblem

# The contact form's inputs are singular at tau = 0. At this share of T, it is the payoff to five digits.
SMALLEST_TIME = 1e-10
CHUNK_NUMBERS = 2**20


class AnsatzFrame(NamedTuple):
    """The gap is measured from `top`: the payoff, or its highest piece on which one might stop. `source` is its G.

    `missed` is G^+ of the other pieces, summed: what stopping on them could gain a year. The frame's jets are in
    units of the scales' size times T, and `size` is what the residual is divided by.
    """

    framed: Framed
    top: Jet
    rate: Array
    source: Array
    width: Array
    size: Array
    missed: Array


def stacked_jets(jets: Sequence[Jet]) -> Array:
    """[jets, streams, points]"""
    stacked = np.empty((len(jets), len(jets[0].slope) + 2, len(jets[0].value)))
    for rows, jet in zip(stacked, jets, strict=True):
        rows[0], rows[1:-1], rows[-1] = jet.parts()
    return stacked


class Ansatz(ABC):
    # About how many inputs it has besides the states.
    _features = 1

    def __init__(self, problem: FormulaProblem) -> None:
        self.problem = problem
        self.scheme, self.deviation = problem.scheme, problem.envelope.deviation
        self.system = self.scheme.system

    @abstractmethod
    def frame(
        self, scales: Scales, tau: Array, states: Array, carry: Carry, line: Array | None = None
    ) -> AnsatzFrame: ...

    @staticmethod
    @abstractmethod
    def shape(output: Jet, jets: Tensor) -> Shaped: ...

    def chunk_size(self, carry: Carry) -> int:
        """Points for one frame."""
        count, slopes = self.system.count, self.problem.followed_states
        return max(CHUNK_NUMBERS // ((3 if carry.along_a_line else slopes + 2) * (count + self._features)), 64)

    def jets(self, tau: Array, states: Array, carry: Carry, line: Array | None = None) -> tuple[Jets, Jet]:
        """With those of tau."""
        tau = np.maximum(tau, SMALLEST_TIME * self.system.T)
        jets = self.system.jets(self.system.T - tau, states, carry, line)
        return jets, Jet(tau, jets.time.slope, -jets.time.pde)

    def operator(
        self, jets: Jets, states: Array, values: Sequence[Jet], controls: Array | None = None
    ) -> tuple[Array, Array]:
        """G of each, and the discount."""
        generator = self.system.generator(jets.time.value, states, controls)
        return np.array([generator.of(one.value, one.pde) for one in values]), generator.discount

    def _state_inputs(self, jets: Jets, states: Array, scales: Scales, out: Array) -> None:
        """Write their jets into `out`, [streams, points, states]."""
        charts, count = self.scheme.charts, self.system.count
        spreads, (first, second) = scales.spreads[-count:, None], charts.derivatives(states)
        places = (charts.place(states) - scales.middles[-count:, None]) / spreads
        for state in self.system.states:
            rows = state.leaf.rows
            jet = jets.of(state.leaf).through(places[rows], (first / spreads)[rows], (second / spreads)[rows])
            out[0, :, rows], out[-1, :, rows] = jet.value.T, jet.pde.T
            if state.leaf.size:
                jet.slope.write(out[1:-1, :, rows])
            else:
                out[1:-1, :, rows] = jet.slope
