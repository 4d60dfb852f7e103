"""Dates, events, barriers and curves on the grid: against known answers and QuantLib, and with many dates."""

from collections.abc import Callable, Iterator
from functools import partial

import fbr_core
from benchmarks.formulas import formula_grids
from benchmarks.timing import Row, best_times, peak_bytes
from tests.formulas import KNOWN, ONE_STATE_CONTRACTS, known
from tests.peers.quantlib_contracts import SPOT, Terms, by_differences, compare

WANTED = 1e-5


def contract_grids() -> Iterator[Row]:
    return formula_grids([*ONE_STATE_CONTRACTS, "heston_bermudan"])


def random_contracts(count: int = 100) -> Iterator[Row]:
    found = [compare(index) for index in range(count)]
    for index, one in enumerate(found):
        if not one.agree:
            yield f"{index}: differs", str(one)
    yield "agree within both sides' errors", f"{sum(one.agree for one in found)} of {count}"


def cheapest(
    prices: list[Callable[[], float]], right: float, wanted: float = WANTED
) -> tuple[Callable[[], float], float]:
    """The first that is within what is `wanted`, as the next one is too, or else the last; with its error."""
    errors = []
    for price in prices:
        errors.append(abs(price() / right - 1))
        if len(errors) > 1 and max(errors[-2:]) < wanted:
            return prices[len(errors) - 2], errors[-2]
    return prices[-1], errors[-1]


def our_price(name: str, tolerance: float) -> float:
    """At the start alone, as QuantLib's is."""
    settings = {f"problem.states.{state}.range": None for state in KNOWN[name]["problem"]["states"]}
    return float(fbr_core.solve(known(name), settings=settings | {"reference.tolerance": tolerance}).evaluate().value)


def contract_speed() -> Iterator[Row]:
    """QuantLib's dates are whole days, so its put is the same one in a longer unit of time, and its spot is 100."""
    stretch = 1000 / 360
    put = Terms(40 * SPOT / 36, 0.06 / stretch, 0, 0.2 / stretch**0.5, False, list(range(20, 1001, 20)))
    paying = Terms(100, 0.05, 0, 0.3, False, [360])
    peers = {
        "bermudan_put": lambda size: by_differences(put, "bermudan", size, size) * 36 / SPOT,
        "cash_dividends": lambda size: by_differences(paying, "american", 4 * size, size, {90: 2, 270: 2}),
    }
    for name, peer in peers.items():
        start = KNOWN[name]["problem"]["states"]["S"]["start"]
        (right,) = (one["value"] for one in KNOWN[name]["points"] if one["state"]["S"] == start)
        ours = cheapest([partial(our_price, name, tolerance) for tolerance in (1e-3, 1e-4, 1e-5, 1e-6)], right)
        theirs = cheapest([partial(peer, size) for size in (100, 200, 300, 400, 600, 800, 1200, 2400, 4800)], right)
        mine, other = best_times(ours[0], theirs[0], repeats=3)
        yield name, f"{other / mine:.1f} times faster; {mine:.3f} s at {ours[1]:.0e}, {other:.3f} s at {theirs[1]:.0e}"


def many_dates() -> Iterator[Row]:
    solvers = [partial(fbr_core.solve, known("bermudan_put", exercise={"count": count})) for count in (25, 250)]
    few, many = best_times(*solvers, repeats=3)
    peaks = list(map(peak_bytes, solvers))
    yield "250 dates against 25", f"{many / few:.1f} times the time, {peaks[1] / peaks[0]:.1f} times the memory"
