"""How each configuration stands, and in which order."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from study.search.ledger import Ledger
from study.search.records import PENALTY, Configuration, SeedResult, counted, resolution
from study.search.statistics import geometric_mean, mean_and_spread


def is_void(store: Ledger, result: SeedResult) -> bool:
    """Study format 3 ranked a user's method by a bracket from its own derivatives, which any kink can fool."""
    by_its_bracket = store.plan.objective == "bracket_width" and result.bracket_width is not None
    return by_its_bracket and bool(store.configurations[result.trial].users_method)


def _shared_measure(results: Iterable[SeedResult], wanted: str) -> str:
    """The wanted one if all of these have it. A user's method has no bracket, and a bare rule has no value."""
    usable = [result for result in results if result.status == "ok"]
    measures = (wanted, "value_error", "regret")
    for measure in measures:
        if all(getattr(result, measure) is not None for result in usable):
            return measure
    return "regret" if any(result.regret is not None for result in usable) else measures[0]


def ranked_by(store: Ledger) -> str:
    plan = store.plan
    return _shared_measure(store.results.values(), plan.wanted_ranking) if plan.methods else plan.objective


def searched_by(store: Ledger) -> str:
    """What the search minimises. A method that joins the study does not change it."""
    if not store.plan.space.method:
        return store.plan.objective
    searched = (one for one in store.results.values() if not store.configurations[one.trial].name)
    return _shared_measure(searched, store.plan.objective)


@dataclass(frozen=True)
class Standing:
    """A configuration with its results on the search seeds: on one problem, or on all of a suite.

    `skipped` counts the problems that it cannot take.
    """

    configuration: Configuration
    results: list[SeedResult]
    finished: bool
    objective: str
    void: bool = False
    skipped: int = 0

    def _by_problem(self) -> list[list[SeedResult]]:
        trials = dict.fromkeys(result.trial for result in self.results)
        return [[result for result in self.results if result.trial == trial] for trial in trials]

    def mean(self, measure: str, resolved: bool = False) -> float | None:
        """Over seeds, in which one without a model counts as 100 %; and then the geometric mean over problems.

        Over several problems, or with `resolved`, a mean that is below the judge's own error counts as that error.
        """
        means, by_problem = [], self._by_problem()
        for results in by_problem:
            if (mean := mean_and_spread(counted(results, measure, self.objective))[0]) is None:
                return None
            means.append(max(mean, resolution(results, measure)) if resolved or len(by_problem) > 1 else mean)
        return geometric_mean(means) if means else None

    def without_seed(self, seed: int) -> "Standing":
        return replace(self, results=[result for result in self.results if result.seed != seed])

    @property
    def score(self) -> float:
        """What Optuna is told."""
        mean = self.mean(self.objective)
        return PENALTY if mean is None else mean

    @property
    def resolved_score(self) -> float | None:
        """Configurations that are equal in this share a rank."""
        return self.mean(self.objective, resolved=True)

    @property
    def is_ranked(self) -> bool:
        return self.finished and not self.void and not self.skipped and self.resolved_score is not None

    @property
    def state(self) -> str:
        if self.configuration.pruned:
            return "stopped early" if self.configuration.stopped else "pruned"
        return "finished" if self.finished else "unfinished"

    @property
    def usable(self) -> list[SeedResult]:
        return [result for result in self.results if result.status == "ok"]


def _standing(store: Ledger, trials: range, objective: str | None) -> Standing:
    configuration = store.configurations[trials[0]]
    results = [result for trial in trials for result in store.seed_results(trial, store.plan.search_seeds)]
    skipped = sum(bool(store.configurations[trial].left_out) for trial in trials)
    finished = len(results) == (len(trials) - skipped) * store.plan.seeds and not configuration.pruned
    void = any(is_void(store, result) for result in results)
    return Standing(configuration, results, finished, objective or searched_by(store), void, skipped)


def standing(store: Ledger, trial: int) -> Standing:
    """Of a configuration on one problem."""
    return _standing(store, range(trial, trial + 1), None)


def overall(store: Ledger, number: int) -> Standing:
    """Of a configuration on all its problems."""
    return _standing(store, store.plan.trials_of(number), None)


def all_standings(store: Ledger, objective: str | None = None, problem: int | None = None) -> list[Standing]:
    """By default in the measure that ranks, and over all the problems."""
    objective = objective or ranked_by(store)
    chosen = slice(None) if problem is None else slice(problem, problem + 1)
    numbers = range(store.plan.number_of(len(store.configurations)))
    return [_standing(store, store.plan.trials_of(number)[chosen], objective) for number in numbers]


def ranking(store: Ledger, objective: str | None = None, problem: int | None = None) -> list[Standing]:
    """Finished configurations, best first. One that never gave a model is last, however poor the others are."""
    ranked = [one for one in all_standings(store, objective, problem) if one.is_ranked]
    return sorted(ranked, key=lambda one: (not one.usable, one.resolved_score, one.score))


def winner(store: Ledger) -> Configuration | None:
    """The best searched configuration that gave a model."""
    ranked = ranking(store, searched_by(store))
    return next((one.configuration for one in ranked if one.usable and not one.configuration.name), None)


def fixed_numbers(store: Ledger) -> dict[str, int]:
    """Of the fixed configurations that have begun. One that joined the study later comes after the searched ones."""
    return {one.name: one.number for one in store.configurations if one.name}
