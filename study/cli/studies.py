"""`fbr search`, `fbr report` and `fbr ui`."""

import getpass
import os
import shlex
import sys
import webbrowser
from pathlib import Path
from typing import Annotated

import typer

from fbr_core.basics.cgroups import usable_cores
from fbr_core.basics.errors import InputError
from fbr_core.basics.files import local_path
from search_spaces.loader import load_space, read_problems, shipped
from study.cli.arguments import HIDDEN_URI
from study.cli.interrupts import INTERRUPTED
from study.cli.launch import Launch, LaunchOptions, prepare
from study.cli.options import SetOption, read_assignments
from study.cli.terminal import print_table, say
from study.execution.methods.sources import read_methods
from study.storage.store import Store

TrackingOption = Annotated[
    str | None,
    typer.Option(
        metavar="URI", envvar=HIDDEN_URI, show_envvar=False, help="Default: MLFLOW_TRACKING_URI, or ./mlflow.db."
    ),
]


def _print_plan(launch: Launch) -> None:
    from study.cli.estimate import describe_time

    plan, space, options = launch.plan, launch.plan.space, launch.options
    print(f"Study {plan.name}, recipe {space.recipe}, into {launch.folder}\n{space.description}\n")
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
    for name, method in launch.methods.items():
        if method.modules:
            print(f"{name} takes with it: {', '.join(method.modules)}")
    cores = min(usable_cores(), options.workers or usable_cores())
    where = f"the Ray cluster at {options.address}" if options.address else f"this machine's {usable_cores()} cores"
    where += f", {options.workers} at a time" if options.workers else ""
    some_want_one = options.gpus is None and any(launch.gpu_choice.answers())
    gpu = "1 GPU if it can use one and there are any" if some_want_one else f"{options.gpus or 0:g} GPU"
    print(f"Resources: {where}; each run takes 1 CPU and {gpu}.")
    print(describe_time(plan, cores))


def search(
    context: typer.Context,
    name: Annotated[str | None, typer.Argument(help="A shipped search space, or a YAML path.")] = None,
    trials: Annotated[int | None, typer.Option(help="The study's total number of configurations.")] = None,
    seeds: Annotated[int | None, typer.Option(help="Seeds for each configuration.")] = None,
    recipe: Annotated[str | None, typer.Option(help="quick, paper or accurate. Default: the space's.")] = None,
    assignments: SetOption = None,
    problem: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="P", help="Run on this problem file, or a name from `fbr problems`. Repeat it for a suite."
        ),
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
        float | None, typer.Option(help="Default: 1 for each large network and each method that asks for a device.")
    ] = None,
    redo: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Train this method again, and keep its old rows aside.")
    ] = None,
    workers: Annotated[int | None, typer.Option(min=1, help="Seeds that run at once. Default: one a core.")] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Show the plan and its time, and run nothing.")] = False,
    list_spaces: Annotated[bool, typer.Option("--list", help="List the shipped search spaces.")] = False,
) -> None:
    """Run a study. The same command resumes it, and larger --trials or --seeds extend it."""
    if list_spaces:
        print_table(["name", "question"], [[one, load_space(one)[1].description] for one in shipped()])
        return
    if name is None:
        raise InputError(f"name a search space: {', '.join(shipped())}, or a YAML file")
    changes = read_assignments(assignments)
    options = LaunchOptions(
        trials, seeds, recipe, seconds, changes, output, address, tracking_uri, gpus_per_trial, redo or (), workers
    )
    launch = prepare(name, read_problems(problem or []), read_methods(method), options)
    if dry_run:
        _print_plan(launch)
        return
    from study.cli.driver import require_a_model, run_study

    try:
        findings = run_study(launch, context.ensure_object(dict).get("owns_process", False))
    except KeyboardInterrupt:
        say(INTERRUPTED)
        raise typer.Exit(130) from None
    from study.cli.summary import print_summary

    print_summary(findings, f"MLflow: fbr ui {shlex.quote(str(launch.folder))}")
    require_a_model(findings.store)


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
