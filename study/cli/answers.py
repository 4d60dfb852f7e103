"""`fbr solve` and `fbr plot`."""

import json
from collections.abc import Iterator
from dataclasses import asdict, replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import fbr_core
from fbr_core.checks.outlook import Outlook
from fbr_core.errors import InputError
from fbr_core.files import write_atomically
from study.cli.cases import Case, MethodOption, ModelOption, VaryOption, read_cases, shown
from study.cli.options import DriftOption, JsonOption, ProblemOption, SetOption, read_assignments, read_drift, writable
from study.cli.terminal import print_table
from study.report.formats import to_csv

# More stocks than this do not fit beside the other columns, and get a table of their own.
MOST_STOCK_COLUMNS = 4
PICTURE_FORMATS = ("png", "pdf", "svg")

Row = dict[str, Any]


def _answer(case: Case, times: list[float], wealth: list[float] | None, with_outlook: bool) -> Row:
    solution, wealths = case.solution, wealth or case.settings.wealth_points()
    time, wealths = np.repeat(times, len(wealths)), np.tile(wealths, len(times))
    columns = {
        name: column.tolist()
        for name, column in vars(solution.evaluate(time, wealths, case.settings.scoring.transform)).items()
    }
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    by_time = [{"time": one, "wealth": solution.boundaries(one).tolist()} for one in times]
    answer = {"points": rows, "boundaries": by_time[-1]["wealth"], "boundaries_by_time": by_time, "method": case.method}
    if with_outlook:
        answer["outlook"] = [
            asdict(fbr_core.outlook(solution.unvetted(), row["wealth"], time=row["time"])) for row in rows
        ]
    return answer | {"problem": solution.problem.model_dump(mode="json")}


def _amount(number: float, digits: int = 6) -> str:
    return f"{number:,.0f}" if 1e4 <= abs(number) < 1e15 else f"{number:,.{digits}g}"


def _flat_rows(case: Case, answer: Row) -> Iterator[Row]:
    """With a column for each stock, if there are several."""
    names = case.solution.problem.market.names
    for point in answer["points"]:
        row = case.varied | {key: value for key, value in point.items() if not isinstance(value, list)}
        for key in (key for key, value in point.items() if isinstance(value, list) and len(value) > 1):
            row |= {f"{key.removesuffix('s')} {name}": value for name, value in zip(names, point[key], strict=True)}
        yield row


def _print_points(cases: list[Case], answers: list[Row]) -> None:
    rows = [row for pair in zip(cases, answers, strict=True) for row in _flat_rows(*pair)]
    keys, stop = list(dict.fromkeys(key for row in rows for key in row)), cases[0].solution.problem.objective.words.stop
    by_stock = [key for key in keys if key.startswith("holding ")]
    leading = [*cases[0].varied, "time", "wealth"]

    def cell(key: str, value: Any) -> str:
        if key == "stop":
            return "yes" if value else "no"
        if value is None or key in cases[0].varied:
            return "-" if value is None else shown(value)
        return (
            f"{value:.8g}"
            if key == "value"
            else f"{value:.6g}"
            if key == "dual"
            else _amount(value, 8 if key == "wealth" else 6)
        )

    beside = by_stock if len(by_stock) <= MOST_STOCK_COLUMNS else []
    columns = [
        *leading,
        "value",
        "dual",
        "holding",
        *(key for key in ("hedge", "consumption") if key in keys),
        *beside,
        "stop",
    ]
    header = [{"stop": stop, "hedge": "of which hedge"}.get(key, key.replace("holding ", "in ")) for key in columns]
    print_table(header, [[cell(key, row.get(key)) for key in columns] for row in rows])
    if by_stock and not beside:
        for start in range(0, len(rows), 10):
            print()
            table = [
                [key.replace("holding ", "in "), *(cell(key, row.get(key)) for row in rows[start : start + 10])]
                for key in (*leading, *by_stock)
            ]
            print_table(table[0], table[1:])


def _boundary_sentence(case: Case, time: float, edges: list[float]) -> str:
    solution, listed = case.solution.unvetted(), ", ".join(_amount(x) for x in edges)
    objective = solution.problem.objective
    if not edges:
        return "No stopping boundary was found." if not objective.spends else "The call is the same at any wealth."
    if objective.spends and len(edges) == 1:
        richer = np.clip(edges[0] + 0.01 * (edges[0] - solution.problem.floor(time)), *solution.wealth_range)
        above = bool(solution.evaluate(time, richer).stop) == (richer >= edges[0])
        return f"{objective.words.stop.capitalize()} once wealth {'reaches' if above else 'falls to'} {listed}."
    return f"The {objective.words.stop} call changes at wealth {listed}."


