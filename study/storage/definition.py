"""Whether a command continues a stored study, and under which definition."""

import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from fbr_core.api import family_of
from fbr_core.basics.errors import InputError
from fbr_core.basics.schema import first_difference
from fbr_core.settings import setting_keys
from search_spaces.space import OPTIONS
from study.search.plan import Plan
from study.search.records import Configuration


def stored_settings(header: dict[str, Any]) -> dict[str, Any]:
    """The resolved settings in study.json. Format 1 has the base, and how each fixed configuration differs from it."""
    if header["format"] > 1:
        return header["resolved"]
    identity = header["identity"]
    base = {key: value for key, value in identity.items() if key in setting_keys()}
    return {"base": base, "fixed": {name: base | identity[f"fixed.{name}"] for name in identity["fixed"]}}


def _with_joiners(stored: Plan, wanted: Plan, unproven: set[str]) -> Plan:
    """The stored plan with the methods that are new, and with a new file for each that has never given an answer."""
    joining = {name: one for name, one in wanted.space.fixed.items() if one.method and name not in stored.space.fixed}
    new = {one.method for one in joining.values()} - stored.methods.keys()
    methods = stored.methods | {name: digest for name, digest in wanted.methods.items() if name in new | unproven}
    space = stored.space.model_copy(update={"fixed": stored.space.fixed | joining})
    return replace(stored, space=space, methods=methods, trials=stored.trials + len(joining))


def _resolved(stored: dict[str, Any], wanted: dict[str, Any]) -> dict[str, Any]:
    """The stored settings, and the wanted ones for a method that joins."""
    joined = stored | {
        "fixed": stored["fixed"] | {k: v for k, v in wanted["fixed"].items() if k not in stored["fixed"]}
    }
    if "by_problem" in stored:
        pairs = stored["by_problem"].items()
        joined["by_problem"] = {name: _resolved(one, wanted["by_problem"][name]) for name, one in pairs}
    return joined


def _require_the_same(folder: Path, stored: Plan, wanted: Plan) -> None:
    """Both are resolved with today's recipes to compare them, so that a recipe which has changed is no difference."""
    there, now = (json.loads(json.dumps(plan.identity())) for plan in (replace(stored, resolved=None), wanted))
    changed = wanted.overrides.keys() - stored.overrides.keys()
    there |= {key: value for key, value in stored.base.flat().items() if key in changed}
    for identity in (there, now):
        identity["fixed"].sort()
    differences = [
        "{} is {} there and {} now".format(*first_difference(key, there.get(key, "absent"), now.get(key, "absent")))
        for key in {**now, **there}
        if there.get(key) != now.get(key)
    ]
    if differences:
        more = f", and {len(differences) - 3} more" if len(differences) > 3 else ""
        raise InputError(
            f"{folder} holds a different study: {'; '.join(differences[:3])}{more}. Choose another --output"
        )


def continued(folder: Path, stored: Plan, wanted: Plan, begun: Sequence[Configuration], unproven: set[str]) -> Plan:
    """The stored plan, at the wanted size. Raises `InputError`, naming the differences, if another study is wanted.

    A method may join. `begun` has each configuration that has started, and `unproven` the methods with no answer yet.
    """
    joined = _with_joiners(stored, wanted, unproven)
    without_grid = any(family_of(one.problem).why_no_grid(one) for one in wanted.all_settings())
    if without_grid and (stored.space.objective, wanted.space.objective) == ("bracket_width", "value_error"):
        # The bracket was chosen for the user, and a search must go on as it began.
        wanted = replace(wanted, space=wanted.space.model_copy(update={"objective": "bracket_width"}))
    # The options of a method that joins are whatever is asked now.
    own = tuple(f"{OPTIONS}{name}." for name in joined.methods.keys() - stored.methods.keys())
    new = {key: one for key, one in wanted.overrides.items() if key.startswith(own if stored.methods else OPTIONS)}
    _require_the_same(folder, replace(joined, overrides=stored.overrides | new) if own else joined, wanted)
    searched = sum(not one.name for one in begun)
    started = (
        len(wanted.space.fixed) + searched if searched or len(joined.space.fixed) > len(stored.fixed) else len(begun)
    )
    # An earlier release may have counted a point that equals a fixed configuration.
    whole = joined.trials if wanted.trials == wanted.capacity else 0
    resolved = _resolved(stored.resolved or {}, wanted.resolve())
    trials, seeds = max(wanted.trials, started, whole), max(wanted.seeds, stored.seeds)
    return replace(wanted, resolved=resolved, trials=trials, seeds=seeds)
