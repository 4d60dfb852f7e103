"""Training on a GPU. Nothing here needs Ray or MLflow."""

from importlib import import_module

import numpy as np
import pytest
import torch
from torch.profiler import profile

import fbr_core
from fbr_core import baselines
from fbr_core.api import start_training
from fbr_core.engine.envelope import CHECKPOINT_FORMAT, pack, unpack
from fbr_core.engine.footprint import training_bytes
from fbr_core.recipes import resolve
from tests.formulas import known
from tests.gpu.conftest import synchronisations
from tests.gpu.stand_in import stand_in

SMALL = {"sampling.interior": 256, "sampling.initial": 32, "sampling.lateral": 16, "sampling.resample_every": 3}
NARROW = {"network.width": 12, "network.depth": 2}
slow = pytest.mark.slow


def test_the_stand_in_refuses_and_counts_what_cuda_would():
    with stand_in() as card:
        there = torch.ones(3).to("cuda")
        for wrong in (lambda: there + torch.ones(3), there.numpy, lambda: torch.ones(3)[there > 0]):
            with pytest.raises((RuntimeError, TypeError)):
                wrong()
        assert (2 * there[1:]).is_cuda and float(there.sum()) == 3 and there.cpu().numpy().sum() == 3
        assert card.synchronisations == 3


@pytest.mark.parametrize(
    ("recipe", "name", "changes"),
    [
        ("quick", None, {"loss.fbr_slope": 1e-4}),
        ("paper", None, NARROW),
        ("accurate", None, {}),
        pytest.param("paper", None, NARROW | {"loss.norms": "pairs", "optimiser.average": 0.5}, marks=slow),
        pytest.param("accurate", "heston", {}, marks=slow),
        pytest.param("accurate", "best_of_2", {"optimiser.bracket": 0}, marks=slow),
        pytest.param("quick", "venture", {}, marks=slow),
    ],
)
def test_a_recipe_agrees_with_the_cpu_and_resumes_from_a_checkpoint(card, recipe, name, changes):
    settings = resolve(recipe, SMALL | changes | {"optimiser.steps": 5}, name and known(name))

    def finished(trainer):
        while not trainer.finished:
            trainer.step()
        return trainer.losses()["total"], trainer.model().parameters

    loss, weights = finished(start_training(settings, 1))
    with card():
        trainer = start_training(settings, 1, "cuda")
        first = trainer.model().parameters
        trainer.step(), trainer.step()
        assert trainer.parameters.is_cuda
        checkpoint = pack("checkpoint", CHECKPOINT_FORMAT, {}, trainer.state())
        own_loss, own = finished(trainer)
        resumed = start_training(settings, 1, "cuda")
        resumed.restore(unpack("checkpoint", CHECKPOINT_FORMAT, checkpoint, "it")[1])
        again = finished(resumed)[1]
    moved = (weights - first).norm()
    tolerance = 1e-4 if settings.network.precision == "float64" else 0.05
    assert (own - weights).norm() < tolerance * moved and own_loss == pytest.approx(loss, rel=tolerance)
    assert (again - own).norm() < tolerance / 100 * moved


@pytest.mark.parametrize("norms", ["mean", "pairs"])
def test_a_step_of_the_papers_recipe_waits_for_the_card_once(card, norms):
    with card() as stand_in:
        trainer = start_training(
            resolve("paper", SMALL | NARROW | {"sampling.resample_every": 1, "loss.norms": norms}), 0, "cuda"
        )
        trainer.step()
        with synchronisations(stand_in) as counted:
            trainer.step()
    assert counted == [1]


def peak_bytes(work, stand_in):
    if not stand_in:
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        work()
        return torch.cuda.max_memory_allocated() - before
    with profile(profile_memory=True) as profiled:
        work()
    changes = [one for one in profiled.profiler.kineto_results.events() if one.name() == "[memory]"]
    return np.cumsum([one.nbytes() for one in sorted(changes, key=lambda one: one.start_ns())]).max()


@slow
@pytest.mark.parametrize(("recipe", "name"), [("paper", None), ("paper", "heston"), ("accurate", None)])
def test_the_memory_that_training_takes_is_foreseen(card, recipe, name):
    settings = resolve(recipe, None, name and known(name))
    with card() as stand_in:
        start_training(settings, 0, "cuda").step()  # The libraries take their own memory.
        peak = peak_bytes(lambda: start_training(settings, 0, "cuda").step(), stand_in)
    assert 0.8 * peak < training_bytes(settings, on_gpu=True) < 2 * peak


def test_paths_follow_a_control_network_on_the_card(card):
    def walked(device):
        torch.manual_seed(0)
        network = torch.nn.Linear(1, 1).to(device)
        problem = fbr_core.torch_problem(known("venture"), device=device)
        return problem.walk(16, [0, 1, 8], lambda t, x: 0.3 * network(x).sigmoid()).gain

    expected = walked("cpu")
    with card():
        assert torch.allclose(walked("cuda"), expected, rtol=1e-4)


def test_a_formulas_constants_are_sent_to_the_card_once(card):
    with card() as stand_in:
        problem = fbr_core.torch_problem(known("factor_exit"), device="cuda")
        t, x = (one.to("cuda") for one in problem.sample(8))
        control = torch.ones(8, 1, device="cuda")

        def ask():
            return (
                problem.drift(t, x, control),
                problem.volatility(t, x, control),
                problem.payoff(t, x),
                *problem.limits(t, x),
            )

        ask()
        with synchronisations(stand_in) as counted:
            assert all(one.is_cuda for one in ask())
    assert counted == [0]


STEPS = {"lsm": 2, "rlsm": 2, "dos": 300, "rdbdp": 600, "gated": 100, "policy": 30}


@slow
@pytest.mark.parametrize("name", baselines.NAMES)
def test_a_baseline_agrees_with_the_cpu_and_is_repeated_by_its_steps(card, name):
    """A card draws other random numbers, so the two answers agree only as two seeds do."""
    problem = known("venture" if name == "policy" else "put")
    options = {"steps": STEPS[name], "dates": 5, "pool": 2**14, "paths": 256 if name == "policy" else 2048}

    def regret(device):
        torch.manual_seed(0)
        train = import_module(f"fbr_core.baselines.{name}").train
        answer = train(fbr_core.torch_problem(problem, device=device), 0, options)
        return fbr_core.score(answer, problem, device=device).regret

    expected = regret("cpu")
    with card():
        own, again = regret("cuda"), regret("cuda")
    assert own == pytest.approx(expected, rel=0.5, abs=0.01) and again == pytest.approx(own, rel=0.05)
