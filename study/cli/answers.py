"""`fbr solve`, `fbr plot` and `fbr simulate`."""

import gc
import json
from pathlib import Path
from typing import Annotated

import typer

import fbr_core
from fbr_core.basics.errors import InputError
from fbr_core.basics.files import write_atomically
from fbr_core.basics.problem import Problem
from fbr_core.basics.where import Where
from study.cli.books import CASES_HELP, ToleranceOption, add_greeks, csv_of, solve_book
from study.cli.cases import (
    Answer,
    Case,
    MethodOption,
    ModelOption,
    Question,
    VaryOption,
    label_of,
    naming_the_case,
    read_cases,
)
from study.cli.options import (
    AT_HELP,
    TIME_HELP,
    AtOption,
    DriftOption,
    JsonOption,
    MarketOption,
    ProblemOption,
    SetOption,
    Sources,
    TimeOption,
    read_assignments,
    read_drift,
    read_state,
    read_time,
    writable,
)
from study.cli.presenters import presenter_of
from study.cli.terminal import print_paragraph, say
from study.report.formats import to_csv

PICTURE_FORMATS = ("png", "pdf", "svg")
MOST_CASES_DRAWN = 6


def _answer(case: Case, question: Question) -> Answer:
    with naming_the_case(case.varied):
        return presenter_of(case.settings.problem).answer(case, question)


def _print_json(answers: list[Answer], several: bool) -> None:
    whole = [one.data | {"problem": one.problem.model_dump(mode="json")} for one in answers]
    cases = [{"varied": one.varied, **data} for one, data in zip(answers, whole, strict=True)]
    print(json.dumps({"cases": cases} if several else whole[0], allow_nan=False))


def _print_csv(answers: list[Answer]) -> None:
    """Each row ends with the boundaries at its time."""
    rows = [one.varied | row for one in answers for row in one.rows]
    edges = [own for one in answers for own in one.boundaries_of_rows]
    header, most = list(dict.fromkeys(key for row in rows for key in row)), max(map(len, edges))
    cells = [[*map(row.get, header), *own, *[None] * (most - len(own))] for row, own in zip(rows, edges, strict=True)]
    print(to_csv([*header, *(f"boundary {i + 1}" if i else "boundary" for i in range(most))], cells), end="")


def _described(first: Problem, cases: int) -> str:
    return first.describe() + (" That is the first case." if cases > 1 else "")


def _print_text(answers: list[Answer]) -> None:
    presenter = presenter_of(answers[0].problem)
    presenter.print_points(answers)
    if any(answer.sentences for answer in answers):
        print()
    for answer in answers:
        for time, sentence in answer.sentences.items():
            when = f"time {time:g}" if len(answer.sentences) > 1 else ""
            where = ", ".join(filter(None, [answer.label, when]))
            print(f"{where}: {sentence}" if where else sentence)
        for found in answer.data.get("outlook", []):
            presenter.print_outlook(answer, found)
    print_paragraph(_described(answers[0].problem, len(answers)))


def solve(
    method: MethodOption = None,
    model: ModelOption = None,
    problem: ProblemOption = None,
    market: MarketOption = None,
    assignments: SetOption = None,
    time: Annotated[
        list[str] | None, typer.Option(metavar="YEARS", help=f"{TIME_HELP} May be repeated. Default: 0.")
    ] = None,
    wealth: Annotated[list[float] | None, typer.Option(help="May be repeated. Default: ten usual amounts.")] = None,
    drift: DriftOption = None,
    at: Annotated[list[str] | None, typer.Option(metavar="NAME=X,...", help=f"{AT_HELP} May be repeated.")] = None,
    vary: VaryOption = None,
    outlook: Annotated[
        bool, typer.Option("--outlook", help="Also simulate following the plan from each point.")
    ] = False,
    retired: Annotated[bool, typer.Option("--retired", help="Answer for someone who has retired.")] = False,
    cases: Annotated[Path | None, typer.Option(metavar="FILE", help=CASES_HELP)] = None,
    greeks: Annotated[
        str | None, typer.Option(metavar="NAME,...", help="Also the value's derivatives in these constants.")
    ] = None,
    implied: Annotated[
        str | None,
        typer.Option(metavar="NAME=COLUMN", help="Answer at the constant that makes the value equal this column."),
    ] = None,
    tolerance: ToleranceOption = None,
    as_json: JsonOption = False,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print the table for a spreadsheet.")] = False,
) -> None:
    """The value and whether to stop, with holdings and spending or with slopes and curvatures."""
    if as_csv and (as_json or outlook):
        raise InputError(f"--csv prints the table of points alone; leave out {'--json' if as_json else '--outlook'}")
    states = [read_state(one) or {} for one in at or []]
    sources = Sources(problem, market, read_assignments(assignments))
    if tolerance is not None:
        sources = sources.adding({"reference.tolerance": tolerance})
    if implied and not cases:
        raise InputError("--implied needs --cases, with a column of prices")
    if greeks and model:
        raise InputError("--greeks needs the grid: a model answers only for the constants that it was trained on")
    if cases:
        others = {
            "--model": model,
            "--vary": vary,
            "--outlook": outlook,
            "--wealth": wealth,
            "--drift": drift,
            "--retired": retired,
        }
        for option, given in (others | {"--at": at, "--method": (method or "fd").lower() != "fd"}).items():
            if given:
                raise InputError(f"{option} does not go with --cases; leave one out")
        settings = sources.settings("quick")
        times = [read_time(one, settings.problem) for one in time or ["0"]]
        return solve_book(settings, cases, times, greeks, implied, as_json, as_csv)
    answers, drifts = [], read_drift(drift)
    for solve_case in read_cases(method, model, sources, vary, wealth):
        case = solve_case()
        times = [read_time(one, case.settings.problem) for one in time or ["0"]]
        question = Question(times, wealth, drifts, states, outlook, retired)
        answers.append(_answer(case, question))
        if greeks:
            add_greeks(answers[-1], case.settings, greeks)
        del case
        gc.collect()  # A grid can take hundreds of megabytes, so each goes before the next is made.
    for answer in [one for one in answers if one.warnings][:1]:
        for warning in answer.warnings:
            say(f"warning: with {answer.label}, {warning}" if answer.varied else f"warning: {warning}")
    if as_json:
        _print_json(answers, bool(vary))
    elif as_csv:
        _print_csv(answers)
    else:
        _print_text(answers)


