"""Whether a command continues a stored study, and under which definition."""

import json
import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from fbr_core.api import family_of
from fbr_core.basics.errors import InputError
from fbr_core.basics.schema import first_difference
from fbr_core.settings import setting_keys
from search_spaces.space import OPTIONS
from study.search.leaving_out import without
from study.search.plan import Plan
from study.search.records import Configuration

log = logging.getLogger(__name__)


def stored_settings(header: dict[str, Any]) -> dict[str, Any]:
    """The resolved settings in study.json. Format 1 has the base, and how each fixed configuration differs from it."""
    if header["format"] > 1:
        return header["resolved"]
    identity = header["identity"]
    base = {key: value for key, value in identity.items() if key in setting_keys()}
    return {"base": base, "fixed": {name: base | identity[f"fixed.{name}"] for name in identity["fixed"]}}


def _with_joiners(stored: Plan, wanted: Plan, may_change: set[str]) -> Plan:
    """The stored plan with the methods that are new, and with the new code of those that may change."""
    joining = {name: one for name, one in wanted.space.fixed.items() if one.method and name not in stored.space.fixed}
    new = {one.method for one in joining.values()} - stored.methods.keys()
    methods = stored.methods | {name: digest for name, digest in wanted.methods.items() if name in new | may_change}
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


def _as_it_began(stored: Plan, wanted: Plan) -> Plan:
    """The wanted plan, with what was chosen for the user as it was chosen then."""
    space, objective = wanted.space, stored.space.objective
    without_grid = any(family_of(one.problem).why_no_grid(one) for one in wanted.all_settings())
    if without_grid and objective == "bracket_width" and space.objective in (None, "value_error"):
        space = space.model_copy(update={"objective": objective})
    if space.method and objective == "value_error" and space.objective is None:
        space = space.model_copy(update={"objective": objective})
    return replace(wanted, space=space)


def _without_late_comers(stored: Plan, wanted: Plan) -> Plan:
    """Up to format 4, our networks were left out of a suite if they could not take every problem. They stay out."""
    space = wanted.space
    partial = {name for part in wanted.parts.values() for name in space.fixed if name not in part.taking_part}
    absent = {name for name in partial - stored.space.fixed.keys() if not space.fixed[name].method}
    if not absent:
        return wanted
    return replace(wanted, space=without(space, absent), trials=wanted.trials - len(absent))


def _with_unchecked_modules(stored: Plan, wanted: Plan) -> set[str]:
    """Up to format 4, a method's digest covered its first file alone. The others can only be taken as they are now."""
    names = {name for name, digest in stored.methods.items() if wanted.methods.get(name, "").startswith(f"{digest}+")}
    for name in sorted(names):
        log.warning(
            f"this study did not record the modules that {name} imports; if they have changed, add --redo {name}"
        )
    return names


def _require_the_same_code(folder: Path, stored: Plan, wanted: Plan) -> None:
    for name in (name for name, digest in stored.methods.items() if wanted.methods.get(name, digest) != digest):
        raise InputError(
            f"the code of the method {name} has changed since it gave the results in {folder}: the digest of its files "
            f"is {stored.methods[name]} there and {wanted.methods[name]} now. Add --redo {name} to train it again, "
            "which keeps the old rows aside, or choose another --output"
        )


def continued(
    folder: Path, stored: Plan, wanted: Plan, begun: Sequence[Configuration], may_change: set[str], version: int
) -> Plan:
    """The stored plan, at the wanted size. Raises `InputError`, naming the differences, if another study is wanted.

    A method may join. `begun` has each configuration that has started, and `may_change` the methods whose code may
    differ from what is stored. `version` is the stored format.
    """
    wanted = _without_late_comers(stored, _as_it_began(stored, wanted))
    if version < 5:
        may_change = may_change | _with_unchecked_modules(stored, wanted)
    joined = _with_joiners(stored, wanted, may_change)
    _require_the_same_code(folder, joined, wanted)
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
