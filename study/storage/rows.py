"""The rows of results.csv, and CSV as we write it."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from dataclasses import asdict, fields

from fbr_core.scoring.simulation import Checked
from study.search.flags import flag_names
from study.search.ledger import Ledger
from study.search.records import Configuration, SeedResult

FORMAT_1_FIELDS = 21
FORMAT_3_FIELDS = 26
_HARMLESS = re.compile(r"-(\d+(\.\d+)?(e[+-]?\d+)?)?")


def _as_text(cell: object) -> object:
    """A spreadsheet would run text that starts like a formula. A negative number and a lone dash are harmless."""
    if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) and not _HARMLESS.fullmatch(cell):
        return f"'{cell}"
    return cell


def to_csv(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([_as_text(cell) for cell in row] for row in (header, *rows))
    return text.getvalue()


def columns(searched: Iterable[str] = (), late: Iterable[str] = ()) -> list[str]:
    """Those of earlier formats keep their places."""
    checks = [f"{check}_check_{name}" for check in ("wealth", "control") for name in ("difference", "standard_error")]
    own = [field.name for field in fields(SeedResult) if field.name != "late"]
    return [
        *own[:FORMAT_1_FIELDS],
        "configuration",
        "recipe",
        "pruned",
        *searched,
        *checks,
        *own[FORMAT_1_FIELDS:FORMAT_3_FIELDS],
        *late,
        "problem",
        *own[FORMAT_3_FIELDS:],
        "flags",
    ]


def row_of(one: Configuration, result: SeedResult, checked: Checked, budget: float | None) -> dict[str, object]:
    """It has more than the columns."""
    row = one.flat() | asdict(result) | result.late_columns()
    for check, found in checked.get("corrected", {}).items():
        row |= {f"{check}_check_{name}": value for name, value in found.scalars().items()}
    row |= {"configuration": one.label, "recipe": one.own_recipe, "pruned": one.pruned}
    return row | {"trial": one.number, "problem": one.problem, "flags": flag_names([result], budget)}


def rows_as_csv(store: Ledger, keys: Iterable[tuple[int, int]]) -> str:
    late = dict.fromkeys(name for result in store.results.values() for name in result.late_columns())
    header, budget = columns(store.plan.space.parameters, late), store.plan.space.seconds
    rows = (row_of(store.configurations[key[0]], store.results[key], store.checked(*key), budget) for key in keys)
    return to_csv(header, ([row.get(name) for name in header] for row in rows))


def results_csv(store: Ledger, seeds: Sequence[int]) -> str:
    keys = [(one.trial, seed) for one in store.configurations for seed in seeds]
    return rows_as_csv(store, [key for key in keys if key in store.results])
