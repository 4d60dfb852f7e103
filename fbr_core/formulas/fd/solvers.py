"""Which backward solver takes a problem, and how fine its grids are at first."""

from typing import NamedTuple

import numpy as np

from fbr_core.basics.arrays import Array
from fbr_core.formulas.fd.backward import BackwardSolver
from fbr_core.formulas.fd.coupled import CoupledSolver
from fbr_core.formulas.fd.mesh import GridLayout
from fbr_core.formulas.fd.one_state import OneStateSolver
from fbr_core.formulas.fd.perpetual import PerpetualSolver
from fbr_core.formulas.fd.semi_lagrangian import StoreSolver
from fbr_core.formulas.fd.two_states import TwoStateSolver
from fbr_core.formulas.model.transitions import ALWAYS
from fbr_core.formulas.simulation.scheme import Scheme

# ADI takes jumps explicitly, which is stable while a path meets no more than so many.
FEW_JUMPS = 8.0


class Size(NamedTuple):
    """Of the coarsest of three grids: its cells along an axis, and the steps of a lone stage."""

    cells: int
    steps: int


def takes_adi(scheme: Scheme) -> bool:
    system = scheme.system
    jumps = sum(scheme.bounds.probe(one.trigger.rate).max() for one in system.transitions.jumps)
    return system.continuous == 2 and not _is_coupled(scheme) and jumps * system.T <= FEW_JUMPS


def _is_coupled(scheme: Scheme) -> bool:
    """Is more than stopping decided between dates, or does a barrier need more than a fixed value on it?"""
    system = scheme.system
    has_plain_barriers = all(one.end and one.when is ALWAYS for one in system.transitions.barriers)
    return bool(system.perpetual or system.controls or scheme.timeline.free_actions(system.T) or not has_plain_barriers)


def _kind(layout: GridLayout) -> type[BackwardSolver]:
    system = layout.scheme.system
    if system.perpetual:
        return PerpetualSolver
    if layout.store:
        return StoreSolver
    if takes_adi(layout.scheme) and not layout.upwind:
        return TwoStateSolver
    return (
        CoupledSolver
        if system.continuous > 1 or system.transitions.jumps or _is_coupled(layout.scheme)
        else OneStateSolver
    )


def is_plain(layout: GridLayout) -> bool:
    """Is it one diffusion, with no more than stopping, events with no draws, and barriers that end it?"""
    system = layout.scheme.system
    is_stack = system.discrete or system.transitions.actions or system.transitions.jumps
    return not (is_stack or any(one.draws.count for one in system.transitions.events))


def first_size(layout: GridLayout) -> Size:
    """Where a step costs more, grids start coarser, and are refined as far as their error asks."""
    system, kind = layout.scheme.system, _kind(layout)
    transitions = system.transitions
    is_dear = any(one.draws.count or one.amounts for one in transitions.each)
    is_stack = not is_plain(layout)
    if kind is PerpetualSolver:
        return Size(50 if system.continuous > 1 else 400 if is_dear else 1000 if is_stack else 3000, 3)
    if kind is TwoStateSolver:
        has_a_still_state = not np.any(layout.scheme.bounds.motions, axis=0)[:2].all()
        return Size(48, 24) if is_stack else Size(72, 32) if has_a_still_state else Size(100, 96)
    if kind is StoreSolver:
        return Size(24, 3)
    if system.continuous > 1:
        return Size(36, 16 if system.controls or transitions.actions else 40)
    if is_stack:
        return Size(200, 40 if kind is CoupledSolver else 120)
    return Size(375, 100) if kind is CoupledSolver else Size(750, 200)


def solved(
    layout: GridLayout, nodes: list[Array], steps: float, split: int = 1, guess: BackwardSolver | None = None
) -> BackwardSolver:
    """`guess` is the same problem on another grid."""
    kind = _kind(layout)
    if kind is PerpetualSolver:
        return PerpetualSolver(layout, nodes, split, guess if isinstance(guess, PerpetualSolver) else None)
    return kind(layout, nodes, steps, split)
