"""A study's folder. Its files are the only resume state: Optuna's and MLflow's stores are rebuilt from them.

Every file is replaced whole or not at all. docs/formats.md lists them.
"""

import errno
import hashlib
import itertools
import json
import logging
import os
import re
import shutil
import socket
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock, Timeout

from fbr_core.api import scoring_of
from fbr_core.basics.errors import InputError
from fbr_core.basics.files import PARTIAL_PATTERN, write_atomically
from fbr_core.scoring.simulation import Checked
from fbr_core.settings import Settings
from search_spaces.space import Space
from study.search.plan import Plan
from study.search.ranking import is_void
from study.search.records import Configuration, SeedResult
from study.storage.definition import continued, stored_settings
from study.storage.rows import rows_as_csv

log = logging.getLogger(__name__)

STUDY_FORMAT = 5
_OWN_NAMES = ("trials", "models", "tables", "figures", "results.csv", "settings.yaml", "report.html", "optuna.db")
_UNREADABLE = (ValueError, KeyError, TypeError)


@contextmanager
def hold(folder: Path) -> Iterator[None]:
    """Be the folder's only writer. The system frees the lock when its process dies."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        if error.errno == errno.ENOSPC:
            raise
        raise InputError(f"cannot use {folder} as the output folder: {error.strerror}") from None
    lock, holder = FileLock(folder / ".lock"), folder / ".holder"
    try:
        lock.acquire(timeout=0)
    except Timeout:
        who = holder.read_text() if holder.exists() else "another process"
        raise InputError(f"{folder} is in use by {who}; wait for it, or choose another --output") from None
    try:
        write_atomically(holder, f"process {os.getpid()} on {socket.gethostname()}")
        for leftover in folder.rglob(PARTIAL_PATTERN):
            leftover.unlink()
        yield
    finally:
        lock.release()


class Store:
    """Summaries are kept in memory. Curves, checks and models stay on disk until they are asked for."""

    def __init__(self, folder: Path) -> None:
        """Open a stored study. Raises `InputError` if there is none, or it is damaged or from a newer release."""
        self.folder, self.optuna_path = folder, folder / "optuna.db"
        path = folder / "study.json"
        if not path.is_file():
            raise InputError(f"{folder} holds no study: it has no study.json")
        try:
            header = json.loads(path.read_bytes())
            version = header["format"]
            if version <= STUDY_FORMAT:
                self.format: int = version
                self.id: str = header["id"]
                # The options that chose the space; None in format 1, which did not store them.
                self.command: dict[str, Any] | None = header.get("command")
                self.tracking_uri: str = header["tracking_uri"]
                space = Space(**header["space"])
                size = header["trials"], header["seeds"]
                self.plan = Plan(
                    header["name"],
                    space,
                    header["overrides"],
                    *size,
                    stored_settings(header),
                    header.get("methods", {}),
                    tuple(header.get("left_out", ())),
                )
                self.configurations: list[Configuration] = []
                while (path := self._trial_file(len(self.configurations), "configuration.json")).exists():
                    values = json.loads(path.read_bytes())
                    settings = Settings().replace(values.pop("settings"))
                    self.configurations.append(Configuration(**values, settings=settings))
                # The driver may have died before it had stored a configuration for every problem.
                del self.configurations[self.plan.trials_of(self.plan.number_of(len(self.configurations))).start :]
        except _UNREADABLE as error:
            raise InputError(f"{path} is damaged ({error}); restore it from a copy, or choose another folder") from None
        if version > STUDY_FORMAT:
            raise InputError(
                f"{folder} has study format {version}, and this release reads up to {STUDY_FORMAT}; upgrade"
            )
        # The curves so far of the seeds that are training.
        self.live: dict[tuple[int, int], list[dict[str, float]]] = {}
        self.results: dict[tuple[int, int], SeedResult] = {}
        for path in sorted(folder.glob("trials/*/seed-*.result.json")):
            try:
                result = SeedResult(**json.loads(path.read_bytes())["result"])
                self.results[result.trial, result.seed] = replace(
                    result, **self._later_scores(result).get("errors", {})
                )
            except _UNREADABLE:
                log.warning(f"{path} is damaged, so that seed counts as not run")

    @classmethod
    def for_plan(
        cls,
        folder: Path,
        plan: Plan,
        tracking_uri: str,
        command: dict[str, object] | None = None,
        redo: Sequence[str] = (),
    ) -> "Store":
        """Start a study or take up a stored one, which never shrinks. The caller must `hold` the folder.

        The methods and configurations in `redo` begin anew.
        """
        study_id = uuid.uuid4().hex
        if (folder / "study.json").exists():
            old = cls(folder)
            answered = {old.configurations[one.trial].users_method for one in old.results.values() if not one.lost}
            begun = old.configurations[:: len(old.plan.parts)]
            may_change = (old.plan.methods.keys() - answered) | set(redo)
            study_id, plan = old.id, continued(folder, old.plan, plan, begun, may_change, old.format)
            for name in redo:
                old.set_aside(name)
        elif taken := [name for name in _OWN_NAMES if (folder / name).exists()]:
            raise InputError(f"{folder} holds {taken[0]} but no study.json; choose another --output")
        header = {"format": STUDY_FORMAT, "id": study_id, **asdict(plan), "space": plan.space.model_dump()}
        header |= {"resolved": plan.resolve(), "command": command, "tracking_uri": tracking_uri}
        write_atomically(folder / "study.json", json.dumps(header, indent=1))
        write_atomically(folder / "settings.yaml", yaml.safe_dump(plan.base.flat(), sort_keys=False))
        store = cls(folder)
        store._forget_unusable()
        return store

    def set_aside(self, name: str) -> None:
        """Move the runs of this method or configuration to a new folder under `replaced`, with their rows."""
        own = [one for one in self.configurations if name in (one.name, one.users_method)]
        keys = sorted(key for key in self.results if key[0] in {one.trial for one in own})
        if not keys:
            return
        places = (self.folder / "replaced" / f"{_as_a_file_name(name)}-{count}" for count in itertools.count(1))
        aside = next(place for place in places if not place.exists())
        write_atomically(aside / "results.csv", rows_as_csv(self, keys))
        for one in own:
            # MLflow's runs are replaced if this count differs, so it changes first.
            self.save_configuration(replace(one, redone=one.redone + 1, pruned=False, stopped=False, rungs=[]))
            files = self._trial_file(one.trial, "").glob("seed-*")
            for path in [*files, *self.folder.glob(f"models/trial-{self._stem(one.trial)}-seed-*")]:
                target = aside / path.relative_to(self.folder)
                target.parent.mkdir(parents=True, exist_ok=True)
                path.rename(target)
        for key in keys:
            del self.results[key]
        log.info(f"The earlier runs of {name} are kept in {aside}.")

    def _forget_unusable(self) -> None:
        """Crashed seeds, void ones and those whose model is damaged are trained again."""
        for key, result in list(self.results.items()):
            path = self.model_path(*key)
            # Study format 3 stored a moment's lack of memory as a divergence.
            short_of_memory = result.status == "diverged" and "GB of memory" in result.message
            if result.status == "failed" or short_of_memory or is_void(self, result):
                del self.results[key]
            elif result.model_sha256 and not (path.exists() and _sha256(path.read_bytes()) == result.model_sha256):
                log.warning(f"{path} is damaged or missing, so that seed is trained again")
                del self.results[key]

    def _trial_file(self, trial: int, name: str) -> Path:
        return self.folder / "trials" / self._stem(trial) / name

    def _stem(self, trial: int) -> str:
        """The configuration's number, and in a suite the problem's place and name."""
        number, place = divmod(trial, len(self.plan.parts))
        name = _as_a_file_name(list(self.plan.parts)[place])
        return f"{number:04d}" + (f"-{place + 1}-{name}" if self.plan.is_suite else "")

    def model_path(self, trial: int, seed: int) -> Path:
        return self.folder / "models" / f"trial-{self._stem(trial)}-seed-{seed}.safetensors"

    def checkpoint_path(self, trial: int, seed: int) -> Path:
        return self._trial_file(trial, f"seed-{seed}.checkpoint")

    def save_configuration(self, configuration: Configuration) -> None:
        values = {**vars(configuration), "settings": configuration.settings.flat()}
        write_atomically(self._trial_file(configuration.trial, "configuration.json"), json.dumps(values, indent=1))
        self.configurations[configuration.trial : configuration.trial + 1] = [configuration]

    def save_result(self, result: SeedResult, detail: dict[str, Any], model: bytes | None) -> None:
        """The result file is written last: once it exists, the seed is finished."""
        key = result.trial, result.seed
        if model:
            write_atomically(self.model_path(*key), model)
            result = replace(result, model_sha256=_sha256(model))
        detail = dict(detail)
        if "files" in detail:
            self._write_files(self.files_folder(*key), detail.pop("files"))
        if checks := detail.pop("checks", None):
            self._write_checks(*key, result.model_sha256, checks)
        content = json.dumps({"result": asdict(result), **detail})
        write_atomically(self._trial_file(result.trial, f"seed-{result.seed}.result.json"), content)
        self.results[key] = result
        self.live.pop(key, None)
        if result.status != "failed":
            self.checkpoint_path(*key).unlink(missing_ok=True)

    def detail(self, trial: int, seed: int) -> dict[str, Any]:
        """The seed's `curves`, and its `profile` if it gave a model."""
        stored = json.loads(self._trial_file(trial, f"seed-{seed}.result.json").read_bytes())
        return stored | self._later_scores(self.results[trial, seed]).get("detail", {})

    def curves(self, trial: int, seed: int) -> list[dict[str, float]]:
        return self.detail(trial, seed)["curves"]

    def save_scores(self, trial: int, seed: int, errors: dict[str, Any], detail: dict[str, Any]) -> None:
        """Of a stored model that is measured anew. Its result file is left as it is."""
        result = self.results[trial, seed]
        if result.regret is not None:  # Then it only gains the measures that it lacks.
            earlier = self._later_scores(result)
            errors = {name: one for name, one in errors.items() if getattr(result, name) is None}
            errors, detail = earlier.get("errors", {}) | errors, earlier.get("detail", {})
        content = {"model_sha256": result.model_sha256, "errors": errors, "detail": detail}
        write_atomically(self._trial_file(trial, f"seed-{seed}.scores.json"), json.dumps(content))
        self.results[trial, seed] = replace(result, **errors)

    def _later_scores(self, result: SeedResult) -> dict[str, Any]:
        return self._about_the_model(result, "scores") or {}

    def _about_the_model(self, result: SeedResult, kind: str) -> dict[str, Any] | None:
        """None if there is no such file, or it is damaged, or it is of a model that has since been replaced."""
        with suppress(FileNotFoundError, *_UNREADABLE):
            content = json.loads(self._trial_file(result.trial, f"seed-{result.seed}.{kind}.json").read_bytes())
            return content if content["model_sha256"] == result.model_sha256 else None
        return None

    def files_folder(self, trial: int, seed: int) -> Path:
        """What a user's method printed and wrote."""
        return self._trial_file(trial, f"seed-{seed}.files")

    def _write_files(self, folder: Path, files: Mapping[str, bytes]) -> None:
        shutil.rmtree(folder, ignore_errors=True)  # Those of an earlier try.
        for name, content in files.items():
            write_atomically(folder / name, content)

    def save_checks(self, trial: int, seed: int, checks: dict[str, object]) -> None:
        self._write_checks(trial, seed, self.results[trial, seed].model_sha256, checks)

    def _write_checks(self, trial: int, seed: int, digest: str, checks: dict[str, Any]) -> None:
        content = {"model_sha256": digest, "checks": checks}
        write_atomically(self._trial_file(trial, f"seed-{seed}.checks.json"), json.dumps(content))

    def checks(self, trial: int, seed: int) -> dict[str, Any] | None:
        """For each protocol, a simulation for each simulation seed; None until the stored model has been checked."""
        result = self.results.get((trial, seed))
        return (self._about_the_model(result, "checks") or {}).get("checks") if result else None

    def checked(self, trial: int, seed: int) -> Checked:
        """The same, reduced to the figures that MLflow and the report show."""
        return scoring_of(self.configurations[trial].settings.problem).summarise(self.checks(trial, seed) or {})

    def seed_results(self, trial: int, seeds: range) -> list[SeedResult]:
        return [self.results[trial, seed] for seed in seeds if (trial, seed) in self.results]


def _as_a_file_name(name: str) -> str:
    return re.sub(r"[^A-Za-z0-9_]+", "_", name)


def _sha256(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
