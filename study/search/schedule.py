"""Which (configuration, seed) runs next, and what follows from each outcome. It knows nothing of Ray."""

import time
from collections import Counter, deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice

from study.search.ledger import Ledger
from study.search.ranking import fixed_numbers, overall, standing, winner
from study.search.records import SeedResult
from study.search.statistics import geometric_mean
from study.search.suggestions import Suggestions

MAX_ATTEMPTS = 4

Key = tuple[int, int]


class Schedule:
    """First every configuration on the search seeds; then the winner and the fixed ones on fresh seeds.

    A slot takes a waiting seed before a new suggestion. While suggestions wait for results, the fixed
    configurations' fresh seeds fill the slots.
    """

    def __init__(self, store: Ledger, on_change: Callable[[int, int], None]) -> None:
        self._store, self._plan, self._on_change = store, store.plan, on_change
        self._suggestions = Suggestions(store)
        self._running: set[Key] = set()
        self._attempts: Counter[Key] = Counter()
        self._waiting: deque[Key] = deque()
        self._confirming, self._best = False, float("inf")
        for number in range(self._suggestions.count):
            self._queue(number, self._plan.search_seeds)
            self._note_score(number)
        self._skipped = sum(
            self._plan.seeds - len(standing(store, one.trial).results) for one in store.configurations if one.pruned
        )

    def _runs(self, number: int, seeds: range) -> Iterator[Key]:
        """Those that have not started. A seed runs on every problem before the next seed does."""
        trials = [trial for trial in self._plan.trials_of(number) if not self._store.configurations[trial].left_out]
        keys = ((trial, seed) for seed in seeds for trial in trials)
        return (key for key in keys if key not in self._store.results and key not in self._running)

    def _queue(self, number: int, seeds: range) -> None:
        if not overall(self._store, number).configuration.pruned:
            self._waiting.extend(self._runs(number, seeds))

    def _refill(self) -> None:
        searching = any(seed in self._plan.search_seeds for _, seed in self._running)
        if self._suggestions.count < self._plan.trials and not (searching and self._suggestions.should_wait):
            self._queue(self._suggestions.add_configuration(), self._plan.search_seeds)
        elif searching:
            spare = (
                key
                for number in fixed_numbers(self._store).values()
                for key in self._runs(number, self._plan.fresh_seeds)
            )
            self._waiting.extend(list(islice(spare, 1)))
        elif not self._confirming:
            self._confirming = True
            if best := winner(self._store):
                for number in (best.number, *fixed_numbers(self._store).values()):
                    self._queue(number, self._plan.fresh_seeds)

    @property
    def finished(self) -> bool:
        if not self._waiting and not self._running:
            self._refill()
        return not self._waiting and not self._running

    @property
    def done(self) -> int:
        """How many of the plan's runs need no more work."""
        return min(
            len(self._store.results) + self._skipped, self._plan.run_count - len(self._waiting) - len(self._running)
        )

    @property
    def best_score(self) -> float:
        return self._best

    def start_next(self) -> Key | None:
        """None while the next run depends on one that is under way, and at the end."""
        if not self._waiting:
            self._refill()
        if not self._waiting:
            return None
        key = self._waiting.popleft()
        self._running.add(key)
        self._attempts[key] += 1
        return key

    def advanced(self, key: Key, curves: list[dict[str, float]]) -> None:
        """The seed has started, or its curves have grown."""
        self._store.live[key] = curves
        self._on_change(*key)

    def finish(self, result: SeedResult, detail: dict[str, object], model: bytes | None) -> None:
        key = result.trial, result.seed
        self._store.save_result(
            replace(result, attempts=self._attempts.pop(key), finished_at=time.time()), detail, model
        )
        self._running.remove(key)
        number = self._plan.number_of(result.trial)
        self._prune_if_hopeless(number)
        self._note_score(number)
        self._suggestions.tell_if_settled(number)
        self._on_change(*key)

    def crashed(self, key: Key, message: str) -> None:
        """Run it again, a bounded number of times."""
        if self._attempts[key] < MAX_ATTEMPTS:
            self._running.remove(key)
            self._waiting.appendleft(key)
        else:
            self.finish(SeedResult(*key, "failed", message=message), {"curves": []}, None)

    def _note_score(self, number: int) -> None:
        if (one := overall(self._store, number)).is_ranked:
            self._best = min(self._best, one.score)

    def abandon(self, number: int, stopped: bool = False) -> None:
        """Start no more seeds of this configuration. The first trial speaks for all, so it is written last."""
        trials = self._plan.trials_of(number)
        for trial in reversed(trials):
            self._store.save_configuration(replace(self._store.configurations[trial], pruned=True, stopped=stopped))
        kept = deque(key for key in self._waiting if key[0] not in trials)
        self._skipped, self._waiting = self._skipped + len(self._waiting) - len(kept), kept
        self._suggestions.tell_if_settled(number)

    def _prune_if_hopeless(self, number: int) -> None:
        """Skip the remaining seeds of a searched configuration whose every seed so far is far behind the best."""
        one, factor, trials = overall(self._store, number), self._plan.space.prune, self._plan.trials_of(number)
        if (
            not factor
            or one.configuration.name
            or self._confirming
            or all(key[0] not in trials for key in self._waiting)
        ):
            return
        errors = [
            [r.counted(one.objective) or 0.0 for r in one.results if r.trial == trial and r.status != "failed"]
            for trial in trials
        ]
        if all(errors) and geometric_mean(list(map(min, errors))) > factor * self._best:
            self.abandon(number)
