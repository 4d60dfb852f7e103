"""One grid, solved backwards through the stages. What happens on a date is done here, and no stepper knows of it."""

import math
from abc import ABC, abstractmethod
from collections import OrderedDict
from functools import partial
from typing import ClassVar

import numpy as np

from fbr_core.basics.arrays import Array, Indices, Mask
from fbr_core.basics.errors import InputError, SolverError
from fbr_core.basics.progress import report
from fbr_core.formulas.control.amounts import Values
from fbr_core.formulas.control.date_rule import STOP, DateRule
from fbr_core.formulas.control.terms import Derivatives
from fbr_core.formulas.fd.equation import Equation
from fbr_core.formulas.fd.history import History, Levels
from fbr_core.formulas.fd.mesh import GridLayout, Mesh
from fbr_core.formulas.language.tree import evaluate
from fbr_core.formulas.model.timeline import Stage
from fbr_core.grids.complementarity import require_grid_memory, time_levels

# So many numbers are kept of the values on the dates, and as many of the stages' histories. The rest is solved again.
KEPT_NUMBERS = 2**23
# With two states, at most so many levels of a stage are kept.
PLANE_LEVELS = 48
# With two states, a cubic in time reads so many levels.
READ_LEVELS = 4
# The first stage has at least this share of a lone stage's steps, since nothing later smooths its error away.
FIRST_SHARE = 0.15


