"""The figures that a verdict rests on, as metrics of the configurations' runs."""

import math
from typing import NamedTuple

from fbr_core.basics.words import so_many
from search_spaces.space import MEASURES
from study.search.comparisons import comparisons
from study.search.leaderboard import leaderboard
from study.search.ranking import ranked_by
from study.search.records import counted
from study.search.statistics import mean_and_spread
from study.storage.store import Store
from study.tracking.experiment import FRESH, RATIO


class RunFigures(NamedTuple):
    values: dict[str, float]
    tags: dict[str, str]
    seeds: int


def verdict_figures(store: Store) -> dict[int, RunFigures]:
    """By trial: its means on fresh seeds, and its ratios to the first configuration that it is compared with."""
    found, objective = {}, ranked_by(store)
    for entry in (one for entries in leaderboard(store).values() for one in entries if one.rank):
        own = found[entry.configuration.trial] = RunFigures({}, {}, len(entry.results))
        if entry.fresh:
            means = {name: mean_and_spread(counted(entry.results, name, objective))[0] for name in MEASURES}
            own.values.update({FRESH + name: mean for name, mean in means.items() if mean is not None})
            searched, fresh = so_many(store.plan.seeds, "search seed"), so_many(own.seeds, "fresh seed")
            own.tags["means"] = f"{searched}; under {FRESH} and {RATIO}, {fresh}"
    for one in (one for one in comparisons(store) if one.problems == 1 and one.subject.trial in found):
        own = found[one.subject.trial]
        if own.tags.setdefault("against", one.other.label) == one.other.label:
            for name, ratio in one.ratios.items():
                ends = {f"{name}_low": ratio.low, f"{name}_high": ratio.high} if math.isfinite(ratio.high) else {}
                own.values.update({RATIO + key: value for key, value in ({name: ratio.ratio} | ends).items()})
    return found
