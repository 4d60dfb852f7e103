"""Optuna's ask and tell, kept in step with the study's files."""

import json
import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution
from optuna.exceptions import StorageInternalError
from optuna.samplers import BaseSampler, PartialFixedSampler, RandomSampler, TPESampler
from optuna.trial import TrialState
from sqlalchemy import URL
from sqlalchemy.exc import DatabaseError, OperationalError

from fbr_core.basics.errors import InputError
from search_spaces.space import Space
from study.search.ledger import Ledger
from study.search.ranking import Standing, fixed_numbers, overall, searched_by
from study.search.records import Configuration

log = logging.getLogger(__name__)

# TPE draws at random until it has this many results, or fewer in a short search.
RANDOM_START = 6
# So many of them must have run to the end. Those that were stopped early show only where not to look.
LEAST_FINISHED = 2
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


def _url(path: Path) -> str:
    return URL.create("sqlite", database=str(path)).render_as_string()


def _open(path: Path, name: str) -> optuna.Study:
    return optuna.create_study(storage=_url(path), study_name=name, load_if_exists=True, direction="minimize")


def _along_the_way(one: Standing) -> dict[int, float]:
    """What Optuna is told of a configuration that was given up. It ranks those by how far they came, then by this."""
    scores = one.configuration.rungs if one.configuration.stopped else [*one.configuration.rungs, one.score]
    return dict(enumerate(scores))


