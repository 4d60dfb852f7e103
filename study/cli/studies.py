"""`fbr search`, `fbr report` and `fbr ui`."""

import getpass
import os
import sys
import webbrowser
from pathlib import Path
from typing import Annotated, Any

import typer

from fbr_core import baselines
from fbr_core.basics.errors import InputError
from fbr_core.basics.files import local_path
from search_spaces.loader import load_space, read_problems, shipped
from search_spaces.space import Space
from study.cli.arguments import HIDDEN_URI
from study.cli.interrupts import INTERRUPTED
from study.cli.methods import digest_of, read_method, read_methods
from study.cli.options import SetOption, read_assignments, say_cautions
from study.cli.terminal import print_table, say
from study.execution.environment import usable_cores
from study.execution.needs import takes_a_gpu
from study.search.adapting import on_problems
from study.search.leaving_out import left_out_notes
from study.search.plan import Plan
from study.search.planning import make_plan
from study.storage.store import Store

TrackingOption = Annotated[
    str | None,
    typer.Option(
        metavar="URI", envvar=HIDDEN_URI, show_envvar=False, help="Default: MLFLOW_TRACKING_URI, or ./mlflow.db."
    ),
]


def _print_plan(plan: Plan, folder: Path, address: str | None, gpus: float | None) -> None:
    from study.cli.estimate import describe_time

    space = plan.space
    print(f"Study {plan.name}, recipe {space.recipe}, into {folder}\n{space.description}\n")
    print(f"{plan.size}; {plan.run_count} runs in all.")
    if space.problems:
        print(f"Problems: {', '.join(space.problems)}")
    if plan.confirms:
        print(f"The winner and the fixed configurations run again on {len(plan.fresh_seeds)} fresh seeds.")
    if space.fixed:
        print(f"Fixed: {', '.join(list(space.fixed)[: plan.trials])}")
    for key, parameter in space.parameters.items():
        values = parameter.values or f"{parameter.low:g} to {parameter.high:g} ({parameter.type})"
        print(f"Searched by {space.sampler}: {key} in {values}")
    where = f"the Ray cluster at {address}" if address else f"this machine's {usable_cores()} cores"
    some_want_one = gpus is None and any(takes_a_gpu(plan, method) for method in (None, *plan.methods))
    gpu = "1 GPU if it can use one and there are any" if some_want_one else f"{gpus or 0:g} GPU"
    print(f"Resources: {where}; each run takes 1 CPU and {gpu}.")
    print(describe_time(plan, usable_cores()))


def _space(name: str, command: dict[str, Any], folder: Path) -> tuple[str, Space, str | None]:
    """With its name and recipe. A shipped space may have changed, so the study in `folder` keeps the one it stored."""
    recipe = command["recipe"]
    name, space = load_space(name)
    if command["shipped"] and (folder / "study.json").is_file():
        stored = Store(folder)
        old = stored.command or {"shipped": True}
        if stored.plan.name == name and old["shipped"] and old.get("own_problems") == command.get("own_problems"):
            recipe = stored.plan.space.recipe if stored.command == command else recipe or space.recipe
            space = stored.plan.space
    return name, space, recipe


