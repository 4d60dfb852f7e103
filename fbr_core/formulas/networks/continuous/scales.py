"""The sizes that the form takes from simulated paths. A model file stores them, since its weights depend on them."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from fbr_core.basics.arrays import Array
from fbr_core.formulas.networks.shared.coverage import Coverage


@dataclass(frozen=True)
class Scales(Coverage):
    # For each piece, eps over tau; or 0 if waiting is never worse than stopping there. For each kink, its floor.
    widths: Array
    floors: Array
    # The typical size of G[base], and the middle and the spread of each input.
    size: Array
    middles: Array
    spreads: Array
    # With controls: the base's usual size and its floor, if the residual is taken relative to it; and for
    # `Base.ahead`, the trends of its sums.
    relative: Array = field(default_factory=partial(np.empty, 0))
    trends: Array = field(default_factory=partial(np.empty, 0))
