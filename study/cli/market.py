"""`fbr market`."""

import json
import textwrap
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import numpy as np
import typer

from fbr_core.basics.errors import InputError
from fbr_core.basics.files import write_atomically
from fbr_core.basics.problem import Problem
from fbr_core.basics.schema import brief, unknown_name
from fbr_core.basics.text import naming
from fbr_core.portfolio.problems.estimation import MarketEstimate, estimate_market
from fbr_core.portfolio.problems.keys import LEAST_HISTORY, MAX_MOVING_STOCKS, ProblemKeys
from fbr_core.portfolio.problems.market import Market
from study.cli.options import writable
from study.cli.terminal import print_paragraph, print_table, say

if TYPE_CHECKING:
    from search_spaces.prices.table import PriceTable

MOST_WARNINGS = 20


def _numbers(values: Iterable[float]) -> str:
    return "[" + ", ".join(np.format_float_positional(x, 10, fractional=False, trim="0") for x in values) + "]"


def _problem_file(names: list[str], found: MarketEstimate, about: str, learn: bool) -> str:
    lines = [
        *textwrap.wrap(
            f"{about} Rates are fractions a year. Join it to a problem with --market, or add r, kind and other keys"
            " below.",
            110,
            initial_indent="# ",
            subsequent_indent="# ",
        ),
        f"stocks: {json.dumps(names, ensure_ascii=False)}",
        f"mu: {_numbers(found.mu)}",
        f"sigma: {_numbers(found.sigma)}",
        *[f"mu_history: {found.years:.10g}  # the drifts are estimates from so many years, and go on being learned"]
        * learn,
        "correlation:",
        *(f"  - {_numbers(row)}" for row in found.correlation),
    ]
    return "\n".join(lines) + "\n"


def _noise(found: MarketEstimate, learn: bool) -> str:
    keys = ProblemKeys.model_validate({"mu": found.mu, "sigma": found.sigma, "correlation": found.correlation})
    theta = abs(Market(keys).theta)
    text = f"With r = {keys.r:g}, the best mix of these stocks had a Sharpe ratio (excess return over volatility) of "
    text += f"{theta:.2f}. Noise alone raises that, the more so with many stocks and few dates: "
    if (square := found.true_square(theta)) <= 0 or found.chance_by_noise(theta) > 0.05:
        text += "it often gives this much, so all of it may be noise, and the true ratio about 0."
    else:
        text += (
            f"about {1 - square / theta**2:.0%} of its square may be noise, and the true ratio nearer"
            f" {square**0.5:.2f}."
        )
    if learn:
        return text + " The plan will allow for the drifts being uncertain, but still takes these as its best guess."
    return text + " A plan that takes these drifts as known tends to hold too much; --learn treats them as estimates."


def _columns_used(table: "PriceTable") -> str:
    """Which of a download's columns the prices are from."""
    fields = {column.field for column in table.columns} & {"adjusted", "close"}
    titles = list(dict.fromkeys(column.text for column in table.columns if column.field in (*fields, "price")))
    if not titles or (not fields and set(titles) <= set(table.names)):
        return ""
    kind = "adjusted close" if fields == {"adjusted"} else "close" if len(fields) < 2 else "adjusted close or the close"
    caveat = " A close that is not adjusted leaves out dividends, which lowers mu." if fields != {"adjusted"} else ""
    return f" The prices are the {kind}, from {brief(', '.join(map(repr, titles)))}.{caveat}"


def _require_learnable(found: MarketEstimate) -> None:
    if len(found.mu) > MAX_MOVING_STOCKS:
        raise InputError(
            f"--learn works for up to {MAX_MOVING_STOCKS} stocks, and there are {len(found.mu)}; "
            "keep fewer, or leave out --learn"
        )
    if found.years < LEAST_HISTORY:
        raise InputError(
            f"--learn needs at least {LEAST_HISTORY} years of prices, and these cover {found.years:.3g}; "
            "give a longer history"
        )


def _warn_unless_solvable_alone(found: MarketEstimate, learn: bool) -> None:
    try:
        Problem(
            mu=found.mu, sigma=found.sigma, correlation=found.correlation, mu_history=found.years if learn else None
        )
    except InputError as error:
        say(f"warning: this market needs other keys than the default gamma = 0.5 and T = 1, with which {error}")


def market(
    prices: Annotated[list[Path], typer.Argument(metavar="PRICES...", help="CSV or .xlsx files of dates and prices.")],
    output: Annotated[Path, typer.Option(metavar="FILE", help="Where to write the market file.")],
    dates: Annotated[
        str | None, typer.Option(metavar="ORDER", help="dmy, mdy or ymd, where dates are ambiguous.")
    ] = None,
    learn: Annotated[bool, typer.Option("--learn", help="Treat the drifts as estimates: write mu_history.")] = False,
) -> None:
    """MarketEstimate a market from prices, and write it as a file for --market or --problem."""
    from search_spaces.prices.dates import ORDERS
    from search_spaces.prices.faults import suspicions
    from search_spaces.prices.table import read_price_table

    if dates is not None and dates not in ORDERS:
        raise unknown_name("order of dates", dates, ORDERS)
    output = writable(output, "the market file")
    for path in (one for one in prices if output.exists() and one.exists() and output.samefile(one)):
        raise InputError(f"--output would write over the prices in {path}; name another file")
    table = read_price_table(prices, dates)
    names, days = table.names, int(np.ptp(table.days).astype(int)) if len(table.days) else 0
    with naming(brief(", ".join(map(str, prices)), 200)):
        found = estimate_market(names, table.prices, days)
        if learn:
            _require_learnable(found)
    suspect = list(suspicions(names, table.days, table.prices))
    for warning in suspect[:MOST_WARNINGS]:
        say(f"warning: {warning}")
    if len(suspect) > MOST_WARNINGS:
        say(f"warning: there are {len(suspect)} such warnings in all")
    _warn_unless_solvable_alone(found, learn)
    about = f"{len(table.days):,} dates from {table.days[0]} to {table.days[-1]} cover {found.years:.1f} years."
    about += _columns_used(table)
    write_atomically(output, _problem_file(names, found, about, learn))
    rows = zip(names, found.mu, found.sigma, found.sigma / np.sqrt(found.years), strict=True)
    print_table(
        ["stock", "drift mu", "give or take", "volatility sigma"],
        [[name, f"{mu:.1%}", f"{error:.1%}", f"{sigma:.1%}"] for name, mu, sigma, error in rows],
    )
    print_paragraph(f"Wrote {output}. {about} {_noise(found, learn)}")