def _print_outlook(case: Case, outlook: Outlook) -> None:
    words, last = case.solution.problem.objective.words, outlook.times[-1]
    early, _, median, _, late = (
        f"after year {last:g}" if one is None else f"year {one:.3g}" for one in outlook.stop_time
    )
    print(f"\nFrom wealth {_amount(outlook.start_wealth)}{f' ({case.label})' * bool(case.varied)}, ", end="")
    if outlook.stopped[0] == 1:
        print(f"{words.stop} at once.")
    else:
        print(f"the chance of having {words.stopped} before year {last:g} is {outlook.stopped_early:.0%}.")
        print(f"The median date is {median}, and nine times in ten it is between {early} and {late}.")
    header = ["year", words.stopped, *(f"wealth, {share:.0%}" for share in outlook.quantiles)]
    rows = [
        [f"{outlook.times[i]:.3g}", f"{outlook.stopped[i]:.0%}", *(_amount(row[i], 4) for row in outlook.wealth)]
        for i in range(0, len(outlook.times), 10)
    ]
    print_table(header, rows)


def solve(
    method: MethodOption = None,
    model: ModelOption = None,
    problem: ProblemOption = None,
    assignments: SetOption = None,
    time: Annotated[
        list[float] | None, typer.Option(help="Years from now, up to T. May be repeated. Default: 0.")
    ] = None,
    wealth: Annotated[list[float] | None, typer.Option(help="May be repeated. Default: ten usual amounts.")] = None,
    drift: DriftOption = None,
    vary: VaryOption = None,
    outlook: Annotated[
        bool, typer.Option("--outlook", help="Also simulate following the plan from each point.")
    ] = False,
    as_json: JsonOption = False,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print the table for a spreadsheet.")] = False,
) -> None:
    """Value, holdings, spending and whether to stop, at some times and levels of wealth."""
    if as_csv and (as_json or outlook):
        raise InputError(f"--csv prints the table of points alone; leave out {'--json' if as_json else '--outlook'}")
    times, drifts = time or [0.0], read_drift(drift)
    cases = read_cases(method, model, problem, read_assignments(assignments), vary, wealth)
    cases = [replace(case, solution=case.solution.starting_at(min(times), drifts)) for case in cases]
    answers = [_answer(case, times, wealth, outlook) for case in cases]
    if as_json:
        several = {"cases": [{"varied": case.varied, **answer} for case, answer in zip(cases, answers, strict=True)]}
        print(json.dumps(several if vary else answers[0], allow_nan=False))
    elif as_csv:
        rows = [row for pair in zip(cases, answers, strict=True) for row in _flat_rows(*pair)]
        header = list(dict.fromkeys(key for row in rows for key in row))
        print(to_csv(header, [[row.get(key) for key in header] for row in rows]), end="")
    else:
        _print_points(cases, answers)
        print()
        for case, answer in zip(cases, answers, strict=True):
            for one in answer["boundaries_by_time"]:
                where = ", ".join(filter(None, [case.label, f"time {one['time']:g}" * (len(times) > 1)]))
                print(f"{where}: " * bool(where) + _boundary_sentence(case, one["time"], one["wealth"]))
            for found in answer.get("outlook", []):
                _print_outlook(case, Outlook(**found))


def plot(
    output: Annotated[Path, typer.Option(metavar="FILE", help="A .png, .pdf or .svg file.")],
    method: MethodOption = None,
    model: ModelOption = None,
    problem: ProblemOption = None,
    assignments: SetOption = None,
    time: Annotated[float, typer.Option(help="The date of the holdings and spending, in years from now.")] = 0.0,
    wealth: Annotated[float | None, typer.Option(help="The wealth from which the outlook starts.")] = None,
    drift: DriftOption = None,
    vary: VaryOption = None,
) -> None:
    """Draw when to stop, what to hold and spend, and what following the plan is like."""
    output = writable(output, "the plot")
    if (file_format := output.suffix[1:].lower()) not in PICTURE_FORMATS:
        raise InputError(f"--output must end in .png, .pdf or .svg, got {output.name!r}")
    cases = read_cases(method, model, problem, read_assignments(assignments), vary, None)
    from fbr_core.plots.drawing import render

    figure = fbr_core.plot(
        {case.label: case.solution for case in cases}, wealth=wealth, time=time, drift=read_drift(drift)
    )
    write_atomically(output, render(figure, file_format))
    print(f"Wrote {output}.")
