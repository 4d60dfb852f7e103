"""A value that others have published for a problem. It stands beside the problem's keys, and no solver sees it."""

from collections.abc import Mapping
from typing import Self

from pydantic import model_validator

from fbr_core.basics.errors import InputError
from fbr_core.basics.problem import PUBLISHED
from fbr_core.basics.schema import Schema, is_null


class PublishedValue(Schema):
    """The value at the start lies from `low` to `high`, which are equal for a single figure."""

    low: float
    high: float
    source: str

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.low > self.high:
            raise ValueError(f"low = {self.low:g} is above high = {self.high:g}")
        return self


def published_in(keys: Mapping[str, object]) -> PublishedValue | None:
    given = keys.get(PUBLISHED)
    if is_null(given):
        return None
    if not isinstance(given, dict):
        raise InputError("should have low, high and source, as in {low: 13.88, high: 13.91, source: their paper}")
    return PublishedValue(**given)
