"""Questions and answers at points of time and state."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fbr_core.basics.arrays import Array, Indices, Mask
from fbr_core.basics.errors import InputError
from fbr_core.basics.inputs import ROUNDING, as_numbers
from fbr_core.basics.schema import brief, unknown_name
from fbr_core.formulas.control.date_rule import STOP, WAIT
from fbr_core.formulas.language.spelling import known_as
from fbr_core.formulas.model.controls import Control
from fbr_core.formulas.model.dynamics import State
from fbr_core.formulas.model.system import System
from fbr_core.formulas.simulation.scheme import Scheme

if TYPE_CHECKING:
    import pandas as pd


# The columns of a table. A state with one of these names is headed `state NAME`.
TAKEN = ("time", "value", "payoff", "stop", "time_slope", "boundary")

# Of a table: numbers, flags or names.
Column = NDArray[np.generic]
NamedState = dict[str, float | str | list[float] | list[str]]


class Reading(NamedTuple):
    """What a method finds at some points. `slopes` and `curvatures` are [states, points].

    `choice` is one of `date_rule`'s. A last step adds its `amounts`, if any action has some.
    """

    value: Array
    slopes: Array
    curvatures: Array
    time_slope: Array
    choice: Indices
    amounts: Array = np.empty((0, 1))

    @classmethod
    def empty(cls, states: int, points: int) -> "Reading":
        slopes, curvatures = np.zeros((2, states, points))
        return cls(np.empty(points), slopes, curvatures, np.zeros(points), np.full(points, WAIT))

    @property
    def stop(self) -> Mask:
        return self.choice == STOP

    def put(self, rows: Mask | Indices, other: "Reading") -> None:
        for whole, part in zip(self, other, strict=True):
            if len(part):
                whole[..., rows] = part


def flat_columns(group: Mapping[str, Column], axes: int, title: Callable[[str], str]) -> dict[str, Column]:
    """One for each name, or for each element of a vector, which has more than so many axes."""
    flat: dict[str, Column] = {}
    for name, array in group.items():
        if array.ndim > axes:
            flat |= {f"{title(name)}[{i}]": array[..., i].ravel() for i in range(array.shape[-1])}
        else:
            flat[title(name)] = np.ravel(array)
    return flat


@dataclass(frozen=True)
class StatePoints:
    """`state`, `slopes` and `curvatures` map each state's name to an array. A vector's has one more axis, the last.

    `payoff` is None if the problem has none. `controls` maps each control's name to an array in the same way, which
    is NaN where one stops or acts, or the problem has ended. A discrete state has no slope and no curvature.

    `action` has the name of what one does at each point: an action, `stop`, or None. `amounts` has what is chosen with
    it, by name, and is NaN elsewhere.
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
    action: Column | None = None
    amounts: dict[str, Array] = field(default_factory=dict)
    has_actions: bool = field(default=False, repr=False)

    def columns(self) -> dict[str, Column]:
        """Flat arrays by name, with one for each state and each element, as in `slope S[0]`."""
        plain = ("value", "payoff", "stop", *["action"] * self.has_actions)
        taken = (*TAKEN, *plain)
        flat: dict[str, Column] = {"time": np.ravel(self.time)}
        flat |= flat_columns(self.state, self.value.ndim, lambda name: f"state {name}" if name in taken else name)
        flat |= {name: np.ravel(getattr(self, name)) for name in plain if getattr(self, name) is not None}
        groups = {"amount": self.amounts, "control": self.controls, "slope": self.slopes, "curvature": self.curvatures}
        for word, group in groups.items():
            flat |= flat_columns(group, self.value.ndim, f"{word} {{}}".format)
        return flat | {"time_slope": np.ravel(self.time_slope)}

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each point, whatever their shape."""
        import pandas as pd

        return pd.DataFrame(self.columns())


def split_rows(named: Sequence[State | Control], rows: Array, shape: tuple[int, ...]) -> dict[str, Array]:
    return {one.name: rows[one.rows].T.reshape((*shape, one.leaf.size) if one.leaf.size else shape) for one in named}


def by_name(system: System, rows: Array, shape: tuple[int, ...], in_words: bool = False) -> dict[str, Any]:
    """From [states, points]. `in_words` gives the values of a discrete state their names, if they have any."""
    found = split_rows(system.states, rows, shape)
    for one in (one for one in system.states if in_words and one.rows.start >= system.continuous):
        if words := system.discrete.each[one.rows.start - system.continuous].words:
            found[one.name] = np.asarray(np.array(words, dtype=object)[found[one.name].astype(int)], dtype=object)
    return found


def named_state(system: System, state: Array) -> NamedState:
    return {name: one.tolist() for name, one in by_name(system, state[:, None], (), in_words=True).items()}


def action_names(system: System, choice: Indices) -> Column:
    names = np.array([None, "stop", *(one.name for one in system.transitions.actions)], dtype=object)
    return np.asarray(names[np.maximum(choice, WAIT)], dtype=object)


def _as_state(system: System, name: str, given: object) -> Array:
    """A discrete state may be given by the names of its values."""
    row = next((one.rows.start for one in system.states if one.name == name), 0) - system.continuous
    if row >= 0 and (words := system.discrete.each[row].words) and np.asarray(given).dtype.kind in "UO":
        items = np.asarray(given, dtype=object)
        for word in (one for one in items.ravel() if isinstance(one, str) and one not in words):
            raise unknown_name(f"value of {name}", word, words)
        given = np.reshape([words.index(one) if one in words else one for one in items.ravel()], items.shape)
    return as_numbers(given, f"state {name}")


class StateQuery(NamedTuple):
    shape: tuple[int, ...]
    time: Array
    states: Array


def read_times(scheme: Scheme, time: ArrayLike) -> Array:
    """With rounding at 0, at T and at any date undone. Raises `InputError` at the first one outside [0, T]."""
    times, last, slack = (
        as_numbers(scheme.system.names.calendar.as_years(time), "time"),
        scheme.system.T,
        ROUNDING * scheme.bounds.span,
    )
    if (bad := ~((times >= -slack) & (times <= last + slack) & np.isfinite(times))).any():
        raise InputError(f"time {times[bad][0]:.10g} is outside [0, T] = [0, {last:.10g}]")
    return scheme.timeline.snapped(np.clip(times, 0.0, last))


def read_query(scheme: Scheme, time: ArrayLike, state: Mapping[str, ArrayLike] | None) -> StateQuery:
    """Broadcast against each other. A state that is left out is at its start."""
    system, times = scheme.system, read_times(scheme, time)
    names = [one.name for one in system.states]
    if state is not None and not hasattr(state, "keys"):
        raise InputError(f"state must map names to values, as in {{{names[0]!r}: 1.5}}; got {brief(state)}")
    given = (
        {}
        if state is None
        else {(own := known_as(str(name), names)): _as_state(system, own, state[name]) for name in list(state.keys())}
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
    states, (low, high) = np.reshape(rows, (system.count, -1)), scheme.bounds.ends[..., None]
    # A state whose motion fades towards a bound never gets there.
    unreached = ((states == low) | (states == high)) & ~scheme.bounds.touching
    for i, j in np.argwhere(~((states >= low) & (states <= high) & np.isfinite(states)) | unreached):
        limits = [
            f" and {word} {end:g}" for word, end in (("above", low[i, 0]), ("below", high[i, 0])) if np.isfinite(end)
        ]
        raise InputError(
            f"{system.labels[i]} = {states[i, j]:.10g} is not possible: it is always finite{''.join(limits)}"
        )
    for i, listed in enumerate(system.discrete.each, system.continuous):
        position = listed.position(states[i])
        for value in states[i, position < 0]:
            raise InputError(f"{system.labels[i]} = {value:.10g} is not among its values, {listed}")
        states[i] = listed.values[position]
    return StateQuery(times.shape, times.flatten(), states)


def scored_states(system: System) -> Array:
    """[states, points]: the start, and five points across each range. A vector's elements move together."""
    points = [system.start]
    for one in system.states:
        for values in np.linspace(system.range[0, one.rows], system.range[1, one.rows], 5):
            points.append(system.start.copy())
            points[-1][one.rows] = values
    return np.array(list(dict.fromkeys(map(tuple, points)))).T
