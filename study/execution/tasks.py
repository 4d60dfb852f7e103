"""References, brackets and Monte Carlo checks as Ray tasks. Checks run after the trials, so neither starves."""

from collections.abc import Iterator
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import ray

from fbr_core.api import model_from_bytes, scoring_of
from fbr_core.basics.errors import InputError, SolverError
from fbr_core.scoring.interface import Reference
from fbr_core.settings import Settings
from study.execution.environment import use_threads
from study.execution.waiting import Waiting
from study.storage.references import compute_reference
from study.storage.store import Store

if TYPE_CHECKING:
    from fbr_core.engine.bracket import Survey

# A search over problems asks for a reference while trials hold every CPU, so this task reserves none.
_reference_task = ray.remote(num_cpus=0)(compute_reference)


def remote_references(wanted: list[Settings]) -> Iterator[Reference]:
    for task in [_reference_task.remote(settings) for settings in wanted]:
        try:
            yield ray.get(task)
        except ray.exceptions.RayTaskError as error:
            raise SolverError(f"the reference could not be computed: {error.cause}") from None


def _survey(function: Any, content: bytes, *arguments: Any) -> "Survey":
    use_threads(1)
    return function(model_from_bytes(content, "the model"), *arguments)


# The trial that waits for these holds a CPU which it does not use meanwhile. Were they to ask for one, all could wait.
_survey_task = ray.remote(num_cpus=0)(_survey)


def remote_surveys(function: Any, model: Any, calls: list[tuple[Any, ...]]) -> "list[Survey]":
    """The paths behind a bracket, as a task for each point, one at a time."""
    content = ray.put(model.to_bytes())
    return [ray.get(_survey_task.remote(function, content, *arguments)) for arguments in calls]


def simulate_model(content: bytes, protocol: str, seed: int) -> dict[str, Any]:
    use_threads(1)
    try:
        model = model_from_bytes(content, "the model")
        return asdict(scoring_of(model.problem).simulate(model, protocol, seed))
    except (SolverError, InputError) as error:
        return {"error": str(error)}


_check_task = ray.remote(num_cpus=1)(simulate_model)


def run_checks(store: Store, keys: list[tuple[int, int]], window: int) -> Iterator[tuple[int, int]]:
    """Yields each model once it is checked. There is a task for each model, protocol and simulation seed.

    The tasks of at most `window` models are under way.
    """

    def launch(trial: int, seed: int) -> dict[str, list[Any]]:
        options, content = store.configurations[trial].settings.checks, store.model_path(trial, seed).read_bytes()
        protocols = ("corrected", "paper") if options.protocol == "both" else (options.protocol,)
        return {name: [_check_task.remote(content, name, one) for one in options.seeds] for name in protocols}

    under_way = [launch(*key) for key in keys[:window]]
    for done, key in enumerate(keys):
        first, waiting = under_way.pop(0), Waiting(gpus=0)
        pending = [task for tasks in first.values() for task in tasks]
        while pending := ray.wait(pending, num_returns=len(pending), timeout=10)[1]:
            # A cluster that has no CPU at all can only be waiting for a machine; long checks are not waiting.
            waiting.note(placed=bool(ray.cluster_resources().get("CPU")))
        store.save_checks(*key, {name: ray.get(tasks) for name, tasks in first.items()})
        if done + window < len(keys):
            under_way.append(launch(*keys[done + window]))
        yield key
