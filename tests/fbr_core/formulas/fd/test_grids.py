import numpy as np
import pytest
from scipy.stats import norm

import fbr_core
from fbr_core import InputError, Problem
from tests import awkward
from tests.awkward import claimed_error
from tests.formulas import ONE_STATE, STOCK, errors, known, option
from tests.marks import first_in_ci
from tests.peers import quantlib_peer
from tests.peers.american_put import AmericanPut

pytestmark = pytest.mark.filterwarnings("error")


def value(problem, **state):
    return fbr_core.solve(problem).evaluate(0, state).value


@pytest.mark.parametrize("name", ONE_STATE)
def test_known_answers_with_one_state(name):
    found = errors(fbr_core.solve(known(name)), name)
    assert found["value"] < 2e-6 and found["slopes"] < 1e-3
    assert found.get("curvatures", 0) < 1e-2 and found.get("boundaries", 0) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["heston", "best_of_two"])
def test_known_answers_with_two_states(name):
    found = errors(fbr_core.solve(known(name)), name)
    assert found["value"] < 5e-5 and found.get("slopes", 0) < 3e-3


def test_the_papers_dual_typed_as_formulas_agrees_with_its_own_solver():
    stated = {"y": {"start": 1, "drift": "(beta - r) * y", "volatility": "-theta * y", "range": [0.4, 2.5]}}
    constants, y = {"beta": 0.1, "r": 0.05, "theta": 0.05 / 0.3}, np.linspace(0.4, 2.5, 22)
    typed = Problem(kind="stopping", constants=constants, states=stated, discount="beta", payoff="1 / y - y")
    own = fbr_core.solve(Problem())
    assert value(typed, y=y) == pytest.approx(own.dual_value(own.dual.L + 0 * y, np.log(y)).value, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("unit", [1e-4, 1e7])
def test_the_unit_of_money_changes_only_the_scale(unit):
    scaled = option(constants={"K": 100 * unit}, stock={"start": 100 * unit})
    assert value(scaled) / unit == pytest.approx(
        quantlib_peer.precise_price(AmericanPut(100, 100, 0.05, 0, 0.2, 1)), rel=2e-6
    )


def test_negative_rates_give_two_boundaries():
    solution = fbr_core.solve(option(constants={"r": -0.01, "q": -0.03, "sigma": 0.1}))
    low, high = solution.boundaries(0)
    assert 100 / 3 < low < high < 100
    assert solution.evaluate(0, {"S": [0.9 * low, (low + high) / 2, 1.1 * high]}).stop.tolist() == [False, True, False]


def test_a_volatility_and_a_discount_that_vary_with_time():
    """A call on a stock with no dividend is never stopped early, so only their means count."""
    varying = {"drift": "2 * r * t * S", "volatility": "sigma * sqrt(3) * t * S"}
    right = 100 * norm.cdf(0.35) - 100 * np.exp(-0.05) * norm.cdf(0.15)
    assert value(option("max(S - K, 0)", varying, discount="2 * r * t + q")) == pytest.approx(right, rel=2e-6)


def test_a_capped_call_is_stopped_at_its_cap():
    capped = option("min(max(S - K, 0), 20)", T="inf")
    assert value(capped) == pytest.approx(20 * 100 / 120, rel=2e-6)


def test_the_boundary_of_a_brownian_bridge():
    """Shepp (1969) found 0.839924 times the root of the time left."""
    bridge = Problem(kind="stopping", states={"x": {"start": 0, "drift": "-x / (T - t)", "volatility": 1}}, payoff="x")
    assert fbr_core.solve(bridge).boundaries(0) == pytest.approx([0.839924], rel=1e-3)


@pytest.mark.slow
def test_a_variance_that_touches_zero():
    """With no interest, the put is European, and Heston's closed form prices it."""
    constants = {"K": 10, "r": 0, "kappa": 1, "theta": 0.04, "xi": 1}
    right = quantlib_peer.european_heston_price(0.0625, 1, 0.04, 1, 0.1)
    assert value(known("heston", constants=constants)) == pytest.approx(right, rel=1e-4)


@pytest.mark.slow
def test_an_exchange_of_two_stocks_is_a_call_on_their_ratio():
    other = {"start": 100, "drift": "r * B", "volatility": "0.3 * B"}
    both = option("max(S - B + 0 * K, 0)", constants={"q": 0.08}, states={"S": STOCK, "B": other}, correlation=0.5)
    ratio = option("max(S - K, 0)", constants={"r": 0, "q": 0.08, "sigma": 0.07**0.5})
    assert value(both) == pytest.approx(value(ratio), rel=5e-5)


@pytest.mark.parametrize("keys", [{"T": "inf", "constants": {"q": -0.01}, "payoff": "S - K"}, {"payoff": "exp(S) + K"}])
def test_an_infinite_value_is_refused(keys):
    with pytest.raises(InputError, match="infinite"):
        fbr_core.solve(option(**keys))


@pytest.mark.parametrize(("nodes", "steps"), [(50, 8), (150, 16)])
def test_a_coarse_grid_says_how_far_off_it_may_be(nodes, steps):
    with pytest.warns(RuntimeWarning, match="off by about|cannot be trusted") as caught:
        solution = fbr_core.solve(known("put"), settings={"reference.fd_nodes": nodes, "reference.fd_steps": steps})
        missed = errors(solution, "put")["value"]
    assert missed < claimed_error(caught)


@pytest.mark.parametrize("index", range(len(awkward.ONE_STATE)))
def test_an_awkward_problem_is_right_with_no_warning(index):
    outcome = awkward.attempt(index)
    assert outcome.claimed is None and outcome.error < outcome.tolerance


@pytest.mark.slow
@pytest.mark.parametrize(
    "index",
    first_in_ci(len(awkward.KINDS) - len(awkward.ONE_STATE), range(len(awkward.ONE_STATE), 2 * len(awkward.KINDS))),
)
def test_an_awkward_problem_is_right_or_warns_of_enough(index):
    assert awkward.attempt(index).honest


def test_one_far_state_does_not_spoil_the_others():
    solution = fbr_core.solve(Problem(kind="stopping", states={"X": {"start": 0, "volatility": 1}}, payoff="max(X, 0)"))
    assert solution.evaluate(0, {"X": [0, 1e5]}).value == pytest.approx([norm.pdf(0), 1e5], rel=1e-6)


def test_a_state_far_from_the_ranges_gets_a_grid_of_its_own():
    far = value(option("max(S - K, 0)"), S=5000)
    assert far == pytest.approx(5000 - 100 * np.exp(-0.05), rel=2e-6)


def test_a_boundary_that_no_path_reaches_is_found_too():
    near, far = (option("max(S - K, 0)", {"start": start}, {"q": 0.005}) for start in (1000, 100))
    (right,) = fbr_core.solve(near).boundaries(0)
    assert fbr_core.solve(far).boundaries(0) == pytest.approx([right], rel=1e-4) and right > 1000
