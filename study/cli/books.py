"""`fbr solve` with `--cases` or `--greeks`, and `fbr calibrate`."""

import json
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import numpy as np
import typer

import fbr_core
from fbr_core.basics.arrays import chunks
from fbr_core.basics.errors import InputError
from fbr_core.basics.words import plural
from fbr_core.formulas.problem import FormulaProblem
from fbr_core.settings import Settings
from study.cli.cases import Answer
from study.cli.options import JsonOption, ProblemOption, SetOption, Sources, read_assignments, split_at_commas
from study.cli.terminal import amount, print_table, say
from study.report.formats import to_csv

if TYPE_CHECKING:
    import pandas as pd

CASES_HELP = "A table with a case in each row. A column named after a constant, T or a state replaces that."
ToleranceOption = Annotated[float | None, typer.Option(help="The error to accept, as a share of the value.")]
# A table for people shows at most so many rows.
MOST_SHOWN = 1000


def _problem_of(settings: Settings) -> FormulaProblem:
    if not isinstance(settings.problem, FormulaProblem):
        raise InputError("cases and their Greeks need a problem in formulas, of kind: stopping; give --problem")
    return settings.problem


def _reference_settings(settings: Settings) -> dict[str, object]:
    return {f"reference.{key}": one for key, one in settings.reference.model_dump(exclude_defaults=True).items()}


def _read(path: Path, problem: FormulaProblem, quoted: list[str]) -> "pd.DataFrame":
    from fbr_core.formulas.books.cases import replaceable
    from search_spaces.prices.cases import read_cases

    frame = read_cases(path, [*replaceable(problem), *quoted])
    used = [title for title in frame.columns if title in replaceable(problem)]
    others = [title or "(no name)" for title in frame.columns if title not in (*used, *quoted)]
    passed = f" Passed through: {', '.join(others)}." if others else ""
    say(f"{len(frame):,} {plural('case', len(frame))}. Columns used: {', '.join([*used, *quoted])}.{passed}")
    return frame


def cells_of(table: "pd.DataFrame") -> list[list[object]]:
    """Plain Python values, with None for a blank."""
    return table.astype(object).where(table.notna(), None).to_numpy().tolist()


def csv_of(table: "pd.DataFrame") -> str:
    parts = (to_csv(list(table.columns), cells_of(table.iloc[rows])) for rows in chunks(len(table), 10_000))
    return "".join(part.partition("\n")[2] if i else part for i, part in enumerate(parts))


def _shown(cell: object) -> str:
    if isinstance(cell, bool | np.bool_):
        return "yes" if cell else "no"
    return "-" if cell is None else f"{cell:,.7g}" if isinstance(cell, float) else str(cell)


def _print(table: "pd.DataFrame", as_json: bool, as_csv: bool) -> None:
    if as_csv:
        print(csv_of(table), end="")
    elif as_json:
        finite = table.replace([math.inf, -math.inf], ["inf", "-inf"])
        print(json.dumps({"cases": [dict(zip(table.columns, row, strict=True)) for row in cells_of(finite)]}))
    else:
        shown = table.drop(columns=["time", "message"]).head(MOST_SHOWN)
        shown["error_estimate"] = shown["error_estimate"].map("{:.0e}".format, na_action="ignore")
        print_table(list(shown.columns), [list(map(_shown, row)) for row in cells_of(shown)])
        for row, message in enumerate(table["message"].head(MOST_SHOWN), 1):
            print(f"Row {row}: {message}\n" if message else "", end="")
        if len(table) > MOST_SHOWN:
            print(f"These are the first {MOST_SHOWN:,} of {len(table):,} rows. --csv prints them all.")


def add_greeks(answer: Answer, settings: Settings, greeks: str) -> None:
    """To each of the answer's points and rows."""
    problem, names, options = _problem_of(settings), split_at_commas(greeks), _reference_settings(settings)
    for point, row in zip(answer.data["points"], answer.rows, strict=True):
        starts = {f"problem.states.{name}.start": one for name, one in point["state"].items()}
        table = fbr_core.solve_cases(problem, {"": [0]}, greeks=names, time=point["time"], settings=options | starts)
        found = table.filter(like="d_value_d_").iloc[0]
        if found.isna().any():
            raise InputError(f"--greeks: {table['message'][0]}")
        point.update(found.to_dict())
        row.update(found.to_dict())


def solve_book(
    settings: Settings,
    cases: Path,
    times: list[float],
    greeks: str | None,
    implied: str | None,
    as_json: bool,
    as_csv: bool,
) -> None:
    import pandas as pd

    problem, (name, _, column) = _problem_of(settings), (one.strip() for one in (implied or "").partition("="))
    if implied is not None and not (name and column):
        raise InputError("--implied needs a constant with its column of prices, as in sigma=mid")
    frame = _read(cases, problem, [column] if column else [])
    tables = [
        fbr_core.solve_cases(
            problem,
            frame,
            greeks=split_at_commas(greeks) if greeks else None,
            implied={name: column} if implied else None,
            time=time,
            settings=_reference_settings(settings),
        )
        for time in times
    ]
    table = pd.concat(tables, ignore_index=True)
    messages, failed = table["message"][table["message"] != ""], table["value"].isna()
    if failed.all():
        raise InputError(f"no case could be solved. Row 1: {messages.iloc[0]}")
    _print(table, as_json, as_csv)
    if len(messages):
        say(f"warning: {len(messages):,} of {len(table):,} rows have a message, and {failed.sum():,} have no value")


def calibrate(
    cases: Annotated[Path, typer.Option(metavar="FILE", help=CASES_HELP)],
    free: Annotated[str, typer.Option(metavar="NAME,...", help="The constants to fit. They start as stated.")],
    target: Annotated[str, typer.Option(metavar="COLUMN", help="The column of quoted prices.")],
    problem: ProblemOption = None,
    assignments: SetOption = None,
    tolerance: ToleranceOption = None,
    as_json: JsonOption = False,
) -> None:
    """Fit some constants of a problem to quoted prices, by least squares."""
    settings = Sources(problem, None, read_assignments(assignments)).settings("quick")
    stated, options = _problem_of(settings), _reference_settings(settings)
    frame, names = _read(cases, stated, [target]), split_at_commas(free)
    fit = fbr_core.calibrate(stated, frame, free=names, target=target, tolerance=tolerance, settings=options)
    if as_json:
        errors = {name: one if math.isfinite(one) else None for name, one in fit.standard_errors.items()}
        residuals = [None if math.isnan(one) else one for one in fit.residuals.tolist()]
        print(json.dumps({"constants": fit.constants, "standard_errors": errors, "residuals": residuals}))
        return
    errors_in_words = (amount(one, 2) if math.isfinite(one) else "unknown" for one in fit.standard_errors.values())
    rows = [
        [name, f"{value:.7g}", error]
        for (name, value), error in zip(fit.constants.items(), errors_in_words, strict=True)
    ]
    print_table(["constant", "value", "standard error"], rows)
    worst, typical = int(np.nanargmax(np.abs(fit.residuals))), np.sqrt(np.nanmean(fit.residuals**2))
    print(
        f"\nThe values miss the quotes by {typical:.2g} (root mean square), and most in row {worst + 1}, by "
        f"{fit.residuals[worst]:.2g}."
    )
