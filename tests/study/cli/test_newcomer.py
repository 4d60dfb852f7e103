"""What a newcomer tries next, and what must not run out of memory."""

import csv
import json
import os
import signal
import weakref

import numpy as np
import pandas as pd
import pytest

import fbr_core
from fbr_core import InputError, Problem
from fbr_core.basics import memory
from fbr_core.engine.training import Trainer
from fbr_core.portfolio.reference.finite_difference import FiniteDifference
from fbr_core.recipes import resolve
from study.execution.environment import ROOT
from tests.markets import DATA
from tests.study.harness import TINY, set_options

FIELD, SAVER = DATA / "field", ROOT / "docs/examples/free_borrowing.yaml"
NAMES = ["QRVX", "TLMB", "HUND"]
MU, SIGMA = pd.Series([0.09, 0.05, 0.03], NAMES), pd.Series([0.3, 0.15, 0.08], NAMES)
CORRELATION = pd.DataFrame([[1, 0.6, -0.1], [0.6, 1, 0.2], [-0.1, 0.2, 1]], NAMES, NAMES)
INVESTOR = {"K": 0, "gamma": -2, "beta": 0, "T": 10, "r": 0.02}


@pytest.mark.parametrize(
    "keys",
    [
        {"stocks": NAMES, "mu": MU.sort_index(), "sigma": SIGMA, "correlation": CORRELATION},
        {"mu": MU, "sigma": SIGMA[::-1], "correlation": CORRELATION.sort_index()},
        {
            "stocks": NAMES,
            "mu": list(MU),
            "sigma": SIGMA,
            "correlation": CORRELATION.iloc[::-1, ::-1].reset_index(drop=True),
        },
        {"mu": MU.reset_index(drop=True).sort_values(), "sigma": list(SIGMA), "correlation": CORRELATION.to_numpy()},
    ],
)
def test_pandas_objects_are_matched_by_label(keys):
    holdings = fbr_core.solve(Problem(**INVESTOR, **keys)).evaluate(0, 100).holdings
    assert holdings == pytest.approx([25.03, 8.18, 58.40], abs=0.005)


def test_labels_that_do_not_match_are_refused_and_a_drift_is_matched_too():
    with pytest.raises(InputError, match=r"labels of sigma do not match those of mu: it lacks \['HUND'\]"):
        Problem(mu=MU, sigma=SIGMA.rename({"HUND": "KATZ"}))
    with pytest.raises(InputError, match="correlation has no labels"):
        Problem(mu=MU, sigma=SIGMA[::-1], correlation=CORRELATION.to_numpy())
    plan = fbr_core.solve(Problem(**INVESTOR, mu=MU, sigma=SIGMA))
    assert plan.evaluate(0, 100, drift=MU[::-1]).value == plan.evaluate(0, 100).value


def test_rates_that_look_like_per_cent_get_a_warning(fbr):
    code, _, err = fbr("solve", "--problem", FIELD / "percent.yaml")
    assert code == 0 and "mu = 6 means 600 %" in err and "per cent" in err
    with pytest.warns(UserWarning, match="per cent"):
        fbr_core.solve(Problem.read(FIELD / "percent.yaml"))


def test_a_high_sharpe_ratio_is_solved():
    plan = fbr_core.solve(Problem.read(FIELD / "high_sharpe.yaml"))
    assert plan.evaluate(0, 200_000).holding == pytest.approx(6_621_960, rel=1e-5)
    assert plan.boundaries() == pytest.approx([1_452_300], rel=1e-4)


def test_with_log_utility_and_discounting_the_unit_of_money_matters():
    keys = Problem.read(FIELD / "log_unit.yaml").model_dump()
    assert [bool(fbr_core.solve(Problem(**keys | {"K": K})).evaluate(0, 2 * K).stop) for K in (1, 1000)] == [
        False,
        True,
    ]


def test_a_market_file_replaces_the_stocks_and_null_clears_a_key(fbr):
    fbr("market", FIELD / "long.csv", "--learn", "--output", "market.yaml")
    joined = Problem.read(SAVER, market="market.yaml")
    assert (joined.stocks, joined.income, joined.r, bool(joined.mu_history)) == (("QRVX", "TLMB"), 60_000, 0.015, True)
    words = ["solve", "--problem", SAVER, "--market", "market.yaml", "--set", "problem.mu_history=null", "--json"]
    solved = json.loads(fbr(*words)[1])["problem"]
    assert "mu_history" not in solved and solved["mu"] == list(joined.mu)
    assert resolve("accurate", {"optimiser.steps": "null", "problem.beta": None}) == resolve("accurate")


def test_the_answer_names_its_problem_its_call_and_its_debt(fbr):
    assert "gamma = 0.5 (a risk aversion of 0.5), K = 1, T = 1" in fbr("solve")[1]
    saver = ["--set", "problem.kind=retirement", "--set", "problem.lifetime=50", "--set", "problem.T=30"]
    _, out, err = fbr("solve", *saver, "--wealth", 1)
    assert "at any wealth, keep working" in out and "this plan borrows: with wealth 1 it holds" in err
    assert "at any wealth, stop now" in fbr("solve", "--set", "problem.K=0", "--set", "problem.beta=0.5")[1]
    assert "taxes are not modelled" in fbr("solve", "--set", "problem.tax=0.2")[2]


