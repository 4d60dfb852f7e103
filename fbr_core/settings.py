"""Every choice, as one frozen tree with dotted keys. docs/settings.md explains each key.

The defaults are the `quick` recipe.
"""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, PlainValidator, model_validator

from fbr_core.basics.arrays import Array
from fbr_core.basics.problem import Problem, as_problem, dotted, problem_keys
from fbr_core.basics.schema import Schema, is_null, unknown_name

MAX_GAUSS_NEWTON_PARAMETERS = 20_000
SMALL_PARAMETERS = 5000
MOST_STEPS = 10**7


class DomainSettings(Schema):
    rule: Literal["fixed", "cover", "auto"] = "cover"
    c_z: float = Field(default=1.5, gt=0, le=50)
    deviations: float = Field(default=5.0, ge=1, le=10)
    lateral: Literal["payoff", "far_field"] = "far_field"


class NetworkSettings(Schema):
    form: Literal["plain", "premium", "contact"] = "plain"
    inputs: Literal["raw", "scaled", "similarity"] = "scaled"
    width: int = Field(default=16, ge=1, le=2048)
    depth: int = Field(default=3, ge=1, le=32)
    activation: Literal["mish", "tanh"] = "mish"
    precision: Literal["float32", "float64"] = "float64"
    kernels: Literal["compiled", "torch"] = "compiled"
    stop_rule: Literal["active_branch", "below_payoff"] = "active_branch"

    def small(self, problem: Problem) -> bool:
        """Such a network trains best on one CPU thread: a GPU or more threads would only wait."""
        return self.parameter_count(problem) <= SMALL_PARAMETERS

    def layer_sizes(self, problem: Problem) -> list[int]:
        return [problem.input_count(self), *[self.width] * self.depth, 1]

    def parameter_count(self, problem: Problem) -> int:
        sizes = self.layer_sizes(problem)
        return sum((sizes[i] + 1) * sizes[i + 1] for i in range(len(sizes) - 1))


class LossSettings(Schema):
    interior: float = Field(default=1.0, gt=0, le=1e12)
    initial: float = Field(default=1.0, ge=0, le=1e12)
    lateral: float = Field(default=1.0, ge=0, le=1e12)
    fbr_initial: float = Field(default=0.0, ge=0, le=1e12)
    fbr_lateral: float = Field(default=0.0, ge=0, le=1e12)
    fbr_slope: float = Field(default=0.0, ge=0, le=1e12)
    equal_terms: bool = False
    norms: Literal["mean", "integral", "pairs"] = "mean"
    pair_guard: float = Field(default=1e-8, ge=0, le=1)
    fractional_nodes: int = Field(default=16, ge=2, le=128)
    balance: bool = True
    complementarity: Literal["min", "fischer_burmeister"] = "min"
    scale: Literal["payoff", "value"] = "payoff"
    robust: bool = False


class SamplingSettings(Schema):
    interior: int = Field(default=1500, ge=8, le=10**6)
    initial: int = Field(default=128, ge=2, le=10**6)
    lateral: int = Field(default=32, ge=2, le=10**6)
    distribution: Literal["paper", "layer"] = "paper"
    sobol: bool = True
    resample_every: int = Field(default=50, ge=1, le=10**7)
    refine: float = Field(default=0.0, ge=0, le=0.9)
    candidates: int = Field(default=4, ge=2, le=32)
    drifts: int = Field(default=8, ge=1, le=256)


class OptimiserSettings(Schema):
    method: Literal["adam", "gauss_newton"] = "gauss_newton"
    steps: int = Field(default=200, ge=1, le=MOST_STEPS)
    rate: float = Field(default=2e-3, gt=0)
    halve_every: int = Field(default=4000, ge=1)
    average: float = Field(default=0.0, ge=0, le=1)
    damping: float = Field(default=1e-2, gt=0, le=1e6)
    least_damping: float = Field(default=0.0, ge=0, le=1e6)
    acceleration: bool = True
    tolerance: float = Field(default=0.0, ge=0)
    bracket: float = Field(default=0.0, ge=0)


