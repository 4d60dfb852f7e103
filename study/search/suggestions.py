"""Optuna's ask and tell, kept in step with the study's files."""

import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution
from optuna.exceptions import StorageInternalError
from optuna.samplers import BaseSampler, PartialFixedSampler, RandomSampler, TPESampler
from optuna.trial import TrialState
from sqlalchemy import URL
from sqlalchemy.exc import DatabaseError, OperationalError

from fbr_core.errors import InputError
from search_spaces.space import Space
from study.search.ledger import Ledger
from study.search.records import Configuration
from study.search.statistics import standing

log = logging.getLogger(__name__)

RANDOM_START = 6
# A suggestion that repeats an earlier one, or is not a valid combination, is drawn again at random.
MAX_DRAWS = 5000


def distributions(space: Space) -> dict[str, BaseDistribution]:
    result: dict[str, BaseDistribution] = {}
    for key, parameter in space.parameters.items():
        low, high = parameter.low, parameter.high
        if low is None or high is None:
            result[key] = CategoricalDistribution(parameter.values)
        elif parameter.type == "integer":
            result[key] = IntDistribution(int(low), int(high))
        else:
            result[key] = FloatDistribution(low, high, log=parameter.type == "log")
    return result


@contextmanager
def _writing() -> Iterator[None]:
    """Optuna wraps a full disk in errors of its own."""
    try:
        yield
    except (OperationalError, StorageInternalError) as error:
        cause = getattr(error.__cause__, "orig", None) or getattr(error, "orig", error)
        raise OSError(f"cannot write optuna.db ({cause}); is the disk out of space?") from None


def _open(path: Path, name: str) -> optuna.Study:
    url = URL.create("sqlite", database=str(path)).render_as_string()
    return optuna.create_study(storage=url, study_name=name, load_if_exists=True, direction="minimize")


class Suggestions:
    """Fixed configurations lie outside the ranges, so Optuna holds the searched ones only."""

    @_writing()
    def __init__(self, store: Ledger) -> None:
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        self._store, self._plan = store, store.plan
        self._distributions = distributions(self._plan.space)
        # Optuna cannot change a value that it was told, so each number of seeds has its own Optuna study.
        path, name = store.optuna_path, f"{self._plan.name}, {self._plan.seeds} seeds"
        try:
            self._study = _open(path, name)
            trials = self._study.get_trials(deepcopy=False)
        except (DatabaseError, RuntimeError, AssertionError, StorageInternalError):
            log.warning(f"{path} is damaged, so it is rebuilt from the results")
            path.unlink(missing_ok=True)
            self._study, trials = _open(path, name), []
        self._seen = {json.dumps(one.parameters) for one in store.configurations}
        self._running: dict[int, int] = {}
        self._told: set[int] = set()
        for trial in trials:
            number = trial.user_attrs.get("trial")
            if number is None:
                # The driver died between asking and storing the answer.
                self._study.tell(trial.number, state=TrialState.FAIL, skip_if_finished=True)
            elif trial.state == TrialState.RUNNING:
                self._running[number] = trial.number
            else:
                self._told.add(number)
        for configuration in store.configurations:
            self.tell_if_settled(configuration.trial)

    def _sampler(self, trial: int) -> BaseSampler:
        """Seeded from the trial's number, so that a resumed study does not start its suggestions again."""
        if self._plan.space.sampler == "tpe":
            return TPESampler(seed=trial, n_startup_trials=RANDOM_START)
        return RandomSampler(seed=trial)

    def _acceptable(self, parameters: dict[str, Any]) -> bool:
        try:
            self._plan.settings(parameters)
        except InputError:
            return False
        return json.dumps(parameters) not in self._seen

    def _ask_for(self, parameters: dict[str, Any]) -> optuna.Trial:
        self._study.sampler = PartialFixedSampler(parameters, RandomSampler())
        return self._study.ask(self._distributions)

    def _ask(self, number: int) -> optuna.Trial:
        if self._plan.space.sampler == "grid":
            return self._ask_for(self._plan.grid_point(number - len(self._plan.fixed)))
        self._study.sampler = self._sampler(number)
        trial = self._study.ask(self._distributions)
        if self._acceptable(trial.params):
            return trial
        self._study.tell(trial, state=TrialState.FAIL)
        scratch = optuna.create_study(sampler=RandomSampler(seed=number))
        for _ in range(MAX_DRAWS):
            if self._acceptable(parameters := scratch.ask(self._distributions).params):
                return self._ask_for(parameters)
        raise InputError(f"the space has no valid configuration left after {number}; run with --trials {number}")

    @_writing()
    def add_configuration(self) -> Configuration:
        """Choose and store the next configuration."""
        plan, number = self._plan, len(self._store.configurations)
        if number < len(plan.fixed):
            name, settings = list(plan.fixed.items())[number]
            configuration = Configuration(
                number, name, plan.space.fixed[name].recipe or plan.space.recipe, {}, settings
            )
            self._store.save_configuration(configuration)
            return configuration
        trial = self._ask(number)
        configuration = Configuration(number, None, plan.space.recipe, trial.params, plan.settings(trial.params))
        self._store.save_configuration(configuration)
        trial.set_user_attr("trial", number)
        self._running[number] = trial.number
        self._seen.add(json.dumps(trial.params))
        return configuration

    @_writing()
    def tell_if_settled(self, number: int) -> None:
        one = standing(self._store, number)
        if one.configuration.name or number in self._told or not (one.finished or one.configuration.pruned):
            return
        state, value = (TrialState.COMPLETE, one.score) if one.finished else (TrialState.PRUNED, None)
        if number in self._running:
            self._study.tell(self._running.pop(number), value, state)
        else:
            values = {"params": one.configuration.parameters, "distributions": self._distributions}
            self._study.add_trial(optuna.create_trial(state=state, value=value, user_attrs={"trial": number}, **values))  # type: ignore[arg-type]
        self._told.add(number)