def search(
    context: typer.Context,
    name: Annotated[str | None, typer.Argument(help="A shipped search space, or a YAML path.")] = None,
    trials: Annotated[int | None, typer.Option(help="The study's total number of configurations.")] = None,
    seeds: Annotated[int | None, typer.Option(help="Seeds for each configuration.")] = None,
    recipe: Annotated[str | None, typer.Option(help="quick, paper or accurate. Default: the space's.")] = None,
    assignments: SetOption = None,
    problem: Annotated[
        list[Path] | None, typer.Option(metavar="FILE", help="Run on this problem. Repeat it to make a suite.")
    ] = None,
    method: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME[=FILE.py]", help="Add a shipped baseline, or your own method. This runs its code."),
    ] = None,
    seconds: Annotated[float | None, typer.Option(help="Give every seed this much time to train.")] = None,
    output: Annotated[Path | None, typer.Option(metavar="DIR", help="Default: runs/NAME.")] = None,
    address: Annotated[str | None, typer.Option(metavar="RAY", help="A Ray cluster; `auto` on its head.")] = None,
    tracking_uri: TrackingOption = None,
    gpus_per_trial: Annotated[
        float | None, typer.Option(help="Default: 1 for large networks and your methods if there are GPUs, else 0.")
    ] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Show the plan and its time, and run nothing.")] = False,
    list_spaces: Annotated[bool, typer.Option("--list", help="List the shipped search spaces.")] = False,
) -> None:
    """Run a study. The same command resumes it, and larger --trials or --seeds extend it."""
    if list_spaces:
        print_table(["name", "question"], [[one, load_space(one)[1].description] for one in shipped()])
        return
    if name is None:
        raise InputError(f"name a search space: {', '.join(shipped())}, or a YAML file")
    gpus = gpus_per_trial
    if gpus is not None and not (gpus in (0, 1) or 0.01 <= gpus < 1):
        raise InputError(f"--gpus-per-trial must be 0, or from 0.01 to 1, as a trial uses one device; got {gpus:g}")
    folder = local_path(output or Path("runs") / Path(name).stem).resolve()
    command = {"shipped": name in shipped(), "recipe": recipe} | ({"own_problems": True} if problem else {})
    given = read_methods(method)
    space_name, space, recipe = _space(name, command, folder)
    space = on_problems(space, read_problems(problem or []), name in shipped())
    space = space if seconds is None else Space(**{**dict(space), "seconds": seconds})
    digests = {own: digest_of(one) for own, one in given.items()}
    plan = make_plan(space_name, space, recipe, read_assignments(assignments), trials, seeds, digests)
    methods = {own: given.get(own) or read_method(baselines.FILES[own]) for own in plan.methods}
    from study.tracking.uri import choose_tracking_uri

    uri = choose_tracking_uri(tracking_uri)
    say_cautions(*plan.all_settings())
    for note in left_out_notes(plan):
        say(note)
    if dry_run:
        _print_plan(plan, folder, address, gpus)
        return
    from study.cli.driver import run_study

    owns_process = context.ensure_object(dict).get("owns_process", False)
    try:
        run_study(plan, command, folder, address, uri, gpus, owns_process, methods)
    except KeyboardInterrupt:
        say(INTERRUPTED)
        raise typer.Exit(130) from None


def report(folder: Annotated[Path, typer.Argument(metavar="DIR")]) -> None:
    """Rebuild a study's report, tables and figures from its stored results. It may still be running."""
    from study.cli.summary import print_summary
    from study.report.build import write_report

    print_summary(write_report(Store(local_path(folder))))


def _show(url: str, browser: bool) -> None:
    print(url, flush=True)
    # Without a display, `webbrowser` would start a text browser in this terminal.
    if browser and (sys.platform != "linux" or {"DISPLAY", "WAYLAND_DISPLAY"} & os.environ.keys()):
        webbrowser.open(url)


def _ask_for_uri(stored: str) -> str:
    if sys.stdin.isatty() and (typed := getpass.getpass(f"The whole URI of {stored} (not shown as you type): ")):
        return typed
    raise InputError(
        f"this study's runs are at {stored}, and its folder keeps no secret; put the whole URI in MLFLOW_TRACKING_URI"
    )


def ui(
    folder: Annotated[Path | None, typer.Argument(metavar="[DIR]", help="A study. Default: the latest.")] = None,
    tracking_uri: TrackingOption = None,
    port: Annotated[int | None, typer.Option(min=1, max=65535, help="Default: the first free one from 5000.")] = None,
    browser: Annotated[bool, typer.Option(help="Open the page in a browser.")] = True,
) -> None:
    """Serve MLflow on loopback, opened on a study's runs."""
    from study.tracking.ui import serve
    from study.tracking.uri import choose_tracking_uri, uri_of_study

    store = Store(local_path(folder)) if folder else None
    uri = choose_tracking_uri(tracking_uri or (uri_of_study(store, _ask_for_uri) if store else None))
    serve(store, uri, port, lambda url: _show(url, browser))