class ReferenceSettings(Schema):
    btm_steps: int = Field(default=2000, ge=2, le=100_000)
    fd_nodes: int = Field(default=3000, ge=50, le=20_000)
    fd_steps: int = Field(default=800, ge=5, le=5000)
    tolerance: float | None = Field(default=None, ge=1e-9, le=0.1)
    gca_valuation: Literal["integral", "monte_carlo"] = "integral"
    gca_a: float = Field(default=0.4517233, gt=0)
    gca_paths: int = Field(default=10_000, ge=2, le=10**6)

    def with_tolerance(self, tolerance: float) -> "ReferenceSettings":
        return self.model_copy(update={"tolerance": tolerance})


class ScoringSettings(Schema):
    reference: Literal["btm", "fd"] = "btm"
    transform: Literal["root", "grid"] = "root"


class CheckSettings(Schema):
    paths: int = Field(default=250, ge=2, le=10**7)
    steps: int = Field(default=0, ge=0, le=100_000)
    seeds: tuple[int, ...] = Field(default=(60, 61), max_length=1000)
    protocol: Literal["corrected", "paper", "both"] = "corrected"
    control_variate: bool = True
    bracket_paths: int = Field(default=1024, ge=64, le=10**6)

    @model_validator(mode="after")
    def _distinct_seeds(self) -> Self:
        if len(set(self.seeds)) < len(self.seeds) or min(self.seeds, default=0) < 0:
            raise ValueError(f"seeds must be distinct and not negative, got {list(self.seeds)}")
        return self


class Settings(Schema):
    """The problem, the wealth points of interest, and how to train, score and check."""

    problem: Annotated[Any, PlainValidator(as_problem)] = Field(default_factory=lambda: as_problem({}))
    wealth: tuple[float, ...] = Field(default=(), max_length=10_000)
    domain: DomainSettings = DomainSettings()
    network: NetworkSettings = NetworkSettings()
    loss: LossSettings = LossSettings()
    sampling: SamplingSettings = SamplingSettings()
    optimiser: OptimiserSettings = OptimiserSettings()
    reference: ReferenceSettings = ReferenceSettings()
    scoring: ScoringSettings = ScoringSettings()
    checks: CheckSettings = CheckSettings()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.problem.require_suitable(self)
        count = self.network.parameter_count(self.problem)
        if self.optimiser.method == "gauss_newton" and count > MAX_GAUSS_NEWTON_PARAMETERS:
            raise ValueError(
                f"Gauss-Newton is limited to {MAX_GAUSS_NEWTON_PARAMETERS:,} parameters, and this network has "
                f"{count:,}; use a smaller one, or optimiser.method=adam"
            )
        return self

    def wealth_points(self) -> Array:
        return np.array(self.wealth) if self.wealth else self.problem.default_wealth()

    def flat(self) -> dict[str, Any]:
        """Every setting under its dotted key. One that has no value is left out, as older formats have it."""
        return {key: value for key, value in dotted(self.model_dump(mode="json")).items() if value is not None}

    def replace(self, changes: Mapping[str, Any]) -> "Settings":
        """A copy with the given dotted keys changed, or cleared by None. Raises `InputError` on a bad key or value."""
        tree, own = self.model_dump(exclude={"problem"}), {}
        valid = dotted(tree)
        for key, value in changes.items():
            if str(key).startswith("problem."):
                own[key.removeprefix("problem.")] = value
                continue
            if key not in valid:
                raise unknown_name("setting", key, setting_keys())
            group, _, name = key.rpartition(".")
            (tree[group] if group else tree)[name] = value
            if is_null(value):
                del (tree[group] if group else tree)[name]
        return Settings(problem=self.problem.keys_after(own) if own else self.problem, **tree)


def setting_keys() -> list[str]:
    """Every dotted key, for problems of any kind."""
    return [*(f"problem.{key}" for key in problem_keys()), *dotted(Settings().model_dump(exclude={"problem"}))]
