"""The answers of `fbr solve` and `fbr check` for a problem in formulas, as data, tables and sentences."""

import math
from collections import defaultdict
from dataclasses import asdict
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

import fbr_core
from fbr_core.basics.where import Where
from fbr_core.formulas.family import ONLY_STATES
from fbr_core.formulas.model.system import System
from fbr_core.formulas.results.points import StatePoints
from fbr_core.formulas.results.regions import Region
from fbr_core.formulas.results.solution import FormulaSolution
from study.cli.cases import Answer, Case, Question, shown
from study.cli.terminal import amount, print_table
from study.cli.wording import SIMULATION_KEY, print_stop_times, simulated

if TYPE_CHECKING:
    from fbr_core.formulas.networks.bermudan.checks import BoundsCheck
    from fbr_core.formulas.results.checked import StateCheck

# More states than this do not fit beside the value, and get a table of their own.
MOST_STATE_COLUMNS = 3
MOST_REGION_LINES = 20


def measure(problem: Any) -> str:
    return "of the value"


def plan_warnings(solution: Any, where: Where) -> list[str]:
    return []


def _as_data(point: StatePoints) -> dict[str, Any]:
    """`controls` is there only if the problem has some, and is null where none is chosen."""
    data = {
        key: {name: one.tolist() for name, one in field.items()}
        if isinstance(field, dict)
        else np.asarray(field).tolist()
        for key, field in vars(point).items()
    }
    del data["has_actions"]
    data["amounts"] = {name: one for name, one in data["amounts"].items() if not math.isnan(one)}
    if not point.controls:
        del data["controls"]
    elif any(np.isnan(one).any() for one in point.controls.values()):
        data["controls"] = None
    return data


def _as_row(point: StatePoints) -> dict[str, Any]:
    cells = {key: column.item() for key, column in point.columns().items()}
    return {key: None if isinstance(one, float) and math.isnan(one) else one for key, one in cells.items()}


def _region_sentences(solution: FormulaSolution, regions: list[Region]) -> str:
    """A line for each value of the discrete states."""
    name, by_state = solution.system.labels[0], defaultdict(list)
    for one in regions:
        low, high = (None if end is None else amount(end) for end in (one.low, one.high))
        where = f"from {low} to {high}" if low and high else f"at or above {low}" if low else f"at or below {high}"
        what = "stop" if one.action == "stop" else f"choose {one.action}"
        by_state[_state_words(one.state)].append(
            f"{what} when {name} is {where}" if low or high else f"{what} at every {name}"
        )
    lines = [f"With {state}, " * bool(state) + "; ".join(parts) + "." for state, parts in by_state.items()]
    if len(lines) > MOST_REGION_LINES:
        lines[MOST_REGION_LINES:] = [
            f"--json has the other {len(lines) - MOST_REGION_LINES:,} values of the discrete states."
        ]
    return "\n".join(line[0].upper() + line[1:] for line in lines) or "There is nothing to do now but wait."


def _boundary_sentence(solution: FormulaSolution, time: float, edges: list[float]) -> str:
    system, (low, high) = solution.system, solution.window(time)[:, 0]
    if time == system.T:
        return "At the last date, one stops." if system.terminal is system.payoff else "This is the last date."
    if not system.can_stop:
        return "There is no stopping in this problem."
    if not (timeline := solution.scheme.timeline).may_stop(time):
        later = [date for date in (timeline.free_from, *timeline.exercise) if time < date <= system.T]
        return (
            f"One cannot stop now; the next chance is at time {min(later):g}." if later else "One cannot stop before T."
        )
    # The decision changes at each boundary, so it is enough to ask in the longest stretch that the solution covers.
    ends, name = np.clip([low, *edges, high], low, high), system.labels[0]
    longest = np.diff(ends).argmax()
    there = solution.stops(np.array([time]), ends[longest : longest + 2].mean().reshape(1, 1))
    stops = there ^ ((np.arange(len(edges) + 1) - longest) % 2 == 1)
    if not edges:
        return f"{'Stop' if stops[0] else 'Wait'} at every {name} from {amount(low, 3)} to {amount(high, 3)}."
    words = [amount(edge) for edge in edges]
    inner = [f"at {a}" if a == b else f"from {a} to {b}" for a, b in pairwise(words)]
    stretches = [f"at or below {words[0]}", *inner, f"at or above {words[-1]}"]
    return f"Stop when {name} is {' or '.join(one for one, stop in zip(stretches, stops, strict=True) if stop)}."


