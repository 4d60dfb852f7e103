"""What a study will do: a search space with the command line applied, validated before anything starts."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from fbr_core.errors import InputError
from fbr_core.recipes import resolve
from fbr_core.settings import Settings
from search_spaces.space import MAX_SEEDS, MAX_TRIALS, Space

DEFAULT_SAMPLED_TRIALS = 12
FIRST_FRESH_SEED = 10_000


@dataclass(frozen=True)
class Plan:
    """Trials are numbered from 0, the fixed configurations first. `overrides` are the `--set` values."""

    name: str
    space: Space
    overrides: dict[str, Any]
    trials: int
    seeds: int

    @cached_property
    def base(self) -> Settings:
        return self.settings({})

    def settings(self, changes: Mapping[str, Any], recipe: str | None = None) -> Settings:
        recipe = recipe or self.space.recipe
        return resolve(recipe, {**self.space.changes(recipe), **self.overrides, **changes})

    @cached_property
    def fixed(self) -> dict[str, Settings]:
        return {name: self.settings(fixed.set, fixed.recipe) for name, fixed in self.space.fixed.items()}

    def grid_point(self, index: int) -> dict[str, Any]:
        point = {}
        for key, parameter in reversed(self.space.parameters.items()):
            values = parameter.grid()
            index, position = divmod(index, len(values))
            point[key] = values[position]
        return dict(reversed(point.items()))

    @property
    def confirms(self) -> bool:
        """Only the best of a search is flattered by luck. Fixed configurations were chosen in advance."""
        return self.space.confirm and self.trials > len(self.space.fixed)

    @property
    def search_seeds(self) -> range:
        return range(self.seeds)

    @property
    def fresh_seeds(self) -> range:
        return range(FIRST_FRESH_SEED, FIRST_FRESH_SEED + 2 * self.seeds * self.confirms)

    @property
    def run_count(self) -> int:
        return self.trials * self.seeds + (len(self.space.fixed) + 1) * len(self.fresh_seeds)

    def identity(self) -> dict[str, Any]:
        """All that must stay the same for stored results to belong to this plan."""
        base = self.base.flat()
        identity = {"recipe": self.space.recipe, **base, "sampler": self.space.sampler, "prune": self.space.prune}
        identity |= {"parameters": list(self.space.parameters), "fixed": list(self.fixed)}
        for key, parameter in self.space.parameters.items():
            identity[f"parameters.{key}"] = parameter.model_dump(exclude_defaults=True)
        for name, settings in self.fixed.items():
            identity[f"fixed.{name}"] = {key: value for key, value in settings.flat().items() if value != base[key]}
        return identity


def _capacity(space: Space) -> float:
    """How many distinct configurations the space holds."""
    ranges = space.parameters.values()
    if space.sampler != "grid" and any(parameter.type in ("float", "log") for parameter in ranges):
        return math.inf
    sizes = [len((p if space.sampler == "grid" else p.model_copy(update={"points": None})).grid()) for p in ranges]
    return len(space.fixed) + (math.prod(sizes) if sizes else 0)


def _typed_parameters(plan: Plan) -> dict[str, Any]:
    """The parameters with their choices typed as the settings type them. Raises `InputError` on a bad end or choice."""
    parameters = {}
    for key, parameter in plan.space.parameters.items():
        try:
            values = [plan.settings({key: value}).flat()[key] for value in parameter.extremes()]
        except InputError as error:
            raise InputError(f"parameters.{key}: {error}") from None
        if isinstance(values[0], list):
            raise InputError(f"parameters.{key}: a list cannot be searched; give each value a `fixed` configuration")
        if parameter.type != "choice" and type(values[0]) not in (
            (int, float) if parameter.type == "integer" else (float,)
        ):
            raise InputError(
                f"parameters.{key}: a {parameter.type} range does not fit this setting; use integer or choice"
            )
        if len(set(values)) < len(values):
            raise InputError(f"parameters.{key}: a value is listed twice")
        parameters[key] = parameter.model_copy(update={"values": values}) if parameter.values else parameter
    return parameters


def make_plan(
    name: str, space: Space, recipe: str | None, overrides: dict[str, Any], trials: int | None, seeds: int | None
) -> Plan:
    """Raises `InputError` for anything that is wrong with the space or the options."""
    space = space.under(recipe or space.recipe)
    kept = {name: one for name, one in space.fixed.items() if not (one.optional and one.set.keys() & overrides)}
    space = Space(**{**dict(space), "fixed": kept})
    for key in overrides:
        if key in space.parameters or any(key in fixed.set for fixed in space.fixed.values()):
            raise InputError(f"--set {key} clashes with the search space, which varies that setting; edit a copy of it")
    capacity = _capacity(space)
    sampled = space.sampler != "grid" and bool(space.parameters)
    if trials is None:
        trials = int(
            min(capacity, space.trials or (len(space.fixed) + DEFAULT_SAMPLED_TRIALS if sampled else capacity))
        )
    seeds = space.seeds if seeds is None else seeds
    least = max(1, len(space.fixed) if space.parameters else 1)
    if not least <= trials <= MAX_TRIALS:
        fixed = f", as the fixed configurations ({', '.join(space.fixed)}) always run" if least > 1 else ""
        raise InputError(f"the number of trials must be from {least} to {MAX_TRIALS}{fixed}; got {trials}")
    if not 1 <= seeds <= MAX_SEEDS:
        raise InputError(f"the number of seeds must be from 1 to {MAX_SEEDS}, got {seeds}")
    draft = Plan(name, space, overrides, int(min(trials, capacity)), seeds)
    for settings in (draft.base, *draft.fixed.values()):
        if settings.checks.protocol != "corrected" and settings.wealth_points().min() <= settings.problem.K:
            raise InputError("checks.protocol: the paper's protocol steps log(X - K), so it needs wealth above K")
    plan = Plan(name, space.model_copy(update={"parameters": _typed_parameters(draft)}), overrides, draft.trials, seeds)
    if space.sampler == "grid":
        for index in range(min(plan.trials - len(space.fixed), 2000)):
            plan.settings(plan.grid_point(index))
    return plan
