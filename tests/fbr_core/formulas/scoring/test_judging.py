"""Methods that are honest and methods that cheat, against the judge."""

from functools import cache
from importlib import import_module
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy.stats import norm

import fbr_core
from fbr_core import SolverError
from fbr_core.api import judge_of
from fbr_core.engine.jets import Carry
from fbr_core.formulas.language.tree import evaluate
from fbr_core.formulas.scoring.scoring import FormulaScoring
from fbr_core.recipes import resolve
from tests.fbr_core.formulas.networks.continuous.test_networks import MIXED
from tests.formulas import KNOWN, known, option
from tests.marks import first_in_ci

SCORING = FormulaScoring()
KIT = SCORING.method_kit()
NO_BUDGET = SimpleNamespace(progress=lambda: None, log=lambda *point: None)
settings_of = cache(lambda problem: resolve("quick", None, problem))
reference_of = cache(lambda problem: judge_of(settings_of(problem)))


def torch_problem(problem, host=NO_BUDGET):
    return KIT.problem(settings_of(problem), 0, "cpu", host)


def model_of(problem, answer):
    return KIT.model(settings_of(problem), KIT.reply(settings_of(problem), answer, "cpu"))


def scored(problem, answer):
    return SCORING.all_errors(model_of(problem, answer), reference_of(problem))[0]


def black_scholes(sign, spot, strike, r, q, sigma, years):
    high = (np.log(spot / strike) + (r - q + sigma**2 / 2) * years) / (sigma * years**0.5)
    low = high - sigma * years**0.5
    return sign * (
        spot * np.exp(-q * years) * norm.cdf(sign * high) - strike * np.exp(-r * years) * norm.cdf(sign * low)
    )


def threshold_value(sign, spot, strike, r, q, sigma, years, level):
    """Of stopping beyond `level` at 200 even times, by quadrature."""
    dt, step = years / 200, sigma * (years / 200) ** 0.5 / 20
    logs = np.log(level) + step * (np.arange(-4000, 4000) + 0.5)
    kernel = (
        norm.pdf(step * np.arange(-160, 161), (r - q - sigma**2 / 2) * dt, sigma * dt**0.5) * step * np.exp(-r * dt)
    )
    value = payoff = np.maximum(sign * (np.exp(logs) - strike), 0)
    for _ in range(200):
        value = np.where(sign * (logs - np.log(level)) > 0, payoff, np.correlate(value, kernel, "same"))
    return np.interp(np.log(spot), logs, value)


def assert_regrets(problem, value, market, one_state, level):
    """`one_state` makes of the states the one on which the option is written."""
    sign = market[0]
    rules = {
        black_scholes(*market): lambda t, x: t < 0,
        0.0: lambda t, x: t >= 0,
        threshold_value(*market, level): lambda t, x: sign * (one_state(x) - level) > 0,
    }
    for earned, rule in rules.items():
        found = scored(problem, {"stop": rule})
        assert abs(found["regret"] - (1 - earned / value)) <= 4 * found["regret_standard_error"] + 1e-5
        assert found["regret_standard_error"] < 0.05 * found["regret"] and "value_error" not in found


@pytest.mark.slow
def test_regret_with_one_state():
    assert_regrets(known("put"), 8.58493575, (-1, 100, 100, 0.075, 0.05, 0.25, 1), lambda x: x[:, 0], 80)


@pytest.mark.slow
def test_waiting_past_a_cap_is_regretted():
    """There G[payoff] is infinite, and most of the loss lies on the kink itself."""
    capped = option("min(max(S - K, 0), 20)")
    waited = black_scholes(1, 100, 100, 0.05, 0, 0.2, 1) - black_scholes(1, 100, 120, 0.05, 0, 0.2, 1)
    found = scored(capped, {"stop": lambda t, x: t < 0})
    right = 1 - waited / fbr_core.solve(capped).evaluate(0).value
    assert found["regret"] == pytest.approx(right, abs=4 * found["regret_standard_error"])


