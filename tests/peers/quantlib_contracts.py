"""Seeded random contracts, each as formulas and as QuantLib prices it. Dates are whole days of a 360-day year."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import QuantLib as ql

import fbr_core
from tests.peers.quantlib_peer import DAYS, TODAY, flat_curve, stock_process

SPOT = 100.0
Keys = dict[str, Any]
# From a fineness, which is 1 or 2, to a price.
Pricer = Callable[[int], float]


class Terms(NamedTuple):
    """What all kinds share. `dates` rise, and the last is the expiry."""

    strike: float
    rate: float
    dividend: float
    sigma: float
    is_call: bool
    dates: list[int]

    @property
    def process(self) -> Any:
        return stock_process(SPOT, self.rate, self.dividend, self.sigma)

    @property
    def payoff(self) -> Any:
        return ql.PlainVanillaPayoff(ql.Option.Call if self.is_call else ql.Option.Put, self.strike)

    @property
    def years(self) -> list[float]:
        return [day / 360 for day in self.dates]

    def exercise(self, kind: str) -> Any:
        if kind == "bermudan":
            return ql.BermudanExercise([TODAY + day for day in self.dates])
        last = TODAY + self.dates[-1]
        return ql.AmericanExercise(TODAY, last) if kind == "american" else ql.EuropeanExercise(last)

    def formula(self, underlying: str = "S") -> str:
        return f"max({1 if self.is_call else -1} * ({underlying} - {self.strike}), 0)"

    def keys(self, **more: Any) -> Keys:
        stock = {"start": SPOT, "drift": f"{self.rate - self.dividend} * S", "volatility": f"{self.sigma} * S"}
        states = {"S": stock} | more.pop("states", {})
        return {"kind": "stopping", "T": self.years[-1], "states": states, "discount": self.rate} | more


def _priced(option: Any, engine: Any) -> float:
    option.setPricingEngine(engine)
    return float(option.NPV())


def by_differences(
    terms: Terms, kind: str, steps: int, nodes: int, cash: dict[int, float] | None = None, process: Any = None
) -> float:
    paid = ql.DividendVector([TODAY + day for day in cash or ()], list((cash or {}).values()))
    engine = ql.FdBlackScholesVanillaEngine(process or terms.process, paid, steps, nodes)
    return _priced(ql.VanillaOption(terms.payoff, terms.exercise(kind)), engine)


def bermudan(terms: Terms, random: np.random.Generator) -> tuple[Keys, Pricer]:
    keys = terms.keys(payoff=terms.formula(), exercise=terms.years)
    return keys, lambda fine: by_differences(terms, "bermudan", 1000 * fine, 1000 * fine)


def cash_dividends(terms: Terms, random: np.random.Generator) -> tuple[Keys, Pricer]:
    amount = random.uniform(0.3, 2)
    events = {"dividend": {"at": terms.years[:-1], "set": {"S": f"max(S - {amount}, 0)"}}}
    cash = dict.fromkeys(terms.dates[:-1], amount)
    keys = terms.keys(payoff=terms.formula(), events=events)
    return keys, lambda fine: by_differences(terms, "american", 2000 * fine, 1000 * fine, cash)


def one_barrier(terms: Terms, random: np.random.Generator) -> tuple[Keys, Pricer]:
    is_high, distance, rebate = random.random() < 0.5, random.uniform(1.1, 1.5), random.uniform(0, 3)
    level = SPOT * distance if is_high else SPOT / distance
    keys = terms.keys(terminal=terms.formula(), barriers={"S": {"high" if is_high else "low": level, "pay": rebate}})
    kind = ql.Barrier.UpOut if is_high else ql.Barrier.DownOut
    option = ql.BarrierOption(kind, level, rebate, terms.payoff, terms.exercise("european"))
    return keys, lambda _: _priced(option, ql.AnalyticBarrierEngine(terms.process))


def two_barriers(terms: Terms, random: np.random.Generator) -> tuple[Keys, Pricer]:
    low, high = SPOT / random.uniform(1.3, 1.8), SPOT * random.uniform(1.3, 1.8)
    keys = terms.keys(terminal=terms.formula(), barriers={"S": {"low": low, "high": high}})
    option = ql.DoubleBarrierOption(ql.DoubleBarrier.KnockOut, low, high, 0, terms.payoff, terms.exercise("european"))
    return keys, lambda _: _priced(option, ql.AnalyticDoubleBarrierEngine(terms.process, 20))


def rate_curve(terms: Terms, random: np.random.Generator) -> tuple[Keys, Pricer]:
    rates = random.uniform(0.005, 0.09, len(terms.dates)).tolist()
    curves = {"r": {"at": [0, *terms.years[:-1]], "values": rates, "shape": "steps"}}
    stock = {"start": SPOT, "drift": f"(r(t) - {terms.dividend}) * S", "volatility": f"{terms.sigma} * S"}
    keys = terms.keys(payoff=terms.formula(), states={"S": stock}, discount="r(t)", curves=curves)
    flat = terms.process
    forward = ql.ForwardCurve([TODAY + day for day in (0, *terms.dates)], [rates[0], *rates], DAYS)
    forward.enableExtrapolation()
    interest = ql.YieldTermStructureHandle(forward)
    process = ql.BlackScholesMertonProcess(
        flat.stateVariable(), flat_curve(terms.dividend), interest, flat.blackVolatility()
    )
    return keys, lambda fine: by_differences(terms, "american", 2000 * fine, 1000 * fine, process=process)


def _asian(terms: Terms, geometric: bool) -> tuple[Keys, Any]:
    """The second state is the part of the mean that has been fixed so far."""
    part, mean = ("log(S / 100)", "100 * exp(A)") if geometric else ("S", "A")
    events = {"fixing": {"at": terms.years, "set": {"A": f"A + {part} / {len(terms.dates)}"}}}
    keys = terms.keys(terminal=terms.formula(mean), states={"A": {"start": 0, "volatility": 0}}, events=events)
    kind, fixings = ql.Average.Geometric if geometric else ql.Average.Arithmetic, [TODAY + day for day in terms.dates]
    european = terms.exercise("european")
    return keys, ql.DiscreteAveragingAsianOption(kind, float(geometric), 0, fixings, terms.payoff, european)


def geometric_asian(terms: Terms, random: np.random.Generator) -> tuple[Keys, Pricer]:
    keys, option = _asian(terms, geometric=True)
    return keys, lambda _: _priced(option, ql.AnalyticDiscreteGeometricAveragePriceAsianEngine(terms.process))


def arithmetic_asian(terms: Terms, random: np.random.Generator) -> tuple[Keys, Pricer]:
    keys, option = _asian(terms, geometric=False)
    return keys, lambda fine: _priced(option, ql.ChoiAsianEngine(terms.process, 12 * fine))


# The last two have two states.
KINDS = (bermudan, cash_dividends, one_barrier, two_barriers, rate_curve, geometric_asian, arithmetic_asian)


class Comparison(NamedTuple):
    """Our error is the grid's own estimate. QuantLib's is twice what doubling its nodes and steps changes."""

    kind: str
    ours: float
    our_error: float
    theirs: float
    their_error: float

    @property
    def agree(self) -> bool:
        return abs(self.ours - self.theirs) <= self.our_error + self.their_error


def compare(index: int) -> Comparison:
    random, kind = np.random.default_rng([25, index]), KINDS[index % len(KINDS)]
    dates = np.cumsum(random.integers(5, 120, random.integers(2, 9))).tolist()
    market = random.uniform([85, 0, 0, 0.12], [115, 0.08, 0.05, 0.45]).tolist()
    keys, price = kind(Terms(*market, bool(random.random() < 0.5), dates), random)  # type: ignore[call-arg]
    grid: Any = fbr_core.solve(fbr_core.Problem(**keys))
    ours, coarse, fine = float(grid.evaluate(0).value), price(1), price(2)
    return Comparison(kind.__name__, ours, grid.error_estimate * abs(ours), fine, 2 * abs(fine - coarse))
