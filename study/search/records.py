"""What a study remembers about a configuration and about each seed of it."""

from dataclasses import dataclass, field
from typing import Any

from fbr_core.settings import Settings

# What a seed that gave no usable model counts as, in every error measure: 100 %.
PENALTY = 1.0
MEASURE_NAMES = {
    "value_error": "Value",
    "slope_error": "Slope",
    "curvature_error": "Curvature",
    "holding_map_error": "Holding map",
    "holding_error": "Holding",
    "boundary_error": "Boundary",
    "bracket_width": "Bracket",
}


def in_words(measure: str) -> str:
    return measure.replace("_", " ")


@dataclass(frozen=True)
class Configuration:
    """`parameters` holds what was searched, and is empty for a fixed configuration, which has a `name`.

    `guided` says whether earlier results informed a sampler's suggestion.
    """

    trial: int
    name: str | None
    recipe: str
    parameters: dict[str, Any]
    settings: Settings
    pruned: bool = False
    guided: bool | None = None

    @property
    def label(self) -> str:
        return self.name or f"trial {self.trial}"

    @property
    def method(self) -> str:
        loss = self.settings.loss
        return "FBR-DGM" if loss.fbr_initial or loss.fbr_lateral or loss.fbr_slope else "DGM"

    def describe_parameters(self) -> str:
        return " ".join(
            f"{key.rpartition('.')[2]}={f'{value:.3g}' if isinstance(value, float) else value}"
            for key, value in self.parameters.items()
        )


@dataclass(frozen=True)
class SeedResult:
    """A row of results.csv. `status` is `ok`, `diverged` (no usable model) or `failed` (a crash, retried later)."""

    trial: int
    seed: int
    status: str
    value_error: float | None = None
    value_spread: float | None = None
    holding_error: float | None = None
    boundary_error: float | None = None
    wrong_stops: int | None = None
    steps: int = 0
    stopped_by: str = ""
    train_seconds: float = 0.0
    query_seconds: float | None = None
    attempts: int = 1
    resumed_from_step: int = 0
    device: str = ""
    gpus: str = ""
    node: str = ""
    message: str = ""
    code_version: str = ""
    finished_at: float = 0.0
    model_sha256: str = ""
    slope_error: float | None = None
    curvature_error: float | None = None
    holding_map_error: float | None = None
    bracket_width: float | None = None
    inner_value_error: float | None = None
    # With Adam: each measure's mean and deviation over the late steps.
    late: dict[str, list[float]] = field(default_factory=dict)

    def counted(self, measure: str, late: bool = False) -> float | None:
        """The error as statistics see it, or its mean over the late steps. None where the measure does not apply."""
        if self.status != "ok":
            return PENALTY
        return self.late.get(measure, [None])[0] if late else getattr(self, measure)

    def late_columns(self) -> dict[str, float]:
        pairs = ((name, zip(("mean", "sd"), both, strict=True)) for name, both in self.late.items())
        return {f"{name}_late_{statistic}": value for name, both in pairs for statistic, value in both}
