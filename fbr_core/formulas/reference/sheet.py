"""One grid, solved backwards through the stages. What happens on a date is done here, and no stepper knows of it."""

import math
from abc import ABC, abstractmethod
from collections import OrderedDict
from dataclasses import dataclass
from typing import ClassVar, Generic, TypeVar

import numpy as np

from fbr_core.basics.arrays import Array, Mask
from fbr_core.basics.errors import InputError
from fbr_core.formulas.language.tree import evaluate
from fbr_core.formulas.problems.motion import Motion
from fbr_core.formulas.problems.timeline import Stage
from fbr_core.formulas.reference.axes import Axis, cell_means
from fbr_core.formulas.reference.coordinates import Coordinates, Derivatives
from fbr_core.grids.complementarity import require_grid_memory
from fbr_core.grids.line import larger_of
from fbr_core.grids.tricubic import interpolate

Table = TypeVar("Table")
# So many numbers are kept of the values on the dates, and as many of the stages' tables. The rest is solved again.
KEPT_NUMBERS = 2**23


@dataclass(frozen=True)
class Layout:
    """What all the grids on one domain share. `leading` is the axis along which the decision to stop changes most."""

    motion: Motion
    coordinates: Coordinates
    stages: list[Stage]
    axes: list[Axis]
    leading: int = 0


