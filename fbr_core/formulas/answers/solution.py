"""What a grid and a network share: the value with its slopes and curvatures, and where to stop."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from fbr_core.basics.arrays import Array, Indices, Mask, chunks
from fbr_core.basics.errors import InputError, SolverError
from fbr_core.basics.inputs import as_number, usual_floating_point
from fbr_core.engine.jets import Carry
from fbr_core.formulas.answers.boundaries import changes
from fbr_core.formulas.answers.points import Reading, StatePoints, by_name, read_query, read_times, split_rows
from fbr_core.formulas.answers.steered import Steered
from fbr_core.formulas.language.tree import Node, evaluate
from fbr_core.formulas.problems.objective import Local
from fbr_core.formulas.problems.problem import FormulaProblem
from fbr_core.formulas.problems.reach import Reach

QUERY_NUMBERS = 2**16
# Payoffs and values that differ by this share of the payoff's size are equal.
ROUNDING = 1e-7

# From times and states to values.
Values = Callable[[Array, Array], Array]


class FormulaSolution(Steered):
    """A solved problem. `problem`, `evaluate` and `boundaries` are public; the rest serves the package.

    Inside, values are those of the problem that maximises, and states are [states, points]. A method answers for the
    stages between dates. What happens on a date is added here, the same for all.
    """

    # The step of a difference across an event, as a share of how far the state spreads.
    event_difference = 2e-3

    def __init__(self, problem: FormulaProblem) -> None:
        self.problem = problem
        self.motion = problem.motion
        self.system = self.motion.system

    @property
    def reach(self) -> Reach:
        """How far paths go. With controls, a solution may know that better than the problem does."""
        return self.problem.reach

    @abstractmethod
    def _read(self, time: Array, states: Array) -> Reading:
        """Before T, and just after any date. Where it says to stop, the rest is not used."""

    def _values(self, time: Array, states: Array) -> Array:
        """The value alone, which is the payoff where one stops."""
        found = self._read(time, states)
        return np.where(found.stop, evaluate(self.system.payoff, time, states), found.value)

    @abstractmethod
    def stops_within(self, time: Array, states: Array) -> Mask:
        """Within a stage in which one may stop at any time, wherever a path may have gone."""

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
        slopes, curvatures = np.array([one.slope[0] for one in lines]), -np.array([one.heat for one in lines])
        rise = -self.system.jets(time, states, Carry.TIME).of(node).heat
        return Reading(lines[0].value.copy(), slopes, curvatures, rise, np.zeros(len(time), dtype=bool))

    def waiting(self, time: Array, states: Array, within: Values | None = None) -> Array:
        """The value once one has chosen not to stop on this date. `within` stands in for this solution's `_values`."""
        timeline, contract = self.motion.timeline, self.system.contract
        value, alive, moved = np.zeros(len(time)), np.ones(len(time), dtype=bool), states.copy()
        for date in np.unique(time[timeline.has_events(time)]).tolist():
            rows = time == date
            moved[:, rows], value[rows], alive[rows] = contract.jump(timeline.events[date], date, states[:, rows])
        moved = self.motion.bounds.inside(moved)
        ended, running = alive & (time == self.system.T), alive & (time < self.system.T)
        value[ended] += evaluate(contract.terminal, time[ended], moved[:, ended])
        if running.any():
            value[running] += (within or self._values)(time[running], moved[:, running])
        if contract.barriers:
            touched, paid = contract.at_barriers(time, states)
            value = np.where(touched, paid, value)
        return value

    def values(self, time: Array, states: Array, within: Values | None = None) -> Array:
        """As `read`, where the derivatives are not wanted."""
        waiting, payoff = self.waiting(time, states, within), evaluate(self.system.payoff, time, states)
        return np.where(self.motion.timeline.may_stop(time), np.maximum(waiting, payoff), waiting)

    def _decides_by_value(self, time: Array) -> Mask:
        """On these dates, the choice is made by setting the payoff beside the value of waiting."""
        timeline = self.motion.timeline
        return timeline.may_stop(time) & (
            (time < timeline.free_from) | timeline.has_events(time) | (time == self.system.T)
        )

    def _pays_to_stop(self, time: Array, states: Array, waiting: Array) -> Mask:
        """One does not stop for nothing just because the value of waiting is 0 but for rounding."""
        payoff = evaluate(self.system.payoff, time, states)
        rounding = ROUNDING * np.abs(self.motion.bounds.probe(self.system.payoff)).max()
        return (payoff >= waiting) & ((payoff != 0) | (waiting < -rounding))

    def stops(self, time: Array, states: Array) -> Mask:
        """The rule to follow before T."""
        by_value, stop = self._decides_by_value(time), np.zeros(len(time), dtype=bool)
        if (free := (time >= self.motion.timeline.free_from) & ~by_value).any():
            stop[free] = self.stops_within(time[free], states[:, free])
        if by_value.any():
            there = time[by_value], states[:, by_value]
            stop[by_value] = self._pays_to_stop(*there, self.waiting(*there))
        return stop

    def difference_steps(self, states: Array, share: float) -> Array:
        """A share of how far each state spreads."""
        return share * self.reach.deviation[:, None] / self.motion.charts.derivatives(states)[0]

    def differences(self, function: Callable[[Array], Array], states: Array, steps: Array) -> tuple[Array, Array]:
        """The slopes and the curvatures of a function of the states."""
        low, high = np.clip(self.motion.bounds.ends, *self.system.barriers)[..., None]
        slopes, curvatures, centre = np.empty_like(states), np.empty_like(states), function(states)
        for i, step in enumerate(np.minimum(steps, (high - low) / 4)):
            # Beside a bound, the three points lie to one side.
            middle = np.clip(states[i], low[i] + 1.01 * step, high[i] - 1.01 * step)
            below, on, above = (states.copy() for _ in range(3))
            below[i], on[i], above[i] = middle - step, middle, middle + step
            first, last = function(below), function(above)
            own = centre if np.array_equal(middle, states[i]) else function(on)
            curvatures[i] = (last - 2 * own + first) / step**2
            slopes[i] = (last - first) / (2 * step) + (states[i] - middle) * curvatures[i]
        return slopes, curvatures

    def _across_events(self, time: Array, states: Array) -> Reading:
        """The value of waiting on a date with events, with its derivatives in the states by differences."""
        value, steps = self.waiting(time, states), self.difference_steps(states, self.event_difference)
        slopes, curvatures = self.differences(partial(self.waiting, time), states, steps)
        rise = self.waiting(time, states, lambda *there: self._stage_reading(*there).time_slope)
        rise -= self.waiting(time, states, lambda now, _: np.zeros(len(now)))
        return Reading(value, slopes, curvatures, rise, np.zeros(len(time), dtype=bool))

    def _stage_reading(self, time: Array, states: Array) -> Reading:
        found = self._read(time, states)
        found.put(found.stop, self._stopping(time[found.stop], states[:, found.stop]))
        return found

    def slopes(self, time: Array, states: Array) -> Array:
        """The gradient before T, and just after any date."""
        return self._stage_reading(time, states).slopes

    def local(self, time: Array, states: Array) -> Local:
        """With one state."""
        found = self._stage_reading(time, states)
        return Local(found.value, found.slopes, found.curvatures[None])

    def _controls(self, time: Array, states: Array, found: Reading) -> Array:
        """For a user. They are NaN where the problem has ended, and on a date they are those after its events."""
        system, timeline = self.system, self.motion.timeline
        controls, moved = np.full((system.controls.count, len(time)), np.nan), states.copy()
        going = ~found.stop & (time < system.T) & ~system.contract.at_barriers(time, states)[0]
        jumping = going & timeline.has_events(time)
        for date in np.unique(time[jumping]).tolist():
            rows = jumping & (time == date)
            moved[:, rows], _, going[rows] = system.contract.jump(timeline.events[date], date, states[:, rows])
        if system.count == 1:  # What was found may come from a finer grid than `local` has.
            local = Local(found.value, found.slopes, found.curvatures[None])
            controls[:, going] = system.chooser.best(time, states, local)[:, going]
        rows = going & (jumping | (system.count > 1))
        if rows.any():
            controls[:, rows] = self.best_controls(time[rows], self.motion.bounds.inside(moved[:, rows]))
        lacking = np.argwhere(np.isnan(controls) & going)
        if len(lacking):
            row, point = lacking[0]
            raise system.controls.no_best(row, f" at {system.place(states[:, point])}, t = {time[point]:g}")
        return controls + 0.0

    def _stopping(self, time: Array, states: Array) -> Reading:
        return self._formula(self.system.payoff, time, states)._replace(stop=np.ones(len(time), dtype=bool))

    def read(self, time: Array, states: Array) -> Reading:
        """Where one may stop, the value is never below the payoff."""
        timeline, contract = self.motion.timeline, self.system.contract
        found, jumping = self._formula(contract.terminal, time, states), timeline.has_events(time)
        for rows, reader in ((jumping, self._across_events), (~jumping & (time < self.system.T), self._stage_reading)):
            if rows.any():
                found.put(rows, reader(time[rows], states[:, rows]))
        if contract.barriers:
            touched, paid = contract.at_barriers(time, states)
            found.value[touched] = paid[touched]
        stop = self._decides_by_value(time)
        stop[stop] = self._pays_to_stop(time[stop], states[:, stop], found.value[stop])
        found.put(stop, self._stopping(time[stop], states[:, stop]))
        found.stop[(time == self.system.T) & ~jumping & (contract.terminal is contract.payoff)] = True
        payoff = np.where(timeline.may_stop(time), evaluate(self.system.payoff, time, states), -np.inf)
        return found._replace(value=np.maximum(found.value, payoff))

    def read_in_chunks(self, time: Array, states: Array) -> Reading:
        rows = list(chunks(len(time), QUERY_NUMBERS // self.system.count)) or [slice(0)]
        parts = [self.read(time[part], states[:, part]) for part in rows]
        return Reading(*(np.concatenate(one, axis=-1) for one in zip(*parts, strict=True)))

    def _answer(self, time: Array, states: Array) -> Reading:
        """For a user, who must not be given a wrong number in silence."""
        return (self.covering(time, states) if len(time) else self).read_in_chunks(time, states)

    @usual_floating_point()
    def evaluate(self, time: ArrayLike = 0.0, state: Mapping[str, ArrayLike] | None = None) -> StatePoints:
        """Time and the states broadcast against each other. A state that is left out is at its start."""
        system, (shape, times, states) = self.system, read_query(self.motion, time, state)
        inside = self.motion.bounds.inside(states)
        found = self._answer(times, inside)
        if (bad := ~np.isfinite(found.value + found.slopes.sum(axis=0) + found.curvatures.sum(axis=0))).any():
            raise SolverError(f"the value or a derivative is not finite at {system.place(states[:, bad][:, 0])}")

        def money(amounts: Array) -> Array:
            return system.sign * amounts + 0.0  # Adding 0 turns -0.0 into 0.0.

        return StatePoints(
            time=times.reshape(shape),
            state=by_name(system, states, shape),
            value=money(found.value).reshape(shape),
            payoff=money(evaluate(system.payoff, times, inside)).reshape(shape) if system.contract.has_payoff else None,
            stop=found.stop.reshape(shape),
            slopes=by_name(system, money(found.slopes), shape),
            curvatures=by_name(system, money(found.curvatures), shape),
            time_slope=money(found.time_slope).reshape(shape),
            controls=split_rows(system.controls.each, self._controls(times, inside, found), shape)
            if system.controls
            else {},
        )

    @usual_floating_point()
    def boundaries(self, time: float = 0.0) -> Array:
        """With one state: its values at which the decision to stop changes, in rising order."""
        if self.system.count > 1:
            raise InputError("boundaries are numbers only with one state; with more, look at `stop` or draw the plot")
        now = float(read_times(self.motion, as_number(time, "time")))
        return self._boundaries(now) if now < self.system.T and self.motion.timeline.may_stop(now) else np.empty(0)

    def _boundaries(self, time: float) -> Array:
        return self.switches(time, self.system.start, np.ones(1, dtype=bool))[0]

    def along(self, time: float, start: Array, moved: Mask, shares: Array) -> Array:
        """States on a line across the window, on which the states that are not `moved` stay at `start`."""
        charts = self.motion.charts
        low, high = charts.place(self.window(time).T).T[..., None]
        return np.where(moved[:, None], charts.state(low + (high - low) * shares), start[:, None])

    def switches(self, time: float, start: Array, moved: Mask) -> Array:
        """The states on that line at which the decision to stop changes."""

        def stops(_: Indices, shares: Array) -> Mask:
            return self.stops(np.full(len(shares), time), self.along(time, start, moved, shares))

        return self.along(time, start, moved, changes(stops, 1)[1][0])
