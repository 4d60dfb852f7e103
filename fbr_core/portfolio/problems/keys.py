"""The keys of investment and retirement, and which of them go together."""

import math
from collections import Counter
from collections.abc import Collection
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import (
    SerializationInfo,
    SerializerFunctionWrapHandler,
    field_validator,
    model_serializer,
    model_validator,
)

from fbr_core.basics.arrays import Array
from fbr_core.basics.correlation import number_or_matrix
from fbr_core.basics.problem import Problem
from fbr_core.basics.schema import described, factor_caution, finite_number, is_list, read_by, rows_of
from fbr_core.portfolio.problems.labels import aligned

MAX_STOCKS = 500
MAX_YEARS = 1000
# With either of these keys, the problem is solved in wealth and not in the dual.
IN_WEALTH = ("leverage", "pension_start")
ONLY_FOR = {"investment": ("K",), "retirement": ("income", "pension", "disutility", "leisure", "lifetime", *IN_WEALTH)}
MAX_MOVING_STOCKS = 100
LEAST_HISTORY = 0.25
DRIFT_MODELS = (("mu_history",), ("mu_uncertainty",), ("mu_reversion", "mu_long_run", "mu_response"))
_PER_STOCK = ("mu", "sigma", "stocks", "correlation", *DRIFT_MODELS[1], *DRIFT_MODELS[2])
# What describes the stocks. A market file replaces all of these, and `r` and `short_selling` if it has them.
MARKET_KEYS = (*_PER_STOCK, *DRIFT_MODELS[0])
# Yearly rates from these sizes on were more likely meant as per cent.
_PER_CENT_FROM = {"mu": 1.0, "sigma": 2.0, "r": 0.5, "beta": 1.0, "mu_long_run": 1.0, "mu_uncertainty": 1.0}


def _list(value: Collection[object]) -> list[Any]:
    items = rows_of(value)
    if not 1 <= len(items) <= MAX_STOCKS:
        raise ValueError(f"needs from 1 to {MAX_STOCKS} stocks, got {len(items)}")
    return items


def _per_stock(value: object) -> float | tuple[float, ...]:
    return tuple(map(finite_number, _list(value))) if is_list(value) else finite_number(value)


def _names(value: object) -> tuple[str, ...] | None:
    if value is None:
        return None
    names = tuple(str(name).strip() for name in (_list(value) if is_list(value) else [value]))
    if not all(name and name.isprintable() and len(name) <= 100 for name in names):
        raise ValueError("each name needs 1 to 100 printable characters")
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"{twice[0]!r} is listed twice")
    return names


PerStock = Annotated[float | tuple[float, ...], read_by(_per_stock, float | list[float])]
OptionalPerStock = PerStock | None
Names = Annotated[tuple[str, ...] | None, read_by(_names, str | list[str])]
Correlation = Annotated[
    float | tuple[tuple[float, ...], ...],
    read_by(lambda value: number_or_matrix(value, "stock", MAX_STOCKS), float | list[list[float]]),
]


