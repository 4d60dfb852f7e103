"""Where the loss is evaluated: along paths from the ranges, with more noise than the real ones have."""

from typing import NamedTuple

import numpy as np

from fbr_core.basics.arrays import Array, Indices, Mask
from fbr_core.formulas.language.tree import evaluate
from fbr_core.formulas.problems.controls import Policy
from fbr_core.formulas.problems.motion import Motion
from fbr_core.formulas.problems.walker import Walker

WIDENING = 1.3
# Starts are spread by the noise of this share of T, so that slopes at t = 0 are learned too.
HEAD_START = 0.05
# The share of paths that start at a later date, so that the ranges are covered at all times.
LATER_SHARE = 0.2
# With controls, each step costs a pass through the network, so a path gives this many points. Its noise lies between
# these multiples of the real one, because with many states a wider path never comes near a real one.
POINTS_OF_A_PATH, STEERED_WIDENING = 6, (0.9, 1.5)
DISTURBANCE = 0.15
# A point at which the money at stake is so many times the usual has gone astray.
ASTRAY = 1e12
# A state whose noise is below the first share of its scale starts with a spread of the second.
QUIET, QUIET_SPREAD = 0.05, 0.3


class Places(NamedTuple):
    tau: Array
    states: Array

    def take(self, rows: Indices | slice) -> "Places":
        return Places(self.tau[rows], self.states[:, rows])


def across_ranges(motion: Motion, random: np.random.Generator, count: int) -> Array:
    """In half of these states, the elements of each vector lie at the same place in theirs."""
    system, shares = motion.system, random.random((motion.system.count, count))
    for state in system.states:
        shares[state.rows, ::2] = shares[state.rows.start, ::2]
    low, high = system.hull[..., None]
    return motion.bounds.inside(low + (high - low) * shares)


def _spread_if_quiet(motion: Motion, random: np.random.Generator, states: Array) -> Array:
    """A control is chosen by the slope in each state, which no one path of a state with no noise would show."""
    system, bounds, charts = motion.system, motion.bounds, motion.charts
    volatility = np.abs(system.motion(bounds.probe_times, bounds.probes)[1]).max(axis=1)
    quiet = volatility * bounds.span**0.5 < QUIET * bounds.scale
    if not quiet.any():
        return states
    width = quiet * np.where(charts.plain[:, 0], bounds.scale, 1.0)
    moved = charts.state(charts.place(states) + QUIET_SPREAD * width[:, None] * random.standard_normal(states.shape))
    return bounds.inside(moved)


def starts(motion: Motion, random: np.random.Generator, count: int, share: Array | float = 1.0) -> Array:
    """With this share of the usual head start."""
    states, controls = across_ranges(motion, random, count), None
    if motion.system.controls:
        states = _spread_if_quiet(motion, random, states)
        share, controls = share * random.random(count) ** 2, motion.first_policy(np.zeros(count), states)
    years = share * HEAD_START * motion.system.T
    return motion.step(0.0, states, years, motion.shocks(random, count), WIDENING, drifting=False, controls=controls)


def widenings(motion: Motion, random: np.random.Generator, count: int) -> Array | float:
    return random.uniform(*STEERED_WIDENING, count) if motion.system.controls else WIDENING


def disturbed_policy(motion: Motion, policy: Policy, random: np.random.Generator, strength: Array) -> Policy:
    """Each path keeps its own disturbance: a share of the control, and a share of the way to the first policy's."""
    controls = motion.system.controls
    factor = 1 + DISTURBANCE * strength * random.standard_normal((controls.count, len(strength)))
    pull = strength * random.random(len(strength)) ** 2

    def disturbed(time: Array, states: Array) -> Array:
        own = policy(time, states)
        return np.clip(
            factor * (own + pull * (motion.first_policy(time, states) - own)), *controls.limits(time, states)
        )

    return disturbed


def _astray(motion: Motion, places: Places) -> Mask:
    """A poor model can steer a few paths so far that the formulas overflow there, which would end the training."""
    system = motion.system
    time = system.T - places.tau
    formulas = (system.at_the_end, system.controls.at_neutral(system.reward))
    sizes = sum(np.abs(evaluate(one, time, places.states)) for one in formulas)
    return np.asarray(sizes > ASTRAY * (np.median(sizes) or np.inf))


def _along_steered_paths(motion: Motion, random: np.random.Generator, count: int, policy: Policy | None) -> Places:
    last, paths = motion.system.T, -(count // -POINTS_OF_A_PATH)
    begun = last * random.random(paths) * (random.random(paths) < LATER_SHARE)
    shares = (np.arange(POINTS_OF_A_PATH)[:, None] + random.random((POINTS_OF_A_PATH, paths))) / POINTS_OF_A_PATH
    times = last - (last - begun) * (1 - shares) ** 1.2
    # Half of them explore, so that the model also knows what lies beside its own way.
    policy = disturbed_policy(motion, policy or motion.first_policy, random, np.resize([0.0, 1.0], paths))
    walker = Walker(
        motion, begun, starts(motion, random, paths), random, wider=widenings(motion, random, paths), policy=policy
    )
    visited = []
    for time in times:
        walker.walk(time, motion.step_count(last / POINTS_OF_A_PATH, 2, 1, 6))
        visited.append(walker.states)
    places = Places(last - times.ravel(), np.hstack(visited))
    order = random.permutation(times.size)
    return places.take(np.resize(order[~_astray(motion, places)[order]], count))


def draw(
    motion: Motion, random: np.random.Generator, count: int, tau: Array | None = None, policy: Policy | None = None
) -> Places:
    """Unless `tau` is given, they lean towards T, where the value changes fastest."""
    if motion.system.controls and tau is None:
        return _along_steered_paths(motion, random, count, policy)
    last, states = motion.system.T, starts(motion, random, count)
    tau = last * (1 - random.random(count)) ** 1.4 if tau is None else tau
    begun = (last - tau) * random.random(count) * (random.random(count) < LATER_SHARE)
    walker = Walker(motion, begun, states, random, wider=WIDENING, policy=policy)
    walker.walk(last - tau, motion.step_count(last, 3, 1, 40))
    return Places(tau, walker.states)
