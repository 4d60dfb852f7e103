import numpy as np
import pytest

from fbr_core import InputError, PortfolioSolution, Problem, solve
from fbr_core.portfolio.checks.simulation import judge, pooled, simulate
from fbr_core.settings import CheckSettings
from tests.markets import CASES
from tests.problems import known

FD = solve()
WEALTH = np.array([1.1, 1.3, 1.5, 1.8])


class Distorted(PortfolioSolution):
    """The true solution, with its value raised or its holding multiplied."""

    def __init__(self, value=0.0, holding=1.0):
        super().__init__(FD.problem)
        self._value, self._holding = value, holding

    def _dual_value(self, tau, z):
        at = FD.dual_value(tau, z)
        return at._replace(value=at.value + self._value, curvature=at.slope + self._holding * (at.curvature - at.slope))


@pytest.mark.parametrize(
    "problem", [CASES[case][0] for case in CASES if case != "large_floor"] + [Problem(r=-0.02, mu=0.08, beta=0.02)]
)
@pytest.mark.slow
def test_the_true_solution_passes_both_checks(problem):
    wealth = np.array([0.98 if problem.r > 0 else 1.01, *WEALTH])
    verdict = judge(solve(problem), wealth, CheckSettings(paths=2000), seed=60)
    assert verdict.consistent.all()
    assert np.abs(verdict.simulation.mean).max() < 5e-3
    # Trading is a feasible strategy, so it cannot earn more than the value.
    assert (np.array(verdict.simulation.mean[1]) <= 4 * verdict.simulation.standard_error[1] + 1e-12).all()


def test_a_wrong_value_fails_both_checks():
    assert not judge(Distorted(value=0.01), WEALTH, CheckSettings(paths=2000), seed=60).consistent.any()


def test_a_wrong_holding_fails_the_control_check():
    assert not judge(Distorted(holding=2.5), WEALTH[:2], CheckSettings(paths=4000), seed=60).consistent[1].any()


def test_a_wrong_stopping_rule_fails():
    assert not judge(
        solve(Problem(T=10, beta=0.08), "baseline"), WEALTH[:1], CheckSettings(paths=2000), 60
    ).consistent.any()


@pytest.mark.slow
def test_the_control_variate_cuts_the_noise_tenfold_and_adds_no_bias():
    result = simulate(FD, WEALTH[:3], CheckSettings(paths=20_000), seed=1)
    assert (np.array(result.plain_deviation) > 10 * np.array(result.deviation)).all()
    assert (
        np.abs(np.subtract(result.mean, result.plain_mean)) < 4 * np.array(result.plain_deviation) / 20_000**0.5
    ).all()


def test_the_standard_error_is_the_scatter_between_seeds():
    parts = [simulate(FD, WEALTH[1:2], CheckSettings(paths=200, steps=20), seed) for seed in range(60)]
    scatter = np.std([part.mean for part in parts], axis=0, ddof=1)
    assert scatter == pytest.approx(pooled(parts).standard_error * 60**0.5, rel=0.3)


def test_results_do_not_depend_on_how_wealth_points_are_split():
    options, wealth = CheckSettings(paths=1025, steps=10), np.linspace(1.1, 1.5, 12)
    together = simulate(FD, wealth, options, seed=5)
    apart = np.hstack([simulate(FD, part, options, seed=5).mean for part in (wealth[:5], wealth[5:])])
    np.testing.assert_allclose(together.mean, apart, rtol=0, atol=1e-14)


@pytest.mark.slow
@pytest.mark.thorough
def test_the_papers_control_check_has_a_bias_that_small_steps_do_not_remove():
    for steps in (50, 400):
        result = simulate(FD, WEALTH[:1], CheckSettings(paths=20_000, steps=steps), seed=60, as_printed=True)
        wealth_check, control_check = np.array(result.mean)[:, 0] / result.standard_error[:, 0]
        assert abs(wealth_check) < 4 < abs(control_check)
    with pytest.raises(InputError, match="above K"):
        simulate(FD, np.array([0.99]), CheckSettings(), seed=60, as_printed=True)


def test_paths_that_leave_a_networks_domain_are_counted(poor_model):
    assert simulate(poor_model, WEALTH[:1], CheckSettings(paths=2000), seed=60).left_domain > 0
    assert simulate(FD, WEALTH[:1], CheckSettings(paths=100), seed=60).left_domain == 0


@pytest.mark.parametrize(
    "name", ["retire_leisure", "retire_log_pension", "retire_real_money", "retire_no_date", "log", "three_stocks"]
)
@pytest.mark.slow
def test_the_true_solution_earns_its_value_beyond_the_paper(name):
    problem, right = known(name)
    verdict = judge(solve(problem), right.wealth, CheckSettings(paths=1000), seed=60)
    assert verdict.consistent.all() and np.abs(verdict.simulation.mean).max() < 0.01
    assert (np.array(verdict.simulation.mean[1]) <= 4 * verdict.simulation.standard_error[1] + 1e-8).all()


@pytest.mark.parametrize("fault", ["holds too much", "spends too much", "never retires"])
@pytest.mark.slow
def test_a_spoiled_retirement_plan_fails_the_control_check(fault, monkeypatch):
    problem, right = known("retire_leisure")
    plan = solve(problem)
    true_value, true_consumption = plan._dual_value, plan.dual.consumption

    def spoiled(tau, z):
        at = true_value(tau, z)
        if fault == "never retires":
            return at._replace(stop=np.zeros_like(at.stop))
        return at._replace(curvature=at.slope + 1.6 * (at.curvature - at.slope))

    if fault == "spends too much":
        monkeypatch.setattr(plan.dual, "consumption", lambda z, stop: 1.25 * true_consumption(z, stop))
    else:
        monkeypatch.setattr(plan, "_dual_value", spoiled)
    verdict = judge(plan, right.wealth[2:3], CheckSettings(paths=2000), seed=60)
    assert not verdict.consistent[1, 0] and verdict.simulation.mean[1][0] < 0
