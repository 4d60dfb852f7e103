"""Dates, events, barriers and curves on the grid: against known answers and QuantLib, and with many dates."""

import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import fbr_core
from benchmarks.formulas import formula_grids
from benchmarks.quantlib_contracts import SPOT, Terms, by_differences, compare
from benchmarks.timing import Row, best_times
from fbr_core.basics.errors import AccuracyWarning
from tests.formulas import KNOWN, ONE_STATE_CONTRACTS, known

WANTED = 1e-5


def contract_grids() -> Iterator[Row]:
    return formula_grids([*ONE_STATE_CONTRACTS, "heston_bermudan"])


def random_contracts(count: int = 100) -> Iterator[Row]:
    found = [compare(index) for index in range(count)]
    for index, one in enumerate(found):
        if not one.agree:
            yield f"{index}: differs", str(one)
    yield "agree within both sides' errors", f"{sum(one.agree for one in found)} of {count}"


def _cheapest(prices: list[Callable[[], float]], right: float) -> tuple[Callable[[], float], float]:
    """The first that is within `WANTED`, as the next one is too, or else the last; with its error."""
    errors = []
    for price in prices:
        errors.append(abs(price() / right - 1))
        if len(errors) > 1 and max(errors[-2:]) < WANTED:
            return prices[len(errors) - 2], errors[-2]
    return prices[-1], errors[-1]


def _our_price(name: str, share: float) -> float:
    settings = {"reference.fd_nodes": round(3000 * share), "reference.fd_steps": round(400 * share)}
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        return float(fbr_core.solve(known(name), settings=settings).evaluate(0).value)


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
        ours = _cheapest([partial(_our_price, name, share) for share in (0.08, 0.125, 0.25, 0.5, 1)], right)
        theirs = _cheapest([partial(peer, size) for size in (100, 200, 300, 400, 600, 800, 1200, 2400, 4800)], right)
        mine, other = best_times(ours[0], theirs[0], repeats=3)
        yield name, f"{other / mine:.1f} times faster; {mine:.3f} s at {ours[1]:.0e}, {other:.3f} s at {theirs[1]:.0e}"


def many_dates() -> Iterator[Row]:
    solvers = [partial(fbr_core.solve, known("bermudan_put", exercise={"count": count})) for count in (25, 250)]
    (few, many), peaks = best_times(*solvers, repeats=3), []
    for solve in solvers:
        tracemalloc.start()
        solve()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    yield "250 dates against 25", f"{many / few:.1f} times the time, {peaks[1] / peaks[0]:.1f} times the memory"
