import numpy as np
import pytest
import torch

import fbr_core
from fbr_core import InputError, Problem, SolverError
from fbr_core.api import start_training
from fbr_core.engine.blocks import gradient
from fbr_core.recipes import resolve
from tests.markets import CASES, holding_error, random_market
from tests.marks import first_in_ci
from tests.problems import CONSTANT, RETIREMENT, known, worst_errors

TINY = {"network.width": 6, "network.depth": 2, "sampling.interior": 64, "optimiser.steps": 12}
TINY |= {"sampling.initial": 16, "sampling.lateral": 8, "sampling.resample_every": 5}


@pytest.mark.parametrize("recipe", ["quick", "paper", "accurate"])
def test_the_seed_decides_the_model(recipe):
    first, again, other = (fbr_core.train(recipe=recipe, seed=seed, settings=TINY).parameters for seed in (3, 3, 4))
    assert torch.equal(first, again) and not torch.equal(first, other)


@pytest.mark.parametrize("recipe", ["quick", "paper", "accurate"])
def test_a_restored_trainer_ends_with_the_same_weights(recipe):
    whole, restored = start_training(resolve(recipe, TINY), 0), start_training(resolve(recipe, TINY), 0)
    while not whole.finished:
        whole.step()
        if whole.steps == 7:
            restored.restore(whole.state())
    while not restored.finished:
        restored.step()
    assert torch.equal(whole.parameters, restored.parameters)


def test_adam_is_torchs_adam_with_a_halving_rate():
    trainer = start_training(resolve("paper", TINY | {"optimiser.halve_every": 4, "network.precision": "float64"}), 0)
    mirror = trainer.parameters.clone()
    optimiser = torch.optim.Adam([mirror], lr=2e-3)
    schedule = torch.optim.lr_scheduler.StepLR(optimiser, 4, 0.5)
    while not trainer.finished:
        mirror.grad = gradient(trainer._blocks, trainer.network, mirror)
        optimiser.step()
        schedule.step()
        trainer.step()
    torch.testing.assert_close(trainer.parameters, mirror, rtol=1e-10, atol=1e-12)


def test_averaged_weights_are_the_mean_of_the_late_steps_and_survive_a_restart():
    settings = resolve("paper", TINY | {"optimiser.average": 0.5, "network.precision": "float64"})
    trainer, restored, seen = start_training(settings, 0), start_training(settings, 0), []
    while not trainer.finished:
        trainer.step()
        seen.append(trainer.parameters.clone())
        if trainer.steps == 9:
            restored.restore(trainer.state())
    while not restored.finished:
        restored.step()
    torch.testing.assert_close(trainer.model().parameters, torch.stack(seen[6:]).mean(dim=0))
    assert torch.equal(restored.model().parameters, trainer.model().parameters)


@pytest.mark.parametrize("name", first_in_ci(4, CONSTANT))
@pytest.mark.slow
def test_the_accurate_recipe_solves_the_problems_beyond_the_paper(name, tmp_path):
    problem, right = known(name)
    fbr_core.train(problem, wealth=right.wealth).save(tmp_path / "model")
    errors = worst_errors(problem, fbr_core.load(tmp_path / "model").evaluate(0, right.wealth), right)
    assert np.less_equal(errors, (1e-5, 0.01, 0.003, 0)).all(), errors


@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_the_unit_of_money_does_not_change_a_retirement_model(precision):
    changes = TINY | {"network.precision": precision, "optimiser.steps": 3}
    small, large = (
        fbr_core.train(Problem(**RETIREMENT | {"gamma": -9, "income": unit}), settings=changes).evaluate(5, 9 * unit)
        for unit in (1, 2e5)
    )
    assert large.value == pytest.approx(small.value * 2e5**-9, rel=1e-4, abs=0)


def test_divergence_is_an_error():
    with pytest.raises(SolverError, match=r"optimiser\.rate"):
        fbr_core.train(recipe="paper", settings=TINY | {"optimiser.rate": 1e30})


def test_training_says_why_it_stopped(accurate_model):
    assert accurate_model.training.stopped_by == "tolerance"
    assert fbr_core.train(settings=TINY).training.stopped_by == "budget"
    assert fbr_core.train(CASES["never_stop"][0]).training.stopped_by == "closed_form"


def test_training_solves_no_reference(monkeypatch):
    for solver in ("finite_difference.FiniteDifference", "tree.Tree", "gca.Gca"):
        monkeypatch.setattr(f"fbr_core.portfolio.reference.{solver}.__init__", None)
    assert fbr_core.train(settings=TINY).training.steps == 12


@pytest.mark.parametrize("case", first_in_ci(5, CASES))
@pytest.mark.slow
def test_the_accurate_recipe_matches_the_known_answers(case):
    problem, known = CASES[case]
    points = fbr_core.train(problem, wealth=known.wealth).evaluate(known.time, known.wealth)
    assert np.abs(points.value / known.value - 1).max() < 2.6e-6
    assert holding_error(points, known).max() < 2e-3
    assert (points.stop == known.stop).all()


@pytest.mark.slow
def test_a_boundary_that_overshoots_can_move_back():
    """Strong drift away from the stopping region pushes the boundary too far in the first steps."""
    problem = random_market(14)
    wealth, model = problem.default_wealth(), fbr_core.train(problem, settings={"optimiser.steps": 50})
    assert model.evaluate(0, wealth).value == pytest.approx(fbr_core.solve(problem).evaluate(0, wealth).value, rel=2e-5)


@pytest.mark.parametrize("problem", [Problem(K=500_000), Problem(gamma=0.1)])
@pytest.mark.slow
def test_the_quick_recipe_finds_its_domain_in_other_markets(problem):
    wealth, model = problem.default_wealth(), fbr_core.train(problem, "quick", settings={"optimiser.steps": 50})
    assert model.evaluate(0, wealth).value == pytest.approx(fbr_core.solve(problem).evaluate(0, wealth).value, rel=3e-3)


def test_a_query_outside_a_model_names_its_range(accurate_model):
    with pytest.raises(InputError, match=r"wealth 2.5 is outside this model's range, 1.1 to 2"):
        accurate_model.evaluate(0, [1.5, 2.5])
    narrow = {"domain.rule": "fixed", "domain.c_z": 0.6, "optimiser.steps": 20}
    with pytest.raises(InputError, match=r"outside the domain.*covers wealth 1.[23]"):
        fbr_core.train(recipe="quick", settings=narrow).evaluate(0, 1.1)


@pytest.mark.parametrize("one_time", [True, False])
def test_bulk_answers_are_the_exact_ones(accurate_model, one_time):
    random = np.random.default_rng(0)
    time, wealth = np.full(30_000, 0.3) if one_time else random.uniform(0, 1, 30_000), random.uniform(1.1, 2, 30_000)
    wealth[:2], time[:2] = (1.1, 2.0), time[0] if one_time else (0.0, 1.0)
    bulk, exact = accurate_model.evaluate(time, wealth), accurate_model.evaluate(time[:15_000], wealth[:15_000])
    np.testing.assert_allclose(bulk.value[:15_000], exact.value, rtol=2e-8)
    np.testing.assert_allclose(bulk.dual[:15_000], exact.dual, rtol=2e-6)
    np.testing.assert_allclose(bulk.holding[:15_000], exact.holding, rtol=2e-5)
    assert (bulk.stop[:15_000] == exact.stop).all()
