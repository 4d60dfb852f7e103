import numpy as np
import pytest

from fbr_core import InputError
from search_spaces.loader import load_space, shipped
from search_spaces.space import Space
from study.search.plan import make_plan
from study.search.schedule import MAX_ATTEMPTS, Schedule
from study.search.statistics import comparisons, ranking, winner
from tests.study.harness import RANGE, optuna_trials
from tests.study.synthetic import drive, open_store

WIDTHS = {"network.width": {"type": "choice", "values": [4, 8, 12]}}


def bowl(configuration, seed):
    return 1e-3 * (1 + (np.log10(configuration.settings.loss.fbr_slope or 1) + 6) ** 2)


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


@pytest.mark.parametrize("recipe", [None, "paper"])
@pytest.mark.parametrize("name", shipped())
def test_every_shipped_space_gives_a_plan(name, recipe):
    plan = make_plan(*load_space(name), recipe, {}, None, None)
    assert plan.trials >= len(plan.fixed) >= 2
    assert plan.base.network.width == (128 if "paper" in (name, recipe) else 16)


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
