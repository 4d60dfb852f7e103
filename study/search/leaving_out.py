"""Leaving out of a study the methods that cannot take its problems, and saying so."""

from collections import defaultdict

from fbr_core.basics.errors import InputError
from search_spaces.space import Space
from study.search.plan import Plan


def without(space: Space, names: set[str]) -> Space:
    """Whoever was compared against one of these fixed configurations is compared against the first that remains."""
    kept = {name: one for name, one in space.fixed.items() if name not in names}
    first = next(iter(kept), None)
    for name, one in kept.items():
        if one.against in names:
            kept[name] = one.model_copy(update={"against": None if name == first else first})
    return Space(**{**dict(space), "fixed": kept, "trials": space.trials and space.trials - len(names)})


def _unable(plan: Plan) -> dict[str, str | None]:
    """The fixed configurations that can take none of the problems, each with a reason."""
    return {
        name: plan.why_left_out(one.method, plan.fixed[name])
        for name, one in plan.space.fixed.items()
        if not any(name in part.taking_part for part in plan.parts.values())
    }


def with_those_that_can_run(plan: Plan) -> Space:
    space, parts, unable = plan.space, plan.parts.values(), _unable(plan)
    for part in parts if space.parameters else ():
        if why := part.why_left_out(space.method, part.base):
            raise InputError(f"this study searches a method that cannot take the problem: {why}")
    if len(unable) == len(space.fixed) and not space.parameters:
        raise InputError(f"nothing in this study can take the problem: {next(iter(unable.values()))}")
    return without(space, set(unable)) if unable else space


def left_out_of_all(plan: Plan) -> tuple[str, ...]:
    """Sentences on the configurations that were asked for, and can take none of the problems."""
    by_reason = defaultdict(list)
    for name, why in _unable(plan).items():
        by_reason[why].append(name)
    return tuple(f"Left out ({', '.join(names)}): {why}." for why, names in by_reason.items())
