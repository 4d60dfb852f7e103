"""The base: the payoff smoothed by Gaussian noise, which draws its kinks exactly as the time left goes to 0.

For two pieces whose difference has the variance s^2 a year, with eta = (phi_1 - phi_2) / (s sqrt(tau)), it is

    phi_2 + s sqrt(tau) (eta Phi(eta) + pdf(eta))

More pieces are folded in one by one, each result being taken as Gaussian (Clark, Operations Research 9(2), 1961).
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from fbr_core.basics.arrays import Array, Indices
from fbr_core.engine.jets import Jet, sqrt
from fbr_core.formulas.language.derivatives import Jets
from fbr_core.formulas.language.kinks import gradient, softened
from fbr_core.formulas.language.tree import TIME, Node, apply, element, joined, number, rewritten
from fbr_core.formulas.model.dynamics import Noise
from fbr_core.formulas.model.system import System
from fbr_core.formulas.problem import FormulaProblem

MANY = 4


class Kink(NamedTuple):
    """`variance` is s^2 before its floor."""

    difference: Jet
    variance: Jet
    floored: Jet
    eta: Jet


class _Exposure(NamedTuple):
    """A piece's noise from each of the exposures in `rows`. The parts are [rows, points], with directions in front."""

    rows: Indices
    value: Array
    slope: Array
    pde: Array


def _drifts(system: System, smoothed: Callable[[Node], Node]) -> dict[tuple[int, int], Node]:
    """Of each state and each element, by its row and its size."""
    found = {}
    for state in system.states:
        found[state.leaf.value, state.leaf.size] = smooth = smoothed(state.drift)
        found |= {(state.leaf.value + i, 0): element(smooth, i) for i in range(state.leaf.size)}
    return found


def _volatilities(system: System, smoothed: Callable[[Node], Node]) -> dict[tuple[int, int], list[Noise]]:
    """The same, as a formula for each shock."""
    found: dict[tuple[int, int], list[Noise]] = defaultdict(list)
    for state in system.states:
        for volatility, exposures in state.noises:
            smooth, first = smoothed(volatility), exposures.start
            found[state.leaf.value, state.leaf.size].append(Noise(smooth, exposures))
            for i in range(state.leaf.size):
                found[state.leaf.value + i, 0].append(Noise(element(smooth, i), slice(first + i, first + i + 1)))
    return found


def _trend(slopes: list[tuple[Node, Node]], drifts: dict[tuple[int, int], Node]) -> Node:
    terms = [(leaf.size, slope * drifts[leaf.value, leaf.size]) for leaf, slope in slopes]
    return joined("add", [number(0.0), *(apply("sum", one) if one.size else one * (size or 1) for size, one in terms)])