class ProblemKeys(Problem):
    not_modelled: ClassVar[dict[str, str]] = {
        "borrow|margin|debt": "a limit on borrowing is set by leverage, for kind: retirement; at 1, one never borrows",
        "tax": "taxes are not modelled; give income, pension and returns after tax",
        "bequest|inherit|legacy|heir": "bequests are not modelled; a retiree spends everything by the end of lifetime",
        "inflation": "inflation is not modelled; give money in today's prices, and r and mu net of inflation",
        "aversion|^c?rra$": "risk aversion is set by gamma, and is 1 - gamma; for a risk aversion of 3 write gamma: -2",
        "fee|cost|commission": "trading costs and fees are not modelled; a yearly fee can be taken off mu",
        "mortality|death|surviv": "an uncertain lifetime is not modelled; plan until a late date with lifetime",
        "^(initial_|start_)?(wealth|savings)$": "wealth is no part of a problem; ask about it with --wealth",
        "(^|_)age$": "ages are not used; T, lifetime and pension_start are in years from now",
    }

    utility: Literal["power", "non_hara"] = described(
        "power", "`power`, or the paper's `non_hara`, whose risk aversion changes with wealth and which ignores gamma"
    )
    mu: PerStock = described(0.1, "The drift (expected return): a number, or a list with one for each stock")
    r: float = described(0.05, "The interest rate, of either sign")
    sigma: PerStock = described(0.3, "The volatility: a number, or a list with one for each stock")
    beta: float = described(0.1, "The discount rate of utility", ge=0)
    K: float = described(1.0, "Investment: only wealth above K counts", ge=0, le=1e15)
    T: float = described(1.0, "The last date for stopping, in years from now, or `inf`", allow_inf_nan=True)
    gamma: float = described(
        0.5, "U(x) = x^gamma / gamma for gamma below 1, and log x at 0. Risk aversion is 1 - gamma."
    )
    kind: Literal["investment", "retirement"] = described("investment", "`investment` or `retirement`")
    correlation: Correlation = described(0.0, "One number for every pair of stocks, or a matrix")
    stocks: Names = described(None, "The stocks' names, for tables and plots")
    short_selling: bool = described(True, "`false` keeps every holding at 0 or more, and needs a constant drift")
    income: float = described(1.0, "Retirement: money a year before retiring", ge=0, le=1e15)
    pension: float = described(0.0, "Retirement: money a year after retiring", ge=0, le=1e15)
    disutility: float = described(0.0, "Retirement: the cost of work, in utility a year")
    leisure: float = described(1.0, "Retirement: the factor on consumption's worth after retiring", ge=1e-3, le=1e3)
    lifetime: float | None = described(
        None, "Retirement: the years to plan for, at least T, or `inf`", allow_inf_nan=True
    )
    mu_history: float | None = described(
        None, "The drift is unknown, and `mu` was estimated from so many years of returns", ge=LEAST_HISTORY
    )
    mu_uncertainty: OptionalPerStock = described(
        None, "The drift is unknown, with this standard deviation for each stock"
    )
    mu_reversion: OptionalPerStock = described(None, "The drift is seen, and reverts at this speed")
    mu_long_run: OptionalPerStock = described(None, "The level to which the drift reverts; by default `mu`")
    mu_response: OptionalPerStock = described(None, "How far the drift moves with its stock's surprise; by default 0")
    leverage: float | None = described(
        None, "Retirement: holdings sum to at most so many times wealth, which never falls below 0", ge=0, le=1000
    )
    pension_start: float = described(0.0, "Retirement: no pension is paid before this date", ge=0, le=MAX_YEARS)

    @model_validator(mode="before")
    @classmethod
    def _matched_by_label(cls, values: object) -> object:
        return aligned(values, [key for key in _PER_STOCK if key != "stocks"]) if isinstance(values, dict) else values

    @field_validator("mu_uncertainty", "mu_reversion")
    @classmethod
    def _not_negative(cls, value: OptionalPerStock) -> OptionalPerStock:
        if value is not None and not 0 <= np.min(value) <= np.max(value) <= 50:
            raise ValueError(f"should be from 0 to 50, got {np.min(value) if np.min(value) < 0 else np.max(value):g}")
        return value

    @field_validator("gamma")
    @classmethod
    def _concave(cls, gamma: float) -> float:
        if gamma >= 1:
            raise ValueError(
                f"should be less than 1, got {gamma:g}. Risk aversion is 1 - gamma, so for a risk aversion of "
                f"{gamma:g} write gamma: {1 - gamma:g}"
            )
        return gamma

    @field_validator("sigma")
    @classmethod
    def _risky(cls, sigma: PerStock) -> PerStock:
        if np.min(sigma) <= 0:
            raise ValueError(f"should be greater than 0, got {np.min(sigma):g}")
        return sigma

    @field_validator("K", "income", "pension")
    @classmethod
    def _money(cls, amount: float) -> float:
        if 0 < amount < 1e-15:
            raise ValueError(f"should be 0 or at least 1e-15, got {amount:g}")
        return amount

    @field_validator("T", "lifetime")
    @classmethod
    def _years(cls, years: float | None) -> float | None:
        if years is not None and not (1e-6 <= years <= MAX_YEARS or years == math.inf):
            raise ValueError(f"should be from 1e-6 to {MAX_YEARS} years from now, or inf, got {years:g}")
        return years

    @model_validator(mode="after")
    def _belong_together(self) -> Self:
        for kind, keys in ONLY_FOR.items():
            if kind != self.kind and (foreign := [key for key in keys if key in self.model_fields_set]):
                raise ValueError(f"{foreign[0]} applies to kind: {kind} only, and this problem's kind is {self.kind}")
        if self.kind == "retirement" and self.lifetime is None:
            raise ValueError("lifetime is required for retirement: the years from now to plan for, at least T, or inf")
        if self.lifetime is not None and self.lifetime < self.T:
            raise ValueError(f"lifetime = {self.lifetime:g} ends before the last working date, T = {self.T:g}")
        used = [given for model in DRIFT_MODELS if (given := [key for key in model if getattr(self, key) is not None])]
        if len(used) > 1:
            raise ValueError(f"{used[0][0]} and {used[1][0]} belong to two models of the drift; keep one")
        if used and used[0][0] in DRIFT_MODELS[2][1:]:
            raise ValueError(f"{used[0][0]} needs mu_reversion, the speed at which the drift reverts; it may be 0")
        if len(set(self._lengths().values())) > 1:
            found = ", ".join(f"{key} has {length}" for key, length in self._lengths().items())
            raise ValueError(f"each list needs one entry for each stock, but {found}")
        return self

    @model_serializer(mode="wrap")
    def _those_that_apply(self, dump: SerializerFunctionWrapHandler, info: SerializationInfo) -> dict[str, Any]:
        """So that a dump builds the same problem again. JSON has no infinity, so there it is the word."""
        foreign = {key for kind, keys in ONLY_FOR.items() if kind != self.kind for key in keys}
        # Stored models and studies may lack this key. It is left out at its default, so that they compare equal.
        foreign |= set() if self.pension_start else {"pension_start"}
        values = {
            key: value for key, value in dump(self).items() if key not in foreign and getattr(self, key) is not None
        }
        return values | {key: "inf" for key in values if info.mode == "json" and getattr(self, key) == math.inf}

    def _kept(self, kind_changes: bool) -> dict[str, Any]:
        """A key of the old kind that nobody changed must not be taken for one that the user set."""
        own = {key: ProblemKeys.model_fields[key].default for key in ONLY_FOR[self.kind] * kind_changes}
        return {key: value for key, value in self.model_dump().items() if key not in own or value != own[key]}

    def _lengths(self) -> dict[str, int]:
        return {key: len(value) for key in _PER_STOCK if isinstance(value := getattr(self, key), tuple)}

    @property
    def stock_count(self) -> int:
        return max(self._lengths().values(), default=1)

    @property
    def drift_moves(self) -> bool:
        if self.mu_reversion is None:
            return self.mu_history is not None or bool(np.any(self.mu_uncertainty))
        pulled = self.mu_long_run is not None and self.per_stock("mu_reversion") * (
            self.per_stock("mu_long_run") - self.per_stock("mu")
        )
        return bool(np.any(self.mu_response) or np.any(pulled))

    @property
    def solved_in_wealth(self) -> str | None:
        """The key for which the dual does not serve, if there is one."""
        return (
            "leverage"
            if self.leverage is not None
            else "pension_start"
            if self.pension_start and self.pension
            else None
        )

    def cautions(self) -> list[str]:
        given = {key: np.ravel(value) for key in _PER_CENT_FROM if (value := getattr(self, key)) is not None}
        largest = {key: values[np.abs(values).argmax()] for key, values in given.items()}
        large = {key: value for key, value in largest.items() if abs(value) >= _PER_CENT_FROM[key]}
        factor = [factor_caution("beta", self.beta)] if 0.8 <= self.beta < 1 else []
        if not large:
            return factor
        (key, value), *_ = large.items()
        read = " and ".join(f"{name} = {one:g} means {100 * one:,.6g} %" for name, one in large.items())
        return [
            f"rates are fractions, so {read} a year. If you meant per cent, write {key}: {value:g}% or {value / 100:g}",
            *factor,
        ]

    def per_stock(self, key: str) -> Array:
        return np.broadcast_to(np.asarray(getattr(self, key), dtype=float), self.stock_count)
