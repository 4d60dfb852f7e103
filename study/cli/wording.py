"""Sentences that the tables of every kind of problem share."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fbr_core.engine.bracket import SimulatedValue

SIMULATION_KEY = "gives what was earned less the value, +/- its standard error, and the allowance for time steps."


def simulated(value: "SimulatedValue | None") -> str:
    if value is None:
        return "-"
    text = f"{value.difference:+.1e} +/- {value.standard_error:.0e} ({value.step_bias:.0e})"
    return text if value.consistent else f"{text} FAILS"


def print_stop_times(
    start: str, outlook: dict[str, Any], last: float, stop: str = "stop", stopped: str = "stopped", unit: str = "time"
) -> None:
    early, _, median, _, late = (
        f"after {unit} {last:g}" if one is None else f"{unit} {one:.3g}" for one in outlook["stop_time"]
    )
    if outlook["stopped"][0] == 1:
        print(f"\nFrom {start}, {stop} at once.")
    else:
        print(
            f"\nFrom {start}, the chance of having {stopped} before {unit} {last:g} is {outlook['stopped_early']:.0%}."
        )
        if not outlook.get("knocked_out"):
            print(f"The median date is {median}, and nine times in ten it is between {early} and {late}.")
