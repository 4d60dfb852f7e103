"""`python -m benchmarks.keep_rows FOLDER...` keeps each study's per-seed errors in docs/results, under its name."""

import sys
from pathlib import Path

import pandas as pd

from study.execution.environment import ROOT

NAMES = ["trial", "configuration", "problem", "seed", "status"]
# Errors, brackets and checks, and the searched keys, which have a dot in their names.
FIGURES = r"error|bracket_width|difference|\."


def keep_rows(folder: Path) -> None:
    """The search's seeds and the fresh ones, without timings, machines or empty columns."""
    paths = [folder / "results.csv", *folder.glob("confirmation.csv")]
    rows = pd.concat(map(pd.read_csv, paths), ignore_index=True)
    kept = rows[NAMES].join(rows.filter(regex=FIGURES)).dropna(axis="columns", how="all")
    kept.to_csv(ROOT / "docs/results" / f"{folder.name}.csv", index=False, float_format="%.6g")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        keep_rows(Path(name))