def plot(
    output: Annotated[Path, typer.Option(metavar="FILE", help="A .png, .pdf or .svg file.")],
    method: MethodOption = None,
    model: ModelOption = None,
    problem: ProblemOption = None,
    market: MarketOption = None,
    assignments: SetOption = None,
    time: TimeOption = "0",
    wealth: Annotated[float | None, typer.Option(help="The wealth from which the outlook starts.")] = None,
    drift: DriftOption = None,
    at: AtOption = None,
    vary: VaryOption = None,
) -> None:
    """Draw when to stop, the value or what to hold and spend, and what following the plan is like."""
    output = writable(output, "the plot")
    if (file_format := output.suffix[1:].lower()) not in PICTURE_FORMATS:
        raise InputError(f"--output must end in .png, .pdf or .svg, got {output.name!r}")
    sources = Sources(problem, market, read_assignments(assignments))
    drifts, state = read_drift(drift), read_state(at)
    waiting = read_cases(method, model, sources, vary, None)
    if len(waiting) > MOST_CASES_DRAWN:
        raise InputError(f"a plot overlays at most {MOST_CASES_DRAWN} cases, got {len(waiting)}")
    from fbr_core.basics.drawing import render

    cases = [solve_case() for solve_case in waiting]
    where = Where(read_time(time, cases[0].settings.problem), wealth, drifts, state)
    drawn = {label_of(case.varied): case.solution for case in cases}
    figure = fbr_core.plot(drawn, time=where.time, wealth=wealth, drift=where.drift, state=where.state)
    write_atomically(output, render(figure, file_format))
    for warning in presenter_of(cases[0].settings.problem).plan_warnings(cases[0].solution, where):
        say(f"warning: {warning}")
    print(f"Wrote {output}. {_described(cases[0].settings.problem, len(cases))}")


def simulate(
    output: Annotated[Path, typer.Option(metavar="FILE", help="A .csv file.")],
    problem: ProblemOption = None,
    model: ModelOption = None,
    assignments: SetOption = None,
    paths: int = 100,
    seed: int = 0,
    years: Annotated[float | None, typer.Option(help="How long the paths run. Default: to the end.")] = None,
    time: TimeOption = "0",
    at: AtOption = None,
) -> None:
    """Write paths that follow the best policy, with their states, actions and cash."""
    output, state = writable(output, "the paths"), read_state(at)
    if output.suffix.lower() != ".csv":
        raise InputError(f"--output must end in .csv, got {output.name!r}")
    (solve_case,) = read_cases(None, model, Sources(problem, None, read_assignments(assignments)), None, None)
    solution = solve_case().solution
    begin = read_time(time, solution.problem)
    table = fbr_core.simulate(solution, paths=paths, seed=seed, years=years, time=begin, state=state).to_pandas()
    write_atomically(output, csv_of(table).encode())
    earned = table.groupby("path")["discounted_cash"].sum()
    noise = f", with a standard error of {earned.sem():.2g}" if paths > 1 else ""
    print(f"Wrote {len(table):,} rows to {output}. The mean discounted cash is {earned.mean():,.6g}{noise}.")
