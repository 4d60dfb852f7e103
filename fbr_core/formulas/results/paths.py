"""Paths that follow a solution's policy: `simulate` lists them, and the outlook sums them up."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fbr_core.basics.arrays import Array, Indices, Mask
from fbr_core.basics.errors import InputError
from fbr_core.basics.memory import require_memory
from fbr_core.basics.progress import report
from fbr_core.basics.stop_times import DATES, OVERSHOOT
from fbr_core.formulas.control.amounts import AmountSearch
from fbr_core.formulas.control.date_rule import FIRST_ACTION, STOP, WAIT
from fbr_core.formulas.model.timeline import INSIDE
from fbr_core.formulas.model.transitions import Action
from fbr_core.formulas.results.points import Column, action_names, by_name, flat_columns, split_rows
from fbr_core.formulas.results.solution import FormulaSolution
from fbr_core.formulas.simulation.simulator import ROUNDING, Simulator

if TYPE_CHECKING:
    import pandas as pd

# With no last date, paths by default run for so many spans, after which the discount has left a thousandth.
PERPETUAL_SPANS = 7
MOST_ACTIONS_IN_A_ROW = 1000


class Rows(NamedTuple):
    """Some paths at one time, after their `choice`. `cash` and `earned` count from the start, undiscounted and not."""

    time: float
    paths: Indices
    states: Array
    controls: Array
    choice: Indices
    cash: Array
    earned: Array
    ended: Mask


class Follower:
    """It takes at least `fineness` steps between two of the even `dates`, on each of which every path has a row."""

    def __init__(
        self,
        solution: FormulaSolution,
        time: float,
        start: Array,
        last: float,
        paths: int,
        seed: int,
        fineness: int = 4,
    ) -> None:
        self._system, scheme = solution.system, solution.scheme
        self._timeline, self._random = scheme.timeline, np.random.default_rng(seed)
        states = scheme.bounds.inside(start[:, None])
        self._solution = solution.covering(np.array([time]), states)
        between = scheme.step_count(
            (last - time) / DATES, 20, fineness, max(fineness, 16 if self._system.controls else 40)
        )
        even, cuts = np.linspace(time, last, DATES * between + 1), self._timeline.cuts
        even = even if self._system.perpetual else self._timeline.snapped(even)
        self.dates = even[::between]
        self._times = np.union1d(even, cuts[(cuts > time) & (cuts < last)])
        starts, policy, value = states.repeat(paths, axis=1), self._solution.path_policy, self._solution.values
        self._paths = Simulator(scheme, time, starts, self._random, accounts=True, policy=policy, value=value)
        self._paths.cash = np.zeros(paths)
        self._before = self._paths.states[0]

    def _free_choices(self, time: float) -> dict[int, Action]:
        """By their codes: what someone may choose at any moment, from this time on."""
        transitions = self._system.transitions
        free = {FIRST_ACTION + transitions.actions.index(one): one for one in self._timeline.free_actions(time)}
        return {STOP: transitions.choices[0]} | free if time >= self._timeline.free_from else free

    def _endings(self, time: float) -> dict[int, Action]:
        """Those of them that end the problem."""
        return {code: one for code, one in self._free_choices(time).items() if one.end and not one.amounts}

    def _is_a_date(self, time: float) -> bool:
        return time == self._system.T or bool(self._timeline.is_busy(np.array(time)))

    def _before_a_step_in_pay(self, now: float) -> Iterator[Rows]:
        """What a choice pays may step at this time, and whoever may choose at any time can do so an instant before.

        No map of the choices shows a region that lasts only an instant, so this goes by the values.
        """
        paths, scheme = self._paths, self._solution.scheme
        margin = INSIDE * scheme.bounds.span
        earlier = now - margin
        # The old pay may still hold at `now` itself, so look just past it. On a date, `_choose` weighs that moment.
        later = now if self._is_a_date(now) else now + margin

        def after(time: Array, states: Array) -> Array:
            return self._solution.values(np.full(len(time), later), states)

        for code, one in self._free_choices(earlier).items():
            if not (one.pay.timed and len(paths)):
                continue
            search = AmountSearch(scheme.outcomes, one, after, self._solution.nodes)
            early, late = search.best(earlier, paths.states), search.best(later, paths.states)
            waiting = one.trigger.side * after(np.full(len(paths), later), paths.states)
            is_better = early.gain > np.maximum(late.gain, waiting) + ROUNDING * np.abs(waiting)
            paths.time = earlier
            happened = paths.apply(one, is_better, np.nan_to_num(early.amounts))
            paths.time = now
            yield self._rows(happened, code, margin)
            paths.keep(~paths.ended)

    def _at_lone_points(self, now: float, shift: Array, codes: list[int]) -> Indices:
        """No step would ever end on one. So a path that has passed it, or come within the `shift`, is put on it."""
        paths, choice = self._paths, np.full(len(self._paths), WAIT)
        ends, modes = (self._before[paths.paths], paths.states[0]), self._system.discrete.mode(paths.states)
        low, high = np.minimum(*ends) - shift, np.maximum(*ends) + shift
        for edge in self._solution.lone_points(now, np.unique(modes)):
            if edge.above not in codes or edge.place in self._system.walls:  # The simulator sees a barrier's touches.
                continue
            rows = (low <= edge.place) & (edge.place <= high) & (modes == edge.mode)
            paths.states = paths.states.copy()
            paths.states[0, rows], choice[rows] = edge.place, edge.above
        return choice

    def _rows(self, rows: Mask, choice: Indices | int = WAIT, earlier: float = 0.0) -> Rows:
        paths, system = self._paths, self._system
        controls = np.full((system.controls.count, len(paths)), np.nan)
        if system.controls and rows.any() and paths.time < system.T:
            controls = np.where(paths.ended, np.nan, paths.controls)  # type: ignore[arg-type]
        assert paths.cash is not None
        choices = np.broadcast_to(choice, len(paths))[rows]
        where = paths.paths[rows], paths.states[:, rows], controls[:, rows]
        return Rows(
            float(paths.time) - earlier, *where, choices, paths.cash[rows], paths.earned[rows], paths.ended[rows]
        )

    def _about_to_end(self, dt: float, endings: dict[int, Action]) -> Indices:
        """A path can cross a boundary and return between two steps, so it also ends when it comes near enough.

        With one state that is `OVERSHOOT` deviations of a step. With more, the boundary's direction is unknown, and a
        normal step to either side reaches as far across it on average.
        """
        paths, scheme = self._paths, self._solution.scheme
        # The rule on a date is that for after its events, so there the step's own is asked.
        now = np.full(len(paths), paths.time - dt / 2 * self._timeline.is_busy(np.array(paths.time)))
        generator = self._system.generator(now, paths.states, paths.controls)
        if self._system.continuous == 1:
            shift = OVERSHOOT * dt**0.5 * generator.mixing.total(generator.volatility)
        else:
            shift = OVERSHOOT * dt**0.5 * generator.moves(scheme.shocks(self._random, len(now)) * (np.pi / 2) ** 0.5)
        choice = np.full(len(paths), WAIT)
        for side in (-shift, shift):
            beside = self._solution.choices_within(now, scheme.bounds.inside(paths.states + side))
            choice = np.where(np.isin(beside, list(endings)), beside, choice)
        if self._system.continuous == 1 and any(one.pay.kinked for one in endings.values()):
            touched = self._at_lone_points(float(now[0]), shift[0], list(endings))
            choice = np.where(touched == WAIT, choice, touched)
        return choice

    def _act(self, choice: Indices, amounts: Array) -> Iterator[Rows]:
        paths, transitions = self._paths, self._system.transitions
        for code in np.unique(choice[choice >= STOP]).tolist():
            action = transitions.actions[code - FIRST_ACTION] if code > STOP else transitions.choices[0]
            yield self._rows(paths.apply(action, choice == code, amounts[: len(action.amounts)]), code)

    def _choose(self, now: float) -> Iterator[Rows]:
        """The holder, and then the opponent. After an action at any time, it is the holder's turn again."""
        paths, free = self._paths, self._free_choices(now)
        has_an_opponent = any(one.trigger.side < 0 for one in (*free.values(), *self._timeline.actions.get(now, ())))
        turn = np.where(paths.ended, 0, 1)
        for _ in range(MOST_ACTIONS_IN_A_ROW):
            for side in (1, -1):
                if not (rows := (turn == side) & ~paths.ended).any():
                    continue
                found = self._solution.decide(now, paths.states[:, rows], side)
                choice, amounts = np.full(len(paths), WAIT), np.zeros((len(found.amounts), len(paths)))
                choice[rows], amounts[:, rows] = found.choice, np.nan_to_num(found.amounts)
                before = paths.states
                yield from self._act(choice, amounts)
                is_again = np.isin(choice, list(free)) & (paths.states != before).any(axis=0)
                turn[rows] = np.where(is_again, 1, -1 if side > 0 and has_an_opponent else 0)[rows]
            if not (turn * ~paths.ended).any():
                return

    def _at(self, now: float, dt: float) -> Iterator[Rows]:
        paths, system, timeline = self._paths, self._system, self._timeline
        yield self._rows(paths.ended, np.where(paths.stopped, STOP, WAIT))
        paths.keep(~paths.ended)
        if dt and (now == system.T or now in timeline.turns):
            yield from self._before_a_step_in_pay(now)
        is_watched = now - dt >= timeline.free_from and dt > 0
        if dt and now < system.T and len(paths) and (endings := self._endings(now - dt)):
            choice = self._about_to_end(dt, endings)
            for code, ending in endings.items():
                yield self._rows(paths.apply(ending, choice == code), code, dt / 2)
            paths.keep(~paths.ended)
        is_a_date = self._is_a_date(now)
        if timeline.free_actions(now) or is_a_date or (timeline.may_stop(now) and not is_watched):
            yield from self._choose(now)
            paths.keep(~paths.ended)
        paths.meet_events()
        if now == system.T:
            paths.finish()
            paths.ended = np.ones(len(paths), dtype=bool)
        yield self._rows(paths.ended | (is_a_date or now in self.dates))
        paths.keep(~paths.ended)

    def rows(self) -> Iterator[Rows]:
        self._paths.meet_barriers()
        for now in self._times.tolist():
            report(f"paths at time {now:.4g} of {self._times[-1]:.4g}")
            if dt := now - float(self._paths.time):
                self._before = np.zeros(len(self._before))
                self._before[self._paths.paths] = self._paths.states[0]
                self._paths.step(now)
            yield from (one for one in self._at(now, dt) if len(one.paths))
            if not len(self._paths):
                return


