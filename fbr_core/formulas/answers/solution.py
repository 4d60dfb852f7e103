"""What a grid and a network share: the value with its slopes and curvatures, and where to stop."""

from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from fbr_core.basics.arrays import Array, Indices, Mask, chunks
from fbr_core.basics.errors import InputError, SolverError
from fbr_core.basics.inputs import as_number, usual_floating_point
from fbr_core.engine.jets import Carry
from fbr_core.formulas.answers.boundaries import changes
from fbr_core.formulas.answers.points import Reading, StatePoints, by_name, read_query, read_times
from fbr_core.formulas.language.tree import evaluate
from fbr_core.formulas.problems.problem import FormulaProblem

QUERY_NUMBERS = 2**16


class FormulaSolution(ABC):
    """A solved problem. `problem`, `evaluate` and `boundaries` are public; the rest serves the package.

    Inside, values are those of the problem that maximises, and states are [states, points].
    """

    def __init__(self, problem: FormulaProblem) -> None:
        self.problem, self.motion = problem, problem.motion
        self.system = self.motion.system

    @abstractmethod
    def _read(self, time: Array, states: Array) -> Reading:
        """Before T. Where it says to stop, the rest is not used."""

    @abstractmethod
    def stops(self, time: Array, states: Array) -> Mask:
        """The rule to follow before T, wherever a path may have gone."""

    @abstractmethod
    def covering(self, time: Array, states: Array) -> "FormulaSolution":
        """This solution, or one like it that reaches these points. Raises `InputError` if there is none."""

    @abstractmethod
    def window(self, time: float) -> Array:
        """[2, states]: between which values of each state its rule can be relied on."""

    def reliable(self, time: Array, states: Array) -> Mask:
        low, high = self.window(0.0)[..., None]
        return ((states >= low) & (states <= high)).all(axis=0)

    def _payoff(self, time: Array, states: Array) -> Reading:
        lines = [self.system.jets(time, states, Carry.CURVATURE, one) for one in np.eye(self.system.count)]
        jets = [line.of(self.system.payoff) for line in lines]
        slopes, curvatures = np.array([one.slope[0] for one in jets]), -np.array([one.heat for one in jets])
        return Reading(jets[0].value, slopes, curvatures, np.ones(len(time), dtype=bool))

    def read(self, time: Array, states: Array) -> Reading:
        """One can always stop, so the value is never below the payoff."""
        found, running = self._payoff(time, states), np.flatnonzero(time < self.system.T)
        found = found._replace(value=found.value.copy())
        if len(running):
            own = self._read(time[running], states[:, running])
            own = own._replace(value=np.maximum(own.value, found.value[running]))
            for whole, part in zip(found, own, strict=True):
                whole[..., running[~own.stop]] = part[..., ~own.stop]
        return found

    def values(self, time: Array, states: Array) -> Array:
        """As `read`, where the derivatives are not wanted."""
        return self.read(time, states).value

    @usual_floating_point()
    def evaluate(self, time: ArrayLike = 0.0, state: Mapping[str, ArrayLike] | None = None) -> StatePoints:
        """Time and the states broadcast against each other. A state that is left out is at its start."""
        system, (shape, times, states) = self.system, read_query(self.motion, time, state)
        inside = self.motion.bounds.inside(states)
        solution = self.covering(times, inside) if len(times) else self
        rows = list(chunks(len(times), QUERY_NUMBERS // system.count)) or [slice(0)]
        parts = [solution.read(times[part], inside[:, part]) for part in rows]
        value, slopes, curvatures, stop = (np.concatenate(one, axis=-1) for one in zip(*parts, strict=True))
        if (bad := ~np.isfinite(value + slopes.sum(axis=0) + curvatures.sum(axis=0))).any():
            raise SolverError(f"the value or a derivative is not finite at {system.place(states[:, bad][:, 0])}")
        payoff = evaluate(system.payoff, times, inside)
        # Adding 0 turns -0.0 into 0.0.
        value, payoff = ((system.sign * one + 0.0).reshape(shape) for one in (value, payoff))
        first, second = (by_name(system, system.sign * one + 0.0, shape) for one in (slopes, curvatures))
        named = by_name(system, states, shape)
        return StatePoints(times.reshape(shape), named, value, payoff, stop.reshape(shape), first, second)

    @usual_floating_point()
    def boundaries(self, time: float = 0.0) -> Array:
        """With one state: its values at which the decision to stop changes, in rising order."""
        if self.system.count > 1:
            raise InputError("boundaries are numbers only with one state; with more, look at `stop` or draw the plot")
        now = float(read_times(self.motion, as_number(time, "time")))
        return np.empty(0) if now == self.system.T else self._boundaries(now)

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
