import numpy as np
import pytest

from fbr_core import InputError
from search_spaces.loader import load_space, shipped
from search_spaces.space import Space
from study.execution.needs import GpuChoice
from study.search.comparisons import comparisons
from study.search.planning import make_plan
from study.search.ranking import ranking, winner
from study.search.schedule import MAX_ATTEMPTS, Schedule
from tests.study.harness import RANGE, optuna_trials
from tests.study.synthetic import drive, open_store, simulate_cluster

WIDTHS = {"network.width": {"type": "choice", "values": [4, 8, 12]}}

# `compare` has no contestants until --method gives some.
SELF_CONTAINED = sorted(set(shipped()) - {"compare"})


def bowl(configuration, seed):
    return 1e-3 * (1 + (np.log10(configuration.settings.loss.fbr_slope or 1) + 6) ** 2)


@pytest.mark.slow
def test_a_resumed_search_makes_the_suggestions_of_an_unbroken_one(tmp_path):
    space = {"trials": 12, "seeds": 2, "parameters": RANGE}
    whole = open_store(tmp_path / "whole", **space)
    runs, resumed = drive(whole, bowl), []
    while part := drive(open_store(tmp_path / "parts", **space), bowl, most=3):
        resumed += part
    assert resumed == runs and open_store(tmp_path / "parts", **space).configurations == whole.configurations
    assert ranking(whole)[0].score < 1.1e-3


def test_a_diverged_seed_counts_against_its_configuration(tmp_path):
    store = open_store(tmp_path, seeds=2, sampler="grid", parameters=WIDTHS)
    drive(store, lambda one, seed: {4: None if seed else 1e-9, 8: 0.01, 12: 0.02}[one.settings.network.width])
    assert [one.configuration.trial for one in ranking(store)] == [1, 2, 0]
    assert [trial.value for trial in optuna_trials(tmp_path)] == pytest.approx([0.5, 0.01, 0.02])


def test_a_small_space_is_sampled_without_repeats(tmp_path):
    store = open_store(
        tmp_path, trials=50, seeds=1, parameters={"network.depth": {"type": "integer", "low": 1, "high": 9}}
    )
    drive(store, lambda one, seed: 0.01 * one.settings.network.depth)
    assert sorted(one.parameters["network.depth"] for one in store.configurations) == list(range(1, 10))


def test_a_pruned_configuration_is_never_ranked(tmp_path):
    space = {"seeds": 3, "sampler": "grid", "prune": 10, "confirm": False, "parameters": WIDTHS}
    store = open_store(tmp_path, **space)
    ran = drive(store, lambda one, seed: {4: 0.001, 8: 0.02, 12: 0.005}[one.settings.network.width])
    assert [seed for trial, seed in ran if trial == 1] == [0]
    assert [one.configuration.trial for one in ranking(store)] == [0, 2]
    assert [trial.state.name for trial in optuna_trials(tmp_path)] == ["COMPLETE", "PRUNED", "COMPLETE"]
    assert drive(open_store(tmp_path, **space), bowl) == []


def test_the_winner_is_judged_on_fresh_seeds_only(tmp_path):
    def lucky(one, seed):
        noise = 1 + 0.01 * (seed % 3) * one.trial
        return noise * (0.01 if one.name else 0.001 if seed < 100 else 0.05)

    store = open_store(tmp_path, trials=3, seeds=2, parameters=RANGE, fixed={"dgm": {}})
    drive(store, lucky)
    (comparison,) = comparisons(store)
    assert comparison.subject == winner(store) == ranking(store)[0].configuration
    assert (comparison.ratios["value_error"].verdict, comparison.ratios["value_error"].seeds) == ("worse", 4)


def test_a_seed_that_crashed_for_good_runs_again_next_time(tmp_path):
    schedule = Schedule(open_store(tmp_path, seeds=1, fixed={"only": {}}), lambda trial, seed: None)
    for _ in range(MAX_ATTEMPTS):
        schedule.crashed(schedule.start_next(), "its worker died")
    assert schedule.finished
    assert drive(open_store(tmp_path, seeds=1, fixed={"only": {}}), bowl) == [(0, 0)]


def test_optuna_forgets_a_crashs_penalty_once_the_retry_succeeds(tmp_path):
    space = {"trials": 1, "seeds": 1, "confirm": False, "parameters": RANGE}
    schedule = Schedule(open_store(tmp_path, **space), lambda trial, seed: None)
    for _ in range(MAX_ATTEMPTS):
        schedule.crashed(schedule.start_next(), "its worker died")
    assert [trial.value for trial in optuna_trials(tmp_path)] == [1]
    drive(open_store(tmp_path, **space), lambda one, seed: 0.02)
    assert [trial.value for trial in optuna_trials(tmp_path)] == [0.02]


