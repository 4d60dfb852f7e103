"""The intervals in docs/results.md follow from the per-seed rows that are kept beside it."""

import re
from itertools import permutations

import numpy as np
import pandas as pd
import pytest

from study.execution.environment import ROOT
from study.search.statistics import mean_and_margin, pooled_ratios

DOCS = ROOT / "docs"
SECTIONS = [one for one in re.split(r"\n##+ ", (DOCS / "results.md").read_text()) if "](results/" in one]
INTERVAL = re.compile(r"([\d.,]*\d)\** \[([\d.,]*\d), ([\d.,]*\d)\]")


def intervals_of(rows):
    """Each configuration's mean in per cent, and its ratio to each other one, in every measure."""
    for measure in rows.filter(regex="error|width|difference"):
        tables = [
            group.pivot(index="problem", columns="seed", values=measure).dropna(axis="columns")
            for _, group in rows.groupby("trial")
        ]
        tables = [table for table in tables if table.shape[1] > 1]
        for table in tables:
            mean, margin = mean_and_margin(100 * table.to_numpy().ravel())
            yield mean, mean - margin, mean + margin
        for pair in permutations(tables, 2):
            mine, theirs = (one.to_numpy() for one in pair[0].align(pair[1], join="inner"))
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
