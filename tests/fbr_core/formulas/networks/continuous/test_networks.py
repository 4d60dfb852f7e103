import json

import numpy as np
import pytest
import torch

import fbr_core
from fbr_core import InputError
from fbr_core.api import start_training
from fbr_core.engine.blocks import gradient, jacobian, residual_vector
from fbr_core.engine.jets import Carry
from fbr_core.formulas.language.tree import evaluate
from fbr_core.formulas.model.system import System
from fbr_core.formulas.networks.continuous.model import ContinuousModel
from fbr_core.recipes import resolve
from tests.formulas import KNOWN, STOCK, errors, known, option, reducible_problem
from tests.markets import DATA
from tests.marks import first_in_ci

TINY = {"network.width": 5, "sampling.interior": 24, "sampling.initial": 8, "sampling.lateral": 4}
BRIEF = {"sampling.interior": 600, "network.width": 12, "optimiser.steps": 30, "checks.bracket_paths": 512}
FBR = {"loss.fbr_initial": 0.3, "loss.fbr_lateral": 0.02, "loss.fbr_slope": 2.0, "loss.fractional_nodes": 4}
# A vector and a number, three kinks, and every formula in use.
MIXED = option(
    "max(max(S) - K * exp(-q * t), 0.3 * (K - mean(S)), 0)",
    constants={"q": 0.08},
    states={
        "S": STOCK | {"start": [95, 105], "volatility": "sqrt(v) * S"},
        "v": {"start": 0.05, "drift": "0.06 - v", "volatility": "sigma * sqrt(v)", "above": 0},
    },
    correlation=0.3,
    discount="r + v",
    reward="-abs(S[0] - S[1]) / K",
)


@pytest.fixture(scope="module")
def put():
    return fbr_core.train(known("put"), settings=BRIEF)


def holds_the_truth(checked, grid):
    return all(one.value_low <= grid.evaluate(0, one.state).value <= one.value_high for one in checked.points)


@pytest.mark.parametrize("recipe", ["accurate", "quick"])
def test_a_models_slopes_and_operator_are_those_of_its_value(recipe):
    model = start_training(resolve(recipe, TINY, MIXED), 0).model()
    system, time, states = model.system, np.array([0.2, 0.6]), np.array([[98, 112], [103, 99], [0.04, 0.07]])
    (drift, volatility), h = system.coefficients(time, states), 1e-3

    def f(shift, wait=0.0):
        return model.see(time + wait, states + shift, Carry.VALUE).value

    operator = (f(-h * drift, -h) - f(h * drift, h)) / (2 * h) - evaluate(system.reward, time, states)
    for line in (volatility * column[:, None] for column in system.mixing.root.T):
        operator -= (f(h * line) - 2 * f(0) + f(-h * line)) / (2 * h * h)
        slope = (model.see(time, states, Carry.GRADIENT).slope * line).sum(axis=0)
        assert slope == pytest.approx((f(h * line) - f(-h * line)) / (2 * h), rel=1e-4, abs=1e-5)
    operator += evaluate(system.discount, time, states) * f(0)
    assert model.see(time, states, Carry.MOTION).operator == pytest.approx(operator, rel=1e-4, abs=1e-4)


@pytest.mark.parametrize(("recipe", "changes"), [("accurate", {}), ("quick", FBR)])
def test_the_jacobian_matches_autograd_and_stays_on_its_device(recipe, changes):
    settings = resolve(recipe, TINY | changes | {"network.kernels": "torch", "sampling.refine": 0}, MIXED)
    trainer = start_training(settings, 0)
    blocks, network, parameters = trainer._blocks, trainer.network, trainer.parameters
    right = torch.autograd.functional.jacobian(lambda p: residual_vector(blocks, network, p), parameters)
    jacobian(blocks, network, parameters, found := torch.empty_like(right))
    torch.testing.assert_close(found, right, rtol=1e-8, atol=1e-11)
    assert right.abs().max() > 1e-4 and all(term > 0 for term in trainer.losses().values())
    away = start_training(settings.replace({"loss.robust": False}), 0, "meta")
    assert gradient(away._blocks, away.network, away.parameters).is_meta


