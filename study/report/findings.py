"""What the report is about, gathered once from a study's folder."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from fbr_core.api import family_of, scoring_of
from fbr_core.scoring.interface import Profile, Published, Reference, Scoring
from fbr_core.scoring.simulation import Checked
from fbr_core.scoring.stored import reference_key
from fbr_core.settings import Settings
from search_spaces.space import MEASURES
from study.report.phrases import listed, seeds_in_words
from study.search.comparisons import Comparison, comparisons
from study.search.leaderboard import leaderboard
from study.search.ranking import is_void, ranked_by, ranking, winner
from study.search.records import Configuration, SeedResult
from study.storage.references import ReferenceCache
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
class MarketFindings:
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
        self.leaderboard = leaderboard(store)
        self.references = ReferenceCache(store.folder, self._is_judged)
        markets: dict[str, MarketFindings] = {}
        for configuration in (one for one in store.configurations if self._is_featured(one)):
            settings = configuration.settings
            if (key := configuration.problem + reference_key(settings)) not in markets:
                markets[key] = MarketFindings(settings, self.references.get(settings), [], configuration.problem)
            markets[key].featured.append(self._feature(configuration))
        self.markets = list(markets.values())
        self.heading = "Problem" if self.plan.space.problems else "MarketFindings"

    def _is_featured(self, one: Configuration) -> bool:
        return bool(one.name or self.is_winner(one)) and not one.left_out

    @cached_property
    def whole_comparisons(self) -> list[Comparison]:
        """For each two configurations, that on all the problems which they share."""
        found: dict[tuple[int, int], Comparison] = {}
        for one in self.comparisons:
            found.setdefault((one.subject.number, one.other.number), one)
        return [one for one in found.values() if one.problems == self._shared_problems(one)]

    def _shared_problems(self, comparison: Comparison) -> int:
        sides = (self.plan.trials_of(one.number) for one in (comparison.subject, comparison.other))
        configurations = self.store.configurations
        return sum(not any(configurations[trial].left_out for trial in both) for both in zip(*sides, strict=True))

    @cached_property
    def void(self) -> list[str]:
        """The methods whose ranking is."""
        trials = (result.trial for result in self.store.results.values() if is_void(self.store, result))
        return list(dict.fromkeys(str(self.store.configurations[trial].users_method) for trial in trials))

    @property
    def is_finished(self) -> bool:
        entries = [one for board in self.leaderboard.values() for one in board]
        awaits_fresh_seeds = self.plan.confirms and self.winner is not None and not any(one.fresh for one in entries)
        all_have_begun = self.plan.number_of(len(self.store.configurations)) >= self.plan.trials
        all_have_ended = all(one.complete or one.configuration.pruned for one in entries)
        return all_have_begun and all_have_ended and not awaits_fresh_seeds

    def on_a_single_point(self) -> str:
        """A clause, where methods are ranked by a value that is asked for at one state only."""
        if self.objective != "value_error" or not self.plan.methods:
            return ""
        if not any(len((one.reference.profile or {}).get("value", ())) == 1 for one in self.markets):
            return ""
        return "with no range on its states, a problem's value is measured at its start alone, where a constant can win"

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

    def seeds_of(self, one: Featured) -> str:
        fresh = any(result.seed in self.plan.fresh_seeds for result in one.results)
        return seeds_in_words(len(one.results), fresh, self.plan.confirms)

    @property
    def featured_seeds(self) -> str:
        """Those that the tables and figures of the featured configurations rest on."""
        counts = dict.fromkeys(self.seeds_of(one) for market in self.markets for one in market.featured if one.results)
        return listed(list(counts), "or")

    def is_winner(self, configuration: Configuration) -> bool:
        return self.winner is not None and configuration.number == self.winner.number

    def label(self, configuration: Configuration) -> str:
        return f"winner ({configuration.label})" if self.is_winner(configuration) else configuration.label

    def where(self, comparison: Comparison) -> list[str]:
        """A cell for the problem, if the study names its problems."""
        pooled = {1: "", 2: "both, pooled"}.get(comparison.problems, f"all {comparison.problems}, pooled")
        return [pooled or comparison.subject.problem] if self.plan.space.problems else []
