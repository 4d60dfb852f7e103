import numpy as np
import pytest
from scipy.stats import norm

import fbr_core
from fbr_core import InputError, Problem
from tests.formulas import known


@pytest.fixture(scope="module")
def put():
    return fbr_core.solve(known("put"))


def test_time_and_state_broadcast_and_become_a_table(put):
    points = put.evaluate([[0], [1]], state={"S": [60, 100, 140]})
    assert isinstance(put, fbr_core.Solution) and points.slopes["S"].shape == (2, 3)
    assert points.stop.tolist() == [[True, False, False], [True] * 3] and points.value[1].tolist() == [40, 0, 0]
    table = points.to_pandas()
    assert list(table) == ["time", "S", "value", "payoff", "stop", "slope S", "curvature S", "time_slope"]
    assert len(table) == 6


def test_slopes_and_curvatures_are_those_of_the_value_at_a_later_date(put):
    points = put.evaluate(0.63, {"S": [94.9, 95, 95.1]})
    assert points.slopes["S"][1] == pytest.approx(np.diff(points.value).mean() / 0.1, rel=1e-4)
    assert points.curvatures["S"][1] == pytest.approx(np.diff(points.value, 2)[0] / 0.01, rel=1e-2)
    assert points.value == pytest.approx(fbr_core.solve(known("put", T=0.37)).evaluate(0, points.state).value, rel=2e-6)


@pytest.mark.parametrize(
    ("time", "state", "message"),
    [
        (2, None, r"outside \[0, T\]"),
        (0, {"s": 1}, "nearest valid name is 'S'"),
        (0, {"S": -1}, "S = -1 is not possible"),
        (0, {"S": np.nan}, "S"),
        ([0, 1], {"S": [1, 2, 3]}, "cannot be broadcast"),
        (0, [100], "must map names to values"),
    ],
)
def test_a_bad_question_is_refused(put, time, state, message):
    with pytest.raises(InputError, match=message):
        put.evaluate(time, state)


def test_the_outlook_is_the_law_of_a_first_passage():
    """With the discount 1/2 and no last date, a Brownian motion is stopped at 1."""
    problem = Problem(kind="stopping", T="inf", states={"x": {"start": 0, "volatility": 1}}, discount=0.5, payoff="x")
    found = fbr_core.outlook(fbr_core.solve(problem)).to_pandas()[1:]
    assert found.stopped.to_numpy() == pytest.approx(2 * norm.sf(1 / np.sqrt(found.time)), abs=0.02)


@pytest.mark.slow
def test_the_plot_shows_the_value_the_region_and_the_outlook(put):
    value, region, chance = fbr_core.plot(put).axes
    own, payoff = value.lines
    assert own.get_ydata() == pytest.approx(put.evaluate(0, {"S": own.get_xdata()}).value)
    assert (own.get_ydata() >= payoff.get_ydata()).all() and len(region.collections) >= 2
    assert chance.lines[0].get_ydata()[-1] == pytest.approx(fbr_core.outlook(put).stopped_early, abs=0.04)
