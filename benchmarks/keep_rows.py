"""`python -m benchmarks.keep_rows FOLDER...` keeps each study's per-seed errors in docs/results, under its name."""

import sys
from pathlib import Path

import pandas as pd

from study.execution.environment import ROOT
from study.search.records import TIMES
from study.storage.store import Store

NAMES = ["trial", "configuration", "problem", "seed", "status"]
# Errors, bounds, brackets, checks and flags, and the searched keys, which have a dot in their names.
FIGURES = r"error|regret|_bound|bracket_width|difference|flags|\."


def _as_printed(store: Store, rows: pd.DataFrame) -> pd.DataFrame:
    """The checks under the paper's protocol, which results.csv leaves out."""
    trials = {(one.number, one.problem or ""): one.trial for one in store.configurations}
    found = []
    for number, problem, seed in zip(rows.trial, rows.problem.astype("string").fillna(""), rows.seed, strict=True):
        checks = store.checked(trials[number, problem], seed).get("paper", {})
        found.append(
            {f"{name}_check_difference_as_printed": one.scalars()["difference"] for name, one in checks.items()}
        )
    return pd.DataFrame(found)


def keep_rows(folder: Path) -> None:
    """The search's seeds and the fresh ones, without machines or empty columns. Times are kept with a budget."""
    paths = [folder / "results.csv", *folder.glob("confirmation.csv")]
    rows = pd.concat(map(pd.read_csv, paths), ignore_index=True)
    kept = rows[NAMES].join([rows.filter(regex=FIGURES), _as_printed(Store(folder), rows)])
    kept = kept.join(rows[list(TIMES)]) if Store(folder).plan.space.seconds else kept
    kept = kept.dropna(axis="columns", how="all")
    kept.to_csv(ROOT / "docs/results" / f"{folder.name}.csv", index=False, float_format="%.7g")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        keep_rows(Path(name))
