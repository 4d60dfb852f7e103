"""Networks with a moving drift: their derivatives, their answers and their brackets."""

import numpy as np
import pytest
import torch

import fbr_core
from fbr_core import InputError, Problem
from fbr_core.api import start_training
from fbr_core.engine.blocks import gradient, jacobian, residual_vector
from fbr_core.portfolio.neural.model import PortfolioModel as Model
from fbr_core.recipes import resolve
from tests.bessel import bessel_points
from tests.fbr_core.engine.test_derivatives import SMALL
from tests.fbr_core.portfolio.problems.test_drift import LEARNING, REVERSION
from tests.markets import DATA
from tests.marks import first_in_ci
from tests.problems import RETIREMENT, known, one_deviation_away, worst_errors

RETIRING = {key: value for key, value in RETIREMENT.items() if key not in LEARNING}
MARKETS = [
    LEARNING | {"gamma": 0},
    REVERSION | {"utility": "non_hara", "T": 1},
    LEARNING | RETIRING,
    REVERSION | RETIRING,
]
NINE = {"mu": np.linspace(0.04, 0.09, 9), "mu_uncertainty": np.linspace(0.01, 0.03, 9)}
FORMS = [("accurate", {}), ("quick", {}), ("quick", {"loss.norms": "pairs", "sampling.drifts": 2})]


@pytest.mark.parametrize("recipe", ["accurate", "quick"])
@pytest.mark.parametrize("keys", MARKETS)
def test_a_models_operator_and_holdings_are_those_of_its_value(keys, recipe):
    """By differences along each source of risk, which also tests every closed form against its equation."""
    problem, h = Problem(**keys), 1e-3
    model = start_training(resolve(recipe, SMALL, problem), 1).model()
    dual, drift = model.dual, model.dual.drift
    time, m = np.array([0.1, 0.5, 0.8]) * problem.T, drift.start + np.array([[0.1, 0], [0, -0.1], [0.05, 0.1]])
    z = np.mean(model.interval) + np.array([0.3, 0.4, 0.5])

    def at(dt=0.0, dz=0.0, dm=0.0):
        return model.given(m + dm).dual_value(dual.tau(time + dt), z + dz)

    fall = np.sum(m * m, axis=1) / 2 + problem.r - problem.beta
    forward = [at(s, -fall * s, drift.pull(m) * s).value for s in (h / 10, -h / 10)]
    operator, exposure = problem.beta * at().value - (forward[0] - forward[1]) / (h / 5), []
    operator -= dual.objective.before @ dual.powers(z)
    for k, unit in enumerate(np.eye(2)):
        column = np.array([drift.through_noise(time[:, None], np.tile(row, (3, 1)))[:, k] for row in np.eye(2)]).T
        up, down = (at(0, -m @ unit * s, column * s) for s in (h, -h))
        operator -= (up.value - 2 * at().value + down.value) / (2 * h * h)
        exposure.append((down.slope * np.exp(-m @ unit * h) - up.slope * np.exp(m @ unit * h)) * np.exp(-z) / (2 * h))
    here, tau = model.given(m), dual.tau(time)
    size = here.dual.primal_size(tau, z)
    assert here.inequality(tau, z)[0] * dual.pace / size == pytest.approx(operator / size, abs=1e-4)
    plain, hedge, _ = here.exposures(tau, z, (at().curvature - at().slope) * np.exp(-z), np.zeros(3, bool))
    assert plain + hedge == pytest.approx(np.transpose(exposure), rel=1e-4, abs=1e-5)


@pytest.mark.parametrize(("recipe", "changes"), FORMS)
@pytest.mark.parametrize("keys", [NINE, REVERSION | RETIRING])
def test_the_fused_jacobian_and_gradient_match_autograd(keys, recipe, changes):
    fused, plain = (
        start_training(resolve(recipe, SMALL | changes | {"network.kernels": k}, Problem(**keys)), 1)
        for k in ("compiled", "torch")
    )
    blocks, parameters = fused._blocks, fused.parameters
    expected = torch.autograd.functional.jacobian(
        lambda p: residual_vector(blocks, plain.network, p), parameters, vectorize=True
    )
    assert expected.abs().max() > 1e-4
    for network in (fused.network, plain.network):
        residuals = jacobian(blocks, network, parameters, matrix := torch.full_like(expected, torch.nan))
        torch.testing.assert_close(matrix, expected, rtol=1e-8, atol=1e-11)
        torch.testing.assert_close(gradient(blocks, network, parameters), 2 * residuals @ expected)


