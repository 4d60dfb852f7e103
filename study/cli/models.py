"""`fbr solve`, `fbr train` and `fbr check`."""

import json
import math
import os
import time as clock
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import fbr_core
from fbr_core.errors import InputError
from fbr_core.settings import Settings
from search_spaces.loader import load_problem
from study.cli.options import JsonOption, ProblemOption, SetOption, read_assignments, read_settings
from study.cli.terminal import duration, print_table, progress, say
from study.execution.environment import usable_cores, use_threads

if TYPE_CHECKING:
    from fbr_core.checks.trust import CheckResult, SimulatedValue

# Below this many parameters, more threads only wait for each other.
THREADED_PARAMETERS = 5000

_STOPPED_BY = {
    "tolerance": "the residual met the tolerance",
    "budget": "the budget of steps ran out",
    "closed_form": "no free boundary is near this wealth range, so the closed form is exact",
}


def _settings_for_model(own: Settings, problem: Path | None, changes: dict[str, Any]) -> Settings:
    """The default wealth points if the model covers them, or else its own. Its problem may be restated, not changed."""
    usual, covered = own.problem.default_wealth(), own.wealth_points()
    chosen: dict[str, Any] = {"scoring.transform": "root"}
    if covered.min() <= usual.min() * (1 + 1e-12) and covered.max() >= usual.max() * (1 - 1e-12):
        chosen["wealth"] = []
    if problem:
        chosen |= {f"problem.{key}": value for key, value in load_problem(problem)}
    settings, stored = own.replace(chosen | changes), own.flat()
    for key, value in settings.flat().items():
        if key not in ("wealth", "scoring.transform") and value != stored[key]:
            raise InputError(f"this model was trained with {key} = {stored[key]}, not {value}; train another")
    return settings


def solve(
    method: Annotated[str | None, typer.Option(help="fd (the default), btm, gca or baseline.")] = None,
    model: Annotated[Path | None, typer.Option(metavar="FILE", help="Answer from a trained model.")] = None,
    problem: ProblemOption = None,
    assignments: SetOption = None,
    time: Annotated[float, typer.Option(help="A time from 0 to T.")] = 0.0,
    wealth: Annotated[list[float] | None, typer.Option(help="May be repeated. Default: K times 1.1, ..., 2.0.")] = None,
    as_json: JsonOption = False,
) -> None:
    """Value, holding and stop call at a time and some wealth levels."""
    changes = read_assignments(assignments)
    solution: fbr_core.Solution
    if model is None:
        from fbr_core.reference.methods import reference_solution

        method, settings = (method or "fd").lower(), read_settings("quick", problem, changes, wealth)
        solution = reference_solution(method, settings)
    else:
        if method:
            raise InputError("give --method or --model, not both")
        method, solution = "model", (loaded := fbr_core.load(model))
        settings = _settings_for_model(loaded.settings, problem, changes)
    points = solution.evaluate(time, wealth or settings.wealth_points(), settings.scoring.transform)
    columns = {name: column.tolist() for name, column in vars(points).items()}
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    boundaries = solution.boundaries(time).tolist()
    if as_json:
        answer = {"points": rows, "boundaries": boundaries, "method": method, "problem": solution.problem.model_dump()}
        print(json.dumps(answer, allow_nan=False))
        return
    formats = {"time": "g", "wealth": ".8g", "value": ".8g", "dual": ".6g", "holding": ".6g"}
    cells = [
        [*(format(row[name], spec) for name, spec in formats.items()), "yes" if row["stop"] else "no"] for row in rows
    ]
    print_table([*formats, "stop"], cells)
    listed = ", ".join(f"{x:.6g}" for x in boundaries)
    print(f"\nThe stop call changes at wealth {listed}." if boundaries else "\nNo stopping boundary was found.")


def _require_writable(path: Path) -> None:
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if path.is_dir() or not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"cannot write the model to {path}: name a file in a folder that can be written")


def train(
    output: Annotated[Path, typer.Option(metavar="FILE", help="Where to write the model.")],
    recipe: Annotated[str, typer.Option(help="accurate, quick or paper.")] = "accurate",
    problem: ProblemOption = None,
    assignments: SetOption = None,
    seed: int = 0,
    wealth: Annotated[
        list[float] | None, typer.Option(help="The model covers the lowest to the highest given.")
    ] = None,
) -> None:
    """Train a network, on a GPU if there is one, and save it."""
    settings = read_settings(recipe, problem, read_assignments(assignments), wealth)
    _require_writable(output)
    import torch

    from fbr_core.neural.training import Trainer

    use_threads(usable_cores() if settings.network.parameter_count() > THREADED_PARAMETERS else 1)
    trainer, start = Trainer(settings, seed, "cuda" if torch.cuda.is_available() else "cpu"), clock.monotonic()
    with progress("Steps") as meter:
        while not trainer.finished:
            trainer.step()
            meter.update(trainer.steps, settings.optimiser.steps)
    trainer.losses()  # Raises if they are not finite.
    model = trainer.model()
    model.save(output)
    spent = f"{trainer.steps} steps and {duration(clock.monotonic() - start)}"
    say(f"Stopped after {spent}: {_STOPPED_BY[model.training.stopped_by]}.")
    result = fbr_core.check(model, paths=0)
    print(f"Wrote {output}. Estimated relative value error: at most {result.error_estimate:.1e}.")
    _warn(result)


def _warn(result: "CheckResult") -> None:
    for warning in result.warnings:
        say(f"warning: {warning}")


def _finite(value: Any) -> Any:
    """JSON has no infinity, so an unbounded estimate becomes null."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _simulated(value: "SimulatedValue | None") -> str:
    if value is None:
        return "-"
    text = f"{value.difference:+.1e} +/- {value.standard_error:.0e} ({value.step_bias:.0e})"
    return text if value.consistent else f"{text} FAILS"


def check(
    file: Annotated[Path, typer.Argument(metavar="FILE")],
    paths: Annotated[int, typer.Option(help="Simulated paths for each wealth; 0 skips the simulations.")] = 2000,
    as_json: JsonOption = False,
) -> None:
    """Say how far a model can be trusted, with no reference."""
    model = fbr_core.load(file)
    use_threads(1)
    result = fbr_core.check(model, paths=paths)
    _warn(result)
    if as_json:
        print(json.dumps(_finite(asdict(result))))
        return
    rows = [
        [
            f"{point.wealth:.8g}",
            f"{point.value:.8g}",
            f"{point.error_estimate:.1e}",
            _simulated(point.wealth_check),
            _simulated(point.control_check),
            "-" if point.lower_bound is None else f"{point.lower_bound:.8g}",
        ]
        for point in result.points
    ]
    print_table(["wealth", "value", "error at most", "wealth check", "control check", "lower bound"], rows)
    print(f"\nRelative residual on fresh points: {result.residual_rms:.1e} (rms), {result.residual_max:.1e} (largest).")
    print(f"The dual is {'convex' if result.convex else 'NOT convex'}.")
    if paths:
        print("A check gives (earned - value) / value, +/- its standard error, and the allowance for time steps.")
        print(
            f"{result.paths_outside_domain} of {paths * len(rows)} paths went beyond the network, into the far field."
        )
