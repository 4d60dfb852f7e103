"""All that a study knows of a family of problems. Each family has one subclass of `Scoring`."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Generic, TypeVar

from fbr_core.basics.errors import InputError
from fbr_core.engine.bracket import Spread
from fbr_core.scoring.simulation import Checked, Simulation, StoredChecks, summarise
from fbr_core.settings import Settings

if TYPE_CHECKING:
    from fbr_core.basics.drawing import Picture

Model = TypeVar("Model")
# What a solution says, as plain lists, so that it can be stored and drawn.
Profile = dict[str, Any]
# By the name of the measure. One that does not apply is None, or is left out.
Errors = dict[str, Any]


@dataclass(frozen=True)
class Reference:
    """The judge's `profile`, if there is a judge; how the `methods` that need no training score; and any cautions."""

    profile: Profile | None = None
    methods: dict[str, Errors] = field(default_factory=dict)
    cautions: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Contestant:
    """A configuration in a figure. The lists have an entry for each seed."""

    label: str
    colour: str
    profiles: list[Profile]
    checks: list[Checked]


@dataclass(frozen=True)
class Exhibit:
    """One problem in a report, with the configurations that are drawn."""

    name: str
    settings: Settings
    reference: Reference
    contestants: list[Contestant]


@dataclass(frozen=True)
class Published:
    """Figures that others printed for a problem, as they printed them: a row for each method, and for each check."""

    source: str
    value: dict[str, list[str]]
    checks: dict[str, dict[str, list[str]]]


class Scoring(ABC, Generic[Model]):
    # The errors that are measured against the judge, and the checks that need no judge.
    measures: ClassVar[tuple[str, ...]]
    checks: ClassVar[tuple[str, ...]]
    # Whether its checks count the paths that leave the network's domain.
    has_domain: ClassVar[bool] = False
    # What the slope and the curvature are: a sentence, and the headings of their columns.
    derivatives: ClassVar[str]
    derivative_names: ClassVar[tuple[str, str]] = ("Slope", "Curvature")
    # The labels of the reference's `methods`.
    untrained: ClassVar[dict[str, str]] = {}

    @abstractmethod
    def require_scorable(self, settings: Settings) -> None: ...

    @abstractmethod
    def always_bracketed(self, settings: Settings) -> bool: ...

    @abstractmethod
    def words(self, settings: Settings) -> list[str]:
        """A short name of the problem, for a table."""

    @abstractmethod
    def phrase(self, settings: Settings) -> str:
        """The same within a sentence."""

    @abstractmethod
    def reference(self, settings: Settings) -> Reference: ...

    @abstractmethod
    def values(self, model: Model) -> list[float]:
        """At the scored points."""

    @abstractmethod
    def quick_errors(self, model: Model, reference: Reference) -> Errors:
        """Those that are cheap enough for a curve."""

    @abstractmethod
    def all_errors(self, model: Model, reference: Reference) -> tuple[Errors, Profile]:
        """With the model's own profile, if the report draws one."""

    @abstractmethod
    def bracket_width(self, model: Model, spread: Spread) -> float: ...

    @abstractmethod
    def simulate(self, model: Model, protocol: str, seed: int) -> Simulation:
        """The checks, for one seed of the simulation."""

    def summarise(self, stored: StoredChecks) -> Checked:
        return summarise(stored, self.checks, self.has_domain)

    def for_a_users_method(self, settings: Settings) -> Any:
        """The classes of the problem that such a method is given, and of the model around what it returns."""
        raise InputError("--method needs a problem of kind: stopping; give one with --problem")

    def lacks_measures(self, errors: Errors, settings: Settings) -> bool:
        """Were these measured by a release that had fewer measures?"""
        return False

    def missing_measures(self, model: Model, profile: Profile, reference: Reference) -> Errors:
        """Those that such a release left out. `profile` is the one that it stored."""
        return {}

    def published(self, settings: Settings) -> Published | None:
        return None

    def overview_pictures(self, exhibits: Sequence[Exhibit]) -> Iterator["Picture"]:
        """Those with a panel for each problem."""
        return iter(())

    def pictures(self, exhibit: Exhibit, suffix: str) -> Iterator["Picture"]:
        """Those of one problem, whose names end in `suffix`."""
        return iter(())
