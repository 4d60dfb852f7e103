"""One seed of a method, in its own process."""

import pytest
import torch

import fbr_core
from fbr_core import baselines
from fbr_core.basics.errors import ShortOfMemoryError
from fbr_core.recipes import resolve
from study.execution.methods.curves import MOST_POINTS, Curves
from tests.formulas import known
from tests.marks import first_in_ci
from tests.study.harness import ROOT, TINY
from tests.study.methods import SETTINGS, run


@pytest.mark.slow
def test_a_method_is_scored_and_timed_from_outside_and_changes_nothing_here():
    update = run(
        "torch.set_default_dtype(torch.float64); torch.set_float32_matmul_precision('medium')\n"
        "time.process_time = time.monotonic = lambda: 0.0\n"
        "slow = lambda t, x: (burn(0.02), problem.payoff(t, x))[1]\n"
        "burn(0.3); problem.log(1, answer=slow); problem.log(2, answer=lambda t, x: x); burn(0.3)\n"
        "return problem.payoff"
    )
    right = fbr_core.solve(SETTINGS.problem).evaluate(0, {"S": [80, 90, 100, 110, 120]})
    result, (point,) = update.result, update.detail["curves"]
    assert result.value_error == point["value_error"] == pytest.approx(1 - right.payoff.sum() / right.value.sum(), 1e-3)
    assert point["train_seconds"] == pytest.approx(0.3, abs=0.1) and result.train_seconds == pytest.approx(0.6, abs=0.1)
    assert result.bracket_width is None and update.detail["checks"]["corrected"][0]["paths"] == 20
    assert b"logged at step 2 could not be scored" in update.detail["files"]["output.txt"]
    assert (torch.get_default_dtype(), torch.get_float32_matmul_precision()) == (torch.float32, "highest")


@pytest.mark.slow
def test_training_that_is_put_off_until_the_first_question_is_noted():
    result = run("todo = [1.5]\nreturn lambda t, x: (todo and burn(todo.pop()), problem.payoff(t, x))[1]").result
    assert result.train_seconds < 0.2 and result.seconds_off_the_clock == pytest.approx(1.5, abs=0.2)


@pytest.mark.parametrize(
    ("body", "cause", "traced"),
    [
        ("return 1 / 0", "ZeroDivisionError", True),
        pytest.param("raise SystemExit(3)", "SystemExit: 3", True, marks=pytest.mark.slow),
        pytest.param("return lambda t, x: x[:, 5]", "IndexError", True, marks=pytest.mark.slow),
        pytest.param("os.abort()", "ended on the signal SIGABRT", False, marks=pytest.mark.slow),
    ],
)
def test_a_faulty_method_fails_its_seed_with_the_cause(body, cause, traced):
    update = run(body)
    assert update.result.status == "failed" and cause in update.result.message
    assert ('"mine.py", line 6' in update.detail["traceback"] and body in update.detail["traceback"]) == traced


@pytest.mark.slow
def test_a_method_that_is_short_of_memory_is_tried_again():
    with pytest.raises(ShortOfMemoryError):
        run("torch.empty(2**50)")


def test_each_curve_is_thinned_by_itself():
    curves = Curves()
    for step in range(1, 5001):
        curves.add_own(step, {"a": step})
        curves.add_own(step, {"regret": -step, "never": float("nan")})
    for name in ("a", "own/regret"):
        steps = [point["step"] for point in curves.points() if name in point]
        assert MOST_POINTS / 2 <= len(steps) <= MOST_POINTS + 1 and (steps[0], steps[-1]) == (1, 5000)
    assert not any("never" in point for point in curves.points())


@pytest.mark.slow
@pytest.mark.thorough
def test_the_example_learns():
    source = (ROOT / "docs/examples/gated_network.py").read_bytes()
    untrained, trained = (run(source, steps=steps, points=64).result for steps in (1, 60))
    assert trained.value_error < untrained.value_error / 2 and trained.steps == 60


@pytest.mark.slow
@pytest.mark.parametrize("name", first_in_ci(2, baselines.FILES))
def test_a_baseline_fills_its_time_and_is_repeated_from_its_steps(name):
    source = baselines.FILES[name].read_bytes()
    settings = resolve("quick", TINY, known("venture")) if name == "policy" else SETTINGS
    timed = run(source, seconds=1.0, settings=settings, dates=10).result
    repeated = run(source, settings=settings, dates=10, steps=timed.steps).result
    assert timed.steps > 1 and (timed.regret, timed.value_error) == (repeated.regret, repeated.value_error)
    assert (timed.value_error is None, timed.slope_error is None) == (name in ("dos", "policy"), name != "gated")
