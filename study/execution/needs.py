"""What Ray is told that a trial needs."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from fbr_core.engine.footprint import training_bytes
from fbr_core.settings import Settings
from study.execution.cluster import Resources
from study.execution.job import UsersMethod
from study.search.plan import SHIPPED, Plan
from study.search.records import Configuration

# Python with torch, before it has done anything. A user's method has a second such process.
PROCESS_BYTES = 400 * 2**20


@dataclass(frozen=True)
class GpuChoice:
    """Which configurations take a GPU if there is one. `asked` is `--gpus-per-trial`, which is for every trial."""

    plan: Plan
    methods: Mapping[str, UsersMethod]
    asked: float | None

    def takes_one(self, method: str | None, settings: Settings) -> bool:
        """By default, only what can keep one busy. The shipped baselines are small, and would only wait for it."""
        if self.asked is not None:
            return self.asked > 0
        if method:
            return self.plan.methods[method] != SHIPPED and self.methods[method].asks_for_a_gpu
        return not settings.network.small(settings.problem)

    def answers(self) -> set[bool]:
        """Of `takes_one`, over all the configurations that the study can have."""
        space, found = self.plan.space, set()
        for part in self.plan.parts.values():
            found |= {self.takes_one(space.fixed[name].method, settings) for name, settings in part.taking_part.items()}
            found |= {self.takes_one(space.method, settings) for settings in part.smallest_and_largest_searched()}
        return found

    def needs(self, resources: Resources, one: Configuration, only_scoring: bool) -> dict[str, float]:
        """Memory is rounded up to a power of two, since Ray reuses a worker only for a trial with the same needs."""
        gpus = resources.gpus_per_trial * (self.takes_one(one.users_method, one.settings) and not only_scoring)
        own = PROCESS_BYTES if one.users_method else 0 if gpus or only_scoring else training_bytes(one.settings)
        memory = min(2 ** math.ceil(math.log2(PROCESS_BYTES + own)), int(resources.most_memory))
        return {name: amount for name, amount in {"CPU": 1, "GPU": gpus, "memory": memory}.items() if amount}
