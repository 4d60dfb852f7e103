"""One implicit level of a quasi-variational inequality, on a stack of grids that transitions connect.

At each node the value is that of waiting, or of the best option, such as stopping or an impulse. Howard's policy
iteration alternates between choosing and a sparse linear solve (Azimzadeh and Forsyth, SIAM Journal on Numerical
Analysis 54, 2016). A node that takes an option keeps the share `PENALTY` of its waiting equation, so that a loop of
options never makes the matrix singular.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, bicgstab, splu

from fbr_core.basics.arrays import Array, Indices, Mask
from fbr_core.basics.errors import SolverError
from fbr_core.grids.complementarity import NO_OBSTACLE, solve_level

PENALTY = 1e-10
# A node changes its choice only for a gain of this share of its value.
ROUNDING = 1e-13
KRYLOV_STEPS, KRYLOV_TOLERANCE = 60, 1e-4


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


class LevelSolver:
    """By sparse LU; or if it `iterates`, by BiCGSTAB for as long as that converges.

    `loops` marks the nodes from which the last policy takes options without end.
    """

    def __init__(self, iterates: bool) -> None:
        self._iterates = iterates
        self.loops: Mask | None = None

    @staticmethod
    def _matrix(waiting: Waiting, scale: Array, options: list[Option], choice: Indices) -> sparse.csr_array:
        size = len(choice)
        nodes = np.arange(size)
        entries = [(nodes, nodes, scale * waiting.diagonal + (choice >= 0))]
        entries += [(nodes, (nodes + step) % size, -scale * weights) for step, weights in waiting.neighbours.items()]
        for number, one in enumerate(options):
            own = np.flatnonzero(choice == number)
            entries.append((np.tile(own, len(one.columns)), one.columns[:, own].ravel(), -one.weights[:, own].ravel()))
        rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
        used = values != 0
        matrix = sparse.csr_array((values[used], (rows[used], columns[used])), shape=(size, size))
        return matrix if waiting.jumps is None else matrix - waiting.jumps.multiply(scale[:, None])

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

    def solve(self, waiting: Waiting, options: list[Option], choice: Indices, guess: Array) -> Array:
        """The value of the policy that `choice` gives."""
        scale = np.where(
            choice >= 0, PENALTY / waiting.diagonal, 1 / (waiting.leak if self._iterates else waiting.diagonal)
        )
        load = scale * waiting.load
        for number, one in enumerate(options):
            load += np.where(choice == number, one.paid, 0.0)
        matrix = self._matrix(waiting, scale, options, choice)
        if self._iterates:
            # Each node's residual counts by the size of its own value.
            size = np.abs(guess) + np.median(np.abs(guess)) + 1e-100
            inverse = self._factorised(waiting, scale)
            scaled = LinearOperator(matrix.shape, lambda one: matrix @ (one * size) / size, dtype=float)
            helper = LinearOperator(matrix.shape, lambda one: inverse @ (one * size) / size, dtype=float)
            residual = (load - matrix @ guess) / size
            change, failed = bicgstab(
                scaled, residual, rtol=KRYLOV_TOLERANCE, atol=1e-10, maxiter=KRYLOV_STEPS, M=helper
            )
            if not failed:
                return guess + change * size
            self._iterates = False
        try:
            factors = splu(sparse.csc_array(matrix), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
        except RuntimeError:
            raise SolverError("the finite-difference solver met an equation that has no single solution") from None
        if any(len(one.columns) for one in options):
            taken = factors.solve((choice >= 0).astype(float))
            self.loops = (choice >= 0) & (taken * PENALTY > 1e-2) & (matrix @ np.ones(len(choice)) < 10 * PENALTY)
        return factors.solve(load)
