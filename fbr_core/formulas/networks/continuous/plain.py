"""The plain form of DGM: f is the network's output, and its inputs are the time left and the states, scaled."""

import numpy as np
from torch import Tensor

from fbr_core.basics.arrays import Array
from fbr_core.engine.jets import Carry, Jet
from fbr_core.engine.task import Framed, Shaped
from fbr_core.formulas.networks.continuous.form import Ansatz, AnsatzFrame, stacked_jets
from fbr_core.formulas.networks.continuous.scales import Scales


class PlainForm(Ansatz):
    """The first of the scales' middles is the usual payoff, about which the network starts."""

    @staticmethod
    def shape(output: Jet, jets: Tensor) -> Shaped:
        gap = Jet.from_streams(jets[0]) + output
        return Shaped(gap, gap.value)

    def frame(self, scales: Scales, tau: Array, states: Array, carry: Carry, line: Array | None = None) -> AnsatzFrame:
        (jets, clock), last = self.jets(tau, states, carry, line), self.system.T
        inputs = np.empty((len(clock.slope) + 2, len(tau), 1 + self.system.count))
        inputs[..., 0] = stacked_jets([2 * clock / last - 1])[0]
        self._state_inputs(jets, states, scales, inputs[..., 1:])
        payoff = jets.of(self.system.paid)
        (source,), rate = self.operator(jets, states, [payoff], line if carry is Carry.MOTION else None)
        base, zero = (scales.middles[0] - payoff) / (scales.size * last), np.zeros(len(tau))
        size = scales.size * (1 + np.abs(base.value))
        return AnsatzFrame(Framed(inputs[carry.streams], stacked_jets([base])), payoff, rate, source, zero, size, zero)
