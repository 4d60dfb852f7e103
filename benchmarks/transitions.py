"""Jumps, discrete states and actions on the grid, and generated mixes of every key."""

import time
from collections.abc import Iterator
from functools import partial

import QuantLib as ql

import fbr_core
from benchmarks.contracts import cheapest, our_price
from benchmarks.formulas import formula_grids
from benchmarks.timing import Row, best_times, peak_bytes
from tests.formulas import FILES, KNOWN, known
from tests.mixes import judge
from tests.peers.quantlib_peer import TODAY, flat_curve, stock_process


def transition_grids() -> Iterator[Row]:
    yield from formula_grids([*list(FILES["transition"])[:16], "factor_exit"])
    start = time.process_time()
    value = fbr_core.solve(known("reverse_convertible_2")).evaluate().value
    yield "reverse_convertible_2", f"{value:.4f}; {time.process_time() - start:.0f} s"


def _swing(size: int) -> float:
    """QuantLib's dates are whole days, so this is the same option in a longer unit of time."""
    stretch, payoff = 1000 / 360, ql.VanillaForwardPayoff(ql.Option.Put, 100)
    swing = ql.VanillaSwingOption(payoff, ql.SwingExercise([TODAY + day for day in range(20, 1001, 20)]), 0, 5)
    swing.setPricingEngine(
        ql.FdSimpleBSSwingEngine(stock_process(100, 0.05 / stretch, 0, 0.3 / stretch**0.5), size, size)
    )
    return float(swing.NPV())


def _bates(size: int) -> float:
    spot = ql.QuoteHandle(ql.SimpleQuote(100))
    process = ql.BatesProcess(flat_curve(0.03), flat_curve(0), spot, 0.04, 2, 0.04, 0.25, -0.5, 0.2, -0.5, 0.4)
    put = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, 100), ql.EuropeanExercise(TODAY + 180))
    put.setPricingEngine(ql.FdBatesVanillaEngine(ql.BatesModel(process), size // 2, size, size // 4))
    return float(put.NPV())


def transition_speed() -> Iterator[Row]:
    peers = {"swing": (_swing, (200, 400, 800, 1600, 3200), 1e-5), "bates": (_bates, (50, 100, 200, 300), 1e-4)}
    for name, (peer, sizes, wanted) in peers.items():
        (right,) = (one["value"] for one in KNOWN[name]["points"] if one["state"] in ({"rights": 5}, {"S": 100}))
        ours = cheapest([partial(our_price, name, 10 * wanted / step) for step in (1, 10, 30)], right, wanted)
        theirs = cheapest([partial(peer, size) for size in sizes], right, wanted)
        mine, other = best_times(ours[0], theirs[0], repeats=1)
        yield name, f"{other / mine:.1f} times faster; {mine:.2f} s at {ours[1]:.0e}, {other:.2f} s at {theirs[1]:.0e}"


def many_modes() -> Iterator[Row]:
    changes = ({"problem.states.rights.values.to": most} for most in (5, 59))
    solvers = [partial(fbr_core.solve, known("swing"), settings=one) for one in changes]
    few, many = best_times(*solvers, repeats=1)
    peaks = list(map(peak_bytes, solvers))
    yield (
        "60 values of a discrete state against 6",
        f"{many / few:.1f} times the time, {peaks[1] / peaks[0]:.1f} times the memory",
    )


def generated_mixes() -> Iterator[Row]:
    for transitions, count in ((False, 500), (True, 300)):
        found = [judge(index, transitions) for index in range(count)]
        yield from ((f"{one.index}: {', '.join(one.parts)}", one.fault) for one in found if one.fault)
        wrong, warned = sum(bool(one.fault) for one in found), sum(one.warned for one in found)
        yield f"{count} mixes{', with transitions' * transitions}", f"{wrong} wrong in silence, {warned} warn"
