"""Three grids on one domain, from one time on. The finer two give the answer, and all three its error."""

from functools import cached_property, partial

import numpy as np

from fbr_core.basics.arrays import Array, Mask
from fbr_core.engine.jets import Carry
from fbr_core.formulas.answers.points import Reading
from fbr_core.formulas.answers.solution import FormulaSolution
from fbr_core.formulas.language.tree import evaluate
from fbr_core.formulas.problems.objective import Local
from fbr_core.formulas.problems.problem import FormulaProblem
from fbr_core.formulas.problems.reach import Reach
from fbr_core.formulas.reference.blind_spots import blind_spot
from fbr_core.formulas.reference.coordinates import Derivatives
from fbr_core.formulas.reference.domain import SCOUTS, Domain
from fbr_core.formulas.reference.endless import Endless
from fbr_core.formulas.reference.line import Line
from fbr_core.formulas.reference.plane import Plane
from fbr_core.formulas.reference.sheet import Sheet
from fbr_core.grids.refining import Estimate, error_of_three, extrapolated

SPLITS = (1, 2, 4)
# Of the coarsest grid: its cells with one state, and along each axis with two, if both need as many.
LINE_CELLS, PLANE_CELLS = 750, 100
ENDLESS_CELLS = 3000
# A step with controls costs far more, so it starts with this share of the cells and the steps.
CONTROLLED = 0.5
# It answers over this share of the way from where most paths stay to its ends, and its rule holds over that share.
ACCURATE, RELIABLE = 0.2, 0.6


