"""A study from top to bottom: references, trials, checks, report."""

import shlex
import warnings
from collections import Counter
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

from fbr_core.basics.errors import InputError, SolverError
from fbr_core.engine.footprint import require_room
from study.cli.estimate import describe_time
from study.cli.interrupts import end_on_ctrl_c
from study.cli.terminal import progress, say
from study.execution.cluster import connect
from study.execution.job import UsersMethod
from study.execution.needs import needs_of, takes_a_gpu
from study.search.plan import Plan
from study.search.schedule import Schedule
from study.storage.references import ReferenceCache
from study.storage.store import Store, hold
from study.storage.upgrade import add_missing_measures, unscored
from study.tracking.secrets import masked
from study.tracking.tracker import Tracker


def _unchecked(store: Store) -> list[tuple[int, int]]:
    return [
        key
        for key, result in store.results.items()
        if result.model_sha256 and store.configurations[key[0]].settings.checks.seeds and store.checks(*key) is None
    ]


def _work(
    store: Store,
    schedule: Schedule,
    tracker: Tracker,
    address: str | None,
    gpus: float | None,
    methods: dict[str, UsersMethod],
) -> None:
    plan = store.plan
    asked = gpus is not None
    wanted = [takes_a_gpu(plan, method) for method in (None, *plan.methods)]
    with connect(address, gpus if asked or any(wanted) else 0, asked or all(wanted)) as resources:
        from study.execution.tasks import remote_references, run_checks, score_anew
        from study.execution.tuning import ScheduleSearcher, run_trials

        tracker.start()
        references = ReferenceCache(store.folder, plan.is_judged, partial(remote_references, resources.concurrency))
        references.prepare([*plan.all_settings(), *(one.settings for one in store.configurations)])
        if keys := unscored(store):
            say(f"Scoring {len(keys)} stored models anew, against the judge.")
            for key in score_anew(store, references, keys, 2 * resources.concurrency):
                tracker.send(*key)
        if not schedule.finished:
            if plan.space.recipe == "paper" and not resources.gpus_per_trial:
                estimate = describe_time(plan, resources.concurrency, 1 - schedule.done / plan.run_count)
                say(f"The paper recipe is meant for GPUs. {estimate} Ctrl-C loses nothing finished.")
            who = "each" if asked or all(wanted) else "for each run that can use one"
            each = f", with {resources.gpus_per_trial:g} GPU {who}" if resources.gpus_per_trial else ""
            say(f"Training {resources.concurrency} at a time{each}; {schedule.done} of {plan.run_count} runs are done.")
            if references.get(plan.base).methods.get("baseline", {}).get(plan.space.objective, 0) is None:
                raise InputError(
                    f"objective: {plan.space.objective} does not exist here, since it is right to hold nothing at "
                    "every wealth point; choose another objective or other wealth"
                )
            with progress("Runs") as meter:
                needs = partial(needs_of, plan, resources, asked)
                searcher = ScheduleSearcher(store, schedule, references, meter.update, methods, needs)
                run_trials(schedule, searcher, resources)
        with progress("Checks") as meter:
            keys = _unchecked(store)
            for done, key in enumerate(run_checks(store, keys, 2 * resources.concurrency), 1):
                tracker.send(*key)
                meter.update(done, len(keys))


def run_study(
    plan: Plan,
    command: dict[str, Any],
    folder: Path,
    address: str | None,
    tracking_uri: str,
    gpus: float | None,
    owns_process: bool = False,
    methods: dict[str, UsersMethod] | None = None,
) -> None:
    """Run, resume or extend. Raises `SolverError` at the end if no seed gave a model.

    With `owns_process`, Ctrl-C ends the process. Otherwise the calling program gets its `KeyboardInterrupt`.
    """
    if not address and not gpus:
        for settings in plan.all_settings():
            require_room(settings)
    warnings.simplefilter("ignore")  # Ray, Optuna and MLflow warn of their own future.
    with hold(folder):
        store = Store.for_plan(folder, plan, masked(tracking_uri), command)
        add_missing_measures(store)
        say(f"Study {plan.name}: {store.plan.size}, recipe {plan.space.recipe}.")
        tracker = Tracker(store, tracking_uri)
        if owns_process:
            end_on_ctrl_c(tracker.close)
        schedule = Schedule(store, tracker.send)
        with closing(tracker):
            if not schedule.finished or _unchecked(store) or unscored(store):
                _work(store, schedule, tracker, address, gpus, methods or {})
            from study.cli.summary import print_summary
            from study.report.build import write_report

            findings = write_report(store)
            delivered = tracker.finish()
        print_summary(findings, f"MLflow: fbr ui {shlex.quote(str(folder))}")
    if not delivered:
        say("warning: MLflow still fails. Every result is in the folder; the same command sends what is missing.")
    if not any(result.status == "ok" for result in store.results.values()):
        ((cause, _),) = Counter(result.message for result in store.results.values()).most_common(1)
        hint = "Hint: lower optimiser.rate or the loss weights, give more optimiser.steps, or widen domain.c_z"
        failure = f"none of the {len(store.results)} runs gave a model. Most often: {cause}."
        raise SolverError(failure if methods else f"{failure} {hint}")
