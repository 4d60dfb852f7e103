"""What a study remembers about a configuration and about each seed of it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from fbr_core.settings import Settings
from search_spaces.space import OPTIONS

# What a seed that gave no usable model counts as, in every error measure: 100 %.
PENALTY = 1.0
MEASURE_NAMES = {
    "value_error": "Value",
    "slope_error": "Slope",
    "curvature_error": "Curvature",
    "control_error": "Control",
    "holding_map_error": "Holding map",
    "holding_error": "Holding",
    "boundary_error": "Boundary",
    "bracket_width": "Bracket",
    "regret": "Regret",
}
# Only these are measured while a network trains.
ALONG_TRAINING = ("value_error", "slope_error", "curvature_error")

# The measures in which the judge's own error is known.
JUDGED = ("value_error", "regret")
# A smaller regret is lost in asking a rule at 200 times, on some thousands of paths, however good the judge is.
LEAST_REGRET = 1e-5
BOUNDS = ("lower_bound", "lower_bound_se", "upper_bound", "upper_bound_se")
TIMES = ("train_seconds", "import_seconds", "answer_seconds")
# The field of a point of the curves that holds the time spent on training so far.
CLOCK = "train_seconds"
_FOR_ANY_METHOD = ("problem.", "reference.", "checks.")


def in_words(measure: str) -> str:
    return measure.replace("_", " ")


@dataclass(frozen=True)
class Configuration:
    """A configuration on one `problem`. `parameters` holds what was searched; a fixed one has none, and has a `name`.

    In a suite, the trials of one configuration share its `number`. `guided` says whether earlier results informed a
    sampler's suggestion. `rungs` has the scores by which ASHA judged it, and one that ASHA `stopped` is also `pruned`.
    One that is `left_out` cannot take this problem, and that says why. `redone` counts the times that it began anew.
    """

    trial: int
    name: str | None
    recipe: str
    parameters: dict[str, Any]
    settings: Settings
    pruned: bool = False
    guided: bool | None = None
    problem: str = ""
    number: int = -1
    users_method: str | None = None
    options: dict[str, Any] = field(default_factory=dict)
    rungs: list[float] = field(default_factory=list)
    stopped: bool = False
    left_out: str = ""
    redone: int = 0

    def __post_init__(self) -> None:
        if self.number < 0:
            object.__setattr__(self, "number", self.trial)

    def flat(self) -> dict[str, Any]:
        """The keys that apply to it. A user's method has options, and none of our network's settings."""
        flat = self.settings.flat()
        if self.users_method:
            flat = {key: value for key, value in flat.items() if key.startswith(_FOR_ANY_METHOD)}
        return flat | {OPTIONS + key: value for key, value in self.options.items()}

    @property
    def own_recipe(self) -> str:
        return "" if self.users_method else self.recipe

    @property
    def on_problem(self) -> str:
        return f" on {self.problem}" if self.problem else ""

    @property
    def label(self) -> str:
        return self.name or f"trial {self.number}"

    @property
    def method(self) -> str:
        loss = self.settings.loss
        return self.users_method or ("FBR-DGM" if loss.fbr_initial or loss.fbr_lateral or loss.fbr_slope else "DGM")

    def describe_parameters(self) -> str:
        return " ".join(
            f"{key.rpartition('.')[2]}={f'{value:.3g}' if isinstance(value, float) else value}"
            for key, value in self.parameters.items()
        )


@dataclass(frozen=True)
class SeedResult:
    """A row of results.csv. `status` is `ok`, `diverged` (no usable model), `failed` (a crash, retried later) or
    `stopped` (by ASHA)."""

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
    regret: float | None = None
    regret_standard_error: float | None = None
    judge_error: float | None = None
    # What a user's method spent outside `train`: on its import, and on answers beyond what ours would have taken.
    seconds_off_the_clock: float | None = None
    control_error: float | None = None
    lower_bound: float | None = None
    lower_bound_se: float | None = None
    upper_bound: float | None = None
    upper_bound_se: float | None = None
    import_seconds: float | None = None
    answer_seconds: float | None = None
    changed_answers: bool | None = None
    used_the_solver: bool | None = None

    @property
    def lost(self) -> bool:
        return self.status in ("diverged", "failed")

    def counted(self, measure: str, late: bool = False) -> float | None:
        """The error as statistics see it, or its mean over the late steps. None where the measure does not apply."""
        if self.lost:
            return PENALTY
        return self.late.get(measure, [None])[0] if late else getattr(self, measure)

    def resolution(self, measure: str) -> float:
        """The judge's own error, where that is known. A smaller error counts as this."""
        if measure not in JUDGED:
            return 0.0
        return max(self.judge_error or 0.0, LEAST_REGRET * (measure == "regret"))

    def late_columns(self) -> dict[str, float]:
        pairs = ((name, zip(("mean", "sd"), both, strict=True)) for name, both in self.late.items())
        return {f"{name}_late_{statistic}": value for name, both in pairs for statistic, value in both}


def resolution(results: Iterable[SeedResult], measure: str) -> float:
    """Of some results on one problem."""
    return max((result.resolution(measure) for result in results), default=0.0)


def counted(results: Sequence[SeedResult], measure: str, objective: str) -> list[float | None]:
    """For the seeds of one configuration. A lost one counts as 100 %, but not in a measure that the rest lack."""
    usable = [result for result in results if result.status == "ok"]
    exists = any(getattr(result, measure) is not None for result in usable) if usable else measure == objective
    return [result.counted(measure) if exists else None for result in results]
