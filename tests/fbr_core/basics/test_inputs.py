"""Values as people pass them, in whatever mode their program is in."""

import datetime
import os
import shutil
import subprocess
import sys
import warnings
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import fbr_core
from fbr_core import InputError, Problem, solve
from fbr_core.engine.devices import cuda_fault
from tests.problems import known

FD = solve()
TINY = {"network.width": 6, "network.depth": 2, "sampling.interior": 64, "optimiser.steps": 3}


@pytest.mark.parametrize(
    "wealth",
    [
        torch.tensor([1.25, 1.5], requires_grad=True),
        torch.tensor([1.25, 1.5], dtype=torch.bfloat16),
        [torch.tensor(1.25, requires_grad=True), np.float32(1.5)],
        pd.Series([1.25, 1.5], index=[7, 3], dtype="Float64"),
        pd.Index([1.25, 1.5]),
        np.ma.array([1.25, 1.5]),
        (Decimal("1.25"), "1.5"),
    ],
)
def test_numbers_are_taken_from_any_library(wealth):
    assert FD.evaluate(torch.tensor(0), wealth).value.tolist() == FD.evaluate(0, [1.25, 1.5]).value.tolist()
    assert fbr_core.train(wealth=wealth, seed=np.int64(1), settings=TINY).settings.wealth == (1.25, 1.5)


@pytest.mark.parametrize(
    ("time", "cause"),
    [
        (np.timedelta64(1, "D"), "give years"),
        (np.datetime64("1971"), "give years"),
        (pd.Timedelta(days=1), "give years"),
        (pd.Series(pd.to_timedelta([1], unit="D")), "give years"),
        ([0.5, np.timedelta64(1, "D")], "time must be"),
        (datetime.date(2024, 1, 1), "give years"),
        (np.ma.array([0.1, 0.2], mask=[False, True]), "masked"),
        (pd.Series([0.1, None], dtype="Float64"), "time"),
        (np.array([0.5 + 1j]), "complex"),
        (True, "true or false"),
        (None, "missing"),
        ([[0.1], [0.1, 0.2]], "time must be"),
        ({"t": 1}, "time must be"),
        (torch.empty(1, device="meta"), "time must be"),
    ],
)
def test_what_is_no_number_is_refused(time, cause):
    for call in (lambda: FD.evaluate(time, 1.3), lambda: FD.boundaries(time)):
        with pytest.raises(InputError, match=cause):
            call()


@pytest.mark.parametrize(
    "call",
    [
        lambda: FD.boundaries([0, 0.5]),
        lambda: FD.evaluate([0, 0.5], [1.1, 1.2, 1.3]),
        lambda: solve(method=["fd"]),
        lambda: solve("power"),
        lambda: solve(settings=[1]),
        lambda: fbr_core.train(seed=1.5),
        lambda: fbr_core.train(recipe=None),
        lambda: fbr_core.train(device="gpu"),
        lambda: fbr_core.train(device="cuda:99"),
        lambda: fbr_core.load(None),
        lambda: fbr_core.check(FD),
        lambda: fbr_core.outlook(FD, 1.3, paths=-1),
        lambda: fbr_core.plot({}),
        lambda: Problem(mu=np.bool_(True)),
        lambda: Problem(r=np.array([0.01, 0.02])),
    ],
)
def test_other_misuse_is_an_input_error(call):
    with pytest.raises(InputError):
        call()


def test_a_problem_takes_arrays_tables_and_tensors():
    frame = pd.DataFrame([[1, 0.5], [0.5, 1]], columns=["a", "b"])
    given = Problem(
        mu=pd.Series([0.125, 0.25]),
        sigma=torch.tensor([0.25, 0.5]),
        correlation=frame,
        stocks=frame.columns,
        T=np.int32(2),
        r=torch.tensor(0.0),
        short_selling=np.True_,
    )
    assert given == Problem(
        mu=[0.125, 0.25], sigma=[0.25, 0.5], correlation=[[1, 0.5], [0.5, 1]], stocks=["a", "b"], T=2, r=0
    )


def test_rounding_at_the_end_of_a_range_is_no_error(accurate_model):
    short = solve(Problem(T=0.3))
    for times in (np.arange(0, 0.31, 0.1), np.float32([0, 0.3]), [0.3 - 0.1 - 0.2, 0.7 - 0.4]):
        points = short.evaluate(times, 1.1)
        assert (points.time[0], points.time[-1], points.stop[-1]) == (0, 0.3, True)
    assert short.boundaries(0.1 + 0.2) == short.boundaries(0.3)
    assert accurate_model.evaluate(0, np.float32([1.1, 2]) * np.float32(1 - 6e-8)).value.shape == (2,)
    with pytest.raises(InputError, match=r"0\.300001 is outside"):
        short.evaluate(0.300001, 1.1)


@pytest.mark.parametrize(
    "mode",
    [
        torch.no_grad,
        torch.inference_mode,
        lambda: torch.autocast("cpu"),
        lambda: torch.device("meta"),
        lambda: np.errstate(all="raise"),
    ],
)
@pytest.mark.parametrize("recipe", ["paper", "accurate"])
def test_the_callers_mode_changes_nothing(mode, recipe, tmp_path):
    def answers():
        fbr_core.train(recipe=recipe, settings=TINY).save(tmp_path / "model")
        return fbr_core.load(tmp_path / "model").dual_value(np.array([0.01]), np.array([0.5])).value

    usual = answers()
    with mode():
        assert answers() == usual


def test_points_make_a_pandas_table():
    problem, right = known("retire_real_money")
    points = solve(problem).evaluate(0, right.wealth)
    table = pd.DataFrame(vars(points))
    assert list(table) == ["time", "wealth", "value", "dual", "holding", "stop", "holdings", "consumption"]
    assert np.array(table["holdings"].tolist()).tolist() == points.holdings.tolist()
    assert len(pd.DataFrame(vars(FD.evaluate(0, [1.1, 1.2])))) == 2 and FD.evaluate(0, 1.1).consumption is None


def test_an_old_nvidia_driver_is_named(monkeypatch):
    def unavailable():
        warnings.warn(
            "CUDA initialization: The NVIDIA driver on your system is too old (found version 12020).", stacklevel=1
        )
        return False

    monkeypatch.setattr(torch.version, "cuda", "13.0")
    monkeypatch.setattr(torch.cuda, "is_available", unavailable)
    assert "needs driver 580 or later" in cuda_fault()
    with pytest.raises(InputError, match="580"):
        fbr_core.train(device="cuda")


@pytest.mark.slow
def test_solving_needs_no_writable_folder(tmp_path):
    """Root may write anywhere, so files stand where the caches' folders would be."""
    copy = shutil.copytree(
        Path(fbr_core.__file__).parent, tmp_path / "fbr_core", ignore=shutil.ignore_patterns("__pycache__")
    )
    for folder in [copy, *(path for path in copy.rglob("*") if path.is_dir())]:
        (folder / "__pycache__").touch()
    (tmp_path / "home").touch()
    environment = {key: value for key, value in os.environ.items() if not key.startswith(("XDG_", "NUMBA_"))}
    code = "import fbr_core; print(fbr_core.__file__, fbr_core.solve().evaluate(0, 1.3).value)"
    done = subprocess.run(
        [sys.executable, "-c", code],
        cwd=tmp_path,
        env=environment | {"HOME": str(tmp_path / "home")},
        capture_output=True,
        text=True,
    )
    assert done.stdout.startswith(f"{copy / '__init__.py'} 1.113743"), done.stderr
