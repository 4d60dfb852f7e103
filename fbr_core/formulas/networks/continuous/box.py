"""A box around where the paths go. Its faces are the sides, on which DGM and FBR-DGM are given data.

Each state's side of the box is mapped to (-1.5, 1.5), as the paper's domain is.
"""

from itertools import count
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from fbr_core.basics.arrays import Array, Indices
from fbr_core.engine.jets import Carry, Jet
from fbr_core.engine.sampling import unit_numbers
from fbr_core.engine.task import Misfit, Rescaled, Side
from fbr_core.formulas.language.tree import evaluate
from fbr_core.formulas.model.controls import Policy
from fbr_core.formulas.networks.continuous.scales import Scales
from fbr_core.formulas.networks.shared import sampling
from fbr_core.formulas.networks.shared.sampling import StatePlaces
from fbr_core.formulas.simulation.noise import GivenNoise
from fbr_core.formulas.simulation.scheme import Scheme
from fbr_core.formulas.simulation.simulator import Simulator
from fbr_core.settings import Settings

WIDTH = 3.0
# The variance of such a coordinate by T is about twice this, so in this unit of time it diffuses as the paper's z does.
HORIZON = 0.08
FAR_FIELD_PATHS, DIFFERENCE = 256, 1e-3


class Pointed(NamedTuple):
    """Places with the direction of their slopes; or, for jets that follow the motion, with their controls."""

    tau: Array
    states: Array
    line: Array

    def take(self, rows: Indices | slice) -> "Pointed":
        return Pointed(self.tau[rows], self.states[:, rows], self.line[:, rows])