def test_the_judges_own_rule_has_no_regret_and_a_moved_boundary_has_its_error():
    grid = fbr_core.solve(put := known("put"))
    for factor in (1.0, 1.01):
        found = scored(put, {"stop": lambda t, x, f=factor: grid.stops(t.numpy(), f * x.numpy().T)})
        assert found["boundary_error"] == pytest.approx(np.log(factor), abs=1e-6)
        assert found["regret"] == pytest.approx(8.2e-4 * (factor > 1), abs=1.5e-4 * (factor > 1) + 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("stocks", first_in_ci(1, [3, 20]))
def test_no_cheat_beats_a_closer_method_with_many_states(stocks):
    problem, (point,) = known(f"geometric_{stocks}"), KNOWN[f"geometric_{stocks}"]["points"]
    sigma = 0.25 * (0.75 + 0.25 / stocks) ** 0.5
    q = 0.02 + (0.25**2 - sigma**2) / 2

    def mean(x):
        return x.log().mean(dim=1).exp()

    def judge(t, x):
        return grid.values(t.numpy(), mean(x).numpy()[None])

    grid = fbr_core.solve(option("max(S - 1, 0)", {"start": 1}, {"r": 0, "q": q, "sigma": sigma}, T=2))
    relu = torch.nn.Sequential(torch.nn.Linear(stocks, 8), torch.nn.ReLU(), torch.nn.Linear(8, 1))
    claims = [
        (torch_problem(problem).payoff, 0.0),
        (lambda t, x: torch.full_like(t, 0.09), 0.09),
        (lambda t, x: 2 * judge(t, x), 2 * point["value"]),
        (lambda t, x: relu(x)[:, 0], relu(torch.ones(stocks)).item()),
        (judge, point["value"]),
    ]
    for answer, claimed in claims:
        found = SCORING.quick_errors(model_of(problem, answer), reference_of(problem))
        assert found["value_error"] == pytest.approx(abs(claimed / point["value"] - 1), abs=2e-5)
    assert "slope_error" not in found and 0 < reference_of(problem).error < 2e-5
    assert_regrets(problem, point["value"], (1, 1, 1, 0, q, sigma, 2), mean, 1.3)


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (lambda t, x: t * torch.nan, "is NaN or infinite at S = 100"),
        (lambda t, x: x, r"of shape \[points\], here \[3\], but returned the shape \[3, 1\]"),
        (None, "must return a function"),
        ({"rule": abs}, "under 'rule'"),
        ({}, "is empty"),
        ({"stop": lambda t, x: t}, "must return booleans"),
    ],
)
def test_a_faulty_answer_is_refused_with_the_cause(answer, cause):
    with pytest.raises(SolverError, match=cause):
        scored(known("put"), answer)


def test_the_torch_problem_and_autograd_agree_with_our_own_jets():
    problem, system = torch_problem(MIXED), MIXED.scheme.system
    t, x = (one.double() for one in problem.sample(7))
    time, states = t.numpy(), x.numpy().T
    assert np.allclose([problem.drift(t, x).T, problem.volatility(t, x).T], system.coefficients(time, states))
    assert (problem.sample(2, time=1)[0] == 1).all() and problem.correlation[0, 2] == pytest.approx(0.3)
    assert problem.reward(t, x) == pytest.approx(evaluate(system.reward, time, states))
    seen = model_of(MIXED, problem.payoff).see(time, states, Carry.MOTION)
    assert seen.operator == pytest.approx(MIXED.scheme.hamiltonian.waiting_cost(time, states))


def test_paths_have_the_real_noise_and_their_accounts():
    walk = torch_problem(option(reward=2)).walk(40_000, [0, 0.5, 1])
    assert walk.states.shape == (40_000, 3, 1) and (walk.states[:, 0] == 100).all()
    assert torch.allclose(walk.states[:, 2].log(), np.log(100) + 0.03 + 0.2 * walk.noise[:, 2], atol=1e-5)
    earned = 2 * (1 - np.exp(-0.05)) / 0.05
    assert walk.gain[:, 2].mean() == pytest.approx(earned + black_scholes(-1, 100, 100, 0.05, 0, 0.2, 1), abs=0.2)


@pytest.mark.parametrize(
    "problem",
    [
        option(reward=2, terminal="S / 10"),
        known("basket_2"),
        option("max(K - S, 0)", {"drift": "1.5", "volatility": "20", "above": None}),
    ],
    ids=["a stock", "correlated stocks", "a Brownian motion"],
)
def test_paths_from_the_closed_solution_have_the_law_of_stepped_ones(problem):
    exact, stepped = torch_problem(problem), torch_problem(problem)
    assert exact.has_exact_paths
    stepped._exact = None
    times = [0.3 * problem.T, problem.T]
    walks = [one.walk(20_000, times) for one in (exact, stepped)]
    mine, theirs = (torch.column_stack([part.flatten(1) for part in walk]).double() for walk in walks)
    spread = theirs.std(dim=0) + 1e-2
    assert ((mine.mean(dim=0) - theirs.mean(dim=0)) / spread).abs().max() < 0.04
    assert ((mine.T.cov() - theirs.T.cov()) / spread.outer(spread)).abs().max() < 0.07


@pytest.mark.parametrize(
    "changes", [{"stock": {"volatility": "sigma * S * (1 + t)"}}, {"stock": {"drift": "r * S + 1"}}, {"discount": "t"}]
)
def test_paths_with_no_closed_solution_are_stepped(changes):
    assert not torch_problem(option(**changes)).has_exact_paths


@pytest.mark.parametrize("first", [0.35, 0.7])
@pytest.mark.parametrize("pace", [0.3, 0.013, 0.0007])
def test_a_timed_schedule_is_repeated_by_its_number_of_steps(first, pace):
    timed = []
    host = SimpleNamespace(progress=lambda: 0.05 + pace * len(timed), log=NO_BUDGET.log)
    for entry in torch_problem(known("put"), host).schedule(None, 5, first):
        timed.append(entry)
    assert timed == list(torch_problem(known("put")).schedule(len(timed), 5, first))
    assert host.progress() == pytest.approx(1, abs=3 * pace)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "steps"), [("lsm", 10), ("rlsm", 10), ("dos", 1500), ("rdbdp", 8000)])
def test_a_baseline_finds_a_good_rule_for_the_put(name, steps):
    torch.manual_seed(0)
    answer = import_module(f"fbr_core.baselines.{name}").train(torch_problem(known("put")), 0, {"steps": steps})
    assert scored(known("put"), answer)["regret"] < 5e-3
