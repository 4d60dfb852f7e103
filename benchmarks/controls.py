"""Controls: the grid and the network against known answers, the bracket, and what the paper's dual is worth."""

import time
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

import fbr_core
from benchmarks.formulas import awkward_grids, formula_grids, networks
from benchmarks.timing import Row
from fbr_core.api import start_training
from fbr_core.recipes import resolve
from tests.awkward_controls import KINDS
from tests.controls import BY_GRID, against_the_dual, random_controlled, random_market, spoiled_models
from tests.formulas import KNOWN, known

BY_NETWORK = ("venture", "annuity", "factor_exit", "steer_10_stop", "factors_5", "factors_9", "steer_100")
FBR = {"loss.equal_terms": True, "loss.fbr_initial": 1, "loss.fbr_lateral": 1, "loss.fbr_slope": 1}


def control_grids() -> Iterator[Row]:
    return formula_grids(BY_GRID)


def awkward_controls() -> Iterator[Row]:
    return awkward_grids(100, KINDS)


def primal_and_dual() -> Iterator[Row]:
    markets = {
        "non-HARA utility": [fbr_core.Problem(utility="non_hara")],
        "20 random markets": map(random_market, range(20)),
    }
    for label, duals in markets.items():
        errors, differing = np.transpose([against_the_dual(one) for one in duals])
        yield label, f"worst error {errors.max():.1e}; {differing.sum():.0f} decisions differ"


def control_networks(names: Sequence[str] = BY_NETWORK, seeds: Sequence[int] = range(3)) -> Iterator[Row]:
    return networks(names, seeds)


def random_controls(indices: Sequence[int] = range(30)) -> Iterator[Row]:
    """Each is trained for 40 steps only."""
    missed = count = 0
    for index in indices:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            problem, right = random_controlled(index)
            model = fbr_core.train(problem, settings={"optimiser.steps": 40})
        models = {"trained": model} | spoiled_models(model)
        points = {name: fbr_core.check(one, state={}, paths=0).points[0] for name, one in models.items()}
        held = {name: one.value_low <= right <= one.value_high for name, one in points.items()}
        missed, count = missed + len(held) - sum(held.values()), count + len(held)
        widths = {name: (one.value_high - one.value_low) / abs(right) for name, one in points.items()}
        words = [f"{name} {widths[name]:.1e}{'' if held[name] else ' OUTSIDE'}" for name in held]
        yield str(index), f"error {abs(points['trained'].value / right - 1):.1e}; widths: {', '.join(words)}"
    yield "all", f"{missed} of {count} brackets miss the right value"


def _trained_for(seconds: float, problem: Any, recipe: str, changes: dict[str, Any], seed: int) -> Any:
    trainer = start_training(resolve(recipe, changes | {"optimiser.steps": 100_000}, problem), seed)
    trainer.step()
    end = time.process_time() + seconds
    while time.process_time() < end and not trainer.finished:
        trainer.step()
    return trainer.model()


def worth_of_the_dual(seconds: float = 12, seeds: Sequence[int] = range(3)) -> Iterator[Row]:
    """The mean relative error at the paper's ten points, as the median over the seeds."""
    points = KNOWN["paper_power"]["points"][1:]
    cushion, right = np.array([(one["state"]["C"], one["value"]) for one in points]).T
    forms = {
        "with a control": (known("paper_power"), {"C": cushion}),
        "dual": (fbr_core.Problem(), np.linspace(1.1, 2, 10)),
    }
    methods: dict[str, tuple[str, dict[str, Any]]] = {"DGM": ("quick", {}), "FBR-DGM": ("quick", FBR)}
    for form, (problem, where) in forms.items():
        for method, (recipe, changes) in methods.items():
            models = [_trained_for(seconds, problem, recipe, changes, seed) for seed in seeds]
            errors = [np.abs(one.evaluate(0, where).value / right - 1).mean() for one in models]
            yield f"{method}, {form}", f"{np.median(errors):.1e} ({min(errors):.1e} to {max(errors):.1e})"