@pytest.mark.parametrize("sampler", ["grid", "tpe"])
def test_a_point_that_equals_a_fixed_configuration_is_not_trained_again(tmp_path, sampler):
    fixed = {"middle": {"set": {"network.width": 8}}}
    store = open_store(tmp_path, seeds=1, sampler=sampler, parameters=WIDTHS, fixed=fixed, confirm=False)
    assert len(drive(store, bowl)) == 3
    assert sorted(one.settings.network.width for one in store.configurations) == [4, 8, 12]


@pytest.mark.parametrize(("slots", "trials"), [(2, 16), (8, 16), (32, 16), (32, 64)])
@pytest.mark.slow
def test_most_suggestions_are_guided_on_any_number_of_slots(tmp_path, slots, trials):
    outcome = simulate_cluster(tmp_path, slots, trials)
    assert outcome.guided > outcome.suggested / 2 and outcome.suggested == trials - 2
    assert outcome.guided <= outcome.made_with_six_results
    assert outcome.runs == 3 * trials + 30


def test_the_objective_may_be_any_measure(tmp_path):
    store = open_store(tmp_path, seeds=1, sampler="grid", parameters=WIDTHS, objective="curvature_error", confirm=False)
    drive(store, lambda one, seed: 0.001 * one.settings.network.width, curvature_error=lambda error: 0.1 - error)
    assert winner(store).parameters == {"network.width": 12}
    assert [trial.value for trial in optuna_trials(tmp_path)] == pytest.approx([0.096, 0.092, 0.088])


@pytest.mark.slow
@pytest.mark.parametrize("recipe", ["quick", "paper", "accurate"])
@pytest.mark.parametrize("name", SELF_CONTAINED)
def test_in_every_shipped_study_fbr_is_on_equal_terms(name, recipe):
    plan = make_plan(*load_space(name), recipe, {}, None, None)
    assert all(settings.loss.equal_terms for settings in (plan.base, *plan.fixed.values()))


def test_setting_the_norms_leaves_out_the_other_readings():
    assert len(make_plan(*load_space("paper"), None, {}, None, None).fixed) == 8
    plan = make_plan(*load_space("paper"), None, {"loss.norms": "integral"}, None, None)
    assert [one.loss.norms for one in plan.fixed.values()] == ["integral"] * 4


def test_only_large_networks_ask_for_a_gpu():
    wants = {
        (name, recipe): any(GpuChoice(make_plan(*load_space(name), recipe, {}, None, None), {}, None).answers())
        for name in ("fbr_weights", "architecture")
        for recipe in ("quick", "paper")
    }
    assert wants == {(name, recipe): recipe == "paper" for name, recipe in wants}


@pytest.mark.parametrize("recipe", [None, "paper"])
@pytest.mark.parametrize("name", SELF_CONTAINED)
def test_every_shipped_space_gives_a_plan(name, recipe):
    plan = make_plan(*load_space(name), recipe, {}, None, None)
    assert plan.trials >= max(len(plan.fixed), 2)
    assert plan.base.network.width == (
        128 if "paper" in (name, recipe) else 20 if name in ("many_stocks", "bermudan") else 16
    )


@pytest.mark.parametrize(
    ("parameters", "cause"),
    [
        ({"loss.fbr_slope": {"type": "log", "low": 0, "high": 1}}, "low > 0"),
        ({"loss.fbr_slope": {"type": "float", "low": 2, "high": 1}}, "empty"),
        ({"loss.fbr_slope": {"type": "choice", "values": []}}, "not empty"),
        ({"loss.fbr_slop": {"type": "log", "low": 1, "high": 2}}, "nearest valid name is 'loss.fbr_slope'"),
        ({"loss.fbr_slope": {"type": "log", "low": 1, "hihg": 2}}, "nearest valid name is 'high'"),
        ({"problem.sigma": {"type": "float", "low": -1, "high": 1}}, "sigma: should be greater than 0"),
        ({"network.width": {"type": "float", "low": 2, "high": 4}}, "use integer or choice"),
        ({"network.width": {"type": "choice", "values": ["4", "4.0"]}}, "twice"),
        ({}, "needs `parameters`"),
    ],
)
def test_bad_spaces_are_refused(parameters, cause):
    with pytest.raises(InputError, match=cause):
        make_plan("bad", Space(parameters=parameters), None, {}, None, None)


def test_a_study_leaves_out_what_cannot_take_its_problem():
    dates = {"problem.exercise": {"count": 4}}
    plan = make_plan(*load_space("baselines"), None, dates, None, None)
    assert list(plan.fixed) == ["accurate", "lsm", "dos", "rdbdp"]
