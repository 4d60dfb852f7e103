"""The base of every validated settings object: frozen, strict about keys, with one-line errors."""

import difflib
import math
import re
import textwrap
from collections.abc import Callable, Collection, Iterable, Mapping, Set
from functools import cache
from typing import Any, ClassVar, Literal, TypeGuard, get_args, get_origin

import numpy as np
from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    GetPydanticSchema,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)
from pydantic_core.core_schema import no_info_plain_validator_function

from fbr_core.basics.errors import InputError
from fbr_core.basics.inputs import as_number

_PLAIN_DECIMAL = re.compile(r"-?[0-9]+\.[0-9]+")


def brief(value: object, most: int = 80) -> str:
    """For a message: a long value loses its middle."""
    text = str(value)
    return text if len(text) <= most else f"{text[: most - 25]} ... {text[-20:]}"


def first_difference(key: str, one: object, other: object) -> tuple[str, str, str]:
    """The key and both values, for a message. Of two long lists, only the first entry in which they differ."""
    if is_list(one) and is_list(other) and len(one) == len(other) and len(str(one)) > 40:
        for i, pair in enumerate(zip(one, other, strict=True)):
            if pair[0] != pair[1]:
                return first_difference(f"{key}[{i}]", *pair)
    return key, brief(one), brief(other)


def nearest_name(name: object, valid: Iterable[str]) -> str | None:
    """The valid name of which this one is a likely misspelling, or the same with or without its dotted group."""

    def likeness(option: str) -> tuple[float, float]:
        pairs = (name_tail, option.lower().rpartition(".")[2]), (typed, option.lower())
        tails, whole = (difflib.SequenceMatcher(None, *pair).ratio() for pair in pairs)
        return max(tails, 0.75 * (len(name_tail) > 2 and sorted(pairs[0][0]) == sorted(pairs[0][1]))), whole

    typed = str(name).lower()[:100]
    name_tail = typed.rpartition(".")[2]
    best = max(valid, key=likeness, default=None)
    return best if best is not None and likeness(best)[0] >= 0.75 else None


def unknown_name(kind: str, name: object, valid: Iterable[str]) -> InputError:
    """An error for a name that is not in `valid`. It suggests a near miss, or lists the names if they are few."""
    names = list(valid)
    if nearest := nearest_name(name, names):
        hint = f"; the nearest valid name is {nearest!r}"
    else:
        hint = f"; the valid names are {', '.join(names)}" if 0 < len(", ".join(names)) <= 300 else ""
    return InputError(f"unknown {kind} {brief(name)!r}{hint}")


def is_null(value: object) -> bool:
    """YAML's ways of giving no value. It clears a key, which then has its default."""
    return value is None or (isinstance(value, str) and value.strip() in ("null", "Null", "NULL", "~"))


def truth(value: object) -> bool | None:
    """YAML's words for true and false. None for anything else."""
    words = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
    return words.get(str(value).strip().lower())


def factor_caution(key: str, value: float | None) -> str:
    """For a rate of discount that looks like a discount factor."""
    if value is None:
        return f"{key} is a rate a year, but this looks like a discount factor; for exp(-r * t), write {key}: r"
    return (
        f"{key} is a rate, so {value:g} means {100 * value:g} % a year, but it looks like a discount factor. For a "
        f"factor of {value:g} a year, write {key}: {-math.log(value):.3g}"
    )


def is_list(value: object) -> TypeGuard[Collection[Any]]:
    """A list, an array or a tensor with an axis. Text, mappings and sets have no order of numbers."""
    return (
        isinstance(value, Iterable)
        and not isinstance(value, str | bytes | Mapping | Set)
        and getattr(value, "ndim", 1) > 0
    )


def rows_of(table: Iterable[object]) -> list[Any]:
    """The items of a list; or the rows of a pandas table, which itself would give its columns' names."""
    return list(np.asarray(table) if hasattr(table, "columns") else table)


