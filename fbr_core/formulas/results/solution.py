"""What a grid and a network share: the value with its slopes and curvatures, and what to do."""

import math
from abc import abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from fbr_core.basics.arrays import Array, Indices, Mask, chunks
from fbr_core.basics.errors import InputError, SolverError
from fbr_core.basics.inputs import as_number, usual_floating_point
from fbr_core.basics.progress import working
from fbr_core.basics.roots import changes
from fbr_core.basics.solution import Solution
from fbr_core.engine.jets import Carry
from fbr_core.formulas.control.amounts import AmountSearch, Values
from fbr_core.formulas.control.date_rule import FIRST_ACTION, STOP, WAIT, DateRule, Decision
from fbr_core.formulas.control.terms import Derivatives
from fbr_core.formulas.language.tree import Node, evaluate
from fbr_core.formulas.model.controls import combinations
from fbr_core.formulas.problem import FormulaProblem
from fbr_core.formulas.results.feedback import Feedback
from fbr_core.formulas.results.points import (
    Reading,
    StatePoints,
    action_names,
    by_name,
    named_state,
    read_query,
    read_times,
    split_rows,
)
from fbr_core.formulas.results.regions import Edge, Region, stretches
from fbr_core.formulas.simulation.envelope import PathEnvelope

QUERY_NUMBERS = 2**16
# Payoffs and values that differ by this share of the payoff's size are equal.
ROUNDING = 1e-7
SCAN_POINTS = 2001
# On a date, about so many ways of taking actions at any time in a row are tried.
WAYS_IN_A_ROW = 64


