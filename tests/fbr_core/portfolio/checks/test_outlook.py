import numpy as np
import pytest
from scipy.special import ndtr, ndtri

import fbr_core
from fbr_core import Problem, solve
from tests.problems import RETIREMENT, known


@pytest.mark.slow
def test_with_a_level_boundary_the_chance_of_stopping_is_a_first_passage():
    plan = solve(known("retire_no_date")[0])
    outlook = fbr_core.outlook(plan, 60, paths=40_000)
    distance = -np.diff(np.log(plan.evaluate(0, [60, plan.boundaries()[0]]).dual))
    drift, years = 0.3**2 / 2 - 0.01, np.array(outlook.times[1:])
    spread = 0.3 * np.sqrt(years)
    exact = ndtr((drift * years - distance) / spread)
    exact += np.exp(2 * drift * distance / 0.3**2) * ndtr((-drift * years - distance) / spread)
    assert np.abs(outlook.stopped[1:] - exact).max() < 3 * outlook.standard_error
    assert (
        outlook.stop_time[2] == pytest.approx(np.interp(0.5, exact, years), abs=0.6) and outlook.stop_time[-1] is None
    )


def test_a_retirees_wealth_is_lognormal():
    outlook = fbr_core.outlook(solve(known("retire_no_date")[0]), 200, paths=40_000)
    exposure, years = 0.3 / 3, outlook.times[10]
    growth = (0.02 + exposure * 0.3 - 1 / 30 - exposure**2 / 2) * years
    assert outlook.stopped[0] == 1 and outlook.stop_time == [0] * 5
    expected = 200 * np.exp(growth + exposure * years**0.5 * ndtri(outlook.quantiles))
    assert np.array(outlook.wealth)[:, 10] == pytest.approx(expected, rel=0.01)


@pytest.mark.filterwarnings("ignore:the stocks offer no premium")
@pytest.mark.parametrize("horizon", [1, "inf"])
def test_with_no_risk_the_date_is_certain(horizon):
    outlook = fbr_core.outlook(solve(Problem(mu=0.05, T=horizon)), 1.3, paths=10)
    assert outlook.stop_time == pytest.approx([np.log(4 / 3.9) / 0.05] * 5, abs=outlook.times[1] / 4)


@pytest.mark.parametrize("lifetime", [25, 55])
def test_everyone_has_retired_at_the_last_date(lifetime):
    outlook = fbr_core.outlook(solve(Problem(**RETIREMENT | {"lifetime": lifetime})), 20, time=5, paths=1000)
    assert (outlook.times[0], outlook.times[-1], outlook.stopped[0], outlook.stopped[-1]) == (5, 25, 0, 1)
    assert 0 < outlook.stopped_early < 1 and np.min(outlook.wealth, axis=0)[-1] >= 0
