"""A problem that has an answer."""

import math
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from pydantic import model_validator

from fbr_core.basics.arrays import Array
from fbr_core.basics.errors import InputError
from fbr_core.basics.inputs import ROUNDING
from fbr_core.portfolio.problems.drift import Drift, MovingDrift
from fbr_core.portfolio.problems.files import market_keys
from fbr_core.portfolio.problems.keys import IN_WEALTH, MARKET_KEYS, MAX_MOVING_STOCKS, ProblemKeys
from fbr_core.portfolio.problems.learning import Learning
from fbr_core.portfolio.problems.market import Market
from fbr_core.portfolio.problems.objective import Objective, annuity, objective_of
from fbr_core.portfolio.problems.preferences import Preferences
from fbr_core.portfolio.problems.reversion import Reversion
from fbr_core.settings import NetworkSettings, Settings

# exp() overflows at 709, and the solvers square and multiply such numbers.
LARGEST_EXPONENT = 280
# With no last date, simulations and plots look this many years ahead.
YEARS_SHOWN = 50.0

_market, _objective = lru_cache(32)(Market), lru_cache(32)(objective_of)


@lru_cache(32)
def _drift(keys: ProblemKeys) -> Drift:
    if not keys.drift_moves:
        return Drift(keys, _market(keys))
    return (Learning if keys.mu_reversion is None else Reversion)(keys, _market(keys))