def never_stopping(scheme: Scheme, tau: Array, states: Array, policy: Policy | None = None) -> Array:
    """The continuation value until T, from antithetic paths that are the same for every point."""
    system = scheme.system
    random = np.random.default_rng(0)

    def antithetic() -> Array:
        half = scheme.shocks(random, FAR_FIELD_PATHS // 2)
        return np.tile(np.hstack([half, -half]) / np.sqrt(np.mean(half**2, axis=1, keepdims=True)), len(tau))

    begun = system.T - tau.repeat(FAR_FIELD_PATHS)
    noise = GivenNoise(0, (antithetic() for _ in count()), np.empty(0))
    simulator = Simulator(scheme, begun, states.repeat(FAR_FIELD_PATHS, axis=1), noise, accounts=True, policy=policy)
    simulator.walk(system.T, scheme.step_count(system.T, 3, 4, 24))
    return simulator.final_gain().reshape(len(tau), -1).mean(axis=1)


def far_field(scheme: Scheme, tau: Array, states: Array) -> Array:
    """With controls, it is the best of a few plain policies, and so only a lower bound."""
    controls = scheme.system.controls
    if not controls:
        return never_stopping(scheme, tau, states)
    policies = [scheme.initial_policy, *(lambda *there, i=side: controls.extremes(*there)[i] for side in (0, 1))]
    with np.errstate(all="ignore"):
        return np.fmax.reduce([never_stopping(scheme, tau, states, one) for one in policies])


class Box:
    """A place `along` a side is a row: which state's face it is, and then each state's share of the box."""

    width = WIDTH

    def __init__(self, settings: Settings, scales: Scales) -> None:
        self._settings, self._scales, self._scheme = settings, scales, settings.problem.scheme
        self._system, (self._low, self._high) = self._scheme.system, scales.envelope[-1][..., None]
        self._money = scales.size * self._system.T

    def unit(self, random: np.random.Generator, count: int, dimensions: int) -> Array:
        return unit_numbers(self._settings.sampling.sobol, random, count, dimensions)

    def _states(self, shares: Array) -> Array:
        return self._scheme.bounds.inside(self._scheme.charts.state(self._low + (self._high - self._low) * shares))

    def _pointed(self, tau: Array, states: Array, faces: Indices) -> Pointed:
        step = (self._high - self._low) / WIDTH / self._scheme.charts.derivatives(states)[0]
        return Pointed(tau, states, step * (np.arange(len(states))[:, None] == faces))

    def _scale(self, tau: Array, states: Array) -> Array:
        payoff = evaluate(self._system.paid, self._system.T - tau, states)
        return 1 + np.abs(payoff - self._scales.middles[0]) / self._money

    @staticmethod
    def _normal(unit: Array) -> Array:
        """The paper's truncated normal: the faces lie three deviations from the centre."""
        return 0.5 + ndtri(ndtr(-3) + (1 - 2 * ndtr(-3)) * unit) / 6

    def interior(self, random: np.random.Generator, count: int) -> StatePlaces:
        unit = self.unit(random, count, 1 + self._system.count)
        return StatePlaces(self._system.T * (1 - unit[0]), self._states(self._normal(unit[1:])))

    def initial(self, random: np.random.Generator) -> tuple[StatePlaces, Misfit, Pointed, Rescaled]:
        """The slope of the H1 norm is taken along one state at each point."""
        count, states = self._settings.sampling.initial, self._system.count
        tau, (normal, uniform) = np.zeros(count), np.split(self.unit(random, count, 2 * states), 2)
        first, second = self._states(self._normal(normal)), self._states(uniform)
        if self._settings.sampling.distribution == "layer":
            first = second = sampling.draw(self._scheme, random, count, tau).states
        faces = np.arange(count) % states
        others = self._pointed(tau, second, faces)
        measure = WIDTH**-0.5 if self._settings.loss.norms == "integral" else 1.0
        below, scale, above = (measure * self._scale(tau, second + side * 1e-6 * others.line) for side in (-1, 0, 1))
        misfit = Misfit(self._last_gap(self._pointed(tau, first, faces)).value, self._scale(tau, first))
        gap = self._last_gap(others)
        return StatePlaces(tau, first), misfit, others, Rescaled(scale, (above - below) / 2e-6, gap.value, gap.slope[0])

    def _last_gap(self, places: Pointed) -> Jet:
        """By how much the value at T exceeds the payoff."""
        system = self._system
        jets = system.jets(system.T - places.tau, places.states, Carry.SLOPE, places.line)
        return (jets.of(system.at_the_end) - jets.of(system.paid)) / self._money

    def along(self, random: np.random.Generator, tau: Array) -> Array | None:
        if self._system.count == 1:
            return None
        faces = (np.arange(len(tau)) + random.integers(self._system.count)) % self._system.count
        return np.column_stack([faces, self._normal(random.random((len(tau), self._system.count)))])

    def side(self, shares: Array, along: Array | None) -> Side:
        """The data is the payoff, or the far field: the better of stopping now and never stopping early."""
        system, tau = self._system, self._system.T * shares.ravel()
        along = np.zeros((len(tau), 2)) if along is None else along
        faces, places = along[:, 0].astype(int), along[:, 1:].T.copy()
        places[faces, np.arange(len(tau))] = np.repeat(np.arange(len(shares)) % 2, shares.shape[1])
        pointed, gap, slope = self._pointed(tau, self._states(places), faces), np.zeros(len(tau)), np.zeros(len(tau))
        if self._settings.domain.lateral == "far_field":
            inwards = DIFFERENCE * (1 - 2 * places[faces, np.arange(len(tau))])
            gap, moved = (
                (far_field(self._scheme, tau, states) - evaluate(system.paid, system.T - tau, states)) / self._money
                for states in (pointed.states, pointed.states + inwards * pointed.line)
            )
            waits = (gap > 0) | (not system.can_stop)
            gap, slope = waits * gap, waits * (moved - gap) / inwards
        steepness = system.jets(system.T - tau, pointed.states, Carry.SLOPE, pointed.line).of(system.paid).slope[0]
        return Side(
            pointed, Misfit(gap, self._scale(tau, pointed.states)), Misfit(slope, 1 + np.abs(steepness) / self._money)
        )
