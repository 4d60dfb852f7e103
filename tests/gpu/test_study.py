"""A study with a GPU. Without a card, Ray is told of one, and the trials that get it then train on the CPU."""

import json
from dataclasses import asdict

import pytest
import torch

from fbr_core.engine import devices
from fbr_core.portfolio.checks.errors import reference_profile
from fbr_core.recipes import resolve
from fbr_core.scoring.interface import Reference
from study.execution.job import Job
from study.execution.methods.host import _same_random_numbers
from study.execution.trial import SeedRun, scored
from tests.study.harness import TINY, rows, search, write_space
from tests.study.methods import RULE, source_of

ON_THE_CARD = """network = torch.nn.Linear(1, 1).to(problem.device)
return lambda t, x: network(x.to(network.weight))[:, 0]"""


@pytest.mark.slow
def test_only_the_trials_that_can_use_the_card_get_it(tmp_path):
    has_a_card = not devices.survey_cuda().fault
    fixed = {"small": {}, "large": {"set": {"network.width": 96}}}
    space = write_space(tmp_path / "s.yaml", {"optimiser.method": "adam"}, fixed=fixed, problems=["put"])
    (tmp_path / "plain.py").write_bytes(source_of(RULE))
    (tmp_path / "asks.py").write_bytes(source_of(ON_THE_CARD))
    words = ["--method", "plain=plain.py", "--method", "asks=asks.py", "--method", "lsm", "--set", "options.steps=1"]
    declared = {} if has_a_card else {"RAY_OVERRIDE_RESOURCES": json.dumps({"GPU": 1, "CPU": 2})}
    search(space, *words, cwd=tmp_path, env=declared).finish()
    found = rows(tmp_path / "runs/s")
    assert [row["status"] for row in found] == ["ok"] * 5
    assert {row["configuration"] for row in found if row["gpus"]} == {"large", "asks"}
    assert {row["configuration"] for row in found if row["device"] == "cuda"} == (
        {"large", "asks"} if has_a_card else set()
    )


@pytest.mark.slow
def test_a_trial_leaves_the_card_before_it_is_scored_and_resumes_with_its_late_models(card):
    adam = {"optimiser.method": "adam", "optimiser.rate": 0.02, "optimiser.steps": 200}
    settings = resolve("quick", TINY | adam)
    job = Job(0, 0, settings, Reference(asdict(reference_profile(settings))))
    with card():
        run = SeedRun(job, "cuda", "0")
        while (update := run.advance(0)).share_done < 0.98:
            pass
        resumed = SeedRun(Job(0, 0, settings, job.reference, update.checkpoint), "cuda", "0").advance(1e9)
    assert resumed.result is None and resumed.unscored.result.value_error is None
    result, on_the_cpu = scored(job, resumed.unscored).result, SeedRun(job, "cpu").advance(1e9).result
    assert result.late["value_error"] == pytest.approx(on_the_cpu.late["value_error"], rel=0.05)


def test_scoring_an_answer_on_the_cpu_does_not_start_cuda(monkeypatch):
    def old_driver(device):
        raise RuntimeError("The NVIDIA driver on your system is too old")

    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.cuda, "get_rng_state", old_driver)
    before = torch.get_rng_state()
    with _same_random_numbers("cpu"):
        torch.rand(1)
    assert torch.get_rng_state().equal(before)


def test_the_probe_starts_cuda_in_another_process(monkeypatch):
    monkeypatch.setattr(torch.version, "cuda", "13.0")
    monkeypatch.setattr(devices, "cuda_fault", lambda: pytest.fail("that would leave a context in this process"))
    gpus, fault = devices.survey_cuda.__wrapped__()
    assert bool(gpus) != bool(fault) and "exit code" not in (fault or "")
