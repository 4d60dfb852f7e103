"""The keys of a problem's parts: a state, a control, a curve, and each kind of transition."""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import (
    SerializerFunctionWrapHandler,
    field_serializer,
    field_validator,
    model_serializer,
    model_validator,
)

from fbr_core.basics.schema import Schema, brief, described, is_list, is_null, read_by, read_number, rows_of
from fbr_core.formulas.model.values import (
    MAX_STATES,
    Amount,
    Dates,
    Ends,
    ForEach,
    FormulaText,
    Number,
    Numbers,
    TwoFormulas,
    Values,
    amount_list,
    formula,
    named,
    without_nulls,
)

MAX_CURVE_VALUES = 100_000
# For keys that people guess: what to write instead, or that there is no such thing.
GUESSES = {
    "jump|poisson|intensit|default": "what happens at random times goes under jumps, as in "
    "jumps: {j: {rate: 0.1, pay: 1}}",
    "regime|mode|discrete": "that is a state with `values`, as in regime: {start: calm, values: [calm, storm]}, which "
    "jumps or actions change",
    "right|swing": "count them in a state with `values: {from: 0, to: 5}`, and use them up under actions",
    "impulse|switch|order|callable|action": "what one does at once goes under actions, as in "
    "actions: {buy: {pay: -1, set: {X: X + 1}}}",
    "knock.?in": "that is a barrier that sets a discrete state, as in barriers: {S: {low: 70, set: {hit: 1}}}",
    "barrier|knock|rebate": "a barrier is written at the top level, as in barriers: {S: {high: 120, pay: 0}}",
    "dividend|coupon|cash.?flow|fixing": 'that is an event, as in events: {d: {at: 0.5, set: {S: "max(S - 2, 0)"}}}',
    "european": "for a European contract, give terminal in place of payoff",
    "exercise|dates|bermudan|american|schedule|vest": "the key for that is exercise, as in exercise: {every: 1/4}",
    "curve|surface|term.?structure": "a table goes under curves, as in curves: {r: {at: [0, 1], values: [2%, 3%]}}",
    "control|policy": "what one chooses goes under controls, as in controls: {a: {between: [0, 1]}}",
    "brownian|noise|wiener": "independent Brownian motions go under shocks, as in shocks: {W: 1, B: 1}",
    "maturity|expiry|horizon": "the last date is T",
}


class Part(Schema):
    example: ClassVar[str]

    @model_validator(mode="before")
    @classmethod
    def _without_nulls(cls, values: object) -> object:
        return without_nulls(values, cls.example)

    @field_validator("draw", "choose", "with_", mode="before", check_fields=False)
    @classmethod
    def _named(cls, values: object) -> object:
        return {name: {} if is_null(one) else one for name, one in named(values).items()}

    @model_serializer(mode="wrap")
    def _those_given(self, dump: SerializerFunctionWrapHandler) -> dict[str, object]:
        """So that a part which uses no newer key is stored as the older formats have it."""
        given = {key: one for key, one in dump(self).items() if one is not None and one is not False}
        return {key: one for key, one in given.items() if one != {} or key == "volatility"}


def _volatility(value: object) -> Amount | dict[str, Amount]:
    if isinstance(value, Mapping):
        return {str(shock): formula(one) for shock, one in value.items() if not is_null(one)}
    return formula(value)


Volatility = Annotated[Amount | dict[str, Amount], read_by(_volatility, Amount | dict[str, Amount])]


class StateKeys(Part):
    example: ClassVar[str] = "start and volatility"
    not_modelled: ClassVar[dict[str, str]] = GUESSES | {
        "^(vol|sigma|diffusion)$": "the factor on the noise is called volatility",
        "^(min|max|lower|upper)": "a state's bounds are called above and below",
    }

    start: Numbers = described(
        ..., "Its value now. A list makes it a vector, on which formulas act element by element."
    )
    size: int | None = described(None, "Makes a vector of so many states with one start", ge=1, le=MAX_STATES)
    drift: FormulaText = described(0.0, "A formula: its expected change a year")
    volatility: Volatility = described(0.0, "A formula: the factor on its noise; with shocks, one for each shock")
    above: Number | None = described(None, "A bound below which it never goes. One that moves like a stock has 0.")
    below: Number | None = described(None, "A bound above which it never goes")
    range: Ends | None = described(None, "The lowest and the highest value that you will ask about")
    values: Values | None = described(None, "Makes it discrete: a list of numbers or of names, or `{from: 0, to: 5}`")

    @model_validator(mode="after")
    def _discrete_stands_still(self) -> Self:
        given = {"drift": self.drift != 0, "volatility": self.volatility not in (0, {})}
        given |= {key: getattr(self, key) is not None for key in ("above", "below", "range")}
        if self.values is not None and (keys := [key for key, is_given in given.items() if is_given]):
            raise ValueError(f"a state with values is discrete, so it has no {keys[0]}; only a `set` changes it")
        return self


