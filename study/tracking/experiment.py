"""A study's MLflow experiment, and the view of it that `fbr ui` opens."""

import json
import time
from pathlib import Path

from filelock import FileLock
from mlflow import MlflowClient, MlflowException

from fbr_core.api import scoring_of
from search_spaces.space import MEASURES
from study.search.leaderboard import leaderboard
from study.search.ranking import ranked_by
from study.storage.store import Store
from study.tracking import local_store
from study.tracking.fitting import MAX_TAG_LENGTH, fitted
from study.tracking.uri import sqlite_file, sqlite_uri

# A configuration's plain metrics are means over the search's seeds. These stand in front of the others.
FRESH, RATIO = "fresh/", "ratio/"
NOTE = (
    "The run named report has the study's report, tables and figures as its artifacts. A configuration's errors are "
    f"means over the seeds of the search. Those under {FRESH} are over the fresh seeds on which a search's winner is "
    f"judged, and those under {RATIO} are its errors over those of the configuration in the tag against."
)
EARLIER_NOTE = "The report is an artifact of the run of trial 0."
NOTE_TAG = "mlflow.note.content"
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


def _columns(store: Store | None) -> list[str]:
    """The first is the one to sort by. Once a search's winner has run again, that is the mean on the fresh seeds."""
    if store is None:
        return [f"metrics.`{name}`" for name in MEASURES]
    plan, objective = store.plan, ranked_by(store)
    measures = scoring_of(plan.base.problem).measures(plan.base)
    is_confirmed = any(one.fresh for entries in leaderboard(store).values() for one in entries)
    first = [FRESH + objective, RATIO + objective, objective] if is_confirmed else [objective, RATIO + objective]
    bounds = ["regret", "lower_bound", "upper_bound"] if "regret" in measures else []
    tags = [
        "means",
        "against",
        "flags",
        "seeds_ok",
        "method",
        *["problem", "configuration"] * bool(plan.space.problems),
    ]
    metrics = dict.fromkeys([*first, *bounds, *measures])
    return [*(f"metrics.`{name}`" for name in metrics), *(f"tags.`{name}`" for name in tags)]


def store_view(client: MlflowClient, experiment: str, store: Store | None) -> None:
    """The error columns, the objective leading and best first, as MLflow's own Share button would store them."""
    columns = _columns(store)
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
        note = f"{fitted(store.plan.space.description, MAX_TAG_LENGTH - len(NOTE) - 1)} {NOTE}"
        tags = {"mlflow.experimentKind": "custom_model_development", NOTE_TAG: note.strip()}
        number = client.create_experiment(name, artifacts.as_uri() if artifacts else None, tags)
    else:
        number = experiment.experiment_id
        if (note := experiment.tags.get(NOTE_TAG, "")).endswith(EARLIER_NOTE):
            client.set_experiment_tag(number, NOTE_TAG, fitted(note.removesuffix(EARLIER_NOTE) + NOTE, MAX_TAG_LENGTH))
    store_view(client, number, store)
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
