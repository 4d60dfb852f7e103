"""A rough bracket, cheap enough to take after every round of training. It has random numbers of its own."""

import math

import numpy as np

from fbr_core.basics.errors import InputError, SolverError
from fbr_core.portfolio.neural.bracket import bracket
from fbr_core.portfolio.neural.model import PortfolioModel

CANDIDATE_WEALTHS = 24
PATHS, SEED = 256, 2**32


def watched_width(model: PortfolioModel, time: float, count: int) -> float:
    """The largest width at the boundaries, and at `count` wealth levels spread over where the model waits.

    It is infinite if the model has no answer yet at some wealth.
    """
    (low, high), floor = model.wealth_range, model.problem.floor(0.0)
    wealth = np.unique(np.clip(floor + np.geomspace(low - floor, high - floor, CANDIDATE_WEALTHS), low, high))
    wealth = wealth[wealth > model.problem.floor(time)]
    try:
        stop = model.evaluate(time, wealth).stop
        waits = wealth if stop.all() else wealth[~stop]
        # Errors are largest a little short of a boundary, so the points are evenly spaced in wealth and not its log.
        chosen = (
            waits[np.searchsorted(waits, np.linspace(waits[0], waits[-1], count), "right") - 1] if len(waits) else waits
        )
        chosen = np.union1d(chosen, [x for x in model.boundaries(time) if low < x < high])
        return float(bracket(model, model.evaluate(time, chosen), PATHS, SEED).width.max(initial=0))
    except (SolverError, InputError):
        return math.inf
