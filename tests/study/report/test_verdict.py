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
from study.report.gist import in_short
from tests.study.harness import TINY
from tests.study.synthetic import drive, open_store

FBR = {"loss.fbr_initial": 1, "loss.fbr_lateral": 1, "loss.fbr_slope": 1, "loss.equal_terms": True}


def test_the_verdict_says_what_is_better_by_how_much_and_how_sure(tmp_path, monkeypatch):
    fixed = {"dgm": {}, "fbr": {"set": FBR | {"loss.norms": "integral"}, "against": "dgm"}}
    store = open_store(tmp_path, seeds=5, set=TINY, fixed=fixed)
    drive(
        store,
        lambda one, seed: (0.024 + 1e-4 * (seed - 2)) if one.trial else 0.01,
        slope_error=lambda error: 0.1 + (error > 0.02) * 100 * (error - 0.024),
        curvature_error=lambda error: (0.08 + error - 0.024) if error > 0.02 else 0.1,
    )
    monkeypatch.setattr(Findings, "_feature", lambda self, configuration: Featured(configuration, [], [], [], []))
    findings = Findings(store)
    compared, sure, *_ = verdict.paragraphs(findings)
    assert (
        compared
        == "We compared FBR-DGM with plain DGM on the paper's problem with power utility, using the quick recipe and 5 "
        "seeds. With the paper's weights and its norms read as plain integrals, FBR-DGM is better in curvature (20 % "
        "less error), but worse in value (2.4 times the error), and not distinguishable in slope."
    )
    assert "95 % confidence" in sure and "less than about 0.82 % in value, 22 % in slope or 0.25 % in curvature" in sure
    assert in_short(findings).startswith(
        "Verdict, in short: with the paper's weights, FBR improved the curvature, but made the value worse."
    )


def test_the_short_verdict_names_a_gain_that_only_the_late_steps_show(tmp_path, monkeypatch):
    store = open_store(tmp_path, seeds=3, set=TINY, fixed={"dgm": {}, "fbr": {"set": FBR, "against": "dgm"}})
    drive(
        store,
        lambda one, seed: 0.02 if one.trial else 0.01,
        curvature_error=lambda error: 0.1,
        late=lambda error: {"value_error": [error, 0], "curvature_error": [0.11 - error, 0]},
    )
    monkeypatch.setattr(Findings, "_feature", lambda self, configuration: Featured(configuration, [], [], [], []))
    assert in_short(Findings(store)).startswith(
        "Verdict, in short: with the paper's weights, FBR improved the curvature (averaged near the end of training), "
        "but made the value worse."
    )


@pytest.mark.parametrize(("second_error", "effect"), [(0.03, "the value worse"), (0.01, "no difference beyond")])
def test_the_short_verdict_says_which_form_of_fbr_did_what(tmp_path, monkeypatch, second_error, effect):
    readings = {norms: {"set": FBR | {"loss.norms": norms}, "against": "dgm"} for norms in ("mean", "integral")}
    store = open_store(tmp_path, seeds=3, set=TINY, fixed={"dgm": {}} | readings)
    drive(
        store,
        lambda one, seed: (0.01, 0.02, second_error)[one.trial],
        curvature_error=lambda error: 0.05 if error == 0.02 else 0.1,
    )
    monkeypatch.setattr(Findings, "_feature", lambda self, configuration: Featured(configuration, [], [], [], []))
    assert in_short(Findings(store)).startswith(
        "Verdict, in short: with the paper's weights and its norms read as means, FBR improved the curvature, but made "
        f"the value worse. With the paper's weights and its norms read as plain integrals, FBR made {effect}"
    )


def test_checks_are_compared_by_protocol_on_the_seeds_that_both_sides_have(tmp_path, monkeypatch):
    store = open_store(tmp_path, seeds=3, set=TINY, fixed={"dgm": {}, "fbr": {"set": FBR, "against": "dgm"}})
    drive(store, lambda one, seed: 0.01)

    def simulated(wealth, control, deviation=0.01):
        means, deviations = [[wealth], [control]], [[deviation], [deviation]]
        return [asdict(Simulation(10, 0, 0, means, deviations, means, deviations))]

    for seed, size in enumerate((0.01, 0.07, 0.2)):
        store.save_checks(0, seed, {"paper": simulated(size, size), "corrected": simulated(size, size)})
        corrected = simulated(size, -3 * size) if seed else [{"error": "a path left the domain"}]
        store.save_checks(1, seed, {"paper": simulated(size, size / 2), "corrected": corrected})
    monkeypatch.setattr(Findings, "_feature", lambda self, configuration: Featured(configuration, [], [], [], []))
    assert check_comparison_table(Findings(store)).rows == [
        ["fbr", "dgm", "as printed", "3", "1 [1, 1]", "0.5 [0.5, 0.5] better"],
        ["fbr", "dgm", "corrected", "2", "1 [1, 1]", "3 [3, 3] worse"],
    ]
    # Seeds that agree prove nothing when each difference is the noise of the paths that they share.
    for seed, size in enumerate((0.01, 0.07, 0.2)):
        store.save_checks(0, seed, {"paper": simulated(size, size, 1.0)})
        store.save_checks(1, seed, {"paper": simulated(size, size / 2, 1.0)})
    assert check_comparison_table(Findings(store)).rows[0][-1] == "0.5 [0.5, 0.5] within noise"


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
