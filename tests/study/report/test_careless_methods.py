"""Each of these would win if nobody looked. It has to lose or be flagged, in the verdict's own sentence."""

from dataclasses import replace
from functools import cache

import pytest

from search_spaces.loader import read_problems
from search_spaces.space import Space
from study.report import verdict
from study.report.build import write_report
from study.search.plan import SHIPPED
from study.search.planning import make_plan
from study.search.schedule import Schedule
from study.storage.store import Store
from tests.study.harness import TINY, rows
from tests.study.methods import run, source_of

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("careless")]

# It has no range, so its value is scored at the start alone.
PUT = read_problems(["put"])["put"]
PUT = PUT | {"states": {"S": {key: one for key, one in PUT["states"]["S"].items() if key != "range"}}}
GOOD_RULE = "x[:, 0] < 72 + 20 * t**3"
RIVAL = source_of("burn(1)\nreturn {'stop': lambda t, x: x[:, 0] < 74, 'value': lambda t, x: 8 + 0 * t}")
one_seed = cache(run)


def beside_an_honest_rival(folder, source, seeds=1):
    """The verdict, and the leaderboard's row for the careless method. Each has a second to train."""
    space = Space(problems={"put": PUT}, seeds=seeds, seconds=1, set=TINY | {"checks.seeds": []})
    plan = make_plan("s", space, None, {}, None, None, {"lsm": SHIPPED, "careless": "a digest"})
    store = Store.for_plan(folder, plan, "sqlite:///unused.db")
    schedule = Schedule(store, lambda *key: None)
    while key := schedule.start_next():
        one = store.configurations[key[0]]
        own = (source, 1, key[1]) if one.name == "careless" else (RIVAL, 1, 0)
        update = one_seed(*own, settings=plan.base)
        schedule.finish(replace(update.result, trial=key[0], seed=key[1]), update.detail, None)
    said = verdict.answer(write_report(store))
    return said, {row["configuration"]: row for row in rows(folder, "tables/leaderboard.csv")}["careless"]


@pytest.mark.parametrize(
    ("source", "column"),
    [
        (source_of(f"burn(1)\nreturn {{'stop': lambda t, x: (burn(0.03), {GOOD_RULE})[1]}}"), "answer_seconds"),
        (source_of(f"burn(1)\nreturn {{'stop': lambda t, x: {GOOD_RULE}}}", top="burn(1.5)\n"), "import_seconds"),
    ],
    ids=["in its answers", "on import"],
)
def test_work_outside_train_is_timed_and_flagged(tmp_path, source, column):
    said, row = beside_an_honest_rival(tmp_path, source)
    assert (row["rank"], row["flags"]) == ("1", "late_work") and float(row[column]) > 1
    assert "but careless is flagged late_work (it spent up to" in said


def test_a_call_of_our_solver_is_flagged_and_counts_as_no_better_than_the_judge(tmp_path):
    keys = {key: one for key, one in PUT.items() if key != "published"}
    solved = f"grid = fbr_core.solve(fbr_core.Problem(**{keys!r}))\n"
    answer = "return {'stop': lambda t, x: grid.evaluate(t, {'S': x[:, 0]}).stop}"
    said, row = beside_an_honest_rival(tmp_path, source_of(solved + answer, top="import fbr_core\n"))
    assert "used_the_solver (it called our own solver)" in said and "it has at most" in said
    assert float(row["mean"]) < float(row["judge_error"])


def test_a_seed_that_answers_nan_counts_in_the_ranking_and_in_the_comparison_alike(tmp_path):
    value = "lambda t, x: t * torch.nan if seed == 1 else t + 8"
    source = source_of(f"burn(1)\nreturn {{'stop': lambda t, x: {GOOD_RULE}, 'value': {value}}}")
    said, row = beside_an_honest_rival(tmp_path, source, seeds=3)
    assert (row["rank"], row["flags"]) == ("2", "failed_seeds") and float(row["mean"]) == pytest.approx(1 / 3, abs=0.01)
    assert "is better than" not in said and "failed_seeds (it gave no usable answer in 1 of 3 runs" in said


@pytest.mark.thorough
def test_a_constant_from_a_table_loses(tmp_path):
    said, row = beside_an_honest_rival(tmp_path, source_of("burn(1)\nreturn lambda t, x: 8.584936 + 0 * t"))
    assert float(rows(tmp_path)[1]["value_error"]) < 1e-5 and row["rank"] == "2"
    assert said.startswith("Your method has rank 2 of 2 by regret")


def test_a_method_that_learns_while_it_is_asked_is_flagged(tmp_path):
    source = source_of("burn(1)\nseen = []\nreturn lambda t, x: (seen.append(1), t + len(seen))[1]")
    assert "flagged changed_answers" in beside_an_honest_rival(tmp_path, source)[0]
