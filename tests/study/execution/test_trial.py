"""One seed of our own networks: its clock, and a lack of memory."""

import pytest
import torch

import fbr_core
from fbr_core.api import model_from_bytes
from fbr_core.basics import cgroups, memory
from fbr_core.basics.cgroups import usable_cores
from fbr_core.basics.errors import ShortOfMemoryError
from fbr_core.engine.devices import free_gpu_bytes
from fbr_core.engine.training import Trainer
from fbr_core.recipes import resolve
from fbr_core.scoring.interface import Reference
from search_spaces.space import Space
from study.execution import trial
from study.execution.cluster import Resources
from study.execution.job import Job
from study.execution.needs import GpuChoice
from study.search.planning import make_plan
from study.search.records import Configuration
from tests.formulas import known
from tests.study.harness import TINY

ADAM = {"optimiser.method": "adam", "optimiser.steps": 10, "optimiser.halve_every": 2, "optimiser.average": 0.3}


@pytest.fixture
def costs(monkeypatch):
    """A clock that only these calls move, each by so many seconds."""
    seconds, spent = {"__init__": 0, "step": 0.5, "_keep_if_best": 0}, []

    def charged(name, call):
        return lambda *arguments: (spent.append(seconds[name]), call(*arguments))[1]

    for name in seconds:
        monkeypatch.setattr(Trainer, name, charged(name, getattr(Trainer, name)))
    monkeypatch.setattr(trial.time, "thread_time", lambda: sum(spent))
    return seconds


def is_repeated_by_its_settings(update):
    model = model_from_bytes(update.model, "the model")
    return fbr_core.train(model.problem, seed=4, settings=model.settings.flat()).parameters.equal(model.parameters)


@pytest.mark.parametrize(
    ("recipe", "changes"), [("quick", {}), ("quick", ADAM), ("accurate", {"optimiser.bracket": 9})]
)
def test_a_timed_seed_fills_its_time_and_its_settings_repeat_it(costs, recipe, changes):
    settings = resolve(recipe, TINY | changes, known("put"))
    run = trial.SeedRun(Job(0, 4, settings, Reference(), seconds=20), "cpu")
    while (update := run.advance(0)).share_done < 0.85:
        pass
    update = trial.SeedRun(Job(0, 4, settings, Reference(), update.checkpoint, seconds=20), "cpu").advance(1e9)
    assert update.result.resumed_from_step == 34
    # The weights of `accurate` are measured at the end, for which it sets a step's time aside.
    assert (update.result.steps, update.result.train_seconds) == ((39, 19.5) if recipe == "accurate" else (40, 20))
    assert changes != ADAM or model_from_bytes(update.model, "the model").settings.optimiser.halve_every == 8
    assert is_repeated_by_its_settings(update)


@pytest.mark.parametrize(
    ("recipe", "prices", "steps", "seconds"),
    [
        ("quick", {"__init__": 4}, 12, 10),
        ("quick", {"step": 23}, 1, 23),
        ("accurate", {"step": 3, "_keep_if_best": 4}, 3, 9),
        ("accurate", {"_keep_if_best": 3}, 6, 9),
    ],
    ids=["a slow start", "a step beyond the budget", "no earlier weights to choose", "time is left to choose"],
)
def test_all_of_our_own_work_is_on_the_clock_and_keeps_to_the_budget(costs, recipe, prices, steps, seconds):
    costs |= prices
    settings = resolve(recipe, TINY | {"sampling.resample_every": 5}, known("put"))
    update = trial.SeedRun(Job(0, 4, settings, Reference(), seconds=10), "cpu").advance(1e9)
    assert (update.result.steps, update.result.train_seconds) == (steps, seconds)
    assert is_repeated_by_its_settings(update)


def test_a_lack_of_memory_is_no_divergence(monkeypatch):
    monkeypatch.setattr(memory, "usable_bytes", lambda: 1e6)
    with pytest.raises(ShortOfMemoryError):
        trial.SeedRun(Job(0, 0, resolve("quick", {"sampling.interior": 10**5}), Reference()), "cpu").advance(1)


def test_ray_is_told_each_trials_memory_as_far_as_a_node_has_it(tmp_path):
    plan = make_plan("s", Space(fixed={"dgm": {}}), None, {}, None, None)
    choice, resources = GpuChoice(plan, {}, None), Resources(0, 2, tmp_path, 6e9)
    asked = [
        choice.needs(resources, Configuration(0, "dgm", "quick", {}, settings), only_scoring=False)["memory"]
        for settings in (resolve("quick", {"sampling.interior": points}) for points in (1500, 200_000, 10**6))
    ]
    assert asked == [2**29, 2**31, 6e9]


def test_what_torch_has_cached_on_a_gpu_is_free(monkeypatch):
    for name, size in {"mem_get_info": (1, 16), "memory_reserved": 14, "memory_allocated": 2}.items():
        monkeypatch.setattr(torch.cuda, name, lambda device, size=size: size)
    assert free_gpu_bytes(torch.device("cuda")) == 13


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/slurm/job_7/step_0",
            {
                "slurm/job_7/step_0/memory.max": "max",
                "slurm/job_7/memory.max": "3000",
                "slurm/job_7/memory.current": "2500",
                "slurm/job_7/memory.stat": "anon 1000\ninactive_file 1500",
                "slurm/cpu.max": "150000 100000",
            },
        ),
        (
            "5:memory:/slurm/job_7\n3:cpu,cpuacct:/slurm/job_7",
            {
                "memory/slurm/memory.limit_in_bytes": "2100",
                "cpu,cpuacct/slurm/job_7/cpu.cfs_quota_us": "150000",
                "cpu,cpuacct/slurm/job_7/cpu.cfs_period_us": "100000",
            },
        ),
    ],
)
def test_the_limits_of_a_nested_control_group_are_seen(monkeypatch, tmp_path, membership, files):
    for name, text in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(cgroups, "GROUPS", tmp_path)
    monkeypatch.setattr(cgroups, "MEMBERSHIP", tmp_path / "membership")
    assert (cgroups.memory_room(own_bytes=100), cgroups.cpu_quota(), usable_cores()) == (2000, 1.5, 1)