class BackwardSolver(ABC):
    """A lone stage has `steps` times `split` steps. `boundaries` has the free boundaries that one state met last."""

    # With the usual settings: the steps of a lone stage, and of the shortest.
    usual_steps: ClassVar[int]
    least_steps: ClassVar[int]
    # The power of the spacing with which its error falls.
    order: ClassVar[int] = 2

    def __init__(self, layout: GridLayout, nodes: list[Array], steps: float, split: int = 1) -> None:
        self.layout = layout
        self.nodes = nodes
        self.system = layout.scheme.system
        self.coordinates = layout.coordinates
        self.boundaries = np.empty(0)
        self._steps = steps
        self._split = split
        self._starts = np.array([stage.start for stage in layout.stages])
        size = self.system.discrete.modes * math.prod(map(len, nodes))
        self._stride = math.ceil(len(self._starts) * size / KEPT_NUMBERS)
        require_grid_memory(size * (min(self._stride, len(self._starts)) + self._numbers_for_each_node(size)))
        self.mesh = Mesh(layout, nodes)
        # The quadrature over draws is refined with the nodes.
        self._fineness = max(len(nodes[0]) / 250, 1.0) if len(nodes) == 1 else max(split, 1.0)
        self.equation = Equation(self.mesh, min(self._fineness, 8.0))
        self._entries = {len(self._starts) - 1: self._last_level()}
        self._histories: OrderedDict[int, History] = OrderedDict()
        self._on_dates: dict[int, History] = {}
        self.history(0)

    def _numbers_for_each_node(self, size: int) -> float:
        """About how many the longest stage takes while it is solved."""
        return 60 + 3 * min(self._most_levels(size), self._steps * self._split)

    def _most_levels(self, size: int) -> int:
        """Of one stage, that are kept."""
        if len(self.nodes) > 1:
            return (
                PLANE_LEVELS
                if not self.system.discrete
                else max(PLANE_LEVELS // self.system.discrete.modes, 3 * self._split)
            )
        return max(KEPT_NUMBERS // size, 3 * self._split) if self.system.discrete else 10**6

    @abstractmethod
    def _march(self, stage: Stage, level: Array, left: Array, stride: int) -> Levels:
        """From the level at the stage's end through the times `left`, of which it returns every `stride`-th."""

    def step_count(self, stage: Stage) -> int:
        """Each stage starts afresh with short steps, so a short one needs more than its share."""
        length, begin = stage.end - stage.start, self._starts[0]
        share = max(length / (self.system.T - begin), FIRST_SHARE**2 * length / (stage.end - begin))
        least = max(self.least_steps, stage.least_steps) * self._steps / self.usual_steps
        return max(round(self._steps * share**0.5), round(least), 3) * self._split

    def _levels(self, stage: Stage) -> tuple[Array, int]:
        """The times left at its levels, and the stride of those that are kept."""
        count, most = self.step_count(stage) // self._split, self._most_levels(self.mesh.size)
        each = -(-count // most)
        kept, stride = round(count / each), each * self._split
        while 2 * kept <= most and stride % 2 == 0:
            kept, stride = 2 * kept, stride // 2
        return time_levels(stage.end - stage.start, kept * stride), stride

    def times(self, stage: Stage, left: Array) -> Array:
        return self.system.before_the_end(stage.inside(stage.end - left))

    def _before_a_date(self, date: float, after: Values, base: Array | None = None) -> Array:
        scheme = self.layout.scheme
        rule = DateRule(scheme.outcomes, scheme.timeline, date, after, self.nodes, min(self._fineness, 8.0))

        def value(states: Array) -> Array:
            return rule.value(np.full(states.shape[1], date), states)

        with np.errstate(all="ignore"):
            level = self.mesh.with_kinks_averaged(value, date, base)
        if not np.isfinite(level).all():
            self.system.require_finite(date, self.mesh.states(date))
            when = "at T" if date == self.system.T else f"at t = {date:g}"
            raise InputError(
                f"what one gets {when} is not finite everywhere that the states can go, so the value may be infinite"
            )
        return level

    def _last_level(self) -> Array:
        return self._before_a_date(self.system.T, partial(evaluate, self.system.terminal))

    def _before(self, stage: Stage, level: Array) -> Array:
        """From the level at a stage's start to that at the end of the one before."""
        date, timeline = stage.start, self.layout.scheme.timeline
        may_stop = bool(timeline.may_stop(date))
        if not (date in timeline.events or date in timeline.actions or (may_stop and not stage.free)):
            return level
        if may_stop and len(self.nodes) == 1:
            payoff = self.equation.obstacle(date)
            self._note_boundaries((payoff > level) & (payoff != 0))
        moves = self.system.transitions.any_moves_continuously(
            timeline.events.get(date, ()), timeline.actions.get(date, ())
        )
        is_watched = self.system.has_steps and not moves
        return self._before_a_date(date, partial(self.mesh.interpolate, level), level if is_watched else None)

    def _note_boundaries(self, choices: Mask) -> None:
        if choices.any():
            self.boundaries = self.nodes[0][1:][np.diff(choices.reshape(self.mesh.shape), axis=1).any(axis=0)]

    def _enter(self, stage: Stage, level: Array, wants_history: bool) -> Levels:
        time = float(stage.inside(np.array(stage.end)))
        report(f"a grid of {self.mesh.size:,} nodes, at time {stage.end:.4g}")
        if has_barriers := bool(self.system.transitions.barriers):
            held = self.equation.barriers(time)
            landing = held.paid if held.matrix is None else held.paid + held.matrix @ level
            level = np.where(held.rate > 0, landing / np.maximum(held.rate, 1.0), level)
        # The payoff may jump at the stage's end, and one can stop an instant before that.
        if stage.free and (has_barriers or (self.system.payoff.timed and stage.end < self.system.T)):
            level = np.maximum(level, self.equation.obstacle(time))
        left, stride = self._levels(stage)
        found = self._march(stage, level, left, stride if wants_history else len(left) - 1)
        if not np.isfinite(found.values[:, -1]).all():
            raise SolverError("the finite-difference solver did not settle on finite values")
        if len(self.nodes) == 1:
            self._note_boundaries(found.choices[:, -1] >= STOP)
        return found

    def history(self, number: int) -> History:
        """Of the stage with this number."""
        if number not in self._histories:
            later = min(known for known in self._entries if known >= number)
            level, again = self._entries[later], bool(self._histories)
            if again:  # Those between two kept dates stay only until the next are needed.
                self._entries = {key: one for key, one in self._entries.items() if self._is_kept(key)}
            for index in range(later, number, -1):
                stage = self.layout.stages[index]
                level = self._before(stage, self._enter(stage, level, False).values[:, -1].ravel())
                if again or self._is_kept(index - 1):
                    self._entries[index - 1] = level
            found = History(self.mesh, self._enter(self.layout.stages[number], level, True))
            while (
                len(self._histories) > 1
                and sum(one.levels.values.size for one in self._histories.values()) > KEPT_NUMBERS
            ):
                self._histories.popitem(last=False)
            self._histories[number] = found
        self._histories.move_to_end(number)
        return self._histories[number]

    def _history_for(self, number: int, time: Array) -> History:
        """With two states, few whole stages fit in memory. So the levels that a date needs are kept by themselves."""
        all_dates_fit = READ_LEVELS * len(self._starts) * self.mesh.size <= KEPT_NUMBERS
        if len(self.nodes) == 1 or not all_dates_fit or (time != self._starts[number]).any():
            return self.history(number)
        if number not in self._on_dates:
            self._on_dates[number] = self.history(number).last_levels(READ_LEVELS)
        return self._on_dates[number]

    def _is_kept(self, number: int) -> bool:
        return (len(self._starts) - 1 - number) % self._stride == 0

    def _left(self, stage: Stage, time: Array) -> Array:
        return np.ones(len(time)) if self.system.perpetual else np.clip(stage.end - time, 0, stage.end - stage.start)

    def read(self, time: Array, states: Array) -> tuple[Derivatives, Indices]:
        """Along the axes, with the choice. Beyond the nodes, the value goes on in a straight line."""
        axes, count = len(self.nodes), len(states)
        points, modes = self.coordinates.points(time, states)[:axes], self.system.discrete.mode(states)
        inside = np.array([np.clip(row, own[0], own[-1]) for row, own in zip(points, self.nodes, strict=True)])
        numbers = np.maximum(np.searchsorted(self._starts, time, side="right") - 1, 0)
        rows = np.empty((2 + axes + axes**2, len(time)))
        for number in np.unique(numbers).tolist():
            here = numbers == number
            left = self._left(self.layout.stages[number], time[here])
            rows[:, here] = self._history_for(number, time[here]).read(modes[here], left, inside[:, here])
        slopes, hessian = np.zeros(states.shape), np.zeros((count, *states.shape))
        slopes[:axes] = rows[1 : 1 + axes]
        hessian[:axes, :axes] = rows[1 + axes : -1].reshape(axes, axes, -1)
        value = rows[0] + np.sum(slopes[:axes] * (points - inside), axis=0)
        return Derivatives(value, slopes, hessian), rows[-1].astype(np.intp)

    def lone_points(self, time: float, mode: int) -> tuple[Array, Indices]:
        """With one state: the places along the axis of the regions that are one point wide, and the choice at each."""
        number = max(int(np.searchsorted(self._starts, time, side="right")) - 1, 0)
        history, left = self.history(number), self._left(self.layout.stages[number], np.array([time]))
        table = history.table(mode)
        level = int(np.abs(table.levels - left).argmin())
        edges, acts = table.edges_at(level), table.stopped[level]
        ends = table.nodes[[0, -1]][acts[[0, -1]] & ~acts[[1, -2]]]
        mirrors = [one.trigger[1:3] for one in self.system.transitions.barriers if one.trigger.reflect]
        places = np.concatenate([edges[1:][np.diff(edges) == 0], np.intersect1d(ends, mirrors)])
        return places, history.nearest_choice(mode, left.repeat(len(places)), places[None])
