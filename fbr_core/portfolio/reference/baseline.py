"""Plans that fix the date of stopping in advance. Each is worth a closed form."""

import warnings

import numpy as np

from fbr_core.basics.arrays import Array, Mask, chunks
from fbr_core.basics.errors import AccuracyWarning
from fbr_core.portfolio.answers.points import Answers
from fbr_core.portfolio.answers.solution import PortfolioSolution, Transform
from fbr_core.portfolio.duals.dual import DualValue
from fbr_core.portfolio.duals.moving_dual import MovingDual
from fbr_core.portfolio.problems.problem import PortfolioProblem

# The best date is sought among this many, and then in ever narrower ranges around the best so far.
DATES, CLOSER_DATES, ZOOMS = 65, 9, 8


class FixedDate(PortfolioSolution):
    """Stop at `date`, come what may."""

    def __init__(self, problem: PortfolioProblem, date: float) -> None:
        super().__init__(problem)
        self._date = date

    def _dual_value(self, tau: Array, z: Array) -> DualValue:
        wait = np.maximum(self._date - self.dual.time(tau), 0)
        return self.dual.total(self.dual.factors(tau, wait), z, stop=False)._replace(stop=wait == 0)


class Baseline(PortfolioSolution):
    """The better of stopping now and never stopping.

    Both are strategies, so this is a lower bound. The maximum is taken in wealth: the transform of max(g, e) would
    give its concave hull, which neither strategy earns.
    """

    def _dual_value(self, tau: Array, z: Array) -> DualValue:
        return self.dual.far_field(tau, z)

    def drift_slopes(self, tau: Array, z: Array, stop: Mask) -> tuple[Array, Array]:
        assert isinstance(self.dual, MovingDual)
        return self.dual.drift_slopes(tau, z, ~stop * self.dual.years_left(tau))

    def _best_wait(self, time: Array, wealth: Array) -> Array:
        return self.problem.T - time

    def _answer(self, time: Array, wealth: Array, transform: Transform) -> Answers:
        answers, now = (
            self.stopping_after(time, wealth, self._best_wait(time, wealth)),
            self.stopping_after(time, wealth),
        )
        # Where the date makes no difference, rounding must not decide.
        slack = 1e-13 * np.abs(np.where(now.stop, now.value, 0)) * (1 if self.dual.s.any() else -1)
        stop = now.stop & ((now.value + slack >= answers.value) | (time == self.problem.T))
        answers.put(stop, now.take(stop))
        return answers

    def wealth_at(self, tau: float, z: Array) -> Array:
        return self.stopping_wealth(tau, z)

    def _stops(self, tau: float, z: Array) -> Mask:
        time = np.full_like(z, self.dual.time(tau))
        least = self.problem.stopping_floor(time) + 1e-12 * self.dual.objective.unit
        return Baseline._answer(self, time, np.maximum(self.wealth_at(tau, z), least), "root").stop


class Riskless(Baseline):
    """With no premium for risk one holds nothing, so nothing is random, and the best fixed date is the answer."""

    boundary_scan = 100

    def __init__(self, problem: PortfolioProblem) -> None:
        super().__init__(problem)
        rates = np.abs(self.dual.rates[self.dual.rates != 0])
        # With no last date, a wait this long is as good as for ever.
        self._longest = min(30 / rates.min(), 300 / rates.max()) if len(rates) else 1.0

    def _waits(self, time: Array) -> Array:
        """A row of candidates for each time, closer together at the start."""
        left = np.full_like(time, self._longest) if self.dual.endless else self.problem.T - time
        return left[:, None] * np.linspace(0, 1, DATES) ** 2

    def _best_wait(self, time: Array, wealth: Array) -> Array:
        best = np.empty_like(time)
        for part in chunks(len(time), 512):
            waits, rows = self._waits(time[part]), np.arange(len(time[part]))
            for _ in range(ZOOMS):
                count = waits.shape[1]
                values = self.stopping_after(time[part].repeat(count), wealth[part].repeat(count), waits.ravel()).value
                # Of equally good dates, the last.
                index = count - 1 - values.reshape(-1, count)[:, ::-1].argmax(axis=1)
                best[part] = waits[rows, index]
                earlier, later = (waits[rows, np.clip(index + side, 0, count - 1)] for side in (-1, 1))
                waits = np.linspace(earlier, later, CLOSER_DATES, axis=1)
        return best if self.dual.s.any() else self._waits(time)[:, -1]

    def _dual_value(self, tau: Array, z: Array) -> DualValue:
        """The best of the candidate dates at each z."""
        waits, rows = self._waits(self.dual.time(tau)), np.arange(len(z))
        each = self.dual.total(self.dual.factors(tau[:, None], waits), z[:, None], stop=False)
        best = each.value.argmax(axis=1)
        return DualValue(each.value[rows, best], each.slope[rows, best], each.curvature[rows, best], best == 0)

    def _answer(self, time: Array, wealth: Array, transform: Transform) -> Answers:
        answers = super()._answer(time, wealth, transform)
        # By duality nothing earns more than this, and a fair gamble comes near it.
        gain = self.dual_value(self.dual.tau(time), np.log(answers.y)).value + wealth * answers.y - answers.value
        share = gain / self.dual.error_scale(time, wealth, answers.value, answers.y)
        if share.max(initial=0) > 1e-6:
            message = (
                f"the stocks offer no premium, so this plan holds none. At wealth {wealth[share.argmax()]:g}, though, "
                f"a fair gamble on them could add up to {100 * share.max():.2g} %"
            )
            warnings.warn(message, AccuracyWarning, stacklevel=4)
        return answers

    def _scan_interval(self) -> tuple[float, float]:
        roots, travel = self.dual.roots, abs(self.dual.kappa) * min(self.problem.T, self._longest) + 0.1
        return (roots[0] - min(travel, 20), roots[-1] + min(travel, 20)) if len(roots) else self.bounds

    def to_follow(self, time: float, wealth: float) -> PortfolioSolution:
        start = np.array([time]), np.array([wealth])
        date = time + (0.0 if Baseline._answer(self, *start, "root").stop[0] else float(self._best_wait(*start)[0]))
        # The dual of a problem with no last date has no clock, so the plan gets a far one.
        far = {"T": max(date, time + self.problem.span)} if self.dual.endless else {}
        return FixedDate(self.problem.model_copy(update=far), date)
