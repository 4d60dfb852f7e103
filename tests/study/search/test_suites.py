"""Studies over several problems, with the user's own methods, and with early stopping: driven with made-up errors."""

import shutil
from dataclasses import replace

import numpy as np
import pytest

import fbr_core
from fbr_core import InputError
from search_spaces.loader import load_space, read_problems, shipped
from search_spaces.space import Space
from study.execution.early_stopping import EarlyStopping
from study.report import verdict
from study.report.build import write_report
from study.report.convergence import convergence_rate, rate_table
from study.report.findings import Findings
from study.search.adapting import on_problems
from study.search.comparisons import comparisons
from study.search.plan import SHIPPED
from study.search.planning import make_plan
from study.search.ranking import ranking
from study.search.records import SeedResult
from study.search.schedule import Schedule
from study.search.statistics import pooled_ratios
from study.storage.store import Store
from tests.markets import DATA
from tests.study.harness import RANGE, ROOT, optuna_trials, rows
from tests.study.synthetic import drive, open_store

EXAMPLES = ROOT / "docs/examples"
TWO = read_problems([EXAMPLES / "put.yaml", EXAMPLES / "spread_trade.yaml"])
PAIR = {"dgm": {}, "fbr": {"set": {"loss.fbr_lateral": 1}, "against": "dgm"}}


@pytest.mark.parametrize(("of_problems", "of_seeds"), [(0, 0), (0, 0.2), (0.5, 0), (0.5, 0.2), (0.2, 0.1)])
def test_each_pooled_interval_covers_the_known_ratio_95_times_in_100(of_problems, of_seeds):
    random, covered = np.random.default_rng(0), []
    for _ in range(1500):
        effects = np.log(2) + of_problems * random.normal(size=(6, 1))
        logs = effects + of_seeds * random.normal(size=10) + 0.4 * random.normal(size=(6, 10))
        these, beyond = pooled_ratios(np.exp(logs), np.ones_like(logs))
        covered.append([these.low < np.exp(effects.mean()) < these.high, beyond.low < 2 < beyond.high])
    assert np.mean(covered, axis=0) == pytest.approx([0.95, 0.95], abs=0.02)


def test_a_suite_runs_each_configuration_on_each_problem_and_resumes(tmp_path):
    def error(one, seed):
        loss = one.settings.loss
        return (1 + seed % 3) * {"put": 1e-2 * (1 + 3 * loss.fbr_lateral), "spread_trade": 1e-4}[
            one.problem
        ] + loss.fbr_slope

    space = {"problems": TWO, "fixed": PAIR, "parameters": RANGE, "trials": 4, "seeds": 2}
    ran = drive(open_store(tmp_path, **space), error, most=7)
    ran += drive(store := open_store(tmp_path, **space), error)
    assert len(set(ran)) == len(ran) == store.plan.run_count == 2 * (4 * 2 + 3 * 4)
    assert [one.score for one in ranking(store) if one.configuration.name] == pytest.approx([1.5e-3, 3e-3])
    found = [one.ratios["value_error"].ratio for one in comparisons(store) if one.subject.name]
    assert found == pytest.approx([2, 4, 1])
    text = " ".join(verdict.points(write_report(store)))
    assert "over 2 problems" in text and "it is worse on put" in text and "on the side slope term" in text
    table = [(row["trial"], row["configuration"], row["problem"]) for row in rows(tmp_path)]
    assert table[4:8:2] == [("1", "fbr", "put"), ("1", "fbr", "spread_trade")] and len(table) == 16
    with pytest.raises(InputError, match=r"spread_trade: problem\.T is 1\.0 there and 2\.0 now"):
        open_store(tmp_path, **space | {"problems": TWO | {"spread_trade": TWO["spread_trade"] | {"T": 2}}})