@pytest.mark.slow
def test_a_model_cut_off_early_or_spoiled_has_a_wider_bracket_that_holds_the_truth(put):
    grid, good = fbr_core.solve(put.problem), fbr_core.check(put, paths=300)
    assert holds_the_truth(good, grid) and good.bracket_width < 1e-3 and not good.warnings
    noise = torch.from_numpy(np.random.default_rng(0).normal(size=len(put.parameters)))
    spoiled = [
        ContinuousModel(put.settings, put.scales, put.parameters + size * noise, put.training) for size in (0.02, 1)
    ]
    early = [fbr_core.train(put.problem, one, settings=BRIEF | {"optimiser.steps": 2}) for one in ("accurate", "quick")]
    for model in [*spoiled, *early]:
        checked = fbr_core.check(model, paths=0)
        assert holds_the_truth(checked, grid) and checked.bracket_width > 5 * good.bracket_width
        assert "this model is poor" in checked.warnings[0]


def test_the_second_opinion_catches_a_spoiled_operator_that_the_bracket_cannot_see(monkeypatch):
    def with_too_much_noise(self, *arguments):
        jets = right(self, *arguments)
        jets._scale = jets._scale * (1.02 if arguments[2] is Carry.MOTION else 1)
        return jets

    right = System.jets
    monkeypatch.setattr(System, "jets", with_too_much_noise)
    checked = fbr_core.check(fbr_core.train(known("basket_2"), settings=BRIEF), paths=500)
    assert checked.bracket_width < 1e-3 and not checked.points[0].control_check.consistent
    assert "the simulation fails" in checked.warnings[0]


def test_many_states_that_reduce_to_one():
    large, small = reducible_problem(1)
    (point,) = fbr_core.check(fbr_core.train(large, settings=BRIEF), paths=100).points
    assert point.value_low <= fbr_core.solve(small).evaluate(0).value <= point.value_high
    assert point.error_estimate < 0.02 and point.control_check.consistent


def test_a_model_comes_back_with_its_problem_and_the_order_of_its_states(tmp_path):
    states = dict(reversed(KNOWN["heston"]["problem"]["states"].items()))
    model = start_training(resolve("accurate", TINY, known("heston", states=states)), 0).model()
    model.save(tmp_path / "model")
    loaded = fbr_core.load(tmp_path / "model")
    assert list(loaded.problem.states) == ["v", "S"] and loaded.evaluate(0.1).value == model.evaluate(0.1).value


@pytest.mark.parametrize(("name", "stored"), json.loads((DATA / "formula_model_answers.json").read_text()).items())
def test_a_stored_model_gives_the_answers_of_the_release_that_wrote_it(name, stored):
    points = fbr_core.load(DATA / name).evaluate(stored["time"], stored["state"])
    # A model on fixed dates works in single precision.
    assert points.value == pytest.approx(stored["value"], rel=1e-6 if "dates" in name else 1e-9)


def test_a_model_refuses_what_it_was_not_trained_for(put):
    with pytest.raises(InputError, match="S = 900 is beyond where the state plausibly goes"):
        put.evaluate(0, {"S": 900})
    together = start_training(resolve("accurate", TINY, known("basket_2", correlation=0.99)), 0).model()
    with pytest.raises(InputError, match="do not plausibly occur together"):
        together.evaluate(0.2, {"S": [85, 115]})


@pytest.mark.parametrize(
    ("problem", "message"), [(known("invest"), "needs a last date"), (option("min(S, K)"), "as a cap does")]
)
def test_what_only_the_grid_takes_is_refused(problem, message):
    with pytest.raises(InputError, match=message):
        fbr_core.train(problem)


@pytest.mark.slow
@pytest.mark.parametrize("name", first_in_ci(2, ["put", "basket_2", "geometric_3"]))
def test_known_answers_with_default_settings(name):
    model = fbr_core.train(known(name))
    found, checked = errors(model, name), fbr_core.check(model, paths=300)
    assert found["value"] < 1e-5 and found.get("slopes", 0) < 2e-3
    assert checked.bracket_width < 1e-4 and not checked.warnings
