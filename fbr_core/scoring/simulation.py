"""What following a model earned on simulated paths, and the figures that a study shows of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fbr_core.basics.arrays import Array

# As stored: for each protocol, the fields of a `Simulation` for each of its seeds, or an `error`.
StoredChecks = dict[str, list[dict[str, Any]]]


@dataclass(frozen=True)
class Simulation:
    """Earned less claimed, in the problem's measure of error, with a row for each check and a column for each start.

    `mean` and `deviation` use the control variate if it is on; the `plain_` ones never do. Where a family counts them,
    `left_domain` paths went beyond the network, and `below_floor` paths were stopped where the payoff is undefined.
    """

    paths: int
    left_domain: int
    below_floor: int
    mean: list[list[float]]
    deviation: list[list[float]]
    plain_mean: list[list[float]]
    plain_deviation: list[list[float]]

    @property
    def standard_error(self) -> Array:
        return np.array(self.deviation) / np.sqrt(self.paths)


def pooled(parts: Sequence[Simulation]) -> Simulation:
    """The statistics of all the parts' paths together."""
    counts = np.array([part.paths for part in parts])[:, None, None]
    total, moments = int(counts.sum()), []
    for prefix in ("", "plain_"):
        means = np.array([getattr(part, f"{prefix}mean") for part in parts])
        deviations = np.array([getattr(part, f"{prefix}deviation") for part in parts])
        mean = (counts * means).sum(axis=0) / total
        squares = ((counts - 1) * deviations**2 + counts * (means - mean) ** 2).sum(axis=0)
        moments += [mean.tolist(), np.sqrt(squares / (total - 1)).tolist()]
    left = sum(part.left_domain for part in parts)
    below = sum(part.below_floor for part in parts)
    return Simulation(total, left, below, *moments)


@dataclass(frozen=True)
class CheckSummary:
    """`mean` and `error` are by start, over all paths. `path_deviation` is the paper's Std: no control variate."""

    mean: Array
    error: Array
    path_deviation: float
    left_domain: float | None

    def scalars(self) -> dict[str, Any]:
        return {
            "difference": float(np.abs(self.mean).mean()),
            "standard_error": float(self.error.mean()),
            "path_deviation": self.path_deviation,
            "left_domain": self.left_domain,
        }


# By protocol, and then by check.
Checked = dict[str, dict[str, CheckSummary]]


def summarise(stored: StoredChecks, names: Sequence[str], has_domain: bool) -> Checked:
    """`names` are those of the rows. A protocol is left out if any of its simulations failed."""
    summaries = {}
    for protocol, parts in stored.items():
        if parts and not any("error" in part for part in parts):
            whole = pooled([Simulation(**part) for part in parts])
            left = whole.left_domain / (whole.paths * len(whole.mean[0])) if has_domain else None
            spreads = np.mean(whole.plain_deviation, axis=1)
            summaries[protocol] = {
                name: CheckSummary(np.array(whole.mean[row]), whole.standard_error[row], float(spreads[row]), left)
                for row, name in enumerate(names)
            }
    return summaries
