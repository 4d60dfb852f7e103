"""Ray Tune's ASHA, asked about configurations where Tune would ask about single runs.

A configuration is judged on its first seed. Its score at a rung is the geometric mean of the objective over the later
half of its curve so far, which is steadier than the last point, and over the problems. The scores are stored with the
configuration, so that a resumed study tells them to a new scheduler.
"""

from dataclasses import replace
from types import SimpleNamespace
from typing import Any

from ray.tune.schedulers import ASHAScheduler

from search_spaces.space import Asha
from study.execution.milestones import rung_place
from study.search.records import CLOCK, PENALTY
from study.search.statistics import geometric_mean
from study.storage.store import Store


class EarlyStopping:
    def __init__(self, store: Store, options: Asha) -> None:
        self._store, self.rungs = store, options.rungs()
        # Tune counts from 1 at the first rung.
        self._times = [options.factor**n * (1 + 1e-9) for n in range(len(self.rungs))]
        self._asha: Any = ASHAScheduler("time", "score", "min", 1.01 * self._times[-1], 1, options.factor)  # type: ignore[arg-type]
        for one in store.configurations[:: len(store.plan.parts)]:
            for rung, score in enumerate(one.rungs):
                self._goes_on(one.number, rung, score)

    def _goes_on(self, number: int, rung: int, score: float) -> bool:
        trial = SimpleNamespace(trial_id=number)
        if not rung:
            self._asha.on_trial_add(None, trial)
        return self._asha.on_trial_result(None, trial, {"time": self._times[rung], "score": score}) != self._asha.STOP

    def _score(self, trial: int, share: float) -> float | None:
        """None until the trial's first seed has come so far."""
        store, key = self._store, (trial, 0)
        result, budget = store.results.get(key), store.plan.space.seconds
        rung, place = (
            rung_place(share, store.configurations[trial].settings.optimiser, budget),
            CLOCK if budget else "step",
        )
        curve = store.detail(*key)["curves"] if result else store.live.get(key, [])
        if result and result.status == "diverged":
            return PENALTY
        if not curve or (curve[-1][place] < rung and not (result and result.status == "ok")):
            return None
        points = [point for point in curve if rung / 2 < point[place] <= rung] or curve[-1:]
        return geometric_mean([point.get(store.plan.objective, PENALTY) for point in points])

    def should_stop(self, number: int) -> bool:
        """Judge a searched configuration at each rung that it has newly reached."""
        trials = self._store.plan.trials_of(number)
        while (
            not (one := self._store.configurations[trials[0]]).pruned
            and not one.name
            and len(one.rungs) < len(self.rungs)
        ):
            scores = [
                score for trial in trials if (score := self._score(trial, self.rungs[len(one.rungs)])) is not None
            ]
            if len(scores) < len(trials):
                break
            self._store.save_configuration(replace(one, rungs=[*one.rungs, geometric_mean(scores)]))
            if not self._goes_on(number, len(one.rungs), geometric_mean(scores)):
                return True
        return False
