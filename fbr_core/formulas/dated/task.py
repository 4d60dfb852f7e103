"""Fitting the dates, as the engine sees it: each round fits one date's network to means over the next period."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fbr_core.basics.arrays import Array, Indices
from fbr_core.basics.errors import InputError, SolverError
from fbr_core.engine.bracket import STANDARD_ERRORS
from fbr_core.engine.jets import Carry, Jet
from fbr_core.engine.model_file import TrainingRecord
from fbr_core.engine.task import Framed, Inside, Shaped, Task, Turn
from fbr_core.formulas.answers.points import scored_states
from fbr_core.formulas.dated.bounds import tally
from fbr_core.formulas.dated.fits import Fits
from fbr_core.formulas.dated.measuring import measure
from fbr_core.formulas.dated.model import DatedModel
from fbr_core.formulas.neural.sampling import starts
from fbr_core.formulas.problems.walker import Walker
from fbr_core.settings import Settings

# Each path has its own multiple of the real noise. With many states, wider paths alone would miss the real ones.
WIDENINGS = (0.95, 1.35)
# The first network starts from nothing, and gets so many rounds more.
WARM_ROUNDS = 3
# The ways in each mean, sweep by sweep.
WAYS = (64, 256, 256, 512)
# The watch has random numbers of its own.
WATCH_PATHS, WATCH_WAYS, WATCH_SEED = 512, 512, 2**32
USUAL_PATHS = 32_768


class Examples(NamedTuple):
    """States just after a date's events, with the value of waiting there as one mean finds it."""

    tau: Array
    states: Array
    targets: Array

    def take(self, rows: Indices | slice) -> "Examples":
        return Examples(self.tau[rows], self.states[:, rows], self.targets[rows])


class DatedTask(Task):
    horizon = 1.0
    watches = True
    patience = 1
    has_obstacle = False
    draws_by_the_weights = True

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        if settings.optimiser.average:
            raise InputError("optimiser.average: the networks of fixed dates are not averaged; set it to 0")
        self._scales = measure(settings.problem)
        self._count = settings.problem.network_count
        self._fits = Fits(settings, self._scales, torch.zeros(self._count))
        self.trains = len(self._fits.dates) > 2
        self._date, self._ways = 0, 0

    def turn(self, round_number: int) -> Turn:
        sweep, network = divmod(max(round_number - WARM_ROUNDS, 0), self._count)
        return Turn(network, sweep, network == self._count - 1 and round_number >= WARM_ROUNDS)

    def begin(self, turn: Turn, weights: Tensor) -> None:
        self._fits.take(weights)
        self._date = self._fits.date_of(turn.network)
        self._ways = WAYS[min(turn.sweep, len(WAYS) - 1)]

    def draw(self, random: np.random.Generator, count: int) -> Examples:
        fits, motion, time = self._fits, self._fits.motion, self._fits.dates[self._date]
        first = starts(motion, random, count, share=random.random(count) ** 3)
        walker = Walker(motion, 0.0, first, random, wider=np.interp(random.random(count) ** 2, [0, 1], WIDENINGS))
        walker.walk(time, motion.step_count(time, 3, 1, 40))
        walker.meet_events()
        with np.errstate(all="ignore"):
            targets = fits.periods[self._date].mean(walker.states, fits.worth(self._date + 1), self._ways, random).value
        if not np.isfinite(targets).all():
            raise SolverError(f"the value of waiting is not finite at time {time:g}, so the value may be infinite")
        return Examples(np.full(count, fits.system.T - time), walker.states, targets)

    def _framed(self, places: Examples) -> tuple[Framed, Array]:
        """With each target as the network should put it out."""
        inputs, base, size = self._fits.inputs.shown(self._scales, self._fits.dates[self._date], places.states)
        return Framed(inputs.T[None], np.zeros((1, 3, len(base)))), (places.targets - base) / size

    def frame(self, places: Examples, carry: Carry) -> Framed:
        return self._framed(places)[0]

    def interior(self, places: Examples) -> tuple[Framed, Inside]:
        framed, targets = self._framed(places)
        ones = np.ones_like(targets)
        return framed, Inside(source=-targets, scale=ones, layer=ones, rate=ones)

    def shape(self, output: Jet, jets: Tensor) -> Shaped:
        gap = Jet.from_streams(jets[0]) + output
        return Shaped(gap, gap.value)

    def model(self, parameters: Tensor, training: TrainingRecord) -> DatedModel:
        return DatedModel(self.settings, self._scales, parameters, training)

    def watched_width(self, model: DatedModel, closely: bool) -> float:
        """What a check with its usual paths would find, from a few paths that take turns among the scored points."""
        starts = model.motion.bounds.inside(scored_states(model.system))
        random, fits = np.random.default_rng(WATCH_SEED + closely), model.fits
        paths = max(WATCH_PATHS // starts.shape[1], 32)
        with np.errstate(all="ignore"):
            found = [tally(fits, 0.0, one[:, None], paths, random, WATCH_WAYS) for one in starts.T]
        sampling = 2 * STANDARD_ERRORS * (paths / USUAL_PATHS) ** 0.5
        widths = [np.ptp(one.estimates) + sampling * one.standard_errors[0] for one in found]
        width = float(np.mean(widths) / max(np.mean([abs(one.means[0]) for one in found]), 1e-300))
        return width if math.isfinite(width) else math.inf
