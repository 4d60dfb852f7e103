"""The forms when the drift moves. A jet then has a slope along each source of risk, so no Hessian is ever formed.

The contact form is that of `forms.py`, with one change. There are no sides beyond which the far field takes over, so
the network must fade out by itself. Let h = e - g = P - N, where P sums the gains of waiting and N the losses. With
H = P + N and c = 4 P N / H^2, which vanishes where either dominates,

    w = H omega max(b + a N, 0)^2,   eta = h / (H omega),   b = eta (eta^2 + c)^(-1/4),   a = c (eta^2 + c)^(-3/4)
"""

from typing import Any

import numpy as np

from fbr_core.basics.arrays import Array
from fbr_core.engine.jets import Carry, Jet, asinh, sqrt
from fbr_core.portfolio.duals.moving_dual import Expected, MovingDual
from fbr_core.portfolio.neural.forms import SMALLEST_TIME, Form, Frame
from fbr_core.portfolio.problems.reach import Reach
from fbr_core.settings import Settings

# The value depends on m mostly through a few sums, so each single Sharpe ratio is scaled down by this factor.
RAW_SHARE = 0.1


class _Basics:
    """The jets of the simplest functions of (tau, z, m) at some points."""

    def __init__(self, dual: MovingDual, tau: Array, z: Array, carry: Carry) -> None:
        self.dual, self.tau, self.carry, self.m = dual, tau, carry, dual.states(len(z))
        self._time, self._zero = dual.time(tau)[:, None], np.zeros_like(z)
        self._moving = carry is Carry.MOTION
        self._norm = (2 * dual.pace) ** -0.5
        self.none = self._zero if carry.along_a_line else np.zeros(self.m.T.shape)
        self.s = Jet(tau / dual.L, self.none, self._zero + self._moving / dual.L)
        fall = np.sum(self.m * self.m, axis=1) / 2 + dual.problem.r - dual.problem.beta
        slope = -self._norm * np.ascontiguousarray(self.m.T) if self._moving else self.none + carry.along_a_line
        self.z = Jet(z, slope, self._moving * fall / dual.pace)
        self._pull = dual.drift.pull(self.m) / dual.pace

    def slope(self, gradient: Array) -> Array:
        if self.carry.along_a_line:
            return self.none
        return np.ascontiguousarray(
            (self._norm * self.dual.drift.through_noise(self._time, gradient) if self._moving else gradient).T
        )

    def quadratic(self, matrix: Array, vector: Array | float = 0.0) -> Jet:
        """m' matrix m + vector . m"""
        half = self.m @ matrix
        change = (
            np.sum(self._pull * (2 * half + vector), axis=1)
            + self.dual.drift.noise_trace(self._time, matrix) / self.dual.pace
        )
        return Jet(np.sum((half + vector) * self.m, axis=1), self.slope(2 * half + vector), -change * self._moving)

    def linear(self, matrix: Array, origin: Array, out: Array) -> None:
        """Write the jets of matrix (m - origin) into `out`, [streams, points, rows]."""
        out[0], out[1:] = (self.m - origin) @ matrix.T, 0.0
        if self._moving:
            noise = self.dual.drift.through_noise(self._time[:, None], matrix[None])
            out[1:-1], out[-1] = self._norm * noise.transpose(2, 0, 1), -self._pull @ matrix.T
        elif self.carry is Carry.GRADIENT:
            out[1:-1] = matrix.T[:, None]

    def expected(self, q: float, factor: Expected, reward: Array | float) -> Jet:
        """exp(q z) factor: the expected discounted sum of `reward` exp(q z) a year, so its PDE term is known."""
        power, beta = np.exp(q * self.z.value), self.dual.problem.beta
        value = power * factor.value
        pde = (reward * power - beta * value) / self.dual.pace if self._moving else -q * q * value
        return Jet(value, q * value * self.z.slope + power * self.slope(factor.gradient), pde)


