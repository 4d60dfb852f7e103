"""What the judge says of the paths that all methods share, worked out once. Any rule is then scored without the judge.

*Regret* is the value that is lost by following a rule from the start, over the size of the value. The *lower bound* is
what the rule earns. Plain simulation would drown both in noise, so for each path and each time at which it could stop,
the scorecard has what is then lost, and what is then earned less a martingale. `any_time` and `on_dates` say how.

The paths themselves are not kept. They follow from the number of their block.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from fbr_core.basics.arrays import Array, Indices, Mask, SingleArray
from fbr_core.formulas.model.controls import Policy
from fbr_core.formulas.simulation.noise import Noise
from fbr_core.formulas.simulation.scheme import Scheme
from fbr_core.formulas.simulation.simulator import Simulator

SEED = 2**33
# Block 0 is a small one, for the points of a curve.
ROUGH_PATHS = 256
# Blocks are added until the standard error is this share of the regret.
PRECISION = 0.03

Rule = Callable[[Array, Array], Mask]


class Card(NamedTuple):
    """Of one block, as [times, paths]: what is `lost` and `earned` by stopping then. The last row is for waiting to T.

    `earned` is counted from the judge's value at the start, so that single precision holds it.
    """

    lost: SingleArray
    earned: SingleArray

    @classmethod
    def of(cls, lost: list[Array], earned: list[Array]) -> "Card":
        return cls(np.array(lost, dtype=np.float32), np.array(earned, dtype=np.float32))


class SampleMean(NamedTuple):
    mean: float
    standard_error: float

    @classmethod
    def of(cls, samples: Array) -> "SampleMean":
        return cls(float(samples.mean()), float(samples.std(ddof=1) / len(samples) ** 0.5))


class Visit(NamedTuple):
    """A block's paths at some times at which one may stop. `states` is [states, times, paths]."""

    times: Array
    states: Array


def shared_simulator(scheme: Scheme, block: int, count: int, policy: Policy | None = None) -> Simulator:
    start = scheme.bounds.inside(scheme.system.start[:, None]).repeat(count, axis=1)
    noise = Noise(np.random.default_rng([SEED, block]), shared=bool(scheme.system.transitions.actions))
    return Simulator(scheme, 0.0, start, noise, accounts=True, policy=policy)


def stopping_rows(rule: Rule, visits: Iterator[Visit], count: int) -> Indices:
    """For each path, the row of a card at which the rule stops it. A path is not asked about once it has stopped."""
    rows, going, passed = np.full(count, -1), np.arange(count), 0
    for times, visited in visits:
        states = visited[..., going]
        if times[-1] == 0:  # All are still at the start.
            answers = rule(times, states[:, :, 0]).repeat(len(going))
        else:
            answers = rule(times.repeat(len(going)), states.reshape(len(states), -1))
        stops = answers.reshape(len(times), len(going))
        ended = stops.any(axis=0)
        rows[going[ended]] = passed + stops.argmax(axis=0)[ended]
        going = going[~ended]
        passed += len(times)
        if not len(going):
            break
    return rows


class Scorecard(ABC):
    """`sizes` has the number of paths in each block."""

    sizes: list[int]

    @abstractmethod
    def block(self, number: int) -> tuple[Card, Iterator[Visit]]: ...

    def _outcomes(self, rule: Rule, number: int) -> tuple[Array, Array]:
        """What each path of a block loses and earns."""
        card, visits = self.block(number)
        paths = np.arange(self.sizes[number])
        rows = stopping_rows(rule, visits, len(paths))
        return card.lost[rows, paths].astype(float), card.earned[rows, paths].astype(float)

    def rough_loss(self, rule: Rule) -> float:
        return float(self._outcomes(rule, 0)[0].mean())

    def follow(self, rule: Rule) -> tuple[SampleMean, SampleMean]:
        """What the rule loses, and what it earns."""
        lost = earned = np.empty(0)
        for number in range(1, len(self.sizes)):
            more_lost, more_earned = self._outcomes(rule, number)
            lost, earned = np.append(lost, more_lost), np.append(earned, more_earned)
            loss = SampleMean.of(lost)
            if loss.standard_error < PRECISION * loss.mean:
                break
        return loss, SampleMean.of(earned)
