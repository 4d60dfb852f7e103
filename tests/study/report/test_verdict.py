from dataclasses import asdict

import numpy as np
import pytest

from fbr_core.portfolio.checks.errors import reference_profile
from fbr_core.recipes import resolve
from fbr_core.scoring.interface import Reference
from fbr_core.scoring.simulation import Simulation
from study.execution.job import Job
from study.execution.trial import SeedRun
from study.report import verdict
from study.report.comparison_tables import check_comparison_table
from study.report.findings import Featured, Findings
from study.search.records import SeedResult
from study.search.schedule import Schedule
from tests.study.harness import TINY
from tests.study.synthetic import drive, open_store

FBR = {"loss.fbr_initial": 1, "loss.fbr_lateral": 1, "loss.fbr_slope": 1, "loss.equal_terms": True}


@pytest.fixture
def findings_of(monkeypatch):
    monkeypatch.setattr(Findings, "_feature", lambda self, configuration: Featured(configuration, [], [], [], []))
    return Findings


def test_the_verdict_says_what_is_better_by_how_much_and_how_sure(tmp_path, findings_of):
    fixed = {"dgm": {}, "fbr": {"set": FBR | {"loss.norms": "integral"}, "against": "dgm"}}
    store = open_store(tmp_path, seeds=5, set=TINY, fixed=fixed)
    drive(
        store,
        lambda one, seed: (0.024 + 1e-4 * (seed - 2)) if one.trial else 0.01,
        slope_error=lambda error: 0.1 + (error > 0.02) * 100 * (error - 0.024),
        curvature_error=lambda error: (0.08 + error - 0.024) if error > 0.02 else 0.1,
    )
    findings = findings_of(store)
    assert verdict.answer(findings) == (
        "FBR with the paper's weights is worse than plain DGM: it has 2.4 times the value error (95 % interval 2.4 to "
        "2.4, on 5 seeds)."
    )
    compared, untrained, *_ = verdict.points(findings)
    assert "weights (1 on each of its three terms) and its norms read as plain integrals is worse" in compared
    assert compared.endswith("It is better in curvature error (0.80), and not clearly different in slope error.")
    assert "needs no training and does better than every network here" in untrained


def test_the_verdict_names_a_gain_that_only_the_late_steps_show(tmp_path, findings_of):
    store = open_store(tmp_path, seeds=3, set=TINY, fixed={"dgm": {}, "fbr": {"set": FBR, "against": "dgm"}})
    drive(
        store,
        lambda one, seed: 0.02 if one.trial else 0.01,
        curvature_error=lambda error: 0.1,
        late=lambda error: {"value_error": [error, 0], "curvature_error": [0.11 - error, 0]},
    )
    assert verdict.points(findings_of(store))[0].endswith(
        "Averaged near the end of training, which is steadier, it is better in curvature error (0.90)."
    )


@pytest.mark.parametrize(("second_error", "effect"), [(0.03, "is worse than"), (0.01, "is not clearly better or")])
def test_the_answer_says_which_form_of_fbr_did_what(tmp_path, findings_of, second_error, effect):
    readings = {norms: {"set": FBR | {"loss.norms": norms}, "against": "dgm"} for norms in ("mean", "integral")}
    store = open_store(tmp_path, seeds=3, set=TINY, fixed={"dgm": {}} | readings)
    drive(store, lambda one, seed: (0.01, 0.02, second_error)[one.trial])
    said = verdict.answer(findings_of(store))
    assert "read as means is worse than plain DGM" in said and f"read as plain integrals {effect}" in said


def test_a_gain_that_took_more_time_is_compared_at_the_shorter_time_too(tmp_path, findings_of):
    store = open_store(tmp_path, seeds=3, set=TINY, fixed={"dgm": {}, "fbr": {"set": FBR, "against": "dgm"}})
    schedule = Schedule(store, lambda *key: None)
    while key := schedule.start_next():
        steps = [(5, 0.04), (10, 0.02), (13, 0.0085)] if key[0] else [(5, 0.03), (10, 0.01)]
        curves = [{"step": at, "train_seconds": at, "value_error": error} for at, error in steps]
        schedule.finish(SeedResult(*key, "ok", steps[-1][1], train_seconds=steps[-1][0]), {"curves": curves}, b"model")
    findings = findings_of(store)
    assert "0.85 times the value error" in verdict.answer(findings)
    assert verdict.answer(findings).endswith("and it took 30 % more time (13 s against 10 s).")
    assert "At the shorter time, the ratio is 2" in verdict.points(findings)[0]


def test_checks_are_compared_by_protocol_on_the_seeds_that_both_sides_have(tmp_path, findings_of):
    store = open_store(tmp_path, seeds=3, set=TINY, fixed={"dgm": {}, "fbr": {"set": FBR, "against": "dgm"}})
    drive(store, lambda one, seed: 0.01)

    def simulated(wealth, control, deviation=0.01):
        means, deviations = [[wealth], [control]], [[deviation], [deviation]]
        return [asdict(Simulation(10, 0, 0, means, deviations, means, deviations))]

    for seed, size in enumerate((0.01, 0.07, 0.2)):
        store.save_checks(0, seed, {"paper": simulated(size, size), "corrected": simulated(size, size)})
        corrected = simulated(size, -3 * size) if seed else [{"error": "a path left the domain"}]
        store.save_checks(1, seed, {"paper": simulated(size, size / 2), "corrected": corrected})
    assert check_comparison_table(findings_of(store)).rows == [
        ["fbr", "dgm", "as printed", "3", "1 [1, 1]", "0.5 [0.5, 0.5] better"],
        ["fbr", "dgm", "corrected", "2", "1 [1, 1]", "3 [3, 3] worse"],
    ]
    # Seeds that agree prove nothing when each difference is the noise of the paths that they share.
    for seed, size in enumerate((0.01, 0.07, 0.2)):
        store.save_checks(0, seed, {"paper": simulated(size, size, 1.0)})
        store.save_checks(1, seed, {"paper": simulated(size, size / 2, 1.0)})
    assert check_comparison_table(findings_of(store)).rows[0][-1] == "0.5 [0.5, 0.5] within noise"


@pytest.mark.slow
def test_adams_late_steps_are_measured_across_checkpoints():
    settings = resolve("quick", TINY | {"optimiser.method": "adam", "optimiser.rate": 0.02, "optimiser.steps": 400})
    job = Job(0, 0, settings, Reference(asdict(reference_profile(settings))))
    run = SeedRun(job, "cpu")
    while (update := run.advance(0)).share_done < 0.98:
        pass
    resumed = SeedRun(Job(0, 0, settings, job.reference, update.checkpoint), "cpu").advance(1e9).result
    whole = run.advance(1e9).result
    errors = [one["value_error"] for one in run._late] + [whole.value_error]
    assert resumed.late == whole.late and len(errors) == 11
    assert whole.late["value_error"] == [np.mean(errors), np.std(errors, ddof=1)]
