"""Peers on problems in formulas: QuantLib, and the shipped baselines."""

import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import torch

import fbr_core
from benchmarks.methods import baseline_result
from benchmarks.timing import Row, best_times, seconds
from tests.formulas import KNOWN, known
from tests.peers import quantlib_peer
from tests.peers.american_put import grid_value

HESTON_VALUE = 0.520030  # Ikonen and Toivanen (2008)


def _first_to_meet(ladder: Sequence[Callable[[], float]], tolerance: float) -> tuple[Callable[[], float], float]:
    """The first rung within the tolerance and its error; or, if none is, the last."""
    for rung in ladder:
        if (error := abs(rung() / HESTON_VALUE - 1)) < tolerance:
            break
    return rung, error


def heston_grids() -> Iterator[Row]:
    problem, sizes = known("heston"), [2 ** (k / 2) for k in range(8)]
    ours = [partial(grid_value, problem, round(50 * size**2), round(100 * size)) for size in sizes]
    for tolerance in (3e-4, 1e-4):
        mine, error = _first_to_meet(ours, tolerance)
        ladders = (
            [partial(quantlib_peer.heston_price, *(round(n * size) for n in grid)) for size in sizes[:6]]
            for grid in ((50, 50, 25), (200, 50, 15), (100, 100, 15))
        )
        rungs = [_first_to_meet(ladder, tolerance) for ladder in ladders]
        theirs, their_error = min(rungs, key=lambda one: (max(one[1], tolerance), seconds(one[0])))
        spent, their_time = best_times(mine, theirs, repeats=1)
        yield (
            f"the grid against QuantLib's, error {tolerance:.0e}",
            f"{their_time / spent:.1f} times faster ({spent:.2f} s); errors {error:.1e} and {their_error:.1e}",
        )


def many_state_peers() -> Iterator[Row]:
    torch.set_num_threads(1)
    fbr_core.train(known("basket_2"), settings={"optimiser.steps": 1})
    for name in ("basket_5", "geometric_20"):
        problem, start = known(name), time.process_time()
        model, spent = fbr_core.train(problem), time.process_time() - start
        # The basket has no answer that is as exact as ours, so our error counts as the whole bracket.
        value, right = float(model.evaluate(0).value), KNOWN[name]["points"][0]["value"]
        ours = max(abs(value / right - 1), fbr_core.check(model, paths=0).bracket_width)
        yield f"{name}: ours", f"error within {ours:.1e} in {spent:.0f} s"
        medians = {
            method: np.median([baseline_result(method, problem, spent, seed).value_error or 0.0 for seed in range(3)])
            for method in ("gated", "lsm", "rdbdp")
        }
        if name == "basket_5":
            prices = np.array([quantlib_peer.basket_price(5, spent, seed) for seed in range(3)])
            medians["QuantLib's least-squares Monte Carlo"] = np.median(np.abs(prices / right - 1))
        for label, theirs in medians.items():
            yield f"  {label}", f"error {theirs:.1e}, {theirs / ours:.0f} times ours"
