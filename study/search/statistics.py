"""Rankings, and comparisons by paired seeds."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from search_spaces.space import MEASURES
from study.search.ledger import Ledger
from study.search.records import Configuration, SeedResult

CONFIDENCE = 0.95
# Errors below this are rounding. The floor also keeps an exact zero out of the logarithm.
SMALLEST_ERROR = 1e-10


@dataclass(frozen=True)
class Ratio:
    """The geometric mean of error / other error over paired seeds, with its interval. One seed gives no interval."""

    ratio: float
    low: float
    high: float
    seeds: int

    @property
    def verdict(self) -> str:
        if self.high < 1:
            return "better"
        return "worse" if self.low > 1 else f"not distinguishable with {self.seeds} seed{'s' * (self.seeds != 1)}"


def paired_ratio(errors: Sequence[float], others: Sequence[float]) -> Ratio:
    """Student's interval on the log ratios, since errors vary by factors from seed to seed."""
    logs = np.log(np.maximum(errors, SMALLEST_ERROR) / np.maximum(others, SMALLEST_ERROR))
    count, mean = len(logs), logs.mean()
    half = np.inf if count < 2 else stdtrit(count - 1, (1 + CONFIDENCE) / 2) * logs.std(ddof=1) / np.sqrt(count)
    return Ratio(float(np.exp(mean)), float(np.exp(mean - half)), float(np.exp(mean + half)), count)


def mean_and_spread(values: Sequence[float | None]) -> tuple[float | None, float | None]:
    """The mean and the sample deviation of the values that exist."""
    known = [value for value in values if value is not None]
    return float(np.mean(known)) if known else None, float(np.std(known, ddof=1)) if len(known) > 1 else None


def mean_and_margin(values: Sequence[float | None]) -> tuple[float | None, float | None]:
    """The mean of the values that exist, and half of Student's interval for it."""
    (mean, spread), count = mean_and_spread(values), sum(value is not None for value in values)
    return mean, spread and float(stdtrit(count - 1, (1 + CONFIDENCE) / 2) * spread / np.sqrt(count))


@dataclass(frozen=True)
class Standing:
    """A configuration with its results on the search seeds."""

    configuration: Configuration
    results: list[SeedResult]
    finished: bool
    objective: str

    @property
    def score(self) -> float:
        """What Optuna is told: the mean of the objective, in which a seed without a model counts as 100 %."""
        return mean_and_spread([result.counted(self.objective) for result in self.results])[0] or 0.0

    @property
    def usable(self) -> list[SeedResult]:
        return [result for result in self.results if result.status == "ok"]


def standing(store: Ledger, trial: int) -> Standing:
    configuration, results = store.configurations[trial], store.seed_results(trial, store.plan.search_seeds)
    finished = len(results) == store.plan.seeds and not configuration.pruned
    return Standing(configuration, results, finished, store.plan.space.objective)


def ranking(store: Ledger) -> list[Standing]:
    """Finished configurations, best first. Pruned and unfinished ones are left out."""
    standings = (standing(store, trial) for trial in range(len(store.configurations)))
    return sorted((one for one in standings if one.finished), key=lambda one: one.score)


def winner(store: Ledger) -> Configuration | None:
    """The best searched configuration that gave a model."""
    return next((one.configuration for one in ranking(store) if one.usable and not one.configuration.name), None)


@dataclass(frozen=True)
class Comparison:
    """`ratios` has an entry for each measure that applies, and `late` the same for means over Adam's late steps.

    `lost` counts the seeds, on each side, without a model.
    """

    subject: Configuration
    other: Configuration
    fresh: bool
    ratios: dict[str, Ratio]
    late: dict[str, Ratio]
    lost: tuple[int, int]

    @property
    def seeds(self) -> int:
        return max(ratio.seeds for ratio in self.ratios.values())


def _ratios(pairs: list[tuple[SeedResult, SeedResult]], late: bool) -> dict[str, Ratio]:
    ratios = {}
    for measure in MEASURES:
        counted = [(a.counted(measure, late), b.counted(measure, late)) for a, b in pairs]
        known = [(a, b) for a, b in counted if a is not None and b is not None]
        # Where no model has this measure, two penalties say nothing of it.
        if known and (
            len(known) == len(counted)
            or any(a.status == b.status == "ok" and a.counted(measure, late) for a, b in pairs)
        ):
            ratios[measure] = paired_ratio([a for a, _ in known], [b for _, b in known])
    return ratios


def _compare(store: Ledger, subject: Configuration, other: Configuration, fresh: bool) -> Comparison | None:
    seeds = store.plan.fresh_seeds if fresh else store.plan.search_seeds
    mine, theirs = store.seed_results(subject.trial, seeds), store.seed_results(other.trial, seeds)
    if len(mine) + len(theirs) < 2 * len(seeds):
        return None
    # A crash says nothing about a method, so its pair is dropped. A divergence does, and counts.
    pairs = [pair for pair in zip(mine, theirs, strict=True) if "failed" not in (pair[0].status, pair[1].status)]
    ratios, late = _ratios(pairs, False), _ratios(pairs, True) if any(a.late for a, _ in pairs) else {}
    lost = sum(result.status != "ok" for result in mine), sum(result.status != "ok" for result in theirs)
    return Comparison(subject, other, fresh, ratios, late, lost) if ratios else None


def comparisons(store: Ledger) -> list[Comparison]:
    """The winner against each fixed configuration, on fresh seeds only, then the pairs that the space names."""
    plan, best = store.plan, winner(store)
    fixed = {one.name: one for one in store.configurations if one.name}
    fresh = plan.confirms and best is not None
    pairs = [(best, other) for other in fixed.values()] if best and fresh else []
    for name, one in fixed.items():
        if (against := plan.space.fixed[name].against) in fixed:
            pairs.append((one, fixed[against]))
    return [comparison for pair in pairs if (comparison := _compare(store, *pair, fresh))]
