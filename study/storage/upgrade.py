"""Reading a study of an earlier format. Its files are left as they are."""

from contextlib import suppress
from dataclasses import replace

from fbr_core.api import load, scoring_of
from fbr_core.basics.errors import InputError
from study.storage.references import ReferenceCache
from study.storage.store import Store


def add_missing_measures(store: Store) -> None:
    """Format 1 has no derivative or map errors. They are computed from the models, or stay blank without one."""
    references = ReferenceCache(store.folder, store.plan.is_judged)
    for key, result in store.results.items():
        settings = store.configurations[result.trial].settings
        scoring = scoring_of(settings.problem)
        if not (result.model_sha256 and scoring.lacks_measures(vars(result), settings)):
            continue
        if profile := store.detail(*key).get("profile"):
            with suppress(InputError):
                found = scoring.missing_measures(load(store.model_path(*key)), profile, references.get(settings))
                store.results[key] = replace(result, **found)


def unscored(store: Store) -> list[tuple[int, int]]:
    """The stored models that lack a regret or bounds, since they are older than those."""
    keys = []
    for key, result in store.results.items():
        settings = store.configurations[result.trial].settings
        has_regret = "regret" in scoring_of(settings.problem).measures(settings)
        lacks_bounds = result.lower_bound is None and result.upper_bound is None
        if result.model_sha256 and has_regret and lacks_bounds and store.plan.is_judged(settings):
            keys.append(key)
    return keys
