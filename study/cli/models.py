"""`fbr train` and `fbr check`."""

import json
import math
import shutil
import time as clock
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import fbr_core
from fbr_core.api import family_of
from fbr_core.basics.cgroups import usable_cores
from study.cli.checkpoints import Checkpoint, stop_requests
from study.cli.options import (
    AtOption,
    DriftOption,
    JsonOption,
    MarketOption,
    ProblemOption,
    SetOption,
    Sources,
    TimeOption,
    read_assignments,
    read_drift,
    read_state,
    read_time,
    say_cautions,
    writable,
)
from study.cli.presenters import presenter_of
from study.cli.terminal import duration, progress, say
from study.execution.environment import use_threads

if TYPE_CHECKING:
    from fbr_core.engine.training import Trainer

PATHS_HELP = (
    "Simulated paths for each point: 2,000 by default, and 0 skips the simulations. On fixed dates, more paths narrow "
    "the bounds, and by default the check chooses how many."
)
_STOPPED_BY = {
    "plateau": "the bracket no longer narrowed",
    "tolerance": "the residual met the tolerance",
    "bracket": "the bracket was narrow enough",
    "budget": "the budget of steps ran out",
    "closed_form": "this problem has an answer that needs no network",
}


def _device() -> str:
    from fbr_core.engine.devices import cuda_fault

    if (fault := cuda_fault()) and shutil.which("nvidia-smi"):
        say(f"warning: training on the CPU: {fault}")
    return "cpu" if fault else "cuda"


def _run(trainer: "Trainer", checkpoint: Checkpoint) -> None:
    options = trainer.settings.optimiser
    checkpoint.resume()
    with stop_requests() as asked, progress("Steps") as meter:
        while not (trainer.finished or asked.is_set()):
            trainer.step()
            checkpoint.save_if_due()
            width = trainer.bracket_width
            note = f"bracket {width:.1e}; stops early at {options.bracket:.1e}" if math.isfinite(width) else ""
            meter.update(trainer.steps, options.steps, note)
    if not trainer.finished:
        checkpoint.save()
        say(f"Interrupted after {trainer.steps} steps, which are kept in {checkpoint.path}. The same command resumes.")
        raise typer.Exit(130)


def train(
    output: Annotated[Path, typer.Option(metavar="FILE", help="Where to write the model.")],
    recipe: Annotated[str, typer.Option(help="accurate, quick or paper.")] = "accurate",
    problem: ProblemOption = None,
    market: MarketOption = None,
    assignments: SetOption = None,
    seed: int = 0,
    wealth: Annotated[
        list[float] | None, typer.Option(help="The model covers the lowest to the highest given.")
    ] = None,
) -> None:
    """Train a network and save it. If it is interrupted, the same command resumes."""
    settings = Sources(problem, market, read_assignments(assignments)).settings(recipe, wealth)
    output, small = writable(output, "the model"), settings.network.small(settings.problem)
    from fbr_core.api import start_training

    use_threads(1 if small else usable_cores())
    trainer, start = start_training(settings, seed, "cpu" if small else _device()), clock.monotonic()
    say_cautions(settings)
    say(settings.problem.describe())
    checkpoint = Checkpoint(trainer, output)
    _run(trainer, checkpoint)
    trainer.losses()  # Raises if they are not finite.
    model = trainer.model()
    model.save(output)
    checkpoint.path.unlink(missing_ok=True)
    spent = f"{trainer.steps} steps and {duration(clock.monotonic() - start)}"
    say(f"Stopped after {spent}: {_STOPPED_BY[model.training.stopped_by]}.")
    for warning in trainer.warnings():
        say(f"warning: {warning}")
    result, measure = fbr_core.check(model, paths=0), presenter_of(model.problem).measure(model.problem)
    if math.isfinite(result.bracket_width):
        print(f"Wrote {output}. Estimated error at the worst point: {result.error_estimate:.1e} {measure}.")
        print(f"The bracket, in which the true value should lie, is {result.bracket_width:.1e} {measure} wide.")
        if hasattr(result, "confidence"):
            print(f"That is from {result.paths:,} paths. `fbr check {output}` takes more, and narrows it.")
    else:
        print(f"Wrote {output}. Its error could not be bounded.")
    _warn(result)


def _warn(result: "fbr_core.CheckResult | fbr_core.StateCheck") -> None:
    for warning in result.warnings:
        say(f"warning: {warning}")


def _finite(value: object) -> Any:
    """JSON has no infinity, so an unbounded estimate becomes null."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _to_check(file: Path | None, sources: Sources) -> Any:
    if bool(file) == any(sources):
        raise fbr_core.InputError("give a model file to check, or else --problem, and not both")
    if file:
        return fbr_core.load(file)
    settings = sources.settings("quick")
    if not getattr(settings.problem, "solved_in_wealth", None):
        raise fbr_core.InputError(
            "--problem checks a retirement plan with leverage or pension_start; for any other problem, check a model "
            "from `fbr train`"
        )
    return family_of(settings.problem).solve("fd", settings)


def check(
    file: Annotated[Path | None, typer.Argument(metavar="[FILE]", help="A model.")] = None,
    paths: Annotated[int | None, typer.Option(help=PATHS_HELP)] = None,
    time: TimeOption = "0",
    drift: DriftOption = None,
    at: AtOption = None,
    problem: ProblemOption = None,
    market: MarketOption = None,
    assignments: SetOption = None,
    wealth: Annotated[list[float] | None, typer.Option(help="With --problem: where to check. May be repeated.")] = None,
    as_json: JsonOption = False,
) -> None:
    """Say how far a model can be trusted, with no reference; or a retirement plan with leverage or pension_start."""
    model = _to_check(file, Sources(problem, market, read_assignments(assignments)))
    use_threads(1)
    where: dict[str, Any] = {
        "time": read_time(time, model.problem),
        "drift": read_drift(drift),
        "state": read_state(at),
        "wealth": wealth or None,
    }
    result = fbr_core.check(model, paths=paths, **where)
    _warn(result)
    if as_json:
        print(json.dumps(_finite(asdict(result))))
        return
    presenter_of(model.problem).print_check(model, result)
