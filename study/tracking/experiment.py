"""A study's MLflow experiment, and the view of it that `fbr ui` opens."""

import json
import time
from pathlib import Path

from filelock import FileLock
from mlflow import MlflowClient, MlflowException

from fbr_core.api import scoring_of
from search_spaces.space import MEASURES
from study.search.ranking import ranked_by
from study.storage.store import Store
from study.tracking import local_store
from study.tracking.fitting import MAX_TAG_LENGTH, fitted
from study.tracking.uri import sqlite_file, sqlite_uri

VIEW = "fbr-errors"
VIEW_TAG = f"mlflow.sharedViewState.{VIEW}"
# A seed gets this tag when it ends. Sorted among the means of configurations, a lucky seed would come first.
NO_FINISHED_SEEDS = "tags.status IS NULL"
# MLflow prints every digit, and a narrower column would cut off the exponent of a small error.
COLUMN_WIDTH = 175


def _usable_filter(client: MlflowClient, experiment: str) -> str:
    try:
        client.search_runs([experiment], NO_FINISHED_SEEDS, max_results=1)
    except MlflowException as error:
        if error.get_http_status_code() != 400:
            raise
        return ""  # An older server does not know IS NULL.
    return NO_FINISHED_SEEDS


def store_view(
    client: MlflowClient, experiment: str, objective: str, has_problems: bool = False, has_regret: bool = False
) -> None:
    """The error columns, the objective leading and best first, as MLflow's own Share button would store them."""
    others = [one for one in MEASURES if one not in ("bracket_width", "regret")]
    measures = dict.fromkeys([objective, *["regret"] * has_regret, *others])
    columns = [*(f"metrics.`{name}`" for name in measures), "tags.`seeds_ok`", "tags.`method`"]
    if has_problems:
        columns += ["tags.`problem`", "tags.`configuration`"]
    view = {
        "searchFilter": _usable_filter(client, experiment),
        "orderByKey": columns[0],
        "orderByAsc": True,
        "selectedColumns": columns,
        "columnOrder": columns,
        "columnWidths": dict.fromkeys(columns, COLUMN_WIDTH),
    }
    if client.get_experiment(experiment).tags.get(VIEW_TAG) != json.dumps(view):
        client.set_experiment_tag(experiment, VIEW_TAG, json.dumps(view))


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
    if experiment is None:
        note = (
            f"{fitted(store.plan.space.description, MAX_TAG_LENGTH - 100)} The report is an artifact of the run of"
            " trial 0."
        )
        tags = {"mlflow.experimentKind": "custom_model_development", "mlflow.note.content": note.strip()}
        number = client.create_experiment(name, artifacts.as_uri() if artifacts else None, tags)
    else:
        number = experiment.experiment_id
    has_regret = "regret" in scoring_of(store.plan.base.problem).measures(store.plan.base)
    store_view(client, number, ranked_by(store), bool(store.plan.space.problems), has_regret)
    return number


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
