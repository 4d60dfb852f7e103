"""A study's record as MLflow runs: a parent for each configuration and a child for each seed.

Every write can be repeated. Runs are found by a tag, and a `fbr.sent.*` tag, written last, says what has arrived.
"""

import hashlib
import json
import shutil
import tempfile
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import Any

from mlflow.entities import Metric, Param, RunTag

from fbr_core.basics.words import so_many
from search_spaces.space import MEASURES
from study.search.flags import flag_names
from study.search.ranking import standing
from study.search.records import BOUNDS, TIMES, SeedResult, counted
from study.search.statistics import mean_and_spread
from study.storage.store import Store
from study.tracking.experiment import connect, store_view
from study.tracking.fitting import MAX_PARAM_LENGTH, MAX_TAG_LENGTH, fitted, safe_names
from study.tracking.verdicts import verdict_figures

PARENT = "mlflow.parentRunId"
FINAL_FIGURES = ("inner_value_error", "value_spread", "wrong_stops", "regret_standard_error", *TIMES, *BOUNDS)
# MLflow draws a run's charts in the alphabet's order of what stands before the /. So these curves are also sent under a
# name that comes before the checks, which have one point each.
LEADING = {"loss/total": "loss", "loss": "loss", "value_error": "value_error", "regret": "regret"}
LEADING_SECTION = "along training/"


def _digest(content: object) -> str:
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()[:12]


@dataclass
class _Run:
    """What the server holds. `unread` names metrics whose history is not yet in `points`."""

    id: str
    status: str
    tags: dict[str, str]
    unread: set[str] = field(default_factory=set)
    points: set[tuple[str, int, float]] = field(default_factory=set)

    def lacks(self, part: str, digest: str) -> bool:
        return self.tags.get(f"fbr.sent.{part}") != digest


def _measured(result: SeedResult) -> list[float | None]:
    """The measures that a stored seed can gain later."""
    return [result.slope_error, *(one for one in (result.regret, result.lower_bound) if one is not None)]


def _curve_metrics(curves: list[dict[str, float]], moment: float) -> list[Metric]:
    names = safe_names([*MEASURES, *FINAL_FIGURES, *(name for point in curves for name in point)])
    points = [(name, value, int(point["step"])) for point in curves for name, value in point.items() if name != "step"]
    named = [(names[name], value, step) for name, value, step in points]
    named += [(LEADING_SECTION + LEADING[name], value, step) for name, value, step in points if name in LEADING]
    # Of two values at one step MLflow shows the later, or else the larger. A final figure has to be the later.
    return [Metric(name, value, int(1000 * moment) - 1, step) for name, value, step in named]


