"""An obstacle problem with a control, on one state: p_tau = the best over the control of an equation that is linear.

    p_tau = variance p_xx / 2 + drift p_x - rate p + source,   unless the obstacle is higher

Each implicit step alternates between choosing the control for the present p, and solving for p with that control.
"""

from collections.abc import Callable

import numpy as np

from fbr_core.basics.arrays import Array, Mask
from fbr_core.basics.compiled import compiled
from fbr_core.basics.errors import SolverError
from fbr_core.grids.complementarity import backward_step, solve_level
from fbr_core.grids.line import NO_OBSTACLE, costs_to_wait, take_out_added, weigh_neighbours, with_derivatives

# A level is done when an iteration changes p by less than this share. Near a kink the control can flip for ever
# between choices that are as good as each other, so after many iterations a larger change is accepted.
SETTLED, NEARLY_SETTLED, MOST_ITERATIONS = 1e-6, 1e-2, 40
# Where a control turns the noise off, the edge of that region moves by only a node in each iteration.
MOST_WITH_A_FRONT = 400
# A p that is below this share of its usual size is measured against that.
SMALL = 1e-2
# A change has all but ended when it falls to this share of the last one.
ENDED = 0.25

# From a level's number and rows for p, p_x and p_xx: rows for the best control's variance, drift, rate and source.
Chooser = Callable[[int, Array], Array]


@compiled(error_model="numpy")
def _weigh(nodes: Array, terms: Array, last: Array, linearised: bool) -> Array:
    """Rows for the left weight, the right one, the rate and the source, with a spare node beyond each end."""
    weights, added = np.zeros((4, len(nodes) + 2)), np.zeros(len(nodes) + 2)
    weigh_neighbours(nodes, terms[0], terms[1], weights[0], weights[1], added)
    weights[2:, 1:-1] = terms[2:]
    if linearised:  # Such a p can be singular at an end.
        added[:3], added[-3:] = 0.0, 0.0
    take_out_added(nodes, added, last, weights[3])
    return weights


@compiled(error_model="numpy")
def _loses(new: Array, old: Array, p: Array) -> Mask:
    """Controls are chosen by central differences, and the scheme adds diffusion where drift dominates a cell.

    So at some nodes the scheme itself loses by the new weights. Those keep the old, and p rises with each iteration.
    """
    loses = np.zeros(len(p), dtype=np.bool_)
    for i in range(1, len(p) - 1):
        left, right, rate, source = new[:, i + 1] - old[:, i + 1]
        loses[i] = left * (p[i - 1] - p[i]) + right * (p[i + 1] - p[i]) - rate * p[i] + source < 0
    return loses


def better_terms(nodes: Array, new: Array, old: Array, p: Array) -> Array:
    """At each node, the terms of the new control or of the old one, for a solver that takes no steps in time."""
    new_weights, old_weights = (_weigh(nodes, terms, np.zeros_like(p), False) for terms in (new, old))
    return np.where(_loses(new_weights, old_weights, p), old, new)


@compiled(error_model="numpy")
def _solve(weights: Array, own: Array, past: Array, floor: Array, stop: Mask) -> Array:
    """With one control."""
    left, right, rate, source = weights
    shift, load, new = rate.copy(), source.copy(), np.zeros(len(rate))
    shift[1:-1] += own
    load[1:-1] += past
    solve_level(left, right, shift, load, floor, new, stop)
    return new[1:-1]


@compiled(error_model="numpy")
def _take(new: Array, p: Array, watched: Mask, positive: bool) -> float:
    """Write it into `p`, and return the largest relative change."""
    change, small = 0.0, abs(p[1]) if positive else SMALL * np.abs(p[watched]).mean()
    for i in range(len(p)):
        # An iterate that is far off must not overshoot through 0.
        value = max(new[i], p[i] / 4) if positive and i and new[i] < p[i] else new[i]
        change = max(change, watched[i] * abs(value - p[i]) / (abs(value) + small + 1e-300))
        p[i] = value
    return change if np.isfinite(new).all() else np.inf


@compiled(error_model="numpy")
def _drop_momentum(tau: Array, p: Array, n: int, new: Array, own: Array, past: Array) -> bool:
    """Give a plain implicit step to each node whose change has all but ended. Returns whether there was a new one.

    The step of second order carries on some of the last change, and so overshoots. A control that can turn the noise
    off would keep that gain for good, however fine the grid.
    """
    if n <= 2:
        return False
    step = tau[n] - tau[n - 1]
    found = False
    for i in range(len(own)):
        last = (p[n - 1, i] - p[n - 2, i]) / (tau[n - 1] - tau[n - 2])
        now = own[i] * new[i] - past[i]
        if own[i] != 1 / step and now * last < ENDED * last**2 and abs(last * step) > 1e-12 * abs(new[i]):
            own[i] = 1 / step
            past[i] = p[n - 1, i] / step
            found = True
    return found


def march_with_control(
    tau: Array, nodes: Array, choose: Chooser, p: Array, watched: Mask, linearised: bool = False
) -> Mask:
    """Returns where one stops. The first row of `p` is the initial value. Each other enters as the obstacle and leaves
    as the solution. At the two ends there is no diffusion, and only a drift that points inwards counts. A level is
    done when its `watched` nodes have settled.

    With `linearised`, the terms come from an equation that is not linear for any one control, and that holds only for a
    p above 0. They are true only near the p for which they were chosen.
    """
    stopped, stop = np.zeros(p.shape, dtype=bool), np.zeros(len(nodes) + 2, dtype=bool)
    floor, before, weights = np.zeros(len(nodes) + 2), p[1].copy(), np.empty((4, 0))
    for n in range(1, len(tau)):
        factor, past = backward_step(tau, p, n)
        floor[1:-1] = p[n]
        own = np.full(len(nodes), factor)
        if linearised:  # In a steep fall, as beside a corner, the older level would pull p below 0.
            past = np.maximum(past, own * p[n - 1] / 4)
        p[n] = np.maximum(2 * p[n - 1] - p[n - 2], p[n - 1] / 2) if linearised and n > 8 else p[n - 1]
        # What the levels leave undone adds up.
        settled = SETTLED * (1.0 if linearised else max((tau[n] - tau[n - 1]) / tau[-1], 1e-3))
        for iteration in range(MOST_ITERATIONS if linearised else MOST_WITH_A_FRONT):
            old = weights
            terms = choose(n, with_derivatives(nodes, p[n]))
            weights = _weigh(nodes, terms, p[n - 1], linearised)
            if iteration and not linearised:
                np.copyto(weights[:, 1:-1], old[:, 1:-1], where=_loses(weights, old, p[n]))
            new = _solve(weights, own, past, floor, stop)
            if iteration and not linearised and _drop_momentum(tau, p, n, new, own, past):
                new = _solve(weights, own, past, floor, stop)
            change = _take(new, p[n], watched, linearised)
            if change < settled and (linearised or iteration):
                break
        if not change < NEARLY_SETTLED:
            raise SolverError("the finite-difference solver did not settle on a best control")
        if linearised:
            stopped[n] = stop[1:-1]
        elif floor[1] > NO_OBSTACLE:
            gain = weights[3, 1:-1] - (floor[1:-1] - before) / (tau[n] - tau[n - 1])
            costs_to_wait(weights[0], weights[1], weights[2, 1:-1], gain, floor, stop, stopped[n])
            before = floor[1:-1].copy()
    stopped[0] = stopped[1]
    return stopped
