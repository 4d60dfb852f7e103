"""`fbr market`."""

import json
import textwrap
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import numpy as np
import typer

from fbr_core.errors import InputError
from fbr_core.files import write_atomically
from fbr_core.problems.estimation import Estimate, estimate_market
from fbr_core.problems.keys import ProblemKeys
from fbr_core.problems.market import Market
from fbr_core.schema import unknown_name
from study.cli.options import writable
from study.cli.terminal import print_paragraph, print_table, say

if TYPE_CHECKING:
    import pandas as pd

# A price that changes by this factor between two rows is more often a split or a slip than a market's move.
SUSPECT_FACTOR = 3.0


def _complete_rows(table: "pd.DataFrame") -> "pd.DataFrame":
    """The dates on which every stock has a price. Filling a gap would invent a return of 0."""
    table = table.dropna(how="all")
    whole, gaps = table.dropna(), table.isna().sum()
    if len(whole) < len(table):
        say(
            f"warning: {len(table) - len(whole):,} of {len(table):,} dates lack a price for some stock, most often for "
            f"{gaps.idxmax()}, and are left out"
        )
    moves = np.abs(np.log(whole).diff())
    if (largest := moves.max().max()) > np.log(SUSPECT_FACTOR):
        name = moves.max().idxmax()
        say(
            f"warning: {name} moves by a factor of {np.exp(largest):.3g} on {moves[name].idxmax():%Y-%m-%d}; "
            "are the prices adjusted for splits?"
        )
    return whole


def _numbers(values: Iterable[float]) -> str:
    return "[" + ", ".join(np.format_float_positional(x, 10, fractional=False, trim="0") for x in values) + "]"


def _problem_file(names: list[str], found: Estimate, about: str, learn: bool) -> str:
    lines = [
        *textwrap.wrap(
            f"{about} Rates are fractions a year. Add r, kind and other keys below.",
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


def _noise(found: Estimate, learn: bool) -> str:
    keys = ProblemKeys(mu=found.mu, sigma=found.sigma, correlation=found.correlation)
    theta, noise = abs(Market(keys).theta), len(found.mu) / found.years
    text = f"With r = {keys.r:g}, the best mix of these stocks had a Sharpe ratio of {theta:.2f}. "
    text += f"Noise alone adds about {noise:.2g} (stocks over years) to its square, {theta**2:.2g}, so "
    if noise >= theta**2:
        text += "all of it may be noise."
    else:
        share, rest = 100 * noise / theta**2, np.sqrt(theta**2 - noise)
        text += f"about {share:.0f} % of that square may be noise, and the true ratio nearer {rest:.2f}."
    if learn:
        return text + " The plan will allow for the drifts being uncertain, but still takes these as its best guess."
    return text + " A plan that takes these drifts as known tends to hold too much; --learn treats them as estimates."


def market(
    prices: Annotated[Path, typer.Argument(metavar="PRICES", help="A CSV file: dates, and a column for each stock.")],
    output: Annotated[Path, typer.Option(metavar="FILE", help="Where to write the problem file.")],
    dates: Annotated[
        str | None, typer.Option(metavar="ORDER", help="dmy, mdy or ymd, where dates are ambiguous.")
    ] = None,
    learn: Annotated[bool, typer.Option("--learn", help="Treat the drifts as estimates: write mu_history.")] = False,
) -> None:
    """Estimate a market from prices, and write it as a problem file."""
    from search_spaces.prices.dates import ORDERS
    from search_spaces.prices.table import read_price_table

    if dates is not None and dates not in ORDERS:
        raise unknown_name("order of dates", dates, ORDERS)
    output = writable(output, "the problem file")
    if output.exists() and prices.exists() and output.samefile(prices):
        raise InputError(f"--output would write over the prices in {prices}; name another file")
    table = _complete_rows(read_price_table(prices, dates))
    names, days = list(table), (table.index[-1] - table.index[0]).days if len(table) else 0
    found = estimate_market(names, table.to_numpy(), days)
    ProblemKeys(stocks=names, mu_history=found.years if learn else None)  # Raises for what a problem file cannot hold.
    first, last = table.index[[0, -1]].date
    about = f"{len(table):,} dates from {first} to {last} cover {found.years:.1f} years."
    write_atomically(output, _problem_file(names, found, about, learn))
    rows = zip(names, found.mu, found.sigma, found.sigma / np.sqrt(found.years), strict=True)
    print_table(
        ["stock", "drift mu", "give or take", "volatility sigma"],
        [[name, f"{mu:.1%}", f"{error:.1%}", f"{sigma:.1%}"] for name, mu, sigma, error in rows],
    )
    print_paragraph(f"Wrote {output}. {about} {_noise(found, learn)}")
