"""The kinds of value that the keys of a problem in formulas take. Wherever a number is due, a formula will do."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Annotated, Literal

from fbr_core.basics.days import day_as_text, require_no_unclear_day
from fbr_core.basics.schema import brief, finite_number, is_list, is_null, read_by, unknown_name
from fbr_core.formulas.language.parser import CALLS, NAME

MAX_STATES = 100
MAX_DATES = 20_000
MAX_NAMES = 1000
MAX_VALUES = 10_000
# Text with nothing but these is meant as one number, and must be a good one.
_NUMERIC = re.compile(r"[-+]?([\d.,% ]*|\.?inf(inity)?|nan)", re.IGNORECASE)

Amount = float | str
DateKeys = Amount | tuple[Amount, ...] | dict[str, Amount]
ValueKeys = tuple[Amount, ...] | dict[str, Amount]


def amount(value: object) -> Amount:
    """A number, a day, or a formula of constants."""
    value = day_as_text(value)
    if isinstance(value, str):
        require_no_unclear_day(value)
    if not isinstance(value, str) or _NUMERIC.fullmatch(value.strip()):
        return finite_number(value)
    with suppress(ValueError):
        return finite_number(value)
    return value.strip()


def amount_list(items: Sequence[object], most: int, least: int = 1) -> tuple[Amount, ...]:
    if not least <= len(items) <= most:
        raise ValueError(f"a list needs from {least} to {most:,} numbers, got {len(items):,}")
    return tuple(map(amount, items))


def amounts(value: object) -> Amount | tuple[Amount, ...]:
    return amount_list(list(value), MAX_STATES) if is_list(value) else amount(value)


def texts_in(value: object) -> Iterator[str]:
    """Every formula in some keys."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, tuple):
        for item in value:
            if not isinstance(item, float):
                yield from texts_in(item)


def require_no_short_day(value: object) -> None:
    """Where a date is due, 6/18/27 is no fraction."""
    if isinstance(value, str) and re.fullmatch(r"\d\d?/\d\d?/\d\d", value.strip()):
        raise ValueError(f"{value} is a day of the calendar; give `today`, and write days year first, as in 2027-06-18")


def two_ends(value: object) -> tuple[Amount, ...]:
    ends = amounts(value)
    if not (isinstance(ends, tuple) and len(ends) == 2):
        raise ValueError(f"should be the lowest and the highest value, as in [80, 120], got {brief(ends)}")
    return ends


def formula(value: object) -> Amount:
    if is_list(value) or isinstance(value, Mapping) or callable(value):
        raise ValueError(f"should be one formula as text, got {brief(value)}; a list belongs under constants")
    if isinstance(value, str):
        require_no_unclear_day(value)
        with suppress(ValueError):
            return finite_number(value)
        return value.strip()
    return finite_number(value)


def two_formulas(value: object) -> tuple[Amount, Amount]:
    if not (is_list(value) and len(value) == 2):
        raise ValueError(f"should be two numbers, as in [0, 1], got {brief(value)}")
    first, second = map(formula, value)
    return first, second


def _rule(value: Mapping[str, object], keys: tuple[str, ...]) -> dict[str, Amount]:
    for key in value.keys() - set(keys):
        raise unknown_name("key", key, keys)
    return {key: amount(one) for key, one in value.items() if not is_null(one)}


def listed_values(value: object) -> ValueKeys:
    """A list, or the whole numbers from one to another."""
    if is_list(value):
        return amount_list(list(value), MAX_VALUES)
    if not isinstance(value, Mapping) or len(rule := _rule(value, ("from", "to"))) < 2:
        raise ValueError(
            f"should be a list, as in [0, 1], or whole numbers, as in {{from: 0, to: 5}}; got {brief(value)}"
        )
    return rule


def for_each_date(value: object) -> Amount | tuple[Amount, ...]:
    return amount_list(list(value), MAX_DATES, least=0) if is_list(value) else amount(value)


def dates(value: object) -> DateKeys:
    """One date, a list, or a rule."""
    typed = list(value.values()) if isinstance(value, Mapping) else list(value) if is_list(value) else [value]
    for one in typed:
        require_no_short_day(one)
    if not isinstance(value, Mapping):
        return for_each_date(value)
    rule = _rule(value, ("every", "count", "from"))
    if not rule or {"every", "count"} <= rule.keys():
        raise ValueError("give one of every and count, as in {every: 1/4} or {count: 12}")
    return rule


def named(values: object) -> dict[str, object]:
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


def without_nulls(values: object, example: str) -> dict[str, object]:
    if not isinstance(values, Mapping):
        raise ValueError(f"should have keys such as {example}, got {brief(values)!r}")
    return {key: value for key, value in values.items() if not is_null(value)}


# Each is the type that is kept, with how it is read, and what a file may have.
Number = Annotated[Amount, read_by(amount, Amount)]
Numbers = Annotated[Amount | tuple[Amount, ...], read_by(amounts, Amount | list[Amount])]
Ends = Annotated[tuple[Amount, ...], read_by(two_ends, tuple[Amount, Amount])]
FormulaText = Annotated[Amount, read_by(formula, Amount)]
TwoFormulas = Annotated[tuple[Amount, Amount], read_by(two_formulas, tuple[Amount, Amount])]
Dates = Annotated[DateKeys, read_by(dates, Amount | list[Amount] | dict[Literal["every", "count", "from"], Amount])]
Values = Annotated[ValueKeys, read_by(listed_values, list[Amount] | dict[Literal["from", "to"], Amount])]
ForEach = Annotated[Amount | tuple[Amount, ...], read_by(for_each_date, Amount | list[Amount])]
