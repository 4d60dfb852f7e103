"""Studies driven with made-up errors, with no Ray."""

from search_spaces.space import Space
from study.search.plan import make_plan
from study.search.records import SeedResult
from study.search.schedule import Schedule
from study.storage.store import Store


def open_store(folder, **space):
    return Store.for_plan(folder, make_plan("made_up", Space(**space), None, {}, None, None), "sqlite:///unused.db")


def drive(store, error_of, most=None):
    """Run the schedule one seed at a time. `error_of(configuration, seed)` gives None for a divergence."""
    schedule, ran = Schedule(store, lambda trial, seed: None), []
    while len(ran) != most and (key := schedule.start_next()):
        error = error_of(store.configurations[key[0]], key[1])
        schedule.finish(
            SeedResult(*key, "ok" if error else "diverged", error), {"curves": []}, b"model" if error else None
        )
        ran.append(key)
    return ran
