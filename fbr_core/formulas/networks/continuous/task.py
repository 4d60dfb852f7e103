"""A problem in formulas as the engine sees it."""

import math
from typing import Any

import numpy as np
from torch import Tensor

from fbr_core.basics.arrays import Array, chunks
from fbr_core.engine.jets import Carry, Jet
from fbr_core.engine.model_file import TrainingRecord
from fbr_core.engine.task import Framed, Inside, Shaped, Task, Turn
from fbr_core.formulas.networks.continuous.box import HORIZON, Box, Pointed
from fbr_core.formulas.networks.continuous.bracket import survey
from fbr_core.formulas.networks.continuous.form import AnsatzFrame
from fbr_core.formulas.networks.continuous.measuring import measure
from fbr_core.formulas.networks.continuous.model import ContinuousModel, form_of
from fbr_core.formulas.networks.shared import sampling
from fbr_core.formulas.networks.shared.sampling import StatePlaces
from fbr_core.formulas.results.points import scored_states
from fbr_core.settings import Settings

# The watch has random numbers of its own.
WATCH_PATHS, WATCH_SEED = 512, 2**32
# For so many rounds, a first policy that looks ahead steers; and a network may still have no best control.
GUIDED_ROUNDS, YOUNG_ROUNDS = 2, 4


class FormulaTask(Task):
    watches = True

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self.draws_by_the_weights = bool(settings.problem.controls)
        self._form = form_of(settings)
        self._scales, self.horizon = measure(self._form), HORIZON
        self.edges = self._box = Box(settings, self._scales)
        self.has_sides = settings.sampling.distribution == "paper"
        self.has_obstacle = self._form.system.can_stop
        # With controls, each round follows those that are best for the weights with which it begins.
        self._steering: ContinuousModel | None = None
        self._round = 0
        self._scored = self._form.scheme.bounds.inside(scored_states(self._form.system))

    def begin(self, turn: Turn, weights: Tensor) -> None:
        self._round = turn.sweep
        # A new network knows only the payoff, and would steer far worse than a first policy that looks ahead.
        too_young = self._form.scheme.looks_ahead and turn.sweep < GUIDED_ROUNDS
        if self._form.system.controls and not too_young:
            self._steering = self.model(weights[0].cpu(), TrainingRecord(seed=0, steps=0, stopped_by="unfinished"))

    def draw(self, random: np.random.Generator, count: int) -> StatePlaces:
        if self.has_sides:
            return self._box.interior(random, count)
        return sampling.draw(self._form.scheme, random, count, policy=self._steering.policy if self._steering else None)

    def _frames(self, places: Any, carry: Carry) -> tuple[Framed, list[AnsatzFrame]]:
        rows = chunks(len(places.tau), self._form.chunk_size(carry))
        frames = [
            self._form.frame(self._scales, one.tau, one.states, carry, *one[2:]) for one in map(places.take, rows)
        ]
        inputs, jets = zip(*(one.framed for one in frames), strict=True)
        return Framed(np.concatenate(inputs, axis=1), np.concatenate(jets, axis=2)), frames

    def frame(self, places: StatePlaces, carry: Carry) -> Framed:
        return self._frames(places, carry)[0]

    def _controls(self, places: StatePlaces) -> Array:
        """A young network may have no best control, and a plain one often has none. Else it is the problem's fault."""
        model, system = self._steering, self._form.system
        time = system.T - places.tau
        if model is None:
            return self._form.scheme.initial_policy(time, places.states)
        best = model.best_controls(time, places.states)
        lacking = np.isnan(best).mean(axis=1)
        if model.exact_at_the_end and self._round >= YOUNG_ROUNDS and lacking.max() > 0.5:
            where = " at most of the states that training meets, by the value that the network has learned so far"
            raise system.controls.no_best(int(lacking.argmax()), where)
        return model.scheme.or_initial(best, time, places.states)

    def interior(self, places: StatePlaces) -> tuple[Framed, Inside]:
        if self._form.system.controls:
            framed, frames = self._frames(Pointed(*places, self._controls(places)), Carry.MOTION)
        else:
            framed, frames = self._frames(places, Carry.MOTION)
        source, size, width, rate = np.hstack([[one.source, one.size, one.width, one.rate] for one in frames])
        unit = self._scales.size
        return framed, Inside(source / (unit * self.horizon), size / unit, width / unit, rate)

    def operator(self, gap: Jet, rate: Tensor) -> Tensor:
        """In the box's unit of time."""
        return super().operator(gap, rate) * (self._form.system.T / self.horizon)

    def shape(self, output: Jet, jets: Tensor) -> Shaped:
        return self._form.shape(output, jets)

    def excess(self, gap: Tensor, level: Tensor, layer: Tensor) -> Tensor:
        """Where one stops, the gap is what the other pieces' terms have left."""
        return super().excess(gap, level, layer) + gap

    def model(self, parameters: Tensor, training: TrainingRecord) -> ContinuousModel:
        return ContinuousModel(self.settings, self._scales, parameters, training)

    def watched_width(self, model: ContinuousModel, closely: bool) -> float:
        """The rough one is the mean over the scored points, and the close one the largest."""
        starts = np.split(self._scored, self._scored.shape[1], axis=1) if closely else [self._scored]
        surveys = [survey(model, 0.0, one, WATCH_PATHS, WATCH_SEED + closely, closely) for one in starts]
        values = model.see(np.zeros(self._scored.shape[1]), self._scored, Carry.VALUE).value
        width = max(one.below + one.above for one in surveys) / max(np.abs(values).mean(), 1e-300)
        return width if math.isfinite(width) else math.inf