class PortfolioProblem(ProblemKeys):
    """What to hold, what to spend, and when to stop.

    Investment maximises E[exp(-beta t) U(X_t - K)] over the holdings and a stopping time t <= T. Retirement
    maximises the discounted utility of a lifetime's consumption. The defaults are Example 1 of the paper.
    """

    family: ClassVar[str] = "portfolio"

    if TYPE_CHECKING:  # Keys are typed as people write them, and not as they are kept.

        def __new__(cls, /, **keys: object) -> Self: ...
        def __init__(self, /, **keys: object) -> None: ...

    @classmethod
    def with_market(cls, keys: dict[str, object], market: str | Path) -> dict[str, Any]:
        return {key: value for key, value in keys.items() if key not in MARKET_KEYS} | market_keys(market)

    @model_validator(mode="after")
    def _solvable(self) -> Self:
        if key := self.solved_in_wealth:
            self._require_what_the_grid_in_wealth_needs(key)
        if self.drift_moves:
            self._require_what_a_moving_drift_needs()
        objective, theta = self.objective, self.drift.typical_variance**0.5 if self.drift_moves else abs(self.theta)
        theta = theta if self.leverage is None else 0.0  # Within a limit, a high Sharpe ratio cannot run away.
        power, years = max(1.0, -objective.q.min()), self.T if math.isfinite(self.T) else 1.0
        spread = power * theta * years**0.5
        drift = (power + 1) * (self.beta + abs(self.r)) * years
        growth = (2 if objective.q.min() < -1e-3 else 0.6) * spread * spread + 7 * spread + drift
        if growth <= LARGEST_EXPONENT and math.isfinite(objective.end):
            growth = max(growth, -objective.rates(self.beta, self.r, theta**2).min() * objective.end)
        if not growth <= LARGEST_EXPONENT:
            raise ValueError(self._why_it_overflows(theta, power, by_rates=drift > growth / 2))
        if abs(objective.preferences.log_marginal(np.array(objective.unit))) + 10 * -min(self.gamma, 0) > 500:
            raise ValueError(
                f"gamma = {self.gamma:g} with amounts near {objective.unit:g} gives utilities that floating point "
                "cannot hold; measure money in a unit near those amounts, or lower the risk aversion"
            )
        if self.leverage is None:
            self._require_finite_value(objective)
        return self

    def _require_what_the_grid_in_wealth_needs(self, key: str) -> None:
        if self.drift_moves:
            raise ValueError(f"{key} needs a constant drift; leave out {key}, or the keys that let the drift move")
        if self.utility != "power":
            raise ValueError(f"{key} needs utility: power, with any gamma")
        if self.pension_start >= self.objective.end:
            raise ValueError(
                f"pension_start = {self.pension_start:g} is not before lifetime = {self.lifetime:g}, so no pension "
                "would be paid. It is in years from now, not an age"
            )

    def _why_it_overflows(self, theta: float, power: float, by_rates: bool) -> str:
        start = "values in this market overflow floating point"
        if cautions := self.cautions():
            return f"{start}: {cautions[0]}"
        if by_rates:
            return f"{start}: beta = {self.beta:g} and r = {self.r:g} compound too far over T = {self.T:g}; shorten T"
        if theta < 1 and power > 1:
            return (
                f"{start}: with gamma = {self.gamma:g}, one takes too much risk over T = {self.T:g}; lower gamma or T"
            )
        return (
            f"{start}: its best Sharpe ratio, {theta:.3g}, is too high to last for T = {self.T:g} years. Whole stock "
            "markets have about 0.4, and an estimate from a few years of prices is mostly noise; lower mu, use "
            "fewer stocks or more years of prices, or shorten T"
        )

    def _require_what_a_moving_drift_needs(self) -> None:
        if not self.short_selling:
            raise ValueError("short_selling: false needs a constant drift")
        if math.isinf(self.T) or math.isinf(self.objective.end):
            raise ValueError(
                f"{'T' if math.isinf(self.T) else 'lifetime'} = inf needs a constant drift; give a finite date"
            )
        if self.stock_count > MAX_MOVING_STOCKS:
            raise ValueError(f"a moving drift is limited to {MAX_MOVING_STOCKS} stocks, got {self.stock_count}")
        drift, years = self.drift, self.objective.end
        assert isinstance(drift, MovingDrift)
        for q in self.objective.q[(self.objective.q != 0) & (self.objective.q != 1)]:
            far = np.zeros(1), drift.start[None], np.array([[years]]), np.ones((1, 1))
            if not (drift.stays_finite(q, years) and drift.excess(q, *far)[0][0] < math.exp(LARGEST_EXPONENT)):
                raise ValueError(
                    f"the value is infinite: over {years:g} years, so little risk aversion can profit without bound "
                    "from a drift that moves this much; lower gamma, shorten the horizon, or let the drift move less"
                )

    def _require_finite_value(self, objective: Objective) -> None:
        rates = objective.rates(self.beta, self.r, self.theta**2)
        forever = (objective.before != 0) & math.isinf(self.T) | (objective.after != 0) & math.isinf(objective.end)
        key = "T" if math.isinf(self.T) else "lifetime"
        if forever[-1] and self.r <= 0:
            raise ValueError(f"with {key} = inf, earnings are worth an infinite amount unless r is above 0")
        if (rates[forever | (objective.lump > 0) & math.isinf(self.T)] <= 0).any():
            raise ValueError(
                f"with {key} = inf the value is infinite: beta = {self.beta:g} discounts too little for this market "
                f"and gamma; raise beta, or give a finite {key}"
            )
        if math.isinf(self.T) and (objective.lump[:-1] < 0).all() and rates[0] > 0:
            raise ValueError(
                "with T = inf and gamma below 0 there is no best plan: utility is negative, so putting off the stop "
                "always pays; give a finite T"
            )

    @property
    def market(self) -> Market:
        return _market(self)

    @property
    def drift(self) -> Drift:
        return _drift(self)

    @property
    def objective(self) -> Objective:
        return _objective(self)

    @property
    def theta(self) -> float:
        """The Sharpe ratio of the best portfolio."""
        return self.market.theta

    @property
    def preferences(self) -> Preferences:
        return self.objective.preferences

    @property
    def span(self) -> float:
        """The years over which a plan is shown and scored."""
        return self.T if math.isfinite(self.T) else YEARS_SHOWN

    @property
    def variant(self) -> str:
        return "moving_drift" if self.drift_moves else "constant_drift"

    @property
    def followed_states(self) -> int:
        return self.stock_count * self.drift_moves

    def input_count(self, network: NetworkSettings) -> int:
        """A moving drift adds an input for each stock, and four that sum them up."""
        return (4 if network.inputs == "similarity" else 2) + (self.stock_count + 4) * self.drift_moves

    def require_suitable(self, settings: Settings) -> None:
        wealth = settings.wealth_points()
        self.require_feasible(np.zeros_like(wealth), wealth)

    def describe(self) -> str:
        taste = f"gamma = {self.gamma:g} (a risk aversion of {1 - self.gamma:g})"
        parts = ["non-HARA utility" if self.utility == "non_hara" else taste]
        keys = ("T", "lifetime", "income", "pension") if self.objective.spends else ("K", "T")
        parts += [f"{key} = {getattr(self, key):,.10g}" for key in (*keys, "beta", "r")]
        parts += [f"{key} = {value:g}" for key in IN_WEALTH if (value := self.model_dump().get(key)) is not None]
        stocks = f"{self.stock_count} stocks"
        if self.stock_count == 1:
            stocks = f"one stock with mu = {self.per_stock('mu')[0]:.4g} and sigma = {self.per_stock('sigma')[0]:.4g}"
        drift = (
            "" if not self.drift_moves else "; the drift " + ("is learned" if self.mu_reversion is None else "moves")
        )
        return f"The problem is {self.kind} with {', '.join(parts)}, and {stocks}{drift}."

    def default_wealth(self) -> Array:
        """K times 1.1, 1.2, ..., 2.0, or 1 to 100 years of income."""
        return self.objective.default_wealth.copy()

    def floor_if_waiting(self, time: Array | float, wait: Array | float) -> Array:
        """The least wealth with which one can stop after exactly `wait` more years."""
        if self.leverage is not None:
            return np.zeros(np.broadcast(time, wait).shape)
        objective = self.objective
        lump, before, after = objective.lump[-1], objective.before[-1], objective.after[-1]
        if after:
            rest = objective.end - np.asarray(time) - wait if math.isfinite(objective.end) else math.inf
            unpaid = np.maximum(self.pension_start - np.asarray(time) - wait, 0.0)
            lump = lump + after * (annuity(self.r, rest) - annuity(self.r, unpaid))
        worth = lump * np.exp(-self.r * wait) if self.r and np.any(lump) else lump
        worth = worth + before * annuity(self.r, wait) if before else worth
        return np.zeros(np.broadcast(time, wait).shape) - worth

    def stopping_floor(self, time: Array | float) -> Array:
        """One can stop only with more than this."""
        return self.floor_if_waiting(time, 0.0)

    def floor(self, time: Array | float) -> Array:
        """Wealth must exceed this. Money alone is best served by waiting for as long as that pays, until T at most."""
        objective = self.objective
        waiting_pays = objective.before[-1] - objective.after[-1] > self.r * objective.lump[-1]
        until = self.T if waiting_pays else min(self.pension_start, self.T)
        return self.floor_if_waiting(time, np.maximum(until - np.asarray(time), 0.0))

    def require_a_dual(self) -> None:
        if key := self.solved_in_wealth:
            raise InputError(
                f"a network learns the dual, which cannot take {key}. The grid solves such a problem in about a "
                "second, with any number of stocks: use `fbr solve`, or fbr_core.solve"
            )

    def steady_spending(self, time: float, value: float) -> float | None:
        """The spending a year, for the rest of life, whose utility is this value. None if there is no such amount."""
        years = float(annuity(self.beta, self.objective.end - time))
        return self.preferences.inverse(value / years) if math.isfinite(years) else None

    def after_retiring(self) -> Self:
        """The problem of someone who has retired, and so has no income and no last date but the end of life."""
        if not self.objective.spends:
            raise InputError("retired applies to kind: retirement only; an investor who has stopped holds nothing")
        return self.model_copy(update={"T": self.lifetime, "income": 0.0})

    def valid_times(self, time: Array) -> Array:
        """The times, with rounding at 0 and T undone. Raises `InputError` at the first one outside [0, T]."""
        slack = ROUNDING * self.span
        if not time.size or (time.min() >= 0 and time.max() < self.T - slack):
            return time.copy()
        bad = ~((time >= -slack) & (time <= self.T + slack) & np.isfinite(time))
        if bad.any():
            last, later = self.lifetime == self.T, self.T < time[bad][0] < (self.lifetime or 0)
            raise InputError(
                f"time {time[bad][0]:.10g} is outside [0, {'lifetime' if last else 'T'}] = [0, {self.T:.10g}]"
                + ("; by then one has retired, so ask with --retired (in Python, retired=True)" if later else "")
            )
        return np.where(time > self.T - 1e-14 * self.span, self.T, np.maximum(time, 0.0))

    def require_feasible(self, time: Array, wealth: Array) -> None:
        """Raise `InputError` at the first wealth that is not above the floor."""
        if self.objective.spends and (time == self.objective.end).any():
            raise InputError(f"time {self.T:g} is the end of the lifetime, so there is nothing left to plan")
        floor = self.floor(time)
        # With a limit, one can live on one's pay alone, if there is any.
        paid = (self.leverage is not None) & (
            (self.income > 0) & (time < self.T) | (self.pension > 0) & (time >= self.pension_start)
        )
        bad = ~(((wealth > floor) | paid & (wealth == floor)) & np.isfinite(wealth))
        if bad.any():
            why = ", the most that future earnings can repay" if floor[bad][0] < 0 else ""
            if self.leverage is not None:
                why += ", since with leverage set, one cannot borrow against future pay"
            raise InputError(
                f"wealth {wealth[bad][0]:.10g} is infeasible at time {time[bad][0]:g}: "
                f"it must be finite and above {floor[bad][0]:.8g}{why}"
            )
