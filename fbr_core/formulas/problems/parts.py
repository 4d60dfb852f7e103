"""The keys of a problem's parts: a state, a control, an event, a barrier and a curve."""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, PlainValidator, field_serializer, model_validator

from fbr_core.basics.schema import Schema, brief, is_list, is_null, read_number
from fbr_core.formulas.problems.values import (
    MAX_DATES,
    MAX_STATES,
    Amount,
    Dates,
    Ends,
    Formula,
    Number,
    Numbers,
    amount_list,
    formula,
    without_nulls,
)

MAX_CURVE_VALUES = 100_000
# For keys that people guess: what to write instead, or that there is no such thing.
GUESSES = {
    "jump|poisson|intensit": "jumps at random times are not offered; a jump on a known date is one of the events",
    "regime|switch": "switching between regimes is not offered",
    "knock.?in": "knock-in barriers are not offered; if European, take the plain value less the knocked-out one",
    "barrier|knock|rebate": "a barrier is written at the top level, as in barriers: {S: {high: 120, pay: 0}}",
    "dividend|coupon|cash.?flow|fixing": 'that is an event, as in events: {d: {at: 0.5, set: {S: "max(S - 2, 0)"}}}',
    "european": "for a European contract, give terminal in place of payoff",
    "exercise|dates|bermudan|american|schedule|vest": "the key for that is exercise, as in exercise: {every: 1/4}",
    "curve|surface|term.?structure": "a table goes under curves, as in curves: {r: {at: [0, 1], values: [2%, 3%]}}",
    "control|action|policy": "what one chooses goes under controls, as in controls: {a: {between: [0, 1]}}",
    "brownian|noise|wiener": "independent Brownian motions go under shocks, as in shocks: {W: 1, B: 1}",
    "maturity|expiry|horizon": "the last date is T",
}


class Part(Schema):
    example: ClassVar[str]

    @model_validator(mode="before")
    @classmethod
    def _without_nulls(cls, values: Any) -> Any:
        return without_nulls(values, cls.example)


def _volatility(value: Any) -> Amount | dict[str, Amount]:
    if isinstance(value, Mapping):
        return {str(shock): formula(one) for shock, one in value.items() if not is_null(one)}
    return formula(value)


class StateKeys(Part):
    example: ClassVar[str] = "start and volatility"
    not_modelled: ClassVar[dict[str, str]] = GUESSES | {
        "^(vol|sigma|diffusion)$": "the factor on the noise is called volatility",
        "^(min|max|lower|upper)": "a state's bounds are called above and below",
    }

    start: Numbers
    size: int | None = Field(default=None, ge=1, le=MAX_STATES)
    drift: Formula = 0.0
    volatility: Annotated[Any, PlainValidator(_volatility)]
    above: Number = None
    below: Number = None
    range: Ends = None


def _limit(value: Any, none: float) -> Amount:
    with suppress(ValueError):
        if is_null(value) or read_number(value) == none:
            return none
    return formula(value)


def _limits(value: Any) -> tuple[Amount, Amount]:
    if not (is_list(value) and len(value) == 2):
        raise ValueError(
            f"should be the lowest and the highest value, as in [0, 1], got {brief(value)}; a formula with a comma in "
            "it needs quotes"
        )
    low, high = value
    return _limit(low, -math.inf), _limit(high, math.inf)


class ControlKeys(Part):
    example: ClassVar[str] = "between and size"
    not_modelled: ClassVar[dict[str, str]] = {
        "^(min|max|low|high|upper|above|below|range|bound|limit)": "a control's limits are written between: [0, 1]",
        "^(values|choices|options|in)$": "a control takes any value between two limits; a list is not offered",
    }

    between: Annotated[Any, PlainValidator(_limits)] = (-math.inf, math.inf)
    size: int | None = Field(default=None, ge=1, le=MAX_STATES)

    @field_serializer("between")
    def _without_infinity(self, ends: tuple[Amount, Amount]) -> list[Amount]:
        """JSON has none, so it is the word."""
        return [str(end) if end in (-math.inf, math.inf) else end for end in ends]


class EventKeys(Part):
    example: ClassVar[str] = "at, set and pay"
    not_modelled: ClassVar[dict[str, str]] = {
        "^(every|count|from|date|time|when)": "an event's dates go under at, as in at: {every: 1/4}",
        "^(amount|cash|size)": "money that is received is pay, and a new value of a state goes under set",
    }

    at: Dates
    set: dict[str, Formula] = {}  # noqa: RUF012
    pay: Formula = 0.0


class BarrierKeys(Part):
    example: ClassVar[str] = "low, high and pay"
    not_modelled: ClassVar[dict[str, str]] = {
        "^(up|down|above|below|lower|level)": "a barrier's levels are called low and high",
        "rebate": "what one gets at the barrier is called pay",
        "knock|type|kind": GUESSES["knock.?in"],
        "^(at|every|dates|monitor)": "a barrier is watched at all times; one that is watched on dates is not offered",
    }

    low: Number = None
    high: Number = None
    pay: Formula = 0.0

    @model_validator(mode="after")
    def _has_a_level(self) -> Self:
        if self.low is None and self.high is None:
            raise ValueError("needs a level: low, high or both")
        return self


def _list_or_rows(value: Any) -> tuple[Any, ...]:
    if not is_list(value):
        raise ValueError("should be a list, as in [0, 0.5, 1]")
    items = list(value.to_numpy() if hasattr(value, "columns") else value)
    if not any(map(is_list, items)):
        return amount_list(items, MAX_DATES)
    if not all(map(is_list, items)):
        raise ValueError("mixes numbers and lists; give a list of numbers, or a list of rows")
    rows = [list(row) for row in items]
    if (size := sum(map(len, rows))) > MAX_CURVE_VALUES:
        raise ValueError(f"has {size:,} numbers, and the limit is {MAX_CURVE_VALUES:,}")
    return tuple(amount_list(row, MAX_DATES) for row in rows)


class CurveKeys(Schema):
    at: Annotated[Any, PlainValidator(_list_or_rows)]
    values: Annotated[Any, PlainValidator(_list_or_rows)]
    shape: Literal["lines", "steps"] = "lines"

    @model_validator(mode="before")
    @classmethod
    def _from_pandas(cls, given: Any) -> Any:
        """A Series or a DataFrame brings its own places."""
        keys = {"values": given} if hasattr(given, "to_numpy") else without_nulls(given, "at and values")
        table = keys.get("values", ())
        if hasattr(table, "to_numpy") and "at" not in keys:
            keys["at"] = [table.index, table.columns] if hasattr(table, "columns") else table.index
        return keys

    @property
    def axes(self) -> tuple[tuple[Amount, ...], ...]:
        return self.at if isinstance(self.at[0], tuple) else (self.at,)

    @model_validator(mode="after")
    def _fits_its_places(self) -> Self:
        if len(self.axes) > 2:
            raise ValueError(f"at has {len(self.axes)} lists, and a curve takes one argument or two")
        has_rows = isinstance(self.values[0], tuple)
        if has_rows != (len(self.axes) == 2):
            raise ValueError("with one list in at, values is a list of numbers; with two, it is a list of rows")
        if len(self.values) != len(self.axes[0]):
            kind = "rows" if has_rows else "numbers"
            raise ValueError(f"values has {len(self.values)} {kind}, for the {len(self.axes[0])} places in at")
        for number, row in enumerate(self.values if has_rows else (), 1):
            if len(row) != len(self.axes[1]):
                raise ValueError(
                    f"the table is ragged: row {number} of values has {len(row)} numbers, for the "
                    f"{len(self.axes[1])} places in the second list of at"
                )
        return self
