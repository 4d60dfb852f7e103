"""The scorecard where one may stop at any time. A rule is asked at 200 even times.

With the judge's value v and the discount factor D, what is lost is a sum of terms that are never negative:

    D (v - payoff) where the rule stops  +  the integral of D G[payoff] dt while it waits and the judge stops

With controls, paths follow the contestant's own, and the integral of D G[v] under those is added. So a rule cannot gain
by seeing a path's future, or by claiming a value.

What is earned is the real payoff and reward, less the gains of a delta and gamma hedge. The judge only chooses that
hedge, whose gains have the mean 0 whatever it says.
"""

from collections.abc import Iterator, Sequence
from copy import copy

import numpy as np

from fbr_core.basics.arrays import Array, Mask
from fbr_core.formulas.language.tree import evaluate
from fbr_core.formulas.model.controls import Policy
from fbr_core.formulas.results.solution import FormulaSolution
from fbr_core.formulas.scoring.scorecard import ROUGH_PATHS, Card, Scorecard, Visit, shared_simulator
from fbr_core.formulas.simulation.scheme import Scheme
from fbr_core.formulas.simulation.simulator import Simulator

TIMES = 200
TIMES_IN_A_CALL = 10
STEPS_FOR_EACH_CHANGE = 24
BLOCKS = 2
BLOCK_PATHS = 4096
# Paths that follow a maximumant's controls are its own, so there are fewer.
CONTROLLED_PATHS = 1024
# A path costs the judge about the square of its states. From so many on, there are fewer paths.
MANY_STATES = 25
BISECTIONS = 16
# The slopes beside a kink are taken over this share of a step.
PROBE = 0.1
ROUNDING = 1e-10


