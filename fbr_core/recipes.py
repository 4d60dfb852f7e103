"""Recipes: named instances of the settings tree."""

from collections.abc import Mapping
from typing import Any

from fbr_core.problem import Problem
from fbr_core.schema import unknown_name
from fbr_core.settings import Settings

RECIPES: dict[str, dict[str, Any]] = {
    "quick": {},
    # Implementation 1 of the paper, as printed.
    "paper": {
        "domain.rule": "fixed",
        "domain.lateral": "payoff",
        "network.inputs": "raw",
        "network.width": 128,
        "network.depth": 8,
        "network.precision": "float32",
        "loss.fbr_initial": 1.0,
        "loss.fbr_lateral": 1.0,
        "loss.fbr_slope": 1.0,
        "loss.balance": False,
        "sampling.interior": 5096,
        "sampling.initial": 2048,
        "sampling.lateral": 1024,
        "sampling.sobol": False,
        "sampling.resample_every": 1,
        "optimiser.method": "adam",
        "optimiser.steps": 20_000,
        "scoring.transform": "grid",
    },
    "accurate": {
        "domain.rule": "auto",
        "network.form": "contact",
        "network.inputs": "similarity",
        "network.activation": "tanh",
        "loss.scale": "value",
        "sampling.interior": 3000,
        "sampling.distribution": "layer",
        "sampling.resample_every": 25,
        "sampling.refine": 0.3,
        "optimiser.steps": 400,
        "optimiser.tolerance": 1e-6,
    },
}


def resolve(recipe: str, changes: Mapping[str, Any] | None = None, problem: Problem | None = None) -> Settings:
    """A recipe applied to a problem, with dotted keys changed on top."""
    if recipe not in RECIPES:
        raise unknown_name("recipe", recipe, RECIPES)
    return Settings(problem=problem or Problem()).replace({**RECIPES[recipe], **(changes or {})})
