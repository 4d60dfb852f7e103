"""What the report is about, gathered once from a study's folder."""

from dataclasses import dataclass
from typing import Any

from fbr_core.api import family_of, scoring_of
from fbr_core.scoring.interface import Profile, Published, Reference, Scoring
from fbr_core.scoring.simulation import Checked
from fbr_core.settings import Settings
from search_spaces.space import MEASURES
from study.search.comparisons import Comparison, comparisons
from study.search.ranking import ranked_by, ranking, winner
from study.search.records import Configuration, SeedResult
from study.storage.references import ReferenceCache, reference_key
from study.storage.store import Store

MOST_FEATURED_SEEDS = 50


@dataclass(frozen=True)
class Featured:
    """A fixed configuration or the winner, on fresh seeds if it has them. The lists follow the seeds with a model."""

    configuration: Configuration
    results: list[SeedResult]
    profiles: list[Profile]
    curves: list[list[dict[str, float]]]
    checks: list[Checked]


@dataclass(frozen=True)
class Market:
    """The featured configurations that share a problem and a reference."""

    settings: Settings
    reference: Reference
    featured: list[Featured]
    problem: str = ""

    @property
    def scoring(self) -> Scoring:
        return scoring_of(self.settings.problem)

    @property
    def name(self) -> str:
        return self.problem or ", ".join(self.scoring.words(self.settings))

    @property
    def published(self) -> Published | None:
        return self.scoring.published(self.settings)

    @property
    def baseline(self) -> dict[str, Any]:
        return self.reference.methods.get("baseline", {})


class Findings:
    def __init__(self, store: Store) -> None:
        self.store, self.plan = store, store.plan
        self.ranking, self.winner, self.comparisons = ranking(store), winner(store), comparisons(store)
        usable = [result for result in store.results.values() if result.status == "ok"]
        self.measures = [
            name for name in MEASURES if not usable or any(one.counted(name) is not None for one in usable)
        ]
        self.objective = ranked_by(store)
        self.references = ReferenceCache(store.folder, self._is_judged)
        markets: dict[str, Market] = {}
        for configuration in (one for one in store.configurations if one.name or self.is_winner(one)):
            settings = configuration.settings
            if (key := configuration.problem + reference_key(settings)) not in markets:
                markets[key] = Market(settings, self.references.get(settings), [], configuration.problem)
            markets[key].featured.append(self._feature(configuration))
        self.markets = list(markets.values())
        self.heading = "Problem" if self.plan.space.problems else "Market"

    def _is_judged(self, settings: Settings) -> bool:
        """A report never trains a judge for a study that has not yet used one."""
        has_grid = not family_of(settings.problem).why_no_grid(settings)
        results = self.store.results.values()
        problems = (
            self.store.configurations[one.trial].settings.problem for one in results if one.judge_error is not None
        )
        return has_grid or settings.problem in problems

    def _feature(self, configuration: Configuration) -> Featured:
        store, trial = self.store, configuration.trial
        results = max(
            (store.seed_results(trial, seeds) for seeds in (self.plan.fresh_seeds, self.plan.search_seeds)), key=len
        )
        seeds = [result.seed for result in results if result.status == "ok"][:MOST_FEATURED_SEEDS]
        details = [store.detail(trial, seed) for seed in seeds]
        checks = [store.checked(trial, seed) for seed in seeds]
        profiles = [detail["profile"] for detail in details if "profile" in detail]
        return Featured(configuration, results, profiles, [detail["curves"] for detail in details], checks)

    def is_winner(self, configuration: Configuration) -> bool:
        return self.winner is not None and configuration.number == self.winner.number

    def label(self, configuration: Configuration) -> str:
        return f"winner ({configuration.label})" if self.is_winner(configuration) else configuration.label

    def where(self, comparison: Comparison) -> list[str]:
        """A cell for the problem, if the study names its problems."""
        pooled = {1: "", 2: "both, pooled"}.get(comparison.problems, f"all {comparison.problems}, pooled")
        return [pooled or comparison.subject.problem] if self.plan.space.problems else []
