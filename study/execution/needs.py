"""What Ray is told that a trial needs."""

import math

from fbr_core.engine.footprint import training_bytes
from study.execution.cluster import Resources
from study.search.plan import SHIPPED, Plan
from study.search.records import Configuration

# Python with torch, before it has done anything. A user's method has a second such process.
PROCESS_BYTES = 400 * 2**20


def takes_a_gpu(plan: Plan, method: str | None) -> bool:
    """By default. The shipped baselines are small, and would only wait for one."""
    return plan.methods[method] != SHIPPED if method else plan.wants_gpu


def needs_of(plan: Plan, resources: Resources, all_take_gpus: bool, one: Configuration) -> dict[str, float]:
    """Memory is rounded up to a power of two, since Ray reuses a worker only for a trial with the same needs."""
    gpus = resources.gpus_per_trial if all_take_gpus or takes_a_gpu(plan, one.users_method) else 0.0
    own = PROCESS_BYTES if one.users_method else 0 if gpus else training_bytes(one.settings)
    memory = min(2 ** math.ceil(math.log2(PROCESS_BYTES + own)), int(resources.most_memory))
    return {name: amount for name, amount in {"CPU": 1, "GPU": gpus, "memory": memory}.items() if amount}