def test_the_verdict_names_a_problem_that_drives_the_pooled_ratio_and_one_that_goes_against_it(tmp_path):
    def error(one, seed):
        return 1e-3 * (1 + seed) * {"put": 9, "spread_trade": 0.5}[one.problem] ** one.settings.loss.fbr_lateral

    drive(store := open_store(tmp_path, problems=TWO, fixed=PAIR, seeds=3), error)
    said = verdict.answer(findings := write_report(store))
    assert "is worse than plain DGM over 2 problems" in said and "rests on put, without which the ratio is 0.50" in said
    assert "One problem at a time, it is better on spread_trade, and worse on put." in verdict.points(findings)[0]
    assert "Parameters" not in rows(tmp_path, "tables/ranking.csv")[0]  # Nothing was searched.
    assert "<th>Seeds ok</th>" not in (tmp_path / "report.html").read_text()  # It is the same in every row.


def test_a_configuration_that_was_stored_for_one_problem_only_is_made_again(tmp_path):
    space = {"problems": TWO, "fixed": PAIR, "seeds": 1}
    Schedule(open_store(tmp_path, **space), lambda *key: None).start_next()
    (tmp_path / "trials/0000-2-spread_trade/configuration.json").unlink()
    assert len(drive(open_store(tmp_path, **space), lambda one, seed: 0.1)) == 4


@pytest.mark.parametrize("name", shipped())
def test_every_shipped_space_runs_on_a_users_problem(name):
    space = on_problems(load_space(name)[1], {"put": TWO["put"]}, True)
    plan = make_plan(name, space, None, {}, None, None, {"lsm": SHIPPED} if name == "compare" else {})
    assert {one.problem.kind for one in plan.all_settings()} == {"stopping"}
    assert len({(one, plan.space.fixed[name].method) for name, one in plan.fixed.items()}) == len(plan.fixed)


def test_in_the_benchmark_each_method_takes_the_problems_that_it_can():
    plan = make_plan(*load_space("benchmark"), None, {}, None, None)
    taking_part = {name: set(part.taking_part) for name, part in plan.parts.items()}
    assert taking_part["put"] == set(plan.fixed) - {"policy"}
    assert {name for name, one in plan.parts.items() if not one.published} == {"crash_5", "swing"}
    assert taking_part["swing"] == {"accurate", "lsm", "rlsm"}
    assert taking_part["best_of_100"] == {"accurate", "lsm", "rlsm", "dos", "rdbdp"}
    assert taking_part["butterfly"] == {"policy", "dgm", "fbr"}


def test_a_space_lists_problem_files_beside_it(tmp_path):
    (tmp_path / "mine.yaml").write_text((EXAMPLES / "put.yaml").read_text())
    (tmp_path / "space.yaml").write_text("problems: [mine.yaml]\nset: {problem.constants.K: 90}\nfixed: {dgm: {}}")
    plan = make_plan(*load_space(str(tmp_path / "space.yaml")), None, {}, None, None)
    assert list(plan.parts) == ["mine"] and plan.base.problem.constants["K"] == 90


def test_a_methods_options_are_set_and_searched_and_its_file_must_not_change(tmp_path):
    parameters = {"options.kind": {"type": "choice", "values": ["a", "2", "true"]}}
    space = Space(problems=TWO, fixed={"dgm": {}}, set={"options.rate": "1e-3"}, parameters=parameters, sampler="grid")

    def opened(**methods):
        return Store.for_plan(tmp_path, make_plan("s", space, None, {}, None, 1, methods), "sqlite:///unused.db")

    drive(store := opened(mine="old"), lambda one, seed: 0.1)
    dgm, mine, *searched = store.configurations[::2]
    assert (dgm.method, dgm.options, mine.method, mine.options) == ("DGM", {}, "mine", {"rate": 1e-3})
    assert [(one.method, one.options["kind"]) for one in searched] == [("mine", "a"), ("mine", 2), ("mine", True)]
    with pytest.raises(InputError, match=r"the code of the method mine has changed.* is old there and new now"):
        opened(mine="new")
    with pytest.raises(InputError, match="--method"):
        make_plan("s", store.plan.space, None, {}, None, 1)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("--problem", EXAMPLES / "real_option.yaml"), "real_option: a network needs a last date"),
        (("--problem", EXAMPLES / "retirement.yaml"), "cannot take leverage"),
        (("--problem", EXAMPLES / "put.yaml") * 2, "the same name"),
        (("--method", f"mine={EXAMPLES / 'gated_network.py'}"), "needs a problem of kind: stopping"),
        (("--method", f"dgm={EXAMPLES / 'gated_network.py'}"), "a configuration of that name"),
        (("--method", "mine"), "NAME=FILE.py"),
        (("--method", f"mine={EXAMPLES / 'put.yaml'}"), "not valid Python"),
        (("--method", f"mine={ROOT / 'study/run.py'}"), "must define a function train"),
        (("--set", "options.rate=1"), "add --method"),
    ],
)
def test_a_bad_problem_or_method_is_refused_before_anything_starts(fbr, tmp_path, words, message):
    code, _, err = fbr("search", "fbr_weights", *words)
    assert code == 2 and message in " ".join(err.split()) and not (tmp_path / "runs").exists()