class Suggestions:
    """Fixed configurations lie outside the ranges, so Optuna holds the searched ones only."""

    @_writing()
    def __init__(self, store: Ledger) -> None:
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        self._store, self._plan = store, store.plan
        self._distributions = distributions(self._plan.space)
        self._seen = {self._identity(self._fixed(name)) for name in self._plan.fixed}
        self._seen |= {self._identity(one) for one in store.configurations}
        self._grid_index = 0
        self._take_up()

    def _take_up(self) -> None:
        """Open Optuna's study, and bring it in line with the results."""
        store = self._store
        self._objective = searched_by(store)
        # Optuna cannot change a value that it was told, so each number of seeds has its own Optuna study.
        path, name = store.optuna_path, f"{self._plan.name}, {self._plan.seeds} seeds"
        try:
            self._study = _open(path, name)
            trials = self._study.get_trials(deepcopy=False)
        except (DatabaseError, RuntimeError, AssertionError, StorageInternalError):
            log.warning(f"{path} is damaged, so it is rebuilt from the results")
            path.unlink(missing_ok=True)
            self._study, trials = _open(path, name), []
        if any(self._outdated(trial) for trial in trials):
            optuna.delete_study(study_name=name, storage=_url(path))
            self._study, trials = _open(path, name), []
        self._running: dict[int, optuna.Trial] = {}
        # For each configuration of which Optuna has been told, whether it ran to the end.
        self._told: dict[int, bool] = {}
        for trial in trials:
            number = trial.user_attrs.get("trial")
            if number is None:
                # The driver died between asking and storing the answer.
                self._study.tell(trial.number, state=TrialState.FAIL, skip_if_finished=True)
            elif trial.state == TrialState.RUNNING:
                self._running[number] = optuna.Trial(self._study, trial._trial_id)
            else:
                self._told[number] = trial.state == TrialState.COMPLETE
        for number in range(self.count):
            self.tell_if_settled(number)

    @property
    def count(self) -> int:
        """Of the configurations so far."""
        return self._plan.number_of(len(self._store.configurations))

    @staticmethod
    def _identity(one: Configuration) -> tuple[Any, ...]:
        return one.settings, one.users_method, json.dumps(one.options, sort_keys=True)

    def _fixed(self, name: str, problem: str | None = None) -> Configuration:
        plan, one = self._plan, self._plan.space.fixed[name]
        settings = (plan if problem is None else plan.parts[problem]).fixed[name]
        options = plan.options(one.method, one.set, one.recipe) if one.method else {}
        recipe = one.recipe or plan.space.recipe
        why = plan.why_left_out(one.method, settings) or ""
        return Configuration(0, name, recipe, {}, settings, users_method=one.method, options=options, left_out=why)

    def _searched(self, parameters: dict[str, object], problem: str | None = None) -> Configuration:
        plan, method = self._plan, self._plan.space.method
        settings = (plan if problem is None else plan.parts[problem]).settings(parameters)
        options = plan.options(method, parameters) if method else {}
        return Configuration(0, None, plan.space.recipe, parameters, settings, users_method=method, options=options)

    def _is_new(self, parameters: dict[str, object]) -> bool:
        return self._identity(self._searched(parameters)) not in self._seen

    def _outdated(self, trial: optuna.trial.FrozenTrial) -> bool:
        """Was Optuna told a score that no longer stands, as when a crashed seed is tried again?"""
        number = trial.user_attrs.get("trial")
        if number is None or number >= self.count:
            return number is not None
        one = overall(self._store, number)
        if trial.state == TrialState.PRUNED:
            return not trial.intermediate_values
        return trial.state == TrialState.COMPLETE and not (one.finished and one.score == trial.value)

    @property
    def _most_unguided(self) -> int:
        """Fewer than half of the suggestions, but TPE needs two results to have an opinion."""
        return max(2, (self._plan.trials - len(self._plan.fixed) - 1) // 2)

    @property
    def _informed(self) -> bool:
        return len(self._told) >= min(RANDOM_START, self._most_unguided) and sum(self._told.values()) >= LEAST_FINISHED

    def _next_fixed(self) -> str | None:
        begun = fixed_numbers(self._store)
        return next((name for name in self._plan.fixed if name not in begun), None)

    @property
    def should_wait(self) -> bool:
        """Would one more suggestion now make this a random search?"""
        if self._next_fixed():
            return False
        suggested = self.count - len(self._plan.fixed)
        return self._plan.space.sampler == "tpe" and not self._informed and suggested >= self._most_unguided

    def _sampler(self, trial: int) -> BaseSampler:
        """Seeded from the trial's number, so that a resumed study does not start its suggestions again."""
        if self._plan.space.sampler == "tpe" and self._informed:
            return TPESampler(seed=trial, n_startup_trials=0, constant_liar=True)
        return RandomSampler(seed=trial)

    def _acceptable(self, parameters: dict[str, object]) -> bool:
        try:
            for part in self._plan.parts.values():
                part.settings(parameters)
            return self._is_new(parameters)
        except InputError:
            return False

    def _next_grid_point(self) -> dict[str, Any]:
        """The first that is new. Only a study that an earlier release sized can run out, and repeats a point."""
        size = math.prod(len(parameter.grid()) for parameter in self._plan.space.parameters.values())
        while self._grid_index < size and not self._is_new(self._plan.grid_point(self._grid_index)):
            self._grid_index += 1
        if self._grid_index < size:
            return self._plan.grid_point(self._grid_index)
        taken = [one.parameters for one in self._store.configurations]
        return next(point for point in map(self._plan.grid_point, range(size)) if point not in taken)

    def _ask_for(self, parameters: dict[str, object]) -> optuna.Trial:
        self._study.sampler = PartialFixedSampler(parameters, RandomSampler())
        return self._study.ask(self._distributions)

    def _ask(self, number: int) -> tuple[optuna.Trial, bool]:
        """A new trial, and whether results guided it."""
        if self._plan.space.sampler == "grid":
            return self._ask_for(self._next_grid_point()), False
        self._study.sampler = self._sampler(number)
        trial = self._study.ask(self._distributions)
        if self._acceptable(trial.params):
            return trial, isinstance(self._study.sampler, TPESampler)
        self._study.tell(trial, state=TrialState.FAIL)
        scratch = optuna.create_study(sampler=RandomSampler(seed=number))
        for _ in range(MAX_DRAWS):
            if self._acceptable(parameters := scratch.ask(self._distributions).params):
                return self._ask_for(parameters), False
        raise InputError(f"the space has no valid configuration left after {number}; run with --trials {number}")

    @_writing()
    def add_configuration(self) -> int:
        """Choose the next configuration, store it for each problem, and return its number."""
        plan, number = self._plan, self.count
        name = self._next_fixed()
        asked, guided = (None, None) if name else self._ask(number)
        for trial, problem in zip(plan.trials_of(number), plan.parts, strict=True):
            one = self._searched(asked.params, problem) if asked else self._fixed(str(name), problem)
            self._store.save_configuration(replace(one, trial=trial, number=number, problem=problem, guided=guided))
            self._seen.add(self._identity(one))
        if asked:
            asked.set_user_attr("trial", number)
            self._running[number] = asked
        return number

    @_writing()
    def tell_if_settled(self, number: int) -> None:
        if searched_by(self._store) != self._objective:
            self._take_up()
        one = overall(self._store, number)
        if one.configuration.name or number in self._told or not (one.finished or one.configuration.pruned):
            return
        state, value = (TrialState.COMPLETE, one.score) if one.finished else (TrialState.PRUNED, None)
        scores = {} if one.finished else _along_the_way(one)
        if asked := self._running.pop(number, None):
            for step, score in scores.items():
                asked.report(score, step)
            self._study.tell(asked, value, state)
        else:
            told = optuna.create_trial(
                state=state,
                value=value,
                params=one.configuration.parameters,
                distributions=self._distributions,
                user_attrs={"trial": number},
                intermediate_values=scores,
            )
            self._study.add_trial(told)
        self._told[number] = one.finished
