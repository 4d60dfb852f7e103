"""A study's MLflow experiment, and the view of it that `fbr ui` opens."""

import json
import time
from pathlib import Path

from filelock import FileLock
from mlflow import MlflowClient

from search_spaces.space import MEASURES
from study.storage.store import Store
from study.tracking import local_store
from study.tracking.uri import sqlite_file, sqlite_uri

VIEW = "fbr-errors"
VIEW_TAG = f"mlflow.sharedViewState.{VIEW}"


def view(objective: str) -> str:
    """The error columns, best first, as MLflow's own Share button would store them."""
    columns = [
        f"metrics.`{name}`" for name in dict.fromkeys([objective, *(one for one in MEASURES if one != "bracket_width")])
    ]
    tags = ["tags.`seeds_ok`", "tags.`method`"]
    return json.dumps({"orderByKey": columns[0], "orderByAsc": True, "selectedColumns": [*columns, *tags]})


def _open(client: MlflowClient, store: Store, artifacts: Path | None) -> str:
    name = store.plan.name
    experiment = client.get_experiment_by_name(name)
    if experiment is not None and experiment.lifecycle_stage != "active":
        # A deleted experiment keeps its name, and restoring it revives all its runs. So it steps aside, still deleted.
        number, experiment = experiment.experiment_id, None
        client.restore_experiment(number)
        try:
            client.rename_experiment(number, f"{name} (deleted, {time.strftime('%Y-%m-%d')}, no. {number})")
        finally:
            client.delete_experiment(number)
    wanted = view(store.plan.space.objective)
    if experiment is None:
        note = f"{store.plan.space.description} The report is an artifact of the run of trial 0."
        tags = {"mlflow.experimentKind": "custom_model_development", "mlflow.note.content": note.strip()}
        return client.create_experiment(name, artifacts.as_uri() if artifacts else None, tags | {VIEW_TAG: wanted})
    if experiment.tags.get(VIEW_TAG) != wanted:
        client.set_experiment_tag(experiment.experiment_id, VIEW_TAG, wanted)
    return experiment.experiment_id


def connect(store: Store, uri: str) -> tuple[MlflowClient, str]:
    """A client and the experiment's id. Whatever is missing is made."""
    database = sqlite_file(uri)
    if database is None:
        client = MlflowClient(uri)
        return client, _open(client, store, None)
    # Processes that create one SQLite store together crash in its migration.
    with FileLock(f"{database}.lock"):
        local_store.create(database, lambda draft: MlflowClient(sqlite_uri(draft)).get_experiment_by_name("Default"))
        client = MlflowClient(uri)
        local_store.mend_artifact_paths(database)
        return client, _open(client, store, local_store.artifact_folder(database, store.id))
