"""The functions that `fbr_core` exports. Torch is imported only by those that need it."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from fbr_core.problem import Problem
from fbr_core.recipes import resolve
from fbr_core.solution import Solution

if TYPE_CHECKING:
    from fbr_core.checks.trust import CheckResult
    from fbr_core.neural.model import Model


def solve(problem: Problem | None = None, method: str = "fd", *, settings: Mapping[str, Any] | None = None) -> Solution:
    """Solve without a network, by `fd`, `btm`, `gca` or the closed-form `baseline`. `settings` has dotted keys."""
    from fbr_core.reference.methods import reference_solution

    return reference_solution(method, resolve("quick", settings, problem))


def train(
    problem: Problem | None = None,
    recipe: str = "accurate",
    *,
    seed: int = 0,
    wealth: ArrayLike | None = None,
    settings: Mapping[str, Any] | None = None,
    device: str = "cpu",
) -> "Model":
    """Train a network that covers the range of `wealth`. Raises `SolverError` if training diverges."""
    from fbr_core.neural.training import Trainer

    changes = {**(settings or {}), **({} if wealth is None else {"wealth": np.ravel(wealth).tolist()})}
    trainer = Trainer(resolve(recipe, changes, problem), seed, device)
    while not trainer.finished:
        trainer.step()
    trainer.losses()
    return trainer.model()


def load(path: str | Path) -> "Model":
    """Open a model file. Raises `InputError`, naming the file, if it is missing, damaged or from a newer release."""
    from fbr_core.neural.model_file import load_model

    return load_model(path)


def check(model: "Model", *, paths: int = 2000) -> "CheckResult":
    """How far a model can be trusted, with no reference. `paths` is per wealth point; 0 skips the simulations."""
    from fbr_core.checks.trust import check_model

    return check_model(model, paths)
