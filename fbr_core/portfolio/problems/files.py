"""Problem files, and the market files that can be joined to them."""

import warnings
from pathlib import Path
from typing import Any

from fbr_core.basics.errors import InputError
from fbr_core.basics.schema import is_null
from fbr_core.basics.yaml_input import read_mapping
from fbr_core.portfolio.problems.keys import MARKET_KEYS, ProblemKeys
from fbr_core.scoring.published import without_published


def describe_files(problem: str | Path | None, market: str | Path | None) -> str:
    return " with ".join(str(path) for path in (problem, market) if path is not None)


def _market_keys(path: str | Path) -> dict[str, Any]:
    values = read_mapping(path)
    for key in values.keys() - ProblemKeys.model_fields.keys():
        raise InputError(f"{path}: {ProblemKeys.unknown_key(key)}")
    if not {"mu", "sigma"} <= values.keys():
        raise InputError(f"{path}: a market file needs mu and sigma; `fbr market` writes one from prices")
    if others := [key for key in values if key not in (*MARKET_KEYS, "r", "short_selling")]:
        warnings.warn(f"only the market is taken from {path}, and not its {', '.join(others)}", stacklevel=4)
    return {key: value for key, value in values.items() if key not in others}


def read_problem_keys(problem: str | Path | None, market: str | Path | None) -> dict[str, Any]:
    """The keys of the problem file, with every key that describes its stocks replaced by the market file's."""
    values = {} if problem is None else without_published(read_mapping(problem))
    if market is not None:
        values = {key: value for key, value in values.items() if key not in MARKET_KEYS} | _market_keys(market)
    return {key: value for key, value in values.items() if not is_null(value)}
