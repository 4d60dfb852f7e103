"""References, brackets and Monte Carlo checks as Ray tasks. Checks run after the trials, so neither starves."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import asdict
from typing import Any, TypeVar

import ray

from fbr_core.api import family_of, judge_of, model_from_bytes, scoring_of
from fbr_core.basics.errors import InputError, SolverError
from fbr_core.basics.words import so_many
from fbr_core.scoring.interface import Errors, Reference
from study.execution.environment import use_threads
from study.execution.scores import judged
from study.execution.waiting import Waiting
from study.search.schedule import Key
from study.storage.references import ReferenceCache, Wanted
from study.storage.store import Store

log = logging.getLogger(__name__)
Item = TypeVar("Item")


def _judge(wanted: Wanted) -> Reference:
    use_threads(1)
    return judge_of(*wanted)


# A search over problems asks for a reference while trials hold every CPU, so this task reserves none.
_reference_task = ray.remote(num_cpus=0)(_judge)


def _in_order(launch: Callable[[Item], object], items: list[Item], window: int) -> Iterator[Any]:
    """What `launch` returns for each. The next is launched only when no more than `window` are under way."""
    under_way = [launch(item) for item in items[:window]]
    for done in range(len(items)):
        yield under_way.pop(0)
        under_way += map(launch, items[done + window : done + window + 1])


def remote_references(window: int, wanted: list[Wanted]) -> Iterator[tuple[Wanted, Reference]]:
    """Each as soon as it is made, `window` at a time."""
    if wanted:
        trained = sum(bool(family_of(one.problem).why_no_grid(one)) for one, so_far in wanted if not so_far)
        slow = f" With no grid, that means training a network for {trained}, which can take minutes." if trained else ""
        log.info(f"Making the judge of {so_many(len(wanted), 'problem')}.{slow}")
    waiting = wanted[::-1]
    under_way: dict[ray.ObjectRef[Reference], Wanted] = {}
    while waiting or under_way:
        while waiting and len(under_way) < window:
            under_way[_reference_task.remote(waiting[-1])] = waiting[-1]
            waiting.pop()
        (task,), _ = ray.wait(list(under_way))
        try:
            yield under_way.pop(task), ray.get(task)
        except ray.exceptions.RayTaskError as error:
            raise SolverError(f"the reference could not be computed: {error.cause}") from None


def _score(content: bytes, reference: Reference) -> tuple[Errors, dict[str, Any]]:
    use_threads(1)
    model = model_from_bytes(content, "the model")
    return judged(model, model.settings, reference)


_score_task = ray.remote(num_cpus=1)(_score)


def score_anew(store: Store, references: ReferenceCache, keys: list[Key], window: int) -> Iterator[Key]:
    """Yields each stored model once it has been measured against today's judge."""

    def launch(key: Key) -> "ray.ObjectRef[tuple[Errors, dict[str, Any]]]":
        reference = references.to_score_with(store.configurations[key[0]].settings)
        return _score_task.remote(store.model_path(*key).read_bytes(), reference)

    for key, task in zip(keys, _in_order(launch, keys, window), strict=True):
        store.save_scores(*key, *ray.get(task))
        yield key


def _survey(function: Any, content: bytes, *arguments: Any) -> Any:
    use_threads(1)
    return function(model_from_bytes(content, "the model"), *arguments)


# The trial that waits for these holds a CPU which it does not use meanwhile. Were they to ask for one, all could wait.
_survey_task = ray.remote(num_cpus=0)(_survey)


def remote_surveys(function: Any, model: Any, calls: list[tuple[Any, ...]]) -> list[Any]:
    """The paths behind a bracket, as a task for each call, one at a time."""
    content = ray.put(model.to_bytes())
    return [ray.get(_survey_task.remote(function, content, *arguments)) for arguments in calls]


def simulate_model(content: bytes, protocol: str, seed: int) -> dict[str, Any]:
    use_threads(1)
    try:
        model = model_from_bytes(content, "the model")
        simulation = scoring_of(model.problem).simulate(model, protocol, seed)
        assert simulation  # Each of our models claims a value.
        return asdict(simulation)
    except (SolverError, InputError) as error:
        return {"error": str(error)}


_check_task = ray.remote(num_cpus=1)(simulate_model)


def run_checks(store: Store, keys: list[tuple[int, int]], window: int) -> Iterator[tuple[int, int]]:
    """Yields each model once it is checked. There is a task for each model, protocol and simulation seed.

    The tasks of at most `window` models are under way.
    """

    def launch(key: Key) -> dict[str, list[Any]]:
        trial, seed = key
        options, content = store.configurations[trial].settings.checks, store.model_path(trial, seed).read_bytes()
        protocols = ("corrected", "paper") if options.protocol == "both" else (options.protocol,)
        return {name: [_check_task.remote(content, name, one) for one in options.seeds] for name in protocols}

    for key, first in zip(keys, _in_order(launch, keys, window), strict=True):
        waiting = Waiting(gpus=0)
        pending = [task for tasks in first.values() for task in tasks]
        while pending := ray.wait(pending, num_returns=len(pending), timeout=10)[1]:
            # A cluster that has no CPU at all can only be waiting for a machine; long checks are not waiting.
            waiting.note(placed=bool(ray.cluster_resources().get("CPU")))
        store.save_checks(*key, {name: ray.get(tasks) for name, tasks in first.items()})
        yield key
