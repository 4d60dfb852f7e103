"""The monotone grid for one or two continuous states: BDF2 steps, each solved by policy iteration.

It takes controls, actions at any time, fast jumps, and barriers that do not end the problem.
"""

import numpy as np

from fbr_core.basics.arrays import Array, Indices
from fbr_core.basics.errors import SolverError
from fbr_core.basics.progress import report
from fbr_core.formulas.fd.backward import BackwardSolver
from fbr_core.formulas.fd.history import Levels
from fbr_core.formulas.fd.implicit import ImplicitLevel, Past
from fbr_core.formulas.model.timeline import Stage
from fbr_core.grids.complementarity import bdf2

# A level is done when an iteration changes it by less than this share, for each share of the stage that it spans: with
# one state, and with two. Near a kink the policy can flip for ever between choices that are as good as each other, so
# after many iterations a larger change is accepted.
SETTLED, NEARLY_SETTLED = {1: 1e-6, 2: 3e-4}, 1e-2
# Where a control turns the noise off, the edge of that region moves by only a node in each iteration.
MOST_ITERATIONS = {1: 400, 2: 12}
# After so many, jumps and barriers are solved for with the rest.
SLOW_ITERATIONS = 12
# On every so many levels, the search for controls starts afresh, in case one far from the last has become the best.
AFRESH = 16
# A change has all but ended when it falls to this share of the last one.
ENDED = 0.25


def _without_momentum(past: Past, new: Array, last: Array, older: Array, steps: Array) -> Past | None:
    """With a plain implicit step at each node whose change has all but ended. None if there is no new such node.

    The step of second order carries on some of the last change, and so overshoots. A control that can turn the noise
    off would keep that gain for good, however fine the grid. `steps` has the last step in time and this one.
    """
    before, now = (last - older) / steps[0], past.own * new - past.load
    ended = (now * before < ENDED * before**2) & (np.abs(before) * steps[1] > 1e-12 * np.abs(new))
    if not (ended & (past.own != 1 / steps[1])).any():
        return None
    return Past(np.where(ended, 1 / steps[1], past.own), np.where(ended, last / steps[1], past.load))


def levels_of(left: Array, shape: tuple[int, ...], rows: list[tuple[Array, Indices, Array]]) -> Levels:
    """From each kept level's values, choices and gaps."""
    values, choices, gaps = (np.stack([one.reshape(shape) for one in part], axis=1) for part in zip(*rows, strict=True))
    return Levels(
        left, values, choices.astype(np.int16), lambda mode, levels, nodes: gaps[mode, levels[:, None], nodes]
    )


class CoupledSolver(BackwardSolver):
    usual_steps = 100
    least_steps = 4

    def _settle(self, level: ImplicitLevel, past: Past, known: list[Array], left: Array, n: int) -> None:
        """`known` has the last two levels."""
        axes, steps = len(self.nodes), np.diff(left[max(n - 2, 0) : n + 1])
        settled = SETTLED[axes] * max(steps[-1] / left[-1], 1e-3)  # What the levels leave undone adds up.
        is_fast = level.jumps_are_fast(past)
        for iteration in range(MOST_ITERATIONS[axes]):
            if level.improvement:
                level.stencil = level.improvement.improve(
                    level.time, level.values, level.limited, n % AFRESH == 1 and not iteration
                )
            if n <= 2 and iteration in (1, 3):
                level.search_again()
            together = is_fast or iteration >= SLOW_ITERATIONS
            new = level.solve(level.waiting(level.stencil, past), together)
            plainer = _without_momentum(past, new, known[1], known[0], steps) if level.improvement and n > 2 else None
            if plainer and (axes == 1 or iteration < 3):
                past = plainer
                new = level.solve(level.waiting(level.stencil, past), together)
            change = level.take(new)
            if level.is_linear or (change < settled and (iteration or n > 4)):
                return
        if not change < NEARLY_SETTLED:
            raise SolverError("the finite-difference solver did not settle on a best policy")

    def _march(self, stage: Stage, first: Array, left: Array, stride: int) -> Levels:
        times, known = self.times(stage, left), [first, first]
        level = ImplicitLevel(self.mesh, self.equation, stage, float(times[0]))
        rows = []
        for n in range(1, len(left)):
            report(f"a grid of {self.mesh.size:,} nodes, at time {times[n]:.4g}")
            own, of_last, of_older = bdf2(left, n)
            floor, step = level.floor, left[n] - left[n - 1]
            level.move_to(float(times[n]))
            level.values = known[1] + (known[1] - known[0]) * step / (left[n - 1] - left[n - 2]) if n > 4 else known[1]
            level.correct_by(known[1])
            level.search_again()
            self._settle(
                level, Past(np.full(len(first), own), of_last * known[1] + of_older * known[0]), known, left, n
            )
            known = [known[1], level.values]
            if n % stride == 0:
                rows.append((level.values, *level.choices_and_gaps(level.stencil, (level.floor - floor) / step)))
        if level.improvement:
            level.improvement.require_a_best_control()
        return levels_of(left[::stride], self.mesh.shape, [(first, *rows[0][1:]), *rows])
