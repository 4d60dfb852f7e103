"""Books against QuantLib, on one core. QuantLib is driven from Python, with a new option for each row."""

import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np
import pandas as pd
import QuantLib as ql
from scipy.optimize import brentq

import fbr_core
from benchmarks.timing import Row, best_times, peak_bytes, seconds
from fbr_core.basics.arrays import Array
from tests.formulas import option
from tests.peers.quantlib_peer import TODAY, stock_process

PAYOFF = "max(side * (S - K), 0)"
AMERICAN = option(PAYOFF, constants={"side": -1})
# Cash dividends by their day, in a year of 360.
CASH = {45: 1.0, 135: 1.0, 225: 1.0, 315: 1.0}
DIVIDENDS = {"dividend": {"at": [day / 360 for day in CASH], "set": {"S": "max(S - 1, 0)"}}}
PAYING = option(PAYOFF, constants={"side": -1}, events=DIVIDENDS)


@contextmanager
def one_core() -> Iterator[None]:
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [max(cores)])
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def _random_book(count: int, longest: int = 720) -> pd.DataFrame:
    random = np.random.default_rng(36)
    numbers = random.uniform([80, 0.1, 0.01, 0], [120, 0.5, 0.08, 0.04], (count, 4))
    book = pd.DataFrame(numbers, columns=["S", "sigma", "r", "q"])
    return book.assign(K=100, T=2 * random.integers(18, longest // 2, count) / 360, side=random.choice([-1, 1], count))


def _quantlib(book: pd.DataFrame, engine: Callable[[object], object]) -> Array:
    values = []
    for row in book.itertuples():
        payoff = ql.PlainVanillaPayoff(ql.Option.Call if row.side > 0 else ql.Option.Put, row.K)
        priced = ql.VanillaOption(payoff, ql.AmericanExercise(TODAY, TODAY + round(360 * row.T)))
        priced.setPricingEngine(engine(stock_process(row.S, row.r, row.q, row.sigma)))
        values.append(priced.NPV())
    return np.array(values)


def _integral(scheme: object) -> Callable[[object], object]:
    return lambda process: ql.QdFpAmericanEngine(process, scheme)


def _grid(steps: int, nodes: int) -> Callable[[object], object]:
    paid = ql.DividendVector([TODAY + day for day in CASH], list(CASH.values()))
    return lambda process: ql.FdBlackScholesVanillaEngine(process, paid, steps, nodes)


def _ours(problem: fbr_core.Problem, book: pd.DataFrame, tolerance: float) -> Array:
    return np.asarray(fbr_core.solve_cases(problem, book, tolerance=tolerance)["value"])


def _rms(errors: Array) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def plain_book() -> Iterator[Row]:
    book, engine = _random_book(1000), ql.QdFpAmericanEngine
    right, theirs = (
        _quantlib(book, _integral(engine.highPrecisionScheme())),
        partial(_quantlib, book, _integral(engine.fastScheme())),
    )
    yield "QuantLib's integral engine", f"error {_rms(theirs() - right):.1e}"
    for tolerance in (1e-2, 1e-3, 1e-5):
        ours = partial(_ours, AMERICAN, book, tolerance)
        with one_core():
            mine, other = best_times(ours, theirs, repeats=2)
        yield (
            f"tolerance {tolerance:g}",
            f"error {_rms(ours() - right):.1e}, {mine / other:.2f} times its time, {mine:.2f} s",
        )


def dividend_book() -> Iterator[Row]:
    """QuantLib prices a sample, on ever finer grids, until it is as accurate or too slow. The judge is our own grid."""
    book = _random_book(1000, 360).assign(q=0.0)
    ours, sample = partial(_ours, PAYING, book, 1e-4), book[:20]
    right = _ours(PAYING, sample, 1e-6)
    with one_core():
        (mine,), error = best_times(ours, repeats=1), _rms(ours()[:20] - right)
        yield "ours, tolerance 0.0001", f"error {error:.1e}, {mine:.2f} s"
        for size in (200, 400, 800, 1600):
            found: list[Array] = []
            other = 50 * seconds(lambda: found.append(_quantlib(sample, _grid(size, 2 * size))))  # noqa: B023
            yield (
                f"QuantLib, {size} x {2 * size}",
                f"error {_rms(found[0] - right):.1e}, {other / mine:.0f} times our time",
            )
            if _rms(found[0] - right) < error:
                return


def _chain_by_quantlib(chain: pd.DataFrame) -> None:
    """The implied volatility by Brent's method. Vega and rho take one more price each, and the rest none."""
    for _, row in chain.iterrows():

        def miss(sigma: float, r: float = 0.05, row: pd.Series = row) -> float:
            return float(_quantlib(pd.DataFrame([row]).assign(sigma=sigma, r=r), _grid(200, 400))[0] - row["mid"])

        sigma = brentq(miss, 0.1, 0.6, xtol=1e-5)
        miss(sigma + 1e-3)
        miss(sigma, 0.051)


def option_chain() -> Iterator[Row]:
    strikes, days = np.meshgrid(np.linspace(80, 118, 20), [30, 60, 90, 120, 150, 180, 240, 270, 300, 360])
    chain = pd.DataFrame({"K": strikes.ravel(), "T": days.ravel() / 360, "S": 100.0, "r": 0.05, "q": 0.0})
    chain["side"], smile = np.where(chain["K"] > 100, 1, -1), 0.25 + 0.3 * (chain["K"] / 100 - 1.05) ** 2
    right = fbr_core.solve_cases(PAYING, chain.assign(sigma=smile), greeks=["sigma", "r"], tolerance=1e-6)
    chain["mid"] = right["value"]
    ours = partial(fbr_core.solve_cases, PAYING, chain, greeks=["sigma", "r"], implied={"sigma": "mid"})
    with one_core():
        mine, other = best_times(ours, repeats=1)[0], 5 * seconds(partial(_chain_by_quantlib, chain[::5]))
    found, greeks = ours(), ["slope S", "curvature S", "time_slope", "d_value_d_sigma", "d_value_d_r"]
    # The value that the implied volatility really gives.
    found["value"] += (found["implied_sigma"] - smile) * right["d_value_d_sigma"]
    errors = (found[["value", *greeks]] / right[["value", *greeks]] - 1).abs().max()
    yield "200 options", f"{other / mine:.1f} times faster, {mine:.2f} s"
    yield "worst errors", f"value {errors['value']:.0e}, Greeks {errors[greeks].max():.1e} ({errors[greeks].idxmax()})"


def awkward_rows(count: int = 5000, tolerance: float = 1e-5) -> Iterator[Row]:
    """A row that QuantLib's integral engine disputes or refuses, is judged by the adaptive grid."""
    random, book = np.random.default_rng(37), _random_book(count)
    book["T"] = np.maximum(np.round(10 ** random.uniform(-0.3, 3.2, count)), 1) / 360
    book["S"] = 100 * np.exp(book["sigma"] * book["T"] ** 0.5 * random.uniform(-3.5, 3.5, count))
    book[["r", "q"]] = random.uniform(-0.04, 0.09, (count, 2))
    found, beyond, judged = fbr_core.solve_cases(AMERICAN, book, tolerance=tolerance), 0, 0
    for i, row in found[found["message"] == ""].iterrows():
        # As the tolerance is measured: a value that is next to nothing counts against what is paid two deviations away.
        nearby = row["side"] * (row["S"] * np.exp(2 * row["side"] * row["sigma"] * row["T"] ** 0.5) - 100)
        allowed = tolerance * max(row["value"], 1e-3 * nearby)
        try:
            right = _quantlib(book.loc[[i]], _integral(ql.QdFpAmericanEngine.accurateScheme()))[0]
        except RuntimeError:
            right = np.nan
        if not abs(row["value"] - right) <= allowed:
            changes = {f"problem.constants.{name}": row[name] for name in ("sigma", "r", "q", "side")}
            with warnings.catch_warnings(action="ignore"):
                grid = fbr_core.solve(
                    AMERICAN, settings=changes | {"problem.T": row["T"], "problem.states.S.start": row["S"]}
                )
                right, judged = grid.evaluate().value, judged + 1
        if not abs(row["value"] - right) <= allowed:
            beyond += 1
            yield f"row {i}", f"{row['value']:.9g} against {right:.9g}"
    yield (
        f"{count:,} rows",
        f"{beyond} beyond the tolerance, {(found['message'] != '').sum()} with a message, {judged} judged by the grid",
    )


def calibration() -> Iterator[Row]:
    def cev(**constants: float) -> fbr_core.Problem:
        return option(stock={"volatility": "sigma * 100 * (S / 100)^beta"}, constants=constants)

    strikes, years = np.meshgrid(np.linspace(80, 116, 10), [0.25, 0.5, 0.75, 1, 1.5])
    quotes = pd.DataFrame({"K": strikes.ravel(), "T": years.ravel()})
    price = partial(_ours, cev(sigma=0.3, beta=0.6), quotes, 1e-5)
    fit = partial(fbr_core.calibrate, cev(beta=0.9), quotes.assign(mid=price()), free=["sigma", "beta"], target="mid")
    with one_core():
        fitting, pricing = best_times(fit, price, repeats=1)
    error = np.abs(np.divide(list(fit().constants.values()), [0.3, 0.6]) - 1).max()
    yield "2 constants, 50 quotes", f"error {error:.0e}, in {fitting / pricing:.0f} times one pricing"


def long_books() -> Iterator[Row]:
    solvers = [partial(_ours, AMERICAN, _random_book(count), 1e-3) for count in (1000, 10_000, 30_000)]
    with one_core():
        few, many = best_times(*solvers[:2], repeats=1)
    peaks = list(map(peak_bytes, solvers[1:]))
    yield (
        "10,000 rows against 1,000",
        f"{many / few:.1f} times the time; {(peaks[1] - peaks[0]) / 20_000:.0f} bytes a row",
    )
