"""The kinds of value that the keys of a problem in formulas take. Wherever a number is due, a formula will do."""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Annotated, Any

from pydantic import PlainValidator

from fbr_core.basics.schema import brief, finite_number, is_list, is_null, unknown_name
from fbr_core.formulas.language.parser import CALLS, NAME

MAX_STATES = 100
MAX_DATES = 20_000
MAX_NAMES = 1000
# Text with nothing but these is meant as one number, and must be a good one.
_NUMERIC = re.compile(r"[-+]?([\d.,% ]*|\.?inf(inity)?|nan)", re.IGNORECASE)

Amount = float | str


def amount(value: Any) -> Amount:
    """A number, or a formula of constants."""
    if not isinstance(value, str) or _NUMERIC.fullmatch(value.strip()):
        return finite_number(value)
    with suppress(ValueError):
        return finite_number(value)
    return value.strip()


def amount_list(items: list[Any], most: int) -> tuple[Amount, ...]:
    if not 1 <= len(items) <= most:
        raise ValueError(f"a list needs from 1 to {most:,} numbers, got {len(items):,}")
    return tuple(map(amount, items))


def amounts(value: Any) -> Amount | tuple[Amount, ...]:
    return amount_list(list(value), MAX_STATES) if is_list(value) else amount(value)


def texts_in(value: Any) -> Iterator[str]:
    """Every formula in some keys."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, tuple):
        for item in value:
            if not isinstance(item, float):
                yield from texts_in(item)


def two_ends(value: Any) -> tuple[Amount, ...]:
    ends = amounts(value)
    if not (isinstance(ends, tuple) and len(ends) == 2):
        raise ValueError(f"should be the lowest and the highest value, as in [80, 120], got {brief(ends)}")
    return ends


def formula(value: Any) -> Amount:
    if is_list(value) or isinstance(value, Mapping) or callable(value):
        raise ValueError(f"should be one formula as text, got {brief(value)}; a list belongs under constants")
    if not isinstance(value, str):
        return finite_number(value)
    with suppress(ValueError):
        return finite_number(value)
    return value.strip()


def dates(value: Any) -> Amount | tuple[Amount, ...] | dict[str, Amount]:
    """One date, a list, or a rule."""
    typed = list(value.values()) if isinstance(value, Mapping) else list(value) if is_list(value) else [value]
    for one in (one for one in typed if isinstance(one, str) and re.fullmatch(r"\d{4}-\d\d-\d\d|\d+/\d+/\d+", one)):
        raise ValueError(f"{one} is a day of the calendar; give years from now, as in 90 / 365")
    if not isinstance(value, Mapping):
        return amount_list(typed, MAX_DATES) if is_list(value) else amount(value)
    rule = {key: amount(one) for key, one in value.items() if not is_null(one)}
    for key in rule.keys() - {"every", "count", "from"}:
        raise unknown_name("key", key, ("every", "count", "from"))
    if not rule or {"every", "count"} <= rule.keys():
        raise ValueError("give one of every and count, as in {every: 1/4} or {count: 12}")
    return rule


def named(values: Any) -> dict[str, Any]:
    """A mapping whose keys can stand in formulas."""
    if isinstance(values, str) and not values:
        return {}
    if not isinstance(values, Mapping):
        raise ValueError(f"should list names, each followed by a colon, got {brief(values)!r}")
    if len(values) > MAX_NAMES:
        raise ValueError(f"has {len(values):,} names, and the limit is {MAX_NAMES:,}")
    for name in values:
        if not (isinstance(name, str) and re.fullmatch(NAME, name) and len(name) <= 40):
            raise ValueError(f"{brief(name)!r} is no name; use up to 40 letters, digits and _, with no digit first")
        if name in ("t", "T", *CALLS):
            meaning = {"t": "time", "T": "the last date, which is a key of its own"}.get(name, "a function")
            raise ValueError(f"the name {name} is taken: it means {meaning}")
    return dict(values)


def without_nulls(values: Any, example: str) -> dict[str, Any]:
    if not isinstance(values, Mapping):
        raise ValueError(f"should have keys such as {example}, got {brief(values)!r}")
    return {key: value for key, value in values.items() if not is_null(value)}


Number = Annotated[Any, PlainValidator(amount)]
Numbers = Annotated[Any, PlainValidator(amounts)]
Ends = Annotated[Any, PlainValidator(two_ends)]
Formula = Annotated[Any, PlainValidator(formula)]
Dates = Annotated[Any, PlainValidator(dates)]
