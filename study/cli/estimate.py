"""How long a plan will take, from a few timed steps on this machine."""

import time

from fbr_core.basics.words import so_many
from fbr_core.settings import Settings
from study.cli.terminal import duration
from study.execution.environment import use_threads
from study.search.plan import Plan

# Starting, scoring and checking one run, and starting a study, on top of training.
SECONDS_PER_RUN = 1.0
SECONDS_PER_STUDY = 25.0


def _training_seconds(settings: Settings) -> float:
    from fbr_core.api import start_training

    trainer = start_training(settings, seed=0)
    times: list[float] = []
    while not trainer.finished and len(times) < 6 and (len(times) < 2 or sum(times[1:]) < 0.5):
        start = time.perf_counter()
        trainer.step()
        times.append(time.perf_counter() - start)
    timed = times[1:] or times  # The first step loads the kernels.
    return sum(timed) / max(len(timed), 1) * settings.optimiser.steps


def _typical(plan: Plan) -> Settings:
    middle = {}
    for key, parameter in plan.space.parameters.items():
        values = parameter.model_copy(update={"points": 3}).grid()
        middle[key] = values[len(values) // 2]
    return plan.settings(middle)


def describe_time(plan: Plan, concurrency: int, share_left: float = 1.0) -> str:
    """An estimate for CPUs. Runs that stop on a tolerance or are pruned take less."""
    cores = so_many(concurrency, "CPU core")
    if budget := plan.space.seconds:
        total = SECONDS_PER_STUDY + plan.run_count * share_left * budget / min(concurrency, plan.run_count)
        return f"Estimated time on {cores}: {duration(total)} of training. Judges and scoring come on top."
    use_threads(1)
    fresh, runs = len(plan.fresh_seeds), []
    for part in plan.parts.values():
        ours = [
            one
            for name, one in list(part.fixed.items())[: plan.trials]
            if name in part.taking_part and not plan.space.fixed[name].method
        ]
        runs += [(settings, plan.seeds + fresh) for settings in ours]
        if plan.trials > len(plan.fixed) and not plan.space.method:
            runs.append((_typical(part), (plan.trials - len(plan.fixed)) * plan.seeds + fresh))
    work = sum(count * (_training_seconds(settings) + SECONDS_PER_RUN) for settings, count in runs) * share_left
    total = SECONDS_PER_STUDY + work / min(concurrency, plan.run_count)
    bound = (
        "at most about"
        if any(settings.optimiser.tolerance or settings.optimiser.bracket for settings, _ in runs)
        else "about"
    )
    beside = ", without your own method" if plan.methods else ""
    return f"Estimated time on {cores} like this machine's: {bound} {duration(total)}{beside}."
