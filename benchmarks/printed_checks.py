"""The paper's two checks, as printed, on the exact solution: what they show of a model that has no error."""

from collections.abc import Iterator

import numpy as np

import fbr_core
from benchmarks.timing import Row
from fbr_core.portfolio.checks.simulation import CHECKS, simulate
from fbr_core.scoring.simulation import Simulation, pooled
from fbr_core.settings import CheckSettings

WEALTH = np.arange(11, 21) / 10
PAPERS_SEEDS = range(60, 65)
REPEATS = 100


def _differences(simulation: Simulation) -> np.ndarray:
    """Of each check, in per cent, as the paper's tables have them."""
    return 100 * np.abs(simulation.mean).mean(axis=1)


def printed_checks() -> Iterator[Row]:
    """The paper takes 500 paths. With far more, the protocol's own bias is left; with other ones, its noise shows."""
    for utility in ("power", "non_hara"):
        exact = fbr_core.solve(fbr_core.Problem(utility=utility))
        few, five_hundred = CheckSettings(paths=100, steps=100), CheckSettings(paths=500, steps=100)
        own = _differences(pooled([simulate(exact, WEALTH, few, seed, as_printed=True) for seed in PAPERS_SEEDS]))
        repeats = [simulate(exact, WEALTH, five_hundred, 1000 + seed, as_printed=True) for seed in range(REPEATS)]
        low, high = np.quantile(list(map(_differences, repeats)), [0.05, 0.95], axis=0)
        bias = _differences(pooled(repeats))
        corrected = _differences(pooled([simulate(exact, WEALTH, few, seed) for seed in PAPERS_SEEDS]))
        for row, check in enumerate(CHECKS):
            yield (
                f"{utility}, {check} check",
                f"{own[row]:.2f} % on our 500 paths; {low[row]:.2f} to {high[row]:.2f} % on nine in ten other sets; "
                f"{bias[row]:.2f} % on {500 * REPEATS:,}; corrected, {corrected[row]:.3f} %",
            )
