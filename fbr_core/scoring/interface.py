"""All that a study knows of a family of problems. Each family has one subclass of `Scoring`."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Generic, TypeVar

from fbr_core.basics.arrays import SingleArray
from fbr_core.engine.bracket import Spread
from fbr_core.scoring.methods import MethodKit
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
    """What a problem's *judge* says: a solution that no contestant makes or sees. With no judge there is no `profile`.

    `judge` names it within a sentence, and `error` is its own error in the value. One that is a network has its
    `model` file here, in Base64. `methods` says how those that need no training score. `tables` has what it says of
    the paths that all contestants share. `seconds_for_a_point` is what one answer costs our own network.
    """

    profile: Profile | None = None
    methods: dict[str, Errors] = field(default_factory=dict)
    cautions: list[str] = field(default_factory=list)
    judge: str = ""
    error: float | None = None
    model: str = ""
    seconds_for_a_point: float | None = None
    tables: dict[str, SingleArray] = field(default_factory=dict, compare=False, repr=False)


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
    # The names of its checks, which need no judge.
    checks: ClassVar[tuple[str, ...]]
    # Whether its checks count the paths that leave the network's domain.
    has_domain: ClassVar[bool] = False
    # The headings of the columns for the slope and the curvature.
    derivative_names: ClassVar[tuple[str, str]] = ("Slope", "Curvature")
    # The labels of the reference's `methods`.
    untrained: ClassVar[dict[str, str]] = {}

    @abstractmethod
    def measures(self, settings: Settings) -> tuple[str, ...]:
        """The errors that are measured against the judge."""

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
    def reference(self, settings: Settings, judge: Model | None) -> Reference:
        """From the grid, unless a trained model is given as the judge."""

    @abstractmethod
    def query(self, model: Model) -> int:
        """Ask it at the scored points, so that this can be timed, and return their number."""

    @abstractmethod
    def quick_errors(self, model: Model, reference: Reference, with_rule: bool = False) -> Errors:
        """Those that are cheap enough for a curve. `with_rule` adds a rough measure of its rule."""

    @abstractmethod
    def all_errors(self, model: Model, reference: Reference) -> tuple[Errors, Profile]:
        """With the model's own profile, if the report draws one."""

    @abstractmethod
    def bracket_width(self, model: Model, spread: Spread) -> float: ...

    @abstractmethod
    def simulate(self, model: Model, protocol: str, seed: int) -> Simulation | None:
        """The checks, for one seed of the simulation. None if the model claims no value that could be checked."""

    def takes_methods(self) -> bool:
        return False

    def value_at_the_start(self, settings: Settings, reference: Reference) -> float | None:
        """The judge's, where contestants have bounds on it."""
        return None

    def has_tables(self, settings: Settings) -> bool:
        """Does scoring need the reference's `tables`?"""
        return False

    def with_tables(self, settings: Settings, reference: Reference) -> Reference:
        return reference

    def seconds_for_a_point(self, model: Model) -> float:
        """Where it `takes_methods`: the CPU time that one of our networks takes for one decision."""
        raise NotImplementedError

    def late_errors(self, model: Model, reference: Reference) -> Errors:
        """Those that are measured at several steps near the end of Adam's training."""
        return self.all_errors(model, reference)[0]

    def summarise(self, stored: StoredChecks) -> Checked:
        return summarise(stored, self.checks, self.has_domain)

    def why_no_judge(self, settings: Settings) -> str | None:
        """Where there is no grid: why the accurate recipe cannot be trained either."""
        return None

    def why_left_out(self, settings: Settings) -> str | None:
        """Why our network with these settings cannot take this problem, which other settings can."""
        return None

    def method_kit(self) -> MethodKit[Model]:
        """Where it `takes_methods`."""
        raise NotImplementedError

    def lacks_measures(self, errors: Errors, settings: Settings) -> bool:
        """Were these measured by a release that had fewer measures?"""
        return False

    def missing_measures(self, model: Model, profile: Profile, reference: Reference) -> Errors:
        """Those that such a release left out, if they are cheap. `profile` is the one that it stored."""
        return {}

    def published(self, settings: Settings) -> Published | None:
        return None

    def overview_pictures(self, exhibits: Sequence[Exhibit]) -> Iterator["Picture"]:
        """Those with a panel for each problem."""
        return iter(())

    def pictures(self, exhibit: Exhibit, suffix: str) -> Iterator["Picture"]:
        """Those of one problem, whose names end in `suffix`."""
        return iter(())
