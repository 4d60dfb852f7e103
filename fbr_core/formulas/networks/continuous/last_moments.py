"""Whether the best controls shoot up in the last moments before T, where no bracket can follow them.

With no bequest, a saver should spend ever faster as T nears. A model that leaves a little over loses much more than
its residual shows, since only the best policy goes where that residual is large.
"""

import numpy as np

from fbr_core.formulas.networks.continuous.model import Seeing

# A control shoots up if it grows by this factor over the last share of T, at most of the probes.
GROWTH, LAST_SHARE = 10.0, 0.01


def control_that_shoots_up(model: Seeing) -> str | None:
    system, bounds = model.system, model.scheme.bounds
    if not system.controls:
        return None
    states = bounds.inside(bounds.probes)
    last = np.full(states.shape[1], system.T)
    before = model.policy((1 - LAST_SHARE) * last, states)
    at_the_end = np.nan_to_num(
        np.abs(model.scheme.hamiltonian.best_if_any(system.at_the_end, last, states)), nan=np.inf
    )
    shoots_up = (at_the_end > GROWTH * np.abs(before)) & (at_the_end > np.abs(system.controls.neutral(last, states)))
    rows = np.flatnonzero(shoots_up.mean(axis=1) > 0.5)
    return system.controls.owner(rows[0]).name if len(rows) else None


def warning(name: str) -> str:
    return (
        f"the bracket is open on one side, and the value may be well off: the best {name} shoots up just before T, "
        f"where a network cannot follow it. Give {name} narrower limits, or make what is left at T worth "
        "something. With one state, `fbr solve` needs neither"
    )
