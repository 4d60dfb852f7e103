"""Narrow features that one line through the start would not meet. Each is solved rightly, or gets a warning."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm

import fbr_core
from fbr_core import Problem
from tests.awkward import bachelier, stock

X = {"X": {"start": 0, "volatility": 1}}
COARSE = {"reference.fd_nodes": 400, "reference.fd_steps": 40}


def bell(variable, at, width):
    """Its integral is 1."""
    return f"exp(-(({variable} - {at}) / {width})^2) / {width * np.pi**0.5}"


def value(**keys):
    return fbr_core.solve(Problem(kind="stopping", **{"states": X} | keys)).evaluate().value


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("keys", "right"),
    [
        ({"terminal": 1, "reward": f"max(X - 0.5, 0) * {bell('t', 0.7, 1e-4)}"}, 1 + bachelier(-0.5, 0.7**0.5)),
        (
            {"states": {"X": X["X"] | {"drift": f"X / 2 * {bell('t', 0.4, 1e-4)}"}}, "payoff": "max(X, 0)"},
            bachelier(0, (0.4 * np.e + 0.6) ** 0.5),
        ),
        (
            {"terminal": 0.1, "reward": f"{bell('X', 0.4, 1e-3)} * max(0.4 - t, 0)"},
            0.1 + quad(lambda t: (0.4 - t) * norm.pdf(0.4, 0, t**0.5), 0, 0.4)[0],
        ),
        slow({"payoff": "X^2 * exp(-((t - 0.5) / 1e-5)^2)"}, 0.5),
        slow({"states": X | {"Y": X["X"]}, "terminal": f"1 + Y^2 * {bell('X', 0.7, 2e-3)}"}, 1 + norm.pdf(0.7)),
    ],
)
def test_a_pulse_is_found_though_its_factor_is_0_at_the_start(keys, right):
    assert value(**keys) == pytest.approx(right, rel=5e-5)


@pytest.mark.filterwarnings("error")
@pytest.mark.slow
def test_a_huge_prize_beyond_the_paths_counts():
    assert value(terminal="1 + 1e12 * max(X - 7, 0)") == pytest.approx(1 + 1e12 * bachelier(-7, 1), rel=5e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the grid is coarse")
@pytest.mark.parametrize(
    ("keys", "right"),
    [
        (
            {"T": 3, "states": {"X": X["X"] | {"drift": "2 * X"}}, "terminal": "max(X - 1, 0)"},
            bachelier(-1, (np.expm1(12) / 4) ** 0.5),
        ),
        ({"T": 5, "states": stock(0, 0.4, start=1), "terminal": "S^8"}, np.exp(28 * 0.4**2 * 5)),
    ],
)
def test_a_value_that_far_states_carry_is_found_and_not_called_infinite(keys, right):
    assert value(**keys) == pytest.approx(right, rel=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the grid is coarse")
@pytest.mark.parametrize(
    ("motion", "most", "keys", "right"),
    [
        ({"drift": "a", "volatility": 0.05}, 5, {"reward": "-a^2 / 2", "terminal": "10 * max(X - 3, 0)"}, 7.5),
        ({"drift": "a", "volatility": 0.05}, 5, {"reward": "-a^2 / 2", "terminal": "1 + max(X - 3, 0)"}, 1),
        ({"volatility": "a"}, 20, {"terminal": "max(X - 15, 0)"}, bachelier(-15, 20)),
    ],
)
def test_a_prize_that_only_a_strong_control_reaches_is_fetched_if_it_pays(motion, most, keys, right):
    problem = Problem(kind="stopping", states={"X": X["X"] | motion}, controls={"a": {"between": [0, most]}}, **keys)
    # A grid just below the usual one is never refined, which saves most of the time.
    solution = fbr_core.solve(problem, settings={"reference.fd_steps": 799})
    assert solution.evaluate().value == pytest.approx(right, rel=2e-4)


def test_the_first_policy_goes_after_a_far_prize():
    states = {"X": {"start": 0, "size": 3, "drift": "a", "volatility": 0.05}}
    keys = {"states": states, "controls": {"a": {"between": [0, 5]}}, "reward": "-a^2 / 2"}
    for prize, effort in ((10, 5), (1, 0)):
        scheme = Problem(kind="stopping", terminal=f"{prize} * max(mean(X) - 3, 0)", **keys).scheme
        assert scheme.initial_policy(np.zeros(1), np.zeros((3, 1))) == pytest.approx(effort)


@pytest.mark.parametrize("limits", [{}, {"between": [-500, 500]}])
@pytest.mark.parametrize("sharpe", [1, 4])
def test_the_first_policy_takes_no_gamble_that_mostly_wins_and_may_ruin(sharpe, limits):
    states = {"X": {"start": 1, "drift": f"{sharpe} * a", "volatility": "a"}}
    scheme = Problem(kind="stopping", states=states, controls={"a": limits}, terminal="-exp(-X)").scheme
    assert 0 <= scheme.initial_policy(np.zeros(1), np.ones((1, 1))).item() < 1.01 * sharpe


@pytest.mark.filterwarnings("ignore:the grid")
@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"terminal": 1, "reward": bell("X", "(0.3 + t)", 1e-7)}, "reward has a peak"),
        ({"payoff": "max(1 - abs(X - 0.8 - t / 2) / 1e-7, 0)"}, "payoff has a peak"),
        ({"payoff": "exp(-((X - 0.4)^2 + (t - 0.3)^2) / 1e-8)"}, "at X = 0.4, t = 0.3"),
        ({"states": X | {"Y": X["X"]}, "terminal": f"1 + {bell('X + Y', 0.7, 1e-6)}"}, "terminal has a peak"),
    ],
)
def test_a_peak_that_no_node_meets_is_named(keys, words):
    with pytest.warns(RuntimeWarning, match=f"{words}.*cannot be trusted"):
        fbr_core.solve(Problem(kind="stopping", **{"states": X} | keys), settings=COARSE)
