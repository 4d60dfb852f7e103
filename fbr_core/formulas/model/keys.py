"""The keys of a problem in formulas."""

import math
from collections.abc import Mapping
from contextlib import suppress
from itertools import combinations
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import (
    Field,
    SerializationInfo,
    SerializerFunctionWrapHandler,
    field_validator,
    model_serializer,
    model_validator,
)

from fbr_core.basics.correlation import number_or_matrix
from fbr_core.basics.days import day_as_text, is_day, read_day, require_no_unclear_day
from fbr_core.basics.problem import Problem
from fbr_core.basics.schema import brief, described, is_null, read_by, read_number
from fbr_core.formulas.language.spelling import known_as
from fbr_core.formulas.model.parts import (
    GUESSES,
    ActionKeys,
    BarrierKeys,
    ControlKeys,
    CurveKeys,
    EventKeys,
    JumpKeys,
    StateKeys,
)
from fbr_core.formulas.model.values import (
    MAX_STATES,
    Amount,
    DateKeys,
    FormulaText,
    Numbers,
    amount,
    dates,
    named,
    require_no_short_day,
    texts_in,
)

# The keys whose names stand in formulas, each with what one of them is called.
NAMING = {
    "constants": "constant",
    "states": "state",
    "curves": "curve",
    "definitions": "definition",
    "controls": "control",
}
# A dump has these only where they are used, so that a problem without them is stored as format 3 has it.
OPTIONAL = (
    "exercise",
    "terminal",
    "events",
    "barriers",
    "curves",
    "definitions",
    "controls",
    "shocks",
    "jumps",
    "actions",
    "today",
    "day_count",
)


def last_date(value: object) -> Amount:
    with suppress(ValueError):
        if read_number(value) == math.inf:
            return math.inf
    require_no_short_day(value)
    return amount(value)


def _today(value: object) -> str:
    text = str(day_as_text(value)).strip()
    require_no_unclear_day(text)
    if not is_day(text):
        raise ValueError(f"should be a day, as in 2026-12-25, got {brief(value)}")
    return str(day_as_text(read_day(text)))


def _exercise(value: object) -> DateKeys:
    word = value.strip().lower() if isinstance(value, str) else None
    if word == "american":
        raise ValueError("stopping at any time is written exercise: any")
    if word in ("european", "bermudan", "never", "none"):
        raise ValueError("list the dates, or give a rule such as {every: 1/4}; with no stopping, give terminal alone")
    return "any" if word == "any" else dates(value)


LastDate = Annotated[Amount, read_by(last_date, Amount)]
Today = Annotated[str, read_by(_today, str)]
Exercise = Annotated[DateKeys, read_by(_exercise, Amount | list[Amount] | dict[str, Amount])]
Correlation = Annotated[
    Amount | tuple[tuple[Amount, ...], ...],
    read_by(lambda one: number_or_matrix(one, "state", MAX_STATES, amount), Amount | list[list[Amount]]),
]


