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
from fbr_core.formulas.networks.bermudan.bounds import tally
from fbr_core.formulas.networks.bermudan.fits import Fits
from fbr_core.formulas.networks.bermudan.measuring import measure
from fbr_core.formulas.networks.bermudan.model import BermudanModel
from fbr_core.formulas.networks.shared.sampling import starts
from fbr_core.formulas.results.points import scored_states
from fbr_core.formulas.simulation.exploring import exploring_steps, try_actions
from fbr_core.formulas.simulation.simulator import Simulator
from fbr_core.settings import Settings

# Each path has its own multiple of the real noise. With many states, wider paths alone would miss the real ones.
WIDENINGS = (0.95, 1.35)
# The first network starts from nothing, and gets so many rounds more.
WARM_ROUNDS = 3
# The inner samples in each mean, sweep by sweep.
SAMPLES = (64, 256, 256, 512)
# The watch has random numbers of its own.
WATCH_PATHS, WATCH_SAMPLES, WATCH_SEED = 512, 512, 2**32
USUAL_PATHS = 32_768


class Examples(NamedTuple):
    """States just after a date's events, with the continuation value there as one mean finds it."""

    tau: Array
    states: Array
    targets: Array

    def take(self, rows: Indices | slice) -> "Examples":
        return Examples(self.tau[rows], self.states[:, rows], self.targets[rows])


class BermudanTask(Task):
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
        _ = self._fits.scenarios  # Too many are refused before any training.
        self.trains = len(self._fits.dates) > 2
        self._date, self._samples = 0, 0

    def turn(self, round_number: int) -> Turn:
        sweep, network = divmod(max(round_number - WARM_ROUNDS, 0), self._count)
        return Turn(network, sweep, network == self._count - 1 and round_number >= WARM_ROUNDS)

    def begin(self, turn: Turn, weights: Tensor) -> None:
        self._fits.take(weights)
        self._date = self._fits.date_of(turn.network)
        self._samples = self._fits.affordable(SAMPLES[min(turn.sweep, len(SAMPLES) - 1)])

    def draw(self, random: np.random.Generator, count: int) -> Examples:
        fits, scheme, time = self._fits, self._fits.scheme, self._fits.dates[self._date]
        first = starts(scheme, random, count, share=random.random(count) ** 3)
        simulator = Simulator(scheme, 0.0, first, random, wider=np.interp(random.random(count) ** 2, [0, 1], WIDENINGS))
        steps = scheme.step_count(time, 3, 1, 40)
        list(exploring_steps(scheme, simulator, time, steps, random))
        try_actions(scheme, simulator, random, steps, one_in=1)
        simulator.meet_events()
        with np.errstate(all="ignore"):
            targets = (
                fits.periods[self._date].mean(simulator.states, fits.worth(self._date + 1), self._samples, random).value
            )
        if not np.isfinite(targets).all():
            raise SolverError(f"the continuation value is not finite at time {time:g}, so the value may be infinite")
        return Examples(np.full(count, fits.system.T - time), simulator.states, targets)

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

    def model(self, parameters: Tensor, training: TrainingRecord) -> BermudanModel:
        return BermudanModel(self.settings, self._scales, parameters, training)

    def watched_width(self, model: BermudanModel, closely: bool) -> float:
        """What a check with its usual paths would find, from a few paths that take turns among the scored points."""
        starts = model.scheme.bounds.inside(scored_states(model.system))
        random, fits = np.random.default_rng(WATCH_SEED + closely), model.fits
        paths = max(int(WATCH_PATHS / max(fits.scenarios, fits.dates_a_period / 4)) // starts.shape[1], 32)
        samples = fits.affordable(WATCH_SAMPLES)
        with np.errstate(all="ignore"):
            found = [tally(fits, 0.0, one[:, None], paths, random, samples) for one in starts.T]
        sampling = 2 * STANDARD_ERRORS * (paths / USUAL_PATHS) ** 0.5
        widths = [np.ptp(one.estimates) + sampling * one.standard_errors[0] for one in found]
        width = float(np.mean(widths) / max(np.mean([abs(one.means[0]) for one in found]), 1e-300))
        return width if math.isfinite(width) else math.inf
