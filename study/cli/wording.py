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
    if outlook["stopped"][0] == 1:
        print(f"\nFrom {start}, {stop} at once.")
        return
    print(f"\nFrom {start}, the chance of having {stopped} before {unit} {last:g} is {outlook['stopped_early']:.0%}.")
    early, _, median, _, late = (None if one is None else f"{unit} {one:.3g}" for one in outlook["stop_time"])
    if outlook.get("knocked_out") or early is None:
        return
    spread = f"between {early} and {late}" if late else f"after {early}"
    chance = "nine times in ten" if late else "19 times in 20"
    print(f"The median date is {median or f'after {unit} {last:g}'}, and {chance} it is {spread}.")
