"""How the network's output N becomes the gap w = f - g, and what the network is shown.

    plain     w = N - g                              the paper
    premium   w = s S N                              exact at tau = 0
    contact   w = delta max(b + a N, 0)^2            exact at tau = 0 and wherever one stops

Here s = tau / L. In the contact form the square root of the gap is smooth across a free boundary, and squaring it
gives smooth fit and the jump in f_zz, which no smooth network can draw.

With h = e - g and H the sum of the sizes of its terms, delta = H omega is the size of the gap in the layer around
a boundary, and omega(tau) is that layer's width. eta = h / delta is then the similarity variable, whatever the number
of boundaries. b = eta (1 + eta^2)^(-1/4) makes N = 0 the far field, and a = (1 + eta^2)^(-3/4) fades N out as fast as
the correction that b needs.
"""

from typing import Any, NamedTuple

import numpy as np

from fbr_core.basics.arrays import Array
from fbr_core.engine.jets import Carry, Jet, sqrt
from fbr_core.portfolio.duals.dual import by_term
from fbr_core.portfolio.duals.moving_dual import dual_of
from fbr_core.portfolio.problems.objective import annuity
from fbr_core.settings import Settings

# The similarity variable is singular at tau = 0; at this s the gap is below rounding.
SMALLEST_TIME = 1e-16


class Frame(NamedTuple):
    """All that a form needs at some points and that does not depend on the parameters."""

    inputs: Array
    base: Jet
    gate: Jet
    envelope: Jet | None


def gap(output: Jet, base: Jet, gate: Jet, envelope: Jet | None = None) -> tuple[Jet, Jet]:
    """The gap w, and the level b + a N. In the contact form one stops where the level is not positive."""
    level = base + gate * output
    if envelope is None:
        return level, level
    return envelope * level * level * (level.value > 0), level


class Form:
    def __init__(self, settings: Settings, interval: tuple[float, float]) -> None:
        problem = settings.problem
        self.dual = dual = dual_of(problem)
        self._options, self._interval = settings.network, interval
        # The size of one unit of utility; 1 when K = 1, as in the paper.
        self.unit = float(dual.primal_size(np.array(dual.L), np.array(np.mean(interval))))
        if dual.objective.by_value:
            self.unit = float(np.divide(*problem.preferences.value(np.array([problem.K, 1.0]))))
        terms = dual.s[:, None] * dual.powers(dual.roots)
        self._steepness = float(np.max(np.abs(dual.q @ terms) / (dual.sizes @ np.abs(terms)), initial=0.25))

    def layer_width(self, tau: Array) -> Array:
        """How far in z a boundary's influence has spread, by diffusion and by drift."""
        return np.sqrt(2 * tau + (self.dual.kappa * tau / 2) ** 2)

    def require_covered(self, time: Array, m: Array) -> None:
        """Raises `InputError` at a drift that training does not reach. A constant one is always reached."""

    def operator(self, w: Jet) -> Any:
        """G[f] - G[g], from the jets of the gap."""
        return w.pde + self.dual.kappa * w.slope + self.dual.rho * w.value

    def frame(self, tau: Array, z: Array, m: Array | None = None, carry: Carry = Carry.MOTION) -> Frame:
        dual, options, zero = self.dual, self._options, np.zeros_like(z)
        s = Jet(np.maximum(tau / dual.L, SMALLEST_TIME), zero, zero + (carry is Carry.MOTION) / dual.L)
        centre, half_width = np.mean(self._interval), np.ptp(self._interval) / 2
        place = Jet(z - centre, zero + 1, zero)
        terms = [Jet(term, q * term, -q * q * term) for term, q in zip(dual.powers(z), dual.q, strict=True)]
        if options.form == "contact" or options.inputs == "similarity":
            eta, envelope, omega = self._similarity(s, terms)
            square = eta**2 + 1
        if options.inputs == "raw":
            inputs = [dual.L * s, place]
        else:
            inputs = [2 * (s if options.form == "plain" else sqrt(s)) - 1, place / half_width]
        if options.inputs == "similarity":
            inputs += [2 * omega - 1, 2 * eta * (square + 3) ** -0.5]
        stacked = np.array([jet.parts() for jet in inputs]).transpose(1, 2, 0)
        if options.form == "plain":
            return Frame(stacked, -self._payoff(tau, s, terms), Jet(zero + self.unit, zero, zero), None)
        if options.form == "premium":
            sizes = [size * t for t, size in zip(terms, dual.sizes * np.abs(dual.s) * dual.L, strict=True)]
            return Frame(stacked, Jet(zero, zero, zero), s * sum(sizes[1:], sizes[0]), None)
        return Frame(stacked, eta * square**-0.25, square**-0.75, envelope)

    def _payoff(self, tau: Array, s: Jet, terms: list[Jet]) -> Jet:
        dual = self.dual
        factors = dual.factors(tau)
        # An annuity's worth changes with the years that are left, by what it pays less its interest.
        changes = by_term(dual.objective.after / dual.pace, tau) - by_term(dual.lam, tau) * (
            factors - by_term(dual.objective.lump, tau)
        )
        parts = [
            term * s.through(now, change, 0.0)
            for term, now, change in zip(terms, factors, dual.L * changes, strict=True)
        ]
        return sum(parts[1:], parts[0])

    def _similarity(self, s: Jet, terms: list[Jet]) -> tuple[Jet, Jet, Jet]:
        """eta, delta, and omega as a share of its last value."""
        dual = self.dual
        difference = size = Jet(0.0)
        for term, source, rate, weight in zip(terms, dual.s * dual.L, dual.lam * dual.L, dual.sizes, strict=True):
            years = annuity(rate, s.value)
            part = term * s.through(-source * years, -source * (1 - rate * years), 0.0)
            difference, size = difference + part, size - np.sign(source) * weight * part
        if not dual.s.any():
            size = terms[0] * s  # The date makes no difference, and any size will do.
        diffusion, drift = self._steepness**2 * 2 * dual.L, (self._steepness * dual.kappa * dual.L / 2) ** 2
        spread = s * (drift * s + diffusion)
        omega = sqrt(spread / (spread + 1))
        envelope = size * omega
        return difference / envelope, envelope, omega * (1 + 1 / (diffusion + drift)) ** 0.5
