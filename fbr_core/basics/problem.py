"""What every family of problems offers to the settings, the engine and the command line."""

import textwrap
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self, cast, get_args, overload

from pydantic import ModelWrapValidatorHandler, model_validator

from fbr_core.basics.days import Calendar
from fbr_core.basics.errors import InputError
from fbr_core.basics.schema import Schema, brief, is_null, nearest_name, unknown_name
from fbr_core.basics.text import naming
from fbr_core.basics.yaml_input import read_mapping

if TYPE_CHECKING:
    from fbr_core.formulas.problem import FormulaProblem
    from fbr_core.portfolio.problems.problem import PortfolioProblem
    from fbr_core.settings import NetworkSettings, Settings

USUAL_KIND = "investment"
# It stands beside the keys in a file, and no solver sees it.
PUBLISHED = "published"
_KINDS: dict[str, type["Problem"]] = {}


def kind_of(values: Mapping[str, object]) -> type["Problem"]:
    """The class for these keys, by their `kind`. Raises `InputError` if there is no such kind."""
    kind = USUAL_KIND if is_null(values.get("kind")) else str(values["kind"]).strip().lower()
    if kind not in _KINDS:
        raise InputError(f"kind: should be one of {', '.join(sorted(_KINDS))}, got {brief(kind)}")
    if "kind" not in values and not values.keys() <= _KINDS[kind].model_fields.keys():
        for name, other in _KINDS.items():
            if values.keys() <= other.model_fields.keys():
                raise InputError(f"these keys belong to another kind of problem; add `kind: {name}`")
    return _KINDS[kind]


def problem_keys() -> list[str]:
    """Those of every kind."""
    return list(dict.fromkeys(key for one in _KINDS.values() for key in one.model_fields))


def describe_files(problem: str | Path | None, market: str | Path | None) -> str:
    return " with ".join(str(path) for path in (problem, market) if path is not None)


def stated_keys(keys: Mapping[str, object]) -> dict[str, Any]:
    """Those of a file that belong to the problem."""
    return {key: value for key, value in keys.items() if key != PUBLISHED and not is_null(value)}


def read_problem_keys(problem: str | Path | None, market: str | Path | None) -> dict[str, Any]:
    keys = {} if problem is None else stated_keys(read_mapping(problem))
    return keys if market is None else stated_keys(kind_of(keys).with_market(keys, market))


def with_changes(values: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of nested keys, with dotted keys changed, or cleared by null."""
    tree = dict(values)
    for key, value in changes.items():
        name, dotted, rest = key.partition(".")
        if dotted and not isinstance(tree.get(name, {}), Mapping):
            raise InputError(f"{name} has no keys inside it, so there is no {brief(key)}")
        tree[name] = with_changes(tree.get(name, {}), {rest: value}) if dotted else value
        if is_null(tree[name]):
            del tree[name]
    return tree


def dotted(tree: Mapping[str, object], prefix: str = "") -> dict[str, Any]:
    """Nested keys as dotted ones."""
    flat: dict[str, object] = {}
    for key, value in tree.items():
        flat |= dotted(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
    return flat


@cache
def _of_kind(own: type["Problem"], kind: type["Problem"]) -> type["Problem"]:
    """A user's subclass of `Problem` gets the keys of the kind that is asked for."""
    return type(own.__name__, (own, kind), {"__module__": own.__module__})


class Problem(Schema, init=False):
    """A problem of any kind. `Problem(kind=..., KEY=VALUE)` builds one, and `Problem.read` opens a file.

    The kinds `investment` and `retirement` give a `PortfolioProblem`, and `stopping` gives a `FormulaProblem`.
    """

    # A subclass that names its family serves the values of its `kind` field.
    family: ClassVar[str] = ""

    @classmethod
    def __pydantic_init_subclass__(cls, **options: object) -> None:
        if "family" in vars(cls):
            kinds = get_args(cls.model_fields["kind"].annotation)
            _KINDS.update(dict.fromkeys(kinds, cls))
            keys = f"\n\n    Keys of kind: {' or '.join(kinds)}\n{textwrap.indent(cls.key_help(), ' ' * 8)}"
            for described in (cls, Problem):
                described.__doc__ = (described.__doc__ or "").rstrip() + keys

    @overload
    def __new__(cls, /, *, kind: Literal["stopping"], **keys: object) -> "FormulaProblem": ...
    @overload
    def __new__(cls, /, *, kind: Literal["investment", "retirement"] = ..., **keys: object) -> "PortfolioProblem": ...
    @overload
    def __new__(cls, /, **keys: object) -> "Problem": ...
    def __new__(cls, /, **keys: object) -> "Problem":
        if "kind" in cls.model_fields:
            return super().__new__(cls)
        return super().__new__(kind_of(keys) if cls is Problem else _of_kind(cls, kind_of(keys)))

    @model_validator(mode="wrap")
    @classmethod
    def _by_its_kind(cls, keys: object, handler: ModelWrapValidatorHandler[Self]) -> "Problem":
        """So that `Problem.model_validate` builds a problem of any kind too."""
        return cls(**keys) if isinstance(keys, dict) and "kind" not in cls.model_fields else handler(keys)

    @classmethod
    def with_market(cls, keys: dict[str, object], market: str | Path) -> dict[str, Any]:
        """The keys, with those that describe the stocks replaced by a market file's."""
        raise InputError("a market file describes the stocks of investment or retirement, and this problem has none")

    @classmethod
    def read(cls, path: str | Path, market: str | Path | None = None) -> Self:
        """From a problem file. A `market` file replaces its stocks. Raises `InputError`, naming the file."""
        keys = read_problem_keys(path, market)
        with naming(describe_files(path, market)):
            return cast(Self, cls(**keys))

    def keys_after(self, changes: Mapping[str, object]) -> dict[str, Any]:
        """The keys of this problem after these changes. Another family starts from none."""
        chosen = kind_of({"kind": changes["kind"]}) if "kind" in changes else type(self)
        for key in changes:
            if key.partition(".")[0] not in chosen.model_fields:
                raise chosen._unknown_setting(key)
        return with_changes(self._kept("kind" in changes) if chosen.family == self.family else {}, changes)

    def _kept(self, kind_changes: bool) -> dict[str, Any]:
        return self.model_dump()

    @classmethod
    def _unknown_setting(cls, key: str) -> InputError:
        names = [f"problem.{name}" for name in cls.model_fields]
        return unknown_name("setting", f"problem.{key}", names) if nearest_name(key, names) else cls.unknown_key(key)

    @property
    def calendar(self) -> Calendar:
        return Calendar()

    @property
    def variant(self) -> str:
        """The name under which recipes list what they change for such a problem."""
        return ""

    @property
    def followed_states(self) -> int:
        """The states that training follows along paths, each with a slope of its own in the jets."""
        raise NotImplementedError

    @property
    def network_count(self) -> int:
        """How many networks a model has."""
        return 1

    def input_count(self, network: "NetworkSettings") -> int:
        """How many numbers a network with these settings is shown."""
        raise NotImplementedError

    def require_suitable(self, settings: "Settings") -> None:
        """Raises `InputError` if the other settings do not go with this problem."""

    def describe(self) -> str:
        """A sentence that names the problem, so that no default goes unnoticed."""
        raise NotImplementedError

    def cautions(self) -> list[str]:
        """What is valid, but probably not what the user meant."""
        return []


def as_problem(value: object) -> Problem:
    if isinstance(value, Problem):
        return value
    if not isinstance(value, dict):
        raise ValueError(f"should be a Problem, got {brief(value)}")
    return kind_of(value).model_validate(value)
