"""Stored results as MLflow runs: a parent for each configuration and a child for each seed.

Every write can be repeated. Runs are found by a tag, and a `fbr.sent.*` tag, written last, says what has arrived.
"""

import hashlib
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from filelock import FileLock
from mlflow import MlflowClient
from mlflow.entities import Metric, Param, RunTag

from study.search.check_summary import summarise_checks
from study.search.records import MEASURES
from study.search.statistics import mean_and_spread, standing
from study.storage.store import Store
from study.tracking.uri import experiment_name, sqlite_file, sqlite_uri

MAX_PARAM_LENGTH = 6000
_SEED_METRICS = (*MEASURES[1:], "value_spread", "wrong_stops", "train_seconds")


def _digest(content: object) -> str:
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()[:12]


class MlflowRuns:
    """One connection. After any error, make a new one: it reads back what the server really holds."""

    def __init__(self, store: Store, uri: str) -> None:
        self._store = store
        database = sqlite_file(uri)
        if database is None:
            self._client = MlflowClient(uri)
            self._experiment = self._open_experiment(None)
        else:
            # Processes that create one SQLite store together crash in its migration.
            with FileLock(f"{database}.lock"):
                _create_database(database)
                self._client = MlflowClient(uri)
                self._experiment = self._open_experiment(database.parent / "mlruns" / store.id)
        self._runs: dict[str, tuple[str, dict[str, str]]] = {}
        token = None
        while token != "":
            query = f"tags.`fbr.study` = '{store.id}'"
            page = self._client.search_runs([self._experiment], query, max_results=100, page_token=token)
            for run in page:
                sent = {name: value for name, value in run.data.tags.items() if name.startswith("fbr.sent.")}
                self._runs[run.data.tags["fbr.key"]] = run.info.run_id, sent
            token = page.token or ""

    def _open_experiment(self, artifacts: Path | None) -> str:
        name = experiment_name(self._store)
        experiment = self._client.get_experiment_by_name(name)
        if experiment is None:
            note = f"{self._store.plan.space.description} The report is an artifact of the run of trial 0."
            tags = {"mlflow.experimentKind": "custom_model_development", "mlflow.note.content": note.strip()}
            return self._client.create_experiment(name, artifacts.as_uri() if artifacts else None, tags)
        if experiment.lifecycle_stage != "active":
            self._client.restore_experiment(experiment.experiment_id)
        return experiment.experiment_id

    def _pending(self, key: str, part: str, digest: str) -> bool:
        return key not in self._runs or self._runs[key][1].get(f"fbr.sent.{part}") != digest

    def _mark(self, key: str, part: str, digest: str) -> None:
        run_id, sent = self._runs[key]
        self._client.set_tag(run_id, f"fbr.sent.{part}", digest)
        sent[f"fbr.sent.{part}"] = digest

    def _run(self, key: str, trial: int, name: str, tags: dict[str, str], started: float) -> str:
        if key not in self._runs:
            one = self._store.configurations[trial]
            tags = tags | {"fbr.study": self._store.id, "fbr.key": key, "trial": str(trial), "configuration": one.label}
            tags |= {"method": one.method, "recipe": one.recipe}
            run = self._client.create_run(self._experiment, int(1000 * started), tags, name[:250])
            self._runs[key] = run.info.run_id, {}
        return self._runs[key][0]

    def _log(self, run_id: str, metrics: Iterable[Metric], params: dict[str, Any], tags: dict[str, Any]) -> None:
        self._client.log_batch(
            run_id,
            [metric for metric in metrics if metric.value is not None],
            [Param(name, str(value)[:MAX_PARAM_LENGTH]) for name, value in params.items()],
            [RunTag(name, str(value)[:MAX_PARAM_LENGTH]) for name, value in tags.items()],
        )

    def _send_parent(self, trial: int) -> str:
        one, key = standing(self._store, trial), str(trial)
        configuration, results = one.configuration, one.results
        first = results[0] if results else next(r for k, r in list(self._store.results.items()) if k[0] == trial)
        name = f"{configuration.label} {configuration.describe_parameters()}".strip()
        run_id = self._run(key, trial, name, {"level": "configuration"}, first.finished_at - first.train_seconds)
        state = "pruned" if configuration.pruned else "finished" if one.finished else "unfinished"
        digest = _digest([state, [result.finished_at for result in results]])
        if self._pending(key, "summary", digest):
            values: dict[str, Any] = {}
            # Means over some of the seeds would be sorted beside means over all of them.
            for measure in MEASURES if one.finished else ():
                values[measure], values[f"{measure}_sd"] = mean_and_spread([r.counted(measure) for r in results])
            facts = {
                "state": state,
                "seeds_ok": f"{len(one.usable)}/{len(results)}",
                "code_version": first.code_version,
            }
            ended = int(1000 * max(result.finished_at for result in (first, *results)))
            metrics = [Metric(name, value, ended, len(results)) for name, value in values.items()]
            self._log(run_id, metrics, configuration.settings.flat(), facts)
            self._client.set_terminated(run_id, "KILLED" if configuration.pruned else "FINISHED", ended)
            self._mark(key, "summary", digest)
        return run_id

    def send_seed(self, trial: int, seed: int) -> None:
        store, key = self._store, f"{trial}/{seed}"
        result, configuration = store.results.get((trial, seed)), store.configurations[trial]
        if result is None:
            return
        tags = {"mlflow.parentRunId": self._send_parent(trial), "level": "seed", "seed": str(seed)}
        tags["phase"] = "search" if seed in store.plan.search_seeds else "confirmation"
        run_id = self._run(
            key, trial, f"{configuration.label}, seed {seed}", tags, result.finished_at - result.train_seconds
        )
        ended = int(1000 * result.finished_at)
        if self._pending(key, "result", digest := _digest([result.status, result.model_sha256])):
            curves = store.detail(trial, seed)["curves"]
            metrics = [
                Metric(name, point[name], ended, point["step"]) for point in curves for name in point.keys() - {"step"}
            ]
            metrics += [Metric(name, getattr(result, name), ended, result.steps) for name in _SEED_METRICS]
            facts = {name: getattr(result, name) for name in ("status", "message", "code_version", "device", "node")}
            self._log(run_id, metrics, {**configuration.settings.flat(), "seed": seed}, facts)
            if result.status == "ok":
                self._client.log_artifact(run_id, str(store.model_path(trial, seed)), "model")
            self._client.set_terminated(run_id, "FINISHED" if result.status == "ok" else "FAILED", ended)
            self._mark(key, "result", digest)
        if self._pending(key, "checks", digest) and (checks := store.checks(trial, seed)):
            metrics = [
                Metric(f"check/{protocol}/{name}/{statistic}", value, ended, result.steps)
                for protocol, by_check in summarise_checks(checks).items()
                for name, summary in by_check.items()
                for statistic, value in summary.scalars().items()
            ]
            self._log(run_id, metrics, {}, {})
            self._mark(key, "checks", digest)

    def send_report(self) -> None:
        if "0" in self._runs:
            for name in ("report.html", "results.csv"):
                self._client.log_artifact(self._runs["0"][0], str(self._store.folder / name))


def _create_database(database: Path) -> None:
    """Build the store under another name first: a migration that is killed half way leaves it unusable."""
    if database.exists():
        return
    draft = database.with_name(f"{database.name}.draft")
    for leftover in database.parent.glob(f"{draft.name}*"):
        leftover.unlink()
    MlflowClient(sqlite_uri(draft)).get_experiment_by_name("Default")
    draft.rename(database)