def test_asha_stops_the_worse_and_remembers_the_better_after_a_restart(tmp_path):
    space = {"fixed": {"dgm": {}}, "parameters": RANGE, "trials": 5, "seeds": 1, "sampler": "random", "asha": "true"}
    schedule, stopped = Schedule(open_store(tmp_path, **space), lambda *key: None), []
    keys = [schedule.start_next() for _ in range(5)]
    for key, error in zip(keys, (0.9, 0.2, 0.5, 0.1, 0.3), strict=True):
        store = Store(tmp_path)
        store.live[key] = [{"step": 20, "value_error": error}]
        stopped.append(EarlyStopping(store, store.plan.space.asha).should_stop(key[0]))
    assert stopped == [False, False, True, False, True]


def test_with_early_stopping_on_many_slots_a_guided_suggestion_has_finished_results_behind_it(tmp_path):
    store = open_store(tmp_path, parameters=RANGE, trials=20, seeds=1, asha="true")
    schedule = Schedule(store, lambda *key: None)
    keys = list(iter(schedule.start_next, None))
    for trial, _ in keys[2:]:
        store.save_configuration(replace(store.configurations[trial], rungs=[0.1 * trial]))
        schedule.abandon(trial, stopped=True)
        schedule.finish(SeedResult(trial, 0, "stopped"), {"curves": []}, None)
    assert len(keys) == 9 and schedule.start_next() is None
    for key in keys[:2]:
        schedule.finish(SeedResult(*key, "ok", 0.01), {"curves": []}, None)
    assert store.configurations[schedule.start_next()[0]].guided
    told = [trial.intermediate_values for trial in optuna_trials(tmp_path) if trial.state.name == "PRUNED"]
    assert told == [{0: 0.1 * trial} for trial in range(2, 9)]


def test_the_rate_is_fitted_within_seeds():
    loss = np.geomspace(1, 1e-4, 9)
    assert convergence_rate([np.c_[loss, loss**0.5], np.c_[9 * loss, 500 * loss**0.5]]) == pytest.approx(0.5)


def test_the_loss_on_fresh_points_has_a_rate_of_its_own(tmp_path):
    drive(store := open_store(tmp_path, problems=TWO, fixed={"dgm": {}}, seeds=1), lambda one, seed: 0.1)
    curve = [
        {"step": step, "loss/total": step**-2.0 if step % 50 else 100 / step, "value_error": 1 / step}
        for step in range(10, 201, 10)
    ]
    store.save_result(store.results[0, 0], {"curves": curve}, None)
    assert rate_table(Findings(store)).rows == [
        ["put", "dgm", "fitted", "0.50", "-", "-"],
        ["put", "dgm", "fresh", "1.00", "-", "-"],
    ]


def test_a_stored_suite_of_format_3_opens_whole(tmp_path):
    folder = shutil.copytree(DATA / "study-format-3", tmp_path / "study")
    stored, store = rows(folder), Store(folder)
    assert len(comparisons(store)) == 3 and fbr_core.load(store.model_path(1, 0)).problem.payoff == "X - fee"
    assert [result.value_error for result in store.results.values()] == [float(row["value_error"]) for row in stored]
    assert Schedule(Store.for_plan(folder, store.plan, store.tracking_uri), lambda *key: None).finished
