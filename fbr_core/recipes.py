"""Recipes: named instances of the settings tree."""

from collections.abc import Mapping
from typing import Any

from fbr_core.basics.errors import InputError
from fbr_core.basics.problem import Problem
from fbr_core.basics.schema import is_null, unknown_name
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

# What a recipe changes when the drift moves. No tree can score such a problem.
WITH_MOVING_DRIFT: dict[str, dict[str, Any]] = {
    "quick": {"scoring.reference": "fd"},
    "paper": {"scoring.reference": "fd"},
    "accurate": {
        "scoring.reference": "fd",
        "network.width": 20,
        "loss.robust": True,
        "sampling.resample_every": 15,
        "sampling.refine": 0.75,
        "sampling.candidates": 6,
        "optimiser.steps": 450,
        "optimiser.least_damping": 0.01,
        "optimiser.tolerance": 0.0,
        "optimiser.bracket": 1e-5,
        "checks.bracket_paths": 4096,
    },
}


def _accurate_with(changes: dict[str, Any]) -> dict[str, dict[str, Any]]:
    return WITH_MOVING_DRIFT | {"accurate": WITH_MOVING_DRIFT["accurate"] | changes}


# A problem in formulas is trained as one with a moving drift is. Beyond two states, a network fits its points better
# than the space between them, so it gets more; and with many kinks it gets more still, and fresh ones more often.
_MORE_POINTS = {"sampling.interior": 6000, "optimiser.steps": 330, "checks.bracket_paths": 16_384}
_MANY_KINKS = {"sampling.interior": 8000, "sampling.resample_every": 8, "sampling.candidates": 3, "network.width": 24}
# On fixed dates a round fits one date, and `optimiser.steps` is for each date.
_DATES = {
    "network.width": 20,
    "network.precision": "float32",
    "loss.robust": False,
    "sampling.interior": 6000,
    "sampling.resample_every": 5,
    "sampling.refine": 0.0,
    "optimiser.steps": 15,
    "optimiser.bracket": 1.5e-4,
}
# A round freezes the controls, so rounds are short.
_CONTROLS = {
    "sampling.resample_every": 5,
    "sampling.candidates": 2,
    "sampling.refine": 0.5,
    "checks.bracket_paths": 2048,
}


def _controlled(changes: dict[str, Any]) -> dict[str, dict[str, Any]]:
    recipes = _accurate_with(_CONTROLS | changes)
    return recipes | {"quick": recipes["quick"] | {"sampling.resample_every": 5}}


BY_VARIANT = {
    "controls": _controlled({"optimiser.steps": 250}),
    "many_controlled": _controlled({"sampling.interior": 4000, "optimiser.steps": 120}),
    "very_many_controlled": _controlled({"sampling.refine": 0.0, "optimiser.steps": 40, "checks.bracket_paths": 512}),
    "dates": _accurate_with(_DATES),
    "moving_drift": WITH_MOVING_DRIFT,
    "formulas": WITH_MOVING_DRIFT,
    "many_states": _accurate_with(_MORE_POINTS),
    "very_many_states": _accurate_with(_MORE_POINTS | {"optimiser.steps": 180, "checks.bracket_paths": 4096}),
    "many_kinks": _accurate_with(_MORE_POINTS | _MANY_KINKS),
}


def as_changes(changes: Mapping[str, Any] | None) -> dict[str, Any]:
    if changes is not None and not hasattr(changes, "keys"):
        raise InputError(f"settings must map dotted keys to values, as in {{'network.width': 24}}; got {changes!r:.60}")
    return {} if changes is None else dict(changes)


def resolve(recipe: str, changes: Mapping[str, Any] | None = None, problem: Problem | None = None) -> Settings:
    """A recipe applied to a problem, with dotted keys changed on top."""
    if not isinstance(recipe, str) or recipe not in RECIPES:
        raise unknown_name("recipe", recipe, RECIPES)
    start, changes = Settings(problem={} if problem is None else problem), as_changes(changes)
    start = start.replace({key: changes.pop(key) for key in list(changes) if str(key).startswith("problem.")})
    values = RECIPES[recipe] | BY_VARIANT.get(start.problem.variant, {}).get(recipe, {})
    if (networks := start.problem.network_count) > 1 and "optimiser.steps" in values:
        values["optimiser.steps"] *= networks + 1
    return start.replace(values | {key: one for key, one in changes.items() if not (is_null(one) and key in values)})