class Base:
    def __init__(self, problem: FormulaProblem) -> None:
        system, probe = problem.scheme.system, problem.scheme.bounds.probe

        def smoothed(node: Node) -> Node:
            """What a network is shown must be smooth, or the bracket would not hold. It holds no control."""
            return softened(system.controls.at_neutral(node), probe, float(system.before_the_end(system.T)))

        self.smoothed = smoothed
        self._last = system.T
        self._ahead: dict[tuple[float, ...], Node] = {}
        self.pieces = problem.pieces()
        self._correlation = system.mixing.correlation
        drifts, volatilities = _drifts(system, smoothed), _volatilities(system, smoothed)
        gradients = [gradient(smoothed(piece)) for piece in self.pieces]
        # For each piece: the states in it, each with the piece's slope along it times its volatility.
        self._noises = [
            [Noise(slope * own, rows) for leaf, slope in one for own, rows in volatilities[leaf.value, leaf.size]]
            for one in gradients
        ]
        # G of each piece, but for its second derivatives and its own change with time: what waiting costs there.
        self.costs = [
            smoothed(system.discount * piece - system.reward) - _trend(one, drifts)
            for piece, one in zip(self.pieces, gradients, strict=True)
        ]

    @staticmethod
    def _exposure(jets: Jets, noises: list[Noise]) -> _Exposure | None:
        rows, parts = [], []
        for noise, exposures in noises:
            jet, shape = jets.of(noise), (exposures.stop - exposures.start, len(jets.zero.value))
            slope = jet.slope.in_full(shape) if noise.size else jet.slope[:, None].repeat(shape[0], axis=1)
            rows.append(exposures.start + np.arange(shape[0]))
            parts.append((np.broadcast_to(jet.value, shape), slope, np.broadcast_to(jet.pde, shape)))
        if len(rows) < 2:
            return _Exposure(rows[0], *parts[0]) if rows else None
        return _Exposure(np.concatenate(rows), *(np.concatenate(one, axis=-2) for one in zip(*parts, strict=True)))

    def _covariance(self, first: _Exposure | None, second: _Exposure | None, zero: Jet) -> Jet:
        if first is None or second is None:
            return zero
        matrix = self._correlation[np.ix_(first.rows, second.rows)]
        if not matrix.any():
            return zero
        to_first, to_second = matrix @ second.value, matrix.T @ first.value
        slope = np.einsum("dip,ip->dp", first.slope, to_first) + np.einsum("dip,ip->dp", second.slope, to_second)
        pde = (first.pde * to_first).sum(axis=0) + (second.pde * to_second).sum(axis=0)
        pde -= 2 * np.einsum("dip,dip->p", first.slope, matrix @ second.slope)
        return Jet((first.value * to_first).sum(axis=0), slope, pde)

    def sums(self) -> list[Node]:
        """Those over many states in the first piece."""
        return [one for one in self.pieces[0].order if one.op == "sum" and one.args[0].size >= MANY]

    def ahead(self, trends: tuple[float, ...]) -> Node:
        """The first piece, with each of its sums where this trend a year takes it by T.

        A sum over many states has little noise beside its trend, so this is far nearer to the value than the piece is.
        """
        if trends not in self._ahead:
            rates, left = dict(zip(self.sums(), trends, strict=False)), -TIME + self._last
            self._ahead[trends] = rewritten(
                self.pieces[0], lambda one, args: apply("sum", *args) + left * rates[one] if one in rates else None
            )
        return self._ahead[trends]

    def fold(
        self, jets: Jets, tau: Jet, floors: Sequence[float], trends: tuple[float, ...] = ()
    ) -> tuple[Jet, list[Kink]]:
        """Each kink's variance is raised by its floor times tau, as a variance at 0 does not stay there."""
        base, *others = (jets.of(piece) for piece in (self.ahead(trends), *self.pieces[1:]))
        if not others:
            return base, []
        noises, kinks = [self._exposure(jets, one) for one in self._noises], []
        # The variance of the base so far, and its covariance with each piece still to come.
        own, *shared = (self._covariance(noises[0], one, jets.zero) for one in noises)
        for j, (piece, floor) in enumerate(zip(others, floors, strict=True), 1):
            new, *later = (self._covariance(noises[j], one, jets.zero) for one in noises[j:])
            variance = own + new - 2 * shared.pop(0)
            floored = variance + floor * tau
            width = sqrt(floored * tau)
            eta = (base - piece) / width
            x = eta.value
            share, density = ndtr(x), np.exp(-x * x / 2) / (2 * np.pi) ** 0.5
            kinks.append(Kink(base - piece, variance, floored, eta))
            # Written from the larger piece, the part that is added is small, and loses no digits.
            ahead, tail = x > 0, ndtr(-np.abs(x))
            added = eta.through(density - np.abs(x) * tail, np.where(ahead, -tail, tail), density)
            base = base * ahead + piece * ~ahead + width * added
            if later:
                weight = eta.through(share, density, -x * density)
                own = weight * own + (1 - weight) * new - variance * added * (added + eta * np.where(ahead, 1.0, -1.0))
                shared = [weight * old + (1 - weight) * one for old, one in zip(shared, later, strict=True)]
        return base, kinks