def read_number(value: object) -> Any:
    """Read `5%` as 0.05, and refuse the forms that could be misread."""
    if isinstance(value, float):
        return float(value)
    if isinstance(value, str) and _PLAIN_DECIMAL.fullmatch(value):
        return float(value)
    if isinstance(value, bool | np.bool_):
        raise ValueError(f"expected a number, got {value}")
    if isinstance(value, np.integer) and not isinstance(value, np.timedelta64):
        return int(value)
    if not isinstance(value, str):
        return value if value is None or type(value) in (int, float) else as_number(value, "it")
    text = value.strip().replace("\N{MINUS SIGN}", "-")
    if text.lower() in (".inf", "\N{INFINITY}"):
        return math.inf
    if "," in text:
        raise ValueError(f"{brief(value)!r} has a comma; write a decimal point and no thousands separator, as in 0.05")
    if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)\s*%", text):
        return float(f"{text[:-1].strip()}e-2")
    if re.fullmatch(r"[-+]?0\d+", text):
        raise ValueError(f"{value!r} has a leading zero; if it follows a decimal comma, write a point, as in 0.05")
    try:
        return int(text) if re.fullmatch(r"[-+]?\d+", text) else float(text)
    except ValueError:
        raise ValueError(f"{brief(value)!r} is not a number; write it as in 0.05, 5e-2 or 5%") from None


def finite_number(value: object) -> float:
    number = read_number(value)
    if not isinstance(number, int | float):
        raise ValueError(f"expected a number, got {str(value)[:60]}")
    if not math.isfinite(number):
        raise ValueError(f"should be a finite number, got {number}")
    return float(number)


def read_by(function: Callable[[object], object], as_typed: object) -> GetPydanticSchema:
    """For a key that one function reads. `as_typed` is what a file may have there, for the JSON Schema."""
    return GetPydanticSchema(
        lambda _, handler: no_info_plain_validator_function(
            function, json_schema_input_schema=handler.generate_schema(as_typed)
        )
    )


def described(default: object, meaning: str, **limits: Any) -> Any:
    """A key with its one description, for `help`, the JSON Schema and the manual. With ..., it is required."""
    return Field(default, description=meaning, **limits)


def _describe(error: ValidationError) -> str:
    first = error.errors()[0]
    key = ".".join(str(part) for part in first["loc"])
    if first["type"] == "value_error":
        cause = str(first["ctx"]["error"])
    elif first["type"] == "missing":
        cause = "is required"
    else:
        cause = f"{first['msg'].replace('Input should', 'should')}, got {str(first['input'])[:60]}"
    return f"{key}: {cause}" if key else cause


class Schema(BaseModel):
    """Construction raises `InputError` on an unknown key or a bad value, NaN and infinity included."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, serialize_by_alias=True)
    # For keys that people try and the product lacks: a pattern of such keys, and what to tell them.
    not_modelled: ClassVar[dict[str, str]] = {}

    def __init_subclass__(cls, init: bool = True) -> None:
        """With `init=False`, type checkers take a class's signature from its `__new__`, and not from its fields."""
        super().__init_subclass__()

    def __init__(self, /, **values: object) -> None:
        try:
            super().__init__(**values)
        except ValidationError as error:
            raise InputError(_describe(error)) from None

    # Nested objects must not go through __init__, or their errors would lose the dotted key.
    __init__.__pydantic_base_init__ = True  # type: ignore[attr-defined]

    @classmethod
    @cache
    def described_keys(cls) -> dict[str, str]:
        """Each key as people type it, with what it means."""
        return {field.alias or name: field.description or "" for name, field in cls.model_fields.items()}

    @classmethod
    def key_help(cls) -> str:
        lines = (f"{key}: {meaning}" for key, meaning in cls.described_keys().items())
        return "\n".join(textwrap.fill(line, 100, subsequent_indent="    ") for line in lines)

    @classmethod
    def unknown_key(cls, key: object) -> InputError:
        for pattern, answer in cls.not_modelled.items():
            if re.search(pattern, str(key).lower()):
                return InputError(f"unknown key {brief(key)!r}: {answer}")
        return unknown_name("key", key, cls.described_keys())

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, values: object) -> object:
        if isinstance(values, dict):
            for key in values:
                if key not in cls.described_keys():
                    raise cls.unknown_key(key)
        return values

    @field_validator("*", mode="before")
    @classmethod
    def _as_people_type_it(cls, value: object, info: ValidationInfo) -> object:
        annotation = cls.model_fields[str(info.field_name)].annotation
        if value is None:
            return value
        if get_origin(annotation) is Literal and isinstance(value, str):
            return re.sub(r"[-\s]+", "_", value.strip().lower())
        if get_origin(annotation) is tuple and get_args(annotation)[0] in (int, float):
            items = value if is_list(value) or isinstance(value, Set) else [value]
            return [read_number(item) for item in items]
        if annotation is bool and hasattr(value, "item") and not is_list(value):
            return value.item()
        if annotation in (int, float, int | None, float | None):
            return read_number(value)
        return value
