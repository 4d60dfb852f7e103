"""The answers of `fbr solve` and `fbr check` for investment and retirement, as data, tables and sentences."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np

import fbr_core
from fbr_core.basics.where import Where
from fbr_core.portfolio.answers.solution import PortfolioSolution
from fbr_core.portfolio.checks.outlook import Outlook
from fbr_core.portfolio.family import NO_STATES
from study.cli.cases import Answer, Case, Question, shown
from study.cli.terminal import amount, print_table
from study.cli.wording import SIMULATION_KEY, print_stop_times, simulated

if TYPE_CHECKING:
    from fbr_core.portfolio.checks.trust import CheckResult

# More stocks than this do not fit beside the other columns, and get a table of their own.
MOST_STOCK_COLUMNS = 4
_TITLES = {"hedge": "of which hedge", "steady_spending": "steady spending", "share_of_wealth": "of wealth"}


def borrowing_warning(points: fbr_core.Points) -> list[str]:
    """Of the points at which more is held in stocks than is owned, it names the one that borrows most."""
    wealth, holding = points.wealth.ravel(), points.holding.ravel()
    debts = holding - wealth
    if not (borrows := debts > 1e-6 * np.abs(wealth)).any():
        return []
    i = int(debts.argmax())
    where = f" at {borrows.sum()} of these {len(debts)} points" if len(debts) > 1 else ""
    return [
        f"this plan borrows{where}: with wealth {amount(wealth[i])} it holds {amount(holding[i])} in stocks, and so "
        f"owes {amount(debts[i])}. The model lets one borrow without limit at the rate r"
        + ("; to limit that, set leverage" if points.consumption is not None else "")
    ]


def measure(problem: Any) -> str:
    return "of the value" if problem.objective.by_value else "of wealth"


def plan_warnings(solution: Any, where: Where) -> list[str]:
    if where.wealth is None or solution.problem.leverage is not None:
        return []
    return borrowing_warning(solution.unvetted().evaluate(where.time, where.wealth, drift=where.drift))


def answer(case: Case, question: Question) -> Answer:
    if question.states:
        raise fbr_core.InputError(f"--at does not apply here: {NO_STATES}")
    times, wealths = question.times, question.wealth or case.settings.wealth_points()
    assert isinstance(case.solution, PortfolioSolution)
    solution = (case.solution.retiree() if question.retired else case.solution).starting_at(min(times), question.drift)
    time, wealths = np.repeat(times, len(wealths)), np.tile(wealths, len(times))
    found, problem = solution.evaluate(time, wealths, case.settings.scoring.transform), case.solution.problem
    points, rows = (
        [dict(zip(one, row, strict=True)) for row in zip(*(c.tolist() for c in one.values()), strict=True)]
        for one in (vars(found), found.columns())
    )
    for row in points + rows if problem.objective.spends else ():
        row["steady_spending"] = problem.steady_spending(row["time"], row["value"])
        row["share_of_wealth"] = row["holding"] / row["wealth"] if row["wealth"] > 0 else None
    edges = {one: solution.boundaries(one).tolist() for one in times}
    by_time = [{"time": one, "wealth": edges[one]} for one in times]
    data = {"points": points, "boundaries": edges[times[-1]], "boundaries_by_time": by_time, "method": case.method}
    if question.outlook:
        outlooks = (asdict(fbr_core.outlook(solution.unvetted(), row["wealth"], time=row["time"])) for row in rows)
        data["outlook"] = [{key: field for key, field in one.items() if field is not None} for one in outlooks]
    data |= {"retired": True} if question.retired else {}
    sentences = {one: _boundary_sentence(solution.unvetted(), one, edges[one]) for one in times if not question.retired}
    row_edges = [edges[one] for one in time.tolist()]
    warnings = borrowing_warning(found) if problem.leverage is None else []
    return Answer(case.varied, problem, data, rows, row_edges, sentences, warnings)


def print_points(answers: list[Answer]) -> None:
    rows, varied = [one.varied | row for one in answers for row in one.rows], answers[0].varied
    keys, stop = list(dict.fromkeys(key for row in rows for key in row)), answers[0].problem.objective.words.stop
    by_stock, leading = [key for key in keys if key.startswith("holding ")], [*varied, "time", "wealth"]

    def cell(key: str, value: Any) -> str:
        if key == "stop":
            return "yes" if value else "no"
        if value is None or key in varied:
            return "-" if value is None else shown(value)
        if key == "share_of_wealth":
            return f"{value:,.0%}"
        digits = 8 if key in ("value", "wealth") else 6
        return f"{value:.{digits}g}" if key in ("value", "dual") else amount(value, digits)

    def title(key: str) -> str:
        plain = (_TITLES | {"stop": "retired" if "retired" in answers[0].data else stop}).get(key, key)
        return f"in {key.removeprefix('holding ')}" if key in by_stock else plain

    beside = by_stock if len(by_stock) <= MOST_STOCK_COLUMNS else []
    figures = ("value", "steady_spending", "dual", "holding", "share_of_wealth", "hedge", "consumption")
    columns = [*leading, *(key for key in figures if key in keys), *beside, "stop"]
    print_table([title(key) for key in columns], [[cell(key, row.get(key)) for key in columns] for row in rows])
    for start in range(0, len(rows), 10) if by_stock and not beside else ():
        print()
        part = rows[start : start + 10]
        table = [[title(key), *(cell(key, row.get(key)) for row in part)] for key in (*leading, *by_stock)]
        print_table(table[0], table[1:])
    if "steady_spending" in keys:
        print("Steady spending is the amount a year, for life and without the factor leisure, that is worth the value.")


def _boundary_sentence(solution: PortfolioSolution, time: float, edges: list[float]) -> str:
    problem, listed = solution.problem, ", ".join(amount(x) for x in edges)
    words, floor = problem.objective.words, float(problem.stopping_floor(time))

    def stops_at(wealth: float) -> tuple[bool, float]:
        covered = float(np.clip(wealth, *solution.wealth_range))
        return bool(solution.evaluate(time, covered).stop), covered

    try:
        if not edges:
            stop = stops_at(floor + problem.default_wealth()[4] - float(problem.stopping_floor(0.0)))[0]
            return f"There is no stopping boundary: at any wealth, {f'{words.stop} now' if stop else words.go_on}."
        if problem.objective.spends and len(edges) == 1:
            stop, richer = stops_at(edges[0] + 0.01 * (edges[0] - float(problem.floor(time))))
            return (
                f"{words.stop.capitalize()} once wealth {'reaches' if stop == (richer >= edges[0]) else 'falls to'}"
                f" {listed}."
            )
    except fbr_core.InputError:
        pass  # A model may not cover that wealth at this time.
    if not edges:
        return "No stopping boundary was found."
    return f"Whether to {words.stop} changes at wealth {listed}."


def print_outlook(answer: Answer, fields: dict[str, Any]) -> None:
    outlook, words = Outlook(**fields), answer.problem.objective.words
    start = f"wealth {amount(outlook.start_wealth)}{f' ({answer.label})' if answer.varied else ''}"
    if "retired" in answer.data:
        print(f"\nFrom {start}, in retirement:")
    else:
        print_stop_times(start, fields, min(outlook.times[-1], answer.problem.T), words.stop, words.stopped, "year")
    header = ["year", words.stopped, *(f"wealth, {share:.0%}" for share in outlook.quantiles)]
    rows = [
        [f"{outlook.times[i]:.3g}", f"{outlook.stopped[i]:.0%}", *(amount(row[i], 4) for row in outlook.wealth)]
        for i in range(0, len(outlook.times), 10)
    ]
    print_table(header, rows)
    if outlook.spending:
        print()
        rows = [[row[0], *(amount(one[10 * i], 4) for one in outlook.spending)] for i, row in enumerate(rows)]
        print_table(["year", *(f"spending, {share:.0%}" for share in outlook.quantiles)], rows)


def print_check(model: Any, result: "CheckResult") -> None:
    rows = [
        [
            f"{point.wealth:.8g}",
            f"{point.value:.8g}",
            f"{point.value_low:.8g} to {point.value_high:.8g}",
            f"{point.error_estimate:.1e}",
            simulated(point.wealth_check),
            simulated(point.control_check),
            "-" if point.lower_bound is None else f"{point.lower_bound:.8g}",
        ]
        for point in result.points
    ]
    header = ["wealth", "value", "bracket", "estimated error", "wealth check", "control check", "lower bound"]
    if model.problem.solved_in_wealth:
        print_table([*header[:4], *header[5:]], [[*row[:4], *row[5:]] for row in rows])
        print("\nThe error is estimated from two grids. It and the check are shares of wealth plus a year's income.")
        if result.paths:
            print(f"The check {SIMULATION_KEY}")
        return
    print_table(header, rows)
    print(f"\nRelative residual on fresh points: {result.residual_rms:.1e} (rms), {result.residual_max:.1e} (largest).")
    print(f"The dual is {'convex' if result.convex else 'NOT convex'}.")
    print(f"Errors and checks are shares {measure(model.problem)}.")
    if result.paths:
        print(f"A check {SIMULATION_KEY}")
    if result.paths and not (model.needs_no_network or model.problem.drift.moves):
        print(
            f"{result.paths_outside_domain} of {result.paths * len(rows)} paths went beyond the network, into the far"
            " field."
        )
