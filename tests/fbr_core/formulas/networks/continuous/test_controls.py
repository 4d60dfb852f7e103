"""Controls by network, and how a study scores them."""

import numpy as np
import pytest
import torch

import fbr_core
from fbr_core import InputError, SolverError
from fbr_core.api import scoring_of
from fbr_core.formulas.networks.shared import sampling
from fbr_core.recipes import resolve
from tests.controls import merton, random_controlled, spoiled_models
from tests.formulas import errors, known, resumes_to_the_same_weights

SMALL = {"network.width": 10, "sampling.interior": 600, "checks.bracket_paths": 256, "optimiser.bracket": 0}


@pytest.fixture(scope="module")
def steering():
    problem, right = random_controlled(3)
    return fbr_core.train(problem, settings=SMALL | {"optimiser.steps": 25}), right


def test_the_bracket_holds_riccatis_value_and_the_second_opinion_agrees(steering):
    model, right = steering
    (point,) = fbr_core.check(model, paths=100).points
    assert point.value_low < right < point.value_high < 1.05 * right and point.control_check.consistent


def test_the_bracket_holds_for_spoiled_models_and_shows_the_damage(steering):
    model, right = steering
    width = fbr_core.check(model, paths=0).bracket_width
    for one in spoiled_models(model).values():
        checked = fbr_core.check(one, paths=0)
        assert checked.points[0].value_low < right < checked.points[0].value_high
        assert checked.bracket_width > 2 * width and checked.warnings


def test_a_model_is_stored_with_its_controls(steering, tmp_path):
    steering[0].save(tmp_path / "model.safetensors")
    first, second = (one.evaluate(0.1) for one in (steering[0], fbr_core.load(tmp_path / "model.safetensors")))
    assert first.controls["a"] == pytest.approx(-first.slopes["X"] / 2)
    assert first.to_pandas().equals(second.to_pandas())


def test_training_resumes_within_a_round_to_the_same_weights():
    settings = resolve("accurate", SMALL | {"optimiser.steps": 8}, known("factor_exit"))
    assert resumes_to_the_same_weights(settings, after=3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["factor_exit", "steer_10_stop", "factors_9"])
def test_known_answers(name):
    found = errors(fbr_core.train(known(name), settings={"optimiser.steps": 60}), name)
    assert found["value"] < 2e-5 and found["controls"] < 5e-3


@pytest.mark.parametrize(
    ("problem", "cause"),
    [
        (lambda: known("venture", exercise={"count": 4}), "a network takes controls only with .* use `fbr solve`"),
        (lambda: known("paper_power"), "undefined where it is not the largest"),
        (lambda: merton((None, None), terminal="X^2"), "there is no best a"),
    ],
)
def test_what_a_network_cannot_take_gets_its_cause(problem, cause):
    with pytest.raises(InputError, match=cause):
        fbr_core.train(problem(), settings=SMALL | {"optimiser.steps": 30})


def scored(returned):
    settings = resolve("quick", {}, merton())
    scoring = scoring_of(settings.problem)
    kit = scoring.method_kit()
    model = kit.model(settings, kit.reply(settings, returned, "cpu"))
    return scoring.all_errors(model, scoring.reference(settings, None))[0]


@pytest.mark.slow
def test_a_methods_control_loses_what_the_closed_form_says():
    """A share of 1 in place of 2 lowers the growth of the value from 4 % to 3.5 % a year."""
    found = scored({"control": lambda t, x: torch.ones_like(x)})
    assert found["control_error"] == pytest.approx(0.5, rel=1e-3) and "value_error" not in found
    assert found["regret"] == pytest.approx(-np.expm1(-0.005), abs=4 * found["regret_standard_error"] + 2e-5)


def test_a_method_with_a_value_alone_gets_the_controls_that_are_best_for_it():
    found = scored(lambda t, x: 2 * x[:, 0] ** 0.5 * torch.exp(0.04 * (1 - t)))
    assert found["control_error"] < 3e-3 and found["regret"] < 1e-6


@pytest.mark.parametrize(
    ("control", "cause"),
    [(lambda t, x: 6 + 0 * x, "outside its limits, -5 to 5"), (lambda t, x: t, "points, controls")],
)
def test_a_bad_control_gets_its_cause(control, cause):
    with pytest.raises(SolverError, match=cause):
        scored({"control": control})


def test_a_method_sees_the_formulas_under_its_own_control():
    settings = resolve("quick", {}, known("factor_exit"))
    problem = scoring_of(settings.problem).method_kit().problem(settings, 0, "cpu", None)
    t, x, a = torch.zeros(1), torch.tensor([[2.0, 0.3]]), torch.tensor([[0.5]])
    assert problem.drift(t, x, a).numpy() == pytest.approx(np.array([[0.34, 0]]), abs=1e-6)
    assert problem.volatility(t, x, a)[0].numpy() == pytest.approx(np.array([[1, 0], [-0.1, 0.03**0.5]]))
    wealth = problem.paths(50, [0, 1], control=lambda t, x: 0 * x[:, :1])[..., 0]
    assert (wealth[:, 1] / wealth[:, 0]).numpy() == pytest.approx(np.exp(0.02), rel=1e-5)
    with pytest.raises(InputError, match="give control"):
        problem.reward(t, x)


def test_a_state_with_no_noise_is_learned_beside_its_path():
    keys = {"states": {"X": {"start": 1, "drift": "a", "volatility": 0}}, "reward": "a^2 + X^2", "terminal": 0}
    model = fbr_core.train(merton((None, None), goal="minimise", **keys), settings=SMALL | {"optimiser.steps": 30})
    (point,) = fbr_core.check(model, paths=0).points
    assert point.value_low < np.tanh(1) < point.value_high < point.value_low + 0.01


def saver(**keys):
    """With risk aversion 2, whoever looks only at the bequest spends all within a year or two."""
    state = {"start": 1, "drift": "(0.02 + 0.04 * a - c) * X", "volatility": "0.2 * a * X", "above": 0}
    usual = {"states": {"X": state}, "controls": {"a": {}, "c": {"between": [0, None]}}, "T": 20, "discount": 0.05}
    return merton(**usual | {"reward": "-1 / (c * X)", "terminal": "-1 / X"} | keys)


@pytest.mark.slow
def test_a_saver_over_twenty_years_has_mertons_value():
    (point,) = fbr_core.check(fbr_core.train(saver()), paths=0).points
    right = -((25 - 24 * np.exp(-0.8)) ** 2)
    assert point.value == pytest.approx(right, rel=2e-5) and point.value_low < right < point.value_high


def test_no_bracket_is_claimed_where_a_control_shoots_up_at_the_end():
    small = SMALL | {"optimiser.steps": 10, "checks.bracket_paths": 64}
    checked = fbr_core.check(fbr_core.train(saver(T=10, terminal=0), settings=small), paths=0)
    assert checked.points[0].value_high == np.inf
    assert "the best c shoots up just before T" in checked.warnings[0]


def test_paths_that_a_poor_policy_leads_astray_give_no_points():
    def gambling(time, states):
        return np.array([np.where(np.arange(len(time)) % 10 == 0, 40.0, 0.5), np.full(len(time), 0.05)])

    places = sampling.draw(saver().scheme, np.random.default_rng(0), 600, policy=gambling)
    assert len(places.tau) == 600 and places.states.min() > 1e-14