class FormulaSolution(Feedback, Solution):
    """A solved problem. `problem`, `evaluate`, `boundaries` and `regions` are public; the rest serves the package.

    Inside, values are those of the problem that maximises, and states are [states, points]. A method answers for the
    stages between dates. What happens on a date is added here, the same for all.
    """

    problem: FormulaProblem
    # The step of a difference across an event, as a share of how far the state spreads.
    event_difference = 2e-3
    # Of the quadrature over an event's draws.
    fineness = 8.0

    def __init__(self, problem: FormulaProblem) -> None:
        self.problem = problem
        self.scheme = problem.scheme
        self.system = self.scheme.system

    @property
    def envelope(self) -> PathEnvelope:
        """How far paths go. With controls, a solution may know that better than the problem does."""
        return self.problem.envelope

    @abstractmethod
    def _read(self, time: Array, states: Array) -> Reading:
        """Before T, and just after any date. Where it says to stop, the rest is not used."""

    def _values(self, time: Array, states: Array) -> Array:
        """The value alone, which is the payoff where one stops."""
        found = self._read(time, states)
        return np.where(found.stop, evaluate(self.system.payoff, time, states), found.value)

    def close_values(self, time: Array, states: Array) -> Array:
        """The same for a few points, as accurately as can be."""
        return self._values(time, states)

    @abstractmethod
    def stops_within(self, time: Array, states: Array) -> Mask:
        """Within a stage in which one may stop at any time, wherever a path may have gone."""

    def choices_within(self, time: Array, states: Array) -> Indices:
        """The same for actions at any time too, which only a grid takes."""
        return STOP * self.stops_within(time, states).astype(np.intp)

    @property
    def nodes(self) -> list[Array]:
        """Those of a grid, which guide the search for an action's amounts."""
        return []

    @abstractmethod
    def covering(self, time: Array, states: Array) -> "FormulaSolution":
        """This solution, or one like it that reaches these points. Raises `InputError` if there is none."""

    @abstractmethod
    def window(self, time: float) -> Array:
        """[2, states]: between which values of each state its rule can be relied on."""

    def reliable(self, time: Array, states: Array) -> Mask:
        low, high = self.window(0.0)[..., None]
        return ((states >= low) & (states <= high)).all(axis=0)

    def _formula(self, node: Node, time: Array, states: Array) -> Reading:
        lines = [self.system.jets(time, states, Carry.CURVATURE, one).of(node) for one in np.eye(self.system.count)]
        slopes, curvatures = np.array([one.slope[0] for one in lines]), -np.array([one.pde for one in lines])
        time_slope = -self.system.jets(time, states, Carry.TIME).of(node).pde
        return Reading(lines[0].value.copy(), slopes, curvatures, time_slope, np.full(len(time), WAIT))

    def _after(self, within: Values | None, time: Array, states: Array) -> Array:
        """The value once all of a date has happened."""
        running, value = time < self.system.T, np.empty(len(time))
        value[~running] = evaluate(self.system.terminal, self.system.T, states[:, ~running])
        if running.any():
            value[running] = (within or self._values)(time[running], states[:, running])
        return value

    def date_rule(self, date: float, within: Values | None = None) -> DateRule:
        """`within` stands in for this solution's `_values`."""
        free = self.scheme.timeline.free_actions(date)
        options = sum(len(combinations(one.amounts).T) for one in free if not one.end)
        has_ranges = any(amount.values is None for one in free for amount in one.amounts)
        in_a_row = 1 if has_ranges else max(int(math.log(WAYS_IN_A_ROW, max(options, 1.25))), 1)
        if not self.system.transitions.any_moves_continuously(free):  # No way worth taking visits a mode twice.
            in_a_row = min(in_a_row, self.system.discrete.modes)
        after = partial(self._after, within)
        return DateRule(self.scheme.outcomes, self.scheme.timeline, date, after, self.nodes, self.fineness, in_a_row)

    def _on_busy_dates(self, time: Array) -> Iterator[tuple[float, Mask]]:
        return ((date, time == date) for date in np.unique(time[self.scheme.timeline.is_busy(time)]).tolist())

    def continuation(self, time: Array, states: Array, within: Values | None = None) -> Array:
        """The continuation value: that for whoever has chosen not to stop on this date."""
        quiet, value = ~self.scheme.timeline.is_busy(time), np.empty(len(time))
        value[quiet] = self._after(within, time[quiet], states[:, quiet])
        for date, rows in self._on_busy_dates(time):
            value[rows] = self.date_rule(date, within).continuation(time[rows], states[:, rows])
        return value

    def values(self, time: Array, states: Array, within: Values | None = None) -> Array:
        """As `read`, where the derivatives are not wanted."""
        states, paid, alive, _ = self.scheme.outcomes.at_barriers(time, states)
        value, payoff = self.continuation(time, states, within), evaluate(self.system.payoff, time, states)
        return paid + np.where(
            alive, np.where(self.scheme.timeline.may_stop(time), np.maximum(value, payoff), value), 0.0
        )

    def _decides_by_value(self, time: Array) -> Mask:
        """On these dates, the choice is made by setting the payoff beside the continuation value."""
        timeline = self.scheme.timeline
        return timeline.may_stop(time) & (
            (time < timeline.free_from) | timeline.is_busy(time) | (time == self.system.T)
        )

    def _pays_to_stop(self, time: Array, states: Array, continuation: Array) -> Mask:
        """One does not stop for nothing just because the continuation value is 0 but for rounding."""
        payoff = evaluate(self.system.payoff, time, states)
        rounding = ROUNDING * np.abs(self.scheme.bounds.probe(self.system.payoff)).max()
        return (payoff >= continuation) & ((payoff != 0) | (continuation < -rounding))

    def stops(self, time: Array, states: Array) -> Mask:
        """The rule to follow before T."""
        by_value, stop = self._decides_by_value(time), np.zeros(len(time), dtype=bool)
        if (free := (time >= self.scheme.timeline.free_from) & ~by_value).any():
            stop[free] = self.stops_within(time[free], states[:, free])
        if by_value.any():
            there = time[by_value], states[:, by_value]
            stop[by_value] = self._pays_to_stop(*there, self.continuation(*there))
        return stop

    def _amounts_within(self, time: Array, states: Array, choice: Indices) -> Array:
        """Of the actions that are chosen between dates."""
        actions = self.system.transitions.actions
        amounts = np.full((max((len(one.amounts) for one in actions), default=0), len(time)), np.nan)
        for code, action in enumerate(actions, FIRST_ACTION):
            if action.amounts and (rows := choice == code).any():
                search = AmountSearch(self.scheme.outcomes, action, self._values, self.nodes, must_move=True)
                amounts[: len(action.amounts), rows] = search.best(time[rows], states[:, rows]).amounts
        return amounts

    def decide(self, date: float, states: Array, side: int = 1, with_amounts: bool = True) -> Decision:
        """What is chosen at one time, where no barrier is touched. Only its `choice` and `amounts` are to be used.

        On a date it is the choice of one `side`: 1 for the holder, -1 for the opponent. Between dates it is either's.
        """
        time, timeline = np.full(states.shape[1], date), self.scheme.timeline
        if timeline.is_busy(np.array(date)) or date == self.system.T:
            found = self.date_rule(date).turn(side, time, states)
        else:
            is_free = bool(timeline.free_actions(date)) or date >= timeline.free_from
            choice = self.choices_within(time, states) if is_free and side > 0 else np.full(len(time), WAIT)
            value = self.continuation(time, states) if self._decides_by_value(np.array(date)) else time
            found = Decision(value, choice, self._amounts_within(time, states, choice * with_amounts))
        if side > 0 and self._decides_by_value(np.array(date)):
            found.choice[self._pays_to_stop(time, states, found.value)] = STOP
        return found

    def choices(self, date: float, states: Array, with_amounts: bool = False) -> Decision:
        """The holder's, or where the holder waits, the opponent's."""
        found = self.decide(date, states, 1, with_amounts)
        has_an_opponent = any(one.trigger.side < 0 for one in self.system.transitions.actions)
        if has_an_opponent and (rows := found.choice == WAIT).any():
            _, found.choice[rows], found.amounts[:, rows] = self.decide(date, states[:, rows], -1, with_amounts)
        return found

    def difference_steps(self, states: Array, share: float) -> Array:
        """A share of how far each state spreads."""
        return share * self.envelope.deviation[:, None] / self.scheme.charts.derivatives(states)[0]

    def differences(
        self, function: Callable[[Array], Array], states: Array, steps: Array, walled: bool = True
    ) -> tuple[Array, Array]:
        """The slopes and the curvatures of a function of the states."""
        low, high = (
            np.clip(self.scheme.bounds.ends, *self.system.walls)[..., None]
            if walled
            else self.scheme.bounds.ends[..., None]
        )
        slopes, curvatures, centre = np.zeros_like(states), np.zeros_like(states), function(states)
        for i, step in enumerate(np.minimum(steps, (high - low) / 4)[: self.system.continuous]):
            # Beside a bound, the three points lie to one side.
            middle = np.clip(states[i], low[i] + 1.01 * step, high[i] - 1.01 * step)
            below, on, above = (states.copy() for _ in range(3))
            below[i], on[i], above[i] = middle - step, middle, middle + step
            first, last = function(below), function(above)
            own = centre if np.array_equal(middle, states[i]) else function(on)
            curvatures[i] = (last - 2 * own + first) / step**2
            slopes[i] = (last - first) / (2 * step) + (states[i] - middle) * curvatures[i]
        return slopes, curvatures

    def _across_a_date(self, time: Array, states: Array) -> Reading:
        """The continuation value on a busy date, with its derivatives by differences."""
        rough, steps = self.continuation(time, states), self.difference_steps(states, self.event_difference)
        slopes, curvatures = self.differences(partial(self.continuation, time), states, steps)
        moment = 1e-6 * self.scheme.bounds.span

        def ahead(years: float, now: Array, there: Array) -> Array:
            return self._values(now, there) + years * self._stage_reading(now, there).time_slope

        time_slope = (self.continuation(time, states, partial(ahead, moment)) - rough) / moment
        found = Reading(
            self.continuation(time, states, self.close_values), slopes, curvatures, time_slope, np.full(len(time), WAIT)
        )
        for date, rows in self._on_busy_dates(time) if self.system.transitions.actions else ():
            found.choice[rows] = self.choices(date, states[:, rows]).choice
        return found

    def _stage_reading(self, time: Array, states: Array) -> Reading:
        found = self._read(time, states)
        found.put(found.stop, self._stopping(time[found.stop], states[:, found.stop]))
        return found

    def slopes(self, time: Array, states: Array) -> Array:
        """The gradient before T, and just after any date."""
        return self._stage_reading(time, states).slopes

    def _controls(self, time: Array, states: Array, found: Reading) -> Array:
        """For a user. They are NaN unless one waits, and on a date they are those after its events."""
        system, outcomes = self.system, self.scheme.outcomes
        moved, _, going, touched = outcomes.at_barriers(time, states)
        going &= (found.choice <= WAIT) & (time < system.T)
        controls, moved, jumping = np.full((system.controls.count, len(time)), np.nan), moved.copy(), touched.copy()
        for date, rows in self._on_busy_dates(time):
            jumping |= rows
            for event in self.scheme.timeline.events.get(date, ()):
                medians = event.draws.standard(np.zeros((event.draws.count, len(time))))
                moved, _, alive, _ = outcomes.of(event, date, moved, medians, rows & going)
                going &= alive
        if system.continuous == 1:  # What was found may come from a finer grid than `local` has.
            local = Derivatives(
                found.value, found.slopes, found.curvatures[None][: len(self.scheme.hamiltonian.terms.shaken)]
            )
            controls[:, going] = self.scheme.hamiltonian.best(time, states, local)[:, going]
        rows = going & (jumping | (system.continuous > 1))
        if rows.any():
            controls[:, rows] = self.best_controls(time[rows], moved[:, rows])
        lacking = np.argwhere(np.isnan(controls) & going)
        if len(lacking):
            row, point = lacking[0]
            raise system.controls.no_best(row, f" at {system.place(states[:, point])}, t = {time[point]:g}")
        return controls + 0.0

    def _stopping(self, time: Array, states: Array) -> Reading:
        return self._formula(self.system.payoff, time, states)._replace(choice=np.full(len(time), STOP))

    def _away_from_barriers(self, time: Array, states: Array) -> Reading:
        system, timeline = self.system, self.scheme.timeline
        found, busy = self._formula(system.terminal, time, states), timeline.is_busy(time)
        for rows, reader in ((busy, self._across_a_date), (~busy & (time < system.T), self._stage_reading)):
            if rows.any():
                found.put(rows, reader(time[rows], states[:, rows]))
        stop = self._decides_by_value(time)
        stop[stop] = self._pays_to_stop(time[stop], states[:, stop], found.value[stop])
        found.put(stop, self._stopping(time[stop], states[:, stop]))
        found.choice[(time == system.T) & ~busy & (system.terminal is system.payoff)] = STOP
        payoff = np.where(timeline.may_stop(time), evaluate(system.payoff, time, states), -np.inf)
        amounts = self._amounts_within(time, states, found.choice * ~busy)
        for date, rows in self._on_busy_dates(time) if len(amounts) else ():
            amounts[:, rows] = np.where(found.stop[rows], np.nan, self.choices(date, states[:, rows]).amounts)
        return found._replace(value=np.maximum(found.value, payoff), amounts=amounts)

    def read(self, time: Array, states: Array) -> Reading:
        """Where one may stop, the value is never below the payoff. On or beyond a barrier, it is what that leads to."""
        moved, paid, alive, touched = self.scheme.outcomes.at_barriers(time, states)
        found = self._away_from_barriers(time, np.clip(moved, *self.system.walls[..., None]))
        found.value[:] = paid + np.where(alive, found.value, 0.0)
        found.choice[~alive] = WAIT
        found.amounts[:, ~alive] = np.nan
        # Just on a barrier, the derivatives are those from inside.
        if len(beyond := np.flatnonzero(touched & ~(states == self.system.walls[..., None]).any(axis=(0, 1)))):
            now, there = time[beyond], states[:, beyond]
            steps = self.difference_steps(there, 1e-4)
            found.slopes[:, beyond], found.curvatures[:, beyond] = self.differences(
                partial(self.values, now), there, steps, walled=False
            )
            found.time_slope[beyond] *= alive[beyond]
        return found

    def read_in_chunks(self, time: Array, states: Array) -> Reading:
        rows = list(chunks(len(time), QUERY_NUMBERS // self.system.count)) or [slice(0)]
        parts = [self.read(time[part], states[:, part]) for part in rows]
        return Reading(*(np.concatenate(one, axis=-1) for one in zip(*parts, strict=True)))

    def _answer(self, time: Array, states: Array) -> Reading:
        """For a user, who must not be given a wrong number in silence."""
        return (self.covering(time, states) if len(time) else self).read_in_chunks(time, states)

    @usual_floating_point()
    @working("solving")
    def evaluate(self, time: ArrayLike = 0.0, state: Mapping[str, ArrayLike] | None = None) -> StatePoints:  # type: ignore[override]
        """Time and the states broadcast against each other. A state that is left out is at its start."""
        system, (shape, times, states) = self.system, read_query(self.scheme, time, state)
        inside = self.scheme.bounds.inside(states)
        found = self._answer(times, inside)
        if (bad := ~np.isfinite(found.value + found.slopes.sum(axis=0) + found.curvatures.sum(axis=0))).any():
            raise SolverError(f"the value or a derivative is not finite at {system.place(states[:, bad][:, 0])}")

        def money(amounts: Array) -> Array:
            return system.sign * amounts + 0.0  # Adding 0 turns -0.0 into 0.0.

        moving = [one for one in system.states if one.rows.start < system.continuous]
        amounts: dict[str, Array] = {}
        for code, action in enumerate(system.transitions.actions, FIRST_ACTION):
            for one, row in zip(action.amounts, found.amounts, strict=False):
                amounts[one.name] = np.where(found.choice == code, row + 0.0, amounts.get(one.name, np.nan))
        return StatePoints(
            time=times.reshape(shape),
            state=by_name(system, states, shape, in_words=True),
            value=money(found.value).reshape(shape),
            payoff=money(evaluate(system.payoff, times, inside)).reshape(shape) if system.can_stop else None,
            stop=found.stop.reshape(shape),
            slopes=split_rows(moving, money(found.slopes), shape),
            curvatures=split_rows(moving, money(found.curvatures), shape),
            time_slope=money(found.time_slope).reshape(shape),
            controls=split_rows(system.controls.each, self._controls(times, inside, found), shape)
            if system.controls
            else {},
            action=action_names(system, found.choice).reshape(shape),
            amounts={name: one.reshape(shape) for name, one in amounts.items()},
            has_actions=bool(system.transitions.actions),
        )

    def _one_time(self, time: float, what: str) -> float:
        if self.system.continuous > 1:
            raise InputError(f"{what} are numbers only with one state; with more, look at `stop` or draw the plot")
        return float(read_times(self.scheme, as_number(self.system.names.calendar.as_years(time), "time")))

    @usual_floating_point()
    def boundaries(self, time: float = 0.0) -> Array:  # type: ignore[override]
        """With one continuous state: the exercise boundaries, at which the decision to stop changes, in rising order.

        Any discrete states are at their start.
        """
        now = self._one_time(time, "boundaries")
        if not (now < self.system.T and self.scheme.timeline.may_stop(now)):
            return np.empty(0)
        edges = self.edges(now, self.system.discrete.mode(self.system.start[:, None]))
        return np.array([one.place for one in edges if STOP in (one.below, one.above)])

    @usual_floating_point()
    def regions(self, time: float = 0.0) -> list[Region]:
        """With one continuous state: each interval in which one stops or acts, in each mode."""
        system, now, timeline = self.system, self._one_time(time, "regions"), self.scheme.timeline
        if not (timeline.may_stop(now) or timeline.free_actions(now) or now in timeline.actions):
            return []
        modes, by_mode = np.arange(system.discrete.modes), defaultdict(list)
        for edge in self.edges(now, modes):
            by_mode[edge.mode].append(edge)
        middles = system.discrete.in_modes(self.along(now, np.full(len(modes), 0.5)), modes)
        found = []
        for mode, choice in enumerate(self.choices(now, middles).choice):
            _, *discrete = named_state(system, middles[:, mode]).items()
            for chosen, low, high in stretches(by_mode[mode], choice):
                found.append(Region(now, dict(discrete), action_names(system, np.array(chosen)).item(), low, high))
        return found

    def along(self, time: float, shares: Array) -> Array:
        """With one continuous state: its values at these shares of the way across the window."""
        chart = self.scheme.charts.row(slice(1))
        low, high = chart.place(self.window(time)[None, :, 0])[0]
        return chart.state(low + (high - low) * shares[None])

    def scan(self, time: float) -> Array:
        """The shares of the window at which to look for a change of the choice."""
        return np.linspace(0, 1, SCAN_POINTS)

    def lone_points(self, time: float, modes: Indices) -> list[Edge]:
        """The lower edge of each region that is one point wide, as at a cap, which no scan or path would hit."""
        return []

    def edges(self, time: float, modes: Indices) -> list[Edge]:
        """Where the choice changes within the window, in these modes, in rising order."""

        def choose(line: Indices, shares: Array) -> Indices:
            states = self.system.discrete.in_modes(self.along(time, shares), modes[line])
            parts = (states[:, rows] for rows in chunks(len(line), QUERY_NUMBERS))
            return np.maximum(np.concatenate([self.choices(time, one).choice for one in parts]), WAIT)

        line, low, high, below, above = changes(choose, self.scan(time), len(modes))
        places = self.along(time, (low + high) / 2)[0]
        found = list(map(Edge, *(one.tolist() for one in (modes[line], places, below, above))))
        is_a_date = self._decides_by_value(np.array(time)) or self.scheme.timeline.is_busy(np.array(time))
        for point in [] if is_a_date else self.lone_points(time, modes):
            found = [one for one in found if one.mode != point.mode or not np.isclose(one.place, point.place)]
            found += [point, point._replace(below=point.above, above=WAIT)]
        return sorted(found)
