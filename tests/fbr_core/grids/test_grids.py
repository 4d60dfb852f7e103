"""The steppers and the tables on their own, against closed forms."""

import numpy as np
import pytest
from scipy.stats import norm

from fbr_core.grids.adi import AdiStepper, AlongZ, PlaneTerms, stencils
from fbr_core.grids.complementarity import NO_OBSTACLE, clustered_grid, solve_level, time_levels
from fbr_core.grids.lane_levels import exercise
from fbr_core.grids.lanes import Lanes, march
from fbr_core.grids.line_table import LineTable
from fbr_core.grids.richardson import error_of_three, extrapolated, refined, warn_of_coarseness
from fbr_core.grids.tricubic import interpolate, read_table
from fbr_core.grids.upwind import spacings, weights


def test_nodes_span_their_interval_and_crowd_at_the_centres():
    nodes = clustered_grid(-5, 9, np.array([0.0, 4.0]), 0.1, 201)
    spacing = np.diff(nodes)
    assert nodes[[0, -1]] == pytest.approx([-5, 9]) and spacing.min() > 0
    assert spacing[np.searchsorted(nodes, [0, 4])].max() < spacing.max() / 20


@pytest.mark.parametrize("seed", range(5))
def test_one_step_solves_the_complementarity_problem_for_any_obstacle(seed):
    left, right, shift, load, obstacle = np.random.default_rng(seed).uniform(0.1, 3, (5, 40))
    left[0] = right[-1] = 0
    p, stop = np.zeros(40), np.zeros(40, dtype=bool)
    assert solve_level(left, right, shift, load, obstacle, p, stop)
    excess = (shift + left + right) * p - left * np.roll(p, 1) - right * np.roll(p, -1) - load
    assert np.minimum(excess, p - obstacle) == pytest.approx(0, abs=1e-12) and 0 < stop.sum() < 38


def spread_bump(cells, drift):
    """The largest error after a normal density has moved and spread for a year."""
    nodes = np.linspace(-12, 12, cells + 1)
    terms = (*weights(*spacings(nodes), 1.0, drift), *(np.full(cells + 1, one) for one in (0.1, 0.0, NO_OBSTACLE)))
    lanes = Lanes(*(one[None, :, None] for one in terms))
    (p,), _ = march(time_levels(1.0, cells // 2)[:, None], nodes[:, None], lanes, norm.pdf(nodes)[:, None])
    return np.abs(p[-1] - np.exp(-0.1) * norm.pdf(nodes + drift, scale=2**0.5)).max()


@pytest.mark.parametrize("drift", [0.0, -2.0])
def test_the_line_converges_at_second_order(drift):
    assert spread_bump(200, drift) / spread_bump(400, drift) == pytest.approx(4, rel=0.1)


def test_the_plane_follows_two_correlated_states():
    z, k = np.linspace(-8, 8, 161), np.linspace(-8, 8, 161)
    (first, second), ones = stencils(z), np.ones((1, len(k)))
    terms = PlaneTerms(AlongZ(0 * first, second, ones, ones / 2), second[None] / 2, 0.6 * first[None])
    stepper = AdiStepper(np.zeros((len(z), len(k))), first)
    stepper.p[:] = np.outer(norm.pdf(z), norm.pdf(k))
    for _ in range(40):
        stepper.advance(np.full_like(stepper.p, NO_OBSTACLE), terms, 1 / 40)
    assert stepper.p[80, 80] == pytest.approx(1 / (2 * np.pi * (4 - 0.6**2) ** 0.5), rel=2e-3)


def test_the_table_places_a_boundary_within_its_cell():
    nodes, levels = np.linspace(0, 1, 11), time_levels(1.0, 4)
    values = np.tile(np.maximum(nodes - 0.43, 0) ** 2, (5, 1))
    table = LineTable(levels, nodes, values, values == 0, lambda level, stencil: (nodes[stencil] - 0.43) ** 2)
    value, slope, curvature, distance = table.read(np.array([0.5]), np.array([0.87]))[:, 0]
    assert [value, slope, curvature, distance] == pytest.approx([0.44**2, 0.88, 2, 0.44])


def test_cubics_are_read_exactly():
    axis, at = np.linspace(0.3, 1.4, 9) ** 2, np.array([0.7, 1.1])
    table = axis[:, None, None] * axis[:, None] ** 2 * axis**3
    value, by_z, _, by_k, _ = read_table(axis, axis, axis, table, at, at, at)
    assert np.array([value, by_z, by_k]) == pytest.approx(np.array([at**6, 3 * at**5, 2 * at**5]))
    assert interpolate(axis[None], axis, table, np.zeros(2, dtype=np.intp), at, at) == pytest.approx(axis[0] * at**5)


def test_the_mean_of_the_larger_does_not_depend_on_where_in_a_cell_two_lines_cross():
    nodes = np.linspace(-1, 1, 21)
    misses = []
    for crossing in (0.0001, 0.03, 0.05, 0.09):
        level = np.full((21, 1), 5.0)
        exercise(nodes[:, None], 5 + (nodes - crossing)[:, None], level)
        misses.append(np.trapezoid(level[:, 0] - 5, nodes) - (1 - crossing) ** 2 / 2)
    assert np.ptp(misses) < 1e-12


@pytest.mark.parametrize("order", [0.5, 1, 2])
def test_three_grids_never_understate_the_error_by_much(order):
    answers = 1 + np.array([[4.0], [2], [1]]) ** order / 1000
    assert error_of_three(*answers).error >= abs(extrapolated(*answers[1:]) - 1) / 3


def test_refining_stops_at_its_aim_or_its_limit():
    assert refined(1.0, lambda one: one / 4, float, above=0.1, most=5) == (1 / 16, 1 / 16)
    assert refined(1.0, lambda one: one / 4, float, above=0.1, most=1) == (1 / 4, 1 / 4)


@pytest.mark.parametrize(("error", "converging"), [(0.3, True), (0.001, False)])
def test_no_percentage_is_given_for_grids_that_have_not_converged(error, converging):
    with pytest.warns(RuntimeWarning, match="^[^%]*cannot be trusted[^%]*$"):
        warn_of_coarseness("values", error, converging)
