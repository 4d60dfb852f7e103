"""A network for each date, and the true bounds around its value."""

import numpy as np
import pytest

import fbr_core
from fbr_core import InputError
from fbr_core.recipes import resolve
from tests.formulas import known, option, random_dated_problem, resumes_to_the_same_weights, spoiled

SMALL = {"network.width": 10, "sampling.interior": 1000, "optimiser.bracket": 0}
QUARTERLY = {"exercise": {"count": 4}, "events": {"dividend": {"at": 0.6, "set": {"S": "0.98 * S"}}}}


@pytest.fixture(scope="module")
def put():
    problem = option(stock={"range": [90, 110]}, **QUARTERLY)
    return fbr_core.train(problem, settings=SMALL | {"optimiser.steps": 60}), fbr_core.solve(problem)


def test_it_answers_as_the_grid_does_on_dates_and_between_them(put):
    mine, right = (one.evaluate([[0], [0.3], [0.5], [0.6], [1]], {"S": [85, 100, 110]}) for one in put)
    assert mine.value == pytest.approx(right.value, abs=0.02)
    assert mine.slopes["S"][:-1] == pytest.approx(right.slopes["S"][:-1], abs=0.01)
    assert (mine.stop[:-1] == right.stop[:-1]).all()


@pytest.mark.parametrize(("noise", "widths"), [(0, (0, 3e-3)), (0.3, (3e-3, np.inf))])
def test_the_bounds_hold_however_good_the_model_is(put, noise, widths):
    checked = fbr_core.check(spoiled(put[0], noise), state={"S": 100}, paths=256)
    assert checked.points[0].value_low < put[1].evaluate().value < checked.points[0].value_high
    assert widths[0] < checked.bracket_width < widths[1]


@pytest.mark.slow
def test_more_paths_narrow_the_bounds(put):
    few, many = (fbr_core.check(put[0], state={"S": 100}, paths=paths).bracket_width for paths in (256, 4096))
    assert many < few / 2


def test_a_stored_model_answers_the_same(put, tmp_path):
    put[0].save(tmp_path / "model.safetensors")
    first, second = (one.evaluate([0, 0.5]) for one in (put[0], fbr_core.load(tmp_path / "model.safetensors")))
    assert first.to_pandas().equals(second.to_pandas())


def test_training_resumes_to_the_same_weights():
    settings = resolve("accurate", SMALL | {"optimiser.steps": 14}, option(**QUARTERLY))
    assert resumes_to_the_same_weights(settings, after=7)


def test_with_no_stopping_the_value_is_black_and_scholes():
    model = fbr_core.train(option(None, terminal="max(K - S, 0)"))
    (point,) = fbr_core.check(model, paths=256).points
    assert point.value_low < 5.573526 < point.value_high < 5.58


def test_dgm_is_refused_with_the_cause():
    with pytest.raises(InputError, match="need stopping at any time"):
        fbr_core.train(known("best_of_2"), recipe="quick")


@pytest.mark.slow
@pytest.mark.parametrize("index", [1, 4])
def test_the_bounds_hold_on_random_problems_cut_off_early(index):
    problem, small = random_dated_problem(index)
    point = fbr_core.check(fbr_core.train(problem, settings={"optimiser.steps": 10}), state={}, paths=256).points[0]
    assert point.value_low < fbr_core.solve(small).evaluate().value < point.value_high