class Patch(FormulaSolution):
    """`fineness` has its multiples of the usual nodes and steps."""

    def __init__(self, problem: FormulaProblem, domain: Domain, fineness: Array) -> None:
        super().__init__(problem)
        self.domain = domain
        self.fineness = fineness
        self.begin = domain.layout.stages[0].start
        self._coordinates = domain.layout.coordinates
        if self.system.count == 2:
            self.sheets = self._planes(*fineness)
        else:
            self.sheets = self._endless(fineness[0]) if self.system.endless else self._lines(*fineness)

    @property
    def reach(self) -> Reach:
        return self.domain.reach if self.system.controls else self.problem.reach

    @cached_property
    def blind_spot(self) -> str | None:
        return blind_spot(self.sheets[-1], self.domain.inner_part(RELIABLE / 2))

    def finer(self) -> "Patch":
        return Patch(self.problem, self.domain, 2 * self.fineness)

    def _lines(self, nodes: float, steps: float) -> list[Sheet]:
        layout = self.domain.layout
        if self.system.controls:
            nodes, steps = CONTROLLED * nodes, CONTROLLED * steps
        cells = max(round(LINE_CELLS * nodes * layout.axes[0].demand), 8)
        return [Line(layout, [layout.axes[0].nodes(cells, split)], Line.usual_steps * steps, split) for split in SPLITS]

    def _endless(self, nodes: float) -> list[Sheet]:
        layout, sheets = self.domain.layout, [self.domain.scout]
        for split in SPLITS:
            own = layout.axes[0].nodes(max(round(ENDLESS_CELLS * nodes), 24), split)
            sheets.append(Endless(layout, [own], sheets[-1] if isinstance(sheets[-1], Endless) else None))
        return sheets[1:]

    def _planes(self, nodes: float, steps: float) -> list[Sheet]:
        """Each axis gets nodes by how much doubling them changes a rough solution."""
        domain, axes = self.domain, self.domain.layout.axes
        rough = [
            domain.rough([axis.nodes(SCOUTS[2][0], 1 + (i == doubled)) for i, axis in enumerate(axes)])
            for doubled in (None, 0, 1)
        ]
        first, second = (domain.difference(rough[0], one) + 1e-9 for one in rough[1:])
        ratio = np.clip((first / second) ** 0.25, 0.5, 2)
        cells = [max(round(PLANE_CELLS * nodes**0.5 * one), 5) for one in (ratio, 1 / ratio)]
        by_split = [[axis.nodes(own, split) for axis, own in zip(axes, cells, strict=True)] for split in SPLITS]
        return [
            Plane(domain.layout, own, Plane.usual_steps * steps, split)
            for own, split in zip(by_split, SPLITS, strict=True)
        ]

    def _worth_stopping(self, time: Array, states: Array, touches: Mask) -> Mask:
        """With two states: of the points that touch the payoff, those where waiting would cost something."""
        if self.system.count == 1 or not touches.any():
            return touches
        time, states, stop = time[touches], states[:, touches], touches.copy()
        payoff = self.system.jets(time, states, Carry.GRADIENT).of(self.system.payoff)
        stop[touches] = (
            (payoff.value != 0) | (payoff.slope != 0).any(axis=0) | (self.system.waiting_cost(time, states) != 0)
        )
        return stop

    def _read(self, time: Array, states: Array) -> Reading:
        (coarse, coarse_stops), (fine, stop) = (sheet.read(time, states) for sheet in self.sheets[1:])
        # Beside a boundary, the two grids may disagree on the side.
        agree = ~coarse_stops | (self.system.count > 1)
        found = Derivatives(*(np.where(agree, extrapolated(a, b), b) for a, b in zip(coarse, fine, strict=True)))
        value, slopes, hessian = self._coordinates.in_the_states(states, found)
        now, controls = self.system.before_the_end(time), None
        if self.system.controls:
            controls = self.motion.or_first(
                self.system.chooser.best(now, states, Local(value, slopes, hessian)), now, states
            )
        generator = self.system.generator(now, states, controls)
        rise = np.zeros(len(time)) if self.system.endless else generator.rise(value, slopes, hessian)
        curvatures = np.einsum("iip->ip", hessian).copy()
        return Reading(value, slopes, curvatures, rise, self._worth_stopping(time, states, stop))

    def stops_within(self, time: Array, states: Array) -> Mask:
        return self._worth_stopping(time, states, self.sheets[-1].read(time, states)[1])

    def _sheet_values(self, sheet: Sheet, time: Array, states: Array) -> Array:
        found, stop = sheet.read(time, states)
        return np.where(stop, evaluate(self.system.payoff, time, states), found.value)

    def errors(self, time: Array, states: Array) -> Estimate:
        """Of the value, in money. It is infinite at a point that the patch does not cover."""
        by_sheet = [self.values(time, states, partial(self._sheet_values, sheet)) for sheet in self.sheets]
        error, converging = error_of_three(*by_sheet)
        error = error + self.domain.edge_error * np.abs(by_sheet[-1]) * (self.domain.edge_error > 1e-5)
        return Estimate(np.where(self.covers(time, states) | (time == self.system.T), error, np.inf), converging)

    def _within(self, part: Array, time: Array, states: Array) -> Mask:
        (low, high), points = part[..., None], self._coordinates.points(np.maximum(time, self.begin), states)
        slack = 1e-9 * (high - low)
        return ((points >= low - slack) & (points <= high + slack)).all(axis=0) & (time >= self.begin)

    def covers(self, time: Array, states: Array) -> Mask:
        """With no last date, its nodes are sparse far from the start."""
        domain = self.domain
        part = domain.inner_part(RELIABLE, domain.reach.far) if self.system.endless else domain.inner_part(ACCURATE)
        return self._within(part, time, states)

    def _reliable_part(self) -> Array:
        return self.domain.inner_part(RELIABLE / 2 if self.system.endless else RELIABLE)

    def reliable(self, time: Array, states: Array) -> Mask:
        return self._within(self._reliable_part(), time, states)

    def window(self, time: float) -> Array:
        corners = np.reshape(np.meshgrid(*self._reliable_part().T), (self.system.count, -1))
        states = np.clip(
            self.motion.bounds.inside(self._coordinates.states(max(time, self.begin), corners)),
            *self.system.barriers[..., None],
        )
        return np.array([states.min(axis=1), states.max(axis=1)])

    def covering(self, time: Array, states: Array) -> "Patch":
        return self

    def boundaries_in_window(self, time: float) -> Array:
        scanned = self._boundaries(time)
        sheet = self.sheets[-1]
        if not isinstance(sheet, Line) or self._decides_by_value(np.array([time])):
            return np.sort(scanned)
        low, high = self.window(time)[:, 0]
        points = sheet.lone_points(time)
        points = points[(points > low) & (points < high)]
        return np.sort(np.concatenate([scanned[~np.isclose(scanned[:, None], points).any(axis=1)], points.repeat(2)]))
