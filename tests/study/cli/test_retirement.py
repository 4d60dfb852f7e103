import json

import numpy as np
import pytest

from tests.study.harness import ROOT

EXAMPLE = ("--problem", ROOT / "docs/examples/retirement.yaml")


@pytest.mark.slow
def test_the_example_never_borrows_and_its_numbers_mean_something(fbr):
    code, out, err = fbr("solve", *EXAMPLE, "--wealth", 0, "--wealth", 3e5, "--wealth", 3e6, "--json")
    poor, usual, rich = json.loads(out)["points"]
    assert (code, err) == (0, "") and poor["share_of_wealth"] is None
    assert usual["share_of_wealth"] == pytest.approx(1) and 0.4 < rich["share_of_wealth"] < 0.5
    assert -np.expm1(-0.03 * 55) / 0.03 * usual["steady_spending"] ** -2 / -2 == pytest.approx(usual["value"], rel=1e-9)
    table = fbr("solve", *EXAMPLE, "--wealth", 3e5, "--outlook")[1]
    assert "steady spending" in table and "100%" in table and "spending, 50%" in table and "before year 32" in table


@pytest.mark.parametrize("changes", [(), ("--set", "problem.leverage=null", "--set", "problem.pension_start=null")])
@pytest.mark.slow
def test_a_retiree_is_answered_after_the_last_working_date(fbr, changes):
    asked = ("solve", *EXAMPLE, *changes, "--time", 40, "--wealth", 3e5, "--json")
    answer = json.loads(fbr(*asked, "--retired", "--outlook")[1])
    (point,), (outlook,) = answer["points"], answer["outlook"]
    assert point["consumption"] == pytest.approx(40_300, rel=0.01) and outlook["times"][-1] == 55
    assert outlook["spending"][2][25] == pytest.approx(42_000, rel=0.05)
    code, _, err = fbr(*asked)
    assert code == 2 and "--retired" in err


def test_the_plan_is_checked_from_its_file_and_no_network_takes_it(fbr):
    (point,) = json.loads(fbr("check", *EXAMPLE, "--wealth", 3e5, "--paths", 100, "--json")[1])["points"]
    assert point["control_check"]["consistent"] and point["value_low"] < point["value"] < point["value_high"]
    assert "estimated from two grids" in fbr("check", *EXAMPLE, "--paths", 0)[1]
    code, _, err = fbr("train", *EXAMPLE, "--output", "model")
    assert code == 2 and "fbr solve" in err
