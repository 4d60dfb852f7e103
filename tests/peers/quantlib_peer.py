"""QuantLib's prices for American puts."""

import time
from typing import Any

import QuantLib as ql

from tests.peers.american_put import AmericanPut

TODAY, DAYS = ql.Date(1, 1, 2025), ql.Actual360()


def flat_curve(rate: float) -> Any:
    ql.Settings.instance().evaluationDate = TODAY
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, DAYS))


def stock_process(spot: float, rate: float, dividend: float, sigma: float) -> Any:
    volatility = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), sigma, DAYS))
    return ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(spot)), flat_curve(dividend), flat_curve(rate), volatility
    )


def _put(strike: float, maturity: float, engine: Any, basket: int = 0) -> float:
    payoff, exercise = (
        ql.PlainVanillaPayoff(ql.Option.Put, strike),
        ql.AmericanExercise(TODAY, TODAY + round(360 * maturity)),
    )
    option = (
        ql.BasketOption(ql.AverageBasketPayoff(payoff, basket), exercise)
        if basket
        else ql.VanillaOption(payoff, exercise)
    )
    option.setPricingEngine(engine)
    return float(option.NPV())


def _price(put: AmericanPut, engine: Any, *arguments: Any) -> float:
    return _put(
        put.strike, put.maturity, engine(stock_process(put.spot, put.rate, put.dividend, put.sigma), *arguments)
    )


def heston_price(steps: int, prices: int, variances: int) -> float:
    """The known problem `heston`, at its start."""
    process = ql.HestonProcess(
        flat_curve(0.1), flat_curve(0), ql.QuoteHandle(ql.SimpleQuote(10)), 0.0625, 5, 0.16, 0.9, 0.1
    )
    return _put(10, 0.25, ql.FdHestonVanillaEngine(ql.HestonModel(process), steps, prices, variances))


def european_heston_price(variance: float, kappa: float, theta: float, xi: float, correlation: float) -> float:
    """The same put in closed form, with no interest."""
    spot, exercise = ql.QuoteHandle(ql.SimpleQuote(10)), ql.EuropeanExercise(TODAY + 90)
    process = ql.HestonProcess(flat_curve(0), flat_curve(0), spot, variance, kappa, theta, xi, correlation)
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, 10), exercise)
    option.setPricingEngine(ql.AnalyticHestonEngine(ql.HestonModel(process)))
    return float(option.NPV())


def basket_price(stocks: int, budget: float, seed: int) -> float:
    """The known basket problems, on 50 dates and with as many antithetic paths as the time allows."""
    correlation = [[1.0 if i == j else 0.5 for j in range(stocks)] for i in range(stocks)]
    process = ql.StochasticProcessArray([stock_process(100, 0.03, 0, 0.2) for _ in range(stocks)], correlation)

    def price(paths: int) -> float:
        options = {"requiredSamples": paths, "nCalibrationSamples": paths // 5, "seed": seed + 1}
        engine = ql.MCAmericanBasketEngine(process, "pseudorandom", timeSteps=50, antitheticVariate=True, **options)
        return _put(100, 0.25, engine, stocks)

    start = time.process_time()
    price(10_000)
    return price(round(10_000 * budget / (time.process_time() - start)))


def crr_price(put: AmericanPut, steps: int) -> float:
    return _price(put, ql.BinomialCRRVanillaEngine, steps)


def finite_difference_price(put: AmericanPut, nodes: int, steps: int) -> float:
    return _price(put, ql.FdBlackScholesVanillaEngine, steps, nodes)


def precise_price(put: AmericanPut) -> float:
    """Andersen, Lake and Offengenden's method, which handles one boundary only."""
    return _price(put, ql.QdFpAmericanEngine, ql.QdFpAmericanEngine.highPrecisionScheme())
