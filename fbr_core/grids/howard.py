"""One implicit level of a quasi-variational inequality, on a stack of grids that transitions connect.

At each node the value is that of waiting, or of the best option, such as stopping or an impulse. Howard's policy
iteration alternates between choosing and a sparse linear solve (Azimzadeh and Forsyth, SIAM Journal on Numerical
Analysis 54, 2016). A node that takes an option keeps the share `PENALTY` of its waiting equation, so that a loop of
options never makes the matrix singular.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import solve_banded
from scipy.sparse.linalg import LinearOperator, bicgstab, splu

from fbr_core.basics.arrays import Array, Indices, Mask
from fbr_core.basics.errors import SolverError
from fbr_core.grids.complementarity import NO_OBSTACLE, solve_level

PENALTY = 1e-10
# A node changes its choice only for a gain of this share of its value.
ROUNDING = 1e-13
KRYLOV_STEPS, KRYLOV_TOLERANCE = 60, 1e-4
# With more diagonals than this on each side, sparse LU is quicker than banded LU.
WIDEST_BAND = 24


class Waiting(NamedTuple):
    """leak p = the sum of weight (p[neighbour] - p) + jumps @ p + load, on a level of this `shape`.

    `neighbours` maps a step in the flat level to its weights, which are 0 where there is no such neighbour.
    """

    shape: tuple[int, ...]
    neighbours: dict[int, Array]
    leak: Array
    load: Array
    jumps: sparse.csr_array | None

    @property
    def diagonal(self) -> Array:
        return self.leak + sum(self.neighbours.values())

    def value(self, p: Array) -> Array:
        """Of waiting at each node, if the others keep their values."""
        total = self.load + sum(weights * np.roll(p, -step) for step, weights in self.neighbours.items())
        return (total if self.jumps is None else total + self.jumps @ p) / self.diagonal


class Option(NamedTuple):
    """p = paid + the sum of `weights` times p at the `columns`, which are both [stencil, nodes].

    `side` is -1 for an option of the opponent. `paid` is NaN where it is not available.
    """

    side: int
    paid: Array
    columns: Indices
    weights: Array

    def value(self, p: Array) -> Array:
        return self.paid + np.sum(self.weights * p[self.columns], axis=0)


def improved(waiting: Array, options: list[Option], p: Array, choice: Indices) -> Indices:
    """For each node, the number of its best option, or -1 for waiting. `waiting` has the values of that.

    The holder has the last word. An option is newly taken only if it improves on p, so no loop forms that loses.
    """
    best, new, rounding = waiting, np.full(len(p), -1), ROUNDING * np.abs(p)
    for number, one in sorted(enumerate(options), key=lambda pair: pair[1].side):
        value, is_kept = one.value(p), choice == number
        wins = one.side * (value - best) > np.where(is_kept, -rounding, rounding)
        if len(one.columns):
            wins &= is_kept | (one.side * (value - p) > rounding)
        best = np.where(wins, value, best)
        new[wins] = number
    return new


class Entries(NamedTuple):
    """Of a sparse matrix. Those at the same place add up."""

    rows: Indices
    columns: Indices
    values: Array

    def matrix(self, size: int) -> sparse.coo_array:
        return sparse.coo_array((self.values, (self.rows, self.columns)), shape=(size, size))


def _solved(entries: Entries, loads: Array, modes: int) -> Array:
    """Numbered node by node, a stack of lines is banded if its transitions keep the continuous state in place."""
    size = len(loads)
    places = np.arange(size).reshape(-1, modes).T.ravel()
    columns = places[entries.columns]
    diagonals = places[entries.rows] - columns
    try:
        if (width := np.abs(diagonals).max()) > WIDEST_BAND:
            return splu(entries.matrix(size).tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0).solve(loads)
        band = np.bincount((width + diagonals) * size + columns, entries.values, (2 * width + 1) * size)
        by_node = loads.reshape(modes, -1, loads.shape[1]).swapaxes(0, 1).reshape(loads.shape)
        return solve_banded((width, width), band.reshape(-1, size), by_node, check_finite=False)[places]
    except (RuntimeError, np.linalg.LinAlgError):
        raise SolverError("the finite-difference solver met an equation that has no single solution") from None


class LevelSolver:
    """By banded or sparse LU; or if it `iterates`, by BiCGSTAB for as long as that converges.

    `loops` marks the nodes from which the last policy takes options without end.
    """

    def __init__(self, iterates: bool) -> None:
        self._iterates = iterates
        self.loops: Mask | None = None

    @staticmethod
    def _entries(waiting: Waiting, scale: Array, options: list[Option], choice: Indices) -> Entries:
        nodes = np.arange(len(choice))
        parts = [(nodes, nodes, scale * waiting.diagonal + (choice >= 0))]
        for step, weights in waiting.neighbours.items():
            parts.append((nodes, nodes + step, -scale * weights))
        for number, one in enumerate(options):
            own = np.flatnonzero(choice == number)
            parts.append((np.tile(own, len(one.columns)), one.columns[:, own].ravel(), -one.weights[:, own].ravel()))
        if (jumps := waiting.jumps) is not None:
            rows = nodes.repeat(np.diff(jumps.indptr))
            parts.append((rows, jumps.indices, -scale[rows] * jumps.data))
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        used = values != 0
        return Entries(rows[used], columns[used], values[used])

    @staticmethod
    def _factorised(waiting: Waiting, scale: Array) -> LinearOperator:
        """The preconditioner: a tridiagonal solve along each axis in turn, as ADI takes."""
        size, shape = len(scale), waiting.shape
        ones, floor = np.ones(size), np.full(size, NO_OBSTACLE)
        lines = []
        for axis in range(1, len(shape)):
            order = np.arange(size).reshape(shape).swapaxes(axis, -1).ravel()
            step = int(np.prod(shape[axis + 1 :]))
            lines.append((order, (scale * waiting.neighbours[-step])[order], (scale * waiting.neighbours[step])[order]))

        def solve(load: Array) -> Array:
            load, found = load.copy(), np.empty(size)
            for order, lower, upper in lines:
                solve_level(lower, upper, ones, load[order], floor, found, np.zeros(size, dtype=bool))
                load[order] = found
            return load

        return LinearOperator((size, size), solve, dtype=float)

    def _iterated(self, waiting: Waiting, scale: Array, entries: Entries, load: Array, guess: Array) -> Array | None:
        """None if it does not converge. Each node's residual counts by the size of its own value."""
        matrix, inverse = entries.matrix(len(load)).tocsr(), self._factorised(waiting, scale)
        size = np.abs(guess) + np.median(np.abs(guess)) + 1e-100
        scaled = LinearOperator(matrix.shape, lambda one: matrix @ (one * size) / size, dtype=float)
        helper = LinearOperator(matrix.shape, lambda one: inverse @ (one * size) / size, dtype=float)
        residual = (load - matrix @ guess) / size
        change, failed = bicgstab(scaled, residual, rtol=KRYLOV_TOLERANCE, atol=1e-10, maxiter=KRYLOV_STEPS, M=helper)
        return None if failed else guess + change * size

    def solve(self, waiting: Waiting, options: list[Option], choice: Indices, guess: Array) -> Array:
        """The value of the policy that `choice` gives."""
        acts, diagonal = choice >= 0, waiting.diagonal
        scale = np.where(acts, PENALTY / diagonal, 1 / (waiting.leak if self._iterates else diagonal))
        load = scale * waiting.load
        for number, one in enumerate(options):
            load += np.where(choice == number, one.paid, 0.0)
        entries = self._entries(waiting, scale, options, choice)
        if self._iterates and (found := self._iterated(waiting, scale, entries, load, guess)) is not None:
            return found
        self._iterates = False
        values, options_taken = _solved(entries, np.column_stack([load, acts]), waiting.shape[0]).T
        if any(len(one.columns) for one in options):
            self.loops = acts & (options_taken * PENALTY > 1e-2)
            if self.loops.any():
                self.loops &= np.bincount(entries.rows, entries.values) < 10 * PENALTY
        return values.copy()
