"""Which states a network was trained for. It answers for those, and refuses the others."""

from dataclasses import MISSING, dataclass, fields
from functools import cached_property
from typing import Any, Self

import numpy as np

from fbr_core.basics.arrays import Array, Mask
from fbr_core.basics.errors import InputError
from fbr_core.engine.model_file import Model
from fbr_core.formulas.model.controls import Policy
from fbr_core.formulas.networks.shared.sampling import draw, starts, widenings
from fbr_core.formulas.problem import FormulaProblem
from fbr_core.formulas.results.solution import FormulaSolution
from fbr_core.formulas.simulation.exploring import exploring_steps
from fbr_core.formulas.simulation.simulator import Simulator

PATHS, DATES = 4096, 8
# So small a share of training's paths lies beyond what a model answers for.
OUTSIDE = 0.002


@dataclass(frozen=True)
class Coverage:
    """Where training goes, in the charts: [dates, 2, states] for each state alone, and an ellipsoid for all."""

    envelope: Array
    centre: Array
    whitening: Array

    def header(self) -> dict[str, Any]:
        """A field that has a default is left out when it is empty."""
        kept = [one.name for one in fields(self) if one.default_factory is MISSING or np.size(getattr(self, one.name))]
        return {name: np.asarray(getattr(self, name)).tolist() for name in kept}

    @classmethod
    def from_header(cls, header: dict[str, object]) -> Self:
        given = [one.name for one in fields(cls) if one.default_factory is MISSING or one.name in header]
        return cls(**{name: np.array(header[name], dtype=float) for name in given})


def measure_coverage(
    problem: FormulaProblem, random: np.random.Generator, drawn: Array, policy: Policy | None = None
) -> tuple[Array, Array, Array]:
    """The fields of `Coverage`. `drawn` has states as training draws them."""
    scheme, last = problem.scheme, problem.scheme.system.T
    states = starts(scheme, random, PATHS // (4 if policy else 1))
    between, wider = scheme.step_count(last / DATES, 3, 1, 10), widenings(scheme, random, states.shape[1])
    simulator = Simulator(scheme, 0.0, states, random, wider=wider, policy=policy)
    path = [states]
    for date in np.linspace(0, last, DATES + 1)[1:]:
        list(exploring_steps(scheme, simulator, date, between, random))
        path.append(simulator.states)
    hull = scheme.charts.place(scheme.bounds.inside(scheme.system.hull.T)).T
    low, high = np.quantile([scheme.charts.place(one) for one in path], [OUTSIDE, 1 - OUTSIDE], axis=2)
    low, high = np.minimum.accumulate(np.minimum(low, hull[0])), np.maximum.accumulate(np.maximum(high, hull[1]))
    seen = np.hstack([scheme.charts.place(one) for one in (drawn, path[-1])])
    centre, spreads = seen.mean(axis=1), np.maximum(seen.std(axis=1), 1e-3 * problem.envelope.deviation)
    covariance = np.atleast_2d(np.cov(seen / spreads[:, None])) + 1e-6 * np.eye(len(seen))
    whitening = np.linalg.inv(np.linalg.cholesky(covariance)) / spreads
    radius = np.quantile(np.linalg.norm(whitening @ (seen - centre[:, None]), axis=0), 1 - OUTSIDE / 4)
    return np.stack([low, high], axis=1), centre, whitening / max(radius, 1.0)


class FormulaModel(FormulaSolution, Model):
    """Answers in the ranges of the states, and wherever paths from them plausibly go."""

    def __init__(self, problem: FormulaProblem, coverage: Coverage) -> None:
        super().__init__(problem)
        self._first_coverage = coverage

    @cached_property
    def _coverage(self) -> Coverage:
        """With controls, training followed the model's own, and so do the paths that say where it went."""
        if not self.system.controls:
            return self._first_coverage
        random = np.random.default_rng(0)
        drawn = draw(self.scheme, random, PATHS, policy=self.policy).states
        return Coverage(*measure_coverage(self.problem, random, drawn, self.policy))

    def _envelope(self, time: Array | float) -> Array:
        dates = len(self._coverage.envelope) - 1
        return self._coverage.envelope[np.ceil(dates * np.asarray(time) / self.system.T).astype(int).clip(0, dates)]

    def window(self, time: float) -> Array:
        return self.scheme.bounds.inside(self.scheme.charts.state(self._envelope(time).T)).T

    def _beyond(self, time: Array, states: Array) -> tuple[Mask, Mask]:
        """Which states lie beyond their own envelope, and at which points they do not go together."""
        places, inside = self.scheme.charts.place(states), self.scheme.bounds.inside
        discrete = self.system.discrete.rows  # Every mode is covered.
        places, states = places.copy(), states.copy()
        places[discrete], states[discrete] = self._coverage.centre[discrete, None], self.system.start[discrete, None]
        (low, high), (first, last) = self._envelope(time).transpose(1, 2, 0), self.system.hull[..., None]
        slack, running = 1e-7 * (high - low), time < self.system.T
        strange = np.linalg.norm(self._coverage.whitening @ (places - self._coverage.centre[:, None]), axis=0) > 1
        ranged = ((states >= inside(first)) & (states <= inside(last))).all(axis=0) | (self.system.continuous == 1)
        return ((places < low - slack) | (places > high + slack))[
            : discrete.start
        ] & running, strange & ~ranged & running

    def reliable(self, time: Array, states: Array) -> Mask:
        alone, together = self._beyond(time, states)
        return ~(alone.any(axis=0) | together)

    def covering(self, time: Array, states: Array) -> Self:
        system, (alone, together) = self.system, self._beyond(time, states)
        advice = "so the model was not trained for it; train one with a range that holds it"
        for i, j in np.argwhere(alone):
            low, high = self.window(time[j])[:, i]
            raise InputError(
                f"{system.labels[i]} = {states[i, j]:.6g} is beyond where the state plausibly goes by time {time[j]:g} "
                f"({low:.4g} to {high:.4g}), {advice}"
            )
        for j in np.flatnonzero(together):
            raise InputError(f"these states do not plausibly occur together ({system.place(states[:, j])}), {advice}")
        return self
