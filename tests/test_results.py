"""The intervals in docs/results.md follow from the per-seed rows that are kept beside it."""

import re
from itertools import combinations

import numpy as np
import pandas as pd
import pytest

from study.execution.environment import ROOT
from study.search.statistics import mean_and_margin, pooled_ratios

DOCS = ROOT / "docs"
SECTIONS = [one for one in re.split(r"\n##+ ", (DOCS / "results.md").read_text()) if "](results/" in one]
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


@pytest.mark.parametrize("section", SECTIONS, ids=lambda section: section.splitlines()[0])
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


def test_the_readmes_table_of_baselines_is_that_of_the_rows():
    rows = pd.read_csv(DOCS / "results/baselines.csv")
    regret = 100 * np.exp(np.log(rows.groupby(["configuration", "problem"]).regret.mean()).groupby(level=0).mean())
    shown = re.findall(r"^\| `(\w+)`[^|]*\| ([\d.]+) \|", (ROOT / "README.md").read_text(), re.MULTILINE)
    assert len(shown) == 6
    for name, figure in shown:
        assert float(figure) == pytest.approx(regret[name], abs=rounding(figure)), name
