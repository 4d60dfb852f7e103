"""`fbr try`, `fbr new method` and `fbr problems`: a researcher's loop, with no Ray and no MLflow."""

import contextlib
import json
import sys
import traceback
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from fbr_core import baselines
from fbr_core.api import cached_judge, scoring_of, settings_for_methods
from fbr_core.basics.errors import InputError, SolverError
from fbr_core.basics.files import local_path, write_atomically
from fbr_core.basics.inputs import as_count
from fbr_core.basics.schema import unknown_name
from fbr_core.basics.yaml_input import read_mapping
from fbr_core.scoring.published import published_in
from search_spaces.loader import problem_path, shipped_problems
from search_spaces.space import OPTIONS, Space
from study.cli.options import JsonOption, SetOption, Sources, read_assignments, say_cautions, writable
from study.cli.terminal import print_paragraph, print_table, say
from study.cli.tried import print_outcome
from study.execution.environment import use_threads
from study.execution.job import Job, Update, UsersMethod
from study.execution.methods.sources import read_method
from study.search.adapting import options_in, settings_in
from study.search.records import Configuration
from study.storage.rows import columns, row_of

new = typer.Typer(help="Write a file to start from.", no_args_is_help=True, rich_markup_mode=None)


def _read(given: str) -> tuple[str, UsersMethod]:
    """With its name. A file comes before a baseline."""
    path = local_path(given)
    if path.is_file() or path.suffix or len(path.parts) != 1:
        return path.stem, read_method(path)
    if given not in baselines.FILES:
        raise InputError(f"there is no file {given}, and {unknown_name('baseline', given, baselines.FILES)}")
    return given, read_method(baselines.FILES[given])


def _device(method: UsersMethod, is_shipped: bool) -> str:
    from fbr_core.engine.devices import cuda_fault

    return "cuda" if method.asks_for_a_gpu and not is_shipped and not cuda_fault() else "cpu"


def _explain(error: BaseException, method: UsersMethod, debug: bool) -> None:
    """With the traceback from the user's code on, if the fault passed through it."""
    from study.execution.methods.loading import is_own_file

    trace = error.__traceback__
    while trace and not is_own_file(method, trace.tb_frame.f_code.co_filename):
        trace = trace.tb_next
    if trace or not isinstance(error, InputError | SolverError):
        traceback.print_exception(type(error), error, trace or error.__traceback__)
    else:
        say(f"error: {error}")
    if debug:
        import pdb

        pdb.post_mortem(error.__traceback__)


def _run(job: Job, device: str, debug: bool) -> Update:
    from study.execution.methods.inline import InlineRun

    assert job.method
    try:
        return InlineRun(job, device).run()
    except (Exception, SystemExit) as error:
        _explain(error, job.method, debug)
        raise typer.Exit(1) from None


def try_method(
    method: Annotated[str, typer.Argument(help="A Python file that defines train, or the name of a baseline.")],
    problem: Annotated[Path, typer.Option(metavar="P", help="A problem file, or a name from `fbr problems`.")] = Path(
        "put"
    ),
    seconds: Annotated[float | None, typer.Option(help="Its time to train.")] = None,
    seed: Annotated[int, typer.Option()] = 0,
    assignments: SetOption = None,
    debug: Annotated[bool, typer.Option("--pdb", help="Open the debugger where it fails.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Train a method on one seed in this process, and score it as a study would. This runs its code."""
    name, code = _read(method)
    changes, budget = read_assignments(assignments), Space(seconds=seconds).seconds
    stated = Sources(problem, None, changes).stated_problem()
    assert stated
    own = {key: one for key, one in settings_in(changes).items() if not key.startswith("problem.")}
    settings, is_shipped = settings_for_methods(stated, own), Path(code.path) in baselines.FILES.values()
    if is_shipped and (why := baselines.why_not(name, settings.problem)):
        raise InputError(why)
    say_cautions(settings)
    options = options_in({key.replace(f"{OPTIONS}{name}.", OPTIONS, 1): one for key, one in changes.items()})
    use_threads(1)
    reference = cached_judge(settings, stated.model_dump_json())
    seed = as_count(seed, "the seed", 0, 2**32 - 1)
    job = Job(0, seed, settings, reference, method=replace(code, options=options), seconds=budget)
    # What the method prints must not get into the JSON.
    with contextlib.redirect_stdout(sys.stderr) if as_json else contextlib.nullcontext():
        update = _run(job, _device(code, is_shipped), debug)
    assert update.result and update.detail
    if not as_json:
        is_as_published = not any(key.startswith("problem.") for key in changes)
        published = published_in(read_mapping(problem_path(problem))) if is_as_published else None
        print_outcome(name, problem.stem, job, update.result, published)
        return
    configuration = Configuration(0, name, "", {}, settings, problem=problem.stem, users_method=name, options=options)
    row = row_of(configuration, update.result, scoring_of(stated).summarise(update.detail["checks"]), budget)
    print(json.dumps({column: row.get(column) for column in columns()}, indent=1))


@new.command("method")
def new_method(file: Annotated[Path, typer.Argument(metavar="FILE.py")]) -> None:
    """Write a small method that works, with comments on what a method is given and what it returns."""
    path = writable(file, "the method")
    if path.exists():
        raise InputError(f"{path} exists already, and is left as it is; choose another name")
    if path.suffix != ".py":
        raise InputError(f"a method is a Python file, so its name should end in .py; got {path}")
    text = Path(__file__).with_name("new_method.txt").read_text(encoding="utf-8")
    write_atomically(path, text.replace("FILE_NAME", path.as_posix().replace('"', "'")))
    print(f"Wrote {path}. Try it with: fbr try {path}")


def problems() -> None:
    """List the shipped problems, whose names --problem takes in place of a file."""
    rows = []
    for name, path in shipped_problems().items():
        keys = read_mapping(path)
        states = sum(int(one.get("size", 1)) for one in keys["states"].values())
        decides = "controls" if "controls" in keys else "on dates" if "exercise" in keys else "at any time"
        published = published_in(keys)
        value = (
            " to ".join(dict.fromkeys(f"{end:.10g}" for end in (published.low, published.high))) if published else "-"
        )
        about = path.read_text(encoding="utf-8").partition("\n")[0].removeprefix("# ")
        rows.append([name, str(states), decides, value, about])
    rows.sort(key=lambda row: (row[2], int(row[1])))
    print_table(["name", "states", "decides", "published value", "what it is"], rows)
    print_paragraph(f"Their files, with the sources of those values, are in {path.parent}")
