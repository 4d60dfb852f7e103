"""The intervals in docs/results.md follow from the per-seed rows that are kept beside it."""

import re
from importlib import import_module
from itertools import combinations

import numpy as np
import pandas as pd
import pytest

from fbr_core import baselines
from study.execution.environment import ROOT
from study.search.records import LEAST_REGRET
from study.search.statistics import mean_and_margin, pooled_ratios

DOCS = ROOT / "docs"
SECTIONS = [one for one in re.split(r"\n##+ ", (DOCS / "results.md").read_text()) if "](results/" in one]
(TUNING,) = (one for one in SECTIONS if one.startswith("Tuning"))  # It has one seed, and so no intervals.
INTERVAL = re.compile(r"([\d.,]*\d)\** \[([\d.,]*\d), ([\d.,]*\d)\]")


def intervals_of(rows):
    """Each configuration's mean in per cent, and its ratio to each earlier one, in every measure.

    A study compares against an earlier configuration, so a ratio that is shown upside down is not among these.
    """
    for measure in rows.filter(regex="error|width|difference|regret"):
        tables = [
            group.pivot(index="problem", columns="seed", values=measure).dropna(axis="columns")
            for _, group in rows.groupby("trial")
        ]
        tables = [table for table in tables if table.shape[1] > 1]
        for seeds in (row for table in tables for row in table.to_numpy()):
            mean, margin = mean_and_margin(100 * seeds)
            yield mean, mean - margin, mean + margin
        for earlier, later in combinations(tables, 2):
            mine, theirs = (one.to_numpy() for one in later.align(earlier, join="inner"))
            for part in (slice(None), *([problem] for problem in range(len(mine)))):
                yield from ((one.ratio, one.low, one.high) for one in pooled_ratios(mine[part], theirs[part]))


def rounding(text):
    """Half a unit in the last digit shown. Zeros at the end of a whole number only hold places."""
    whole, _, decimals = text.replace(",", "").partition(".")
    return 0.501 * 10.0 ** (-len(decimals) or len(whole) - len(whole.rstrip("0")))


@pytest.mark.parametrize(
    "section", [one for one in SECTIONS if one != TUNING], ids=lambda section: section.splitlines()[0]
)
def test_each_interval_follows_from_the_rows_that_its_section_links_to(section):
    found = []
    for name in re.findall(r"\]\((results/\w+\.csv)\)", section):
        rows = pd.read_csv(DOCS / name).assign(problem=lambda rows: rows.get("problem", ""))
        for _, phase in rows.groupby(rows.seed >= 10_000):
            found += intervals_of(phase)
    shown = INTERVAL.findall(section)
    assert shown
    for interval in shown:
        misses = np.abs(np.array(found) - [float(one.replace(",", "")) for one in interval])
        assert (misses <= list(map(rounding, interval))).all(axis=1).any(), interval


@pytest.mark.parametrize("name", baselines.NAMES)
def test_a_baselines_defaults_are_the_best_of_its_search(name):
    trials = pd.read_csv(DOCS / f"results/tune_{name}.csv").groupby("trial")
    regrets = 100 * trials.regret.apply(lambda one: np.exp(np.log(one).mean()))
    best = trials.first().filter(like="options.").loc[regrets.idxmin()]
    defaults = import_module(f"fbr_core.baselines.{name}").Options().model_dump()
    assert [float(defaults[key.removeprefix("options.")]) for key in best.index] == pytest.approx(
        list(map(float, best)), rel=0.2
    )
    (shown,) = re.findall(rf"^\| `{name}` \|.* \| ([\d.]+) \| ([\d.]+) \| \[rows", TUNING, re.MULTILINE)
    for text, figure in zip(shown, (regrets.min(), regrets.median()), strict=True):
        assert float(text) == pytest.approx(figure, abs=rounding(text))


def test_each_file_of_rows_has_its_section():
    assert all(f"](results/{path.name})" in "".join(SECTIONS) for path in (DOCS / "results").iterdir())


def test_a_ratio_is_bold_if_its_interval_excludes_1():
    bold = re.findall(r"\*\*[\d.,]+\*\* \[([\d.,]*\d), ([\d.,]*\d)\]", (DOCS / "results.md").read_text())
    assert bold and not [
        ends for ends in bold if float(ends[0].replace(",", "")) <= 1 <= float(ends[1].replace(",", ""))
    ]


def test_the_readmes_headline_is_that_of_the_rows():
    errors = pd.read_csv(DOCS / "results/thirty_seeds.csv").groupby("trial").value_error
    dgm, fbr = errors.apply(lambda one: np.log(one).mean())
    (said,) = re.findall(
        r"error is ([\d.]+) times DGM's over 30 seeds", " ".join((ROOT / "README.md").read_text().split())
    )
    assert float(said) == pytest.approx(np.exp(fbr - dgm), abs=0.05)


def test_the_readmes_leaderboard_is_that_of_the_rows():
    runs = pd.read_csv(DOCS / "results/benchmark.csv").groupby(["problem", "configuration"])
    resolution = np.maximum(runs.judge_error.max(), LEAST_REGRET)
    regret = 100 * np.maximum(runs.regret.mean(), resolution)
    (table,) = re.findall(r"^\| Problem \|.*?\n\n", (ROOT / "README.md").read_text(), re.MULTILINE | re.DOTALL)
    header, _, *body = ([cell.strip(" `*†≤") for cell in line.split("|")[1:-1]] for line in table.strip().splitlines())
    shown = {(row[0], name): cell for row in body for name, cell in zip(header[1:], row[1:], strict=True) if cell}
    assert shown.keys() == set(regret.index)
    for key, figure in shown.items():
        assert float(figure) == pytest.approx(regret[key], abs=rounding(figure)), key
