"""The format of a search space; docs/search-spaces.md describes it."""

from typing import Any, Literal, Self, get_args

import numpy as np
from pydantic import Field, model_validator

from fbr_core.basics.schema import Schema, is_null, truth, unknown_name
from fbr_core.basics.text import naming
from fbr_core.scoring.published import PUBLISHED, published_in

MAX_TRIALS = 100_000
MAX_SEEDS = 1000
WINNER = "winner"
MAX_PROBLEMS = 100
# Keys that start so are no settings: they go to a user's own method.
OPTIONS = "options."

Measure = Literal[
    "value_error",
    "slope_error",
    "curvature_error",
    "control_error",
    "holding_map_error",
    "holding_error",
    "boundary_error",
    "bracket_width",
    "regret",
]
MEASURES: tuple[str, ...] = get_args(Measure)


class Parameter(Schema):
    """The range of one setting. `points` is how many values a grid takes from a numeric range."""

    type: Literal["float", "log", "integer", "choice"]
    low: float | None = None
    high: float | None = None
    points: int | None = Field(default=None, ge=2, le=1000)
    values: list[Any] = Field(default=[], max_length=1000)

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.type == "choice":
            if not self.values or (self.low, self.high, self.points) != (None, None, None):
                raise ValueError("a choice needs a list of `values` that is not empty, and no low, high or points")
            return self
        if self.low is None or self.high is None or self.values:
            raise ValueError(f"a {self.type} range needs `low` and `high`, and no values")
        if self.low >= self.high:
            raise ValueError(f"the range is empty: low = {self.low:g} is not below high = {self.high:g}")
        if self.type == "log" and self.low <= 0:
            raise ValueError(f"a log range needs low > 0, got {self.low:g}")
        if self.type == "integer" and (self.low % 1 or self.high % 1):
            raise ValueError("an integer range needs whole numbers for low and high")
        return self

    def extremes(self) -> list[Any]:
        return self.values or [self.low, self.high]

    def grid(self) -> list[Any]:
        if self.low is None or self.high is None:
            return self.values
        if self.type == "integer":
            count = self.points or int(self.high - self.low) + 1
            return sorted({round(value) for value in np.linspace(self.low, self.high, min(count, MAX_TRIALS + 1))})
        spaced = np.geomspace if self.type == "log" else np.linspace
        return [float(f"{value:.12g}") for value in spaced(self.low, self.high, self.points or 2)]


class Fixed(Schema):
    """A configuration that always runs. `against` names the one with which it is compared.

    A `--set` of a key that an `optional` one alone sets leaves it out, where it would otherwise be refused. `method` is
    a shipped baseline, or a name that the command line must give a file with `--method`.
    """

    set: dict[str, Any] = Field(default={})
    recipe: str | None = None
    against: str | None = None
    optional: bool = False
    method: str | None = None


class RecipeVariant(Schema):
    """Under one recipe, `set` adds to the space's, and `parameters` replaces the space's."""

    set: dict[str, Any] = Field(default={})
    parameters: dict[str, Parameter] | None = None


class Asha(Schema):
    """Successive halving. A configuration is first judged at the share `first` of its steps, and then at `factor`
    times that, and so on. It goes on only if it is among the best one in `factor` of those that got so far."""

    first: float = Field(default=0.1, ge=0.001, lt=1)
    factor: float = Field(default=3.0, ge=1.5, le=100)

    def rungs(self) -> list[float]:
        return [
            share for share in (self.first * self.factor**n for n in range(20)) if share < 0.8 or share == self.first
        ]


class Space(Schema):
    """`problems` maps a name to the keys of a problem, and perhaps its `published` value.

    `method` is the one that the searched configurations run. With no `objective`, the plan chooses one.
    """

    description: str = ""
    recipe: str = "quick"
    trials: int | None = Field(default=None, ge=1, le=MAX_TRIALS)
    seeds: int = Field(default=3, ge=1, le=MAX_SEEDS)
    sampler: Literal["tpe", "random", "grid"] = "tpe"
    objective: Measure | None = None
    prune: float | None = Field(default=None, gt=1)
    confirm: bool = True
    set: dict[str, Any] = Field(default={})
    fixed: dict[str, Fixed] = Field(default={})
    parameters: dict[str, Parameter] = Field(default={})
    by_recipe: dict[str, RecipeVariant] = Field(default={})
    fresh_seeds: int = Field(default=0, ge=0, le=2 * MAX_SEEDS)
    problems: dict[str, dict[str, Any]] = Field(default={}, max_length=MAX_PROBLEMS)
    method: str | None = None
    asha: Asha | None = None
    seconds: float | None = Field(default=None, ge=0.1, le=1e7)

    @model_validator(mode="before")
    @classmethod
    def _switched(cls, values: object) -> Any:
        """A key that is off by default may say so."""
        if not isinstance(values, dict):
            return values
        off = [key for key in ("asha", "prune", "seconds") if is_null(values.get(key)) or truth(values[key]) is False]
        return values | dict.fromkeys(off) | ({"asha": {}} if truth(values.get("asha")) else {})

    @model_validator(mode="after")
    def _complete(self) -> Self:
        for name, fixed in self.fixed.items():
            if name == WINNER or not 0 < len(name) <= 100 or not name.isprintable():
                raise ValueError(f"fixed: a name needs 1 to 100 printable characters and cannot be {WINNER!r}")
            if fixed.against is not None and (fixed.against not in self.fixed or fixed.against == name):
                raise unknown_name(f"fixed.{name}.against", fixed.against, self.fixed.keys() - {name})
        for name in (name for name in self.problems if not 0 < len(name) <= 100 or not name.isprintable()):
            raise ValueError(f"problems: a name needs 1 to 100 printable characters, got {name[:40]!r}")
        for name, keys in self.problems.items():
            with naming(f"problems.{name}.{PUBLISHED}"):
                published_in(keys)
        for key, parameter in self.parameters.items():
            if self.sampler == "grid" and parameter.type in ("float", "log") and parameter.points is None:
                raise ValueError(f"parameters.{key}: a grid needs `points` for a {parameter.type} range")
        return self

    def under(self, recipe: str) -> "Space":
        """This space as it runs with `recipe`."""
        parameters = self.by_recipe.get(recipe, RecipeVariant()).parameters or self.parameters
        return Space(**{**dict(self), "recipe": recipe, "parameters": parameters})

    def changes(self, recipe: str) -> dict[str, Any]:
        """The settings that every configuration of this recipe shares."""
        return self.set | self.by_recipe.get(recipe, RecipeVariant()).set