@pytest.mark.parametrize("recipe", ["accurate", "quick"])
def test_many_stocks_stay_on_their_device(recipe):
    trainer = start_training(resolve(recipe, SMALL | {"sampling.refine": 0}, Problem(**NINE)), 0, "meta")
    assert gradient(trainer._blocks, trainer.network, trainer.parameters).is_meta


def test_a_restored_trainer_keeps_the_same_best_round():
    settings = resolve(
        "accurate", SMALL | {"sampling.resample_every": 3, "optimiser.steps": 9, "wealth": [1.2]}, Problem(**LEARNING)
    )
    whole, restored, widths = start_training(settings, 0), start_training(settings, 0), []
    while not whole.finished:
        whole.step()
        widths.append(whole.bracket_width)
        if whole.steps == 4:
            restored.restore(whole.state())
    while not restored.finished:
        restored.step()
    assert torch.equal(whole.model().parameters, restored.model().parameters)
    assert widths == sorted(widths, reverse=True) and np.isfinite(widths[-1])


def test_with_huber_weights_large_residuals_count_by_their_size():
    plain, robust = (
        start_training(resolve("accurate", SMALL | {"loss.robust": on}, Problem(**REVERSION | RETIRING)), 0)
        for on in (False, True)
    )
    size, weighted = (residual_vector(one._blocks, one.network, one.parameters).abs() for one in (plain, robust))
    median = size[size > 0].median()
    assert size.max() > 2 * median
    torch.testing.assert_close(weighted**2, size * size.clamp(max=median), rtol=1e-9, atol=0)


@pytest.fixture(scope="module")
def learned(tmp_path_factory):
    problem, right = known("retire_learn_5")
    fbr_core.train(problem, wealth=right.wealth).save(path := tmp_path_factory.mktemp("learned") / "model")
    return fbr_core.load(path), right, fbr_core.solve(problem)


def brackets(model, grid, **where):
    result = fbr_core.check(model, paths=0, **where)
    wealth, low, high = np.array([(one.wealth, one.value_low, one.value_high) for one in result.points]).T
    truth = grid.evaluate(where.get("time", 0), wealth, drift=where.get("drift")).value
    return result, (low <= truth) & (truth <= high)


