"""A study from top to bottom: references, trials, checks, report."""

import warnings
from collections import Counter
from contextlib import closing
from functools import partial
from typing import TYPE_CHECKING

from fbr_core.basics.errors import InputError, SolverError
from fbr_core.engine.footprint import require_room
from study.cli.estimate import describe_time
from study.cli.interrupts import end_on_ctrl_c
from study.cli.launch import Launch
from study.cli.terminal import progress, say
from study.execution.cluster import Resources, connect
from study.search.schedule import Schedule
from study.storage.references import ReferenceCache
from study.storage.store import Store, hold
from study.storage.upgrade import add_missing_measures, unscored
from study.tracking.secrets import masked
from study.tracking.tracker import Tracker

if TYPE_CHECKING:
    from study.report.findings import Findings


def _unchecked(store: Store) -> list[tuple[int, int]]:
    return [
        key
        for key, result in store.results.items()
        if result.model_sha256 and store.configurations[key[0]].settings.checks.seeds and store.checks(*key) is None
    ]


def _train(launch: Launch, store: Store, schedule: Schedule, references: ReferenceCache, resources: Resources) -> None:
    from study.execution.tuning import ScheduleSearcher, run_trials

    plan, choice = store.plan, launch.gpu_choice
    if plan.space.recipe == "paper" and not resources.gpus_per_trial:
        estimate = describe_time(plan, resources.concurrency, 1 - schedule.done / plan.run_count)
        say(f"The paper recipe is meant for GPUs. {estimate} Ctrl-C loses nothing finished.")
    who = "each" if all(choice.answers()) else "for each run that can use one"
    each = f", with {resources.gpus_per_trial:g} GPU {who}" if resources.gpus_per_trial else ""
    say(f"Training {resources.concurrency} at a time{each}; {schedule.done} of {plan.run_count} runs are done.")
    if references.get(plan.base).methods.get("baseline", {}).get(plan.objective, 0) is None:
        raise InputError(
            f"objective: {plan.objective} does not exist here, since it is right to hold nothing at "
            "every wealth point; choose another objective or other wealth"
        )
    with progress("Runs") as meter:
        needs = partial(choice.needs, resources)
        searcher = ScheduleSearcher(
            store, schedule, references, meter.update, launch.methods, needs, resources.concurrency
        )
        run_trials(schedule, searcher, resources)


def _work(launch: Launch, store: Store, schedule: Schedule, tracker: Tracker) -> None:
    plan, options, wanted = store.plan, launch.options, launch.gpu_choice.answers()
    with connect(options.address, options.gpus if any(wanted) else 0, all(wanted), options.workers) as resources:
        from study.execution.tasks import remote_references, run_checks, score_anew

        tracker.start()
        references = ReferenceCache(store.folder, plan.is_judged, partial(remote_references, resources.concurrency))
        references.prepare([*plan.all_settings(), *(one.settings for one in store.configurations)])
        if keys := unscored(store):
            say(f"Scoring {len(keys)} stored models anew, against the judge.")
            for key in score_anew(store, references, keys, 2 * resources.concurrency):
                tracker.send(*key)
        if not schedule.finished:
            _train(launch, store, schedule, references, resources)
        with progress("Checks") as meter:
            keys = _unchecked(store)
            for done, key in enumerate(run_checks(store, keys, 2 * resources.concurrency), 1):
                tracker.send(*key)
                meter.update(done, len(keys))


def run_study(launch: Launch, owns_process: bool = False) -> "Findings":
    """Run, resume or extend.

    With `owns_process`, Ctrl-C ends the process. Otherwise the calling program gets its `KeyboardInterrupt`.
    """
    plan, options = launch.plan, launch.options
    if not options.address and not options.gpus:
        for settings in plan.all_settings():
            require_room(settings)
    warnings.simplefilter("ignore")  # Ray, Optuna and MLflow warn of their own future.
    with hold(launch.folder):
        store = Store.for_plan(launch.folder, plan, masked(launch.tracking_uri), launch.command, options.redo)
        add_missing_measures(store)
        has_our_networks = not all(one.method for one in plan.space.fixed.values()) or not plan.methods
        say(f"Study {plan.name}: {store.plan.size}{f', recipe {plan.space.recipe}' * has_our_networks}.")
        tracker = Tracker(store, launch.tracking_uri)
        if owns_process:
            end_on_ctrl_c(tracker.close)
        schedule = Schedule(store, tracker.send)
        with closing(tracker):
            if not schedule.finished or _unchecked(store) or unscored(store):
                _work(launch, store, schedule, tracker)
            from study.report.build import write_report

            findings = write_report(store)
            if not tracker.finish():
                say("warning: MLflow still fails. Every result is in the folder, and the same command sends the rest.")
    return findings


def require_a_model(store: Store) -> None:
    """Raises `SolverError` if no seed gave one."""
    if not any(result.status == "ok" for result in store.results.values()):
        ((cause, _),) = Counter(result.message for result in store.results.values()).most_common(1)
        hint = "Hint: lower optimiser.rate or the loss weights, give more optimiser.steps, or widen domain.c_z"
        failure = f"none of the {len(store.results)} runs gave a model. Most often: {cause}."
        raise SolverError(failure if store.plan.methods else f"{failure} {hint}")