def answer(case: Case, question: Question) -> Answer:
    others = Where(0.0, question.wealth, question.drift, None, question.retired or None)
    others.require_none("wealth", "drift", "retired", because=f"{ONLY_STATES}; use --at")
    solution: Any = case.solution
    asked = [(time, state) for time in question.times for state in question.states or [{}]]
    found = [solution.evaluate(*one) for one in asked]
    for point in (point for point in found if point.value.ndim):
        raise fbr_core.InputError(f"each --at is one point, but a list makes {point.value.size}; repeat --at instead")
    rows = list(map(_as_row, found))
    data: dict[str, Any] = {"points": list(map(_as_data, found)), "method": case.method}
    edges = {time: solution.boundaries(time).tolist() for time in question.times if solution.system.continuous == 1}
    if edges:
        data["boundaries"] = edges[question.times[-1]]
        data["boundaries_by_time"] = [{"time": time, "state": edges[time]} for time in question.times]
        for entry in data["boundaries_by_time"]:
            entry.setdefault(solution.system.labels[0], entry["state"])
    if question.outlook:
        data["outlook"] = [asdict(fbr_core.outlook(solution, time=time, state=state)) for time, state in asked]
    regions = {time: solution.regions(time) for time in edges}
    if regions:
        data["regions"] = [asdict(one) for own in regions.values() for one in own]
    if solution.system.discrete or solution.problem.actions:
        sentences = {time: _region_sentences(solution, own) for time, own in regions.items()}
    else:
        sentences = {time: _boundary_sentence(solution, time, own) for time, own in edges.items()}
    return Answer(case.varied, solution.problem, data, rows, [edges.get(time, []) for time, _ in asked], sentences, [])


def print_points(answers: list[Answer]) -> None:
    rows, varied = [one.varied | row for one in answers for row in one.rows], answers[0].varied
    keys, few = (
        list(dict.fromkeys(key for row in rows for key in row)),
        max(answers[0].problem.state_count, answers[0].problem.scheme.system.controls.count) <= MOST_STATE_COLUMNS,
    )

    def cell(key: str, value: Any) -> str:
        if value is None or key in varied:
            return "-" if value is None else shown(value)
        if isinstance(value, str):
            return value
        if key == "stop":
            return "yes" if value else "no"
        return f"{value:,.8g}" if key in ("value", "payoff") else amount(value)

    columns = (
        keys
        if few
        else [key for key in (*varied, "time", "value", "payoff", "stop", "action", "time_slope") if key in keys]
    )
    table = [[str(i + 1)] * (not few) + [cell(key, row.get(key)) for key in columns] for i, row in enumerate(rows)]
    print_table(["point"] * (not few) + [key.replace("time_slope", "time slope") for key in columns], table)
    for number, row in enumerate(rows if not few else [], 1):
        print(f"\nPoint {number}:")
        labels = [key.removeprefix("slope ") for key in row if key.startswith("slope ")]
        by_state = [
            [
                one,
                *(
                    amount(row.get(f"state {one}", row[one]) if not word else row[word + one])
                    for word in ("", "slope ", "curvature ")
                ),
            ]
            for one in labels
        ]
        print_table(["state", "at", "slope", "curvature"], by_state)
        if chosen := {key: one for key, one in row.items() if key.startswith("control ") and one is not None}:
            print_table(["control", "best value"], [[key.split()[1], amount(one)] for key, one in chosen.items()])


def _state_words(state: dict[str, Any]) -> str:
    def words(name: str, value: Any) -> str:
        if isinstance(value, str) or isinstance(np.ravel(value)[0], str):
            return f"{name} = {value}"
        if np.ptp(value) == 0:
            return f"{'every ' if isinstance(value, list) else ''}{name} = {amount(np.ravel(value)[0])}"
        return f"{name} = [{', '.join(map(amount, value[:3]))}{', ...' if len(value) > 3 else ''}]"

    return ", ".join([words(*one) for one in state.items()][:6]) + (", ..." if len(state) > 6 else "")


