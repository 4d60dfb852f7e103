"""The one place where paths are stepped through time."""

from collections.abc import Callable, Iterator

import numpy as np

from fbr_core.basics.arrays import Array, Mask
from fbr_core.formulas.language.tree import evaluate
from fbr_core.formulas.problems.motion import Motion

# For a number of paths, a standard normal for each source of risk: [sources, paths].
Shocks = Callable[[int], Array]


class Walker:
    """Paths under way. `time` is one number, or one for each path, and `states` is [states, paths].

    `noise` gives the shocks, and the paths have `wider` times the real noise. With `accounts`, `discount` is each
    path's discount factor since it began, and `earned` its discounted reward. `paths` numbers those that are left.
    """

    def __init__(
        self,
        motion: Motion,
        time: Array | float,
        states: Array,
        noise: np.random.Generator | Shocks,
        *,
        wider: float = 1.0,
        accounts: bool = False,
    ) -> None:
        self._motion = motion
        self._noise = noise
        self._wider = wider
        self.time = time
        self.states = states
        self.paths = np.arange(states.shape[1])
        self.discount = np.ones(len(self))
        self.earned = np.zeros(len(self))
        self._rates = self._discount_and_reward() if accounts else None

    def __len__(self) -> int:
        return len(self.paths)

    def _discount_and_reward(self) -> Array:
        system = self._motion.system
        time = system.before_the_end(self.time)
        return np.array([evaluate(one, time, self.states) for one in (system.discount, system.reward)])

    def _draw(self) -> Array:
        if isinstance(self._noise, np.random.Generator):
            return self._motion.shocks(self._noise, len(self))
        return self._noise(len(self))

    def step(self, until: Array | float) -> Array:
        """Take one step, and return its shocks."""
        dt = until - self.time
        shocks = self._draw()
        self.states = self._motion.step(self.time, self.states, dt, shocks, self._wider)
        self.time = until
        if self._rates is not None:
            before, self._rates = self._rates, self._discount_and_reward()
            rate, reward = (before + self._rates) / 2
            half = np.exp(-rate * dt / 2)
            self.earned = self.earned + self.discount * half * reward * dt
            self.discount = self.discount * half**2
        return shocks

    def steps(self, until: Array | float, count: int) -> Iterator[Array]:
        """Take so many equal steps, and yield the shocks of each once it is taken."""
        start = self.time
        for done in range(1, count + 1):
            yield self.step(until if done == count else start + (until - start) * done / count)

    def walk(self, until: Array | float, count: int) -> None:
        for _ in self.steps(until, count):
            pass

    def keep(self, going: Mask) -> None:
        """Drop the other paths."""
        if isinstance(self.time, np.ndarray):
            self.time = self.time[going]
        if self._rates is not None:
            self._rates = self._rates[:, going]
        self.states = self.states[:, going]
        self.paths = self.paths[going]
        self.discount = self.discount[going]
        self.earned = self.earned[going]
