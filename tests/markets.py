"""Markets with known answers, and seeded random ones."""

import csv
from pathlib import Path

import numpy as np

from fbr_core.problem import Problem

DATA = Path(__file__).parent / "data"


def _reference_cases():
    with open(DATA / "reference_values.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    cases = {}
    for name in dict.fromkeys(row["case"] for row in rows):
        own = [row for row in rows if row["case"] == name]
        columns = ("time", "wealth", "value", "dual", "holding", "stop")
        problem = Problem(**{key: own[0][key] for key in Problem.model_fields})
        cases[name] = problem, {key: np.array([float(row[key]) for row in own]) for key in columns}
    return cases


CASES = _reference_cases()