def block_sizes(scheme: Scheme) -> list[int]:
    system = scheme.system
    usual = CONTROLLED_PATHS if system.controls else BLOCK_PATHS
    size = max(int(usual * min(MANY_STATES / system.count, 1) ** 2), 64)
    return [min(ROUGH_PATHS, size // 4), *[size] * BLOCKS]


def _times(scheme: Scheme) -> Array:
    return np.linspace(0, scheme.system.T, TIMES + 1)


def _advance(scheme: Scheme, simulator: Simulator, until: float) -> Array:
    """To the next of the times. Returns by how much each source of risk has moved."""
    steps = scheme.step_count(scheme.system.T / TIMES, STEPS_FOR_EACH_CHANGE)
    return np.sum(list(simulator.steps(until, steps)), axis=0)


def _in_visits(scheme: Scheme, by_time: Iterator[Array]) -> Iterator[Visit]:
    for times in _times(scheme)[:-1].reshape(-1, TIMES_IN_A_CALL):
        yield Visit(times, np.stack([next(by_time) for _ in times], axis=1))


def _excess(value: Array, payoff: Array) -> Array:
    """Exactly 0 where the judge stops, although a network's value may round differently from the payoff there."""
    return np.where(value - payoff > ROUNDING * np.abs(value), value - payoff, 0.0)


class _Judging:
    """What the judge says of one step of all the paths."""

    def __init__(self, judge: FormulaSolution) -> None:
        self._judge = judge
        self._system = judge.system
        self._dt = judge.system.T / TIMES

    def _gap(self, time: Array, states: Array) -> Array:
        return _excess(self._judge.values(time, states), evaluate(self._system.payoff, time, states))

    def _lost_on_peaks(self, time: Array, states: Array, following: Array) -> Array:
        """Where the judge stops on a kink that bends down, as at a cap, v has a kink too, and G[v] is infinite there.

        A step across it loses the jump in v's slope times how far the step goes beyond (Tanaka's formula).
        """
        payoff, lost = self._system.payoff, np.zeros(len(time))

        def is_beyond(rows: Mask | slice, places: Array) -> Mask:
            return evaluate(payoff, time[rows], places, states[:, rows]) > evaluate(payoff, time[rows], places)

        crossed = is_beyond(slice(None), following)
        if not crossed.any():
            return lost
        before, kink = states[:, crossed], following[:, crossed]
        for _ in range(BISECTIONS):
            middle = (before + kink) / 2
            beyond = is_beyond(crossed, middle)
            before, kink = np.where(beyond, before, middle), np.where(beyond, middle, kink)
        now, shift = time[crossed], PROBE * (following[:, crossed] - kink)
        back, on, ahead = (self._judge.values(now, kink + side * shift) for side in (-1, 0, 1))
        jump = np.maximum(2 * on - back - ahead, 0) / PROBE
        lost[crossed] = jump * (self._gap(now, kink) < 0.01 * jump.mean())
        return lost

    def _lost_by_waiting(self, time: Array, states: Array, following: Array, gap: Array) -> Array:
        system, lost = self._system, np.zeros(len(time))
        if not system.can_stop:
            return lost
        touching = np.flatnonzero(gap == 0)
        cost = np.fmax(self._judge.scheme.hamiltonian.waiting_cost(time[touching], states[:, touching]), 0)
        costly = touching[cost > 0]
        lost[costly] = self._dt * cost[cost > 0] * self._judge.stops(time[costly], states[:, costly])
        return lost + self._lost_on_peaks(time, states, following)

    def _hedge_gains(self, before: Simulator, value: Array, slopes: Array, moves: Array) -> Array:
        """The gamma is that along the source of risk to which the value is most exposed, over one deviation."""
        time, states, inside = np.full(len(before), before.time), before.states, self._judge.scheme.bounds.inside
        generator = self._system.generator(time, states, before.controls)
        delta = generator.risks(slopes)
        direction = delta / np.maximum(np.linalg.norm(delta, axis=0), 1e-300)
        shift = generator.moves(direction) * self._dt**0.5
        up, down = inside(states + shift), inside(states - shift)
        is_free = (up == states + shift).all(axis=0) & (down == states - shift).all(axis=0)
        gamma = is_free * (self._judge.values(time, up) - 2 * value + self._judge.values(time, down))
        surprise = np.sum(direction * moves, axis=0) ** 2 / self._dt - np.sum(direction**2, axis=0)
        return np.nan_to_num(np.sum(delta * moves, axis=0) + gamma * surprise / 2, posinf=0.0, neginf=0.0)

    def step(self, before: Simulator, following: Array, moves: Array) -> tuple[Array, Array, Array]:
        """Discounted: what is lost by stopping before the step, what is lost by taking it, and the hedge's gains."""
        system, time, states = self._system, np.full(len(before), before.time), before.states
        if before.controls is None:
            slopes, steering = self._judge.slopes(time, states), np.zeros(len(time))
        else:
            local = self._judge.local(time, states)
            slopes, steering = (
                local.slopes,
                self._dt * self._judge.scheme.hamiltonian.loss(time, states, local, before.controls),
            )
        value = self._judge.values(time, states)
        gap = _excess(value, evaluate(system.payoff, time, states))
        continuation = steering + self._lost_by_waiting(time, states, following, gap)
        gains = self._hedge_gains(before, value, slopes, moves)
        return before.discount * gap, before.discount * continuation, before.discount * gains


def make_card(
    judge: FormulaSolution, simulator: Simulator, start_value: float, seen: list[Array] | None = None
) -> Card:
    """The states at each time are added to `seen`, if that is given."""
    scheme, judging = judge.scheme, _Judging(judge)
    lost, earned = [], []
    so_far = hedged = np.zeros(len(simulator))
    for until in _times(scheme)[1:].tolist():
        simulator.choose_controls()
        before = copy(simulator)
        moves = _advance(scheme, simulator, until)
        by_stopping, by_waiting, gains = judging.step(before, simulator.states, moves)
        lost.append(so_far + by_stopping)
        earned.append(before.gain() - hedged - start_value)
        so_far = so_far + by_waiting
        hedged = hedged + gains
        if seen is not None:
            seen.append(before.states)
    return Card.of([*lost, so_far], [*earned, simulator.final_gain() - hedged - start_value])


def make_cards(judge: FormulaSolution, start_value: float) -> list[Card]:
    simulators = (shared_simulator(judge.scheme, *block) for block in enumerate(block_sizes(judge.scheme)))
    return [make_card(judge, simulator, start_value) for simulator in simulators]


class AnyTimeScorecard(Scorecard):
    def __init__(self, scheme: Scheme, cards: Sequence[Card]) -> None:
        self.sizes = block_sizes(scheme)
        self._scheme = scheme
        self._cards = cards

    def _states(self, number: int) -> Iterator[Array]:
        simulator = shared_simulator(self._scheme, number, self.sizes[number])
        for until in _times(self._scheme)[1:].tolist():
            yield simulator.states
            _advance(self._scheme, simulator, until)

    def block(self, number: int) -> tuple[Card, Iterator[Visit]]:
        return self._cards[number], _in_visits(self._scheme, self._states(number))


class ControlledScorecard(Scorecard):
    """Paths follow one contestant's controls, so the judge has to look at them anew."""

    def __init__(self, judge: FormulaSolution, start_value: float, policy: Policy) -> None:
        self.sizes = block_sizes(judge.scheme)
        self._judge = judge
        self._start_value = start_value
        self._policy = policy

    def block(self, number: int) -> tuple[Card, Iterator[Visit]]:
        scheme = self._judge.scheme
        seen: list[Array] = []
        simulator = shared_simulator(scheme, number, self.sizes[number], self._policy)
        card = make_card(self._judge, simulator, self._start_value, seen)
        return card, _in_visits(scheme, iter(seen))
