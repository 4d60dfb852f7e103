"""What a report says of methods, from made-up results."""

import re
import shutil

import pytest

from search_spaces.loader import read_problems
from search_spaces.space import Space
from study.report import verdict
from study.report.build import write_report
from study.report.caveats import cautions
from study.report.findings import Findings
from study.report.tables import ranking_table
from study.search.planning import make_plan
from study.search.records import SeedResult
from study.search.schedule import Schedule
from study.storage.store import Store
from study.tracking.fitting import safe_names
from tests.markets import DATA
from tests.study.harness import RANGE, ROOT, TINY, rows

PUT = read_problems([ROOT / "docs/examples/put.yaml"])


def study(folder, results, overrides=None, **space):
    """`results` has the fields of each configuration's seeds. Each name but dgm is a user's method."""
    methods = {name: "a digest" for name in results if name not in ("dgm", None)}
    space = Space(problems=PUT, fixed={"dgm": {}}, set=TINY, **space)
    store = Store.for_plan(folder, make_plan("s", space, None, overrides or {}, None, None, methods), "sqlite:///x.db")
    schedule, ran = Schedule(store, lambda *key: None), []
    while key := schedule.start_next():
        fields = {"status": "ok", "judge_error": 1e-5} | results[store.configurations[key[0]].name]
        noise = {name: fields[name] * (1 + key[1] % 7 / 100) for name in ("value_error", "regret") if name in fields}
        schedule.finish(SeedResult(*key, **fields | noise), {"curves": []}, None)
        ran.append(key)
    return store, ran


def ranks(store):
    findings = Findings(store)
    return [(row[0], row[1]) for row in ranking_table(findings, findings.measures).rows]


def test_errors_below_the_judges_own_share_a_rank_and_a_method_that_failed_is_last(tmp_path):
    errors = {"dgm": 1e-3, "a": 1e-6, "b": 1e-8, "wild": 3.0}
    results = {"broken": {"status": "failed"}} | {name: {"regret": one} for name, one in errors.items()}
    store, _ = study(tmp_path, results)
    assert ranks(store) == [("1", "b"), ("1", "a"), ("3", "dgm"), ("4", "wild"), ("5", "broken")]
    findings = Findings(store)
    assert "b and a share the lowest regret" in verdict.answer(findings)
    assert "The judge is a grid, whose own error" in " ".join(cautions(findings))
    ratios = {one.subject.name: one.ratios["regret"].ratio for one in findings.comparisons}
    assert ratios["a"] == ratios["b"] == pytest.approx(0.01, rel=0.02)


def test_two_methods_that_the_judge_cannot_tell_apart_are_not_called_better(tmp_path):
    noisy = {"regret_standard_error": 1e-3}
    results = {
        "dgm": {"value_error": 5e-6, "regret": 0.01} | noisy,
        "a": {"value_error": 1e-7, "regret": 0.009} | noisy,
    }
    (compared,) = Findings(study(tmp_path, results)[0]).comparisons
    assert compared.ratios["regret"].high < 1 and compared.ratios["value_error"].ratio == 1
    assert {ratio.verdict for ratio in compared.ratios.values()} == {"too close for the judge"}


@pytest.mark.slow
def test_a_bare_rule_makes_regret_rank_and_its_other_measures_stay_blank(tmp_path):
    results = {"dgm": {"value_error": 1e-4, "regret": 0.01}, "rule": {"regret": 0.001, "train_seconds": 26.0}}
    store, _ = study(tmp_path, results, seconds=20, objective="value_error")
    store.save_result(SeedResult(1, 2, "failed"), {"curves": []}, None)
    findings = write_report(store)
    assert "All are ranked by regret" in cautions(findings)[0]
    assert "rule is flagged overran (it trained for up to 26 s of its 20 s) and failed_seeds" in verdict.answer(
        findings
    )
    assert [row["Value error %"] for row in rows(tmp_path, "tables/ranking.csv")] == ["0.0101", ""]


def test_a_method_joins_a_finished_search_and_nothing_else_runs_again(tmp_path):
    results = {"dgm": {"value_error": 1e-3, "regret": 0.1}, None: {"value_error": 1e-4, "regret": 0.2}}
    space = {"parameters": RANGE, "trials": 3, "seeds": 2}
    study(tmp_path, results, **space)
    for number, name in ((3, "first"), (4, "second")):
        results[name] = {"regret": 0.01}
        own = {f"options.{one}.rate": "1" for one in results if one not in ("dgm", None)}
        store, ran = study(tmp_path, results, own, **space)
        assert {trial for trial, _ in ran} == {number} and len(ran) == 2 + 4
        assert store.configurations[number].options == {"rate": 1} and store.plan.run_count == len(store.results)
    assert not study(tmp_path, results, own, **space)[1]
    assert {one.subject.name for one in Findings(store).comparisons} == {None, "first", "second"}


def test_a_stored_ranking_by_a_methods_bracket_is_void(tmp_path):
    folder = shutil.copytree(DATA / "study-format-3-void", tmp_path / "study")
    stored, findings = rows(folder), write_report(store := Store(folder))
    assert [row["bracket_width"] for row in rows(folder)] == [row["bracket_width"] for row in stored]
    assert "ranking of payoff is void" in (folder / "report.html").read_text() and "void" in verdict.answer(findings)
    assert ranks(store) == [("1", "dgm")] and not findings.comparisons
    assert list(Store.for_plan(folder, store.plan, store.tracking_uri).results) == [(0, 0)]


@pytest.mark.slow
def test_exports_go_into_a_paper_unedited(tmp_path):
    write_report(Store(folder := shutil.copytree(DATA / "study-format-4", tmp_path / "study")))
    stored = rows(DATA / "study-format-4")
    assert [{name: row[name] for name in stored[0]} for row in rows(folder)] == stored
    for path in folder.glob("tables/*.csv"):
        table = rows(path.parent, path.name)
        has_fixed_columns = path.stem == "leaderboard"
        assert has_fixed_columns or all(any(row[name] for row in table) for name in table[0]), path.name
        assert not re.search(r"±|\d \[|\d/\d|,-,", path.read_text()), path.name
        assert rf"\label{{tab:{path.stem}}}" in path.with_suffix(".tex").read_text()
    figures = [path.read_bytes() for path in folder.glob("figures/*.pdf")]
    assert len(figures) > 4 and all(b"/Type3" not in one and b"/FontFile2" in one for one in figures)


@pytest.mark.parametrize(("typed", "asha"), [("off", None), ("no", None), ("null", None), ("on", 0.1), ("Yes", 0.1)])
def test_a_switch_is_read_as_people_type_it(typed, asha):
    space = Space(fixed={"dgm": {}}, asha=typed, prune="off", seconds="off")
    assert (space.asha and space.asha.first, space.prune, space.seconds) == (asha, None, None)


def test_names_are_made_safe_for_mlflow_and_stay_apart():
    from mlflow.utils.validation import _validate_metric_name

    names = ["loss", "loss/", "a//b", "/a/b", "../up", ".", "", "lr@start", "lr#start", "x" * 999, "é 1.5", "a/./b"]
    safe = safe_names(names)
    assert len(set(safe.values())) == len(names) and safe["loss"] == "loss"
    for name in safe.values():
        _validate_metric_name(name)
