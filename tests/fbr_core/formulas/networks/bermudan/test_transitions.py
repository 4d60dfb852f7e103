"""Jumps, discrete states and actions on fixed dates."""

import numpy as np
import pytest
import torch

import fbr_core
from fbr_core.baselines import lsm, rlsm
from tests.fbr_core.formulas.networks.bermudan.test_bermudan import SMALL
from tests.formulas import STOCK, known, option, spoiled
from tests.mixes import dated_mix

STATES = {"S": STOCK, "rights": {"start": 2, "values": [0, 1, 2]}}
TAKE = {"take": {"at": {"count": 4}, "pay": "K - S", "set": {"rights": "rights - 1"}}}
CRASH = {"crash": {"rate": 0.5, "draw": {"J": {"normal": [-0.15, 0.1]}}, "set": {"S": "S * exp(J)"}}}
SWING = option(None, states=STATES, terminal=0, actions=TAKE, jumps=CRASH)


@pytest.fixture(scope="module")
def swing():
    return fbr_core.train(SWING, settings=SMALL | {"optimiser.steps": 40}), fbr_core.solve(SWING).evaluate().value


def test_the_bracket_holds_the_grids_value_whatever_the_fit(swing):
    model, right = swing
    good, poor = (fbr_core.check(one, paths=0) for one in (model, spoiled(model, 0.1)))
    assert all(one.points[0].value_low <= right <= one.points[0].value_high for one in (good, poor))
    assert good.bracket_width < min(0.02, poor.bracket_width)


def test_a_model_names_its_action_is_stored_and_its_paths_earn_the_value(swing, tmp_path):
    swing[0].save(tmp_path / "model")
    model = fbr_core.load(tmp_path / "model")
    assert model.file_format == 5 and model.evaluate(0.5, {"S": [70, 110]}).action.tolist() == ["take", None]
    paths = fbr_core.simulate(model, paths=2000)
    earned = np.bincount(paths.path, paths.discounted_cash)
    assert earned.mean() == pytest.approx(swing[1], abs=3.5 * earned.std() / 2000**0.5)


@pytest.mark.parametrize("baseline", [lsm, rlsm])
def test_a_regression_takes_a_right_only_where_that_pays_well(baseline):
    torch.manual_seed(0)
    answer = baseline.train(fbr_core.torch_problem(SWING), 0, {"steps": 1})
    assert answer["action"](torch.full((2,), 0.5), torch.tensor([[70.0, 2], [99.0, 1]])).tolist() == [1, 0]


@pytest.mark.slow
def test_a_method_may_choose_actions(swing):
    torch.manual_seed(0)
    fitted = fbr_core.score(lsm.train(fbr_core.torch_problem(SWING), 0, {}), SWING)
    idle = fbr_core.score({"action": lambda t, x: torch.zeros(len(t), dtype=torch.long)}, SWING)
    assert fitted.regret < 0.005 and fitted.lower_bound == pytest.approx(swing[1], rel=0.01) and idle.regret > 0.95


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("index", range(3))
def test_the_bracket_holds_on_generated_mixes(index):
    problem = dated_mix(index)
    (point,) = fbr_core.check(fbr_core.train(problem, settings=SMALL | {"optimiser.steps": 30}), paths=0).points
    assert point.value_low <= fbr_core.solve(problem).evaluate().value <= point.value_high


@pytest.mark.parametrize(("name", "cause"), [("convertible", "an opponent"), ("merton_put", "jumps only where every")])
def test_what_no_network_takes_points_to_the_grid(name, cause):
    with pytest.raises(fbr_core.InputError, match=f"{cause}.*use `fbr solve`"):
        fbr_core.train(known(name))


@pytest.mark.parametrize(("size", "date"), [(1, 0.99), (1, 0.04), (20, 0.5)])
def test_there_is_no_bracket_where_a_huge_sum_lies_beyond_every_path(size, date):
    prize = {"at": date, "pay": f"1e13 * max(max(X) - {7.3 * date**0.5}, 0)"}
    states = {"X": {"start": 0, "drift": 0, "volatility": 1, "size": size}}
    problem = fbr_core.Problem(kind="stopping", states=states, terminal=1, events={"prize": prize})
    checked = fbr_core.check(fbr_core.train(problem, settings=SMALL | {"optimiser.steps": 2}), paths=0)
    assert "there is no bracket" in checked.warnings[0] and checked.points[0].value_high == np.inf
