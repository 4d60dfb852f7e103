"""The scheme for the states' stochastic differential equation (SDE): how they move over one step of time.

It is an exponential Euler step in the charts, which is exact for a stock and for a state that reverts at a fixed speed.
"""

import math
from copy import copy
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import exprel

from fbr_core.basics.arrays import Array
from fbr_core.formulas.control.hamiltonian import Hamiltonian
from fbr_core.formulas.language.tree import Node
from fbr_core.formulas.model.controls import Policy
from fbr_core.formulas.model.outcomes import Outcomes
from fbr_core.formulas.model.timeline import Timeline
from fbr_core.formulas.simulation.gamma import gamma_like


def _is_a_multiple(formula: Node, state: Node) -> bool:
    """Is it a constant times this state, by its very form?"""
    varying = [arg for arg in formula.args if not arg.constant]
    if formula.op == "add":
        return all(_is_a_multiple(arg, state) for arg in formula.args)
    if formula.op == "mul" or (formula.op == "div" and formula.args[1].constant):
        return len(varying) == 1 and _is_a_multiple(varying[0], state)
    if formula.constant:
        return not np.any(formula.value)
    return formula.op == "state" and (formula.value, formula.size) == (state.value, state.size)


class Scheme:
    """It also holds the parts of the model that every solver needs."""

    def __init__(self, outcomes: Outcomes, timeline: Timeline, hamiltonian: Hamiltonian) -> None:
        self.system = system = outcomes.system
        self.bounds = bounds = outcomes.bounds
        self.charts = bounds.charts
        self.outcomes = outcomes
        self.timeline = timeline
        self.hamiltonian = hamiltonian
        # The random numbers of one jump: for its time, for which one it is, and for its draws.
        self.jump_numbers = 2 + max((one.draws.count for one in system.transitions.jumps), default=0)
        self._moving_charts = bounds.charts.row(slice(system.continuous))
        self._touching = bounds.touching
        # Between these, every state is inside its bounds.
        self._lowest = bounds.inner[0].max()
        self._highest = bounds.inner[1].min()
        self._independent = np.array_equal(system.mixing.root, np.eye(system.count, system.continuous))
        # The policy that paths follow until a better one is known, and whether it heeds what lies far ahead.
        self.initial_policy: Policy = hamiltonian.short_sighted
        self.looks_ahead = False
        self._pull, self.speed = self._rates()

    def following(self, policy: Policy, looks_ahead: bool) -> Self:
        """The same with another initial policy."""
        twin = copy(self)
        twin.initial_policy = policy
        twin.looks_ahead = looks_ahead
        return twin

    def in_charts(self, time: Array | float, states: Array, controls: Array | None = None) -> tuple[Array, Array]:
        """The drift and the volatility of y; or of the state itself if it can touch a bound."""
        drift, volatility = self.system.coefficients(time, states, controls)
        first, second = self.charts.derivatives(states)
        first, second = np.where(self._touching, 1.0, first), np.where(self._touching, 0.0, second)
        return first * drift + second * volatility**2 / 2, first * volatility

    @cached_property
    def has_plain_stocks(self) -> bool:
        """Is each continuous state a geometric Brownian motion with constant rates?"""
        low, high = self.bounds.ends[:, : self.system.continuous]
        states = [one for one in self.system.states if one.rows.start < self.system.continuous]
        formulas = [(one, own) for one in states for own in (one.drift, *(noise.volatility for noise in one.noises))]
        return bool(np.all((low == 0) & np.isinf(high))) and all(_is_a_multiple(own, one.leaf) for one, own in formulas)

    @cached_property
    def _stock_rates(self) -> tuple[Array, Array]:
        return self.in_charts(0.0, self.system.start[:, None])

    def _rates(self) -> tuple[Array, float]:
        """How fast each state reverts, and how fast any coefficient changes along a path."""
        bounds, count = self.bounds, self.system.count
        time, states = bounds.probe_times, bounds.inside(bounds.probes)
        unit = np.where(self._touching, 1.0, self.charts.derivatives(states)[0])
        drift, volatility = self.in_charts(time, states)
        changes = bool(self.system.controls) or any(one.node.timed for one in self.system.formulas)
        pull, speed = np.zeros((count, 1)), np.full(count, 2 * changes / bounds.span)
        for i in range(self.system.continuous):
            moved, shift = states.copy(), 1e-6 * min(bounds.scale[i], np.ptp(bounds.ends[:, i]))
            moved[i] += shift
            new_drift, new_volatility = self.in_charts(time, moved)
            pull[i] = max(-np.nanmedian((new_drift - drift)[i] / (shift * unit[i])), 0.0)
            # In each state's own scale, for one scale of state i.
            turn = bounds.scale[i] / shift / (bounds.scale[:, None] * unit)
            change = np.abs(turn * (new_drift - drift)) + (turn * (new_volatility - volatility)) ** 2
            speed += np.nanmedian(change, axis=1)
        for rate in (one.trigger.rate for one in self.system.transitions.jumps):
            if min(rate.reads, default=count) < self.system.continuous:
                speed += 1 / bounds.span + np.median(bounds.probe(rate))
        return np.nan_to_num(pull), float(np.nan_to_num(speed).max())

    def or_initial(self, controls: Array, time: Array, states: Array) -> Array:
        """With the initial policy's, at each point that lacks one."""
        if (lacking := np.isnan(controls).any(axis=0)).any():
            controls = controls.copy()
            controls[:, lacking] = self.initial_policy(time[lacking], states[:, lacking])
        return controls

    def step_count(self, years: float, fineness: float, least: int = 1, most: int = 2000) -> int:
        """So that `fineness` steps are taken in the time in which the coefficients change much."""
        return int(np.clip(math.ceil(years * self.speed * fineness), least, most))

    def shocks(self, random: np.random.Generator, count: int) -> Array:
        """Independent standard normals, one for each source of risk."""
        return random.standard_normal((self.system.mixing.sources, count))

    def _by_state(self, time: Array | float, states: Array, shocks: Array, controls: Array | None) -> Array:
        """A standard normal for each continuous state, from those of the sources."""
        mixing = self.system.mixing
        if mixing.one_each:
            return shocks if self._independent else mixing.root[: self.system.continuous].astype(shocks.dtype) @ shocks
        volatility = self.system.generator(time, states, controls).volatility
        shares = volatility / np.maximum(mixing.total(volatility), 1e-300)[mixing.owners]
        return mixing.by_state(
            shares.repeat(shocks.shape[1] // max(states.shape[1], 1), axis=1) * (mixing.root @ shocks)
        )[: self.system.continuous]

    def step(
        self,
        time: Array | float,
        states: Array,
        dt: Array | float,
        shocks: Array,
        wider: Array | float = 1.0,
        drifting: bool = True,
        controls: Array | None = None,
    ) -> Array:
        """With `wider` times the real noise. If `shocks` has several columns for each path, it branches into those."""
        branches = shocks.shape[1] // max(states.shape[1], 1)
        if branches > 1 and self._touching.any():
            states, branches = states.repeat(branches, axis=1), 1
        drift, volatility = (
            self._stock_rates if self.has_plain_stocks else self.in_charts(time + dt / 2, states, controls)
        )
        move = drifting * drift * dt * exprel(-self._pull * dt)
        spread = wider * volatility * np.sqrt(dt * exprel(-2 * self._pull * dt))
        noise = self._by_state(time + dt / 2, states, shocks, controls)
        moving = slice(self.system.continuous)
        if self.has_plain_stocks and branches == 1:
            growth = spread[moving].astype(noise.dtype) * noise
            growth += move[moving].astype(noise.dtype)
            moved = states[moving] * np.exp(growth, out=growth)
        else:
            centres = self._moving_charts.place(states[moving]) + move[moving]
            moved = self._moving_charts.branched(centres, spread[moving], noise.reshape(*centres.shape, branches))
        if self._touching.any():
            # From the bound itself, all of a step's noise comes after the drift has moved the state off it.
            halfway = self.in_charts(time + dt / 2, self.bounds.inside(states + self._touching * move / 2), controls)[1]
            spread = wider * halfway * np.sqrt(dt * exprel(-2 * self._pull * dt))
            rows = np.flatnonzero(self._touching)
            moved[rows] = self._beside_a_bound(
                self.bounds.ends[:, rows], states[rows], move[rows], spread[rows], noise[rows]
            )
        is_inside = moved.min(initial=np.inf) >= self._lowest and moved.max(initial=-np.inf) <= self._highest
        if self.system.discrete:
            moved = np.vstack([moved, states[self.system.discrete.rows].repeat(branches, axis=1)])
        return moved if is_inside else self.bounds.inside(moved)

    @staticmethod
    def _beside_a_bound(ends: Array, states: Array, move: Array, spread: Array, noise: Array) -> Array:
        """The distance from the nearer bound is a gamma variable with the step's mean and variance.

        A lognormal one would hardly ever come as close as the state does, and neither training nor the bracket would
        see what the model does there.
        """
        low, high = ends[..., None]
        with np.errstate(all="ignore"):
            inwards = np.where(states - low <= high - states, 1.0, -1.0)
            distance = np.minimum(states - low, high - states)
            mean = np.maximum(distance + inwards * move, 0.05 * distance)
            new = mean * gamma_like(np.abs(spread) / mean, inwards * np.sign(spread) * noise)
            return states + inwards * (np.minimum(new, mean + 8 * np.abs(spread)) - distance)
