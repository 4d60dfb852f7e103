"""Where the loss is evaluated: along paths from the ranges, with more noise than the real ones have."""

from typing import NamedTuple

import numpy as np

from fbr_core.basics.arrays import Array, Indices, Mask
from fbr_core.formulas.language.tree import evaluate
from fbr_core.formulas.model.controls import Policy
from fbr_core.formulas.simulation.scheme import Scheme
from fbr_core.formulas.simulation.simulator import Simulator

WIDENING = 1.3
# Starts are spread by the noise of this share of T, so that slopes at t = 0 are learned too.
HEAD_START = 0.05
# The share of paths that start at a later date, so that the ranges are covered at all times.
LATER_SHARE = 0.2
# With controls, each step costs a pass through the network, so a path gives this many points. Its noise lies between
# these multiples of the real one, because with many states a wider path never comes near a real one.
POINTS_OF_A_PATH, CONTROLLED_WIDENING = 6, (0.9, 1.5)
DISTURBANCE = 0.15
# The share of paths that start with their discrete states anywhere.
OTHER_MODES = 0.3
# A point at which the money at stake is so many times the usual has gone astray.
ASTRAY = 1e12
# A state whose noise is below the first share of its scale starts with a spread of the second.
QUIET, QUIET_SPREAD = 0.05, 0.3


class StatePlaces(NamedTuple):
    tau: Array
    states: Array

    def take(self, rows: Indices | slice) -> "StatePlaces":
        return StatePlaces(self.tau[rows], self.states[:, rows])


def across_ranges(scheme: Scheme, random: np.random.Generator, count: int) -> Array:
    """In half of these states, the elements of each vector lie at the same place in theirs."""
    system, shares = scheme.system, random.random((scheme.system.count, count))
    for state in system.states:
        shares[state.rows, ::2] = shares[state.rows.start, ::2]
    low, high = system.hull[..., None]
    return scheme.bounds.inside(low + (high - low) * shares)


def _spread_if_quiet(scheme: Scheme, random: np.random.Generator, states: Array) -> Array:
    """A control is chosen by the slope in each state, which no one path of a state with no noise would show."""
    system, bounds, charts = scheme.system, scheme.bounds, scheme.charts
    volatility = np.abs(system.coefficients(bounds.probe_times, bounds.probes)[1]).max(axis=1)
    quiet = volatility * bounds.span**0.5 < QUIET * bounds.scale
    if not quiet.any():
        return states
    width = quiet * np.where(charts.plain[:, 0], bounds.scale, 1.0)
    moved = charts.state(charts.place(states) + QUIET_SPREAD * width[:, None] * random.standard_normal(states.shape))
    return bounds.inside(moved)


def starts(scheme: Scheme, random: np.random.Generator, count: int, share: Array | float = 1.0) -> Array:
    """With this share of the usual head start."""
    states, controls = across_ranges(scheme, random, count), None
    if scheme.system.controls:
        states = _spread_if_quiet(scheme, random, states)
        share, controls = share * random.random(count) ** 2, scheme.initial_policy(np.zeros(count), states)
    if discrete := scheme.system.discrete:
        # No training path takes the actions that set these, so there all modes are alike.
        any_mode = random.random(count) < (1.0 if scheme.system.transitions.actions else OTHER_MODES)
        states = np.where(any_mode, discrete.in_modes(states, random.integers(discrete.modes, size=count)), states)
    years = share * HEAD_START * scheme.system.T
    return scheme.step(0.0, states, years, scheme.shocks(random, count), WIDENING, drifting=False, controls=controls)


def widenings(scheme: Scheme, random: np.random.Generator, count: int) -> Array | float:
    return random.uniform(*CONTROLLED_WIDENING, count) if scheme.system.controls else WIDENING


def disturbed_policy(scheme: Scheme, policy: Policy, random: np.random.Generator, strength: Array) -> Policy:
    """Each path keeps its own disturbance: a share of the control, and a share of the way to the initial policy's."""
    controls = scheme.system.controls
    factor = 1 + DISTURBANCE * strength * random.standard_normal((controls.count, len(strength)))
    pull = strength * random.random(len(strength)) ** 2

    def disturbed(time: Array, states: Array) -> Array:
        own = policy(time, states)
        return np.clip(
            factor * (own + pull * (scheme.initial_policy(time, states) - own)), *controls.limits(time, states)
        )

    return disturbed


def _astray(scheme: Scheme, places: StatePlaces) -> Mask:
    """A poor model can steer a few paths so far that the formulas overflow there, which would end the training."""
    system = scheme.system
    time = system.T - places.tau
    formulas = (system.at_the_end, system.controls.at_neutral(system.reward))
    sizes = sum(np.abs(evaluate(one, time, places.states)) for one in formulas)
    return np.asarray(sizes > ASTRAY * (np.median(sizes) or np.inf))


def _along_controlled_paths(
    scheme: Scheme, random: np.random.Generator, count: int, policy: Policy | None
) -> StatePlaces:
    last, paths = scheme.system.T, -(count // -POINTS_OF_A_PATH)
    begun = last * random.random(paths) * (random.random(paths) < LATER_SHARE)
    shares = (np.arange(POINTS_OF_A_PATH)[:, None] + random.random((POINTS_OF_A_PATH, paths))) / POINTS_OF_A_PATH
    times = last - (last - begun) * (1 - shares) ** 1.2
    # Half of them explore, so that the model also knows what lies beside its own way.
    policy = disturbed_policy(scheme, policy or scheme.initial_policy, random, np.resize([0.0, 1.0], paths))
    simulator = Simulator(
        scheme, begun, starts(scheme, random, paths), random, wider=widenings(scheme, random, paths), policy=policy
    )
    visited = []
    for time in times:
        simulator.walk(time, scheme.step_count(last / POINTS_OF_A_PATH, 2, 1, 6))
        visited.append(simulator.states)
    places = StatePlaces(last - times.ravel(), np.hstack(visited))
    order = random.permutation(times.size)
    return places.take(np.resize(order[~_astray(scheme, places)[order]], count))


def draw(
    scheme: Scheme, random: np.random.Generator, count: int, tau: Array | None = None, policy: Policy | None = None
) -> StatePlaces:
    """Unless `tau` is given, they lean towards T, where the value changes fastest."""
    if scheme.system.controls and tau is None:
        return _along_controlled_paths(scheme, random, count, policy)
    last, states = scheme.system.T, starts(scheme, random, count)
    tau = last * (1 - random.random(count)) ** 1.4 if tau is None else tau
    begun = (last - tau) * random.random(count) * (random.random(count) < LATER_SHARE)
    simulator = Simulator(scheme, begun, states, random, wider=WIDENING, policy=policy)
    simulator.walk(last - tau, scheme.step_count(last, 3, 1, 40))
    return StatePlaces(tau, simulator.states)
