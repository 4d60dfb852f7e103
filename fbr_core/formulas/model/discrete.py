"""Discrete states, such as a regime or a number of rights. A *mode* is one combination of their values."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fbr_core.basics.arrays import Array, Indices
from fbr_core.basics.errors import InputError
from fbr_core.formulas.language.tree import Node, evaluate

MAX_MODES = 10_000
FEW_VALUES, MOST_FLAGS = 8, 16


class Listed(NamedTuple):
    """The rising `values` of one discrete state. `words` has their names, if they were given by name."""

    values: Array
    words: tuple[str, ...] = ()

    def position(self, asked: Array) -> Indices:
        """Among the values, or -1 for what is none of them."""
        nearest = np.searchsorted((self.values[1:] + self.values[:-1]) / 2, asked)
        return np.where(np.abs(self.values[nearest] - asked) <= 1e-9 * np.abs(self.values).max(), nearest, -1)

    def shown(self, value: float) -> str | float:
        return self.words[int(value)] if self.words and self.position(np.array(value)) >= 0 else value

    def __str__(self) -> str:
        words = self.words or [f"{one:g}" for one in self.values]
        return ", ".join(words if len(words) <= 8 else [*words[:3], "...", words[-1]])


class DiscreteStates:
    """They take the `rows` after the continuous states'. With none, there is one mode."""

    def __init__(self, first_row: int, each: list[Listed]) -> None:
        self.each = each
        self.rows = slice(first_row, first_row + len(each))
        self.modes = math.prod(len(one.values) for one in each)
        if self.modes > MAX_MODES:
            raise InputError(
                f"states: the discrete states have {self.modes:,} combinations of values; the limit is {MAX_MODES:,}"
            )

    def __bool__(self) -> bool:
        return bool(self.each)

    @cached_property
    def table(self) -> Array:
        """[discrete states, modes]"""
        return np.reshape(np.meshgrid(*(one.values for one in self.each), indexing="ij"), (len(self.each), self.modes))

    def mode(self, states: Array) -> Indices:
        """Of each point, or -1 where a discrete state has none of its values."""
        mode = np.zeros(states.shape[1], dtype=np.intp)
        for one, row in zip(self.each, states[self.rows], strict=True):
            position = one.position(row)
            mode = np.where((position < 0) | (mode < 0), -1, mode * len(one.values) + position)
        return mode

    def in_modes(self, states: Array, modes: Indices) -> Array:
        """The same points, each in one of these modes."""
        return np.vstack([states[: self.rows.start], self.table[:, modes]]) if self else states

    def in_turn(self, states: Array) -> Array:
        """The same points, spread evenly over the modes."""
        count = states.shape[1]
        turns = np.arange(count) % self.modes if count >= self.modes else np.linspace(0, self.modes - 1, count)
        return self.in_modes(states, turns.astype(np.intp))

    def snapped(self, states: Array) -> Array:
        """With each discrete state on its nearest value, from which single precision may have moved it."""
        for one, row in zip(self.each, states[self.rows], strict=True):
            row[:] = one.values[np.abs(row[:, None] - one.values).argmin(axis=1)]
        return states

    def as_inputs(self, states: Array) -> list[Array]:
        """For a network: each discrete state, and where it has a few values, a flag for each but the last."""
        rows = list(zip(self.each, states[self.rows], strict=True))
        flags = [
            1.0 * (row == value)
            for one, row in rows
            if len(one.values) <= FEW_VALUES
            for value in one.values[:-1]
            if len(one.values) > 2
        ]
        return [*(row for _, row in rows), *flags[:MOST_FLAGS]]

    def some_modes(self, most: int) -> Indices:
        return np.unique(np.linspace(0, self.modes - 1, most).round().astype(np.intp))

    def values_of(self, formula: Node) -> Array | None:
        """In every mode. None unless the formula holds discrete states alone."""
        if formula.timed or not formula.reads <= set(range(self.rows.start, self.rows.stop)):
            return None
        return evaluate(formula, 0.0, np.vstack([np.zeros((self.rows.start, self.modes)), self.table]))