class Sheet(ABC, Generic[Table]):
    """A level is an array with an axis for each of `nodes`. A lone stage has `steps` times `split` steps."""

    # With the usual settings: the steps of a lone stage, and of the shortest.
    usual_steps: ClassVar[int]
    least_steps: ClassVar[int]

    def __init__(self, layout: Layout, nodes: list[Array], steps: float, split: int = 1) -> None:
        self.layout = layout
        self.nodes = nodes
        self.system = layout.motion.system
        self.coordinates = layout.coordinates
        self.points = np.reshape(np.meshgrid(*nodes, indexing="ij"), (len(nodes), -1))
        self.shape = tuple(map(len, nodes))
        # Whether each end of each axis is a barrier.
        self.barred = [
            axis.barred & (own[[0, -1]] == barriers)
            for axis, own, barriers in zip(layout.axes, nodes, self.system.barriers.T, strict=True)
        ]
        self.boundaries = np.empty(0)
        self._steps, self._split = steps, split
        self._starts = np.array([stage.start for stage in layout.stages])
        self._stride = math.ceil(len(self._starts) * self.points.shape[1] / KEPT_NUMBERS)
        self._entries: dict[int, Array] = {}
        self._tables: OrderedDict[int, Table] = OrderedDict()
        self._paid: dict[tuple[str, ...], Array] = {}
        require_grid_memory(self.points.shape[1] * (self._stride + self._numbers_for_each_node()))
        self._entries[len(self._starts) - 1] = self._last_level()
        self.table(0)

    @abstractmethod
    def _numbers_for_each_node(self) -> float:
        """About how many the longest stage takes while it is solved."""

    @abstractmethod
    def _march(self, stage: Stage, level: Array, wants_table: bool) -> tuple[Array, Table | None]:
        """From the level at the stage's end to that at its start."""

    @abstractmethod
    def _table_size(self, table: Table) -> int: ...

    @abstractmethod
    def _read(self, table: Table, left: Array, points: Array) -> Array:
        """Rows for the value, the slopes, the Hessian, and a number that is positive where one waits."""

    def step_count(self, stage: Stage) -> int:
        """Each stage starts afresh with short steps, so a short one needs more than its share."""
        share = (stage.end - stage.start) / (self.system.T - self._starts[0])
        least = max(self.least_steps, stage.least_steps) * self._steps / self.usual_steps
        return max(round(self._steps * share**0.5), round(least), 2) * self._split

    def _hold_barriers(self, time: float, level: Array) -> Array:
        """A barrier's nodes get what it pays."""
        if not np.any(self.barred):
            return level
        touched, paid = self.system.contract.at_barriers(time, self.coordinates.states(time, self.points))
        return np.where(touched.reshape(self.shape), paid.reshape(self.shape), level)

    def _last_level(self) -> Array:
        """The value at T, which needs no grid, as a mean over each cell."""
        system, timeline, last = self.system, self.layout.motion.timeline, self.system.T

        def value(points: Array) -> Array:
            states = self.coordinates.states(last, points)
            moved, paid, alive = system.contract.jump(timeline.events.get(last, ()), last, states)
            waiting = paid + np.where(
                alive, evaluate(system.contract.terminal, last, self.layout.motion.bounds.inside(moved)), 0.0
            )
            return np.maximum(waiting, evaluate(system.payoff, last, states)) if timeline.may_stop(last) else waiting

        level = cell_means(value, self.nodes)
        if not np.isfinite(level).all():
            system.require_finite(last, self.coordinates.states(last, self.points))
            raise InputError(
                "what one gets at T is not finite everywhere that the states can go, so the value may be infinite"
            )
        return level

    def _pay_of_events(self, stage: Stage, paid: Array) -> Array:
        """As a mean over each cell, if it has a kink or a jump."""
        events, time = stage.events, stage.start
        if not any(event.pay.kinked for event in events):
            return paid
        names = tuple(event.name for event in events)
        timed = any(node.timed for event in events for node in (event.pay, *(new for _, new in event.sets)))
        if timed or self.coordinates.moves or names not in self._paid:

            def pay(points: Array) -> Array:
                return self.system.contract.jump(events, time, self.coordinates.states(time, points)).paid

            self._paid[names] = cell_means(pay, self.nodes).ravel()
        return self._paid[names]

    def _before_events(self, stage: Stage, level: Array) -> Array:
        time, coordinates = stage.start, self.coordinates
        moved, paid, alive = self.system.contract.jump(stage.events, time, coordinates.states(time, self.points))
        later = level.ravel()
        if any(event.sets for event in stage.events):
            points = coordinates.points(time, self.layout.motion.bounds.inside(moved))
            columns, across = (self.nodes[1], points[1]) if len(points) > 1 else (np.zeros(1), points[0])
            later = interpolate(self.nodes[0], columns, level.reshape(self.shape[0], -1), points[0], across)
        return (self._pay_of_events(stage, paid) + np.where(alive, later, 0.0)).reshape(self.shape)

    def _with_the_choice(self, time: float, level: Array) -> Array:
        payoff = self.coordinates.field(self.system.payoff, time, self.points).reshape(self.shape)
        leading = self.layout.leading
        waiting, stopping = (
            np.ascontiguousarray(np.moveaxis(one, leading, 0).reshape(self.shape[leading], -1))
            for one in (level, payoff)
        )
        if len(self.nodes) == 1:
            stops = (stopping[:, 0] > waiting[:, 0]) & (stopping[:, 0] != 0)
            self.boundaries = self.nodes[0][1:][stops[1:] != stops[:-1]] if stops.any() else self.boundaries
        larger = larger_of(self.nodes[leading], waiting, stopping)
        return (larger.T if leading else larger).reshape(self.shape)

    def _before(self, stage: Stage, level: Array) -> Array:
        """From the level at a stage's start to that at the end of the one before. Backwards, the events come first."""
        level = self._before_events(stage, level) if stage.events else level
        if stage.may_stop_at_start and (stage.events or not stage.free):
            level = self._with_the_choice(stage.start, level)
        return level

    def table(self, number: int) -> Table:
        if number not in self._tables:
            later = min(known for known in self._entries if known >= number) if number not in self._entries else number
            level = self._entries[later]
            again = bool(self._tables)
            if again:  # Those between two kept dates stay only until the next are needed.
                self._entries = {key: one for key, one in self._entries.items() if self._is_kept(key)}
            for index in range(later, number, -1):
                stage = self.layout.stages[index]
                level = self._before(stage, self._enter(stage, level, False)[0])
                if again or self._is_kept(index - 1):
                    self._entries[index - 1] = level
            table = self._enter(self.layout.stages[number], level, True)[1]
            assert table is not None
            while len(self._tables) > 1 and sum(map(self._table_size, self._tables.values())) > KEPT_NUMBERS:
                self._tables.popitem(last=False)
            self._tables[number] = table
        self._tables.move_to_end(number)
        return self._tables[number]

    def _is_kept(self, number: int) -> bool:
        return (len(self._starts) - 1 - number) % self._stride == 0

    def _enter(self, stage: Stage, level: Array, wants_table: bool) -> tuple[Array, Table | None]:
        time = float(stage.inside(np.array(stage.end)))
        level = self._hold_barriers(time, level)
        # The payoff may jump at the stage's end, and one can stop an instant before that.
        if stage.free and (np.any(self.barred) or (self.system.payoff.timed and stage.end < self.system.T)):
            level = np.maximum(level, self.coordinates.field(self.system.payoff, time, self.points).reshape(self.shape))
        return self._march(stage, level, wants_table)

    def read(self, time: Array, states: Array) -> tuple[Derivatives, Mask]:
        """Along the axes, with where one stops. Beyond the nodes, it answers as at the nearest."""
        count, points = len(self.nodes), self.coordinates.points(time, states)
        inside = np.array([np.clip(row, own[0], own[-1]) for row, own in zip(points, self.nodes, strict=True)])
        numbers = np.maximum(np.searchsorted(self._starts, time, side="right") - 1, 0)
        rows = np.empty((2 + count + count**2, len(time)))
        for number in np.unique(numbers).tolist():
            here, stage = numbers == number, self.layout.stages[number]
            left = np.clip(stage.end - time[here], 0, stage.end - stage.start)
            rows[:, here] = self._read(self.table(number), left, inside[:, here])
        value, slopes = rows[0], rows[1 : 1 + count]
        # An event can send a state beyond the nodes, as a dividend does with a stock that is nearly worthless.
        value = value + np.sum(slopes * (points - inside), axis=0)
        return Derivatives(value, slopes, rows[1 + count : -1].reshape(count, count, -1)), rows[-1] <= 0