def _limit(value: object, none: float) -> Amount:
    with suppress(ValueError):
        if is_null(value) or read_number(value) == none:
            return none
    return formula(value)


def _limits(value: object) -> tuple[Amount, Amount]:
    if not (is_list(value) and len(value) == 2):
        raise ValueError(
            f"should be the lowest and the highest value, as in [0, 1], got {brief(value)}; a formula with a comma in "
            "it needs quotes"
        )
    low, high = value
    return _limit(low, -math.inf), _limit(high, math.inf)


Limits = Annotated[tuple[Amount, Amount], read_by(_limits, tuple[Amount | None, Amount | None])]


class ControlKeys(Part):
    example: ClassVar[str] = "between and size"
    not_modelled: ClassVar[dict[str, str]] = {
        "^(min|max|low|high|upper|above|below|range|bound|limit)": "a control's limits are written between: [0, 1]",
        "^(choices|options|in)$": "a list of choices is written values: [0, 1]",
    }

    between: Limits = described((-math.inf, math.inf), "Its lowest and highest value: formulas, or `null` for no limit")
    values: Values | None = described(None, "In place of `between`, a list of choices, or `{from: -2, to: 1}`")
    size: int | None = described(None, "Makes a control a vector", ge=1, le=MAX_STATES)

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if self.values is not None and self.between != (-math.inf, math.inf):
            raise ValueError("give between or values, and not both")
        return self

    @field_serializer("between")
    def _without_infinity(self, ends: tuple[Amount, Amount]) -> list[Amount]:
        """JSON has none, so it is the word."""
        return [str(end) if end in (-math.inf, math.inf) else end for end in ends]


class DrawKeys(Part):
    example: ClassVar[str] = "normal or uniform"
    not_modelled: ClassVar[dict[str, str]] = {
        "lognormal": "draw a normal J, and use exp(J)",
        "prob|weight": "the probabilities of the values are called chances",
    }

    normal: TwoFormulas | None = described(None, "`[mean, standard deviation]`")
    exponential: FormulaText | None = described(None, "The mean")
    uniform: TwoFormulas | None = described(None, "`[low, high]`")
    values: Values | None = described(None, "A list of numbers, each with its chance")
    chances: ForEach | None = described(None, "One for each of the `values`. They sum to 1.")
    size: int | None = described(None, "Makes a vector of so many independent draws", ge=1, le=MAX_STATES)

    @model_validator(mode="after")
    def _one_law(self) -> Self:
        laws = (self.normal, self.exponential, self.uniform, self.values)
        if sum(one is not None for one in laws) != 1 or (self.values is None) != (self.chances is None):
            raise ValueError("give one of normal, exponential and uniform, or else values with chances")
        return self


class TransitionKeys(Part):
    when: FormulaText | None = described(None, "A condition: it happens only where this holds")
    set: dict[str, FormulaText] = described({}, "New values of states, as formulas in the states just before")
    pay: FormulaText = described(0.0, "A formula: the money that it pays")
    end: bool = described(False, "`true` ends the problem, after the payment")


_AT = "Dates, as for `exercise`"
_DRAW = "Names for independent random numbers, which its formulas may use"
_WITH = "Names that have a number for each date, as in `{D: [0.8, 0.85]}`"
_ON_DATES = {
    "^(every|count|from|date|time)": "dates go under at, as in at: {every: 1/4}",
    "^(amount|cash|size|cost|fee)": "money that is received is pay, and a new value of a state goes under set",
    "^(if|condition)": "a condition goes under when, as in when: S >= 120",
}


class EventKeys(TransitionKeys):
    example: ClassVar[str] = "at, set and pay"
    not_modelled: ClassVar[dict[str, str]] = _ON_DATES | {"choose|^by": "what someone chooses belongs under actions"}

    at: Dates = described(..., _AT)
    draw: dict[str, DrawKeys] = described({}, _DRAW)
    with_: dict[str, ForEach] = described({}, _WITH, alias="with")


