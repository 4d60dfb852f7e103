"""From what the user gave, on the command line or in Python, to a study that is ready to start."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fbr_core import baselines
from fbr_core.basics.errors import InputError
from fbr_core.basics.files import local_path
from fbr_core.basics.schema import unknown_name
from search_spaces.loader import load_space, shipped
from search_spaces.space import Fixed, Space
from study.cli.options import say_cautions
from study.cli.terminal import say
from study.execution.job import UsersMethod
from study.execution.methods.sources import digest_of, read_method
from study.execution.needs import GpuChoice
from study.search.adapting import on_problems
from study.search.plan import Plan
from study.search.planning import make_plan
from study.storage.store import Store

# A user's own method, or the name of a baseline.
Given = UsersMethod | str


@dataclass(frozen=True)
class LaunchOptions:
    """Those of `fbr search`. `changes` are the values of `--set`."""

    trials: int | None = None
    seeds: int | None = None
    recipe: str | None = None
    seconds: float | None = None
    changes: dict[str, Any] = field(default_factory=dict)
    output: Path | None = None
    address: str | None = None
    tracking_uri: str | None = None
    gpus: float | None = None
    redo: Sequence[str] = ()
    workers: int | None = None


@dataclass(frozen=True)
class Launch:
    """`command` has what chose the space."""

    plan: Plan
    methods: dict[str, UsersMethod]
    command: dict[str, Any]
    folder: Path
    tracking_uri: str
    options: LaunchOptions

    @property
    def gpu_choice(self) -> GpuChoice:
        return GpuChoice(self.plan, self.methods, self.options.gpus)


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


def _with_renamed_baselines(space: Space, given: Mapping[str, Given]) -> Space:
    """A baseline under a name of its own is a fixed configuration. All that are given then take their places now."""
    if all(name == one for name, one in given.items() if isinstance(one, str)):
        return space
    fixed = dict(space.fixed)
    for name, one in given.items():
        fixed.setdefault(name, Fixed(method=one if isinstance(one, str) else name, against=next(iter(fixed), None)))
    trials = space.trials and space.trials + len(fixed) - len(space.fixed)
    return Space(**{**dict(space), "fixed": fixed, "trials": trials})


def prepare(
    name: str, problems: dict[str, dict[str, Any]], given: Mapping[str, Given], options: LaunchOptions
) -> Launch:
    """Raises `InputError` for anything that is wrong, before any work is done."""
    from study.tracking.uri import choose_tracking_uri

    if (gpus := options.gpus) is not None and not (gpus in (0, 1) or 0.01 <= gpus < 1):
        raise InputError(f"--gpus-per-trial must be 0, or from 0.01 to 1, as a trial uses one device; got {gpus:g}")
    folder = local_path(options.output or Path("runs") / Path(name).stem).resolve()
    command = {"shipped": name in shipped(), "recipe": options.recipe} | ({"own_problems": True} if problems else {})
    space_name, space, recipe = _space(name, command, folder)
    space = _with_renamed_baselines(on_problems(space, problems, name in shipped()), given)
    space = space if options.seconds is None else Space(**{**dict(space), "seconds": options.seconds})
    own = {label: one for label, one in given.items() if isinstance(one, UsersMethod)}
    digests = {label: digest_of(own.get(label)) for label, one in given.items() if label in own or label == one}
    plan = make_plan(space_name, space, recipe, options.changes, options.trials, options.seeds, digests)
    known = dict.fromkeys([*plan.methods, *plan.space.fixed])
    for unknown in (one for one in options.redo if one not in known):
        raise InputError(f"--redo: {unknown_name('method', unknown, known)}")
    methods = {label: own.get(label) or read_method(baselines.FILES[label]) for label in plan.methods}
    uri = choose_tracking_uri(options.tracking_uri)
    say_cautions(*plan.all_settings())
    for note in plan.left_out:
        say(note)
    return Launch(plan, methods, command, folder, uri, options)
