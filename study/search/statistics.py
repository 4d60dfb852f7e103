"""Means and ratios over seeds, with their intervals."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from fbr_core.basics.arrays import Array
from fbr_core.basics.words import so_many

CONFIDENCE = 0.95
# Errors below this are rounding. The floor also keeps an exact zero out of the logarithm.
SMALLEST_ERROR = 1e-10


@dataclass(frozen=True)
class Ratio:
    """The geometric mean of error / other error over paired seeds, with its interval. One seed gives no interval.

    It is `unresolved` where the judge cannot tell the two apart, whatever the seeds say. It is `spoiled` where the side
    that is better on most seeds has lost so many others that its mean is the worse.
    """

    ratio: float
    low: float
    high: float
    seeds: int
    unresolved: bool = False
    spoiled: bool = False

    @property
    def verdict(self) -> str:
        if self.unresolved:
            return "too close for the judge"
        if self.spoiled:
            return "unsettled by failed seeds"
        if self.high < 1:
            return "better"
        return "worse" if self.low > 1 else f"not distinguishable with {so_many(self.seeds, 'seed')}"


def _log_ratios(errors: ArrayLike, others: ArrayLike) -> Array:
    return np.log(np.maximum(errors, SMALLEST_ERROR) / np.maximum(others, SMALLEST_ERROR))


def _with_interval(mean: float, variance: float, draws: int, seeds: int) -> Ratio:
    half = np.inf if draws < 2 else stdtrit(draws - 1, (1 + CONFIDENCE) / 2) * np.sqrt(variance)
    return Ratio(float(np.exp(mean)), float(np.exp(mean - half)), float(np.exp(mean + half)), seeds)


def geometric_mean(errors: Sequence[float]) -> float:
    return errors[0] if len(errors) == 1 else float(np.exp(np.mean(np.log(np.maximum(errors, SMALLEST_ERROR)))))


def pooled_ratios(errors: ArrayLike, others: ArrayLike) -> tuple[Ratio, Ratio]:
    """From [problems, seeds]: with an interval for these very problems, and with one for problems like them.

    The first takes each seed's mean over the problems as one draw. The second takes each problem's mean as one, and
    adds whatever a seed does to all problems alike, which their spread cannot show.
    """
    logs = _log_ratios(errors, others)
    (problems, seeds), mean = logs.shape, logs.mean()
    by_problem, by_seed = logs.mean(axis=1, keepdims=True), logs.mean(axis=0)
    of_seeds, of_problems = (
        np.sum((one - mean) ** 2) / max(one.size - 1, 1) / one.size for one in (by_seed, by_problem)
    )
    noise = np.sum((logs - by_problem - by_seed + mean) ** 2) / max((problems - 1) * (seeds - 1), 1) / logs.size
    wider = of_problems + max(of_seeds - noise, 0.0)
    return _with_interval(mean, of_seeds, seeds, seeds), _with_interval(mean, wider, problems * (seeds > 1), seeds)


def paired_ratio(errors: Sequence[float], others: Sequence[float]) -> Ratio:
    """Student's interval on the log ratios, since errors vary by factors from seed to seed."""
    return pooled_ratios([errors], [others])[0]


def jackknife_factor(left_out: Sequence[float]) -> float:
    """The factor that an interval spans to each side of a positive estimate, from that estimate without each seed."""
    logs, seeds = np.log(np.maximum(left_out, SMALLEST_ERROR)), len(left_out)
    return _with_interval(0.0, (seeds - 1) * float(logs.var()), seeds, seeds).high


def mean_and_spread(values: Sequence[float | None]) -> tuple[float | None, float | None]:
    """The mean and the sample deviation of the values that exist."""
    known = [value for value in values if value is not None]
    return float(np.mean(known)) if known else None, float(np.std(known, ddof=1)) if len(known) > 1 else None


def mean_and_margin(values: Sequence[float | None]) -> tuple[float | None, float | None]:
    """The mean of the values that exist, and half of Student's interval for it."""
    (mean, spread), count = mean_and_spread(values), sum(value is not None for value in values)
    return mean, spread and float(stdtrit(count - 1, (1 + CONFIDENCE) / 2) * spread / np.sqrt(count))