class BarrierKeys(TransitionKeys):
    example: ClassVar[str] = "low, high and pay"
    not_modelled: ClassVar[dict[str, str]] = {
        "^(up|down|above|below|lower|level)": "a barrier's levels are called low and high",
        "rebate": "what one gets at the barrier is called pay",
        "knock|type|kind": f"a barrier ends the problem. For a knock-in: {GUESSES['knock.?in']}",
        "^(at|every|dates|monitor)": "one that is watched on dates is an event, with `when: S <= 70` and `end: true`",
    }

    low: Number | None = described(None, "The level that the state touches from above")
    high: Number | None = described(None, "The level that it touches from below")
    reflect: bool = described(False, "`true` pushes the state back, and `pay` is for each unit of the push")

    @model_validator(mode="after")
    def _has_a_level(self) -> Self:
        if self.low is None and self.high is None:
            raise ValueError("needs a level: low, high or both")
        if self.reflect and (self.set or self.end):
            raise ValueError("a barrier that reflects has no set and no end")
        return self


class JumpKeys(TransitionKeys):
    example: ClassVar[str] = "rate, draw and set"
    not_modelled: ClassVar[dict[str, str]] = {
        "intensit|lambda|freq": "how often it happens a year is called rate",
        "^(size|mean|sd|law|dist)": "a random size goes under draw, as in draw: {J: {normal: [0, 0.1]}}",
        "^(at|every|date)": "a jump comes at random times; one on known dates belongs under events",
    }

    rate: FormulaText = described(..., "A formula: how often it happens a year")
    draw: dict[str, DrawKeys] = described({}, _DRAW)
    compensate: bool = described(False, "`true` takes the jumps' mean change a year out of the drift")


class ActionKeys(TransitionKeys):
    example: ClassVar[str] = "when, pay and set"
    not_modelled: ClassVar[dict[str, str]] = _ON_DATES | {
        "draw": "an action draws nothing; let an event or a jump draw"
    }

    at: Dates | None = described(None, f"{_AT}. Without them, it may be taken at any time.")
    choose: dict[str, ControlKeys] = described({}, "Names for amounts that one picks, each with `between` or `values`")
    by: Literal["holder", "opponent"] = described("holder", "`holder`, or `opponent`, who wants the opposite")
    with_: dict[str, ForEach] = described({}, _WITH, alias="with")

    @model_validator(mode="after")
    def _amounts_need_dates(self) -> Self:
        if self.with_ and (self.at is None or (isinstance(self.at, dict) and self.at.keys() == {"from"})):
            raise ValueError("with has a number for each date, so this needs dates under at")
        return self


def _list_or_rows(value: object) -> tuple[Amount, ...] | tuple[tuple[Amount, ...], ...]:
    if not is_list(value):
        raise ValueError("should be a list, as in [0, 0.5, 1]")
    items = rows_of(value)
    if not any(map(is_list, items)):
        return amount_list(items, MAX_CURVE_VALUES)
    if not all(map(is_list, items)):
        raise ValueError("mixes numbers and lists; give a list of numbers, or a list of rows")
    rows = [list(row) for row in items]
    if (size := sum(map(len, rows))) > MAX_CURVE_VALUES:
        raise ValueError(f"has {size:,} numbers, and the limit is {MAX_CURVE_VALUES:,}")
    return tuple(amount_list(row, MAX_CURVE_VALUES) for row in rows)


ListOrRows = Annotated[tuple[Any, ...], read_by(_list_or_rows, list[Amount] | list[list[Amount]])]


class CurveKeys(Schema):
    at: ListOrRows = described(..., "Its rising places. With two lists, it takes two arguments, as `vol(t, S)` does.")
    values: ListOrRows = described(..., "A number for each place; or a row for each place in the first list")
    shape: Literal["lines", "steps"] = described(
        "lines", "`lines` joins the values; with `steps`, each holds from its place on"
    )

    @model_validator(mode="before")
    @classmethod
    def _from_pandas(cls, given: object) -> object:
        """A Series or a DataFrame brings its own places."""
        keys = {"values": given} if hasattr(given, "to_numpy") else without_nulls(given, "at and values")
        table: Any = keys.get("values", ())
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
