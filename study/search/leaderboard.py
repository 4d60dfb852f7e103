"""Each configuration on each problem, with its rank there, its bounds on the value, its times and its flags."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from study.search.flags import Flag, flags_of
from study.search.ledger import Ledger
from study.search.ranking import is_void, ranked_by, winner
from study.search.records import Configuration, SeedResult, counted, resolution
from study.search.statistics import mean_and_margin, mean_and_spread


class Bound(NamedTuple):
    value: float
    standard_error: float


@dataclass(frozen=True)
class Entry:
    """`mean` and `margin` are of the objective over the `results`: the margin is half a 95 % interval.

    After a search, only those that ran again on `fresh` seeds have a rank.
    """

    configuration: Configuration
    results: list[SeedResult]
    fresh: bool
    complete: bool
    mean: float | None
    margin: float | None
    resolution: float
    flags: list[Flag]
    rank: int | None = None

    @property
    def usable(self) -> list[SeedResult]:
        return [result for result in self.results if result.status == "ok"]

    @property
    def is_below_the_judge(self) -> bool:
        return self.mean is not None and self.mean < self.resolution

    def average(self, column: str) -> float | None:
        return mean_and_spread([getattr(result, column) for result in self.usable])[0]

    def bound(self, side: str) -> Bound | None:
        """The mean over seeds of the `lower` or `upper` bound. All seeds share their paths, and so their noise."""
        value, error = self.average(f"{side}_bound"), self.average(f"{side}_bound_se")
        return None if value is None or error is None else Bound(value, error)

    def standing(self) -> tuple[bool, float]:
        """Those that are equal in this share a rank. One that never gave a model is last."""
        return not self.usable, max(self.mean or 0.0, self.resolution)


def _entry(store: Ledger, one: Configuration, objective: str, fresh: bool) -> Entry:
    seeds = store.plan.fresh_seeds if fresh else store.plan.search_seeds
    results = store.seed_results(one.trial, seeds)
    complete = len(results) == len(seeds) and not one.pruned and not any(is_void(store, each) for each in results)
    mean, margin = mean_and_margin(counted(results, objective, objective))
    flags = flags_of(results, store.plan.space.seconds)
    return Entry(one, results, fresh, complete, mean, margin, resolution(results, objective), flags)


def _ranked(entries: list[Entry]) -> list[Entry]:
    """Best first, and then those without a rank."""
    least = max((one.resolution for one in entries), default=0.0)
    entries = [replace(one, resolution=least) for one in entries]
    any_fresh = any(one.fresh for one in entries)
    rivals = [one for one in entries if one.complete and one.mean is not None and one.fresh == any_fresh]
    standings = sorted(one.standing() for one in rivals)
    ranked = [replace(one, rank=1 + standings.index(one.standing())) if one in rivals else one for one in entries]
    return sorted(ranked, key=lambda one: (one.rank or np.inf, np.inf if one.mean is None else one.mean))


def leaderboard(store: Ledger) -> dict[str, list[Entry]]:
    """By the name of the problem. Until all fresh seeds are in, it shows the seeds of the search."""
    plan, best, objective = store.plan, winner(store), ranked_by(store)
    taking_part = [one for one in store.configurations if not one.left_out]
    confirmed = {one.trial for one in taking_part if best and plan.confirms and (one.name or one.number == best.number)}
    if any(len(store.seed_results(trial, plan.fresh_seeds)) < len(plan.fresh_seeds) for trial in confirmed):
        confirmed = set()
    entries = [_entry(store, one, objective, one.trial in confirmed) for one in taking_part]
    return {name: _ranked([one for one in entries if one.configuration.problem == name]) for name in plan.parts}
