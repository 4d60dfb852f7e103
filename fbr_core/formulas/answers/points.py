"""Questions and answers at points of time and state."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fbr_core.basics.arrays import Array, Indices, Mask
from fbr_core.basics.errors import InputError
from fbr_core.basics.inputs import ROUNDING, as_numbers
from fbr_core.basics.schema import brief, unknown_name
from fbr_core.formulas.language.spelling import known_as
from fbr_core.formulas.problems.controls import Control
from fbr_core.formulas.problems.dynamics import State
from fbr_core.formulas.problems.motion import Motion
from fbr_core.formulas.problems.system import System

if TYPE_CHECKING:
    import pandas as pd


# The columns of a table. A state with one of these names is headed `state NAME`.
TAKEN = ("time", "value", "payoff", "stop", "time_slope", "boundary")


class Reading(NamedTuple):
    """What a method finds at some points. `slopes` and `curvatures` are [states, points]."""

    value: Array
    slopes: Array
    curvatures: Array
    time_slope: Array
    stop: Mask

    @classmethod
    def empty(cls, states: int, points: int) -> "Reading":
        slopes, curvatures = np.empty((2, states, points))
        return cls(np.empty(points), slopes, curvatures, np.empty(points), np.zeros(points, dtype=bool))

    def put(self, rows: Mask | Indices, other: "Reading") -> None:
        for whole, part in zip(self, other, strict=True):
            whole[..., rows] = part


@dataclass(frozen=True)
class StatePoints:
    """`state`, `slopes` and `curvatures` map each state's name to an array. A vector's has one more axis, the last.

    `payoff` is None if the problem has none. `controls` maps each control's name to an array in the same way, which
    is NaN where one stops or the problem has ended.
    """

    time: Array
    state: dict[str, Array]
    value: Array
    payoff: Array | None
    stop: Mask
    slopes: dict[str, Array]
    curvatures: dict[str, Array]
    time_slope: Array
    controls: dict[str, Array] = field(default_factory=dict)

    def columns(self) -> dict[str, Any]:
        """Flat arrays by name, with one for each state and each element, as in `slope S[0]`."""
        plain = {
            name: np.ravel(getattr(self, name))
            for name in ("value", "payoff", "stop")
            if getattr(self, name) is not None
        }
        flat = {"time": np.ravel(self.time)}
        groups = {"": self.state, "control ": self.controls, "slope ": self.slopes, "curvature ": self.curvatures}
        for prefix, group in groups.items():
            for name, array in group.items():
                title = f"state {name}" if not prefix and name in TAKEN else prefix + name
                if array.ndim > self.value.ndim:
                    flat |= {f"{title}[{i}]": array[..., i].ravel() for i in range(array.shape[-1])}
                else:
                    flat[title] = np.ravel(array)
            flat |= plain
        return flat | {"time_slope": np.ravel(self.time_slope)}

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each point, whatever their shape."""
        import pandas as pd

        return pd.DataFrame(self.columns())


def split_rows(named: Sequence[State | Control], rows: Array, shape: tuple[int, ...]) -> dict[str, Array]:
    return {one.name: rows[one.rows].T.reshape((*shape, one.leaf.size) if one.leaf.size else shape) for one in named}


def by_name(system: System, rows: Array, shape: tuple[int, ...]) -> dict[str, Array]:
    """From [states, points]."""
    return split_rows(system.states, rows, shape)


class Query(NamedTuple):
    shape: tuple[int, ...]
    time: Array
    states: Array


def read_times(motion: Motion, time: ArrayLike) -> Array:
    """With rounding at 0, at T and at any date undone. Raises `InputError` at the first one outside [0, T]."""
    times, last, slack = as_numbers(time, "time"), motion.system.T, ROUNDING * motion.bounds.span
    if (bad := ~((times >= -slack) & (times <= last + slack) & np.isfinite(times))).any():
        raise InputError(f"time {times[bad][0]:.10g} is outside [0, T] = [0, {last:.10g}]")
    return motion.timeline.snapped(np.clip(times, 0.0, last))


def read_query(motion: Motion, time: ArrayLike, state: Mapping[str, ArrayLike] | None) -> Query:
    """Broadcast against each other. A state that is left out is at its start."""
    system, times = motion.system, read_times(motion, time)
    names = [one.name for one in system.states]
    if state is not None and not hasattr(state, "keys"):
        raise InputError(f"state must map names to values, as in {{{names[0]!r}: 1.5}}; got {brief(state)}")
    given = (
        {}
        if state is None
        else {known_as(str(name), names): as_numbers(state[name], f"state {name}") for name in list(state.keys())}
    )
    for name in given.keys() - names:
        raise unknown_name("state", name, names)
    rows: list[Array] = []
    for one in system.states:
        size, start = one.leaf.size, system.start[one.leaf.rows]
        values = np.asarray(given.get(one.name, start))
        if size and values.ndim and values.shape[-1] not in (1, size):
            raise InputError(
                f"{one.name} is a vector of {size}: give one number for all, or {size}, not {values.shape[-1]}"
            )
        rows += list(np.moveaxis(values + np.zeros(size), -1, 0)) if size else [values]
    try:
        times, *rows = np.broadcast_arrays(times, *rows)
    except ValueError:
        shapes = ", ".join(f"{name} has {one.shape}" for name, one in {"time": times, **given}.items())
        raise InputError(f"these shapes cannot be broadcast together: {shapes}") from None
    states, (low, high) = np.reshape(rows, (system.count, -1)), motion.bounds.ends[..., None]
    # A state whose motion fades towards a bound never gets there.
    unreached = ((states == low) | (states == high)) & ~motion.bounds.touching
    for i, j in np.argwhere(~((states >= low) & (states <= high) & np.isfinite(states)) | unreached):
        limits = [
            f" and {word} {end:g}" for word, end in (("above", low[i, 0]), ("below", high[i, 0])) if np.isfinite(end)
        ]
        raise InputError(
            f"{system.labels[i]} = {states[i, j]:.10g} is not possible: it is always finite{''.join(limits)}"
        )
    for side, i, j in np.argwhere([states < system.barriers[0, :, None], states > system.barriers[1, :, None]]):
        raise InputError(
            f"{system.labels[i]} = {states[i, j]:.10g} is beyond the barrier at {system.barriers[side, i]:g}, "
            "where the problem has ended"
        )
    return Query(times.shape, times.flatten(), states)


def scored_states(system: System) -> Array:
    """[states, points]: the start, and five points across each range. A vector's elements move together."""
    points = [system.start]
    for one in system.states:
        for values in np.linspace(system.range[0, one.rows], system.range[1, one.rows], 5):
            points.append(system.start.copy())
            points[-1][one.rows] = values
    return np.array(list(dict.fromkeys(map(tuple, points)))).T
