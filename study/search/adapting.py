"""A search space with the user's own problems and methods put in."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

from fbr_core import baselines
from fbr_core.api import scoring_of
from fbr_core.basics.errors import InputError
from fbr_core.basics.problem import as_problem, stated_keys
from fbr_core.basics.schema import is_null, read_number, truth
from fbr_core.recipes import resolve
from search_spaces.space import OPTIONS, Fixed, Space


def settings_in(changes: Mapping[str, object]) -> dict[str, Any]:
    return {key: value for key, value in changes.items() if not key.startswith(OPTIONS)}


def typed(value: object) -> Any:
    """An option has no schema, so text that reads as a number, a truth value or null becomes that."""
    if isinstance(value, list):
        return list(map(typed, value))
    if isinstance(value, dict):
        return {key: typed(one) for key, one in value.items()}
    if not isinstance(value, str):
        return value
    with suppress(ValueError):
        return read_number(value)
    if is_null(value) or value.lower() == "null":
        return None
    return value if truth(value) is None else truth(value)


def options_in(changes: Mapping[str, object]) -> dict[str, Any]:
    return {key.removeprefix(OPTIONS): typed(value) for key, value in changes.items() if key.startswith(OPTIONS)}


def _for_any_problem(changes: Mapping[str, object]) -> dict[str, Any]:
    return {key: one for key, one in changes.items() if not key.startswith(("problem.", "wealth", "checks.protocol"))}


def _runs_on(problem: dict[str, object], recipe: str, changes: dict[str, object]) -> bool:
    try:
        settings = resolve(recipe, settings_in(changes), as_problem(stated_keys(problem)))
        scoring_of(settings.problem).require_scorable(settings)
    except InputError:
        return False
    return True


def on_problems(space: Space, problems: dict[str, dict[str, object]], shipped: bool) -> Space:
    """What a user's space says of the problem applies on top of each. A shipped space gives way to them instead.

    Its fixed configurations that then equal an earlier one are left out, and so are those that cannot run on them.
    """
    if not problems or not shipped:
        return Space(**{**dict(space), "problems": problems or space.problems})
    kept: dict[str, Fixed] = {}
    for name, one in space.fixed.items():
        one = one.model_copy(update={"set": _for_any_problem(one.set)})
        new = one.method or all(
            (one.set, one.recipe, one.method) != (old.set, old.recipe, old.method) for old in kept.values()
        )
        runs = not one.against or all(_runs_on(keys, one.recipe or space.recipe, one.set) for keys in problems.values())
        if new and runs and one.against in (None, *kept):
            kept[name] = one
    return Space(**{**dict(space), "problems": problems, "fixed": kept, "set": _for_any_problem(space.set)})


def baselines_in(space: Space) -> list[str]:
    """The shipped methods that it names. They need no file, and so no `--method`."""
    named = [space.method, *(one.method for one in space.fixed.values())]
    return [name for name in dict.fromkeys(named) if name in baselines.FILES]


def with_methods(space: Space, names: Iterable[str]) -> Space:
    """Each method gets a fixed configuration of its name, which is compared against the space's first."""
    names, fixed, searched = list(names), dict(space.fixed), space.method
    if not searched and options_in(dict.fromkeys(space.parameters)):
        if len(names) != 1:
            raise InputError(
                "this space searches the options of a method; give one --method NAME=FILE.py, or name it in the space"
            )
        searched = names[0]
    for name in names:
        first = next(iter(fixed), None)
        if name in fixed and fixed[name].method != name and settings_in(fixed[name].set):
            raise InputError(f"--method {name}: the space has a configuration of that name; choose another")
        own = fixed.get(name, Fixed())
        fixed[name] = own.model_copy(
            update={"method": name, "against": own.against or (first if first != name else None)}
        )
    for missing in {searched, *(one.method for one in fixed.values())} - {None, *names, *baselines.FILES}:
        raise InputError(
            f"this study runs your own method, whose file only the command can name: add --method {missing}=FILE.py"
        )
    if (
        not names
        and not baselines_in(space)
        and options_in(space.set | {key: 0 for one in fixed.values() for key in one.set})
    ):
        raise InputError("this space sets the options of a method; add --method NAME=FILE.py")
    trials = space.trials and space.trials + len(fixed) - len(space.fixed)
    return Space(**{**dict(space), "fixed": fixed, "method": searched, "trials": trials})