class MlflowRuns:
    """One connection. After any error, make a new one: it reads back what the server really holds.

    Files go to a store of their own, which can fail alone. Then `on_file_error` is told, and they wait.
    """

    def __init__(self, store: Store, uri: str, on_file_error: Callable[[Exception], None]) -> None:
        self._store, self._on_file_error = store, on_file_error
        self.sends_files = True
        self._client, self._experiment = connect(store, uri)
        self._runs: dict[str, _Run] = {}
        token, doubles = None, []
        while token != "":
            query = f"tags.`fbr.study` = '{store.id}'"
            page = self._client.search_runs([self._experiment], query, max_results=100, page_token=token)
            for run in page:
                tags = {name: value for name, value in run.data.tags.items() if name.startswith(("fbr.sent.", PARENT))}
                found = _Run(run.info.run_id, run.info.status, tags, set(run.data.metrics))
                if (
                    self._was_redone(run.data.tags)
                    or self._runs.setdefault(run.data.tags["fbr.key"], found) is not found
                ):
                    doubles.append(found.id)
            token = page.token or ""
        # A run that was deleted, made again, and then restored stands twice. MLflow keeps what is deleted.
        for run_id in doubles:
            self._client.delete_run(run_id)
        self.close_open_runs(
            sparing={key for pair in list(store.live) for key in (str(pair[0]), "{}/{}".format(*pair))}
        )

    def _was_redone(self, tags: dict[str, str]) -> bool:
        trial, configurations = int(tags["fbr.key"].partition("/")[0]), self._store.configurations
        return trial < len(configurations) and int(tags.get("fbr.redone", 0)) != configurations[trial].redone

    def close_open_runs(self, sparing: Iterable[str] = ()) -> None:
        for key in self._runs.keys() - set(sparing):
            if self._runs[key].status == "RUNNING":
                self._set_status(self._runs[key], "KILLED")

    def _set_status(self, run: _Run, status: str, ended: float | None = None) -> None:
        if status != "RUNNING":
            self._client.set_terminated(run.id, status, int(1000 * (ended or time.time())))
            run.unread |= {name for name, *_ in run.points}
            run.points.clear()
        elif run.status != status:
            self._client.update_run(run.id, status)
        run.status = status

    def _tag(self, run: _Run, name: str, value: str) -> None:
        if run.tags.get(name) != value:
            self._client.set_tag(run.id, name, value)
            run.tags[name] = value

    def _run(self, key: str, trial: int, name: str, tags: dict[str, str], started: float, **params: object) -> _Run:
        one = self._store.configurations[trial]
        if key not in self._runs:
            tags = tags | {
                "fbr.study": self._store.id,
                "fbr.key": key,
                "trial": str(one.number),
                "configuration": one.label,
            }
            known = {"method": one.method, "recipe": one.own_recipe, "problem": one.problem}
            known["fbr.redone"] = str(one.redone or "")
            tags |= {name: value for name, value in known.items() if value}
            made = self._client.create_run(self._experiment, int(1000 * started), tags, fitted(name, 250))
            self._runs[key] = _Run(made.info.run_id, "RUNNING", {PARENT: tags.get(PARENT, "")})
        run = self._runs[key]
        if run.lacks("params", "yes"):
            if budget := self._store.plan.space.seconds:
                params["seconds"] = budget
            params = one.flat() | params
            values = [Param(safe, fitted(params[key], MAX_PARAM_LENGTH)) for key, safe in safe_names(params).items()]
            self._client.log_batch(run.id, params=values)
            self._tag(run, "fbr.sent.params", "yes")
        return run

    def _log(self, run: _Run, metrics: Iterable[Metric], **tags: object) -> None:
        """Send the points that the run does not have."""
        new = {(one.key, one.step, one.value): one for one in metrics if one.value is not None}
        for name in run.unread & {name for name, *_ in new}:
            run.points |= {(name, old.step, old.value) for old in self._client.get_metric_history(run.id, name)}
            run.unread.remove(name)
        missing = [metric for point, metric in new.items() if point not in run.points]
        if missing or tags:
            self._client.log_batch(
                run.id, missing, tags=[RunTag(k, fitted(v, MAX_TAG_LENGTH)) for k, v in tags.items()]
            )
            run.points.update(new)

    def _send_file(self, run: _Run, path: Path, folder: str | None = None) -> bool:
        if self.sends_files:
            try:
                self._client.log_artifact(run.id, str(path), folder)
            except Exception as error:
                self._client.get_run(run.id)  # Raises if it is the server that fails.
                self.sends_files = False
                self._on_file_error(error)
        return self.sends_files

    def _send_folder(self, run: _Run, folder: Path, place: str) -> bool:
        """MLflow puts a file's name into an address as it is, and so would cut it at a # or a ?."""
        names = sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())
        with tempfile.TemporaryDirectory() as renamed:
            for name, safe in safe_names(names).items():
                target = PurePosixPath(place, safe)
                path = (
                    folder / name if name == safe else Path(shutil.copyfile(folder / name, Path(renamed, target.name)))
                )
                if not self._send_file(run, path, str(target.parent)):
                    return False
        return True

    def _send_parent(self, trial: int, started: float) -> _Run:
        one = standing(self._store, trial)
        configuration, results = one.configuration, one.results
        name = f"{configuration.label}{configuration.on_problem} {configuration.describe_parameters()}".strip()
        run = self._run(str(trial), trial, name, {"level": "configuration"}, started)
        state = one.state
        digest = _digest([state, [(result.finished_at, *_measured(result)) for result in results]])
        ended = max((result.finished_at for result in results), default=started)
        if results and run.lacks("summary", digest):
            values: dict[str, Any] = {}
            # Means over some of the seeds would be sorted beside means over all of them.
            for measure in MEASURES if one.finished else ():
                values[measure], values[f"{measure}_sd"] = mean_and_spread(counted(results, measure, one.objective))
            for name in ("lower_bound", "upper_bound") if one.finished else ():
                values[name] = mean_and_spread([getattr(result, name) for result in results])[0]
            metrics = [Metric(name, value, int(1000 * ended), len(results)) for name, value in values.items()]
            seeds_ok = f"{len(one.usable)}/{len(results)}"
            tags = {"state": state, "seeds_ok": seeds_ok, "code_version": results[0].code_version}
            tags["means"] = so_many(len(results), "search seed" if self._store.plan.confirms else "seed")
            self._log(run, metrics, **tags, flags=flag_names(results, self._store.plan.space.seconds))
            self._tag(run, "fbr.sent.summary", digest)
        if run.status != (status := {"finished": "FINISHED", "unfinished": "RUNNING"}.get(state, "KILLED")):
            self._set_status(run, status, ended)
        return run

    def send_seed(self, trial: int, seed: int) -> None:
        store = self._store
        live, result = store.live.get((trial, seed)), store.results.get((trial, seed))
        if result is None and live is None:
            return
        started = result.finished_at - result.train_seconds if result else time.time()
        parent = self._send_parent(trial, started)
        phase = "search" if seed in store.plan.search_seeds else "confirmation"
        tags = {PARENT: parent.id, "level": "seed", "seed": str(seed), "phase": phase}
        name = f"{store.configurations[trial].label}{store.configurations[trial].on_problem}, seed {seed}"
        run = self._run(f"{trial}/{seed}", trial, name, tags, started, seed=seed)
        self._tag(run, PARENT, parent.id)  # The parent may have been deleted, and made again.
        if result:
            self._send_result(run, result)
        else:
            self._set_status(run, "RUNNING")
            self._log(run, _curve_metrics(live or [], time.time()))

    def _send_result(self, run: _Run, result: SeedResult) -> None:
        store, key, ended = self._store, (result.trial, result.seed), int(1000 * result.finished_at)
        digest, status = (
            _digest([result.status, result.model_sha256]),
            {"ok": "FINISHED", "stopped": "KILLED"}.get(result.status, "FAILED"),
        )
        if run.lacks("result", measured := _digest([digest, *_measured(result)])):
            values = {name: getattr(result, name) for name in (*MEASURES, *FINAL_FIGURES)}
            metrics = _curve_metrics(store.detail(*key)["curves"], result.finished_at)
            metrics += [
                Metric(name, value, ended, result.steps) for name, value in (values | result.late_columns()).items()
            ]
            self._log(
                run, metrics, **{n: getattr(result, n) for n in ("status", "message", "code_version", "device", "node")}
            )
            self._tag(run, "fbr.sent.result", measured)
        if run.lacks("checks", digest) and store.checks(*key):
            metrics = [
                Metric(f"check/{protocol}/{name}/{statistic}", value, ended, result.steps)
                for protocol, by_check in store.checked(*key).items()
                for name, summary in by_check.items()
                for statistic, value in summary.scalars().items()
            ]
            self._log(run, metrics)
            self._tag(run, "fbr.sent.checks", digest)
        if run.status != status:
            self._set_status(run, status, result.finished_at)
        if result.model_sha256 and run.lacks("model", digest) and self._send_file(run, store.model_path(*key), "model"):
            self._tag(run, "fbr.sent.model", digest)
        folder = store.files_folder(*key)
        if folder.is_dir() and run.lacks("files", str(ended)) and self._send_folder(run, folder, "files"):
            self._tag(run, "fbr.sent.files", str(ended))

    def _report_run(self) -> _Run:
        """It stands apart from the configurations, which can then be compared with no artifacts in the way."""
        tags = {"fbr.report": self._store.id, "level": "report"}
        found = self._client.search_runs([self._experiment], f"tags.`fbr.report` = '{self._store.id}'", max_results=1)
        run = found[0] if found else self._client.create_run(self._experiment, tags=tags, run_name="report")
        self._client.set_terminated(run.info.run_id)
        return _Run(run.info.run_id, "FINISHED", {})

    def send_report(self) -> None:
        """With the figures that the verdict rests on."""
        store, now = self._store, int(1000 * time.time())
        for trial, (values, tags, seeds) in verdict_figures(store).items():
            if run := self._runs.get(str(trial)):
                self._log(run, [Metric(name, value, now, seeds) for name, value in values.items()], **tags)
        store_view(self._client, self._experiment, store)
        report = self._report_run()
        for name in ("report.html", "results.csv", "confirmation.csv"):
            if (store.folder / name).exists():
                self._send_file(report, store.folder / name)
        for name in ("tables", "figures"):
            self._send_folder(report, store.folder / name, name)
