"""What every family of problems offers to the settings, the engine and the command line."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, get_args

from fbr_core.basics.errors import InputError
from fbr_core.basics.schema import Schema, brief, is_null, nearest_name, unknown_name

if TYPE_CHECKING:
    from pydantic._internal._model_construction import ModelMetaclass
else:
    ModelMetaclass = type(Schema)  # Pydantic does not export it.

USUAL_KIND = "investment"
_KINDS: dict[str, type["StatedProblem"]] = {}


def kind_of(values: Mapping[str, Any]) -> type["StatedProblem"]:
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


def dotted(tree: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested keys as dotted ones."""
    flat: dict[str, Any] = {}
    for key, value in tree.items():
        flat |= dotted(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
    return flat


class _AnyKind(ModelMetaclass):
    """The class of the usual kind is also the public name of all problems, so a problem of any kind is one of it."""

    def __subclasscheck__(cls, subclass: type) -> bool:
        return type.__subclasscheck__(StatedProblem if cls is _KINDS.get(USUAL_KIND) else cls, subclass)

    def __instancecheck__(cls, instance: object) -> bool:
        return issubclass(type(instance), cls)


class StatedProblem(Schema, metaclass=_AnyKind):
    """A subclass that names its `family` serves the values of its `kind` field."""

    family: ClassVar[str] = ""

    @classmethod
    def __pydantic_init_subclass__(cls, **options: Any) -> None:
        if "family" in vars(cls):
            _KINDS.update(dict.fromkeys(get_args(cls.model_fields["kind"].annotation), cls))

    def __new__(cls, /, **values: Any) -> Any:
        """So that one public name builds a problem of any kind."""
        chosen = kind_of(values) if cls.family and values else cls
        return super().__new__(cls) if chosen.family == cls.family else chosen(**values)

    def keys_after(self, changes: Mapping[str, Any]) -> dict[str, Any]:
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

    def input_count(self, network: Any) -> int:
        """How many numbers a network with these settings is shown."""
        raise NotImplementedError

    def require_suitable(self, settings: Any) -> None:
        """Raises `InputError` if the other settings do not go with this problem."""

    def describe(self) -> str:
        """A sentence that names the problem, so that no default goes unnoticed."""
        raise NotImplementedError

    def cautions(self) -> list[str]:
        """What is valid, but probably not what the user meant."""
        return []


def as_problem(value: Any) -> StatedProblem:
    if isinstance(value, StatedProblem):
        return value
    if not isinstance(value, dict):
        raise ValueError(f"should be a Problem, got {brief(value)}")
    return kind_of(value).model_validate(value)
