"""A problem in formulas that has an answer."""

import re
from contextlib import suppress
from functools import lru_cache
from typing import Any, ClassVar, Self

from pydantic import model_validator

from fbr_core.basics.errors import InputError
from fbr_core.basics.schema import brief
from fbr_core.formulas.language.kinks import smooth_pieces
from fbr_core.formulas.language.parser import NAME
from fbr_core.formulas.language.tree import Node
from fbr_core.formulas.problems.bounds import Bounds
from fbr_core.formulas.problems.keys import FormulaKeys
from fbr_core.formulas.problems.motion import Motion
from fbr_core.formulas.problems.reach import Reach
from fbr_core.formulas.problems.system import System


@lru_cache(32)
def _worked_out(keys: FormulaKeys, text: str) -> tuple[Motion, Reach]:
    """`text` tells apart problems that list the same states in another order."""
    system = System(keys)
    motion = Motion(system, Bounds(system))
    return motion, Reach(motion, system.hull)


class FormulaProblem(FormulaKeys):
    """The best time s <= T to stop: it maximises E[int_0^s D reward dt + D(s) payoff], where D is the discount factor.

    Each state follows dX = drift dt + volatility dW. `fbr_core.Problem(kind="stopping", ...)` builds one.
    """

    family: ClassVar[str] = "formulas"

    @model_validator(mode="after")
    def _solvable(self) -> Self:
        _worked_out(self, self.model_dump_json())
        return self

    @property
    def motion(self) -> Motion:
        return _worked_out(self, self.model_dump_json())[0]

    @property
    def reach(self) -> Reach:
        return _worked_out(self, self.model_dump_json())[1]

    def pieces(self) -> list[Node]:
        """The smooth formulas of which the payoff is the largest. Raises `InputError` if there are none."""
        motion = self.motion
        return smooth_pieces(motion.system.payoff, motion.bounds.probe)

    @property
    def variant(self) -> str:
        if self.state_count <= 2:
            return "formulas"
        with suppress(InputError):
            if len(self.pieces()) > 3:
                return "many_kinks"
        return "many_states" if self.state_count <= 30 else "very_many_states"

    @property
    def followed_states(self) -> int:
        return self.state_count

    def input_count(self, network: Any) -> int:
        """Time, the base and the reward; two for each piece, and for each kink between them; and each state."""
        if network.form == "plain":
            return 1 + self.state_count
        try:
            return 1 + 4 * (pieces := len(self.pieces())) + 3 * (pieces > 2) + self.state_count
        except InputError:
            return 0  # No network can take this payoff, and training says why.

    def require_suitable(self, settings: Any) -> None:
        if settings.network.form == "premium":
            raise InputError("network.form: a problem of kind: stopping takes the plain or the contact form")
        if settings.wealth:
            raise InputError("a problem of kind: stopping has no wealth; its states have a start and a range")

    def require_a_last_date(self) -> None:
        if self.motion.system.endless:
            raise InputError("a network needs a last date; with T = inf there is one state, so solve it on the grid")

    def cautions(self) -> list[str]:
        """A constant that no formula uses is mostly a misspelt one, whose new value would go unnoticed."""
        motions = [formula for one in self.states.values() for formula in (one.drift, one.volatility)]
        used = set(re.findall(NAME, " ".join(map(str, [*motions, self.discount, self.reward, self.payoff]))))
        unused = ", ".join(name for name in self.constants if name not in used)
        return [f"no formula uses the constant {brief(unused)}, so its value makes no difference"] if unused else []

    def describe(self) -> str:
        named = [f"{name} (a vector of {one.length})" if one.length else name for name, one in self.states.items()]
        states = f"the state{'s' * (len(named) > 1)} {brief(', '.join(named))}"
        when = "at any time" if self.motion.system.endless else f"by T = {self.T:g}"
        parts = [f"{key} {brief(value)}" for key in ("payoff", "reward", "discount") if (value := getattr(self, key))]
        return f"The problem is to stop {when} and {self.goal} the value, with {'; '.join([states, *parts])}."
