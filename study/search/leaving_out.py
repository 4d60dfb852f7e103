"""Leaving out of a study the methods that cannot take its problems, and saying so."""

from fbr_core import baselines
from fbr_core.api import scoring_of
from fbr_core.basics.errors import InputError
from fbr_core.recipes import resolve
from fbr_core.settings import Settings
from search_spaces.space import Space
from study.search.plan import SHIPPED, Plan


def _why_not(settings: Settings, method: str | None) -> str | None:
    """A user's own method is taken to know what it can do."""
    if method is None:
        return scoring_of(settings.problem).why_left_out(settings)
    return baselines.why_not(method, settings.problem) if method in baselines.FILES else None


def with_those_that_can_run(plan: Plan) -> Space:
    """Whoever was compared against one that is left out is compared against the first that remains."""
    space, parts = plan.space, plan.parts.values()

    def shipped(method: str | None) -> str | None:
        return method if method is None or plan.methods[method] == SHIPPED else ""

    for part in parts if space.parameters else ():
        if why := _why_not(part.base, shipped(space.method)):
            raise InputError(f"this study searches a method that cannot take the problem: {why}")
    reasons = {
        name: next(filter(None, (_why_not(part.fixed[name], shipped(one.method)) for part in parts)), None)
        for name, one in space.fixed.items()
    }
    if not any(reasons.values()):
        return space
    kept = {name: one for name, one in space.fixed.items() if not reasons[name]}
    if not (kept or space.parameters):
        raise InputError(f"nothing in this study can take the problem: {next(iter(reasons.values()))}")
    first = next(iter(kept), None)
    for name, one in kept.items():
        if one.against not in (None, *kept):
            kept[name] = one.model_copy(update={"against": None if name == first else first})
    trials = space.trials and space.trials + len(kept) - len(space.fixed)
    return Space(**{**dict(space), "fixed": kept, "trials": trials})


def left_out_notes(plan: Plan) -> list[str]:
    """Sentences on the methods that no study can try on these problems."""
    found = [_why_not(resolve("quick", None, part.base.problem), None) for part in plan.parts.values()]
    if plan.methods:
        found += [_why_not(part.base, name) for part in plan.parts.values() for name in baselines.FILES]
    return [f"Left out: {why}." for why in dict.fromkeys(found) if why]