class MovingForm(Form):
    dual: MovingDual

    def __init__(self, settings: Settings, interval: tuple[float, float]) -> None:
        super().__init__(settings, interval)
        self.reach = Reach(self.dual.drift)
        self._summaries = self.dual.drift.summaries()
        if not len(self.dual.roots):
            self._steepness = float(np.ptp(self.dual.q)) / 2

    def require_covered(self, time: Array, m: Array) -> None:
        self.reach.require_covered(time, m)

    def operator(self, w: Jet) -> Any:
        return w.pde + self.dual.rho * w.value

    def _parts(self, at: _Basics) -> list[Jet]:
        """What waiting until T gains, in parts that each keep their sign."""
        dual, years, parts = at.dual, at.dual.years_left(at.tau), []
        square = np.sum(at.m * at.m, axis=1)
        for q, lump, fixed, by_variance in zip(dual.q, dual.objective.lump, *dual.source_factors(), strict=True):
            if not (fixed or by_variance):
                continue
            value, gradient = (-fixed * one for one in dual.annuity(q, at.tau, years))
            parts.append(at.expected(q, Expected(value, gradient), -fixed))
            if by_variance:
                excess = dual.excess(q, at.tau, years)
                rest = Expected(lump * excess.value - value, lump * excess.gradient - gradient)
                parts.append(at.expected(q, rest, -by_variance * square))
        return parts

    def _gains_and_losses(self, at: _Basics) -> tuple[Jet, Jet]:
        parts, nothing = self._parts(at), Jet(0 * at.tau, at.none, 0 * at.tau)
        gains = losses = nothing
        if self.dual.objective.lump.any() and abs(self.dual.q[0]) == abs(self.dual.q[1]) < 1:
            # A logarithm's two powers nearly cancel, and their sum changes sign. It is split smoothly.
            pair = parts.pop(2) + parts.pop(0)
            size = self.dual.problem.T * max(self.dual.problem.beta, 0.01) * at.s
            length = sqrt(pair**2 + size**2)
            gains, losses = (length + pair) / 2, (length - pair) / 2
        for part in parts:
            if part.value.sum() > 0:
                gains = gains + part
            else:
                losses = losses - part
        return gains, losses

    def _payoff_jet(self, at: _Basics) -> Jet:
        dual, total = at.dual, Jet(0.0)
        life = np.maximum(dual.objective.end - dual.time(at.tau), 0)
        for q, lump, after in zip(dual.q, dual.objective.lump, dual.objective.after, strict=True):
            power = lump * np.exp(q * at.z.value)
            total = total + at.z.through(power, q * power, q * q * power)
            if after:
                total = total + at.expected(q, Expected(*(after * one for one in dual.annuity(q, at.tau, life))), after)
        return total

    def frame(self, tau: Array, z: Array, m: Array | None = None, carry: Carry = Carry.MOTION) -> Frame:
        dual = self.dual if m is None else self.dual.given(m)
        options, reach = self._options, self.reach
        at = _Basics(dual, np.maximum(tau, SMALLEST_TIME * dual.L), z, carry)
        square, zero = at.quadratic(np.eye(len(reach.middle))), np.zeros_like(z)
        place = 2 / np.ptp(self._interval) * at.z - 2 * np.mean(self._interval) / np.ptp(self._interval)
        inputs = [2 * (at.s if options.form == "plain" else sqrt(at.s)) - 1, place]
        if options.form != "plain" or options.inputs == "similarity":
            gains, losses = self._gains_and_losses(at)
            size = gains + losses
            inverse = 1 / size
            balance, mixed = (gains - losses) * inverse, 4 * (gains * inverse) * (losses * inverse)
            # The variance of z until T, and its drift: the width of the layer around a boundary.
            variance = 0.75 * dual.problem.T * square + 0.5 * dual.L + (dual.kappa * dual.L / 2) ** 2 * at.s
            spread = at.s * variance * self._steepness**2
            omega = sqrt(spread / (spread + 1))
            eta = balance / omega
            eta_square = eta**2
        if options.inputs == "similarity":
            last = (1 + 1 / (self._steepness * float(self.layer_width(np.array(dual.L)))) ** 2) ** 0.5
            inputs[1] = asinh(place)
            inputs += [2 * last * omega - 1, 2 * eta * (eta_square + 4) ** -0.5]
        middle = reach.middle
        for matrix, vector in [(np.eye(len(middle)), 0 * middle), *self._summaries]:
            usual = middle @ matrix @ middle + vector @ middle + np.sum(matrix * reach.law(dual.problem.T / 2)[1])
            scale = 0.5 / reach.square_deviation
            inputs.append(asinh(scale * at.quadratic(matrix, vector) - 0.5 * usual / reach.square_deviation))
        stacked = np.empty((2 + (1 if carry.along_a_line else len(middle)), len(z), len(inputs) + len(middle)))
        for column, jet in enumerate(inputs):
            stacked[0, :, column], stacked[1:-1, :, column], stacked[-1, :, column] = jet.parts()
        at.linear(RAW_SHARE * dual.drift.turn / reach.deviation[:, None], middle, stacked[:, :, len(inputs) :])
        if options.form == "plain":
            return Frame(stacked, -self._payoff_jet(at), Jet(zero + self.unit, at.none, zero), None)
        if options.form == "premium":
            return Frame(stacked, Jet(zero, at.none, zero), size, None)
        soft = eta_square + mixed
        return Frame(stacked, eta * soft**-0.25, mixed * soft**-0.75, size * omega)


def form_of(settings: Settings, interval: tuple[float, float]) -> Form:
    return (MovingForm if settings.problem.drift.moves else Form)(settings, interval)
