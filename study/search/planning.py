"""Making a plan from a search space and the command line, and refusing a bad one before anything starts."""

from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any

from fbr_core.api import family_of, scoring_of
from fbr_core.basics.errors import InputError
from fbr_core.basics.text import naming
from search_spaces.space import MAX_SEEDS, MAX_TRIALS, OPTIONS, Space
from study.search.adapting import baselines_in, options_in, typed, with_methods
from study.search.leaving_out import left_out_of_all, with_those_that_can_run
from study.search.plan import SHIPPED, Plan
from study.search.records import ALONG_TRAINING

DEFAULT_SAMPLED_TRIALS = 12


def _typed_parameters(plan: Plan) -> dict[str, Any]:
    """The parameters with their choices typed as the settings type them. Raises `InputError` on a bad end or choice."""
    parameters, base = {}, plan.base
    for key, parameter in plan.space.parameters.items():
        if key.startswith(OPTIONS):
            parameters[key] = parameter.model_copy(update={"values": typed(parameter.values)})
            if any(isinstance(value, list | dict) for value in parameter.values):
                raise InputError(
                    f"parameters.{key}: a list cannot be searched; give each value a `fixed` configuration"
                )
            continue
        try:
            values = [base.replace({key: value}).flat().get(key, value) for value in parameter.extremes()]
        except InputError as error:
            raise InputError(f"parameters.{key}: {error}") from None
        if isinstance(values[0], list):
            raise InputError(f"parameters.{key}: a list cannot be searched; give each value a `fixed` configuration")
        if parameter.type != "choice" and type(values[0]) not in (
            (int, float) if parameter.type == "integer" else (float,)
        ):
            raise InputError(
                f"parameters.{key}: a {parameter.type} range does not fit this setting; use integer or choice"
            )
        if len(set(values)) < len(values):
            raise InputError(f"parameters.{key}: a value is listed twice")
        parameters[key] = parameter.model_copy(update={"values": values}) if parameter.values else parameter
    return parameters


def _only_a_bracket_ranks(plan: Plan) -> bool:
    """With no grid, a judge is a model of the accurate recipe, which cannot tell apart others as good as itself."""
    without_grid = [one for one in plan.all_settings() if family_of(one.problem).why_no_grid(one)]
    for one in without_grid:
        if why := scoring_of(one.problem).why_no_judge(one):
            if plan.methods:
                raise InputError(f"a method needs a judge, and this problem has no grid; {why}")
            return True
    all_accurate = all(one.network.form == "contact" for one in plan.all_settings())
    return bool(without_grid) and all_accurate and not plan.methods


def _with_an_objective(plan: Plan) -> Space:
    space = plan.space
    if _only_a_bracket_ranks(plan):
        if space.objective not in (None, "value_error", "bracket_width"):
            raise InputError(
                f"objective: this problem has no grid to measure {space.objective} against; use bracket_width"
            )
        space = space.model_copy(update={"objective": "bracket_width"})
    objective = space.objective or plan.objective
    for measures in (scoring_of(part.base.problem).measures(part.base) for part in plan.parts.values()):
        if objective not in (*measures, "bracket_width"):
            raise InputError(
                f"objective: {objective} does not exist for this problem; choose from {', '.join(measures)}"
            )
    if space.asha and (space.method or objective not in ALONG_TRAINING):
        raise InputError(
            "asha needs errors along training, so it works with our own networks, and with an objective among "
            + ", ".join(ALONG_TRAINING)
        )
    return space


def make_plan(
    name: str,
    space: Space,
    recipe: str | None,
    overrides: dict[str, object],
    trials: int | None,
    seeds: int | None,
    methods: Mapping[str, str] | None = None,
) -> Plan:
    """Raises `InputError` for anything that is wrong with the space or the options."""
    space = with_methods(space.under(recipe or space.recipe), methods or {})
    if not space.fixed and not space.parameters:
        raise InputError("a search space needs `parameters`, `fixed` configurations, or methods from --method")
    methods = dict.fromkeys(baselines_in(space), SHIPPED) | dict(methods or {})
    if options_in(overrides) and not methods:
        raise InputError("--set options.NAME sets an option of your own method; add --method NAME=FILE.py")
    kept = {name: one for name, one in space.fixed.items() if not (one.optional and one.set.keys() & overrides)}
    space = Space(**{**dict(space), "fixed": kept})
    if methods:
        for part in Plan(name, space, overrides, 0, 0).parts.values():
            if not scoring_of(part.base.problem).takes_methods():
                raise InputError("--method needs a problem of kind: stopping; give one with --problem")
    as_asked = Plan(name, space, overrides, 0, 0, methods=methods)
    space = with_those_that_can_run(as_asked)
    methods = {one: digest for one, digest in methods.items() if digest != SHIPPED or one in baselines_in(space)}
    space = _with_an_objective(Plan(name, space, overrides, 0, 0, methods=methods))
    for key in overrides:
        if key in space.parameters or any(key in fixed.set for fixed in space.fixed.values()):
            raise InputError(f"--set {key} clashes with the search space, which varies that setting; edit a copy of it")
    space = space.model_copy(update={"parameters": _typed_parameters(Plan(name, space, overrides, 0, 0))})
    capacity = Plan(name, space, overrides, 0, 0).capacity
    sampled = space.sampler != "grid" and bool(space.parameters)
    if trials is None:
        trials = int(
            min(capacity, space.trials or (len(space.fixed) + DEFAULT_SAMPLED_TRIALS if sampled else capacity))
        )
    seeds = space.seeds if seeds is None else seeds
    least = max(1, len(space.fixed) if space.parameters or methods else 1)
    if not least <= trials <= MAX_TRIALS:
        fixed = f", as the fixed configurations ({', '.join(space.fixed)}) always run" if least > 1 else ""
        raise InputError(f"the number of trials must be from {least} to {MAX_TRIALS}{fixed}; got {trials}")
    if not 1 <= seeds <= MAX_SEEDS:
        raise InputError(f"the number of seeds must be from 1 to {MAX_SEEDS}, got {seeds}")
    plan = Plan(name, space, overrides, int(min(trials, capacity)), seeds, None, methods, left_out_of_all(as_asked))
    for problem, part in plan.parts.items():
        with naming(problem) if problem else nullcontext():
            _typed_parameters(part)
            for settings in part.all_settings():
                scoring_of(settings.problem).require_scorable(settings)
    if space.sampler == "grid":
        for index in range(min(plan.trials - len(space.fixed), 2000)):
            plan.settings(plan.grid_point(index))
    return plan
