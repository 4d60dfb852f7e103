import os
import signal

import numpy as np
import pytest
import torch
from mlflow import MlflowClient

import fbr_core
from fbr_core.engine.jets import Carry
from fbr_core.formulas.language.tree import evaluate
from fbr_core.formulas.neural.outside import OutsideModel, TorchProblem
from fbr_core.formulas.scoring import FormulaScoring
from fbr_core.recipes import resolve
from study.execution.trial import Job, SeedRun, UsersMethod
from study.execution.users_method import MethodRun
from study.tracking.uri import sqlite_uri
from tests.fbr_core.formulas.neural.test_networks import MIXED
from tests.formulas import known
from tests.study.harness import ROOT, SLOW, TINY, result_files, rows, search, set_options, write_space

EXAMPLES = ROOT / "docs/examples"
SETTINGS = resolve("quick", TINY, known("put"))


def run(body, **options):
    source = (
        body if isinstance(body, bytes) else f"import torch\ndef train(problem, seed, options):\n    {body}".encode()
    )
    job = Job(0, 3, SETTINGS, FormulaScoring().reference(SETTINGS), method=UsersMethod("mine.py", source, options))
    return MethodRun(job, "cpu").advance(1e9)


def test_the_torch_problem_and_autograd_agree_with_our_own_jets():
    problem, system = TorchProblem(settings := resolve("quick", None, MIXED), 0), MIXED.motion.system
    t, x = (one.double() for one in problem.sample(7))
    time, states = t.numpy(), x.numpy().T
    assert np.allclose([problem.drift(t, x).T, problem.volatility(t, x).T], system.motion(time, states))
    assert (problem.sample(2, time=1)[0] == 1).all() and problem.correlation[0, 2] == pytest.approx(0.3)
    seen, jet = (
        OutsideModel(settings, problem.payoff).see(time, states, Carry.MOTION),
        system.jets(time, states, Carry.MOTION).of(system.payoff),
    )
    assert problem.reward(t, x) == pytest.approx(evaluate(system.reward, time, states))
    assert seen.operator == pytest.approx(
        jet.heat + problem.discount(t, x).numpy() * jet.value - problem.reward(t, x).numpy()
    )


def test_the_example_learns_and_a_seed_fixes_it():
    source = (EXAMPLES / "gated_network.py").read_bytes()
    untrained, first, again = (run(source, steps=steps, points=64) for steps in (1, 60, 60))
    assert first.result.value_error == again.result.value_error < untrained.result.value_error / 2
    assert first.detail["curves"][-1].keys() == {"step", "loss"} and first.result.steps == 60 and first.model is None
    assert first.detail["checks"]["corrected"][0]["paths"] == 20


def test_returning_the_payoff_is_worse_than_dgm():
    payoff = run("torch.set_default_dtype(torch.float64); return problem.payoff").result
    dgm = SeedRun(Job(0, 3, SETTINGS, FormulaScoring().reference(SETTINGS)), "cpu").advance(1e9).result
    right = fbr_core.solve(SETTINGS.problem).evaluate(0, {"S": [80, 90, 100, 110, 120]})
    assert payoff.value_error == pytest.approx(1 - right.payoff.sum() / right.value.sum(), rel=1e-3)
    assert payoff.value_error > 2 * dgm.value_error and torch.get_default_dtype() == torch.float32


@pytest.mark.parametrize(
    ("body", "cause", "traced"),
    [
        ("return 1 / 0", "ZeroDivisionError", True),
        ("raise SystemExit(3)", "SystemExit: 3", True),
        ("return lambda t, x: x[:, 5]", "IndexError", True),
        ("return lambda t, x: t * torch.nan", "is NaN or infinite at S = 100", False),
        ("return lambda t, x: x", "of shape [points], here [3], but returned the shape [3, 1]", False),
        ("pass", "must return a function", False),
    ],
)
def test_a_faulty_method_fails_its_seed_with_the_cause(body, cause, traced):
    update = run(body)
    assert update.result.status == "failed" and cause in update.result.message
    assert ('"mine.py", line 3' in update.detail["traceback"] and body in update.detail["traceback"]) == traced


@pytest.mark.slow
def test_a_suite_with_methods_survives_a_kill(tmp_path):
    (tmp_path / "broken.py").write_text("def train(problem, seed, options):\n    raise KeyError('no luck')\n")
    words = [word for name in ("put", "spread_trade") for word in ("--problem", EXAMPLES / f"{name}.yaml")]
    words += ["--method", f"gated={EXAMPLES / 'gated_network.py'}", "--method", "broken=broken.py"]
    words += ["--trials", 4, "--seeds", 2, *set_options(TINY | {"options.steps": 20})]
    folder, first = tmp_path / "runs/fbr_weights", search("fbr_weights", *words, cwd=tmp_path)
    first.until(lambda: len(result_files(folder)) >= 5)
    os.kill(first.process.pid, signal.SIGKILL)
    first.end()
    before, second = result_files(folder), search("fbr_weights", *words, cwd=tmp_path).finish()
    assert before.items() <= result_files(folder).items()
    assert second.err.count("Traceback") == 1 and "The method broken failed in 4 of its runs" in second.out
    assert "Compared with dgm on 2 problems, pooled, on 2 seeds, gated is" in second.out
    assert "together, your method gated, compared with dgm, is" in second.out.splitlines()[-1]
    assert [row["status"] for row in rows(folder)] == ["ok"] * 12 + ["failed"] * 4
    assert (folder / "figures/error_against_loss.pdf").exists()
    client = MlflowClient(sqlite_uri(tmp_path / "mlflow.db"))
    (seed,) = client.search_runs(["1"], "tags.configuration = 'gated' and tags.problem = 'put' and tags.seed = '1'")
    assert len(client.get_metric_history(seed.info.run_id, "loss")) == 20 and seed.data.params["options.steps"] == "20"
    assert "check/corrected/control/difference" in seed.data.metrics


@pytest.mark.slow
def test_asha_stops_searched_configurations_and_survives_a_kill(tmp_path):
    rates = {"optimiser.rate": {"type": "choice", "values": [1e-2, 8e-3, 1e-5, 1e-6, 1e-7]}}
    changes = {key: value for key, value in SLOW.items() if key not in rates} | {"optimiser.steps": 600}
    fixed, own = {"slow": {"set": {"optimiser.rate": 1e-8}}}, {"problems": [str(EXAMPLES / "put.yaml")]}
    space = write_space(tmp_path / "s.yaml", changes, fixed=fixed, parameters=rates, sampler="grid", asha=True, **own)
    folder, first = tmp_path / "runs/s", search(space, cwd=tmp_path)
    first.until(lambda: len(result_files(folder)) >= 2)
    first.end()
    out, found = search(space, cwd=tmp_path).finish().out, rows(folder)
    assert [(row["status"], row["steps"]) for row in (found[0], *found[3:])] == [
        ("ok", "600"),
        *[("stopped", "60")] * 3,
    ]
    assert "Stopped early, and not ranked" in out and "gave no model" not in out
    assert {"trial 3", "trial 4", "trial 5"} <= {row["Configuration"] for row in rows(folder, "tables/unranked.csv")}
    assert "trial 3" not in {row["Configuration"] for row in rows(folder, "tables/ranking.csv")}