def print_outlook(answer: Answer, fields: dict[str, Any]) -> None:
    start = _state_words(fields["start"]) + (f" ({answer.label})" if answer.varied else "")
    last = fields["times"][-1]
    problem, chance = answer.problem, f"{fields['knocked_out']:.0%}"
    ending = "being knocked out at a barrier" if problem.system.transitions.are_plain else "an end other than stopping"
    if problem.payoff is None:
        print(f"\nFrom {start}, the chance of {ending} before time {last:g} is {chance}.")
    else:
        print_stop_times(start, fields, last)
        if problem.barriers or fields["knocked_out"]:
            print(f"The chance of {ending} before that is {chance}.")
    if fields["stopped"][0] < 1:
        _print_spreads(fields, problem.system)


def _print_spreads(fields: dict[str, Any], system: System) -> None:
    can_stop, listed = system.can_stop, dict(zip(system.labels[system.continuous :], system.discrete.each, strict=True))

    def word(name: str, value: float) -> str:
        return str(listed[name].shown(value)) if name in listed and listed[name].words else amount(value, 3)

    def spread(name: str, quantiles: list[float] | None) -> str:
        if quantiles is None:
            return "-"
        low, median, high = (word(name, quantiles[i]) for i in (0, len(quantiles) // 2, -1))
        return f"{median} ({low} to {high})"

    shown = dict([*fields["states"].items()][:2] + [*fields["controls"].items()][:2])
    rows = [
        [
            f"{fields['times'][i]:.3g}",
            *[f"{fields['stopped'][i]:.0%}"] * can_stop,
            *(spread(name, one[i]) for name, one in shown.items()),
        ]
        for i in range(0, len(fields["times"]), 10)
    ]
    print_table(["time", *["stopped"] * can_stop, *shown], rows)
    print("Each has its median over the paths that go on, and the range that holds 90 % of them.")


def _print_bounds(result: "BoundsCheck") -> None:
    points: list[Any] = result.points
    rows = [
        [
            _state_words(point.state),
            f"{point.value:.8g}",
            f"{point.value_low:.8g} to {point.value_high:.8g}",
            "{:.8g} to {:.8g}".format(*point.interval),
        ]
        for point in points
    ]
    print_table(["state", "value", "bracket", "95 % interval"], rows)
    print(
        f"\nThese are true bounds but for sampling error, however good the model is. From {result.paths:,} paths, each "
        f"bracket holds the true value with {100 * result.confidence:.2f} % confidence."
    )
    print(
        f"As a share of the mean size of these values, the widest bracket is {result.bracket_width:.1e} and the widest "
        f"95 % interval {result.interval_width:.1e}. More --paths narrows them."
    )
    if bias := max(point.step_bias for point in points):
        print(f"This motion has no exact steps, so each end allows up to {bias:.2g} for their measured bias.")


def print_check(model: Any, result: "StateCheck") -> None:
    from fbr_core.formulas.networks.bermudan.checks import BoundsCheck

    if isinstance(result, BoundsCheck):
        _print_bounds(result)
        return
    rows = [
        [
            _state_words(point.state),
            f"{point.value:.8g}",
            f"{point.value_low:.8g} to {point.value_high:.8g}",
            f"{point.error_estimate:.1e}",
            simulated(point.control_check),
        ]
        for point in result.points
    ]
    print_table(["state", "value", "bracket", "estimated error", "simulation"], rows)
    print(f"\nRelative residual on fresh paths: {result.residual_rms:.1e} (rms), {result.residual_max:.1e} (largest).")
    print("Errors are shares of the mean size of these values.")
    if model.problem.controls:
        side = "high" if model.problem.goal == "maximise" else "low"
        print(f"The bracket's {side} end is an estimate, since no simulation can try every way to set the controls.")
    if result.paths:
        followed = "controls and rule" if model.problem.controls else "rule"
        print(f"The simulation follows the model's {followed} on {result.paths:,} paths. It {SIMULATION_KEY}")
