"""Machines that are not here, simulated."""

import logging
import os
import shutil
import socket
import subprocess
import sys

import pytest
from ray._private import accelerators
from ray._private.accelerators.apple_gpu import AppleGPUAcceleratorManager

from fbr_core import InputError, SolverError
from fbr_core.engine import devices
from fbr_core.recipes import resolve
from fbr_core.scoring.interface import Reference
from study.execution import cluster, tuning, waiting
from study.execution.environment import PACKAGES, ROOT
from study.execution.job import Job


@pytest.fixture(autouse=True)
def _logs_reach_pytest(monkeypatch):
    monkeypatch.setattr(logging.getLogger("study"), "propagate", True)


def test_a_gpu_that_torch_cannot_use_is_not_counted(monkeypatch, caplog):
    monkeypatch.setattr(accelerators, "get_accelerator_manager_for_resource", lambda name: AppleGPUAcceleratorManager)
    monkeypatch.setattr(AppleGPUAcceleratorManager, "get_current_node_num_accelerators", lambda: 1)
    monkeypatch.setattr(devices, "survey_cuda", lambda: devices.CudaSurvey(0, "torch finds no CUDA device"))
    assert cluster.usable_gpus(wanted=True) == 0 and "GPU cannot be used" in caplog.text
    monkeypatch.setattr(devices, "survey_cuda", lambda: devices.CudaSurvey(2, None))
    assert cluster.usable_gpus(wanted=True) == 2


def test_a_machine_too_busy_to_start_ray_is_named_as_the_cause(monkeypatch, tmp_path):
    def init(**options):
        raise Exception("The current node timed out during startup.")

    monkeypatch.setattr(tuning.ray, "init", init)
    monkeypatch.setattr(os, "environ", dict(os.environ))
    with pytest.raises(SolverError, match="this machine is busy"):
        cluster._start_local(tmp_path, wants_gpu=False)


def test_a_trial_reports_an_old_driver_before_it_trains(monkeypatch):
    monkeypatch.setattr(tuning.ray, "get_gpu_ids", lambda: [0])
    monkeypatch.setattr("fbr_core.engine.devices.cuda_fault", lambda: "the NVIDIA driver is too old")
    trainable = object.__new__(tuning.SeedTrainable)
    trainable.reset_config({"job": tuning.Envelope(Job(0, 0, resolve("paper"), Reference())), "checkpoint_seconds": 1})
    assert "use the CPU: the NVIDIA driver is too old" in trainable.step()["update"].take().warning
    assert trainable._run._trainer is None


def test_a_study_that_cannot_place_a_trial_says_what_it_awaits(monkeypatch, caplog):
    clock = iter([0, 30, 61, 100, 362, 370, 400])
    monkeypatch.setattr(waiting, "time", type("Clock", (), {"monotonic": lambda: now}))
    now = next(clock)
    watch, pending = tuning._Watch(gpus=1), type("Trial", (), {"RUNNING": "RUNNING", "status": "PENDING"})()
    counts = []
    for now in clock:
        pending.status = "RUNNING" if now == 370 else "PENDING"
        watch.on_step_begin(0, [pending])
        counts.append(len(caplog.records))
    assert counts == [0, 1, 1, 2, 2, 2]
    assert all(words in caplog.text for words in ("1 GPU", "ray status", "monitor.log", "quota of 0"))


def test_an_address_from_a_laptop_is_refused_at_once_with_the_right_advice(monkeypatch, tmp_path):
    monkeypatch.setenv("RAY_TMPDIR", str(tmp_path))
    monkeypatch.setattr(cluster.psutil, "process_iter", lambda names: [])
    with socket.create_server(("127.0.0.1", 0)) as head, pytest.raises(InputError, match=r"not one of.*ray exec"):
        cluster._join(f"127.0.0.1:{head.getsockname()[1]}")


@pytest.mark.slow
def test_a_workers_code_version_covers_every_package(tmp_path):
    """Ray unpacks each package into a folder of its own."""
    for package in PACKAGES:
        shutil.copytree(ROOT / package, tmp_path / package / package, ignore=shutil.ignore_patterns("__pycache__"))

    def digest(*places):
        code = "from study.execution.environment import code_version; print(code_version())"
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, places))}
        return subprocess.check_output([sys.executable, "-P", "-c", code], env=environment, text=True).split()[-1]

    apart = [tmp_path / package for package in PACKAGES]
    assert digest(*apart) == digest(ROOT)
    (tmp_path / "fbr_core/fbr_core/basics/roots.py").write_text((ROOT / "fbr_core/basics/roots.py").read_text() + "\n")
    assert digest(*apart) != digest(ROOT)