@dataclass(frozen=True)
class Paths:
    """Simulated paths, with an entry for each row, in the order of `path` and then of `time`.

    A row has the `state` and the `controls` just after its `action`, which is a name or None, and the `cash` since the
    path's last row. The mean over paths of the summed `discounted_cash` estimates the value.
    """

    path: Indices
    time: Array
    state: dict[str, Column]
    controls: dict[str, Array]
    action: Column
    cash: Array
    discounted_cash: Array
    ended: Mask

    def columns(self) -> dict[str, Column]:
        taken = ("path", "time", "action", "cash", "discounted_cash", "ended")
        named = flat_columns(self.state, 1, lambda name: f"state {name}" if name in taken else name)
        named |= flat_columns(self.controls, 1, lambda name: f"control {name}" if name in taken else name)
        return (
            {name: getattr(self, name) for name in taken[:2]}
            | named
            | {name: getattr(self, name) for name in taken[2:]}
        )

    def to_pandas(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(self.columns())


def simulate_paths(
    solution: FormulaSolution, time: float, start: Array, paths: int, seed: int, years: float | None
) -> Paths:
    system = solution.system
    if years is not None and not 0 < years < np.inf:
        raise InputError(f"years must be above 0 and finite, got {years:g}")
    usual = PERPETUAL_SPANS * solution.scheme.bounds.span if system.perpetual else system.T
    last = min(time + (years or usual), system.T)
    rows_each = DATES + len(solution.scheme.timeline.busy)
    require_memory(30 * paths * rows_each * (8 + system.count + system.controls.count), "these paths", "ask for fewer")
    is_free = bool(solution.scheme.timeline.free_actions(last)) or bool(system.controls)
    found = list(
        Follower(solution, time, start, last, paths, seed, 60 if system.perpetual else 16 if is_free else 8).rows()
    )
    times = np.concatenate([np.full(len(one.paths), one.time) for one in found])
    columns = [np.concatenate(part, axis=-1) for part in list(zip(*found, strict=True))[1:]]
    order = np.argsort(columns[0], kind="stable")
    path, states, controls, choice, cash, earned, ended = (one[..., order] for one in columns)
    times, is_first = times[order], np.diff(path, prepend=-1) > 0
    cash, earned = (system.sign * np.where(is_first, one, np.diff(one, prepend=0.0)) + 0.0 for one in (cash, earned))
    # After an action, a second row for the same moment is needed only if more has happened.
    repeats = ~is_first & (np.diff(times, prepend=0.0) == 0) & (choice == WAIT) & (cash == 0) & ~ended
    kept = ~(repeats & (np.diff(states, prepend=0.0, axis=1) == 0).all(axis=0))
    return Paths(
        path=path[kept],
        time=times[kept],
        state=by_name(system, states[:, kept], (kept.sum(),), in_words=True),
        controls=split_rows(system.controls.each, controls[:, kept], (kept.sum(),)),
        action=action_names(system, choice[kept]),
        cash=cash[kept],
        discounted_cash=earned[kept],
        ended=ended[kept],
    )