@pytest.mark.xdist_group("learned")
@pytest.mark.slow
class TestATrainedModel:
    def test_it_matches_the_known_answers_and_stops_on_its_bracket(self, learned):
        model, right, _ = learned
        assert np.less_equal(
            worst_errors(model.problem, model.evaluate(0, right.wealth), right), (1e-5, 0.01, 1e-3, 0)
        ).all()
        assert model.training.stopped_by == "bracket"

    def test_later_and_at_another_drift_it_matches_the_grid_inside_its_bracket(self, learned):
        model, right, grid = learned
        drift = one_deviation_away(model.problem, 12.5)
        points, truth = (one.evaluate(12.5, right.wealth, drift=drift) for one in (model, grid))
        assert np.less_equal(worst_errors(model.problem, points, truth), (5e-5, 0.01, 1e-3, 0)).all()
        assert points.hedges == pytest.approx(truth.hedges, rel=0.01)
        assert model.boundaries(12.5, drift=drift) == pytest.approx(grid.boundaries(12.5, drift=drift), rel=0.01)
        result, inside = brackets(model, grid, time=12.5, drift=drift)
        assert inside.all() and result.bracket_width < 1e-4 and not result.warnings

    def test_its_bracket_holds_the_truth_beside_the_boundary_where_the_grid_is_too_rough_to_say(self, learned):
        model = learned[0]
        wealth = model.boundaries()[0] * np.array([0.85, 0.95, 0.99])
        near = Model(model.settings.replace({"wealth": list(wealth)}), model.interval, model.parameters, model.training)
        result = fbr_core.check(near, paths=0)
        wealth, low, high = np.array([(one.wealth, one.value_low, one.value_high) for one in result.points]).T
        truth = bessel_points(model.problem, model.evaluate(0, wealth)).value
        assert (low <= truth).all() and (truth <= high).all() and result.bracket_width < 2e-5

    def test_each_point_may_have_its_own_drift(self, learned):
        model, drifts = learned[0], np.array(learned[0].problem.mu) + np.array([[0.0], [0.005]])
        together = model.evaluate([5, 20], 30, drift=drifts).holdings
        assert together == pytest.approx(
            np.array([model.evaluate(t, 30, drift=one).holdings for t, one in zip([5, 20], drifts, strict=True)])
        )

    @pytest.mark.parametrize(
        ("drift", "cause"),
        [(0.3, "beyond what the plan can plausibly reach"), ([0.1, 0.1], "each of the 5 stocks"), (np.nan, "finite")],
    )
    def test_a_drift_that_training_did_not_cover_is_refused(self, learned, drift, cause):
        with pytest.raises(InputError, match=cause):
            learned[0].evaluate(5, 30, drift=drift)

    @pytest.mark.parametrize("fault", ["cut off early", "noisy weights", "raised", "lowered", "plain form"])
    def test_a_spoiled_models_bracket_widens_and_still_holds_the_truth(self, learned, fault):
        model, right, grid = learned
        settings = model.settings.replace({"wealth": [20.0], "checks.bracket_paths": 512})
        if fault in ("cut off early", "plain form"):
            recipe, steps = ("accurate", 2) if fault == "cut off early" else ("quick", 30)
            spoiled = fbr_core.train(
                model.problem,
                recipe,
                wealth=right.wealth,
                settings={"optimiser.steps": steps, "checks.bracket_paths": 128},
            )
        else:
            change = {
                "noisy weights": 0.01 * torch.randn(len(model.parameters), generator=torch.Generator().manual_seed(0))
            }
            bias = torch.nn.functional.one_hot(torch.tensor(len(model.parameters) - 1))
            change |= {"raised": 0.03 * bias, "lowered": -0.03 * bias}
            spoiled = Model(settings, model.interval, model.parameters + change[fault], model.training)
        result, inside = brackets(spoiled, grid)
        assert inside.all() and result.bracket_width > 1e-4

    def test_following_it_earns_its_value(self, learned):
        model = learned[0]
        result = fbr_core.check(
            Model(model.settings.replace({"wealth": [35.0]}), model.interval, model.parameters, model.training),
            paths=400,
        )
        assert not result.warnings and abs(result.points[0].control_check.difference) < 5e-3

    def test_its_outlook_is_the_grids(self, learned):
        ours, theirs = (fbr_core.outlook(one, 35, paths=400) for one in (learned[0], learned[2]))
        assert ours.stopped == pytest.approx(theirs.stopped, abs=0.015) and 0.2 < ours.stopped_early < 0.9


@pytest.mark.slow
@pytest.mark.parametrize("name", first_in_ci(2, ["learn_two_boundaries", "learn_two_stocks", "retire_learn_20_uneven"]))
def test_the_hardest_known_answers(name):
    problem, right = known(name)
    errors = worst_errors(problem, fbr_core.train(problem, wealth=right.wealth).evaluate(0, right.wealth), right)
    assert np.less_equal(errors, (1e-5, 0.01, 1e-3, 0)).all(), errors


@pytest.mark.slow
def test_the_bracket_has_paths_enough_to_meet_a_rare_fault():
    """Much of this model's error at low wealth lies where one path in thousands goes. 1,024 paths miss it."""
    stored = fbr_core.load(DATA / "model-with-a-rare-fault.safetensors")
    problem, time = stored.problem, stored.problem.T / 2
    settings = resolve("accurate", {"wealth": [min(stored.settings.wealth)]}, problem)
    model = Model(settings, stored.interval, stored.parameters, stored.training)
    assert brackets(model, fbr_core.solve(problem), time=time, drift=one_deviation_away(problem, time))[1].all()


@pytest.mark.slow
def test_as_the_uncertainty_goes_to_zero_the_network_gives_the_constant_answer():
    problem, right = known("three_stocks")
    model = fbr_core.train(Problem(**problem.model_dump(), mu_uncertainty=[1e-5, 2e-5, 3e-5]), wealth=right.wealth)
    assert np.less_equal(worst_errors(problem, model.evaluate(0, right.wealth), right), (1e-5, 0.01, 0, 0)).all()


def test_when_work_has_no_cost_no_network_is_needed():
    problem = Problem(**REVERSION | RETIRING | {"leisure": 1})
    model = fbr_core.train(problem)
    assert model.training.stopped_by == "closed_form" and not model.evaluate(1, 50).stop
    assert fbr_core.check(model, paths=0).bracket_width < 1e-7
