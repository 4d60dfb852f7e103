"""What a check of a model finds, and where it looks."""

from collections.abc import Mapping
from dataclasses import dataclass

from numpy.typing import ArrayLike

from fbr_core.basics.arrays import Array
from fbr_core.basics.errors import InputError
from fbr_core.engine.bracket import SimulatedValue
from fbr_core.formulas.model.system import System
from fbr_core.formulas.results.points import NamedState, read_query, read_times, scored_states
from fbr_core.formulas.simulation.scheme import Scheme


@dataclass(frozen=True)
class CheckedState:
    """The true value should lie from `value_low` to `value_high`. `control_check` is by simulation."""

    state: NamedState
    value: float
    value_low: float
    value_high: float
    error_estimate: float
    control_check: SimulatedValue | None


@dataclass(frozen=True)
class StateCheck:
    """Errors, widths and residuals are relative to the mean size of the points' values.

    `error_estimate` and `bracket_width` are the largest over the points. A model to trust has no `warnings`.
    """

    residual_rms: float
    residual_max: float
    error_estimate: float
    bracket_width: float
    paths: int
    points: list[CheckedState]
    warnings: list[str]


def where_to_check(scheme: Scheme, time: float, state: Mapping[str, ArrayLike] | None) -> tuple[float, Array]:
    """At the scored points, or at `state`."""
    time = float(read_times(scheme, time))
    if time == scheme.system.T:
        raise InputError(f"at the last date, T = {time:g}, the problem ends, so there is nothing to check")
    states = scored_states(scheme.system) if state is None else read_query(scheme, time, state).states
    if not states.size:
        raise InputError("there is no state to check")
    return time, states


def as_the_user_counts(system: System, rising: Array) -> list[float]:
    """Values in rising order, which with goal: minimise change their sign, and so their order."""
    return list((system.sign * rising[:: int(system.sign)] + 0.0).tolist())
