"""The bounds that need no judge, for good methods and poor ones."""

from importlib import import_module

import numpy as np
import pytest
import torch

import fbr_core
from fbr_core.api import judge_of, scoring_of, settings_for_methods
from fbr_core.formulas.scoring import any_time, on_dates
from tests.formulas import known, option
from tests.marks import first_in_ci

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("bounds")]

NOISE = 4
FOUR_DATES = option(exercise={"count": 4})
EUROPEAN = 5.573526  # that put's value by Black and Scholes, if one never stops early
BEST_OF_2 = 13.902  # from a binomial lattice, as Becker, Cheridito and Jentzen (2019) quote it


@pytest.fixture(autouse=True)
def _a_quicker_judge(monkeypatch):
    """Fewer inner samples leave more noise in a bound, and no bias."""
    monkeypatch.setattr(on_dates, "JUDGES_WORK", on_dates.JUDGES_WORK / 8)


def trained(name, problem, **options):
    torch.manual_seed(0)
    return import_module(f"fbr_core.baselines.{name}").train(fbr_core.torch_problem(problem), 0, options)


def width(score, price):
    """Of the two bounds, which have to hold the price."""
    assert score.lower_bound - NOISE * score.lower_bound_se <= price <= score.upper_bound + NOISE * score.upper_bound_se
    return abs((score.upper_bound - score.lower_bound) / price)


@pytest.mark.parametrize("problem", first_in_ci(1, [FOUR_DATES, known("best_of_2")]))
def test_both_bounds_hold_the_price_and_a_poor_methods_are_wide(problem):
    price = float(fbr_core.solve(problem).evaluate(0).value) if problem is FOUR_DATES else BEST_OF_2
    assert width(fbr_core.score(trained("lsm", problem, steps=6), problem), price) < 0.005
    payoff = fbr_core.torch_problem(problem).payoff
    for poor in (lambda t, x: price + 0 * t, lambda t, x: 3 * payoff(t, x) + 1, lambda t, x: 50 * x[:, 0].sin()):
        assert width(fbr_core.score(poor, problem), price) > 0.05
    assert fbr_core.score({"stop": lambda t, x: t > 0.5}, problem).upper_bound is None


def test_for_a_cost_the_bounds_change_places():
    cost = option("-max(K - S, 0)", goal="minimise", exercise={"count": 4})
    mirrored, plain = (fbr_core.score(trained("lsm", one, steps=2), one) for one in (cost, FOUR_DATES))
    assert (mirrored.lower_bound, mirrored.upper_bound) == pytest.approx((-plain.upper_bound, -plain.lower_bound))


@pytest.mark.parametrize("keys", [{}, {"exercise": {"count": 4}}], ids=["at any time", "on dates"])
def test_a_wrong_judge_cannot_move_what_a_rule_earns(keys):
    problem = option(**keys)
    grid = fbr_core.solve(problem)
    for name in ("values", "slopes", "continuation"):
        right = getattr(grid, name)
        setattr(grid, name, lambda *where, right=right: 1.3 * right(*where))
    cards = (on_dates if keys else any_time).make_cards(grid, 0.0)
    earned = np.concatenate([card.earned[-1] for card in cards], dtype=float)
    assert earned.mean() == pytest.approx(EUROPEAN, abs=NOISE * earned.std() / len(earned) ** 0.5)
    assert earned.std() / len(earned) ** 0.5 < 0.01 * EUROPEAN


def test_never_stopping_early_loses_the_premium_of_the_dates_and_no_grid_is_solved_for_that(monkeypatch):
    settings, scoring = settings_for_methods(FOUR_DATES), scoring_of(FOUR_DATES)
    judge, kit = judge_of(settings), scoring.method_kit()
    model = kit.model(settings, kit.reply(settings, {"stop": lambda t, x: t < 0}, "cpu"))
    monkeypatch.setattr("fbr_core.formulas.scoring.scoring._grid", None)
    found = scoring.all_errors(model, judge)[0]
    premium = 1 - EUROPEAN / judge.profile["value"][0]
    assert found["regret"] == pytest.approx(premium, abs=NOISE * found["regret_standard_error"])
