"""The market files that can be joined to a problem."""

import warnings
from pathlib import Path
from typing import Any

from fbr_core.basics.errors import InputError
from fbr_core.basics.yaml_input import read_mapping
from fbr_core.portfolio.problems.keys import MARKET_KEYS, ProblemKeys


def market_keys(path: str | Path) -> dict[str, Any]:
    values = read_mapping(path)
    for key in values.keys() - ProblemKeys.model_fields.keys():
        raise InputError(f"{path}: {ProblemKeys.unknown_key(key)}")
    if not {"mu", "sigma"} <= values.keys():
        raise InputError(f"{path}: a market file needs mu and sigma; `fbr market` writes one from prices")
    if others := [key for key in values if key not in (*MARKET_KEYS, "r", "short_selling")]:
        warnings.warn(f"only the market is taken from {path}, and not its {', '.join(others)}", stacklevel=4)
    return {key: value for key, value in values.items() if key not in others}
