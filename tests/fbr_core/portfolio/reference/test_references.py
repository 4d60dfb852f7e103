import numpy as np
import pytest

from fbr_core import InputError, Problem, solve
from fbr_core.basics.errors import AccuracyWarning
from tests.markets import CASES, holding_error, random_market, random_markets
from tests.peers.american_put import AmericanPut
from tests.peers.quantlib_peer import crr_price, precise_price


@pytest.mark.parametrize("case", CASES)
def test_finite_differences_match_the_known_answers(case):
    problem, known = CASES[case]
    points = solve(problem).evaluate(known.time, known.wealth)
    assert points.value == pytest.approx(known.value, rel=1e-6)
    assert points.dual == pytest.approx(known.dual, rel=2e-5)
    assert points.holding == pytest.approx(known.holding, rel=3e-3)
    assert (points.stop == known.stop).all()


@pytest.mark.parametrize("case", CASES)
def test_the_tree_matches_the_known_answers(case):
    problem, known = CASES[case]
    points = solve(problem, "btm").evaluate(known.time, known.wealth)
    assert points.value == pytest.approx(known.value, rel=1e-4)
    assert points.holding == pytest.approx(known.holding, rel=3e-3)
    assert (points.stop == known.stop).all()


@pytest.mark.parametrize(
    "problem",
    [
        random_market(1),
        random_market(14),
        random_market(29),
        Problem(T=30),
        Problem(mu=0.051),
        Problem(gamma=0.95, beta=0.5),
        Problem(r=-0.02, mu=0.08, beta=0.02),
        Problem(utility="non_hara", K=500_000, beta=0.25),
    ],
)
@pytest.mark.slow
def test_in_hard_markets_the_grid_agrees_with_an_extrapolated_tree(problem):
    wealth = problem.K * np.array([1.1, 1.3, 2.0])
    coarse, fine = (
        solve(problem, "btm", settings={"reference.btm_steps": n}).evaluate(0, wealth) for n in (4000, 8000)
    )
    assert solve(problem).evaluate(0, wealth).value == pytest.approx(2 * fine.value - coarse.value, rel=1e-5)


def test_the_grids_holding_is_sound_right_up_to_the_boundary():
    for problem in random_markets(3):
        fine = solve(problem, settings={"reference.fd_nodes": 6000, "reference.fd_steps": 1600})
        wealth = np.outer(fine.boundaries(problem.T / 3), [0.998, 1.002])
        points, truth = (one.evaluate(problem.T / 3, wealth) for one in (solve(problem), fine))
        assert (points.stop == truth.stop).all() and holding_error(points, truth).max() < 3e-3


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"mu": 0.0507}, "^mu is so near r"),
        ({"beta": 10}, "^beta = 10 is so far"),
        ({"r": -0.05, "mu": 0.04, "beta": 0.25, "gamma": 0, "T": 140}, "compound too far"),
    ],
)
def test_a_market_that_the_grid_cannot_resolve_is_announced_with_its_cause(keys, cause):
    with pytest.warns(AccuracyWarning, match=cause):
        solve(Problem(**keys))


# The first two are QuantLib's Andersen-Lake test values, and the last two, with two boundaries, are AQFED.jl's.
PUTS = [
    (AmericanPut(100, 100, 0.05, 0.05, 0.25, 1), 9.569445, 2e-6),
    (AmericanPut(100, 100, 0.075, 0.05, 0.25, 1), 8.584936, 2e-6),
    (AmericanPut(80, 100, -0.005, -0.05, 0.2, 5), 21.8948, 5e-5),
    (AmericanPut(55, 100, -0.005, -0.01, 0.2, 5), 46.3457, 5e-5),
]


@pytest.mark.parametrize(("put", "price", "accuracy"), PUTS)
def test_american_puts_match_published_prices_and_quantlib(put, price, accuracy):
    assert put.by_finite_difference() == pytest.approx(price, abs=accuracy)
    assert put.by_tree() == pytest.approx(price, rel=2e-4)
    assert put.by_tree() == pytest.approx(crr_price(put, 2000), rel=3e-4)
    if put.rate > 0:
        assert put.by_finite_difference() == pytest.approx(precise_price(put), abs=2e-6)


@pytest.mark.parametrize(("case", "mean_error"), [("power", 6.4e-4), ("non_hara", 8.5e-4)])
def test_the_baseline_has_its_known_error(case, mean_error):
    problem = CASES[case][0]
    baseline, truth = (solve(problem, method).evaluate(0, problem.default_wealth()) for method in ("baseline", "fd"))
    assert np.mean(1 - baseline.value / truth.value) == pytest.approx(mean_error, abs=5e-6)


@pytest.mark.parametrize(("case", "ends"), [("power", (0.446909, -0.237948)), ("non_hara", (0.487994, -0.156090))])
def test_gca_by_the_integral(case, ends):
    problem, known = CASES[case]
    gca = solve(problem, "gca")
    assert (gca.start, gca.limit) == pytest.approx(ends, abs=1e-6)
    points = gca.evaluate(known.time, known.wealth)
    assert points.value == pytest.approx(known.value, rel=1e-3)
    assert points.holding == pytest.approx(known.holding, rel=0.02)


def test_gca_by_monte_carlo_is_right_within_its_noise():
    wealth = [1.2, 1.4, 1.8]
    simulated = solve(method="gca", settings={"reference.gca_valuation": "monte_carlo", "reference.gca_paths": 50_000})
    assert simulated.evaluate(0, wealth).value == pytest.approx(solve().evaluate(0, wealth).value, rel=4e-3)


@pytest.mark.parametrize(
    ("problem", "reason"),
    [
        (CASES["two_boundaries"][0], "two free boundaries"),
        (CASES["never_stop"][0], "no free boundary"),
        (Problem(r=-0.02, mu=0.08, beta=0.02), "perpetual"),
    ],
)
def test_gca_says_why_it_refuses(problem, reason):
    with pytest.raises(InputError, match=reason):
        solve(problem, "gca")
