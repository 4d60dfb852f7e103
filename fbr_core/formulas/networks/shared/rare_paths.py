"""Whether a value rests on paths that a simulation hardly ever draws. Then no simulated bracket can be trusted."""

import numpy as np

from fbr_core.basics.arrays import Array, chunks
from fbr_core.formulas.simulation.scheme import Scheme
from fbr_core.formulas.simulation.simulator import Simulator

PATHS, BLOCK_PATHS = 32_768, 4096
# The value is carried by rare paths if so few of them have this share of all that is gained.
FEW, SHARE = 4, 0.05
WARNING = (
    "there is no bracket, and the value cannot be trusted: much of it comes from paths so rare that neither training "
    "nor a simulation meets them. With one or two states, `fbr solve` answers from its grid"
)


def rare_paths_carry_the_value(scheme: Scheme, time: float, starts: Array) -> bool:
    """It asks the problem alone, by what is gained on never stopping early."""
    random, gains = np.random.default_rng(0), []
    steps = scheme.step_count(scheme.system.T - time, 3, 1, 24)
    with np.errstate(all="ignore"):
        for block in chunks(PATHS, BLOCK_PATHS):
            simulator = Simulator(
                scheme, time, starts[:, np.arange(block.start, block.stop) % starts.shape[1]], random, accounts=True
            )
            simulator.walk(scheme.system.T, steps)
            gains.append(simulator.final_gain())
        sizes = np.sort(np.abs(np.concatenate(gains)))
        return not sizes[-FEW:].sum() <= SHARE * sizes.sum()
