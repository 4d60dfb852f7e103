"""Running a study from Python, and opening a stored one."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from fbr_core import baselines
from fbr_core.basics.errors import InputError
from fbr_core.basics.files import local_path
from fbr_core.basics.inputs import as_count, as_number
from fbr_core.basics.problem import Problem
from fbr_core.basics.schema import unknown_name
from search_spaces.loader import read_problems
from study.api.results import Results
from study.cli.driver import require_a_model, run_study
from study.cli.launch import Given, LaunchOptions, prepare
from study.cli.terminal import speak_for_other_rooms
from study.execution.methods.functions import method_of_function
from study.execution.methods.sources import read_method
from study.report.findings import Findings
from study.storage.store import Store
from study.storage.upgrade import add_missing_measures

Method = Callable[..., object] | str | os.PathLike[str]
ProblemGiven = Problem | str | os.PathLike[str]


def _method(name: str, method: Method) -> Given:
    if not isinstance(name, str) or not name.strip():
        raise InputError(f"each method needs a name, as in {{'mine': train}}; got {name!r:.40}")
    if callable(method):
        return method_of_function(name, method)
    if not isinstance(method, str | os.PathLike):
        raise InputError(f"the method {name} should be a function, a path or a baseline's name, got {method!r:.60}")
    path = local_path(Path(method))
    if isinstance(method, str) and not path.is_file() and not path.suffix and len(path.parts) == 1:
        if method not in baselines.FILES:
            raise unknown_name("baseline", method, baselines.FILES)
        return method
    return read_method(path)


def _problems(
    given: Sequence[ProblemGiven] | Mapping[str, ProblemGiven] | ProblemGiven,
) -> dict[str, dict[str, object]]:
    if isinstance(given, Problem | str | os.PathLike):
        given = [given]
    if not isinstance(given, Mapping):
        names = [
            Path(one).stem if isinstance(one, str | os.PathLike) else f"problem_{i}" for i, one in enumerate(given, 1)
        ]
        if len(set(names)) < len(names):
            raise InputError("two of these problems have the same name; give a mapping from names to problems")
        given = dict(zip(names, given, strict=True))
    for name, one in given.items():
        if not isinstance(one, Problem | str | os.PathLike):
            raise InputError(f"the problem {name} should be a Problem, a path or a shipped name, got {one!r:.60}")
    stated = {name: one.model_dump(mode="json") for name, one in given.items() if isinstance(one, Problem)}
    return read_problems(dict(given) | stated)


def compare(
    methods: Mapping[str, Method],
    problems: Sequence[ProblemGiven] | Mapping[str, ProblemGiven] | ProblemGiven = (),
    *,
    seconds: float | None = None,
    seeds: int | None = None,
    output: str | os.PathLike[str] | None = None,
    space: str | os.PathLike[str] = "compare",
    settings: Mapping[str, object] | None = None,
    redo: Sequence[str] | str = (),
    workers: int | None = None,
) -> Results:
    """Train each method on each problem with several seeds, score them all, and write the report, as `fbr search` does.

    The same call resumes a study that was interrupted, and a method that is added to it is trained alone.

    Args:
        methods: By name: a function `train(problem, seed, options)`, the path of a file that defines one, or the name
            of a baseline, such as "lsm". Each is compared against the first, or against the first of the `space`.
        problems: Each a `Problem`, the path of a problem file, or a name that `fbr problems` lists. A `Problem` is
            named by its place, as in problem_1, unless a mapping names it. By default, those of the `space`.
        seconds: The time that each seed has to train. By default that of the `space`, or no limit.
        seeds: How many seeds each method gets. By default those of the `space`, or 3.
        output: The study's folder. By default it is runs/NAME, after the `space`.
        space: A shipped search space or a YAML file, whose configurations take part too, such as "benchmark".
        settings: As `--set`, such as {"options.mine.rate": 0.01}.
        redo: The methods to train again, after their code has changed. Their old rows are kept aside.
        workers: How many seeds run at once. By default, one on each core.

    Raises:
        InputError: If something that was given is wrong, or `output` holds another study.
        SolverError: If no run gave an answer.
    """
    if not isinstance(methods, Mapping):
        raise InputError("methods must map names to methods, as in {'mine': train, 'lsm': 'lsm'}")
    options = LaunchOptions(
        seeds=None if seeds is None else as_count(seeds, "seeds", 1, 10**6),
        seconds=None if seconds is None else as_number(seconds, "seconds"),
        changes=dict(settings or {}),
        output=None if output is None else Path(output),
        redo=[redo] if isinstance(redo, str) else list(redo),
        workers=None if workers is None else as_count(workers, "workers", 1, 10**6),
    )
    given = {name: _method(name, method) for name, method in methods.items()}
    launch = prepare(os.fspath(space), _problems(problems), given, options)
    speak_for_other_rooms()
    with warnings.catch_warnings():
        findings = run_study(launch)
    require_a_model(findings.store)
    return Results(findings)


def load(folder: str | os.PathLike[str]) -> Results:
    """Open a stored study, which may still be running. That never runs any method's code.

    Raises `InputError` if the folder holds no study, or one from a newer release.
    """
    store = Store(local_path(Path(folder)).resolve())
    add_missing_measures(store)
    return Results(Findings(store))