@pytest.mark.slow
def test_the_csv_of_several_cases_has_their_boundaries(fbr):
    words = ["solve", "--vary", "problem.beta=0,0.1,0.2", "--wealth", 1.2]
    edges = [case["boundaries"] for case in json.loads(fbr(*words, "--json")[1])["cases"]]
    assert [row["boundary"] for row in csv.DictReader(fbr(*words, "--csv")[1].splitlines())] == [
        str(one[0]) if one else "" for one in edges
    ]


def test_names_stay_as_typed_and_long_values_stay_out_of_errors(fbr):
    assert "in Roche holding AG" in fbr("solve", "--set", "problem.stocks=[Roche holding AG, B]")[1]
    rows = np.where(np.eye(50), 1, 0.3)
    fbr_core.train(Problem(mu=0.06, correlation=rows), settings=TINY).save("m")
    rows[3, 7] = rows[7, 3] = 0.31
    err = fbr("solve", "--model", "m", "--set", f"problem.correlation={rows.tolist()}")[2]
    assert err == "error: this model was trained with problem.correlation[3][7] = 0.3, not 0.31; train another\n"


def test_points_of_any_shape_and_an_outlook_become_tables():
    plan = fbr_core.solve(Problem(**INVESTOR, mu=MU, sigma=SIGMA))
    points = plan.evaluate([[0], [5]], [100, 200, 300])
    table = points.to_pandas()
    assert table["holding TLMB"].tolist() == points.holdings[..., 1].ravel().tolist()
    assert table["time"].tolist() == [0, 0, 0, 5, 5, 5] and len(plan.evaluate(0, 100).to_pandas()) == 1
    outlook = fbr_core.outlook(plan, 100, paths=50)
    assert outlook.to_pandas()["wealth 50%"].tolist() == outlook.wealth[2]


def test_one_grid_is_kept_at_a_time_and_a_plot_counts_its_cases_first(fbr, monkeypatch):
    alive, counts, build = weakref.WeakSet(), [], FiniteDifference.__init__

    def counting(self, *arguments):
        counts.append(len(alive))
        alive.add(self)
        build(self, *arguments)

    monkeypatch.setattr(FiniteDifference, "__init__", counting)
    assert fbr("plot", "--output", "p.png", "--vary", "problem.K=1,2,3,4,5,6,7")[0] == 2
    assert fbr("solve", "--vary", "problem.K=1,2,3")[0] == 0 and counts == [0, 0, 0]


@pytest.mark.parametrize(
    "words",
    [
        "train --output m --recipe quick --set loss.norms=pairs --set loss.fbr_slope=1 --set sampling.drifts=256 "
        "--set sampling.lateral=1024",
        "solve --set reference.fd_nodes=20000 --set reference.fd_steps=5000",
    ],
)
def test_what_cannot_fit_in_memory_is_refused_beforehand(fbr, monkeypatch, words):
    monkeypatch.setattr(memory, "usable_bytes", lambda: 4e9)
    code, _, err = fbr(*words.split(), "--set", "problem.mu_history=30")
    assert code == 2 and "GB of memory, and only 4.0 GB are free" in err


@pytest.mark.parametrize("error", [MemoryError(), RuntimeError("DefaultCPUAllocator: can't allocate memory")])
def test_a_lack_of_memory_ends_with_a_message(fbr, monkeypatch, error):
    def fail(*_):
        raise error

    monkeypatch.setattr(FiniteDifference, "__init__", fail)
    code, _, err = fbr("solve")
    assert code == 1 and err.startswith("error: there is not enough memory")


def test_the_inputs_for_the_drifts_count_towards_using_a_gpu():
    settings = resolve("accurate", {"network.width": 40}, Problem(mu=[0.051] * 100, mu_history=5000))
    assert settings.network.parameter_count(settings.problem) == 7681 and not settings.network.small(settings.problem)


@pytest.mark.parametrize("sent", [signal.SIGINT, signal.SIGTERM])
def test_interrupted_training_resumes_to_the_same_model(fbr, monkeypatch, tmp_path, sent):
    words, step, seen = ["train", *set_options(TINY | {"optimiser.steps": 9}), "--output"], Trainer.step, []
    fbr(*words, "whole")

    def stepping(self):
        seen.append(self.steps)
        if self.steps == 4:
            os.kill(os.getpid(), sent)
        step(self)

    monkeypatch.setattr(Trainer, "step", stepping)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert fbr(*words, "resumed")[0] == 130 and not (tmp_path / "resumed").exists()
    finally:
        signal.signal(signal.SIGINT, before)
    assert "Resuming from step 5" in fbr(*words, "resumed")[2] and seen == list(range(9))
    assert (tmp_path / "resumed").read_bytes() == (tmp_path / "whole").read_bytes()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["resumed", "whole"]
