"""Where a question starts from."""

from collections.abc import Mapping
from typing import NamedTuple

from numpy.typing import ArrayLike

from fbr_core.basics.errors import InputError


class Where(NamedTuple):
    """A time, and what the user gave of the rest. Each family of problems uses some of those."""

    time: float
    wealth: ArrayLike | None = None
    drift: ArrayLike | None = None
    state: Mapping[str, ArrayLike] | None = None
    retired: bool | None = None

    def require_none(self, *names: str, because: str) -> None:
        for name in names:
            if getattr(self, name) is not None:
                raise InputError(f"{name} does not apply here: {because}")
