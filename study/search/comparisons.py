"""Comparisons of two configurations by paired seeds."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from search_spaces.space import MEASURES
from study.search.ledger import Ledger
from study.search.ranking import JUDGED, fixed_numbers, is_void, winner
from study.search.records import Configuration, SeedResult
from study.search.statistics import Ratio, pooled_ratios


@dataclass(frozen=True)
class Comparison:
    """`ratios` has an entry for each measure that applies, and `late` the same for means over Adam's late steps.

    `lost` counts the seeds, on each side, without a model. A comparison that pools a suite says how many `problems` it
    has. Its `ratios` cover the luck of seeds alone, and `beyond` has the same with the choice of problems too.
    """

    subject: Configuration
    other: Configuration
    fresh: bool
    ratios: dict[str, Ratio]
    late: dict[str, Ratio]
    lost: tuple[int, int]
    problems: int = 1
    beyond: dict[str, Ratio] = field(default_factory=dict)

    @property
    def seeds(self) -> int:
        return max(ratio.seeds for ratio in self.ratios.values())


Pairs = list[tuple[SeedResult, SeedResult]]


def _errors(pairs: Pairs, measure: str, late: bool) -> dict[int, tuple[float, float]]:
    """By seed. Where no model has this measure, two penalties say nothing of it."""
    counted = {a.seed: (a.counted(measure, late), b.counted(measure, late)) for a, b in pairs}
    known = {seed: (a, b) for seed, (a, b) in counted.items() if a is not None and b is not None}
    exists = any(a.status == b.status == "ok" and a.seed in known for a, b in pairs)
    if measure == "regret":  # It is often exactly 0, of which no ratio can be taken.
        least = max((one.judge_error or 0.0 for pair in pairs for one in pair), default=0.0)
        known = {seed: (max(a, least), max(b, least)) for seed, (a, b) in known.items()}
    return known if exists or len(known) == len(counted) else {}


def _too_close(pairs: Pairs, measure: str) -> bool:
    """Are both errors below the judge's own? Or do two regrets differ by no more than the noise of the paths?"""
    if measure not in JUDGED:
        return False
    first, second = np.mean(list(_errors(pairs, measure, False).values()), axis=0)
    if max(first, second) <= max(one.judge_error or 0.0 for pair in pairs for one in pair) * (1 + 1e-9):
        return True
    # Every seed meets the same paths, so their noise does not average out.
    noise = np.hypot(*np.mean([[one.regret_standard_error or 0.0 for one in pair] for pair in pairs], axis=0))
    return measure == "regret" and abs(first - second) < 2 * noise


def _ratios(by_problem: list[Pairs], late: bool) -> dict[str, list[Ratio]]:
    ratios = {}
    for measure in MEASURES:
        errors = [_errors(pairs, measure, late) for pairs in by_problem]
        if seeds := [seed for seed in errors[0] if all(seed in one for one in errors)]:
            mine, theirs = np.moveaxis(np.array([[one[seed] for seed in seeds] for one in errors]), -1, 0)
            unresolved = all(_too_close(pairs, measure) for pairs in by_problem)
            ratios[measure] = [replace(one, unresolved=unresolved) for one in pooled_ratios(mine, theirs)]
    return ratios


def _compare(store: Ledger, subjects: Sequence[int], others: Sequence[int], fresh: bool) -> Comparison | None:
    """Of two trials, or of two for each problem."""
    seeds = store.plan.fresh_seeds if fresh else store.plan.search_seeds
    mine, theirs = ([store.seed_results(trial, seeds) for trial in trials] for trials in (subjects, others))
    if any(len(results) < len(seeds) for results in mine + theirs):
        return None
    if any(is_void(store, result) for results in mine + theirs for result in results):
        return None
    # A crash says nothing about a method, so its pair is dropped. A divergence does, and counts.
    pairs = [
        [pair for pair in zip(*both, strict=True) if "failed" not in (pair[0].status, pair[1].status)]
        for both in zip(mine, theirs, strict=True)
    ]
    found, late = _ratios(pairs, False), _ratios(pairs, True) if any(a.late for a, _ in pairs[0]) else {}
    first, second = (sum(result.lost for results in side for result in results) for side in (mine, theirs))
    ratios, late_ratios = ({measure: both[0] for measure, both in one.items()} for one in (found, late))
    beyond = {measure: both[1] for measure, both in found.items() if len(subjects) > 1}
    sides = store.configurations[subjects[0]], store.configurations[others[0]]
    return Comparison(*sides, fresh, ratios, late_ratios, (first, second), len(subjects), beyond) if found else None


def comparisons(store: Ledger) -> list[Comparison]:
    """The winner against each fixed configuration, on fresh seeds only, then the pairs that the space names.

    In a suite, each is pooled first, and then given for each problem.
    """
    plan, best = store.plan, winner(store)
    fixed = fixed_numbers(store)
    fresh = plan.confirms and best is not None
    pairs = [(best.number, other) for other in fixed.values()] if best and fresh else []
    for name, number in fixed.items():
        if (against := plan.space.fixed[name].against) in fixed:
            pairs.append((number, fixed[against]))
    rows: list[slice] = [slice(None)] * plan.is_suite + [slice(i, i + 1) for i in range(len(plan.parts))]
    found = (
        _compare(store, plan.trials_of(a)[part], plan.trials_of(b)[part], fresh) for part in rows for a, b in pairs
    )
    return [one for one in found if one]
