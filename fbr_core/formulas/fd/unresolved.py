"""Unresolved features: peaks of the formulas that fall between a grid's nodes.

Nodes and steps cluster at the peaks that a survey finds, but a peak that moves, or lies off the surveyed lines, may
still slip through. All three grids then miss the same thing, and comparing them shows nothing. So the formulas are
searched once more, along several lines in time and along each axis, and set beside what the finest grid sees of them.
"""

from functools import partial

import numpy as np

from fbr_core.basics.arrays import Array
from fbr_core.formulas.fd.backward import BackwardSolver
from fbr_core.formulas.language.features import find_features, has_features
from fbr_core.formulas.language.tree import Node, elements, evaluate
from fbr_core.formulas.model.names import Role
from fbr_core.grids.complementarity import time_levels

# Where the lines cross time and the states that paths reach, as shares of each. They avoid round numbers.
SHARES = np.array([[0.53, 0.23, 0.81], [0.51, 0.63, 0.39], [0.47, 0.37, 0.61]])
FIRST_SAMPLES = 257
MOST_TURNS = 3
# A peak is unseen if it stands out by so many times all that the nodes around it vary,
STANDS_OUT = 3.0
# and by this share of the formula's mean size.
NOTABLE = 1e-3


def _unseen_peak(nodes: Array, on_nodes: Array, samples: Array, on_samples: Array) -> float | None:
    """The sample that stands out most from the four nodes around it, if the nodes give no hint of it."""
    cells = np.searchsorted(nodes, samples)
    around = on_nodes[np.clip(cells + np.arange(-2, 2)[:, None], 0, len(nodes) - 1)]
    low, high = around.min(axis=0), around.max(axis=0)
    excess = np.maximum(on_samples - high, low - on_samples)
    least = np.maximum(STANDS_OUT * (high - low), NOTABLE * np.abs(around).mean())
    unseen = excess > least
    return float(samples[np.where(unseen, excess, 0).argmax()]) if unseen.any() else None


class _Search:
    """Its variables are time and then the grid's axes. A *spot* has a value for each, and a line passes through one."""

    def __init__(self, solver: BackwardSolver, reached: Array) -> None:
        self._solver = solver
        self._system = solver.system
        self._nodes = [self._times(), *solver.nodes]
        self._ends = np.column_stack([self._nodes[0][[0, -1]], reached[:, : len(solver.nodes)]])

    def _times(self) -> Array:
        if self._system.perpetual:
            return np.zeros(1)
        levels = [
            stage.inside(stage.end - time_levels(stage.end - stage.start, self._solver.step_count(stage)))
            for stage in self._solver.layout.stages
        ]
        return self._system.before_the_end(np.unique(np.concatenate(levels)))

    def _time_and_states(self, spots: Array) -> tuple[Array, Array]:
        start = self._system.start[self._system.discrete.rows, None].repeat(spots.shape[1], axis=1)
        return spots[0], self._solver.coordinates.states(spots[0], np.vstack([spots[1:], start]))

    def _along(self, spot: Array, variable: int, node: Node, values: Array) -> Array:
        spots = spot[:, None].repeat(len(values), axis=1)
        spots[variable] = values
        return evaluate(node, *self._time_and_states(spots))

    def _follow(self, formula: Node, spot: Array, variable: int) -> tuple[Array, float | None]:
        """Along one line: where the formula's parts turn, and where it has an unseen peak."""
        along, nodes = partial(self._along, spot, variable), self._nodes[variable]
        low, high = self._ends[:, variable]
        reached = nodes[(nodes >= low) & (nodes <= high)]
        if len(reached) < 2:
            return np.empty(0), None
        first = np.interp(np.linspace(0, len(reached) - 1, FIRST_SAMPLES), np.arange(len(reached)), reached)
        found = find_features([formula], lambda node: not node.constant, lambda _: False, along, first)
        peak = _unseen_peak(nodes, along(formula, nodes), found.samples, along(formula, found.samples))
        return found.turns, peak

    def _first_spots(self, at_the_end: bool) -> list[Array]:
        low, high = self._ends
        spots = low + (high - low) * SHARES.T[:, : len(low)]
        if at_the_end:
            spots[:, 0] = high[0]
        return list(spots)

    def place_of_a_peak(self, formula: Node, at_the_end: bool) -> str | None:
        """Lines also pass through the turns that the first line in each other direction meets."""
        changes_in_time = formula.timed or self._solver.coordinates.moves
        variables = [0] * (changes_in_time and not at_the_end) + [*range(1, len(self._nodes))]
        spots = self._first_spots(at_the_end)[: None if len(variables) > 1 else 1]
        for number, spot in enumerate(spots):
            for variable in variables:
                turns, peak = self._follow(formula, spot, variable)
                if peak is not None:
                    return self._in_words(_moved(spot, variable, peak))
                if number == 0 and len(variables) > 1:
                    spots += [_moved(spot, variable, turn) for turn in turns[:MOST_TURNS]]
        return None

    def _in_words(self, spot: Array) -> str:
        time, states = self._time_and_states(spot[:, None])
        return self._system.place(states[:, 0]) + ("" if self._system.perpetual else f", t = {time[0]:.4g}")


def _moved(spot: Array, variable: int, value: float) -> Array:
    return np.where(np.arange(len(spot)) == variable, value, spot)


def unresolved_feature(solver: BackwardSolver, reached: Array) -> str | None:
    """In words, the first peak that this grid misses. `reached` is [2, axes]: the part of the grid where paths go."""
    search = _Search(solver, reached)
    with np.errstate(all="ignore"):
        for key, node, role in solver.system.formulas:
            if role in (Role.ON_DATES, Role.SUDDEN, Role.LIMIT) or not has_features(node):
                continue
            for part in elements(node):
                if place := search.place_of_a_peak(part, at_the_end=role is Role.TERMINAL):
                    return f"{key} has a peak or a dip at {place} that is too narrow for the grid to see"
    return None
