"""The keys of a problem in formulas. docs/formulas.md, docs/contracts.md and docs/controls.md explain each."""

import math
from collections.abc import Mapping
from contextlib import suppress
from itertools import combinations
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, PlainValidator, SerializationInfo, field_validator, model_serializer, model_validator

from fbr_core.basics.correlation import number_or_matrix
from fbr_core.basics.problem import StatedProblem
from fbr_core.basics.schema import is_null, read_number
from fbr_core.formulas.language.spelling import known_as
from fbr_core.formulas.problems.parts import GUESSES, BarrierKeys, ControlKeys, CurveKeys, EventKeys, StateKeys
from fbr_core.formulas.problems.values import MAX_STATES, Amount, Formula, Numbers, amount, dates, named, texts_in

# The keys whose names stand in formulas, each with what one of them is called.
NAMING = {
    "constants": "constant",
    "states": "state",
    "curves": "curve",
    "definitions": "definition",
    "controls": "control",
}
# A dump has these only where they are used, so that a problem without them is stored as format 3 has it.
OPTIONAL = ("exercise", "terminal", "events", "barriers", "curves", "definitions", "controls", "shocks")


def _last_date(value: Any) -> Amount:
    with suppress(ValueError):
        if read_number(value) == math.inf:
            return math.inf
    return amount(value)


def _exercise(value: Any) -> Any:
    word = value.strip().lower() if isinstance(value, str) else None
    if word == "american":
        raise ValueError("stopping at any time is written exercise: any")
    if word in ("european", "bermudan", "never", "none"):
        raise ValueError("list the dates, or give a rule such as {every: 1/4}; with no stopping, give terminal alone")
    return "any" if word == "any" else dates(value)


class FormulaKeys(StatedProblem):
    not_modelled: ClassVar[dict[str, str]] = GUESSES | {
        "^(k|r|q|mu|sigma|stocks|strike|rate)$": "a number that formulas use belongs under constants",
    }

    kind: Literal["stopping"] = "stopping"
    T: Annotated[Any, PlainValidator(_last_date)] = 1.0
    goal: Literal["maximise", "minimise"] = "maximise"
    constants: dict[str, Numbers] = {}  # noqa: RUF012
    states: dict[str, StateKeys]
    correlation: Annotated[Any, PlainValidator(lambda one: number_or_matrix(one, "state", MAX_STATES, amount))] = 0.0
    discount: Formula = 0.0
    reward: Formula = 0.0
    payoff: Formula = None
    exercise: Annotated[Any, PlainValidator(_exercise)] = "any"
    terminal: Formula = None
    events: dict[str, EventKeys] = {}  # noqa: RUF012
    barriers: dict[str, BarrierKeys] = {}  # noqa: RUF012
    curves: dict[str, CurveKeys] = {}  # noqa: RUF012
    definitions: dict[str, Formula] = {}  # noqa: RUF012
    controls: dict[str, ControlKeys] = {}  # noqa: RUF012
    shocks: dict[str, Annotated[int, Field(ge=1, le=MAX_STATES)]] = {}  # noqa: RUF012

    def __hash__(self) -> int:
        return hash(self.model_dump_json())

    @model_validator(mode="before")
    @classmethod
    def _without_nulls(cls, values: Any) -> Any:
        optional = ("payoff", *OPTIONAL)
        return {key: one for key, one in values.items() if not (key in optional and is_null(one))}

    @field_validator("goal", mode="before")
    @classmethod
    def _either_spelling(cls, goal: Any) -> Any:
        return goal.lower().replace("ize", "ise") if isinstance(goal, str) else goal

    @field_validator(*NAMING, "events", "barriers", "shocks", mode="before")
    @classmethod
    def _named(cls, values: Any) -> Any:
        return named(values)

    @field_validator("controls", mode="before")
    @classmethod
    def _a_name_is_enough(cls, values: Any) -> Any:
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
        goes_on_for_ever = math.inf == self.T and (self.reward != 0 or self.barriers)
        if self.payoff is None and self.terminal is None and not goes_on_for_ever:
            raise ValueError("payoff: is required; or, if one cannot stop, give terminal, which is paid at T")
        if self.payoff is None and self.exercise != "any":
            raise ValueError("exercise: there is no payoff, so one cannot stop; give a payoff, or leave out exercise")
        return self

    @model_serializer(mode="wrap")
    def _those_given(self, dump: Any, info: SerializationInfo) -> dict[str, Any]:
        """So that a dump builds the same problem again. JSON has no infinity, so there it is the word."""
        values = {key: one for key, one in dump(self).items() if key not in OPTIONAL or one not in ("any", {})}
        for group in values.keys() & {"states", "events", "barriers", "controls"}:
            values[group] = {name: _filled(part) for name, part in values[group].items()}
        return _filled(values) | ({"T": "inf"} if info.mode == "json" and math.inf == self.T else {})

    @property
    def needs_format_4(self) -> bool:
        """Does it use a key that model format 3 lacks, or a formula where that has a number?"""
        extents = [getattr(one, key) for one in self.states.values() for key in ("start", "above", "below", "range")]
        numbers = (self.T, self.correlation, *self.constants.values(), *extents)
        return bool(self.model_dump().keys() & set(OPTIONAL)) or any(texts_in(numbers))

    def keys_after(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        """A name in a dotted key may be typed with a letter that only looks like the problem's."""
        respelled = {}
        for key, value in changes.items():
            group, *rest = key.split(".")
            if group in NAMING and rest and f"{group}.{known_as(rest[0], getattr(self, group))}" not in changes:
                rest[0] = known_as(rest[0], getattr(self, group))
            respelled[".".join([group, *rest])] = value
        return super().keys_after(respelled)


def _filled(keys: dict[str, Any]) -> dict[str, Any]:
    return {
        key: one for key, one in keys.items() if one is not None and (one != {} or key in ("constants", "volatility"))
    }
