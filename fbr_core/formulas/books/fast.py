"""The fast path of a book: ever finer grids in the lanes, until Richardson's estimate meets the tolerance."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from fbr_core.basics.arrays import Array, Indices, Mask, chunks
from fbr_core.basics.cgroups import usable_cores
from fbr_core.basics.errors import SolverError
from fbr_core.formulas.books.block import Block
from fbr_core.formulas.books.calendars import Calendars, Group
from fbr_core.formulas.books.domains import Domains, find_domains
from fbr_core.formulas.books.lifted import STATE, LiftedProblem, at
from fbr_core.formulas.fd.adaptive import TINY
from fbr_core.formulas.language.tree import Node
from fbr_core.grids.lane_levels import Read
from fbr_core.grids.lanes import LANES
from fbr_core.grids.richardson import error_of_many, extrapolated

# The coarsest grid has so many cells, and each later one twice the cells and the steps of the last.
CELLS, FINEST = 22, 7
# Below this tolerance, the coarsest grid is left out.
ROUGH = 3e-3
# A block has at most so many nodes in all; and with curves of time, so many nodes and steps.
BLOCK_NODES, BLOCK_CELLS = 2**15, 2**21
# A derivative in a constant is refined until it is within this share of itself, or within the tolerance of the value.
GREEK_TOLERANCE = 1e-3
# A boundary is reported within so many deviations of the start.
BOUNDARY_WITHIN = 4.0


class LaneAnswers(NamedTuple):
    """For the problem that maximises. `values` is [variants, cases], and `boundaries` [2, cases].

    `error` is a share of the value, and is infinite for a case that the lanes did not take.
    """

    values: Array
    slope: Array
    curvature: Array
    time_slope: Array
    payoff: Array
    stop: Mask
    boundaries: Array
    error: Array


class LaneSolver:
    """`cases` is [rows, variants, cases]. The first variant is the case itself.

    Each later pair has one constant moved down and up by the `bump`, and is refined until its difference settles.
    """

    def __init__(self, lifted: LiftedProblem, cases: Array, bump: float) -> None:
        self._lifted, self._bump = lifted, bump
        self._chart = lifted.bounds.charts.row(0)
        _, self._variants, self._count = cases.shape
        self._cases = cases.reshape(len(cases), -1)
        last = self._now(lifted.last_date, self._cases)
        valid = np.flatnonzero((last >= 1e-6) & (last <= 1e6) & np.isfinite(self._cases).all(axis=0))
        self._groups: list[tuple[Group, Domains]] = []
        self._usable, self._is_free = np.zeros((2, len(last)), dtype=bool)
        self._beyond, self._deviation = np.zeros((2, len(last)))
        for group in Calendars(lifted).groups(self._cases[:, valid], last[valid]) if len(valid) else ():
            rows = valid[group.cases]
            domains = find_domains(lifted, self._cases[:, rows], group)
            self._groups.append((group._replace(cases=rows), domains))
            self._usable[rows], self._is_free[rows] = domains.usable, group.periods[0].free
            self._beyond[rows], self._deviation[rows] = domains.beyond, domains.deviation

    def _now(self, node: Node, cases: Array, shift: Array | float = 0.0) -> Array:
        states = cases[STATE] + shift
        return at(node, 0.0, states, cases) + np.zeros(states.shape)

    def _grid(self, fineness: int, active: Mask) -> Array:
        """[`Read`, variants, cases], which is NaN where they are not `active`."""
        found, cells = np.full((len(Read), self._cases.shape[1]), np.nan), CELLS << fineness
        wanted, is_timed = active.ravel(), any(one.timed for one in self._lifted.running)
        most = 4 * BLOCK_CELLS // cells**2 if is_timed else max(BLOCK_NODES // cells // LANES, 1) * LANES

        def solve(job: tuple[Group, Domains, Indices]) -> None:
            group, domains, members = job
            rows, own = group.cases[members], domains.of(members)
            with np.errstate(all="ignore"), suppress(SolverError):
                nodes = own.nodes(self._chart, cells)
                block = Block(self._lifted, self._cases[:, rows], nodes, own.held, group.cuts[:, members])
                found[:, rows] = block.solve(group.periods, 1 << fineness)

        jobs = []
        for group, domains in self._groups:
            members = np.flatnonzero(wanted[group.cases])
            # The lanes of a block sweep in one direction, so those that stop on the same side go together.
            members = members[np.argsort(self._rises(group.cases[members]), kind="stable")]
            jobs += [(group, domains, members[part]) for part in chunks(len(members), max(most, 1))]
        if len(jobs) > 1 and (cores := usable_cores()) > 1:
            with ThreadPoolExecutor(cores) as pool:
                list(pool.map(solve, jobs))
        else:
            for job in jobs:
                solve(job)
        return found.reshape(len(Read), self._variants, self._count)

    def _spread(self, rows: Indices | slice, deviations: float) -> Array:
        """[2, cases]: how far the state moves to lie so many deviations below and above its start."""
        start = self._cases[STATE, rows]
        moves = np.array([[-deviations], [deviations]]) * self._deviation[rows]
        return np.clip(self._chart.state(self._chart.place(start) + moves), *self._lifted.bounds.inner[:, 0, 0]) - start

    def _rises(self, rows: Indices) -> Mask:
        if self._lifted.payoff is None or len(rows) < 2:
            return np.zeros(len(rows), dtype=bool)
        below, above = self._now(self._lifted.payoff, self._cases[:, rows], self._spread(rows, 9.0))
        return above > below

    def _least_size(self) -> Array:
        """A value below this is measured against it: a share of what is paid close by, as on the adaptive grid."""
        own = slice(self._count)
        close, far = (
            np.abs(self._now(self._lifted.terminal, self._cases[:, own], self._spread(own, deviations))).max(axis=0)
            for deviations in (2.0, 5.0)
        )
        return TINY * np.fmax(np.maximum(close, 1e-6 * far), 0.0) + 1e-300

    def _values(self, grid: Array, payoffs: Array) -> Array:
        return np.where(grid[Read.STOP] == 1, payoffs, grid[Read.VALUE])

    def _errors(self, grids: list[Array], payoffs: Array, least: Array, tolerance: float) -> tuple[Array, Mask]:
        """Of each case's value as a share, and which of its derivatives have settled."""
        values = [self._values(one, payoffs) for one in grids]
        error, converging = error_of_many([one[0] for one in values])
        size = np.maximum(np.abs(values[-1][0]), least)
        error = np.where(converging, error, 4 * error) + grids[-1][Read.DOUBT, 0] + self._beyond[: self._count]
        changes = [one[2::2] - one[1::2] for one in values]
        allowed = np.maximum(GREEK_TOLERANCE * np.abs(changes[-1]), 2 * self._bump * tolerance * size)
        settled = error_of_many(changes).error <= allowed
        return np.nan_to_num(error / size, nan=np.inf), settled

    def answers(self, tolerance: float) -> LaneAnswers:
        lifted, shape = self._lifted, (self._variants, self._count)
        payoffs = self._now(lifted.payoff, self._cases).reshape(shape) if lifted.payoff else np.full(shape, np.nan)
        usable, least = self._usable.reshape(shape).all(axis=0), self._least_size()
        active = np.tile(usable, (self._variants, 1))
        first = int(tolerance < ROUGH)
        grids = [self._grid(fineness, active) for fineness in (first, first + 1)]
        found, error = np.full(grids[0].shape, np.nan), np.full(self._count, np.inf)
        for fineness in range(first + 2, FINEST + 1):
            grids = [*grids[-3:], self._grid(fineness, active)]
            own, settled = self._errors(grids, payoffs, least, tolerance)
            coarse, fine = (one.copy() for one in grids[-2:])
            coarse[Read.VALUE], fine[Read.VALUE] = self._values(coarse, payoffs), self._values(fine, payoffs)
            smooth, agree = slice(Read.STOP), coarse[Read.STOP] == fine[Read.STOP]
            fine[smooth] = np.where(agree, extrapolated(coarse[smooth], fine[smooth]), fine[smooth])
            found[:, active], error[active[0]] = fine[:, active], own[active[0]]
            # Refining cannot mend what lies beyond the ends, nor an error that is far above the tolerance.
            is_hopeful = (own < tolerance * 16.0 ** (FINEST + 1 - fineness)) & (
                self._beyond[: self._count] < tolerance * np.maximum(np.abs(fine[Read.VALUE, 0]), least)
            )
            active[1:] &= ~settled.repeat(2, axis=0) & is_hopeful
            active[0] &= ((own > tolerance) & is_hopeful) | active[1:].any(axis=0)
            if not active.any():
                break
        return self._finished(found, payoffs[0], error)

    def _finished(self, found: Array, payoff: Array, error: Array) -> LaneAnswers:
        """The time slope is from the equation. Where one stops, all derivatives are the payoff's."""
        lifted, cases = self._lifted, self._cases[:, : self._count]
        value, slope, curvature, stop = found[: Read.DOUBT, 0]
        is_below = self._is_free[: self._count] & (value < payoff)
        value[is_below], stop[is_below] = payoff[is_below], payoff[is_below] != 0
        drift, volatility, rate, reward = (self._now(one, cases) for one in (*lifted.coefficients, lifted.reward))
        time_slope = rate * value - reward - drift * slope - volatility**2 / 2 * curvature
        if lifted.payoff and (stop == 1).any():
            time_slope = np.where(stop == 1, 0.0, time_slope)
            step = self._spread(slice(self._count), 1e-3)[1]
            below, above = self._now(lifted.payoff, cases, np.array([-step, step]))
            bend = below - 2 * payoff + above
            slope = np.where(stop == 1, (above - below) / (2 * step), slope)
            curvature = np.where(stop == 1, bend * (np.abs(bend) > 1e-13 * np.abs(cases[STATE])) / step**2, curvature)
            error = np.where((stop == 1) & lifted.payoff.timed, np.inf, error)
        boundaries = found[Read.BOUNDARY :, 0]
        low, high = cases[STATE] + self._spread(slice(self._count), BOUNDARY_WITHIN)
        boundaries = np.sort(np.where((boundaries > low) & (boundaries < high), boundaries, np.nan), axis=0)
        return LaneAnswers(found[Read.VALUE], slope, curvature, time_slope, payoff, stop == 1, boundaries, error)
