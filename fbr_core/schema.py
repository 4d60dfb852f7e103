"""The base of every validated settings object: frozen, strict about keys, with one-line errors."""

import difflib
import math
import re
from collections.abc import Iterable, Mapping, Set
from typing import Any, Literal, get_args, get_origin

import numpy as np
from pydantic import BaseModel, ConfigDict, ValidationError, ValidationInfo, field_validator, model_validator

from fbr_core.errors import InputError
from fbr_core.inputs import as_number


def unknown_name(kind: str, name: object, valid: Iterable[str]) -> InputError:
    """An error for a name that is not in `valid`, with the nearest one that is."""
    names = {option.lower(): option for option in valid}
    typed = str(name).lower()
    same_tail = [option for option in names if option.endswith(f".{typed}")]
    nearest = same_tail or difflib.get_close_matches(typed, names, n=1, cutoff=0)
    hint = f"; the nearest valid name is {names[nearest[0]]!r}" if nearest else ""
    return InputError(f"unknown {kind} {name!r}{hint}")


def is_list(value: Any) -> bool:
    """A list, an array or a tensor with an axis. Text, mappings and sets have no order of numbers."""
    return (
        isinstance(value, Iterable)
        and not isinstance(value, str | bytes | Mapping | Set)
        and getattr(value, "ndim", 1) > 0
    )


def read_number(value: Any) -> Any:
    """Read `5%` as 0.05, and refuse the forms that could be misread."""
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
        raise ValueError(f"{value!r} has a comma; write a decimal point and no thousands separator, as in 0.05")
    if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)\s*%", text):
        return float(f"{text[:-1].strip()}e-2")
    if re.fullmatch(r"[-+]?0\d+", text):
        raise ValueError(f"{value!r} has a leading zero; if it follows a decimal comma, write a point, as in 0.05")
    try:
        return int(text) if re.fullmatch(r"[-+]?\d+", text) else float(text)
    except ValueError:
        raise ValueError(f"{value!r} is not a number; write it as in 0.05, 5e-2 or 5%") from None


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

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    def __init__(self, /, **values: Any) -> None:
        try:
            super().__init__(**values)
        except ValidationError as error:
            raise InputError(_describe(error)) from None

    # Nested objects must not go through __init__, or their errors would lose the dotted key.
    __init__.__pydantic_base_init__ = True  # type: ignore[attr-defined]

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, values: Any) -> Any:
        if isinstance(values, dict):
            for key in values:
                if key not in cls.model_fields:
                    raise unknown_name("key", key, cls.model_fields)
        return values

    @field_validator("*", mode="before")
    @classmethod
    def _as_people_type_it(cls, value: Any, info: ValidationInfo) -> Any:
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
