"""What a study will do: a search space with the command line applied."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from fbr_core import baselines
from fbr_core.api import family_of, scoring_of
from fbr_core.basics.problem import as_problem, stated_keys
from fbr_core.basics.text import naming
from fbr_core.recipes import resolve
from fbr_core.scoring.published import PublishedValue, published_in
from fbr_core.settings import Settings
from search_spaces.space import Space
from study.search.adapting import options_in, settings_in

FIRST_FRESH_SEED = 10_000
SHIPPED = "the shipped one"


@dataclass(frozen=True)
class Plan:
    """Configurations are numbered as they start, the fixed ones first. `overrides` are the `--set` values.

    A *trial* is one configuration on one problem, numbered by configuration and then by problem. A stored
    study has its `resolved` settings, which stand in for the recipes: those may have changed since. `methods` has a
    digest of the code of each of the user's own methods, and `SHIPPED` for each baseline.
    """

    name: str
    space: Space
    overrides: dict[str, Any]
    trials: int
    seeds: int
    resolved: dict[str, Any] | None = None
    methods: dict[str, str] = field(default_factory=dict)
    # Sentences on the configurations that were asked for and cannot run.
    left_out: Sequence[str] = ()

    @cached_property
    def parts(self) -> dict[str, "Plan"]:
        """The same plan on each problem alone. This one's own settings are those of the first."""
        if len(self.space.problems) < 2:
            return {next(iter(self.space.problems), ""): self}
        return {
            name: replace(
                self,
                space=self.space.model_copy(update={"problems": {name: keys}}),
                resolved=self.resolved and self.resolved["by_problem"][name],
            )
            for name, keys in self.space.problems.items()
        }

    def trials_of(self, number: int) -> range:
        return range(number * len(self.parts), (number + 1) * len(self.parts))

    def number_of(self, trial: int) -> int:
        return trial // len(self.parts)

    @cached_property
    def base(self) -> Settings:
        return Settings().replace(self.resolved["base"]) if self.resolved else self._by_recipe({}, None)

    def _changes(self, changes: Mapping[str, object], recipe: str | None) -> dict[str, Any]:
        return {**self.space.changes(recipe or self.space.recipe), **self.overrides, **changes}

    def _by_recipe(self, changes: Mapping[str, object], recipe: str | None) -> Settings:
        changes, recipe = settings_in(self._changes(changes, recipe)), recipe or self.space.recipe
        for name, keys in self.space.problems.items():
            # A tree is accurate enough on the paper's problem only.
            with naming(name):
                return resolve(recipe, {"scoring.reference": "fd"} | changes, as_problem(stated_keys(keys)))
        return resolve(recipe, changes)

    def settings(self, changes: Mapping[str, object]) -> Settings:
        return self.base.replace(settings_in(changes))

    def options(self, method: str, changes: Mapping[str, object], recipe: str | None = None) -> dict[str, Any]:
        """Those for every method, and on top of them those that name this one, as `options.NAME.rate` does."""
        shared, own = {}, {}
        for key, value in options_in(self._changes(changes, recipe)).items():
            name, _, rest = key.partition(".")
            if not (rest and name in self.methods):
                shared[key] = value
            elif name == method:
                own[rest] = value
        return shared | own

    @cached_property
    def _has_regret(self) -> bool:
        return all("regret" in scoring_of(one.base.problem).measures(one.base) for one in self.parts.values())

    @property
    def objective(self) -> str:
        """What a search minimises. Unless the space says, that is the regret of a method, or our value error."""
        return self.space.objective or ("regret" if self.space.method and self._has_regret else "value_error")

    @property
    def wanted_ranking(self) -> str:
        """Beside methods it is the regret, since one number copied from a table can have a small value error."""
        return self.space.objective or ("regret" if self.methods and self._has_regret else self.objective)

    @cached_property
    def published(self) -> PublishedValue | None:
        """Of its first problem, unless the study has changed that."""
        keys = next(iter(self.space.problems.values()), {})
        value = published_in(keys)
        return value if value and self.base.problem == as_problem(stated_keys(keys)) else None

    def why_left_out(self, method: str | None, settings: Settings) -> str | None:
        """Why this method, or else our network, cannot take the problem. A user's own is taken to know that itself."""
        if method is None:
            return scoring_of(settings.problem).why_left_out(settings)
        return baselines.why_not(method, settings.problem) if self.methods.get(method) == SHIPPED else None

    @cached_property
    def taking_part(self) -> dict[str, Settings]:
        """The fixed configurations that can take its first problem."""
        methods = {name: one.method for name, one in self.space.fixed.items()}
        return {name: one for name, one in self.fixed.items() if not self.why_left_out(methods[name], one)}

    def is_judged(self, settings: Settings) -> bool:
        """With no grid, a judge has to be trained. That is spared where the bracket alone ranks our own networks."""
        has_grid = not family_of(settings.problem).why_no_grid(settings)
        return has_grid or bool(self.methods) or self.objective != "bracket_width"

    @cached_property
    def fixed(self) -> dict[str, Settings]:
        if self.resolved:
            return {name: Settings().replace(flat) for name, flat in self.resolved["fixed"].items()}
        return {name: self._by_recipe(fixed.set, fixed.recipe) for name, fixed in self.space.fixed.items()}

    def all_settings(self) -> list[Settings]:
        """The base and the fixed configurations, on every problem."""
        return [one for part in self.parts.values() for one in (part.base, *part.fixed.values())]

    def resolve(self) -> dict[str, Any]:
        own = {"base": self.base.flat(), "fixed": {name: settings.flat() for name, settings in self.fixed.items()}}
        return own | (
            {"by_problem": {name: one.resolve() for name, one in self.parts.items()}} if self.is_suite else {}
        )

    @property
    def is_suite(self) -> bool:
        return len(self.space.problems) > 1

    def smallest_and_largest_searched(self) -> list[Settings]:
        """By the size of the network. They need not be valid."""
        if not self.space.parameters:
            return []
        ends = {name: self.space.parameters.get(f"network.{name}") for name in ("width", "depth")}
        sizes = ({name: int(end(one.extremes())) for name, one in ends.items() if one} for end in (min, max))
        return [self.base.model_copy(update={"network": self.base.network.model_copy(update=one)}) for one in sizes]

    @cached_property
    def capacity(self) -> float:
        """How many distinct configurations the space holds. A point that equals a fixed one is not run again."""
        space = self.space
        if space.sampler != "grid" and any(one.type in ("float", "log") for one in space.parameters.values()):
            return math.inf
        axes = {
            key: (one if space.sampler == "grid" else one.model_copy(update={"points": None})).grid()
            for key, one in space.parameters.items()
        }
        if not axes:
            return len(space.fixed)
        doubles = 0
        for settings in {one for name, one in self.fixed.items() if space.fixed[name].method == space.method}:
            flat = settings.flat()
            on_grid = all(flat.get(key) in values for key, values in axes.items())
            doubles += on_grid and self.base.flat() | {key: flat.get(key) for key in axes} == flat
        return len(space.fixed) + math.prod(map(len, axes.values())) - doubles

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
        """Twice the search's, or as many as the space asks for, unless the study was made smaller than the space."""
        count = max(2 * self.seeds, self.space.fresh_seeds * (self.seeds >= self.space.seeds))
        return range(FIRST_FRESH_SEED, FIRST_FRESH_SEED + count * self.confirms)

    @property
    def size(self) -> str:
        problems = f"{len(self.parts)} problems x " if self.is_suite else ""
        return f"{self.trials} configurations x {problems}{self.seeds} seeds"

    @property
    def run_count(self) -> int:
        whole = len(self.parts) * (self.trials * self.seeds + (len(self.space.fixed) + 1) * len(self.fresh_seeds))
        begun = list(self.space.fixed)[: self.trials]
        left_out = sum(name not in part.taking_part for part in self.parts.values() for name in begun)
        return whole - left_out * (self.seeds + len(self.fresh_seeds))

    def identity(self) -> dict[str, Any]:
        """All that must stay the same for stored results to belong to this plan."""
        base = self.base.flat()
        identity = {
            "the list of problems": list(self.space.problems),
            "recipe": self.space.recipe,
            **base,
            "sampler": self.space.sampler,
            "prune": self.space.prune,
        }
        identity |= {
            "objective": self.objective,
            "parameters": list(self.space.parameters),
            "fixed": list(self.fixed),
        }
        for key, parameter in self.space.parameters.items():
            identity[f"parameters.{key}"] = parameter.model_dump(exclude_defaults=True)
        for name, settings in self.fixed.items():
            identity[f"fixed.{name}"] = {key: value for key, value in settings.flat().items() if value != base.get(key)}
        for name, one in self.space.fixed.items():
            identity |= {f"fixed.{name}.options": self.options(one.method, one.set, one.recipe)} if one.method else {}
        for name, part in list(self.parts.items())[1:]:
            identity |= {f"{name}: {key}": value for key, value in part.base.flat().items()}
        identity |= {f"the digest of the code of the method {name}": digest for name, digest in self.methods.items()}
        identity["seconds"] = self.space.seconds
        return identity | {"method": self.space.method, "asha": self.space.asha and self.space.asha.model_dump()}