class FormulaKeys(Problem):
    not_modelled: ClassVar[dict[str, str]] = GUESSES | {
        "^(k|r|q|mu|sigma|stocks|strike|rate)$": "a number that formulas use belongs under constants",
        "valuation|as.?of": "the day of time 0 is called today",
    }

    kind: Literal["stopping"] = described("stopping", "`stopping`, for a problem in formulas")
    T: LastDate = described(
        1.0, "The last date, in years from now, or `inf`; by default 1. With `inf`, no formula may use `t`."
    )
    goal: Literal["maximise", "minimise"] = described(
        "maximise", "`maximise`, the default; or `minimise`, with which all money is a cost"
    )
    constants: dict[str, Numbers] = described({}, "Names for numbers, or for lists of them")
    states: dict[str, StateKeys] = described(..., "A name for each state")
    correlation: Correlation = described(0.0, "One number for every pair of continuous states, or a matrix over them")
    discount: FormulaText = described(0.0, "A formula: the rate a year at which the future is discounted")
    reward: FormulaText = described(0.0, "A formula: what one gets a year until the problem ends")
    payoff: FormulaText | None = described(None, "A formula: what one gets on stopping. Without it, one cannot stop.")
    exercise: Exercise = described(
        "any",
        "When one may stop: `any`, a list of dates, or even dates up to T by `{every: 1/4}` or `{count: 12}`, of which "
        "`from` drops the earlier ones. `{from: 3}` alone means at any time from then on.",
    )
    terminal: FormulaText | None = described(None, "A formula: what one gets at T; by default the payoff")
    events: dict[str, EventKeys] = described({}, "A name for each thing that happens on dates")
    barriers: dict[str, BarrierKeys] = described({}, "For a state, levels at which something happens on a touch")
    curves: dict[str, CurveKeys] = described({}, "A name for each table, used as `r(t)`. It is flat beyond its ends.")
    definitions: dict[str, FormulaText] = described({}, "Names for formulas, which other formulas may use")
    controls: dict[str, ControlKeys] = described({}, "A name for each thing that one chooses at every moment")
    shocks: dict[str, Annotated[int, Field(ge=1, le=MAX_STATES)]] = described(
        {}, "In place of `correlation`: names for independent Brownian motions, with how many, as in `{W: 1, B: 5}`"
    )
    jumps: dict[str, JumpKeys] = described({}, "A name for each thing that happens at random times")
    actions: dict[str, ActionKeys] = described({}, "A name for each thing that one may do at once, other than stopping")
    today: Today | None = described(None, "The day of time 0. With it, any date may be a day, as in 2027-06-18.")
    day_count: Literal["actual/365", "actual/360"] = described("actual/365", "`actual/365` or `actual/360`")

    def __hash__(self) -> int:
        return hash(self.model_dump_json())

    @model_validator(mode="before")
    @classmethod
    def _without_nulls(cls, values: Mapping[str, object]) -> object:
        optional = ("payoff", *OPTIONAL)
        return {key: one for key, one in values.items() if not (key in optional and is_null(one))}

    @field_validator("goal", mode="before")
    @classmethod
    def _either_spelling(cls, goal: object) -> object:
        return goal.lower().replace("ize", "ise") if isinstance(goal, str) else goal

    @field_validator(*NAMING, "events", "barriers", "jumps", "actions", "shocks", mode="before")
    @classmethod
    def _named(cls, values: object) -> object:
        return named(values)

    @field_validator("controls", mode="before")
    @classmethod
    def _a_name_is_enough(cls, values: object) -> object:
        return {name: {} if is_null(one) else one for name, one in named(values).items()}

    @model_validator(mode="after")
    def _belong_together(self) -> Self:
        for (one, first), (other, second) in combinations(NAMING.items(), 2):
            for name in getattr(self, one).keys() & getattr(self, other).keys():
                raise ValueError(f"{name} is both a {first} and a {second}; rename one")
        if self.shocks and self.correlation != 0:
            raise ValueError(
                "give shocks or correlation, and not both: with shocks, states move together by sharing a shock"
            )
        if (sources := sum(self.shocks.values())) > 2 * MAX_STATES:
            raise ValueError(f"shocks: these are {sources} Brownian motions, and the limit is {2 * MAX_STATES}")
        if "stop" in self.actions:
            raise ValueError("actions: the name stop is taken: it means taking the payoff")
        goes_on_for_ever = math.inf == self.T and (self.reward != 0 or self.barriers or self.jumps or self.actions)
        if self.payoff is None and self.terminal is None and not goes_on_for_ever:
            raise ValueError("payoff: is required; or, if one cannot stop, give terminal, which is paid at T")
        if self.payoff is None and self.exercise != "any":
            raise ValueError("exercise: there is no payoff, so one cannot stop; give a payoff, or leave out exercise")
        return self

    @model_serializer(mode="wrap")
    def _those_given(self, dump: SerializerFunctionWrapHandler, info: SerializationInfo) -> dict[str, Any]:
        """So that a dump builds the same problem again. JSON has no infinity, so there it is the word."""
        values = {
            key: one for key, one in dump(self).items() if key not in OPTIONAL or one not in ("any", "actual/365", {})
        }
        values = {key: one for key, one in values.items() if one is not None}
        return values | ({"T": "inf"} if info.mode == "json" and math.inf == self.T else {})

    @property
    def needs_format_4(self) -> bool:
        """Does it use a key that model format 3 lacks, or a formula where that has a number?"""
        extents = [getattr(one, key) for one in self.states.values() for key in ("start", "above", "below", "range")]
        numbers = (self.T, self.correlation, *self.constants.values(), *extents)
        return bool(self.model_dump().keys() & set(OPTIONAL)) or any(texts_in(numbers))

    def keys_after(self, changes: Mapping[str, object]) -> dict[str, Any]:
        """A name in a dotted key may be typed with a letter that only looks like the problem's."""
        respelled = {}
        for key, value in changes.items():
            group, *rest = key.split(".")
            if group in NAMING and rest and f"{group}.{known_as(rest[0], getattr(self, group))}" not in changes:
                rest[0] = known_as(rest[0], getattr(self, group))
            respelled[".".join([group, *rest])] = value
        return super().keys_after(respelled)
