"""The formulas of the generator, which are the only ones in which a control may stand."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fbr_core.basics.arrays import Array, Indices
from fbr_core.basics.correlation import correlation_matrix
from fbr_core.basics.errors import InputError
from fbr_core.basics.schema import unknown_name
from fbr_core.formulas.language.tree import Node, broadcastable, evaluate, number
from fbr_core.formulas.model.generator import Generator, Mixing
from fbr_core.formulas.model.keys import FormulaKeys
from fbr_core.formulas.model.names import Formula, Names, Role
from fbr_core.formulas.model.parts import StateKeys
from fbr_core.formulas.model.transitions import Transitions


class Noise(NamedTuple):
    """One formula for a volatility, and the exposures that it gives."""

    volatility: Node
    exposures: slice


class State(NamedTuple):
    """One name, which is a number or a vector. `rows` are its places among all the states."""

    name: str
    leaf: Node
    rows: slice
    drift: Node
    noises: list[Noise]


def _root(correlation: Array, count: int) -> Array:
    """R with R R' the correlation."""
    if correlation.ndim and correlation.shape != (count, count):
        raise InputError(f"correlation has {len(correlation)} rows, for {count} continuous states")
    sizes, directions = np.linalg.eigh(correlation_matrix(correlation, count, "state"))
    if sizes[0] < -1e-8:
        raise InputError(
            f"correlation is not positive semi-definite (smallest eigenvalue {sizes[0]:.2g}): no states can move like"
            " that"
        )
    return directions * np.sqrt(np.maximum(sizes, 0))


class Dynamics:
    """Its formulas are evaluated on *rows*: the states, and below them the controls."""

    def __init__(self, keys: FormulaKeys, names: Names, count: int, sign: float, transitions: Transitions) -> None:
        self._names = names
        self._count = count
        ends = np.cumsum([0, *keys.shocks.values()])
        self._shocks = {name: np.arange(*ends[i : i + 2]) for i, name in enumerate(keys.shocks)}
        self._owners: list[int] = []
        self._sources: list[int] = []
        self._transitions = transitions
        self.states = [self._state(name, keys.states[name]) for name in names.starts]
        self.discount = names.formula("discount", keys.discount, controlled=True)
        self.reward = names.formula("reward", keys.reward, controlled=True) * sign
        if keys.shocks:
            root = np.eye(ends[-1])[self._sources]
        else:
            root = _root(names.numbers("correlation", keys.correlation), names.continuous)
            root = np.pad(root, ((0, count - names.continuous), (0, 0)))
        self.mixing = Mixing(root, np.array(self._owners))

    def _state(self, name: str, one: StateKeys) -> State:
        leaf = self._names.starts[name].leaf
        rows = np.arange(leaf.value, leaf.value + (leaf.size or 1))
        drift = self._names.formula(f"states.{name}.drift", one.drift, leaf.size, controlled=True)
        if (compensation := self._transitions.compensation(leaf)) and leaf.value < self._names.continuous:
            drift = drift - compensation
        noises = []
        for volatility, sources in self._volatilities(f"states.{name}.volatility", one, leaf):
            owners, sources = np.broadcast_arrays(rows, sources)
            noises.append(Noise(volatility, slice(len(self._owners), len(self._owners) + len(owners))))
            self._owners += owners.tolist()
            self._sources += sources.tolist()
        return State(name, leaf, slice(leaf.value, leaf.value + len(rows)), drift, noises)

    def _volatilities(self, key: str, one: StateKeys, leaf: Node) -> Iterator[tuple[Node, Indices]]:
        """Each with the sources that it takes. A state with no noise has a volatility of 0."""
        given, first = one.volatility, np.zeros(1, dtype=int)
        if not self._shocks:
            if isinstance(given, dict):
                listed = ", ".join(f"{name}: 1" for name in given)
                raise InputError(f"{key}: this names shocks, so the problem must list them, as in shocks: {{{listed}}}")
            yield self._names.formula(key, given, leaf.size, controlled=True), first
            return
        if given in (0.0, {}):
            yield number(0.0), first
            return
        if not isinstance(given, dict):
            shock = next(iter(self._shocks))
            raise InputError(f"{key}: with shocks, say which of them moves the state, as in {{{shock}: {given}}}")
        for name, formula in given.items():
            if name not in self._shocks:
                raise InputError(f"{key}: {unknown_name('shock', name, self._shocks)}")
            size = len(self._shocks[name])
            if leaf.size and size not in (1, leaf.size):
                raise InputError(
                    f"{key}: {name} has {size} elements and the state has {leaf.size}; a vector state takes a shock of "
                    "its own size, or a single one"
                )
            yield self._names.formula(f"{key}.{name}", formula, leaf.size or size, controlled=True), self._shocks[name]

    def formulas(self) -> list[Formula]:
        found = [("discount", self.discount)]
        for one in self.states:
            found.append((f"states.{one.name}.drift", one.drift))
            found += [(f"states.{one.name}.volatility", noise.volatility) for noise in one.noises]
        return [
            *(Formula(key, node, Role.COEFFICIENT) for key, node in found),
            Formula("reward", self.reward, Role.REWARD),
        ]

    def coefficients(self, time: Array | float, rows: Array) -> tuple[Array, Array]:
        """The drift of each state, and the volatility of each exposure."""
        points = np.broadcast(time, rows[0]).shape
        drift, volatility = np.empty((self._count, *points)), np.empty((len(self._owners), *points))
        for one in self.states:
            drift[one.rows] = broadcastable(one.drift, time, rows)
            for noise in one.noises:
                volatility[noise.exposures] = broadcastable(noise.volatility, time, rows)
        return drift, volatility

    def generator(self, time: Array | float, rows: Array) -> Generator:
        discount, reward = (evaluate(one, time, rows) for one in (self.discount, self.reward))
        return Generator(*self.coefficients(time, rows), self.mixing, discount, reward)
